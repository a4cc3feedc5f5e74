"""Train the model of `--method learned` on the public sets, and write it into the package.

The sets are credited in docs/reference/learned.md. The model holds fitted numbers, and none of
their text.
"""

import argparse
from pathlib import Path

from docsim.learned.model import SHIPPED
from training.model import train

parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
parser.add_argument("data", type=Path, help="the folder of data sets; see docs/benchmarks.md")
parser.add_argument("-o", "--output", type=Path, default=SHIPPED, help="where to write the model")
arguments = parser.parse_args()
train(arguments.data).save(arguments.output)

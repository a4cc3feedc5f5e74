"""What a short run loads, and how the process ends."""

import subprocess
import sys

import pytest

from tests.texts import SAMPLE

# The program, with an exit handler such as a library might register, and a buffered output.
PROGRAM = """
import atexit, sys
from docsim.__main__ import run

class Lingering:
    def __del__(self, write=open(2, "w", closefd=False, buffering=1).write):
        write("torn down\\n")

sys.lingering = Lingering()
try:
    run()
finally:
    atexit.register(lambda: print(*sys.modules))
"""
UNNEEDED = {
    *("numba", "scipy", "numpy.ma", "numpy.random", "pyarrow.compute", "hashlib", "statistics"),
    *(f"docsim.io.formats.{name}" for name in ("citations", "objects", "conversion", "arrow")),
    *("docsim.io.storage.folders", "docsim.io.mirror", "docsim.index", "docsim.vectors"),
}


def program(*arguments):
    command = [sys.executable, "-E", "-c", PROGRAM, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=SAMPLE.parents[1])


def test_a_plain_dedupe_loads_only_what_it_uses(tmp_path):
    _, warm = (program("dedupe", SAMPLE, "-o", tmp_path / "out.jsonl") for _ in range(2))
    loaded = set(warm.stdout.split())
    assert "docsim.duplicates.pipeline" in loaded
    assert not loaded & UNNEEDED


@pytest.mark.parametrize(("arguments", "code"), [("--version", 0), ("dedupe no.csv", 1), ("no", 2)])
def test_the_process_keeps_its_status_and_output_but_skips_the_teardown(arguments, code):
    done = program(*arguments.split())
    assert done.returncode == code
    assert "click" in done.stdout.split()
    assert "torn down" not in done.stderr

"""The metrics between documents. Loads nothing heavy, so that `--help` can show them."""

from typing import get_args

from docsim.options import DocumentMetric

DOCUMENT_METRICS = get_args(DocumentMetric)

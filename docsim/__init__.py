"""Find near-duplicate and similar documents.

Names load on first use, so importing docsim costs almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from docsim.errors import DataError, DocsimError, DocsimWarning, UsageError

if TYPE_CHECKING:
    from docsim.classify.estimators import KNNClassifier, KNNRegressor
    from docsim.classify.evaluation import evaluate
    from docsim.classify.results import Evaluation
    from docsim.deduplication import dedupe, pairs
    from docsim.duplicates.results import Duplicates, Pairs
    from docsim.index.hits import Hits
    from docsim.index.index import Index

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DocsimError",
    "DocsimWarning",
    "Duplicates",
    "Evaluation",
    "Hits",
    "Index",
    "KNNClassifier",
    "KNNRegressor",
    "Pairs",
    "UsageError",
    "dedupe",
    "evaluate",
    "pairs",
]

_HOMES = {
    "Duplicates": "docsim.duplicates.results",
    "Evaluation": "docsim.classify.results",
    "Hits": "docsim.index.hits",
    "Index": "docsim.index.index",
    "KNNClassifier": "docsim.classify.estimators",
    "KNNRegressor": "docsim.classify.estimators",
    "Pairs": "docsim.duplicates.results",
    "dedupe": "docsim.deduplication",
    "evaluate": "docsim.classify.evaluation",
    "pairs": "docsim.deduplication",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'docsim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)

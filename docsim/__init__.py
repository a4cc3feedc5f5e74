"""Find near-duplicate and similar documents.

Names load on first use, so importing docsim costs almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from docsim.errors import DataError, DocsimError, DocsimWarning, UsageError
from docsim.version import __version__ as __version__

if TYPE_CHECKING:
    from docsim.classify.estimators import KNNClassifier, KNNRegressor
    from docsim.classify.evaluation import evaluate
    from docsim.classify.results import Evaluation
    from docsim.deduplication import dedupe, pairs
    from docsim.duplicates.results import Duplicates, Pairs
    from docsim.explain.comparison import Comparison, compare
    from docsim.explain.results import Tuning
    from docsim.explain.statistics import Stats, stats
    from docsim.explain.tuning import tune
    from docsim.index.hits import Hits
    from docsim.index.index import Index

__all__ = [
    "Comparison",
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
    "Stats",
    "Tuning",
    "UsageError",
    "compare",
    "dedupe",
    "evaluate",
    "pairs",
    "stats",
    "tune",
]

_HOMES = {
    "Comparison": "docsim.explain.comparison",
    "Duplicates": "docsim.duplicates.results",
    "Evaluation": "docsim.classify.results",
    "Hits": "docsim.index.hits",
    "Index": "docsim.index.index",
    "KNNClassifier": "docsim.classify.estimators",
    "KNNRegressor": "docsim.classify.estimators",
    "Pairs": "docsim.duplicates.results",
    "Stats": "docsim.explain.statistics",
    "Tuning": "docsim.explain.results",
    "compare": "docsim.explain.comparison",
    "dedupe": "docsim.deduplication",
    "evaluate": "docsim.classify.evaluation",
    "pairs": "docsim.deduplication",
    "stats": "docsim.explain.statistics",
    "tune": "docsim.explain.tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'docsim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)

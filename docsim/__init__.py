"""Find near-duplicate and similar documents.

Names load on first use, so importing docsim costs almost nothing.
"""

from typing import TYPE_CHECKING

from docsim.core.lazy import lazy_names as _lazy_names
from docsim.errors import DataError, DocsimError, DocsimWarning, UsageError
from docsim.old_pickles import register_removed_modules as _register_removed_modules
from docsim.version import __version__ as __version__

if TYPE_CHECKING:
    from docsim import lsh as lsh
    from docsim import neighbors as neighbors
    from docsim import plot as plot
    from docsim.classify.api import evaluate
    from docsim.classify.estimators import KNNClassifier, KNNRegressor
    from docsim.classify.results import Evaluation
    from docsim.duplicates.api import dedupe, pairs
    from docsim.duplicates.link.api import link
    from docsim.duplicates.results import Duplicates, Pairs
    from docsim.duplicates.review.questions import Question
    from docsim.duplicates.review.session import Review, review
    from docsim.duplicates.split.api import split
    from docsim.duplicates.split.results import Split
    from docsim.explain.comparison import Comparison, compare
    from docsim.explain.statistics import Stats, stats
    from docsim.explain.tuning.results import Tuning
    from docsim.explain.tuning.tune import tune
    from docsim.exploring.api import explore, topics
    from docsim.exploring.document_map import DocumentMap
    from docsim.exploring.sample.api import sample
    from docsim.exploring.sample.results import Sampled
    from docsim.exploring.topics import Topic, Topics
    from docsim.index.hits import Hits
    from docsim.index.index import Index
    from docsim.report.views.tables import show
    from docsim.trimming.api import trim
    from docsim.trimming.results import Trimmed

__all__ = [
    "Comparison",
    "DataError",
    "DocsimError",
    "DocsimWarning",
    "DocumentMap",
    "Duplicates",
    "Evaluation",
    "Hits",
    "Index",
    "KNNClassifier",
    "KNNRegressor",
    "Pairs",
    "Question",
    "Review",
    "Sampled",
    "Split",
    "Stats",
    "Topic",
    "Topics",
    "Trimmed",
    "Tuning",
    "UsageError",
    "compare",
    "dedupe",
    "evaluate",
    "explore",
    "link",
    "pairs",
    "review",
    "sample",
    "show",
    "split",
    "stats",
    "topics",
    "trim",
    "tune",
]

_HOMES = {
    "Comparison": "explain.comparison",
    "DocumentMap": "exploring.document_map",
    "Duplicates": "duplicates.results",
    "Evaluation": "classify.results",
    "Hits": "index.hits",
    "Index": "index.index",
    "KNNClassifier": "classify.estimators",
    "KNNRegressor": "classify.estimators",
    "Pairs": "duplicates.results",
    "Question": "duplicates.review.questions",
    "Review": "duplicates.review.session",
    "Sampled": "exploring.sample.results",
    "Split": "duplicates.split.results",
    "Stats": "explain.statistics",
    "Topic": "exploring.topics",
    "Topics": "exploring.topics",
    "Trimmed": "trimming.results",
    "Tuning": "explain.tuning.results",
    "compare": "explain.comparison",
    "dedupe": "duplicates.api",
    "evaluate": "classify.api",
    "explore": "exploring.api",
    "link": "duplicates.link.api",
    "pairs": "duplicates.api",
    "review": "duplicates.review.session",
    "sample": "exploring.sample.api",
    "show": "report.views.tables",
    "split": "duplicates.split.api",
    "stats": "explain.statistics",
    "topics": "exploring.api",
    "trim": "trimming.api",
    "tune": "explain.tuning.tune",
}

__getattr__, __dir__ = _lazy_names(__name__, _HOMES, ["lsh", "neighbors", "plot"])
_register_removed_modules()

"""The protocol by which an index searches, and the options of one search.

Each method's row of `METHODS` names the class that implements `IndexSearcher` for it.
"""

import math
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Protocol, Self, get_args

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.errors import UsageError, require_choice, require_number
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.methods import Method
from docsim.neighbors.exact import below_kth_greatest
from docsim.old_pickles import support_old_pickles
from docsim.options import ALGORITHMS, MINKOWSKI_POWER, DocumentMetric
from docsim.vectors.representation import Features, FittedRepresentation, Representation
from docsim.vectors.state import State


@dataclass(frozen=True, eq=False)
class SearchPlan:
    """The options of a search that say how hits are found and ranked."""

    algorithm: str
    metric: str = "cosine"
    p: float = MINKOWSKI_POWER
    threshold: float | None = None
    among: Array | None = None  # the only positions to search, ascending; they are all scored

    def require_suitable(self, method: Method) -> None:
        """Raise if an option is invalid, or does not apply to a method."""
        require_choice("algorithm", self.algorithm, ALGORITHMS)
        require_choice("metric", self.metric, get_args(DocumentMetric))
        require_number("p", self.p, "a number above 0", lambda p: p > 0)
        if method.kind == "ranking" and self.algorithm not in ("auto", "exact"):
            raise UsageError(
                f"{method.name} is always exact, so it has no `--algorithm {self.algorithm}`. "
                "Leave that out."
            )
        if self.algorithm == "kdtree" and not method.is_dense_only:
            raise UsageError(
                f"kdtree needs the dense vectors of `--method embedding`; got {method.name}. "
                "Use `--algorithm auto`."
            )
        if self.threshold is not None and method.kind == "ranking":
            require_number("threshold", self.threshold, "a finite number", math.isfinite)
        elif self.threshold is not None:
            need = f"from -1 to 1 under {method.name}"
            require_number("threshold", self.threshold, need, lambda least: -1 <= least <= 1)
        if method.kind != "vectors" and (self.metric != "cosine" or self.p != MINKOWSKI_POWER):
            raise UsageError(
                f"`--metric` and `--p` apply to the cosine methods, not to {method.name}."
            )


class DocumentVectors(Protocol):
    """The vectors of an index's documents, with the features and settings that gave them."""

    representation: Representation
    features: Features

    @property
    def fitted(self) -> tuple[FittedRepresentation, Rows]:
        """The representation fitted to the documents, and a vector for each document."""


class IndexSearcher(Protocol):
    """One method's search over one collection. Changing the documents gives a new one."""

    @property
    def method(self) -> Method: ...

    @property
    def vectors(self) -> DocumentVectors | None:
        """The documents' vectors, or None if the method makes none."""

    @classmethod
    def of(
        cls,
        collection: Collection,
        representation: Representation | None,
        *,
        embeddings: Any = None,
        old: "IndexSearcher | None" = None,
    ) -> Self:
        """Make a searcher, reusing what fits of `old`, a searcher of the same texts."""

    @classmethod
    def from_state(cls, state: State, collection: Collection, encoder: Any) -> Self:
        """Restore a searcher from a saved index."""

    def state(self, algorithm: str) -> State:
        """Return the settings and arrays to save beside the collection's."""

    def prepare(self) -> None:
        """Compute what the first search would otherwise wait for."""

    def plus(self, collection: Collection, texts: pa.Array, embeddings: Any) -> Self:
        """Return the searcher of `collection`: the present documents, then `texts`."""

    def take(self, collection: Collection, rows: Array) -> Self:
        """Return the searcher of `collection`, which holds only the given `rows`."""

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking:
        """Return the `k` best documents for each query, the earlier first on a tie."""

    def similarities(self, queries: Queries, positions: Array) -> Array:
        """Return each query's similarity to the documents in its row of `positions`."""


def searcher_of(method: Method) -> type[IndexSearcher]:
    """Import and return the class that searches by a method."""
    searcher: type[IndexSearcher] = resolve_name(f"docsim.index.{method.searcher}")
    return searcher


def best_positions(scores: Array, k: int, among: Array | None = None) -> Array:
    """Return the positions of the `k` greatest scores, or of those `among` some, earlier first.

    With all the scores at hand, a cut-off and a sort are faster than `TopK` for a large `k`.
    """
    if among is not None:
        return among[best_positions(scores[among], k)] if k else among[:0]
    bound = below_kth_greatest(scores[None], k)[0]
    rows = np.flatnonzero(scores > bound)
    if len(rows) < k:  # many may tie
        rows = np.concatenate([rows, np.flatnonzero(scores == bound)[:k]])
    best: Array = rows[np.argsort(-scores[rows], kind="stable")[:k]]
    return best


support_old_pickles(__name__)

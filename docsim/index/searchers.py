"""What an index needs of a method. Each lies in a module that its row of the table names."""

import math
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Protocol, Self

import pyarrow as pa

from docsim.core.arrays import Array
from docsim.errors import UsageError, require_choice, require_number
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.methods import Method
from docsim.neighbors.options import ALGORITHMS, DOCUMENT_METRICS
from docsim.vectors.state import State

if TYPE_CHECKING:
    from docsim.vectors.representation import Representation


@dataclass(frozen=True)
class SearchPlan:
    """How hits are found and ranked."""

    algorithm: str
    metric: str = "cosine"
    p: float = 2
    threshold: float | None = None

    def require_suitable(self, method: Method) -> None:
        require_choice("algorithm", self.algorithm, ALGORITHMS)
        require_choice("metric", self.metric, DOCUMENT_METRICS)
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
        if method.kind != "vectors" and (self.metric != "cosine" or self.p != 2):
            raise UsageError(
                f"`--metric` and `--p` apply to the cosine methods, not to {method.name}."
            )


class IndexSearcher(Protocol):
    """A method, set up for one collection. A change gives a new searcher."""

    @property
    def method(self) -> Method: ...

    @classmethod
    def of(
        cls,
        collection: Collection,
        representation: "Representation | None",
        *,
        embeddings: Any = None,
        old: "IndexSearcher | None" = None,
    ) -> Self:
        """`old` searches the same documents; what it has extracted is used again if it fits."""

    @classmethod
    def from_state(cls, state: State, collection: Collection, encoder: Any) -> Self: ...

    def state(self, algorithm: str) -> State:
        """What an index saves beside its collection."""

    def prepare(self) -> None:
        """Do now what the first search would otherwise wait for."""

    def plus(self, collection: Collection, texts: pa.Array, embeddings: Any) -> Self:
        """The searcher of `collection`, which is this one's with `texts` added."""

    def take(self, collection: Collection, rows: Array) -> Self:
        """The searcher of `collection`, which is these `rows` of this one's."""

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking: ...

    def similarities(self, queries: Queries, positions: Array) -> Array:
        """The similarity of each query with the documents in its row of `positions`."""


def searcher_of(method: Method) -> type[IndexSearcher]:
    searcher: type[IndexSearcher] = resolve_name(f"docsim.index.{method.searcher}")
    return searcher

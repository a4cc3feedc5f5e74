"""The indexed vectors under their metric, and the store of the arrays that are built from them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.errors import DataError, UsageError, require_choice, require_number
from docsim.lsh.inputs import (
    Matrix,
    all_sparse,
    as_precise_rows,
    dimensions,
    frozen,
    require_dimensions,
    take_columns,
    with_precision,
)
from docsim.neighbors.distances import CandidatePairs, dot_products, minkowski, overlap_distances
from docsim.options import VectorMetric

Scale = Literal["zscore", "minmax"]

UNIT_TOLERANCE = 1e-6
_POWERS = {"euclidean": 2.0, "manhattan": 1.0, "hamming": 0.0}


class Points(NamedTuple):
    """A batch of vectors in the three forms that a search needs."""

    exact: Rows  # for exact distances: float32 or float64
    rounded: Rows  # for proposing pairs: float32, and of unit length under cosine
    squares: Array  # the squared lengths of `exact`

    @property
    def size(self) -> int:
        return self.exact.size

    def take(self, rows: Array | slice) -> "Points":
        exact = with_precision(self.exact.take(rows), self.exact.dense.dtype)
        if self.rounded is self.exact:
            return Points(exact, exact, self.squares[rows])
        rounded = with_precision(self.rounded.take(rows), np.float32)
        return Points(exact, rounded, self.squares[rows])

    def __reduce__(self) -> tuple[Any, ...]:
        return _frozen_points, tuple(self)


def _frozen_points(exact: Rows, rounded: Rows, squares: Array) -> Points:
    """Make unpickled points read-only, or every kernel would be compiled again for them."""
    same = with_precision(exact, exact.dense.dtype)
    return Points(same, same if rounded is exact else with_precision(rounded, np.float32), squares)


Proposer = Callable[[Points], CandidatePairs]
"""A function that returns the candidate rows to score for a batch of queries."""


class ArrayStore:
    """A cache of the named flat arrays that an index builds, which can be saved and mapped back."""

    def __init__(self, arrays: dict[str, Array], prefix: str = "") -> None:
        self.arrays = arrays
        self._prefix = prefix

    def part(self, name: str) -> "ArrayStore":
        """Return a view of the store that prefixes every name with `name`."""
        return ArrayStore(self.arrays, f"{self._prefix}{name}_")

    def keep_all(self, names: Sequence[str], build: Callable[[], Iterable[Array]]) -> list[Array]:
        """Return the named arrays, flat and read-only, and call `build` first if any is missing."""
        names = [self._prefix + name for name in names]
        if not all(name in self.arrays for name in names):
            self.arrays.update(zip(names, [frozen(it.ravel()) for it in build()], strict=True))
        return [frozen(self.arrays[name]) for name in names]

    def keep(self, name: str, build: Callable[[], Array]) -> Array:
        return self.keep_all([name], lambda: [build()])[0]

    def keep_number(self, name: str, build: Callable[[], float]) -> float:
        return float(self.keep(name, lambda: np.array([build()], np.float64))[0])

    def discard(self) -> None:
        """Delete every array under this view's prefix."""
        for name in [name for name in self.arrays if name.startswith(self._prefix)]:
            del self.arrays[name]


class Space:
    """The indexed vectors, scaled, with the exact distance from queries to them."""

    def __init__(
        self, vectors: Matrix, metric: str, p: float, scale: Scale | None, store: ArrayStore
    ) -> None:
        require_choice("metric", metric, get_args(VectorMetric))
        p = require_number("p", p, "a number above 0", lambda p: p > 0)
        if p != 2 and metric != "minkowski":
            raise UsageError(f"p belongs to metric minkowski; got p={p:g} with metric {metric}.")
        self.metric = metric
        self.by_overlap = metric in ("cosine", "jaccard")
        # The distance between unrelated vectors. A hit this far away counts as a failed search.
        self.unrelated = 1.0 if self.by_overlap else np.inf
        self.p = _POWERS.get(metric, p)
        self.euclidean = self.p == 2 and not self.by_overlap
        rows = as_precise_rows(vectors, "vectors")
        self._scaling = None if scale is None else _fit_scaling(rows, scale, metric)
        self.points = self._prepare(rows, store)
        self.size = rows.size
        self.sparse = rows.columns > 0
        self.dimensions = dimensions(rows)

    def queries(self, matrix: Matrix) -> Points:
        """Check and convert queries, dense or sparse, to the form of the indexed vectors."""
        rows, own = as_precise_rows(matrix, "queries"), self.points.exact
        # The sparse parts of `Rows` may differ in width: a query can hold new words.
        if not isinstance(matrix, Rows):
            require_dimensions(rows, self.dimensions, "queries")
            if own.columns == 0 < rows.columns:
                dense = take_columns(rows, np.arange(rows.columns))
                rows = with_precision(Rows.from_dense(dense)._replace(dense=dense), dense.dtype)
            elif own.dense.shape[1] == 0:
                rows = all_sparse(rows)
        if rows.dense.shape[1] != own.dense.shape[1]:
            raise DataError(
                f"queries must have a dense part of {own.dense.shape[1]} columns, like the "
                f"indexed vectors; got {rows.dense.shape[1]}."
            )
        return self._prepare(rows)

    def distances(self, queries: Points, pairs: CandidatePairs, limits: Array) -> Array:
        """Return the distance of each pair, which may be infinity if beyond its query's limit."""
        asked, own = queries.exact, self.points.exact
        if asked.dense.itemsize < own.dense.itemsize:  # loses nothing, and spares a compilation
            asked = with_precision(asked, own.dense.dtype)
        if not self.by_overlap:
            return minkowski(asked, own, pairs, self.p, limits)
        dots = dot_products(asked, own, pairs)
        squares = frozen(queries.squares), frozen(self.points.squares)
        overlap_distances(*pairs, *squares, self.metric == "jaccard", dots)
        return dots

    def _prepare(self, rows: Rows, store: ArrayStore | None = None) -> Points:
        if self._scaling is not None:
            origin, spread = self._scaling
            rows = as_precise_rows((rows.dense - origin) / spread, "the scaled vectors")
        if self.metric == "jaccard":
            members = rows._replace(values=rows.values != 0, dense=rows.dense != 0)
            rows = with_precision(members, np.float32)
        squares = store.keep("squares", lambda: _squares(rows)) if store else _squares(rows)
        rounded = _unit_length(rows, squares) if self.metric == "cosine" else rows
        if rounded is not rows or rows.dense.dtype != np.float32:
            rounded = with_precision(rounded, np.float32)
        return Points(rows, rounded, squares)


def _squares(rows: Rows) -> Array:
    """Return squared lengths by the loop that scores pairs, so self-distances are exactly 0."""
    each, entries = np.arange(rows.size + 1), len(rows.indices)
    if entries < rows.columns:  # the loop's scratch array is as wide as the rows
        rows = rows._replace(indices=frozen(np.arange(entries), np.int32), columns=entries)
    return dot_products(rows, rows, CandidatePairs(each, each[:-1]))


def _unit_length(rows: Rows, squares: Array) -> Rows:
    as_given = np.abs(squares - (squares > 0)) <= UNIT_TOLERANCE
    if np.count_nonzero(as_given) == len(squares):
        return rows
    lengths = np.where(as_given, 1, np.sqrt(squares))
    dense = np.divide(rows.dense, lengths[:, None], out=np.empty(rows.dense.shape, np.float32))
    return rows._replace(values=rows.values / lengths.repeat(np.diff(rows.indptr)), dense=dense)


def _fit_scaling(rows: Rows, scale: Scale, metric: str) -> tuple[Array, Array] | None:
    """Return each column's origin and spread. A constant column keeps its units."""
    require_choice("scale", scale, get_args(Scale))
    if metric in ("hamming", "jaccard"):
        raise UsageError(f"scale means nothing under metric {metric}. Leave it out.")
    if rows.columns:
        raise UsageError(
            "scale would fill in the zeros of sparse vectors. Leave it out, or pass a dense array."
        )
    if rows.size == 0:
        return None
    least = rows.dense.min(axis=0).astype(np.float64)
    extent = rows.dense.max(axis=0) - least
    if scale == "minmax":
        return least, np.where(extent > 0, extent, 1)
    deviation = rows.dense.std(axis=0, dtype=np.float64)
    return rows.dense.mean(axis=0, dtype=np.float64), np.where(extent > 0, deviation, 1)

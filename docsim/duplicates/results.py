"""What `dedupe` and `pairs` return."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import Decision
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.duplicates.reporting.calls import NextCall
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.io import filter_rows, take
from docsim.io.arrow import number_array, python_values
from docsim.results import Reported, to_pandas

if TYPE_CHECKING:
    import pandas

Data = TypeVar("Data")


class Excerpt(NamedTuple):
    """A row's text from byte `start` to byte `end` of its `size`."""

    row: int
    id: Any
    text: str
    start: int
    end: int
    size: int


class Match(NamedTuple):
    """A kept row and its duplicate, or the `a` and `b` of a pair."""

    first: Excerpt
    second: Excerpt
    similarity: float
    distance: float | None
    reasons_for: tuple[str, ...] = ()  # in words, if the method can give them
    reasons_against: tuple[str, ...] = ()


class NearMisses(NamedTuple):
    """The most similar pairs that stayed apart, found among `searched` of the `eligible` rows."""

    matches: list[Match]  # the most similar first
    searched: int
    eligible: int
    measure: str | None = None  # of their similarity, if that is not the method's own


class Examples(NamedTuple):
    """What reports and notebooks show beside the figures; see `excerpts`."""

    matches: list[Match]  # the most telling first
    largest: list[int]  # the kept rows of the largest clusters
    source: str
    settings: dict[str, Any]
    # A function, if they are to be found only when a page is made. That may give None.
    near_misses: NearMisses | Callable[[], NearMisses | None] | None = None
    decisions: Sequence[Decision] = ()  # those that the run was given
    next_call: NextCall | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Duplicates(Reported):
    """Which rows stay, and why each of the others goes. Arrays have one entry an input row.

    Attributes:
        duplicate_of: the position of the kept row that a row duplicates, or -1 if it is kept
            itself. With `against`, a position in the reference.
        similarity: its exact similarity to that row, or NaN if it is kept.
        distance: likewise its Word Mover's Distance under `rerank`, else None.
        ids: each row's id, as an Arrow array.
        summary: the counts and settings of the run, as `docsim dedupe --json` prints them.
            Its `warnings` list the signs that some removed rows are no duplicates.
    """

    duplicate_of: Array
    similarity: Array
    distance: Array | None
    ids: pa.Array
    summary: dict[str, Any]
    _reference_ids: pa.Array | None = field(default=None)
    _examples: Examples | None = field(default=None)
    _pandas_index: Any = field(default=None)
    _id_column: str | None = field(default=None)
    _origin: Origin | None = field(default=None)
    _was_piped: bool = field(default=False)
    _input_format: str | None = field(default=None)

    @cached_property
    def kept(self) -> Array:
        """Whether each row stays."""
        return self.duplicate_of < 0

    @cached_property
    def cluster(self) -> Array:
        """A number that a kept row shares with its duplicates, from 0 in order of appearance."""
        removed = np.flatnonzero(~self.kept)
        heads, starts_cluster = self.duplicate_of[removed], self.kept.copy()
        # A cluster starts at its earliest row, which need not be the kept one.
        heads, earliest, places = np.unique(heads, return_index=True, return_inverse=True)
        starts = removed[earliest]
        if self._reference_ids is None:
            starts, starts_cluster[heads] = np.minimum(starts, heads), False
        starts_cluster[starts] = True
        numbers = np.cumsum(starts_cluster)
        numbers -= 1
        numbers[removed] = numbers[starts][places]
        if self._reference_ids is None:
            numbers[heads] = numbers[starts]
        return numbers

    def filter(self, data: Data) -> Data:
        """The kept rows of a list, array, series, frame or table, as the same type.

        The rows must be in the input's order. Where ids or a pandas index show that they are not,
        this is refused.
        """
        kept = filter_rows(data, self.kept)
        require_same_order(data, self.ids, self._id_column, self._pandas_index)
        return cast(Data, kept)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the kept rows of a file input to a file or a folder, as `-o` does.

        The input is read again, so this is refused if it has changed since the run.
        """
        if self._was_piped:
            raise UsageError(
                "The input came from a pipe or an open file, which cannot be read again. Give "
                "dedupe the path of a file, or in the shell use docsim dedupe - -o OUT."
            )
        if self._origin is None:
            raise UsageError(
                "write copies rows from files, but these documents were in memory. "
                "result.filter(documents) gives the kept rows, to save as you like."
            )
        self._origin.write(path, self.kept)

    def to_arrow(self) -> pa.Table:
        """One row an input row: `id, cluster, kept, duplicate_of, similarity`."""
        target_ids = self.ids if self._reference_ids is None else self._reference_ids
        columns = {
            "id": self.ids,
            "cluster": number_array(self.cluster),
            "kept": number_array(self.kept),
            "duplicate_of": take(target_ids, self.duplicate_of),
            "similarity": number_array(self.similarity, ~self.kept),
        }
        return _table(columns, self.distance)

    def to_pandas(self) -> "pandas.DataFrame":
        """`to_arrow` as a pandas frame, with the input's index if that came from pandas."""
        frame = to_pandas(self.to_arrow())
        if self._pandas_index is None:
            return frame
        if self._id_column is None:
            warn_if_mistakable(self._pandas_index)
        return frame.set_axis(self._pandas_index)

    def __len__(self) -> int:
        return len(self.duplicate_of)

    def __repr__(self) -> str:
        return _describe(self, self.summary)


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(Reported):
    """Matching pairs, ordered by `a` and then `b`.

    Attributes:
        a: the position of each pair's earlier row. With `against`, a position in the reference.
        b: the position of its later row.
        similarity: its exact similarity.
        distance: its Word Mover's Distance under `rerank`, else None.
        ids: each input row's id, as an Arrow array.
        summary: the counts and settings of the run, as `docsim pairs --json` prints them.
    """

    a: Array
    b: Array
    similarity: Array
    distance: Array | None
    ids: pa.Array
    summary: dict[str, Any]
    _reference_ids: pa.Array | None = field(default=None)
    _examples: Examples | None = field(default=None)

    def to_arrow(self) -> pa.Table:
        """One row a pair: the ids `a` and `b`, and `similarity`."""
        first_ids = self.ids if self._reference_ids is None else self._reference_ids
        columns = {
            "a": take(first_ids, self.a),
            "b": take(self.ids, self.b),
            "similarity": number_array(self.similarity),
        }
        return _table(columns, self.distance)

    def to_pandas(self) -> "pandas.DataFrame":
        """`to_arrow` as a pandas frame."""
        return to_pandas(self.to_arrow())

    def __len__(self) -> int:
        return len(self.similarity)

    def __repr__(self) -> str:
        return _describe(self, self.summary)


def _table(columns: dict[str, pa.Array], distance: Array | None) -> pa.Table:
    if distance is not None:
        columns["distance"] = number_array(distance, np.isfinite(distance))
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _describe(result: object, summary: dict[str, Any]) -> str:
    hidden = ("seconds", "warnings", "too_short_ids", "references")
    shown = {name: value for name, value in summary.items() if name not in hidden}
    if references := summary.get("references"):
        shown["references_found"] = references["found"]
    if warnings := summary.get("warnings"):
        shown["warnings"] = [warning["kind"] for warning in warnings]
    facts = ", ".join(f"{name}={value!r}" for name, value in shown.items())
    return f"{type(result).__name__}({facts})"


def pandas_index_of(data: Any) -> Any:
    index = getattr(data, "index", None)
    return index if hasattr(index, "nlevels") else None


def require_same_order(data: Any, ids: pa.Array, id_column: str | None, pandas_index: Any) -> None:
    """Refuse data whose ids, or else whose pandas labels, are the input's in another order."""
    if id_column and (column := _column(data, id_column)) is not None:
        now, before = column, python_values(ids)
    elif pandas_index is not None and (index := pandas_index_of(data)) is not None:
        if index.equals(pandas_index):
            return
        now, before = index.tolist(), pandas_index.tolist()
    else:
        return
    if now == before:
        return
    now, before = list(map(str, now)), list(map(str, before))
    if now == before or Counter(now) != Counter(before):
        return
    doubt = (
        "These rows have the input's ids or labels in another order, and filter goes by position."
    )
    if now != list(map(str, range(len(now)))):
        raise UsageError(f"{doubt} Filter first, and sort afterwards.")
    warn(f"{doubt} That is right if they were numbered anew, and wrong if they were sorted.")


def warn_if_mistakable(pandas_index: Any) -> None:
    """For a table that has row numbers as ids, and will get this index."""
    if pandas_index.dtype.kind in "iu" and (pandas_index != np.arange(len(pandas_index))).any():
        warn(
            "The input has no id column, so id and duplicate_of are positions, for .iloc and not "
            '.loc. To get the labels of its index instead, pass a frame.rename_axis("id").'
        )


def _column(data: Any, name: str) -> list[Any] | None:
    if isinstance(data, list | tuple):
        has_all = all(isinstance(row, Mapping) and name in row for row in data)
        return [row[name] for row in data] if has_all else None
    if isinstance(data, pa.Table | pa.RecordBatch):
        return python_values(data[name]) if name in data.column_names else None
    names = data if isinstance(data, Mapping) else data.columns if _is_frame(data) else ()
    return list(data[name]) if name in names else None


def _is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")  # pandas would take a label for an instance's attribute

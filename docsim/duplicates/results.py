"""The results of `dedupe` and `pairs`, and the example matches that they carry for reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import Decision
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.duplicates.reporting.calls import NextCall
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.execution.row_results import RowResult
from docsim.io import Corpus, Outputs, take
from docsim.io.arrow import number_array
from docsim.io.formats.splits import SplitSizes
from docsim.options import FilePath
from docsim.results import Reported

if TYPE_CHECKING:
    import pandas

    from docsim.duplicates.annotations import Annotations, Clusters
    from docsim.duplicates.review.effects import DecisionEffects

Data = TypeVar("Data")


class Excerpt(NamedTuple):
    """The part of a row's text from byte `start` to byte `end`. The whole has `size` bytes."""

    row: int
    id: Any
    text: str
    start: int
    end: int
    size: int


class Match(NamedTuple):
    """Excerpts of two matching rows: a kept row and its duplicate, or a pair's `a` and `b`."""

    first: Excerpt
    second: Excerpt
    similarity: float
    distance: float | None
    reasons_for: tuple[str, ...] = ()  # in words, if the method can give them
    reasons_against: tuple[str, ...] = ()
    fields: tuple[tuple[str, str, str], ...] = ()  # each one's name and two values, for a link


class NearMisses(NamedTuple):
    """The most similar pairs that stayed apart, found among `searched` of the `eligible` rows."""

    matches: list[Match]  # the most similar first
    searched: int
    eligible: int
    measure: str | None = None  # the name of their measure, if it is not the method's own
    # These two take the same search, under containment with a reference.
    held: Sequence[Match] = ()  # each found reference, with the rows that hold it
    found: Sequence[int] = ()  # the rows of the references that the summary lists as found


class Examples(NamedTuple):
    """The texts and settings that pages and notebook views show beside a result's counts."""

    matches: list[Match]  # ordered so that any prefix is a useful sample
    largest: list[int]  # the kept rows of the largest clusters
    source: str  # the input's name
    settings: dict[str, Any]
    # A function defers the search until a page is made, and returns None if the input is gone.
    near_misses: NearMisses | Callable[[], NearMisses | None] | None = None
    decisions: Sequence[Decision] = ()  # the decisions that the run was given
    next_call: NextCall | None = None
    answered: Sequence[Match] = ()  # the pairs that some of the decisions are about
    tied: Sequence[int] = ()  # the removed rows that decisions make the same as their kept rows


@dataclass(frozen=True, eq=False, repr=False)
class Duplicates(RowResult, Reported):
    """The result of `dedupe`: which rows stay, and why each of the others goes.

    Each array has one entry for each input row.

    Attributes:
        duplicate_of: the position of the kept row that a row duplicates, or -1 if it is kept
            itself. With `against`, a position in the reference. With `seen`, positions count
            through the index's earlier documents, and then the input.
        similarity: its exact similarity to that row, or NaN if it is kept.
        distance: its Word Mover's Distance to that row. The array is None without `rerank`.
        ids: each row's id, as an Arrow array.
        summary: the counts and settings of the run, as `docsim dedupe --json` prints them.
            Its `warnings` list the signs that some removed rows are no duplicates, and
            `held_back` counts the rows that stay because their records conflict. With
            `decisions`, `changed_by_decisions` counts the rows that only they have `kept`,
            `removed`, or `moved` to another kept row.
    """

    duplicate_of: Array
    similarity: Array
    distance: Array | None
    ids: pa.Array
    summary: dict[str, Any]
    _reference_ids: pa.Array | None = None
    _examples: Examples | None = None
    _pandas_index: Any = None
    _id_column: str | None = None
    _origin: Origin | None = None
    _was_piped: bool = False
    _input_format: str | None = None
    _settled: int | None = None  # under `seen`, where the input starts among `_reference_ids`
    _splits: SplitSizes | None = None
    _effects: "DecisionEffects | None" = None

    @cached_property
    def kept(self) -> Array:
        """A boolean mask of the rows that stay."""
        return self.duplicate_of < 0

    @cached_property
    def cluster(self) -> Array:
        """Each row's cluster number, counted from 0 in order of appearance.

        A kept row and its duplicates form one cluster.
        """
        return self._clusters().numbers_of(0, len(self))

    def filter(self, data: Data) -> Data:
        """Return the kept rows of a list, array, series, frame or table, as the same type.

        The rows must be in the input's order. Where ids or a pandas index show that they are not,
        this is refused.
        """
        from docsim.io.formats.objects import filter_rows

        kept = filter_rows(data, self.kept)
        self._require_same_order(data)
        return cast(Data, kept)

    def annotate(self, data: Data) -> Data:
        """Return all rows of a frame, a table or a list of rows with the columns of `--annotate`.

        The rows must be in the input's order, as for `filter`.
        """
        from docsim.io.widening import with_columns

        annotated = with_columns(data, self._annotations().slice(0, len(self)))
        self._require_same_order(data)
        return cast(Data, annotated)

    def write(self, path: FilePath, *, annotate: bool = False) -> None:
        """Write the kept rows of a file input as `-o` does, or all rows as `--annotate` does.

        The input is read again, so this is refused if it has changed since the run.
        """
        if not annotate or self._origin is None:
            return super().write(path)
        with self._origin.rewriting(path, len(self)) as (outputs, corpus):
            every = np.broadcast_to(True, len(self))
            return outputs.write_kept(path, corpus, every, extra=self._annotations())

    def to_arrow(self) -> pa.Table:
        """Return one row for each input row: `id, cluster, kept, duplicate_of, similarity`.

        With `rerank` there is also `distance`.
        """
        columns = {
            "id": self.ids,
            "cluster": number_array(self.cluster),
            "kept": number_array(self.kept),
            "duplicate_of": take(self._target_ids, self.duplicate_of),
            "similarity": number_array(self.similarity, ~self.kept),
        }
        return _table(columns, self.distance)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame, with the input's index if any."""
        frame, index = super().to_pandas(), self._pandas_index
        if index is None:
            return frame
        # Without an id column the ids are positions, which look like the labels of such an index.
        is_ambiguous = self._id_column is None and index.dtype.kind in "iu"
        if is_ambiguous and (index != np.arange(len(index))).any():
            warn(
                "The input has no id column, so id and duplicate_of are positions, for .iloc and "
                'not .loc. To get the labels of its index instead, pass a frame.rename_axis("id").'
            )
        return frame.set_axis(index)

    @property
    def _target_ids(self) -> pa.Array:
        return self.ids if self._reference_ids is None else self._reference_ids

    def _clusters(self) -> "Clusters":
        from docsim.duplicates.annotations import Clusters

        return Clusters.of(self.duplicate_of, 0 if self._reference_ids is None else self._settled)

    def _annotations(self) -> "Annotations":
        from docsim.duplicates.annotations import Annotations

        # A result that an earlier release pickled does not know its inputs.
        inputs = self.summary.get("inputs") or [{"file": None, "documents": len(self)}]
        verdicts = self._clusters(), self.duplicate_of, self.similarity, self._target_ids
        return Annotations.of(*verdicts, [(it["file"], it["documents"]) for it in inputs])

    def _write_rows(self, outputs: Outputs, path: FilePath, corpus: Corpus) -> None:
        outputs.write_kept(path, corpus, self.kept)

    def _no_files_error(self) -> UsageError:
        if self._was_piped:
            return UsageError(
                "The input came from a pipe or an open file, which cannot be read again. Give "
                "dedupe the path of a file, or in the shell use docsim dedupe - -o OUT."
            )
        return UsageError(
            "write copies rows from files, but these documents were in memory. "
            "result.filter(documents) gives the kept rows, to save as you like."
        )

    def __repr__(self) -> str:
        return _describe(self)


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(Reported):
    """The result of `pairs`: the matching pairs, ordered by `a` and then `b`.

    Attributes:
        a: the position of each pair's earlier row. With `against`, a position in the reference.
        b: the position of its later row.
        similarity: its exact similarity.
        distance: its Word Mover's Distance. The array is None without `rerank`.
        ids: each input row's id, as an Arrow array.
        summary: the counts and settings of the run, as `docsim pairs --json` prints them.
    """

    a: Array
    b: Array
    similarity: Array
    distance: Array | None
    ids: pa.Array
    summary: dict[str, Any]
    _reference_ids: pa.Array | None = None
    _examples: Examples | None = None

    def to_arrow(self) -> pa.Table:
        """Return one row a pair: the ids `a` and `b`, `similarity`, and any `distance`."""
        first_ids = self.ids if self._reference_ids is None else self._reference_ids
        columns = {
            "a": take(first_ids, self.a),
            "b": take(self.ids, self.b),
            "similarity": number_array(self.similarity),
        }
        return _table(columns, self.distance)

    def __len__(self) -> int:
        return len(self.similarity)

    def __repr__(self) -> str:
        return _describe(self)


class TableLinks(Pairs):
    """The links between two tables, in the left one's order. `a` is the right row, `b` the left."""


def _table(columns: dict[str, pa.Array], distance: Array | None) -> pa.Table:
    if distance is not None:
        columns["distance"] = number_array(distance, np.isfinite(distance))
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _describe(result: Duplicates | Pairs) -> str:
    """Return a result's `repr`: its class and the short entries of its summary."""
    summary, hidden = result.summary, ["seconds", "warnings", "too_short_ids", "references"]
    hidden += [
        "fields",
        "inputs",
        "conflicts",
        "held_back_example",
        *["held_back"] * (not summary.get("held_back")),
    ]
    shown = {name: value for name, value in summary.items() if name not in hidden}
    if references := summary.get("references"):
        shown["references_found"] = references["found"]
    if warnings := summary.get("warnings"):
        shown["warnings"] = [warning["kind"] for warning in warnings]
    facts = ", ".join(f"{name}={value!r}" for name, value in shown.items())
    return f"{type(result).__name__}({facts})"

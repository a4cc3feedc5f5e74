"""The result of `trim`, and the example cuts that it carries for reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.execution.row_results import RowResult
from docsim.io import Corpus, Outputs, take
from docsim.io.arrow import number_array
from docsim.io.columns.fields import Field
from docsim.io.cutting import cut_blocks, require_cut_fits
from docsim.io.formats.cuts import TextCuts, cut_object
from docsim.io.formats.objects import filter_rows
from docsim.io.formats.splits import SplitSizes, holds_splits, map_splits
from docsim.options import FilePath
from docsim.results import Reported
from docsim.trimming.hints import for_python
from docsim.trimming.repeats import ROW_SHIFT

Data = TypeVar("Data")


class Quote(NamedTuple):
    """A passage of a document, with some of the text around it."""

    id: Any
    before: str
    passage: str
    after: str


class CutExamples(NamedTuple):
    """The passages that pages and notebook views show beside the counts of a `trim`."""

    cuts: list[tuple[Quote, Quote, int]]  # the source, the cut, and its number of units
    commonest: list[tuple[Quote, int]]  # a passage with its source's id, and how often it was cut
    name: str  # the input's name
    rows: Sequence[int] = ()  # the row of each of `cuts`
    counted: int | None = None  # the number of cuts that `commonest` is about


@dataclass(frozen=True, eq=False, repr=False)
class Trimmed(RowResult, Reported):
    """The result of `trim`: what was cut from each text, and where it first occurred.

    Attributes:
        ids: each input row's id, as an Arrow array.
        emptied: for each input row, whether the cuts left nothing of its text.
        summary: the counts and settings of the run, as `docsim trim --json` prints them.
            Its `hints` list the options that may suit the texts better, each with its reason.
    """

    ids: pa.Array
    emptied: Array
    summary: dict[str, Any]
    _cuts: Array
    _reference_ids: pa.Array | None
    _field: Field
    _id_column: str | None
    _origin: Origin | None
    _originals: list[pa.Array] | None = None  # the texts, if the input cannot be read again
    _pandas_index: Any = None
    _examples: CutExamples | None = None
    _splits: SplitSizes | None = None

    @cached_property
    def texts(self) -> list[str | None]:
        """The trimmed texts, in order. A file input is read again to make them."""
        parts = self._originals or []
        if self._origin is not None:
            with self._origin.reopen() as corpora, muted():
                parts = [batch.texts for batch in corpora[0].batches()]
        texts = [text for part in parts for text in part.to_pylist()]
        trimmed = cut_object(texts, self._field, self._text_cuts())
        return cast(list[str | None], filter_rows(trimmed, self._kept))

    def apply(self, data: Data) -> Data:
        """Return a copy of the input's list, array, series, frame or table, with trimmed texts."""
        kept = filter_rows(data, self._kept)  # this also refuses a wrong type or length
        self._require_same_order(data)
        if not len(self._cuts):
            return cast(Data, kept)
        field, cuts = self._field, self._text_cuts()
        if holds_splits(data, len(self)):
            data = map_splits(data, lambda it, *rows: cut_object(it, field, cuts.between(*rows)))
        else:
            data = cut_object(data, field, cuts)
        return cast(Data, filter_rows(data, self._kept))

    def to_arrow(self) -> pa.Table:
        """Return one row a cut: `id, start, end, duplicate_of`. The cut is `text[start:end]`."""
        cuts = self._cuts
        sources = self.ids if self._reference_ids is None else self._reference_ids
        columns = [
            take(self.ids, cuts["row"]),
            number_array(cuts["start"].astype(np.int64)),
            number_array(cuts["end"].astype(np.int64)),
            take(sources, cuts["source"] >> ROW_SHIFT),
        ]
        return pa.Table.from_arrays(columns, ["id", "start", "end", "duplicate_of"])

    @property
    def _kept(self) -> Array:
        return ~self.emptied if self.summary["dropped"] else np.ones(len(self), bool)

    def _text_cuts(self) -> TextCuts:
        cuts = self._cuts
        rows, starts, ends, lengths = (cuts[it].copy() for it in ("row", "start", "end", "length"))
        return TextCuts(rows, starts, ends, lengths)

    def _write_rows(self, outputs: Outputs, path: FilePath, corpus: Corpus) -> None:
        require_cut_fits(outputs, path, corpus)
        write_trimmed(self, outputs, path, corpus)

    def _no_files_error(self) -> UsageError:
        return UsageError(
            "write reads the input's files again, but these documents were in memory or came "
            "from a pipe. result.texts and result.apply(documents) give them, trimmed."
        )

    def __repr__(self) -> str:
        hints = list(map(for_python, self.summary.get("hints", ())))
        shown = self.summary | {"hints": hints or None, "seconds": None}
        facts = (f"{name}={value!r}" for name, value in shown.items() if value is not None)
        return f"Trimmed({', '.join(facts)})"


def write_trimmed(result: Trimmed, outputs: Outputs, path: FilePath, corpus: Corpus) -> None:
    """Write the rows of `corpus` to a claimed output, with the result's cuts made."""
    blocks = cut_blocks(corpus, result._text_cuts(), outputs, path)
    outputs.write_kept(path, corpus, result._kept, blocks=blocks)

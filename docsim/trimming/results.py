"""What `trim` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.duplicates.results import require_same_order
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.io import Corpus, Outputs, filter_rows, take
from docsim.io.arrow import number_array
from docsim.io.columns.fields import Field
from docsim.io.writers.cut_values import TextCuts, cut_object
from docsim.io.writers.cutting import cut_blocks, require_cut_fits
from docsim.results import Reported, to_pandas
from docsim.trimming.repeats import ROW_SHIFT

if TYPE_CHECKING:
    import pandas

Data = TypeVar("Data")


class Quote(NamedTuple):
    """A passage of a document, with some of the text around it."""

    id: Any
    before: str
    passage: str
    after: str


class CutExamples(NamedTuple):
    """What reports and notebooks show beside the figures."""

    cuts: list[tuple[Quote, Quote, int]]  # the source, the cut, and its number of units
    commonest: list[tuple[Quote, int]]  # a source, and how often it was cut
    name: str  # of the input


@dataclass(frozen=True, eq=False, repr=False)
class Trimmed(Reported):
    """What was cut from each text, and where it first occurred.

    Attributes:
        ids: each input row's id, as an Arrow array.
        emptied: for each input row, whether the cuts left nothing of its text.
        summary: the counts and settings of the run, as `docsim trim --json` prints them.
    """

    ids: pa.Array
    emptied: Array
    summary: dict[str, Any]
    _cuts: Array
    _reference_ids: pa.Array | None
    _field: Field
    _id_column: str | None
    _origin: Origin | None
    _originals: list[pa.Array] | None = field(default=None)  # of an input that has no origin
    _pandas_index: Any = field(default=None)
    _examples: CutExamples | None = field(default=None)

    @cached_property
    def texts(self) -> list[str | None]:
        """The trimmed texts, in order. Those of a file input are read from it again."""
        parts = self._originals or []
        if self._origin is not None:
            with self._origin.reopen() as corpora, muted():
                parts = [batch.texts for batch in corpora[0].batches()]
        texts = [text for part in parts for text in part.to_pylist()]
        trimmed = cut_object(texts, self._field, self._text_cuts())
        return cast(list[str | None], filter_rows(trimmed, self._kept))

    def apply(self, data: Data) -> Data:
        """A copy of the input's list, array, series, frame or table, with its texts trimmed."""
        kept = filter_rows(data, self._kept)  # which refuses other types, and other lengths
        require_same_order(data, self.ids, self._id_column, self._pandas_index)
        if not len(self._cuts):
            return cast(Data, kept)
        return cast(Data, filter_rows(cut_object(data, self._field, self._text_cuts()), self._kept))

    def write(self, path: str | PathLike[str]) -> None:
        """Write the trimmed rows of a file input to a file or a folder, as `-o` does.

        The input is read again, so this is refused if it has changed since the run.
        """
        if self._origin is None:
            raise UsageError(
                "write reads the input's files again, but these documents were in memory or came "
                "from a pipe. result.texts and result.apply(documents) give them, trimmed."
            )
        with self._origin.rewriting(path, len(self)) as (outputs, corpus):
            require_cut_fits(outputs, path, corpus)
            write_trimmed(self, outputs, path, corpus)

    def to_arrow(self) -> pa.Table:
        """One row a cut: `id, start, end, duplicate_of`. `text[start:end]` is what went."""
        cuts = self._cuts
        sources = self.ids if self._reference_ids is None else self._reference_ids
        columns = [
            take(self.ids, cuts["row"]),
            number_array(cuts["start"].astype(np.int64)),
            number_array(cuts["end"].astype(np.int64)),
            take(sources, cuts["source"] >> ROW_SHIFT),
        ]
        return pa.Table.from_arrays(columns, ["id", "start", "end", "duplicate_of"])

    def to_pandas(self) -> "pandas.DataFrame":
        """`to_arrow` as a pandas frame."""
        return to_pandas(self.to_arrow())

    @property
    def _kept(self) -> Array:
        return ~self.emptied if self.summary["dropped"] else np.ones(len(self), bool)

    def _text_cuts(self) -> TextCuts:
        return TextCuts(*(self._cuts[name].copy() for name in ("row", "start", "end", "length")))

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        facts = (f"{name}={value!r}" for name, value in self.summary.items() if name != "seconds")
        return f"Trimmed({', '.join(facts)})"


def write_trimmed(
    result: Trimmed, outputs: Outputs, path: str | PathLike[str], corpus: Corpus
) -> None:
    outputs.write_kept(path, corpus, result._kept, blocks=cut_blocks(corpus, result._text_cuts()))

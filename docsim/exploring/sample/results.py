"""The result of `sample`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.execution.row_results import RowResult
from docsim.io import Corpus, Outputs, take
from docsim.io.arrow import number_array
from docsim.io.formats.objects import filter_rows
from docsim.io.formats.splits import SplitSizes
from docsim.options import FilePath

if TYPE_CHECKING:
    import pandas

Data = TypeVar("Data")


@dataclass(frozen=True, eq=False, repr=False)
class Sampled(RowResult):
    """The result of `sample`: which rows are chosen. Its length is their number.

    Attributes:
        position: the position of each chosen row in the input, in the order of choice.
        sizes: how many input rows each of them stands for, itself included: those that are more
            similar to it than to any other chosen or labelled row.
        ids: each input row's id, as an Arrow array. `chosen_ids` has those of the sample.
        summary: the counts and settings of the run, as `docsim sample --json` prints them.
    """

    position: Array
    sizes: Array
    ids: pa.Array
    summary: dict[str, Any]
    _texts: pa.Array  # of the chosen rows
    _id_column: str | None
    _pandas_index: Any
    _origin: Origin | None
    _splits: SplitSizes | None = None

    @cached_property
    def kept(self) -> Array:
        """A boolean mask of the chosen rows, with one entry for each input row."""
        return np.isin(np.arange(len(self.ids)), self.position)

    @property
    def chosen_ids(self) -> pa.Array:
        """The ids of the chosen rows, in the order of choice."""
        return take(self.ids, self.position)

    def filter(self, data: Data) -> Data:
        """Return the chosen rows of a list, array, series, frame or table, as the same type.

        The rows must be in the input's order, and stay in it. Where ids or a pandas index show that
        they are not, this is refused.
        """
        kept = filter_rows(data, self.kept)
        self._require_same_order(data)
        return cast(Data, kept)

    def to_arrow(self) -> pa.Table:
        """Return the chosen rows in the order of choice: `id, position, size, text`."""
        columns = self.chosen_ids, number_array(self.position), number_array(self.sizes)
        return pa.Table.from_arrays([*columns, self._texts], ["id", "position", "size", "text"])

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame, with the input's index if any."""
        frame, index = super().to_pandas(), self._pandas_index
        return frame if index is None else frame.set_axis(index[self.position])

    def _write_rows(self, outputs: Outputs, path: FilePath, corpus: Corpus) -> None:
        outputs.write_kept(path, corpus, self.kept)

    def _no_files_error(self) -> UsageError:
        return UsageError(
            "write copies rows from files, but these documents were in memory, a pipe or an index. "
            "result.filter(documents) or result.to_pandas() gives the rows, to save as you like."
        )

    def __len__(self) -> int:
        return len(self.position)

    def __repr__(self) -> str:
        facts = (f"{name}={value!r}" for name, value in self.summary.items() if name != "seconds")
        return f"Sampled({', '.join(facts)})"

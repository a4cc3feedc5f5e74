"""The base of the results that apply to their input's rows by position, such as `dedupe`'s.

Such a result writes its rows by reading the input's files again. It can also be applied to data in
memory, and then checks that the rows are still in the input's order.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.io import Corpus, Outputs
from docsim.io.arrow import python_values
from docsim.options import FilePath
from docsim.results import Result


class RowResult(Result):
    """A result with an entry for each input row. Its subclasses are dataclasses of these fields."""

    ids: pa.Array
    _id_column: str | None
    _pandas_index: Any  # None unless the input came from pandas
    _origin: Origin | None  # None unless the input's files can be read again

    def write(self, path: FilePath) -> None:
        """Write the resulting rows of a file input to a file or a folder, as `-o` does.

        The input is read again, so this is refused if it has changed since the run.
        """
        if self._origin is None:
            raise self._no_files_error()
        with self._origin.rewriting(path, len(self.ids)) as (outputs, corpus):
            self._write_rows(outputs, path, corpus)

    def __len__(self) -> int:
        return len(self.ids)

    @abstractmethod
    def _write_rows(self, outputs: Outputs, path: FilePath, corpus: Corpus) -> None:
        """Write the resulting rows of the reopened input to a claimed output."""

    @abstractmethod
    def _no_files_error(self) -> UsageError:
        """Return the error that `write` raises for an input that cannot be read again."""

    def _require_same_order(self, data: Any) -> None:
        """Raise if the data has the input's ids, or else its pandas labels, in another order.

        Ids that count up from 0 only get a warning, since the rows may have been renumbered.
        """
        if self._id_column and (column := _column_values(data, self._id_column)) is not None:
            now, before = column, python_values(self.ids)
        elif self._pandas_index is not None and (index := pandas_index_of(data)) is not None:
            if index.equals(self._pandas_index):
                return
            now, before = index.tolist(), self._pandas_index.tolist()
        else:
            return
        if now == before:
            return
        now, before = list(map(str, now)), list(map(str, before))
        if now == before or Counter(now) != Counter(before):
            return
        problem = (
            "These rows have the input's ids or labels in another order, and filter goes by "
            "position."
        )
        if now != list(map(str, range(len(now)))):
            raise UsageError(f"{problem} Filter first, and sort afterwards.")
        warn(f"{problem} That is right if they were numbered anew, and wrong if they were sorted.")


def pandas_index_of(data: Any, rows: int | None = None) -> Any:
    """Return the index of a pandas frame or series, or None for any other data.

    Given the `rows` that were read, it is also None if bad rows were skipped.
    """
    index: Any = getattr(data, "index", None)
    return index if hasattr(index, "nlevels") and rows in (None, len(index)) else None


def _column_values(data: Any, name: str) -> list[Any] | None:
    """Return a column of rows, a table, a mapping or a frame, or None if it is absent."""
    if isinstance(data, list | tuple):
        has_all = all(isinstance(row, Mapping) and name in row for row in data)
        return [row[name] for row in data] if has_all else None
    if isinstance(data, pa.Table | pa.RecordBatch):
        return python_values(data[name]) if name in data.column_names else None
    # This looks at the type, since a pandas series has its labels as attributes.
    is_frame = hasattr(type(data), "columns")
    names = data if isinstance(data, Mapping) else data.columns if is_frame else ()
    return list(data[name]) if name in names else None

"""The base of the results that apply to their input's rows by position, such as `dedupe`'s.

Such a result writes its rows by reading the input's files again. It can also be applied to data in
memory, and then checks that the rows are still in the input's order.
"""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from itertools import groupby, takewhile
from typing import Any

import pyarrow as pa

from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.io import Corpus, Outputs
from docsim.io.arrow import python_values
from docsim.io.formats.splits import SplitSizes, holds_splits, split_sizes
from docsim.options import FilePath
from docsim.results import Result


class RowResult(Result):
    """A result with an entry for each input row. Its subclasses are dataclasses of these fields."""

    ids: pa.Array
    _id_column: str | None
    _pandas_index: Any  # None unless the input came from pandas
    _origin: Origin | None  # None unless the input's files can be read again
    _splits: SplitSizes | None  # None unless the input was splits in memory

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
        if holds_splits(data, len(self.ids)) and len(data) > 1:
            self._require_same_splits(split_sizes(data) or [])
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

    def _require_same_splits(self, given: SplitSizes) -> None:
        """Raise unless splits are the input's, or are named in its files' paths in this order."""
        if self._splits:
            if given != self._splits:
                raise UsageError(
                    f"The input's splits and their rows were {dict(self._splits)}, but these are "
                    f"{dict(given)}, and rows go by position. Give the same splits in that order."
                )
            return
        files = self._origin.fingerprint["files"] if self._origin else []
        parts = [re.split(r"[/\\]", file["path"]) for file in files]
        shared = len(list(takewhile(lambda it: len(set(it)) == 1, zip(*parts, strict=False))))
        names = [name for name, rows in given if rows]
        # The longest name comes first, so that `test` is not found in `test_hard`.
        choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        word = re.compile(rf"(?<![^\W_])({choices})(?![^\W_])")
        found = (word.search("/".join(it[shared:])) for it in parts)
        if len(names) > 1 and [name for name, _ in groupby(it and it[0] for it in found)] != names:
            raise UsageError(
                f"The input was not read as the splits {names} in this order, and rows go by "
                "position. Put them in the order of the input's files, or run on these splits."
            )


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
    if holds_splits(data) and name not in data:
        columns = [_column_values(split, name) for split in data.values()]
        return None if None in columns else [it for column in columns for it in column or ()]
    if type(data).__module__.startswith("datasets") and name in data.column_names:
        return python_values(data.with_format("arrow")[name])
    if isinstance(data, pa.Table | pa.RecordBatch):
        return python_values(data[name]) if name in data.column_names else None
    # This looks at the type, since a pandas series has its labels as attributes.
    is_frame = hasattr(type(data), "columns")
    names = data if isinstance(data, Mapping) else data.columns if is_frame else ()
    return list(data[name]) if name in names else None

"""The result of `split`, and the files that its parts go to."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.execution.row_results import RowResult
from docsim.io import Corpus, Outputs, filter_rows, take
from docsim.io.arrow import number_array
from docsim.io.destinations import is_stream
from docsim.io.formats.table import format_of_name, split_suffixes
from docsim.options import FilePath

if TYPE_CHECKING:
    import pandas

Data = TypeVar("Data")
_COMPRESSED = {None: "", "gzip": ".gz", "zstd": ".zst", "bz2": ".bz2", "xz": ".xz"}


@dataclass(frozen=True, eq=False, repr=False)
class Split(RowResult):
    """The result of `split`: the part of each row.

    Attributes:
        group: each row's group, numbered from 0 in order of appearance. Rows that match, directly
            or in a chain, form one group, and a group lies in one part.
        ids: each row's id, as an Arrow array.
        summary: the counts and settings of the run.
    """

    group: Array
    ids: pa.Array
    summary: dict[str, Any]
    _parts: Array  # by row, a position among the names
    _id_column: str | None
    _pandas_index: Any
    _origin: Origin | None

    @property
    def names(self) -> list[str]:
        """The names of the parts."""
        return list(self.summary["parts"])

    @property
    def part(self) -> Array:
        """The name of each row's part, so that `result.part == "test"` is a mask."""
        part: Array = np.array(self.names)[self._parts]
        return part

    def filter(self, data: Data) -> dict[str, Data]:
        """Cut a list, array, series, frame or table into parts of the same type, by name.

        The rows must be in the input's order, and stay in it. Where ids or a pandas index show that
        they are not, this is refused.
        """
        parts = {name: filter_rows(data, self._parts == at) for at, name in enumerate(self.names)}
        self._require_same_order(data)
        return parts

    def write(self, path: FilePath) -> None:
        """Write the parts of a file input to a folder, as `-o` does.

        The input is read again, so this is refused if it has changed since the run.
        """
        if self._origin is None:
            raise self._no_files_error()
        with self._origin.rereading(len(self)) as corpora:
            paths = paths_of_parts(path, self.names, corpora[0])
            with Outputs(paths, corpora, parts_in=path) as outputs:
                self._write_rows(outputs, path, corpora[0])

    def to_arrow(self) -> pa.Table:
        """Return one row for each input row: `id, part, group`."""
        parts = take(strings_from_list(self.names), self._parts)
        columns = [self.ids, parts, number_array(self.group)]
        return pa.Table.from_arrays(columns, ["id", "part", "group"])

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the table of `to_arrow` as a pandas frame, with the input's index if any."""
        frame, index = super().to_pandas(), self._pandas_index
        return frame if index is None else frame.set_axis(index)

    def _write_rows(self, outputs: Outputs, path: FilePath, corpus: Corpus) -> None:
        for number, file in enumerate(paths_of_parts(path, self.names, corpus)):
            outputs.write_kept(file, corpus, self._parts == number)

    def _no_files_error(self) -> UsageError:
        return UsageError(
            "write copies rows from files, but these documents were in memory or a pipe. "
            "result.filter(documents) gives the parts, to save as you like."
        )

    def __repr__(self) -> str:
        shown = ("documents", "parts", "groups", "largest_group", "method", "threshold")
        return f"Split({', '.join(f'{name}={self.summary[name]!r}' for name in shown)})"


def paths_of_parts(folder: FilePath, names: Sequence[str], corpus: Corpus) -> list[str]:
    """Return each part's file, in the inputs' format; for document files, its own folder."""
    folder = os.fspath(folder)
    if not folder or is_stream(folder) or format_of_name(folder):
        raise UsageError(f"The parts go to a folder, such as splits/; got {folder!r}.")
    sources = [shard.source for shard in corpus.whole_shards()]
    formats = {source.format for source in sources}
    if all(source.files for source in sources):
        ending = "/"
    elif len(formats) > 1 or not sources[0].file:
        ending = ".jsonl"
    else:
        name, (format,) = sources[0].file.name, formats
        extension, compression = split_suffixes(name)
        ending = (extension if format_of_name(name) else f".{format}") + _COMPRESSED[compression]
    return [f"{folder.rstrip('/')}/{name}{ending}" for name in names]

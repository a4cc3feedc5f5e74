"""The result of `split`, and the files that its parts go to."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.errors import UsageError
from docsim.execution.context import Origin
from docsim.execution.row_results import RowResult
from docsim.io import Corpus, Outputs, take
from docsim.io.arrow import number_array
from docsim.io.destinations import is_stream
from docsim.io.formats.objects import filter_rows
from docsim.io.formats.splits import SplitSizes
from docsim.io.formats.table import format_of_name, split_suffixes
from docsim.io.saved_mirror import ONLY_SHARD, descriptions_of_parts, is_one_saved_dataset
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
    _splits: SplitSizes | None = None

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
        they are not, this is refused. Each part of a `DatasetDict` has the same splits.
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
            files = PartFiles.of(path, self.names, corpora[0])
            with Outputs(files.paths, corpora, other=files.other, parts_in=path) as outputs:
                files.write(outputs, self._parts)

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
        PartFiles.of(path, self.names, corpus).write(outputs, self._parts)

    def _no_files_error(self) -> UsageError:
        return UsageError(
            "write copies rows from files, but these documents were in memory or a pipe. "
            "result.filter(documents) gives the parts, to save as you like."
        )

    def __repr__(self) -> str:
        shown = ("documents", "parts", "groups", "largest_group", "method", "threshold")
        return f"Split({', '.join(f'{name}={self.summary[name]!r}' for name in shown)})"


@dataclass(frozen=True)
class PartFiles:
    """Where the parts go: each to a file in the inputs' format, or to a folder of its own."""

    folder: str
    names: Sequence[str]
    corpus: Corpus
    paths: list[str]
    other: list[str]
    """The JSON files that make the parts of a saved data set a `DatasetDict`."""

    @classmethod
    def of(cls, folder: FilePath, names: Sequence[str], corpus: Corpus) -> "PartFiles":
        folder = os.fspath(folder)
        if not folder or is_stream(folder) or format_of_name(folder):
            raise UsageError(f"The parts go to a folder, such as splits/; got {folder!r}.")
        is_saved = is_one_saved_dataset(corpus.files)
        ending = f"/{ONLY_SHARD}" if is_saved else _ending(corpus)
        paths = [f"{folder.rstrip('/')}/{name}{ending}" for name in names]
        for path in paths if ending == "/" else ():
            if any(Path(path).expanduser().glob("*")):
                raise UsageError(
                    f"{path} has files already, and nothing is ever deleted, so a document could "
                    "end up in two parts. Name a new folder."
                )
        other = descriptions_of_parts(folder, names) if is_saved else []
        return cls(folder, names, corpus, paths, other)

    def write(
        self,
        outputs: Outputs,
        parts: Array,
        write_rows: Callable[[Outputs, str, Array], None] | None = None,
    ) -> None:
        """Write each row to its part. `write_rows` is that of a run which still holds the rows."""
        if self.other:
            masks = {name: parts == number for number, name in enumerate(self.names)}
            outputs.write_saved_parts(self.folder, self.corpus, masks)
            return
        for number, path in enumerate(self.paths):
            if write_rows:
                write_rows(outputs, path, parts == number)
            else:
                outputs.write_kept(path, self.corpus, parts == number)


def _ending(corpus: Corpus) -> str:
    """Return the extension of the inputs' format, or a slash for document files."""
    sources = [shard.source for shard in corpus.whole_shards()]
    formats = {source.format for source in sources}
    if all(source.files for source in sources):
        return "/"
    if len(formats) > 1 or not sources[0].file:
        return ".jsonl"
    name, (format,) = sources[0].file.name, formats
    extension, compression = split_suffixes(name)
    return (extension if format_of_name(name) else f".{format}") + _COMPRESSED[compression]

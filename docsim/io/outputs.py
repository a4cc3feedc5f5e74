"""Everything one run writes: checked before the work starts, and put in place when it is done."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import IO, Self

import numpy as np
import pyarrow as pa

from docsim.errors import DataError, UsageError
from docsim.io.corpus import Corpus
from docsim.io.files import File, Pipe, file_system, is_url
from docsim.io.formats import FORMATS, format_named, format_of_name, split_suffixes
from docsim.io.readers.source import Records
from docsim.io.shards import Batch, Shard
from docsim.io.writers.kept import Piece, write_records
from docsim.io.writers.staging import Staging, is_stream
from docsim.io.writers.tables import write_tables
from docsim.runtime.arrays import Array

PathLike = str | os.PathLike[str]


class Outputs:
    """A block in which files are written; they appear only if it ends without an error.

    `paths` will get records or tables, and `other` anything else. Of `paths`, only `folders` may
    be folders that mirror the inputs (by default any may). `format` is that of standard output,
    pipes and files without an extension.
    """

    def __init__(
        self,
        paths: Iterable[PathLike | None],
        inputs: Iterable[Corpus],
        *,
        format: str | None = None,
        other: Iterable[PathLike | None] = (),
        folders: Iterable[PathLike | None] | None = None,
    ) -> None:
        self._format = format_named(format)
        self._corpora = list(inputs)
        self._staging = Staging()
        self._inputs = {
            key: file for corpus in self._corpora for file in corpus.files for key in _keys_of(file)
        }
        self._claimed: dict[object, str] = {}
        self._folders: set[str] = set()
        may_be_folder = None if folders is None else _given(folders)
        for path in _given(paths):
            if self._is_folder(path) and (may_be_folder is None or path in may_be_folder):
                self._claim_folder(path)
            else:
                self._claim(path)
                self._format_of(path)
        for path in _given(other):
            self._claim(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_details: object) -> None:
        try:
            # A reader that closes the pipe has all it wants, but we cannot vouch for the rest.
            if error is None:
                self._staging.commit()
        finally:
            self._staging.discard()

    def is_folder(self, path: PathLike) -> bool:
        """Whether `path` gets one file for each input."""
        return _spelled(path) in self._folders

    def open(self, path: PathLike) -> AbstractContextManager[IO[bytes]]:
        """A binary file, compressed if its name says so."""
        path = _spelled(path)
        return self._staging.open(path, split_suffixes(path)[1])

    def write_table(self, path: PathLike, table: pa.Table) -> None:
        """Write a table of ours. Text in it is never a formula to a spreadsheet."""
        self.write_tables(path, table.schema, [table])

    def write_tables(self, path: PathLike, schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
        """Write a table of ours that comes in parts."""
        format = self._format_of(_spelled(path))
        with self.open(path) as file:
            write_tables(file, "tsv" if format == "txt" else format, schema, tables, guard=True)

    def write_kept(
        self,
        path: PathLike,
        corpus: Corpus,
        keep: Array,
        *,
        batches: Iterable[Batch] | None = None,
        extra: pa.Table | None = None,
    ) -> None:
        """Write the rows where `keep` is set, with the columns of `extra` (all rows) added.

        `batches` are all those of the corpus, if the caller still has them.
        """
        held = None if batches is None else [batch.records for batch in batches]

        def pieces() -> Iterator[Piece]:
            return _kept(corpus.records() if held is None else held, keep, extra)

        shards = [corpus.shard(index) for index in range(len(corpus.inputs))]
        added = None if extra is None else extra.schema
        if self.is_folder(path):
            self._mirror(_spelled(path), shards, pieces, added)
        else:
            self._write(_spelled(path), self._format_of(_spelled(path)), shards, pieces, added)

    def write_stream(
        self, path: PathLike, corpus: Corpus, kept: Iterable[tuple[Batch, Array]]
    ) -> None:
        """Write the kept rows of each batch as it comes, for pipes that may never end."""
        raise NotImplementedError

    def _write(
        self,
        path: str,
        format: str,
        shards: Sequence[Shard],
        pieces: Callable[[], Iterable[Piece]],
        added: pa.Schema | None,
    ) -> None:
        with self.open(path) as file:
            write_records(file, format, [shard.source for shard in shards], pieces, added)

    def _mirror(self, *arguments: object) -> None:
        raise NotImplementedError

    def _format_of(self, path: str) -> str:
        if format := format_of_name(path):
            return format
        if is_stream(path) or (self._format and not Path(path).is_dir()):
            return self._format or "jsonl"
        raise UsageError(
            f"{path}: cannot tell the format from this name. End it in one of "
            f"{', '.join('.' + format for format in FORMATS)}; add .gz, .zst, .bz2 or .xz to compress."
        )

    def _is_folder(self, path: str) -> bool:
        if is_stream(path) or not any(corpus.files for corpus in self._corpora):
            return False
        if path.endswith(("/", os.sep)) or Path(path).is_dir():
            return True
        inputs = self._corpora[0].inputs
        many = len(inputs) > 1 or inputs[0].folder is not None
        return many and not format_of_name(path) and not Path(path).suffix.strip(".0123456789")

    def _claim_folder(self, path: str) -> None:
        self._folders.add(path)

    def _claim(self, path: str) -> None:
        """Refuse a file that is an input, another output, or cannot be written."""
        if path == os.devnull:
            return
        for key in _keys(path):
            if key in self._inputs:
                raise UsageError(
                    f"{'Standard output' if path == '-' else path} is the input "
                    f"{self._inputs[key].name}, and inputs are never changed. Choose another name."
                )
            if key in self._claimed:
                raise UsageError(
                    f"Two outputs are the same: {self._claimed[key]} and {path}. Give each its own."
                )
        self._claimed |= dict.fromkeys(_keys(path), path)
        if not is_url(path) and not is_stream(path):
            if Path(path).is_dir() or path.endswith("/"):
                raise UsageError(f"{path} is a folder. Give this output the name of a file.")
            _require_writable(path, Path(path).resolve().parent)


def _kept(blocks: Iterable[Records], keep: Array, extra: pa.Table | None) -> Iterator[Piece]:
    start = 0
    for records in blocks:
        mask = keep[start : start + len(records)]
        start += len(records)
        if start > len(keep):
            break
        more = None if extra is None else extra.slice(start - len(mask), len(mask))
        if mask.all():
            yield records, more
        else:
            yield records.filter(mask), None if more is None else more.take(np.flatnonzero(mask))
    if start != len(keep):
        raise DataError("The input changed during the run. Run again when it is whole.")


def _spelled(path: PathLike) -> str:
    return os.path.expanduser(path)  # noqa: PTH111 (Path would drop a final slash)


def _given(paths: Iterable[PathLike | None]) -> list[str]:
    return [_spelled(path) for path in paths if path is not None]


def _keys_of(file: File) -> list[object]:
    if isinstance(file, Pipe):
        return [(status.st_dev, status.st_ino)] if (status := file.status()) else []
    return _keys(file.path)


def _keys(path: str) -> list[object]:
    """What two spellings of one file, or two links to it, have in common."""
    if is_url(path):
        system, path = file_system(path)
        if "file" not in system.protocol:
            return [system.unstrip_protocol(os.path.normpath(path))]
    keys: list[object] = ["-" if path in ("-", "/dev/stdout") else os.path.realpath(path)]
    with suppress(OSError, ValueError):
        status = os.fstat(sys.stdout.fileno()) if path == "-" else Path(path).stat()
        keys.append((status.st_dev, status.st_ino))
    return keys


def _require_writable(path: str, folder: Path) -> None:
    if not folder.is_dir():
        raise DataError(f"{path}: cannot be written: there is no folder {folder}. Create it first.")
    if not os.access(folder, os.W_OK | os.X_OK) or (
        Path(path).exists() and not os.access(path, os.W_OK)
    ):
        raise DataError(f"{path}: cannot be written: permission denied.")

"""A folder with one output file for each input file."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.arrow import filter_table
from docsim.io.readers.documents.files import DocumentFiles, DocumentRecords
from docsim.io.readers.records.record_files import RecordFile
from docsim.io.readers.source import Piece, Records
from docsim.io.readers.tables.partitions import Partitioned, PartitionedRecords
from docsim.io.shards import Shard
from docsim.io.storage.files import BLOCK_SIZE, File, some_names
from docsim.io.storage.formats import split_suffixes
from docsim.io.writers.kept import Kept
from docsim.io.writers.staging import Staging


def mirrored_path(folder: str, file: File) -> str:
    return f"{folder.rstrip('/')}/{file.relative}"


def as_stored(shard: Shard) -> Shard:
    """A shard without its partition columns, which in a mirror stay in the folders' names."""
    if not isinstance(source := shard.source, Partitioned):
        return shard
    names = [name for name in shard.column_names if name not in source.partition]
    selection = source.stored_part(shard.selection)
    return replace(shard, source=source.stored, selection=selection, column_names=names)


def require_room_for_columns(shards: Sequence[Shard]) -> None:
    """Refuse to mirror, with more columns, inputs whose format has no place for them."""
    for source in (shard.source for shard in shards):
        if isinstance(source, DocumentFiles | RecordFile):
            kind = "files" if isinstance(source, DocumentFiles) else "records"
            raise UsageError(
                f"The {kind} in {source.name} cannot take columns. Write a .csv file instead."
            )


def kept_pieces(blocks: Iterable[Records], keep: Array, extra: pa.Table | None) -> Iterator[Piece]:
    """The records where `keep` is set, with their rows of `extra`."""
    start = 0
    for records in blocks:
        mask = np.asarray(keep[start : start + len(records)], bool)
        start += len(records)
        if start > len(keep):
            break
        more = None if extra is None else extra.slice(start - len(mask), len(mask))
        if not mask.all():
            records, more = records.filter(mask), None if more is None else filter_table(more, mask)
        if len(records):
            yield records, more
    if start != len(keep):
        raise DataError("The input changed during the run. Run again when it is whole.")


def mirror(
    staging: Staging,
    folder: str,
    shards: Sequence[Shard],
    pieces: Iterable[Piece],
    added: pa.Schema | None = None,
    threads: int | None = 1,
    *,
    with_unread: bool = True,
) -> None:
    """Write each input's pieces to its own file, even if there are none.

    `with_unread` also copies the document files that were skipped as bad rows.
    """
    if added:
        require_room_for_columns(shards)
    staging.make_folder(folder)
    pieces = ((r.stored if isinstance(r, PartitionedRecords) else r, more) for r, more in pieces)
    groups = groupby(pieces, key=lambda piece: id(piece[0].source))
    current = next(groups, None)
    for shard in map(as_stored, shards):
        source = shard.source
        has_pieces = current is not None and current[0] == id(source)
        own = current[1] if current and has_pieces else iter(())
        if isinstance(source, DocumentFiles):
            _copy_documents(staging, folder, source, own, with_unread)
        elif source.file and source.format:
            path = mirrored_path(folder, source.file)
            with staging.open(path, split_suffixes(path)[1]) as file:
                Kept([shard], own, added, threads=threads).write(file, source.format)
        if has_pieces:
            current = next(groups, None)


def _copy_documents(
    staging: Staging, folder: str, source: DocumentFiles, pieces: Iterable[Piece], with_unread: bool
) -> None:
    left_out = set(source.files)

    def copy(files: Iterable[File]) -> None:
        for file in files:
            left_out.remove(file)
            with file.open() as original, staging.open(mirrored_path(folder, file)) as target:
                shutil.copyfileobj(original, target)

    for records, _ in pieces:
        assert isinstance(records, DocumentRecords)
        for file in records.files:
            if (content := records.changed_content(file)) is None:
                copy([file])
                continue
            left_out.remove(file)
            path = mirrored_path(folder, file)
            with staging.open(path, split_suffixes(path)[1]) as target:
                target.write(content)
    unread = sorted(source.unread & left_out, key=lambda file: file.relative) if with_unread else []
    copy(filter(_can_be_copied, unread))
    if copied := [file.relative for file in unread if file not in left_out]:
        warn(f"{folder} also gets {some_names(copied, 'skipped file')}, without a comparison.")
    if lacking := [file.relative for file in unread if file in left_out]:
        warn(f"{folder} lacks {some_names(lacking, 'file')} that could not be read to be copied.")
    if stale := sorted(f.relative for f in left_out if Path(mirrored_path(folder, f)).exists()):
        warn(
            f"{folder} already holds {len(stale):,} of the files that were left out, such as "
            f"{stale[0]}, and nothing is ever deleted. Write to an empty folder."
        )


def _can_be_copied(file: File) -> bool:
    with suppress(DataError, OSError), file.open() as original:
        while original.read(BLOCK_SIZE):
            pass
        return True
    return False

"""Writing an output folder that mirrors the inputs, with one file for each input file."""

import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.destinations import Staging, mirrored_path
from docsim.io.formats.source import Piece, Source, pieces_by_source
from docsim.io.saved_mirror import write_descriptions, write_shard
from docsim.io.shards import Kept, Shard, as_stored
from docsim.io.storage.files import BLOCK_SIZE, File, some_names


def mirror(staging: Staging, folder: str, kept: Kept) -> None:
    """Write each input's kept records to its own file, even if there are none.

    The main output also gets the document files that were skipped as bad rows, and the records of a
    web archive that are no documents.
    """
    if kept.added:
        require_room_for_columns(kept.shards)
    staging.make_folder(folder)
    shards = list(map(as_stored, kept.shards))
    pieces = ((records.unpartitioned(), more) for records, more in kept.pieces)
    groups = pieces_by_source((shard.source for shard in shards), pieces)
    saved = {}
    for shard, own in zip(shards, groups, strict=True):
        source = shard.source
        if source.files:
            _copy_documents(staging, folder, source, own, kept.is_main)
        elif source.file and source.format:
            with staging.open(mirrored_path(folder, source.file)) as file:
                part = replace(kept, shards=[shard], pieces=own)
                if source.file.described_by:
                    saved[source.file] = write_shard(file, part)
                else:
                    part.write(file, source.format)
    write_descriptions(staging, folder, saved, kept.added)


def require_room_for_columns(shards: Sequence[Shard]) -> None:
    """Raise if an input's format has no place for added columns, so that it cannot be mirrored."""
    for source in (shard.source for shard in shards):
        if not source.takes_columns:
            kind = "files" if source.files else "records"
            raise UsageError(
                f"The {kind} in {source.name} cannot take columns. Write a .csv file instead."
            )


def _copy_documents(
    staging: Staging, folder: str, source: Source, pieces: Iterable[Piece], with_unread: bool
) -> None:
    """Copy the kept document files, and warn of skipped files and of stale ones in the folder."""
    left_out = set(source.files)

    def write(file: File, content: bytes | None) -> None:
        left_out.remove(file)
        path = mirrored_path(folder, file)
        if content is None:
            with file.open() as original, staging.open(path, compress=False) as target:
                shutil.copyfileobj(original, target)
        else:
            with staging.open(path) as target:
                target.write(content)

    for records, _ in pieces:
        for file, content in records.whole_files():
            write(file, content)
    unread = sorted(source.unread & left_out, key=lambda file: file.relative) if with_unread else []
    for file in filter(_can_be_copied, unread):
        write(file, None)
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

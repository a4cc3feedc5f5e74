"""Writing an index folder, so that a kill at any moment leaves the old index or the new.

The arrays go into a folder of their own, a generation. One rename then replaces the manifest with
one that names it. A new index is put together under a hidden name and renamed as a whole.
Appending writes only where the old manifest does not point, and ends with the same rename.
"""

import io
import json
import os
import secrets
import shutil
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import stage, warn
from docsim.core.resources import thread_count
from docsim.errors import DataError, UsageError
from docsim.index.snapshot import (
    FORMAT,
    FORMAT_VERSION,
    GENERATION,
    GROWING,
    LOCK,
    MANIFEST,
    Snapshot,
    checksum,
    is_index,
    manifest_checksum,
    patiently,
    read_manifest,
)
from docsim.options import FilePath
from docsim.vectors.state import State
from docsim.version import __version__

Entry = dict[str, Any]
"""An array's record in a manifest: its dtype, shape, file size and checksum."""

_SECONDS_BEFORE_WARNING = 1


def require_room(path: FilePath) -> Path:
    """Resolve the folder to save an index in. Raise if the path holds anything else."""
    if "://" in os.fspath(path) or os.fspath(path) in ("", "-"):
        raise UsageError(f"An index is a local folder, such as NAME.docsim; got {path!r}.")
    folder = Path(path).expanduser().resolve()
    if not folder.parent.is_dir():
        raise DataError(f"{path}: cannot be written: there is no folder {folder.parent}.")
    is_empty = folder.is_dir() and all(entry.name == LOCK for entry in folder.iterdir())
    if folder.exists() and not is_empty and not is_index(folder):
        raise UsageError(f"{path} exists and is not an index, so it stays. Choose another name.")
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold an index's writer lock, waiting if need be. The system frees a killed writer's."""
    from filelock import FileLock, Timeout

    while True:
        is_new = not folder.exists()
        path = folder.with_name(f".{folder.name}.lock") if is_new else folder / LOCK
        lock = FileLock(path)
        with _reporting_failures(folder):
            try:
                lock.acquire(_SECONDS_BEFORE_WARNING)
            except Timeout:
                warn(f"Waiting for another writer of {folder}.")
                lock.acquire()
        try:
            if is_new != folder.exists():  # else another writer has made it meanwhile
                yield
                return
        finally:
            if is_new:
                with suppress(OSError):
                    path.unlink()
            lock.release()


def write(folder: Path, state: State, source: Snapshot | None, threads: int | None) -> Snapshot:
    """Save a whole index, while `locked`. `source` is the snapshot it was loaded from, if any."""
    require_room(folder)
    if (
        source
        and source.folder == folder
        and _saved_manifest(folder) not in (None, source.manifest)
    ):
        raise DataError(
            f"{folder} was changed by another writer after it was read, and saving would undo "
            "that. Load it and make your change again, or save under another name."
        )
    is_new = not folder.exists()
    home = folder.with_name(f".{folder.name}.partial") if is_new else folder
    try:
        with _reporting_failures(folder):
            home.mkdir(exist_ok=True)
            _drop_unused_arrays(home)
            manifest = _write_generation(home, state, source, threads)
            _drop_unused_arrays(home)
            if is_new:
                patiently(lambda: home.rename(folder))
                _sync_folder(folder.parent)
    except BaseException:
        shutil.rmtree(home, ignore_errors=True) if is_new else _drop_unused_arrays(home)
        raise
    # Not mapped: Windows cannot rename a mapped folder, and once renamed it is open to writers.
    return Snapshot(folder, manifest, {})


def can_append(folder: Path, source: Snapshot) -> bool:
    """Return whether a folder still holds the snapshot `source`, in files that can grow."""
    if source.folder != folder or _saved_manifest(folder) != source.manifest:
        return False
    entries = source.manifest["arrays"]
    return all(source.file(name).is_file() for name in entries) and all(
        _can_extend(source.file(name), entries[name]) for name in GROWING
    )


def superseded(source: Snapshot, added: State) -> list[str]:
    """Return the names of the saved arrays that `append` will drop: merged segments'."""
    kept = (*GROWING, *(f"segments.{name}." for name in added.settings["segments"]))
    return [name for name in source.manifest["arrays"] if not name.startswith(kept)]


def append(source: Snapshot, added: State, threads: int | None) -> Snapshot:
    """Save the rows and segments that were `added` to a snapshot, while `locked`."""
    folder, old, dropped = source.folder, source.manifest["arrays"], superseded(source, added)

    def put(name: str) -> Entry:
        path, array = source.file(name), added.arrays[name]
        if name in GROWING:
            return _extend(path, old[name], array)
        return _write_array(path, array)

    try:
        with _reporting_failures(folder):
            _drop_unused_arrays(folder)
            entries = {name: entry for name, entry in old.items() if name not in dropped}
            entries |= _put_all(put, added, threads)
            _commit(folder / source.generation, added, entries, source)
    finally:
        _drop_unused_arrays(folder)
        with suppress(DataError, OSError):
            current = read_manifest(folder)["arrays"]
            for name in GROWING:
                _trim(source.file(name), current[name])
    return Snapshot.open(folder)


def _write_generation(
    home: Path, state: State, source: Snapshot | None, threads: int | None
) -> dict[str, Any]:
    generation = home / f"arrays-{secrets.token_hex(8)}"
    generation.mkdir()

    def put(name: str) -> Entry:
        path, array = generation / f"{name}.npy", state.arrays[name]
        return (source and _link(path, array, source, name)) or _write_array(path, array)

    return _commit(generation, state, _put_all(put, state, threads), source)


def _put_all(put: Callable[[str], Entry], state: State, threads: int | None) -> dict[str, Entry]:
    """Call `put` on threads for each array's name, and return the manifest's entries."""
    names, entries = sorted(state.arrays), {}
    size = sum(array.nbytes for array in state.arrays.values())
    # Unlike `ordered_map`, a pool waits even on Ctrl-C, so no file appears after the clean-up.
    with stage("Saving", size) as advance, ThreadPoolExecutor(thread_count(threads)) as pool:
        for name, entry in zip(names, pool.map(put, names), strict=True):
            entries[name] = entry
            advance(state.arrays[name].nbytes)
    return entries


def _commit(
    generation: Path, state: State, entries: dict[str, Entry], source: Snapshot | None
) -> dict[str, Any]:
    """Atomically replace the manifest with one that lists `entries`, and return it."""
    unicode = source.manifest["text_rules"]["unicode"] if source else unicodedata.unidata_version
    # A reader of version 2 would drop the columns and misread the extras, but can open the rest.
    has_additions = state.settings.get("columns") or state.settings["extras"]
    manifest = {
        "format": FORMAT,
        "version": FORMAT_VERSION if has_additions else 2,
        "written_by": f"docsim {__version__}",
        **json.loads(json.dumps(state.settings, allow_nan=False)),
        "text_rules": {**state.settings["text_rules"], "unicode": unicode},
        "generation": generation.name,
        "arrays": entries,
    }
    manifest["crc32"] = manifest_checksum(manifest)
    text = json.dumps(manifest, indent=1)
    with _durable(generation / MANIFEST) as file:
        file.write(text.encode() + b"\n")
    _sync_folder(generation)
    patiently(lambda: (generation / MANIFEST).replace(generation.parent / MANIFEST))
    _sync_folder(generation.parent)
    return dict(json.loads(text))


def _link(path: Path, array: Array, source: Snapshot, name: str) -> Entry | None:
    """Hard-link the saved file of an unchanged array, such as word vectors, or return None."""
    old = source.arrays.get(name)
    is_unchanged = old is not None and old.__array_interface__ == array.__array_interface__
    if is_unchanged and path.parent.parent == source.folder:
        with suppress(OSError):
            os.link(source.file(name), path)
            return dict(source.manifest["arrays"][name])
    return None


def _saved_manifest(folder: Path) -> dict[str, Any] | None:
    return read_manifest(folder) if (folder / MANIFEST).exists() else None


def _drop_unused_arrays(home: Path) -> None:
    """Remove the arrays of earlier and of killed saves. Readers keep what they have mapped.

    Windows refuses to delete a mapped file, which is then left to a later save.
    """
    with suppress(DataError, OSError):
        manifest = _saved_manifest(home)
        for entry in home.iterdir():
            if manifest and entry.name == manifest["generation"]:
                for file in [entry / MANIFEST, *entry.glob("*.npy")]:
                    if file.stem not in manifest["arrays"]:
                        with suppress(OSError):
                            file.unlink()
            elif GENERATION.fullmatch(entry.name):
                shutil.rmtree(entry, ignore_errors=True)


@contextmanager
def _reporting_failures(folder: Path) -> Iterator[None]:
    """Turn an `OSError` into a `DataError` that names the index."""
    try:
        yield
    except OSError as error:
        raise DataError(f"{folder}: cannot be written: {error.strerror or error}.") from error


def _write_array(path: Path, array: Array) -> Entry:
    array = _little_endian(array)
    entry: Entry = {"dtype": array.dtype.str, "shape": list(array.shape)}
    with _durable(path) as file:
        file.write(_header(entry))
        file.write(_bytes_of(array))
        size = file.tell()
    return entry | {"bytes": size, "crc32": checksum(array)}


def _can_extend(path: Path, entry: Entry) -> bool:
    """Return whether an array's file is whole, writable, and not linked to another index."""
    try:
        with path.open("r+b") as file:
            status = os.fstat(file.fileno())
    except OSError:
        return False
    return status.st_nlink <= 1 and path.resolve() == path and status.st_size >= entry["bytes"]


def _extend(path: Path, entry: Entry, rows: Array) -> Entry:
    """Append rows to an array's file. Readers ignore them until a manifest counts them."""
    data = _bytes_of(_little_endian(rows))
    with _durable(path, "r+b") as file:
        file.seek(entry["bytes"])
        file.write(data)
    return entry | {
        "shape": [entry["shape"][0] + len(rows), *entry["shape"][1:]],
        "bytes": entry["bytes"] + len(data),
        # The checksum runs on from the recorded one, so damage to earlier rows still shows.
        "crc32": f"{zlib.crc32(data, int(entry['crc32'], 16)):08x}",
    }


def _trim(path: Path, entry: Entry) -> None:
    """Make an extended file's header and size match `entry`, so that NumPy can load it."""
    header = _header(entry)
    data_size = np.dtype(entry["dtype"]).itemsize * int(np.prod(entry["shape"]))
    with suppress(OSError), path.open("r+b") as file:  # Windows cannot shorten a mapped file
        if len(header) + data_size == entry["bytes"]:  # NumPy pads headers so that shapes can grow
            file.write(header)
            file.flush()
        if os.fstat(file.fileno()).st_size > entry["bytes"]:
            os.truncate(path, entry["bytes"])


@contextmanager
def _durable(path: Path, mode: str = "xb") -> Iterator[IO[bytes]]:
    """Open a file for writing, and flush it to the disk before closing it."""
    with path.open(mode) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every system can sync a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _header(entry: Entry) -> bytes:
    header = io.BytesIO()
    fields = {"descr": entry["dtype"], "fortran_order": False, "shape": tuple(entry["shape"])}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data

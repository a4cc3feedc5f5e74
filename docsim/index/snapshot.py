"""Reading an index folder: its manifest, and the arrays that the manifest names."""

import json
import math
import mmap
import os
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from docsim.core.arrays import Array
from docsim.core.lazy import lazy_pattern, light_dataclass
from docsim.core.resources import ordered_map
from docsim.errors import DataError, UsageError
from docsim.options import FilePath
from docsim.text import RULES_VERSION

FORMAT = "docsim-index"
FORMAT_VERSION = 3
MANIFEST = "manifest.json"
LOCK = "writer.lock"
GENERATION = lazy_pattern(r"arrays-[0-9a-f]{16}")
GROWING = (
    "texts.bytes",
    "texts.offsets",
    "digests.fingerprints",
    "digests.keys",
    "digests.sketches",
)
"""The arrays whose files may hold more rows than a manifest counts: those of a later `add`."""

_ARRAY_NAME = lazy_pattern(r"[a-z0-9_.]+")
_DTYPE = lazy_pattern(r"[<|][biuf][1248]")
# Larger arrays are left to `verify`, so that opening an index takes the same time at any size.
_CHECKED_ON_OPENING = 1 << 20
_PAUSES = (0.001, 0.004, 0.015, 0.06, 0.25, 0.5, 1)  # seconds

T = TypeVar("T")


def is_index(path: object) -> bool:
    """Return whether a path is an index folder, whole or damaged. Other paths cost little."""
    if not isinstance(path, str | os.PathLike):
        return False
    try:
        folder = Path(path).expanduser()
        if not (folder / MANIFEST).is_file():
            return (folder / LOCK).is_file() and _has_arrays(folder)
        with patiently(lambda: (folder / MANIFEST).open("rb")) as file:
            return f'"{FORMAT}"'.encode() in file.read(200) or _has_arrays(folder)
    except (OSError, ValueError, RuntimeError):
        return False


def require_outside(folder: FilePath, outputs: Iterable[FilePath | None]) -> None:
    """Raise if an output would lie inside an index's folder."""
    for path in filter(None, outputs):
        if Path(path).expanduser().resolve().is_relative_to(Path(folder).expanduser().resolve()):
            raise UsageError(f"{path} lies inside the index {folder}. Choose another name.")


def patiently(step: Callable[[], T]) -> T:
    """Call `step`, retrying on `PermissionError`: on Windows, opening blocks a rename."""
    for pause in _PAUSES:
        try:
            return step()
        except PermissionError:
            time.sleep(pause)
    return step()


def checksum(data: Array | bytes) -> str:
    """Return the CRC-32 of an array or of bytes, in hexadecimal."""
    flat = data if isinstance(data, bytes) else data.reshape(-1).view(np.uint8).data
    return f"{zlib.crc32(flat):08x}"


def manifest_checksum(manifest: dict[str, Any]) -> str:
    """Return the checksum of a manifest's canonical JSON, without its `crc32`."""
    content = {key: value for key, value in manifest.items() if key != "crc32"}
    return checksum(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


@light_dataclass
class Snapshot:
    """One saved state of an index. Its arrays are memory-mapped, so they outlive later saves."""

    folder: Path
    manifest: dict[str, Any]
    arrays: dict[str, Array]  # empty if the state has just been written from memory

    @staticmethod
    def open(path: FilePath) -> "Snapshot":
        """Map the arrays of a saved index, and verify the small ones."""
        folder = require_index(path)
        manifest = read_manifest(folder)
        while True:
            try:
                arrays = {name: _map(folder, manifest, name) for name in manifest["arrays"]}
                break
            except FileNotFoundError as error:
                # A writer may have replaced the arrays since the manifest was read.
                if manifest == (manifest := read_manifest(folder)):
                    raise _damaged(folder, f"{error.filename} is missing") from None
        snapshot = Snapshot(folder, manifest, arrays)
        snapshot.verify(1, [name for name in arrays if arrays[name].nbytes <= _CHECKED_ON_OPENING])
        return snapshot

    @property
    def generation(self) -> str:
        """The name of the arrays' folder, which changes whenever all are rewritten."""
        return str(self.manifest["generation"])

    @property
    def bytes(self) -> int:
        """The total size of the arrays' files."""
        return sum(entry["bytes"] for entry in self.manifest["arrays"].values())

    def file(self, name: str) -> Path:
        return _file(self.folder, self.manifest, name)

    def verify(self, threads: int | None, names: list[str] | None = None) -> None:
        """Raise unless the named arrays, by default all, match their checksums."""
        names = list(self.arrays) if names is None else names
        found = ordered_map(checksum, (self.arrays[name] for name in names), threads)
        for name, value in zip(names, found, strict=True):
            if value != self.manifest["arrays"][name]["crc32"]:
                raise _damaged(self.folder, f"{self.file(name)} does not match its checksum")


def require_index(path: FilePath) -> Path:
    """Return the resolved folder of an index. Raise if the path is not one."""
    folder = Path(path).expanduser()
    if not is_index(folder):
        cause = "is not an index" if folder.exists() else "does not exist"
        raise DataError(f"{path} {cause}. Make an index with `docsim index build`.")
    return folder.resolve()


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read an index's manifest. Raise if it is damaged, or from a newer docsim."""
    try:
        manifest: dict[str, Any] = json.loads(patiently((folder / MANIFEST).read_bytes))
        is_newer = manifest["version"] > FORMAT_VERSION
        if is_newer or manifest["text_rules"]["version"] > RULES_VERSION:
            novelty = f"format {manifest['version']}" if is_newer else "other text rules"
            raise DataError(
                f"{folder} was written by a newer docsim, with {novelty}; this release reads "
                f"formats up to version {FORMAT_VERSION}. Upgrade docsim, or build another index "
                "under a new name."
            )
        if manifest["crc32"] != manifest_checksum(manifest):
            raise _damaged(folder, f"{MANIFEST} does not match its checksum")
        entries = manifest["arrays"]
        if not GENERATION.fullmatch(manifest["generation"]) or not all(
            _ARRAY_NAME.fullmatch(name) and _DTYPE.fullmatch(entries[name]["dtype"])
            for name in entries
        ):
            raise _damaged(folder, f"{MANIFEST} names files that are not its arrays")
    except DataError:
        raise
    except FileNotFoundError:
        raise _damaged(folder, f"{MANIFEST} is missing") from None
    except (ValueError, KeyError, TypeError):
        raise _damaged(folder, f"{MANIFEST} is cut off or is not a manifest") from None
    return manifest


def _has_arrays(folder: Path) -> bool:
    return any(GENERATION.fullmatch(entry.name) for entry in folder.iterdir())


def _file(folder: Path, manifest: dict[str, Any], name: str) -> Path:
    return folder / str(manifest["generation"]) / f"{name}.npy"


def _map(folder: Path, manifest: dict[str, Any], name: str) -> Array:
    """Map an array into memory. The manifest describes it, so its header is not parsed."""
    entry, path = manifest["arrays"][name], _file(folder, manifest, name)
    with path.open("rb") as file:
        size, found = entry["bytes"], os.fstat(file.fileno()).st_size
        if found < size or (found > size and name not in GROWING):
            raise _damaged(folder, f"{path} has {found:,} bytes instead of {size:,}")
        mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
    dtype, count = np.dtype(entry["dtype"]), math.prod(entry["shape"])
    header_size = size - count * dtype.itemsize
    return np.frombuffer(mapped, dtype, count, header_size).reshape(entry["shape"])


def _damaged(folder: Path, cause: str) -> DataError:
    cause = cause.replace(f"{folder}{os.sep}", "")
    return DataError(f"The index {folder} is damaged: {cause}. Restore a copy, or build it again.")

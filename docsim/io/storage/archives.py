"""The files in a zip or tar archive, read in place under names that are safe to write."""

import io
import lzma
import os
import re
import stat
import struct
import sys
import tarfile
import threading
import unicodedata
import weakref
import zipfile
import zlib
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import count
from pathlib import Path, PurePosixPath
from typing import IO, Any

from docsim.core.monitor import warn
from docsim.core.resources import format_size
from docsim.core.spill import SpillBuffer
from docsim.errors import DataError
from docsim.io.storage.compression import DamagedError
from docsim.io.storage.files import File, RawReader, is_url, some_names
from docsim.io.storage.remote import file_at

MAX_EXPANSION = 200
"""How many times its own size an archive may unpack to. Text seldom reaches 20."""

MAX_PATH_PARTS, MAX_PATH_BYTES = 100, 3000
"""How deep and how long a member's path may be. Of a longer one the end is kept."""
MAX_TAR_HEADER = 1 << 20

_MAX_NAME_BYTES = 240
_FAULTS = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, struct.error),
    *(EOFError, OSError, NotImplementedError, ValueError, OverflowError, RecursionError),
)
_ZIP_ENCRYPTED, _ZIP_UTF8 = 0x1, 0x800
# Office and OpenDocument files are zip files that hold one of these members.
_PACKAGE_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}
# `::` would chain two URLs. Windows has further characters that mean something in a path.
_UNSAFE = re.compile(r"[\0-\x1f]|::" + r'|[<>:"|?*]|[. ]$' * (os.name == "nt"))

Entry = zipfile.ZipInfo | tuple[int, int]
"""Where a member's bytes are: its entry in a zip file, or its offset and size in a tar file."""


class Archive:
    """A zip or tar archive. One that is compressed or remote is copied once to a temporary file."""

    def __init__(self, file: File, max_record_size: int) -> None:
        self.file = file
        self._identity = file.identity() or {}
        self._max_record_size = max_record_size
        self._max_size = max(max_record_size, MAX_EXPANSION * (self._identity.get("size") or 0))
        self._is_plain = file.is_plain()
        self._copy: SpillBuffer | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self.file.path, self._identity.get("version"), self._max_record_size)

    def members(self) -> list["Member"] | None:
        """Return the regular files, or `None` for a zipped document such as a workbook."""
        with self.unpacking_errors(), self.open() as stored:
            is_zip = stored.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
            stored.seek(0)
            found = list(self._zip_entries(stored) if is_zip else self._tar_entries(stored))
        if is_zip and _PACKAGE_PARTS.intersection(name for name, _ in found):
            return None
        if links := [name for name, entry in found if entry is None]:
            warn(f"{self.file.name}: leaving out {some_names(links, 'link or special file')}.")
        entries = [(name, entry) for name, entry in found if entry is not None]
        self._require_within_limit(sum(_size(entry) for _, entry in entries))
        names = safe_names([name for name, _ in entries])
        pairs = list(zip(names, entries, strict=True))
        if renamed := [
            f"{_shown(old)} as {_shown(new)}" for new, (old, _) in pairs if new != _normalized(old)
        ]:
            warn(f"{self.file.name}: reading {some_names(renamed, 'unsafe or repeated name')}.")
        return [Member(self, name, entry) for name, (_, entry) in pairs]

    def open(self) -> IO[bytes]:
        """Open the archive's own bytes, decompressed, with a new file handle."""
        if self._is_plain:
            return Path(self.file.path).open("rb")
        with self._lock:
            self._copy = self._copy or self._unpack()
            return io.BufferedReader(_CopyReader(self._copy))

    def close(self) -> None:
        self.file.close()
        self._copy = None  # its file closes with its last reader

    def version(self) -> Any:
        """Return the version in the archive's `identity`, which its members share."""
        # A remote archive is fetched once, so later changes to it do not reach this run.
        identity = self._identity if is_url(self.file.path) else self.file.identity()
        return (identity or {}).get("version")

    @contextmanager
    def unpacking_errors(self, name: str | None = None) -> Iterator[None]:
        try:
            yield
        except _FAULTS as error:
            if isinstance(error, DataError) and not isinstance(error, DamagedError):
                raise
            cause = str(error).partition("\n")[0].rstrip(":")
            raise DataError(
                f"{name or self.file.name}: the archive cannot be unpacked ({cause}). "
                "Fetch it again if it is damaged, or unpack it yourself and name the folder."
            ) from error

    def _unpack(self) -> SpillBuffer:
        """Decompress or fetch the archive to a temporary file."""
        copy = SpillBuffer.temporary(1, _worker_folder())
        weakref.finalize(copy, _close, copy.file)
        for chunk, _ in self.file.chunks():
            self._require_within_limit(copy.size + len(chunk))
            copy.append(chunk)
        return copy

    def _require_within_limit(self, size: int) -> None:
        if size > self._max_size:
            raise DataError(
                f"{self.file.name} unpacks to more than {format_size(self._max_size)}, over "
                f"{MAX_EXPANSION} times its size. If you trust it, raise `--max-record-size` to "
                "its unpacked size."
            )

    def _zip_entries(self, stored: IO[bytes]) -> Iterator[tuple[str, Entry | None]]:
        """Yield each file's name and entry. The entry of a link is `None`."""
        entries = zipfile.ZipFile(stored).infolist()
        if min((entry.header_offset for entry in entries), default=0):
            warn(
                f"{self.file.name} starts with files that its directory does not list, as when zip "
                "files are joined. They are left out."
            )
        for entry in entries:
            name = entry.filename
            if entry.flag_bits & _ZIP_ENCRYPTED:
                raise DataError(f"{self.file.name} has a password. Unpack it, and name the folder.")
            if not entry.flag_bits & _ZIP_UTF8:
                with suppress(UnicodeError):  # macOS writes UTF-8 without saying so
                    name = name.encode("cp437").decode()
            if not name.endswith(("/", "\\")):
                yield name, None if stat.S_ISLNK(entry.external_attr >> 16) else entry

    def _tar_entries(self, stored: IO[bytes]) -> Iterator[tuple[str, Entry | None]]:
        """Yield each file's name and entry, which is `None` for a symlink or special file."""
        places: dict[str, Entry] = {}
        headers: Any = _TarHeaders(stored)
        while True:  # `cat` may have joined several archives
            with tarfile.open(None, "r:", headers, encoding="utf-8", errors="replace") as tar:
                for entry in tar:
                    if entry.size < 0 or tar.offset <= entry.offset:  # tarfile would go in circles
                        raise tarfile.ReadError("a size is negative")
                    if entry.isreg() and not entry.issparse():
                        places[entry.name] = entry.offset_data, entry.size
                        yield entry.name, places[entry.name]
                    elif not entry.isdir():
                        yield entry.name, places.get(entry.linkname) if entry.islnk() else None
            # tarfile takes a damaged or missing header for the end, which is really zeros.
            stored.seek(tar.offset)
            if set(block := stored.read(tarfile.BLOCKSIZE)) != {0}:
                raise tarfile.ReadError("it is cut off or damaged")
            while block and not block.strip(b"\0"):
                block = stored.read(tarfile.BLOCKSIZE)
            if not block:
                return
            stored.seek(-len(block), os.SEEK_CUR)


class _TarHeaders:
    """A tar file for listing, which refuses the headers that would cost tarfile too much."""

    def __init__(self, stored: IO[bytes]) -> None:
        self._stored, self.seek, self.tell = stored, stored.seek, stored.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_TAR_HEADER:
            raise OSError(f"a header is larger than {format_size(MAX_TAR_HEADER)}")
        data = self._stored.read(size)
        if size > tarfile.BLOCKSIZE and re.search(rb"(?<!\d)\d{512}", data):  # quadratic to parse
            raise OSError("a header has a number of over 500 digits")
        return data


class _ShortReads:
    """A zip file that gives few bytes at a time, since zipfile unpacks all that it has read.

    That is so for each method but deflate. With bzip2, 40 bytes can stand for 45 MB.
    """

    def __init__(self, stored: IO[bytes], method: int) -> None:
        self._stored, self._size = stored, 64 if method == zipfile.ZIP_BZIP2 else 4096
        self.seek, self.tell, self.seekable = stored.seek, stored.tell, stored.seekable
        self.close = stored.close

    def read(self, size: int) -> bytes:
        return self._stored.read(min(size, self._size))


@lru_cache(maxsize=4)
def _in_worker(path: str, _version: object, max_record_size: int) -> Archive:
    """Return one `Archive` for all the tasks of a process, so that it is unpacked only once."""
    return Archive(file_at(path), max_record_size)


def _worker_folder() -> str | None:
    """Return a Dask worker's folder, if any, which is where its user wants work files."""
    with suppress(KeyError, ValueError):
        return str(sys.modules["distributed"].get_worker().local_directory)
    return None


class _CopyReader(RawReader):
    """A handle on an archive's temporary copy, with a position of its own."""

    def __init__(self, copy: SpillBuffer) -> None:
        self._copy = copy

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._copy.size)[whence]) < 0:
            raise OSError("it is cut off or damaged")
        self._position = position
        return position

    def _read(self, size: int) -> bytes | memoryview:
        return self._copy.read(self._position, max(0, min(size, self._copy.size - self._position)))


class Member(File):
    """A file in an archive."""

    is_seekable = False

    def __init__(self, archive: Archive, relative: str, entry: Entry) -> None:
        super().__init__(f"{archive.file.name}/{relative}", relative)
        self.archive = archive
        self._entry = entry

    def identity(self) -> dict[str, Any]:
        return {"path": self.path, "size": _size(self._entry), "version": self.archive.version()}

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_MemberStream(self, self._entry))

    def close(self) -> None:
        self.archive.close()


class _MemberStream(RawReader):
    """One pass over a member. It has its own handle on the archive, so threads need no lock."""

    def __init__(self, member: Member, entry: Entry) -> None:
        self._member, self._size = member, _size(entry)
        self._start = 0
        self._stream: Any = None
        with member.archive.unpacking_errors(member.name):
            self._stream = stored = member.archive.open()
            if isinstance(entry, zipfile.ZipInfo):
                # ZipFile.open would need a ZipFile, which reads the list of all members first.
                stored.seek(entry.header_offset + 26)
                stored.seek(sum(struct.unpack("<HH", stored.read(4))), os.SEEK_CUR)
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    self._stream = _ShortReads(stored, entry.compress_type)
                self._stream = zipfile.ZipExtFile(self._stream, "r", entry, None, True)
            else:
                self._start = stored.seek(entry[0])

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = min(offset + (0, self._position, self._size)[whence], self._size)
        with self._member.archive.unpacking_errors(self._member.name):
            self._stream.seek(self._start + self._position)
        return self._position

    def _read(self, size: int) -> bytes:
        with self._member.archive.unpacking_errors(self._member.name):
            data: bytes = self._stream.read(min(size, self._size - self._position))
        return data

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        super().close()


def safe_names(names: Sequence[str]) -> list[str]:
    """Return relative paths that stay inside a folder, and are distinct on every file system."""
    paths = [_safe_path(name) for name in names]
    wanted, taken = set(map(_case_folded, paths)), set()
    ordered = sorted(wanted)

    def is_taken(key: str) -> bool:
        inside = bisect_left(ordered, f"{key}/")  # the first file in a folder of this name, if any
        return key in taken or (inside < len(ordered) and ordered[inside].startswith(f"{key}/"))

    numbers: dict[str, Iterator[int]] = {}
    for at, path in enumerate(paths):
        while is_taken(key := _case_folded(paths[at])) or (paths[at] != path and key in wanted):
            number = next(numbers.setdefault(_case_folded(path), count(2)))
            stem, dot, suffixes = path.name.partition(".")
            paths[at] = path.with_name(f"{stem}~{number}{dot}{suffixes}")
        taken.add(key)
    return [path.as_posix() for path in paths]


def _safe_path(name: str) -> PurePosixPath:
    """Return a member's name as a relative path, without a drive, `..` or unsafe characters."""
    parts = re.split(r"[/\\]", re.sub(r"^[A-Za-z]:", "", name))
    parts = [_UNSAFE.sub("_", part) for part in parts if part.strip(". ")][-MAX_PATH_PARTS:]
    # The end of a long name is kept, since it has the extension.
    parts = [part.encode()[-_MAX_NAME_BYTES:].decode(errors="ignore") for part in parts]
    while len("/".join(parts).encode()) > MAX_PATH_BYTES:
        del parts[0]
    return PurePosixPath(*parts or ["unnamed"])


def _shown(name: str) -> str:
    return repr(name if len(name) <= 100 else f"{name[:40]}...{name[-40:]}")


def _normalized(name: str) -> str:
    """Return a name without the harmless `./` of `tar -c .` and the backslashes of Windows."""
    return name.replace("\\", "/").removeprefix("./")


def _case_folded(path: PurePosixPath) -> str:
    return unicodedata.normalize("NFC", str(path)).casefold()


def _size(entry: Entry) -> int:
    return entry.file_size if isinstance(entry, zipfile.ZipInfo) else entry[1]


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing writes what a full disk refused before
        file.close()

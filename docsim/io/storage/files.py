"""Input files: their names and URLs, their decompressed content, and what kind they are.

`File` is a local file, and the base class of pipes, remote files and members of archives.
`ReadAhead` decompresses or fetches a file on its own thread, before the content is asked for.
This module imports nothing heavy, so that `head_start` can run before NumPy is loaded.
"""

import io
import os
import re
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import IO, Any, TypeVar

from docsim.core.lazy import lazy_pattern
from docsim.core.resources import thread_count
from docsim.errors import DataError, UsageError
from docsim.io.formats.table import compression_of_content, format_of_name, links_of, split_suffixes
from docsim.io.storage.compression import Chunk, DamagedError, decompressed

Opened = TypeVar("Opened")

BLOCK_SIZE = 4 << 20
STANDARD_INPUT = "standard input"
# The login of a URL. A name without a password counts only in HTTP: Azure writes container@account.
_LOGIN = lazy_pattern(r"://[^/@:]*:[^/]*@|(?:(?<=http)|(?<=https))://[^/]*@")

AHEAD = 32 << 20
"""The number of bytes to read in advance where no memory limit is known."""
CHUNK_SIZE = 1 << 19  # stays in the processor's cache on its way into a block
_AHEAD_OF_READER = 8 << 20  # enough to keep a reader busy, once it has started
_MAX_FILES_AHEAD = 8

OFFICE_SUFFIXES = (".pdf", ".docx")
"""The suffixes of the documents that need the `documents` extra."""
_SOURCE_CODE = lazy_pattern(
    r"\.(py[ix]?|ipynb|[cm]?[jt]sx?|vue|svelte|[ch](pp|xx)?|cc|hh|cu|cs|fs|vb|java|kts?|scala|groovy"
    r"|go|rs|swift|mm?|rb|php|p[lm]|lua|r|jl|dart|exs?|erl|hs|mli?|clj|el|lisp|scm|zig|nim|sol"
    r"|f(90|95)?|pas|asm|s?v|vhdl?|(ba|z)?sh|ps1|bat|sql|proto|tf|cmake|tex)"
)
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tbz", ".tbz2", ".txz", ".tzst")
# Files with these suffixes are not opened, which matters in a bucket of a million images.
_BINARY_SUFFIX = lazy_pattern(
    r"\.(png|jpe?g|gif|webp|tiff?|ico|mp[34]|wav|flac|mov|woff2?|ttf|pyc|so|dll|exe|class|np[yz])"
)
_MAILDIR_MESSAGE = lazy_pattern(r"(^|[/\\])(cur|new)[/\\]\d{9,}[._][^/\\]+$")
_CONTROLS = lazy_pattern(rb"[\0-\x08\x10-\x19\x1c-\x1f]")
_HEAD_SIZE = 4096


def is_url(path: str) -> bool:
    return "://" in path


def is_plain_http(url: str) -> bool:
    """Whether docsim fetches a URL itself. Chains, and options such as headers, need fsspec."""
    if not re.match(r"https?://", url) or len(links_of(url)) > 1:
        return False
    from fsspec.config import conf

    return not (conf.get("http") or conf.get("https"))


def without_secrets(name: str) -> str:
    """Return a URL as messages show it: without its login or query, which may hold a signature."""
    if not is_url(name):
        return name
    links = (re.sub(r"(?s)^(https?://[^?]*)\?.*", r"\1", link) for link in links_of(name))
    return _LOGIN.sub("://", "::".join(links))


def cause_of(error: object) -> str:
    """Return another library's error message, without the secrets of any URL in it."""
    while isinstance(error, FileNotFoundError) and error.__cause__:
        error = error.__cause__  # fsspec calls whatever HTTP refuses a missing file
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return re.sub(r"\?[^\s'\"]+", "", _LOGIN.sub("://", cause)).rstrip(".")


def some_names(names: Sequence[str], noun: str) -> str:
    """Format a count with examples, for a message: `4 files (a, b, c, ...)`."""
    examples = ", ".join([*names[:3], *["..."] * (len(names) > 3)])
    return f"{len(names):,} {noun}{'s' * (len(names) > 1)} ({examples})"


def file_system(url: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path on it."""
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise UsageError(f"{without_secrets(url)}: {cause_of(error)}.") from error
    except Exception as error:  # some connect, or open their archive, at once
        raise DataError(f"{without_secrets(url)}: cannot be read: {cause_of(error)}.") from None
    return system, path


def url_beside(url: str, found: str) -> str:
    """Return the URL of a path that was found on the file system of `url`.

    fsspec's `unstrip_protocol` alone would lose a host, and the links of a chain such as
    `zip://*.csv::all.zip`.
    """
    system, path = file_system(url)
    links, own = links_of(url), path.strip("/")
    for at, link in enumerate(links):
        if own and is_url(link) and link.rstrip("/").endswith(own):
            links[at] = link.rstrip("/").removesuffix(own) + found.lstrip("/")
            return "::".join(links)
        if not own and is_url(link):
            links[at] = f"{link.removesuffix('/')}/{found.lstrip('/')}"
            return "::".join(links)
    return str(system.unstrip_protocol(found))


class File:
    """An input file, which can be read as often as needed.

    `relative` is its name in an output folder that mirrors the inputs. If `live` is set, a read
    returns the bytes that have arrived, and does not wait for more.
    """

    is_pipe = False
    """Whether the bytes come from a stream that can be read only once."""
    is_seekable = True
    """Whether `path` leads straight to the stored bytes, which can be read in any order."""
    recording = True
    """Whether the bytes of a pipe or a URL are kept for another pass."""
    described_by: Sequence["File"] = ()
    """The JSON files of the saved data set that this file is a shard of, which a mirror needs."""
    _ahead: "ReadAhead | None" = None
    _is_next_reading_last = False

    def __init__(self, name: str, relative: str | None = None) -> None:
        self.name = name
        self.relative = relative or Path(name).name
        self.path = name if is_url(name) else str(Path(name).absolute())
        self.live = False

    @cached_property
    def suffix(self) -> str:
        """The extension in lower case, apart from that of any compression."""
        return split_suffixes(self.name)[0]

    def identity(self) -> dict[str, Any] | None:
        """Return the path, size and version, by which a change is noticed; `None` for a pipe."""
        status = Path(self.path).stat()
        return {"path": self.path, "size": status.st_size, "version": status.st_mtime_ns}

    def size(self) -> int:
        """Return the stored size in bytes, or 0 if it is not known."""
        return (self.identity() or {}).get("size") or 0

    def open(self) -> IO[bytes]:
        """Open the bytes as they are stored, without decompressing them."""
        try:
            return Path(self.path).open("rb")
        except OSError as error:
            raise DataError(f"{self.name}: cannot be read: {error.strerror or error}.") from error

    def close(self) -> None:
        """Release whatever was kept for another pass."""

    def read_ahead(self, limit: int) -> None:
        """Read `limit` bytes ahead on a thread until `stop_ahead`, if remote or compressed."""
        is_slow = is_url(self.path) or split_suffixes(self.name)[1]
        if is_slow and self.is_seekable and not self._ahead:
            self._ahead = ReadAhead(self._chunks(CHUNK_SIZE, None), limit)

    def hand_over_ahead(self) -> None:
        """Let the next pass consume what was read ahead. Call this once the format is known."""
        self._is_next_reading_last = True

    def stop_ahead(self) -> None:
        ahead, self._ahead, self._is_next_reading_last = self._ahead, None, False
        if ahead:
            ahead.close()

    def compression(self) -> str | None:
        """Return the compression that the file's first bytes show, or `None`."""
        with self.open() as stored:
            return compression_of_content(self._reader(stored)(10))

    def is_plain(self) -> bool:
        """Whether this is a local file that is not compressed."""
        return not is_url(self.path) and self.is_seekable and not self.compression()

    def _reader(self, stored: Any) -> Callable[[int], bytes]:
        """Return the stream's read method, which for a live pipe does not wait for more bytes."""
        read: Callable[[int], bytes] = stored.read1 if self.live else stored.read
        return read

    def chunks(
        self, size: int = BLOCK_SIZE, part: tuple[int, int] | None = None
    ) -> Generator[Chunk, None, None]:
        """Yield the decompressed content, with the number of stored bytes behind each chunk.

        `part` is a range of offsets, for a file that is not compressed.
        """
        if not (ahead := self._ahead) or part:
            yield from self._chunks(size, part)
        elif self._is_next_reading_last:
            self._ahead = None
            with closing(ahead):
                yield from ahead.take()
        else:
            yield from ahead.peek(size)

    def _chunks(self, size: int, part: tuple[int, int] | None) -> Generator[Chunk, None, None]:
        if compression := self.compression():
            yield from decompressed(self.open, compression, size, live=self.live)
            return
        with self.open() as stored:
            position, stop = part or (0, sys.maxsize)
            if position:
                stored.seek(position)
            read = self._reader(stored)
            while chunk := read(min(size, stop - position)):
                position += len(chunk)
                yield chunk, len(chunk)

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """Open the decompressed content for random access, through a temporary copy if needed."""
        if self.is_seekable and not self.compression():
            with self.open() as stored:
                yield stored
            return
        from docsim.core.spill import SpillBuffer  # not at the top, since it imports NumPy

        with closing(SpillBuffer.temporary(1)) as copy:
            try:
                for chunk, _ in self.chunks():
                    copy.append(chunk)
            except DamagedError as error:
                raise DataError(f"{self.name}: {error}.") from error
            copy.file.seek(0)
            yield copy.file


class RawReader(io.RawIOBase):
    """A raw stream over a pipe, URL or archive member. A subclass implements `_read`."""

    _position = 0

    def _read(self, size: int) -> bytes | memoryview:
        """Return up to `size` bytes from `_position` on, and none only at the end."""
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def with_descriptions(files: Iterable[File]) -> list[File]:
    """Return files, followed by those that they are `described_by`."""
    files = list(files)
    return [*files, *dict.fromkeys(it for file in files for it in file.described_by)]


def is_source_code(file: File) -> bool:
    return bool(_SOURCE_CODE.fullmatch(file.suffix))


def has_known_suffix(file: File) -> bool:
    """Whether a file's extension shows it to be source code, a PDF, an image or the like."""
    is_other = file.suffix in (*OFFICE_SUFFIXES, *_ARCHIVE_SUFFIXES) or is_email(file)
    return is_other or is_source_code(file) or bool(_BINARY_SUFFIX.fullmatch(file.suffix))


def is_email(file: File) -> bool:
    """Whether a file is one message: a .eml file, or a file in a maildir."""
    return file.suffix == ".eml" or bool(_MAILDIR_MESSAGE.search(file.name))


def may_be_archive(file: File) -> bool:
    """Whether a file looks like a zip or tar archive, by its name or else by its first bytes."""
    if file.suffix in _ARCHIVE_SUFFIXES:
        return True
    if format_of_name(file.name) or file.suffix in OFFICE_SUFFIXES:
        return False
    head = head_of(file)
    return head.startswith(b"PK\x03\x04") or head[257:263] in (b"ustar\0", b"ustar ")


def is_binary(file: File) -> bool:
    """Whether a file is neither text nor a document whose text can be extracted."""
    if file.suffix in OFFICE_SUFFIXES:
        return False
    if _BINARY_SUFFIX.fullmatch(file.suffix):
        return True
    head = head_of(file)
    if b"\0" in head:  # as in UTF-16
        from docsim.io.encodings import Encoding

        head = next(Encoding(file.name, None, quiet=True).to_utf8([(head, 0)]))[0]
        if b"\0" in head or b"\n" not in head[:1000]:
            return not head_of(file).startswith((b"\xff\xfe", b"\xfe\xff"))
    return head.startswith(b"%PDF-") or 50 * len(_CONTROLS.findall(head)) > len(head)


def head_of(file: File) -> bytes:
    """Return the first decompressed bytes of a file, or none if they are damaged."""
    with suppress(DamagedError), closing(file.chunks(_HEAD_SIZE)) as chunks:
        return next(chunks, (b"", 0))[0][:_HEAD_SIZE]
    return b""


def open_in_turn(
    files: Sequence[File | None], open: Callable[[int], Opened], ahead: int, threads: int | None
) -> Iterator[Opened]:
    """Yield `open(position)` for each file, while it and the next few are read ahead.

    `ahead` is the budget for that, in bytes. A position without a file is only opened.
    """
    width = min(thread_count(threads), _MAX_FILES_AHEAD)
    if not ahead or width == 1:
        yield from map(open, range(len(files)))
        return
    try:
        for position, file in enumerate(files):
            for coming in filter(None, files[position : position + width]):
                coming.read_ahead(
                    min(ahead, _AHEAD_OF_READER) if coming is file else ahead // width
                )
            opened = open(position)
            if file:
                file.hand_over_ahead()
            yield opened
            if file:
                file.stop_ahead()
    finally:
        for file in filter(None, files):
            file.stop_ahead()


class ReadAhead:
    """A buffer that a thread fills with about `limit` bytes, or more if a reader looks further.

    Any number of readers may `peek`, as the checks of a format do, and then one may `take`.
    """

    def __init__(self, chunks: Generator[Chunk, None, None], limit: int) -> None:
        self._limit = limit
        self._held: deque[Chunk] = deque()
        self._size = 0
        self._has_ended = self._is_closed = False
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        # A store that does not answer must not keep the program from ending.
        self._thread = threading.Thread(
            target=self._fill, args=(chunks,), name="docsim-read-ahead", daemon=True
        )
        self._thread.start()

    def peek(self, size: int) -> Iterator[Chunk]:
        """Yield the chunks from the start, joined to at least `size` bytes, and keep them."""
        joined, filled, stored = [], 0, 0
        for index in count():
            with self._changed:
                if not self._wait_for(index):
                    break
                chunk, share = self._held[index]
            joined.append(chunk)
            filled, stored = filled + len(chunk), stored + share
            if filled >= size:
                yield b"".join(joined), stored
                joined, filled, stored = [], 0, 0
        if filled:
            yield b"".join(joined), stored
        if self._failure:
            raise self._failure

    def take(self) -> Iterator[Chunk]:
        """Yield the chunks from the start, and drop each of them."""
        self._limit = min(self._limit, _AHEAD_OF_READER)
        while True:
            with self._changed:
                if not self._wait_for(0):
                    break
                chunk = self._held.popleft()
                self._size -= len(chunk[0])
                if 2 * self._size < self._limit:  # waking the thread for each chunk is slower
                    self._changed.notify_all()
            yield chunk
        if self._failure:
            raise self._failure

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._held.clear()
            self._changed.notify_all()
        self._thread.join(timeout=1)

    def _wait_for(self, index: int) -> bool:
        """Wait until chunk `index` is held, and return false if the content ends before it."""
        if len(self._held) <= index:
            self._limit = max(self._limit, self._size + 1)
            self._changed.notify_all()
            self._changed.wait_for(lambda: len(self._held) > index or self._has_ended)
        return len(self._held) > index

    def _fill(self, chunks: Generator[Chunk, None, None]) -> None:
        try:
            with closing(chunks):
                for chunk in chunks:
                    with self._changed:
                        self._held.append(chunk)
                        self._size += len(chunk[0])
                        self._changed.notify_all()
                        self._changed.wait_for(lambda: self._size < self._limit or self._is_closed)
                        if self._is_closed:
                            raise ValueError("the file was closed while it was read")
        except Exception as error:  # the reader raises it, in its place among the chunks
            self._failure = error
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()


@contextmanager
def head_start(names: Sequence[str]) -> Iterator[dict[str, "EarlyFile"]]:
    """Start on the first input, if it is a local file, while the program still imports the rest.

    The system fetches a plain file into its cache. A compressed one is yielded under its name.
    Faults are left to the file's reader.
    """
    started = {}
    with suppress(OSError, ValueError, AttributeError):  # not all systems take advice
        for name in (name for name in names[:1] if Path(name).is_file()):
            if split_suffixes(name)[1]:
                started[name] = EarlyFile(name)
            else:
                with Path(name).open("rb", buffering=0) as file:
                    os.posix_fadvise(file.fileno(), 0, AHEAD, os.POSIX_FADV_WILLNEED)
    try:
        yield dict(started)
    finally:
        for early in started.values():
            early.stop_ahead()


class EarlyFile(File):
    """A file that is decompressed from the moment that it is named, for a pass that may follow."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._first_identity = self.identity()
        self.read_ahead(AHEAD)

    def is_unchanged(self) -> bool:
        return self.identity() == self._first_identity

    def chunks(
        self, size: int = BLOCK_SIZE, part: tuple[int, int] | None = None
    ) -> Generator[Chunk, None, None]:
        """Yield the content. A reader that peeks too far or too late gets a stream of its own."""
        done, peeked = 0, None if self._is_next_reading_last else self._ahead
        with closing(super().chunks(size, part)) as chunks:
            for chunk in chunks:
                yield chunk
                done += len(chunk[0])
                if peeked and self._ahead is peeked and done > AHEAD:
                    self.stop_ahead()
                if peeked and self._ahead is not peeked:
                    break
            else:
                return
        for data, stored in self._chunks(size, part):
            if done < len(data):
                yield data[done:], stored
            done = max(0, done - len(data))

"""The bytes of an input: a local file or a pipe, compressed or not.

Telling documents, source code, archives and binary files apart.
"""

import re
import sys
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any, TypeVar

from docsim.core.resources import thread_count
from docsim.errors import DataError, UsageError
from docsim.io.encodings import Encoding
from docsim.io.storage.compression import Chunk, DamagedError, decompressed
from docsim.io.storage.formats import (
    compression_of_content,
    format_of_name,
    links_of,
    split_suffixes,
)
from docsim.io.storage.read_ahead import CHUNK_SIZE, LIMIT_IN_USE, ReadAhead

Opened = TypeVar("Opened")

BLOCK_SIZE = 4 << 20
STANDARD_INPUT = "standard input"
_MAX_FILES_AHEAD = 8
# Azure writes container@account, so only with HTTP is a name without a password a secret.
_LOGIN = re.compile(r"://[^/@:]*:[^/]*@|(?:(?<=http)|(?<=https))://[^/]*@")


def is_url(path: str) -> bool:
    return "://" in path


def is_plain_http(url: str) -> bool:
    """Whether we fetch it ourselves. Chains, and settings such as headers, are fsspec's affair."""
    if not re.match(r"https?://", url) or len(links_of(url)) > 1:
        return False
    from fsspec.config import conf

    return not (conf.get("http") or conf.get("https"))


def without_secrets(name: str) -> str:
    """A URL as names and messages show it: with no password, and no query, where signatures are."""
    if not is_url(name):
        return name
    links = (re.sub(r"(?s)^(https?://[^?]*)\?.*", r"\1", link) for link in links_of(name))
    return _LOGIN.sub("://", "::".join(links))


def cause_of(error: object) -> str:
    """Another library's words for a failure, without the secrets of any URL in them."""
    while isinstance(error, FileNotFoundError) and error.__cause__:
        error = error.__cause__  # fsspec calls whatever HTTP refuses a missing file
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return re.sub(r"\?[^\s'\"]+", "", _LOGIN.sub("://", cause)).rstrip(".")


def some_names(names: Sequence[str], noun: str) -> str:
    """A count with examples, for a message: `4 files (a, b, c, ...)`."""
    examples = ", ".join([*names[:3], *["..."] * (len(names) > 3)])
    return f"{len(names):,} {noun}{'s' * (len(names) > 1)} ({examples})"


def file_system(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path on it."""
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise UsageError(f"{without_secrets(url)}: {cause_of(error)}.") from error
    except Exception as error:  # some connect, or open their archive, at once
        raise DataError(f"{without_secrets(url)}: cannot be read: {cause_of(error)}.") from None
    return system, path


def url_beside(url: str, found: str) -> str:
    """The URL of a path that was found on the file system of `url`.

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
    """Somewhere that bytes can be read from, as often as needed.

    `relative` is the name it has in a folder that mirrors the inputs.
    """

    is_pipe = False
    """Whether the bytes come from a stream that can be read only once."""
    is_seekable = True
    """Whether `path` leads straight to the stored bytes, which can be read in any order."""
    recording = True
    """Whether what comes from a pipe or a URL is kept for another reading."""
    _ahead: ReadAhead | None = None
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
        """What changes when the file does."""
        status = Path(self.path).stat()
        return {"path": self.path, "size": status.st_size, "version": status.st_mtime_ns}

    def size(self) -> int:
        """The stored bytes; 0 if that is not known."""
        return (self.identity() or {}).get("size") or 0

    def open(self) -> IO[bytes]:
        """The bytes as they are stored."""
        try:
            return Path(self.path).open("rb")
        except OSError as error:
            raise DataError(f"{self.name}: cannot be read: {error.strerror or error}.") from error

    def close(self) -> None:
        """Let go of whatever was held for reading again."""

    def read_ahead(self, limit: int) -> None:
        """Start on the first `limit` bytes, if the file is slow to read. `stop_ahead` ends that."""
        is_slow = is_url(self.path) or split_suffixes(self.name)[1]
        if is_slow and self.is_seekable and not self._ahead:
            self._ahead = ReadAhead(self._chunks(CHUNK_SIZE, None), limit)

    def hand_over_ahead(self) -> None:
        """The format is settled, so the next reading may use up what was read ahead."""
        self._is_next_reading_last = True

    def stop_ahead(self) -> None:
        ahead, self._ahead, self._is_next_reading_last = self._ahead, None, False
        if ahead:
            ahead.close()

    def compression(self) -> str | None:
        with self.open() as stored:
            return compression_of_content(self._reader(stored)(10))

    def is_plain(self) -> bool:
        """Whether this is a local file that is not compressed."""
        return not is_url(self.path) and self.is_seekable and not self.compression()

    def _reader(self, stored: Any) -> Callable[[int], bytes]:
        """A live pipe gives what has arrived, where any other file would wait for more."""
        read: Callable[[int], bytes] = stored.read1 if self.live else stored.read
        return read

    def chunks(
        self, size: int = BLOCK_SIZE, part: tuple[int, int] | None = None
    ) -> Generator[Chunk, None, None]:
        """The content, decompressed, with the stored bytes each chunk stands for."""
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
        """The content, decompressed, for formats that are read out of order."""
        if self.is_seekable and not self.compression():
            with self.open() as stored:
                yield stored
            return
        with tempfile.TemporaryFile() as copy:
            try:
                copy.writelines(chunk for chunk, _ in self.chunks())
            except DamagedError as error:
                raise DataError(f"{self.name}: {error}.") from error
            copy.seek(0)
            yield copy


def open_in_turn(
    files: Sequence[File | None], open: Callable[[int], Opened], ahead: int, threads: int | None
) -> Iterator[Opened]:
    """`open` for each position, while its file and the next few are read, up to `ahead` bytes."""
    width = min(thread_count(threads), _MAX_FILES_AHEAD)
    if not ahead or width == 1:
        yield from map(open, range(len(files)))
        return
    try:
        for position, file in enumerate(files):
            for coming in filter(None, files[position : position + width]):
                coming.read_ahead(min(ahead, LIMIT_IN_USE) if coming is file else ahead // width)
            opened = open(position)
            if file:
                file.hand_over_ahead()
            yield opened
            if file:
                file.stop_ahead()
    finally:
        for file in filter(None, files):
            file.stop_ahead()


OFFICE_SUFFIXES = (".pdf", ".docx")
"""The documents that need the `documents` extra."""

_SOURCE_CODE = re.compile(
    r"\.(py[ix]?|ipynb|[cm]?[jt]sx?|vue|svelte|[ch](pp|xx)?|cc|hh|cu|cs|fs|vb|java|kts?|scala|groovy"
    r"|go|rs|swift|mm?|rb|php|p[lm]|lua|r|jl|dart|exs?|erl|hs|mli?|clj|el|lisp|scm|zig|nim|sol"
    r"|f(90|95)?|pas|asm|s?v|vhdl?|(ba|z)?sh|ps1|bat|sql|proto|tf|cmake|tex)"
)
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tbz", ".tbz2", ".txz", ".tzst")
# These need not be opened to know, which matters in a bucket with a million images.
_BINARY = re.compile(
    r"\.(png|jpe?g|gif|webp|tiff?|ico|mp[34]|wav|flac|mov|woff2?|ttf|pyc|so|dll|exe|class|np[yz])"
)
_MAILDIR_MESSAGE = re.compile(r"(^|[/\\])(cur|new)[/\\]\d{9,}[._][^/\\]+$")
_CONTROLS = re.compile(rb"[\0-\x08\x10-\x19\x1c-\x1f]")
_HEAD_SIZE = 4096


def is_source_code(file: File) -> bool:
    return bool(_SOURCE_CODE.fullmatch(file.suffix))


def is_email(file: File) -> bool:
    return file.suffix == ".eml" or bool(_MAILDIR_MESSAGE.search(file.name))


def may_be_archive(file: File) -> bool:
    """By its name or, if that tells nothing, by its first bytes."""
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
    if _BINARY.fullmatch(file.suffix):
        return True
    head = head_of(file)
    if b"\0" in head:  # as in UTF-16
        head = next(Encoding(file.name, None, quiet=True).to_utf8([(head, 0)]))[0]
        if b"\0" in head or b"\n" not in head[:1000]:
            return not head_of(file).startswith((b"\xff\xfe", b"\xfe\xff"))
    return head.startswith(b"%PDF-") or 50 * len(_CONTROLS.findall(head)) > len(head)


def head_of(file: File) -> bytes:
    with suppress(DamagedError), closing(file.chunks(_HEAD_SIZE)) as chunks:
        return next(chunks, (b"", 0))[0][:_HEAD_SIZE]
    return b""

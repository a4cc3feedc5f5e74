"""Reading and writing gzip, zstd, bzip2 and xz. What is written never depends on the threads."""

import io
import struct
import sys
import zlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import cache, partial
from typing import IO, Any

from docsim.core.resources import thread_count
from docsim.errors import DataError

Opener = Callable[[], IO[bytes]]
Chunk = tuple[bytes, int]
"""A run of decompressed bytes, and the number of stored bytes that they came from."""

MAX_RATIO, FREE_BYTES = 2000, 1 << 28
"""How many times its size a file may unpack to, past its first bytes. gzip cannot reach it."""

# A decompressor that fails loses what it was about to return, so it is read in small pieces.
_PIECE = 1 << 17
_ISAL_PIECE = 1 << 19  # zlib takes over if it fails
_GZIP_BLOCK = 1 << 20
_GZIP_WINDOW = 1 << 15
# With no name and no time, equal records give equal bytes.
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_LAST_DEFLATE_BLOCK = b"\x03\0"
_MAX_THREADS = 16  # each holds a few blocks, and more would only wait for the writer


class DamagedError(DataError):
    """The rest of a compressed file cannot be read. The caller adds the place to the message."""


def decompressed(
    open_stored: Opener, compression: str, size: int, *, live: bool = False
) -> Generator[Chunk, None, None]:
    """Yield chunks of at least `size` bytes, except the last. If `live`, yield what has arrived."""
    pieces = _pieces(open_stored, compression, live)
    held: list[bytes] = []
    filled = counted = position = total = 0
    failure = None
    with closing(pieces):
        try:
            for piece, position in pieces:
                if (total := total + len(piece)) > max(FREE_BYTES, MAX_RATIO * position):
                    raise DamagedError(
                        f"the {compression} data unpacks to over {MAX_RATIO:,} times its size (if "
                        "you trust it, decompress it first)"
                    )
                held.append(piece)
                if (filled := filled + len(piece)) >= (1 if live and not piece else size):
                    yield b"".join(held), max(0, position - counted)
                    held, filled, counted = [], 0, max(counted, position)
        except (EOFError, OSError, zlib.error) as error:
            failure = error
    if filled:
        yield b"".join(held), max(0, position - counted)
    if failure:
        raise DamagedError(f"the {compression} data is cut off or damaged ({failure})") from failure


def _pieces(open_stored: Opener, compression: str, live: bool) -> Generator[Chunk, None, None]:
    """Yield small decompressed pieces, each with the offset reached in the stored file.

    If `live`, an empty piece comes before each read that may have to wait.
    """
    import gzip

    def unpacked(pieces_of: Callable[[IO[bytes]], Iterator[bytes]]) -> Iterator[Chunk]:
        with open_stored() as stored:
            for piece in pieces_of(stored):
                yield piece, stored.tell()
            yield b"", stored.tell()

    done = 0
    if compression == "gzip" and not live and (isal := _isal()):
        try:
            for piece, position in unpacked(partial(_module_pieces, isal.igzip, _ISAL_PIECE)):
                done += len(piece)
                yield piece, position
            return
        except (EOFError, OSError, isal.isal_zlib.error):
            pass  # zlib starts again: it saves more of a damaged file, and names the fault better
    streams = partial(_stream_pieces, compression, live)
    members = partial(_module_pieces, gzip, _PIECE)
    for piece, position in unpacked(members if compression == "gzip" and not live else streams):
        yield piece[done:], position
        done = max(0, done - len(piece))


def _module_pieces(module: Any, size: int, stored: IO[bytes]) -> Iterator[bytes]:
    with module.open(stored, "rb") as reader:
        yield from iter(partial(reader.read1, size), b"")


def _stream_pieces(compression: str, live: bool, stored: Any) -> Iterator[bytes]:
    """Decompress each stream of a file, and skip the zeros that pad them.

    `BZ2File` and `LZMAFile` take padding or a damaged later stream for the end of the file.
    """
    new_stream, fault = _decompressor(compression)
    read = partial(stored.read1 if live else stored.read, _PIECE)
    data = b""
    stream = None
    while True:
        if not data and (stream is None or stream.needs_input):
            yield b""
            if not (data := read()):
                break
        if stream is None and not (data := data.lstrip(b"\0")):
            continue
        stream = stream or new_stream()
        try:
            piece, data = stream.decompress(data, _PIECE), b""
        except fault as error:
            raise OSError(str(error)) from error
        if piece:
            yield piece
        if stream.eof:
            data, stream = stream.unused_data, None
    if stream:
        raise EOFError("it ends within a stream")


class _GzipMember:
    """zlib's decompressor, with the interface of those for bzip2, xz and zstd."""

    def __init__(self) -> None:
        self._stream = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, size: int) -> bytes:
        piece = self._stream.decompress(self._stream.unconsumed_tail + data, size)
        self.needs_input = len(piece) < size
        self.eof, self.unused_data = self._stream.eof, self._stream.unused_data
        return piece


def _decompressor(compression: str) -> tuple[Callable[[], Any], type[Exception]]:
    """Return a maker of decompressors for one stream each, and the error that they raise."""
    import bz2
    import lzma

    if compression == "gzip":
        return _GzipMember, zlib.error
    if compression == "bz2":
        return bz2.BZ2Decompressor, OSError
    if compression == "xz":
        return partial(lzma.LZMADecompressor, lzma.FORMAT_XZ), lzma.LZMAError
    zstd = _zstd()  # Arrow cannot read what `zstd --long` writes
    window = zstd.DecompressionParameter.window_log_max
    return partial(zstd.ZstdDecompressor, options={window: window.bounds()[1]}), zstd.ZstdError


@contextmanager
def compressing(
    file: IO[bytes], compression: str | None, threads: int | None = 1
) -> Iterator[IO[bytes]]:
    """Open a stream that compresses into `file`, and leaves `file` open.

    Each format gets a single member, frame or stream, since some readers silently stop after the
    first. That limits bzip2 and xz to one thread. The exception is `write_members`.
    """
    if compression is None:
        yield file
        return
    threads = min(thread_count(threads), _MAX_THREADS)
    stream: Any
    if compression == "gzip":
        with ThreadPoolExecutor(threads, thread_name_prefix="docsim") as pool:
            stream = _GzipWriter(file, pool, threads)
            try:
                yield stream
                stream.finish()
            finally:
                stream.abandon()
        return
    if compression == "zstd":
        zstd = _zstd()
        option = zstd.CompressionParameter
        # The bytes are equal for any number of workers from 1 up, but differ with 0.
        workers = min(threads, option.nb_workers.bounds()[1])
        options = {option.compression_level: 1, option.checksum_flag: 1, option.nb_workers: workers}
        stream = zstd.ZstdFile(file, "w", options=options)
        stream.write(b"")  # so that an empty file is a frame too
    elif compression == "xz":
        import lzma

        stream = lzma.LZMAFile(file, "wb", preset=1)  # noqa: SIM115
    else:
        import pyarrow as pa

        stream = pa.CompressedOutputStream(pa.PythonFile(Unclosed(file), "w"), compression)
    with stream:
        yield stream


def write_members(file: IO[bytes], parts: Iterable[bytes]) -> None:
    """Write all of an output in parts. In gzip each is a member, which a reader can seek to."""
    stream: Any = file
    write = stream.write_member if isinstance(stream, _GzipWriter) else file.write
    for part in parts:
        write(part)


class Unclosed(io.RawIOBase):
    """A file wrapper for libraries that close their file, or ask a pipe for its position."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._position = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        self._file.write(data)
        size = memoryview(data).nbytes
        self._position += size
        return size


class _GzipWriter(Unclosed):
    """Deflates blocks in parallel, each primed with the end of the one before, as pigz does."""

    def __init__(self, file: IO[bytes], pool: ThreadPoolExecutor, threads: int) -> None:
        super().__init__(file)
        isal = _isal()
        self._zlib: Any = isal.isal_zlib if isal else zlib
        self._level = 3 if isal else 4  # ISA-L's highest is about as small as zlib's 3
        self._pool, self._threads = pool, threads
        self._running: deque[Future[bytes]] = deque()
        self._block, self._window, self._checksum = bytearray(), b"", 0
        self._header = _GZIP_HEADER  # until it is written
        self._has_members = False

    def write_member(self, data: bytes) -> None:
        """Write a whole gzip member. A file is written either this way or with `write`."""
        self._header, self._has_members = b"", True
        self._running.append(self._pool.submit(self._member, data))
        self._submit(leave=2 * self._threads)

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while len(rest) >= (room := _GZIP_BLOCK - len(self._block)):
            self._block += rest[:room]
            rest = rest[room:]
            self._submit(leave=2 * self._threads)
        self._block += rest
        self._position += size
        return size

    def flush(self) -> None:
        if self._block or self._running:
            self._submit(leave=0)
            self._file.flush()

    def finish(self) -> None:
        self._submit(leave=0)
        if not self._has_members:
            self._file.write(_gzip_trailer(self._checksum, self._position))

    def abandon(self) -> None:
        """Close without writing more. After an error, the missing trailer marks the file as cut."""
        self._running.clear()
        self._block = bytearray()
        self.close()

    def _submit(self, leave: int) -> None:
        """Start deflating the current block, and write results until only `leave` are pending."""
        self._file.write(self._header)
        self._header = b""
        if block := self._block:
            self._running.append(self._pool.submit(self._deflate, block, self._window))
            self._checksum = self._zlib.crc32(block, self._checksum)
            self._block, self._window = bytearray(), bytes(block[-_GZIP_WINDOW:])
        while len(self._running) > leave:
            self._file.write(self._running.popleft().result())

    def _member(self, data: bytes) -> bytes:
        trailer = _gzip_trailer(self._zlib.crc32(data), len(data))
        return _GZIP_HEADER + self._deflate(data, b"") + trailer

    def _deflate(self, block: bytes | bytearray, window: bytes) -> bytes:
        primed = {"zdict": window} if window else {}
        deflater = self._zlib.compressobj(self._level, zlib.DEFLATED, -zlib.MAX_WBITS, **primed)
        return bytes(deflater.compress(block) + deflater.flush(self._zlib.Z_SYNC_FLUSH))


def _gzip_trailer(checksum: int, size: int) -> bytes:
    return _LAST_DEFLATE_BLOCK + struct.pack("<II", checksum, size % 2**32)


@cache
def _isal() -> Any:
    """Return Intel's ISA-L, several times as fast as zlib; `None` on a platform without it."""
    try:
        import isal.igzip
        import isal.isal_zlib
    except ImportError:
        return None
    return isal


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd

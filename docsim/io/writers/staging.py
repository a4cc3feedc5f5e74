"""Files that appear whole, and all together, or not at all."""

import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import pyarrow as pa

from docsim.errors import DataError, is_closed_pipe
from docsim.io.storage.compression import Unclosed, compressing
from docsim.io.storage.files import cause_of, file_system, is_url, without_secrets
from docsim.io.writers.stores import make_parent, partial_name, remove_leftovers

# ASCII and Latin-1 controls, then direction overrides, as UTF-8.
_CONTROLS = re.compile(
    rb"[\0-\x08\x0b\x0c\x0e-\x1f\x7f]|\r(?!\n)|\xc2[\x80-\x9f]"
    rb"|\xe2\x80[\xaa-\xae]|\xe2\x81[\xa6-\xa9]"
)
_WRITE_ERRORS = (OSError, pa.ArrowInvalid, pa.ArrowNotImplementedError)


def is_stream(path: str) -> bool:
    """Whether a path is standard output, a pipe or a device, which are written in place."""
    if path in ("-", "/dev/stdout", "/dev/stderr") or path.startswith("/dev/fd/"):
        return True
    try:
        mode = Path(path).stat().st_mode
    except (OSError, ValueError):
        return False
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


@dataclass(frozen=True)
class Reserved:
    """The hidden file that will become `path`. Any process may write it, and write it again."""

    path: str
    partial: str
    compression: str | None

    @contextmanager
    def open(self, threads: int | None = 1) -> Iterator[IO[bytes]]:
        with (
            _explained(self.path),
            self._open() as file,
            compressing(file, self.compression, threads) as stream,
        ):
            yield stream

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        if is_url(self.path):
            system, _ = file_system(self.path)
            with system.open(self.partial, "wb") as file:
                yield file
        else:
            # It is not created here, so a worker that outlives a failed run leaves nothing.
            with Path(self.partial).open("r+b", buffering=1 << 16) as file:
                if os.fstat(file.fileno()).st_size:  # ext4 flushes a truncated file as it closes
                    file.truncate()
                yield file


class Staging:
    """Writes each file beside its place under a hidden name, and moves them all at the end."""

    def __init__(self, threads: int | None = 1) -> None:
        self._threads = threads
        self._moves: list[tuple[Any, str, str]] = []  # file system (if remote), from, to
        self._new_folders: list[Path] = []

    @contextmanager
    def open(self, path: str, compression: str | None = None) -> Iterator[IO[bytes]]:
        if is_stream(path):
            with (
                _explained(path),
                _open_stream(path) as file,
                compressing(file, compression, self._threads) as stream,
            ):
                yield stream
        else:
            with self.reserve(path, compression).open(self._threads) as stream:
                yield stream

    def reserve(self, path: str, compression: str | None = None) -> Reserved:
        """Prepare a file or URL, which must be written before the block ends."""
        with _explained(path):
            if is_url(path):
                system, target = file_system(path)
                parent, _, name = target.rpartition("/")
                make_parent(system, target)
                partial = f"{parent}/{partial_name(name)}"
                self._moves.append((system, partial, target))
            else:
                real = Path(path).resolve()
                self.make_folder(real.parent)
                partial = str(real.with_name(partial_name(real.name)))
                self._moves.append((None, partial, str(real)))
                Path(partial).touch(exist_ok=False)
                with suppress(OSError):  # as private as the file it replaces, but writable
                    Path(partial).chmod(
                        stat.S_IMODE(real.stat().st_mode) | stat.S_IRUSR | stat.S_IWUSR
                    )
        return Reserved(path, partial, compression)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_details: object) -> None:
        try:
            if error is None:
                self._commit()
        finally:
            self._discard()

    def make_folder(self, path: str | Path) -> None:
        if is_url(str(path)) or (folder := Path(path)).is_dir():
            return
        for missing in reversed([f for f in (folder, *folder.parents) if not f.exists()]):
            missing.mkdir(exist_ok=True)
            self._new_folders.append(missing)

    def _commit(self) -> None:
        for system, partial, path in self._moves:
            with _explained(path):
                system.mv(partial, path) if system else Path(partial).replace(path)
        # A store moves by copying and deleting, and may say nothing if the deletion is refused.
        self._moves, self._new_folders = [move for move in self._moves if move[0]], []

    def _discard(self) -> None:
        remove_leftovers([(system, partial) for system, partial, _ in self._moves if system])
        for system, partial, _ in self._moves:
            if not system:
                with suppress(OSError):
                    Path(partial).unlink()
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def _open_stream(path: str) -> Iterator[IO[bytes]]:
    if path == "-":
        sys.stdout.flush()
        stream: Any = (
            _TerminalStream(sys.stdout.buffer) if sys.stdout.isatty() else sys.stdout.buffer
        )
        yield stream
        sys.stdout.buffer.flush()
    else:
        with Path(path).open("ab") as file:
            yield file


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Each storage library has errors of its own, as for a connection that is lost.
        is_of_store = is_url(path) and not type(error).__module__.startswith(("builtins", "docsim"))
        if not is_of_store and not isinstance(error, _WRITE_ERRORS):
            raise
        if is_stream(path) and is_closed_pipe(error):
            raise BrokenPipeError(*error.args) from error
        name = "standard output" if path == "-" else without_secrets(path)
        raise DataError(f"{name}: cannot be written: {cause_of(error)}.") from error


class _TerminalStream(Unclosed):
    """Spells out whatever a terminal would act on, as JSON does."""

    def write(self, data: Any) -> int:
        super().write(_CONTROLS.sub(lambda match: b"\\u%04x" % ord(match[0].decode()), data))
        self._file.flush()
        return memoryview(data).nbytes

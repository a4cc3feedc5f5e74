"""Where outputs go: checking each path before the work, and putting the files in place after it.

`Places` refuses outputs that would do harm or could not be written. `Staging` makes files appear
whole and all together, or not at all, on a disk or in one of fsspec's stores.
"""

import os
import posixpath
import re
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

import pyarrow as pa

from docsim.core.lazy import lazy_pattern, light_dataclass
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError, is_closed_pipe
from docsim.io.formats.table import split_suffixes
from docsim.io.inputs import Input
from docsim.io.storage.compression import Unclosed, compressing
from docsim.io.storage.files import (
    File,
    cause_of,
    file_system,
    is_plain_http,
    is_url,
    with_descriptions,
    without_secrets,
)
from docsim.io.storage.pipes import Pipe

# ASCII and Latin-1 controls, then direction overrides, as UTF-8.
_CONTROLS = lazy_pattern(
    rb"[\0-\x08\x0b\x0c\x0e-\x1f\x7f]|\r(?!\n)|\xc2[\x80-\x9f]"
    rb"|\xe2\x80[\xaa-\xae]|\xe2\x81[\xa6-\xa9]"
)
_WRITE_ERRORS = (OSError, pa.ArrowInvalid, pa.ArrowNotImplementedError)
# Stores of these protocols have no folders, and asking for one would create its bucket.
_BUCKET_PROTOCOLS = {"s3", "gs", "gcs", "az", "abfs", "adl", "oss", "cos", "tos", "oci", "lakefs"}
_MAX_NAMED = 5
Writing = AbstractContextManager[IO[bytes]]


class Places:
    """The guard of output paths, which knows a run's input files and the paths claimed so far."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._input_folders = [input.folder for input in inputs if input.folder]
        self._inputs = {key: file for file in _files_of(inputs) for key in _input_keys(file)}
        for folder in dict.fromkeys(self._input_folders):  # which may be an archive
            from docsim.io.storage.remote import file_at

            self._inputs |= dict.fromkeys(_keys(folder), file_at(folder))
        self._claimed: dict[object, str] = {}
        self._folders: list[Path] = []
        self._tried_stores: set[str] = set()

    def claim_file(self, path: str) -> None:
        """Claim an output file, or raise if it is an input, another output, or not writable."""
        if path == os.devnull:
            return
        self._claim(path)
        if is_url(path):
            self._require_store(path, path.rpartition("/")[0], is_folder=False)
        if is_url(path) or is_stream(path):
            return
        if Path(path).is_dir() or path.endswith(("/", os.sep)):
            raise UsageError(f"{path} is a folder. Give this output the name of a file.")
        folder = Path(os.path.realpath(path)).parent
        is_made_later = folder.parent in self._folders and not folder.exists()
        if folder not in self._folders and not is_made_later:
            _require_writable(path, folder)

    def claim_folder(self, path: str, inputs: Sequence[Input]) -> None:
        """Claim a folder, and in it a file for each file of `inputs`."""
        real = Path(_keys(path)[0])
        for folder in self._input_folders:
            if real.is_relative_to(_keys(folder)[0]):
                raise UsageError(
                    f"{path} is {'' if real == Path(_keys(folder)[0]) else 'inside '}the input "
                    f"{without_secrets(folder)}, and inputs are never changed. "
                    "Choose another folder."
                )
        self._claim(path)
        if is_url(path):
            self._require_store(path, path.rstrip("/"), is_folder=True)
        else:
            _require_writable(path, next(f for f in (real, *real.parents) if f.exists()))
            self._folders.append(real)
        self.claim_mirrored(path, inputs)

    def claim_mirrored(self, path: str, inputs: Sequence[Input]) -> None:
        """Claim a file in the folder `path` for each file of `inputs`."""
        for file in _files_of(inputs):
            if file.is_pipe:
                raise UsageError(f"{file.name} has no name to take in {path}. Write to a file.")
            self._claim(mirrored_path(path, file))

    def warn_of_other_tables(self) -> None:
        """Warn of unclaimed tables in an output folder, which a reader would take for shards.

        Call this after all outputs are claimed.
        """
        for folder in self._folders:
            from docsim.io.storage.folders import shards_in

            found = []
            with suppress(DataError):  # it need not exist yet, nor be readable throughout
                found = shards_in(str(folder))
            if others := [it.relative for it in found if _keys(it.path)[0] not in self._claimed]:
                warn(
                    f"{folder} also holds {others[0]}{' and more' * (len(others) > 1)}, which this "
                    "run does not write. Nothing is ever deleted; an empty folder avoids a mix."
                )

    def _require_store(self, url: str, folder: str, *, is_folder: bool) -> None:
        if folder not in self._tried_stores:
            _require_writable_store(url, is_folder=is_folder)
            self._tried_stores.add(folder)

    def _claim(self, path: str) -> None:
        if path.startswith(("http://", "https://")):
            raise UsageError(
                f"{without_secrets(path)}: HTTP is read, but not written. Name a file or a bucket."
            )
        keys = _keys(path)
        for key in keys:
            if key in self._inputs:
                raise UsageError(
                    f"{'Standard output' if path == '-' else path} is the input "
                    f"{self._inputs[key].name}, and inputs are never changed. Choose another name."
                )
            if key in self._claimed:
                raise UsageError(
                    f"Two outputs are the same: {self._claimed[key]} and {path}. Give each its own."
                )
        self._claimed |= dict.fromkeys(keys, path)


def shared_files(some: Sequence[File], others: Sequence[File]) -> list[File]:
    """Return the files of `some` that are also among `others`, by any spelling or link."""
    keys = {key for file in others for key in _input_keys(file)}
    return [file for file in some if keys.intersection(_input_keys(file))]


def mirrored_path(folder: str, file: File) -> str:
    return f"{folder.rstrip('/')}/{file.relative}"


def _files_of(inputs: Sequence[Input]) -> list[File]:
    return with_descriptions(file for input in inputs for file in input.files)


def _input_keys(file: File) -> list[str]:
    if file.is_pipe:
        return [_inode(status)] if (status := cast(Pipe, file).status()) else []
    return _keys(file.path)


def _keys(path: str) -> list[str]:
    """Return keys that all spellings of a file and links to it share. The first is a path."""
    if is_plain_http(path):
        return [path]
    if is_url(path):
        system, path = file_system(path)
        if "file" not in system.protocol:
            return [system.unstrip_protocol(posixpath.normpath(path))]
    keys = ["-" if path in ("-", "/dev/stdout") else os.path.realpath(path)]
    with suppress(OSError, ValueError):
        keys.append(_inode(os.fstat(sys.stdout.fileno()) if path == "-" else Path(path).stat()))
    return keys


def _inode(status: os.stat_result) -> str:
    return f"{status.st_dev}:{status.st_ino}"


def _require_writable(path: str, folder: Path) -> None:
    if not folder.is_dir():
        raise DataError(f"{path}: cannot be written: there is no folder {folder}. Create it first.")
    is_locked = Path(path).exists() and not os.access(path, os.W_OK)
    if is_locked or not os.access(folder, os.W_OK | os.X_OK):
        raise DataError(f"{path}: cannot be written: permission denied.")


def is_stream(path: str) -> bool:
    """Return whether a path is standard output, a pipe or a device, which are written in place."""
    if path in ("-", "/dev/stdout", "/dev/stderr") or path.startswith("/dev/fd/"):
        return True
    try:
        mode = Path(path).stat().st_mode
    except (OSError, ValueError):
        return False
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


@light_dataclass
class Reserved:
    """A hidden file that will become `path`. Any process may write it, and write it again."""

    path: str
    partial: str

    def open(self, threads: int | None = 1, *, compress: bool = True) -> Writing:
        """Open the hidden file for writing, compressed as the name of `path` says."""
        return _writing(self.path, self._open(), compress, threads)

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
    """The files of a run, written under hidden names and all renamed if the run succeeds.

    If a rename fails or is interrupted, those before it are undone, and the files that they
    replaced come back.
    """

    def __init__(self, threads: int | None = 1) -> None:
        self._threads = threads
        self._moves: list[tuple[Any, str, str]] = []  # file system (if remote), from, to
        self._new_folders: list[Path] = []
        self._hidden: list[tuple[Any, str]] = []  # what is deleted in the end
        self._undos: list[tuple[Any, str, str | None]] = []  # with the old file's hidden name
        self.last_step: Callable[[], None] | None = None
        """What to do after the renames, which are undone if it fails."""

    def open(self, path: str, *, compress: bool = True) -> Writing:
        """Open an output, compressed as its name says. A stream is written directly."""
        if not is_stream(path):
            return self.reserve(path).open(self._threads, compress=compress)
        return _writing(path, _open_stream(path), compress, self._threads)

    def reserve(self, path: str) -> Reserved:
        """Create the hidden file for a path or URL. It must be written before `finish`."""
        with _explaining_errors(path):
            if is_url(path):
                system, target = file_system(path)
                parent, _, name = target.rpartition("/")
                _make_parent(system, target)
                partial = f"{parent}/{_partial_name(name)}"
                self._moves.append((system, partial, target))
                self._hidden.append((system, partial))
            else:
                real = Path(path).resolve()
                self.make_folder(real.parent)
                partial = str(real.with_name(_partial_name(real.name)))
                self._moves.append((None, partial, str(real)))
                self._hidden.append((None, partial))
                Path(partial).touch(exist_ok=False)
                with suppress(OSError):  # as private as the file it replaces, but writable
                    mode = stat.S_IMODE(real.stat().st_mode)
                    Path(partial).chmod(mode | stat.S_IRUSR | stat.S_IWUSR)
        return Reserved(path, partial)

    def finish(self, *, succeeded: bool) -> None:
        """Put all files in place if the run succeeded, and delete whatever is still hidden."""
        try:
            if succeeded:
                self._commit()
        finally:
            _despite_interrupts(self._clean_up)

    def make_folder(self, path: str | Path) -> None:
        """Create a local folder and its parents, which are removed again if the run fails."""
        if is_url(str(path)) or (folder := Path(path)).is_dir():
            return
        for missing in reversed([f for f in (folder, *folder.parents) if not f.exists()]):
            self._new_folders.append(missing)
            missing.mkdir(exist_ok=True)

    def _commit(self) -> None:
        for system, partial, path in self._moves:
            with _explaining_errors(system.unstrip_protocol(path) if system else path):
                if len(self._moves) > 1 or self.last_step:
                    self._prepare_undo(system, path)
                _move(system, partial, path)
        if self.last_step:
            self.last_step()
        self._undos, self._new_folders = [], []

    def _prepare_undo(self, system: Any, path: str) -> None:
        """Keep the file at `path`, if any, under a hidden name. If possible it also stays there."""
        if not (system.isfile(path) if system else Path(path).is_file()):
            self._undos.append((system, path, None))
            return
        folder, separator, name = path.rpartition("/" if system else os.sep)
        old = f"{folder}{separator}{_partial_name(name)}"
        self._hidden.append((system, old))
        try:
            system.cp_file(path, old) if system else os.link(path, old)
        except (NotImplementedError, OSError):  # not every file system can copy or link
            self._undos.append((system, path, old))
            _move(system, path, old)
        else:
            self._undos.append((system, path, old))

    def _clean_up(self) -> None:
        """Undo an unfinished commit, and delete hidden files. It can go on after an interrupt."""
        stuck = []
        while self._undos:
            system, path, old = self._undos[-1]
            try:
                with suppress(FileNotFoundError):  # the step was not reached, or is undone
                    _move(system, old, path) if old else _delete(system, path)
            except Exception:  # each storage library has its own errors
                if old:
                    self._hidden = [it for it in self._hidden if it[1] != old]
                    stuck.append(f"what {path} held is in {old}")
                elif _may_exist(system, path) if system else Path(path).is_file():
                    stuck.append(f"{path} stays")
            self._undos.pop()
        # A store moves by copying and deleting, and may say nothing if the deletion is refused.
        _remove_leftovers([it for it in self._hidden if it[0]])
        self._hidden = [it for it in self._hidden if not it[0]]
        while self._hidden:
            with suppress(OSError):
                _delete(*self._hidden[-1])
            self._hidden.pop()
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()
        if stuck:
            more = f"; and {len(stuck) - _MAX_NAMED:,} more" * (len(stuck) > _MAX_NAMED)
            warn(f"Could not take back all outputs: {'; '.join(stuck[:_MAX_NAMED])}{more}.")


def _move(system: Any, source: str, target: str) -> None:
    system.mv(source, target) if system else Path(source).replace(target)


def _delete(system: Any, path: str) -> None:
    system.rm_file(path) if system else Path(path).unlink()


def _despite_interrupts(work: Callable[[], None]) -> None:
    """Call `work` again after each Ctrl-C, and pass that on once the work is done."""
    try:
        work()
    except KeyboardInterrupt:
        _despite_interrupts(work)
        raise


@contextmanager
def _writing(
    path: str, target: Writing, compress: bool, threads: int | None
) -> Iterator[IO[bytes]]:
    compression = split_suffixes(path)[1] if compress else None
    with _explaining_errors(path), target as file, compressing(file, compression, threads) as out:
        yield out


@contextmanager
def _open_stream(path: str) -> Iterator[IO[bytes]]:
    if path == "-":
        sys.stdout.flush()
        stream: Any = sys.stdout.buffer
        yield cast(IO[bytes], _TerminalStream(stream)) if sys.stdout.isatty() else stream
        sys.stdout.buffer.flush()
    else:
        with Path(path).open("ab") as file:
            yield file


@contextmanager
def _explaining_errors(path: str) -> Iterator[None]:
    """Turn a failure to write `path` into a `DataError`, or `BrokenPipeError` for a closed pipe."""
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
    """A stream that escapes the control characters a terminal would act on, as JSON does."""

    def write(self, data: Any) -> int:
        super().write(_CONTROLS.sub(lambda match: b"\\u%04x" % ord(match[0].decode()), data))
        self._file.flush()
        return memoryview(data).nbytes


def _partial_name(name: str) -> str:
    plain = re.sub(r"[*?\[]", "_", name[:50])  # fsspec would move it as a glob
    return f".{plain}.{os.urandom(4).hex()}.partial"


def _make_parent(system: Any, path: str) -> None:
    protocols = [system.protocol] if isinstance(system.protocol, str) else system.protocol
    if _BUCKET_PROTOCOLS.isdisjoint(protocols):
        system.makedirs(path.rpartition("/")[0], exist_ok=True)


def _require_writable_store(url: str, *, is_folder: bool) -> None:
    """Raise unless an empty file can be written, deleted and renamed in a store's folder.

    A bucket's name may be mistyped, and each of those rights is granted separately.
    """
    name = without_secrets(url)
    system, path = file_system(url)
    folder = path.rstrip("/") if is_folder else path.rpartition("/")[0]
    first, second = (f"{folder}/{_partial_name('docsim')}" for _ in range(2))
    made: list[str] = []
    remedy = "Check the name of its bucket or folder, and your right to write there."
    try:
        _make_parent(system, first)
        system.pipe_file(first, b"")
        made = [first]
        remedy = (
            "Outputs are written under a hidden name and then renamed, which takes the rights to "
            "read and delete as well."
        )
        system.rm_file(first)
        system.pipe_file(first, b"")
        made = [first, second]
        system.mv(first, second)
    except Exception as error:  # each storage library has its own errors
        raise DataError(f"{name}: cannot be written: {cause_of(error)}. {remedy}") from None
    finally:
        _remove_leftovers([(system, path) for path in made])


def _remove_leftovers(files: Sequence[tuple[Any, str]]) -> None:
    """Delete hidden files, each given with its file system, and warn of any that stay."""
    left = []
    for system, path in files:
        try:
            system.rm_file(path)
        except Exception as error:
            if not isinstance(error, FileNotFoundError) and _may_exist(system, path):
                left.append(system.unstrip_protocol(path))
    if left:
        more = f" and {len(left) - _MAX_NAMED:,} more like them" * (len(left) > _MAX_NAMED)
        warn(f"Could not delete {', '.join(left[:_MAX_NAMED])}{more}. No run needs such a file.")


def _may_exist(system: Any, path: str) -> bool:
    try:
        system.info(path)
    except Exception as error:
        return not isinstance(error, FileNotFoundError)
    return True

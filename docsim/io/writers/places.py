"""Refusing, before any work is done, outputs that would do harm or could not be written."""

import os
import posixpath
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.inputs import Input
from docsim.io.storage.files import File, file_system, is_plain_http, is_url, without_secrets
from docsim.io.storage.folders import shards_in
from docsim.io.storage.pipes import Pipe
from docsim.io.storage.remote import file_at
from docsim.io.writers.mirroring import mirrored_path
from docsim.io.writers.staging import is_stream
from docsim.io.writers.stores import require_writable_store


class Places:
    """The files that a run reads, and those it means to write."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._input_folders = [input.folder for input in inputs if input.folder]
        self._inputs = {key: f for input in inputs for f in input.files for key in _input_keys(f)}
        for folder in dict.fromkeys(self._input_folders):  # which may be an archive
            self._inputs |= dict.fromkeys(_keys(folder), file_at(folder))
        self._claimed: dict[object, str] = {}
        self._folders: list[Path] = []
        self._tried_stores: set[str] = set()

    def claim_file(self, path: str) -> None:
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
        if folder not in self._folders:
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
        for file in (file for input in inputs for file in input.files):
            if isinstance(file, Pipe):
                raise UsageError(f"{file.name} has no name to take in {path}. Write to a file.")
            self._claim(mirrored_path(path, file))

    def warn_of_other_tables(self) -> None:
        """Once all is claimed: whoever reads an output folder would take these for its shards."""
        for folder in self._folders:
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
            require_writable_store(url, is_folder=is_folder)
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
    """Those of some files that are also among the others, by any spelling or link."""
    keys = {key for file in others for key in _input_keys(file)}
    return [file for file in some if keys.intersection(_input_keys(file))]


def _input_keys(file: File) -> list[str]:
    if isinstance(file, Pipe):
        return [_inode(status)] if (status := file.status()) else []
    return _keys(file.path)


def _keys(path: str) -> list[str]:
    """What two spellings of one file, or two links to it, have in common. The first is a path."""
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

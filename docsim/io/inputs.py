"""From what the user names (files, globs, folders, URLs, objects) to the inputs to read."""

import errno
import glob
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from docsim.errors import DataError, UsageError
from docsim.io.files import STANDARD_INPUT, File, Pipe, file_system, is_url, url_beside
from docsim.io.formats import DOCUMENT_SUFFIXES, format_of_name, split_suffixes
from docsim.io.options import Settings
from docsim.io.readers.objects import source_of_object
from docsim.io.readers.source import Source
from docsim.runtime.monitor import warn

_WILDCARD = re.compile(r"[*?\[]")
_HIDDEN = re.compile(r"(^|/)(\.|~\$|__MACOSX/|_SUCCESS$)")
# What Hugging Face, Spark and Delta Lake leave beside a data set's shards.
_METADATA = re.compile(r"(^|/)((dataset_(infos?|dict)|state)\.json$|_(delta_log|spark_metadata)/)")
_PAGE_SUFFIXES = tuple(suffix for suffix in DOCUMENT_SUFFIXES if not format_of_name(f"a{suffix}"))


@dataclass(frozen=True)
class Paths:
    """Strings that name files, where a plain list of strings would be texts."""

    paths: Sequence[str]


@dataclass
class Input:
    """One file of records, one set of document files or one object, not yet opened."""

    open: Callable[[], Source]
    files: Sequence[File] = ()
    folder: str | None = None
    """The folder that the user named, if the files were found in one."""


def find_inputs(given: Any, settings: Settings, sought: Sequence[str]) -> list[Input]:
    """`sought` are the columns that the user named."""
    from docsim.io.readers.detection import open_source

    def records(file: File, folder: str | None = None) -> Input:
        return Input(partial(open_source, file, settings, sought), [file], folder)

    if hasattr(given, "readinto"):
        return [records(Pipe(str(getattr(given, "name", "the stream")), given))]
    names = path_names(given)
    if names is None:
        source = source_of_object(given)
        return [Input(lambda: source)]
    inputs: list[Input] = []
    matches = [match for pattern in names for match in _expand(pattern, given)]
    for name in _without_repeats(matches):
        if name == "-":
            inputs.append(records(Pipe(STANDARD_INPUT, sys.stdin.buffer)))
        elif _is_folder(name):
            files, are_documents = _folder_files(name, settings)
            if are_documents:
                inputs.append(_documents(files, settings, name))
            else:
                inputs += [records(file, name) for file in files]
        elif not is_url(name) and not Path(name).is_file():
            inputs.append(records(Pipe(name)))
        elif split_suffixes(name)[0] in _PAGE_SUFFIXES and not settings.format:
            inputs.append(_documents([File(name)], settings, None))
        else:
            inputs.append(records(File(name)))
    if not settings.format and sum(format_of_name(name) == "txt" for name in matches) > 1:
        warn("Each line of these .txt files is a document. For one a file, name their folder.")
    _name_apart(inputs)
    return inputs


def path_names(given: Any) -> Sequence[str] | None:
    if isinstance(given, Paths):
        return given.paths
    if isinstance(given, str | os.PathLike):
        return [os.fspath(given)]
    if isinstance(given, list | tuple) and given and isinstance(given[0], os.PathLike):
        return [os.fspath(path) for path in given]
    return None


def in_few_words(names: Sequence[str] | None) -> str:
    """Some inputs, for the title of a page."""
    first, *others = dict.fromkeys(names or ["the given texts"])
    return f"{first} and {len(others):,} more" if others else first


def _expand(name: str, given: Any) -> list[str]:
    if name == "-":
        return [name]
    if re.match(r"\w[\w+:.-]*://\S", name):
        matches = _expand_url(name)
    else:
        name = os.path.expanduser(name)  # noqa: PTH111 (Path would respell the name)
        if _exists(name):
            return [name]
        is_pattern = _WILDCARD.search(name) and "\0" not in name
        matches = glob.glob(name, recursive=True) if is_pattern else []  # noqa: PTH207
        if "**" in name:
            matches = [match for match in matches if not Path(match).is_dir()]
    if matches:
        return sorted(matches)
    if isinstance(given, str) and not re.search(r"[/\\]|\.\w+$", name):
        raise UsageError(
            f"There is no file {name[:60]!r}. A lone string is a path; put texts in a list."
        )
    raise DataError(f"{name[:300]}: no {'file matches' if '*' in name else 'such file or folder'}.")


def _expand_url(url: str) -> list[str]:
    system, path = file_system(url)
    try:
        with suppress(FileNotFoundError):
            system.info(path)
            return [url]
        found = system.glob(path, detail=True) if _WILDCARD.search(path) else {}
    except Exception as error:  # each storage library has its own, as for missing credentials
        raise DataError(f"{url}: cannot be read: {error}.") from error
    if "**" in path:  # it matches the files in a folder too, which must not be read twice
        found = [match for match in found if found[match]["type"] != "directory"]
    return [url_beside(url, match) for match in found]


def _exists(name: str) -> bool:
    try:
        os.stat(name)  # noqa: PTH116 (Path("") is the current folder)
    except OSError as error:
        if error.errno == errno.EACCES:
            raise DataError(f"{name}: cannot be read: {error.strerror}.") from error
        return False
    except ValueError:
        return False
    return True


def _without_repeats(names: list[str]) -> list[str]:
    """A file that is read twice would be removed as a copy of itself."""
    unique: dict[str, str] = {}
    for name in names:
        key = name if is_url(name) or name == "-" else os.path.realpath(name)
        if key in unique:
            warn(f"{name} is named more than once; reading it once.")
        unique.setdefault(key, name)
    return list(unique.values())


def _is_folder(name: str) -> bool:
    if not is_url(name):
        return Path(name).is_dir()
    system, path = file_system(name)
    return not name.startswith("http") and bool(system.isdir(path))


def _walk(folder: str) -> Iterator[File]:
    if is_url(folder):
        system, root = file_system(folder)
        for path in system.find(root):
            yield File(url_beside(folder, path), path[len(root) :].lstrip("/"))
        return

    def refuse(error: OSError) -> None:
        raise DataError(f"{error.filename}: cannot be read: {error.strerror}.")

    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        inside = Path(parent).relative_to(folder)
        for name in names:
            if (path := Path(parent, name)).is_file():
                yield File(str(path), (inside / name).as_posix())


def shards_in(folder: str) -> list[File]:
    """The tables that reading a folder would find."""
    return _shards(_visible_files(folder))


def _visible_files(folder: str) -> list[File]:
    files = (file for file in _walk(folder) if not _HIDDEN.search(file.relative))
    return sorted(files, key=lambda file: file.relative)


def _tables(files: Sequence[File]) -> list[File]:
    return [file for file in files if format_of_name(file.relative) not in (None, "txt")]


def _shards(files: Sequence[File]) -> list[File]:
    return [file for file in _tables(files) if not _METADATA.search(file.relative)]


def _folder_files(folder: str, settings: Settings) -> tuple[list[File], bool]:
    """The files to read in a folder, and whether each is one document."""
    files = _visible_files(folder)
    _refuse_index(folder, files)
    suffixes = {file: split_suffixes(file.relative)[0] for file in files}
    tables = _shards(files) or _tables(files)
    documents = [file for file in files if suffixes[file] in DOCUMENT_SUFFIXES]
    # Mail folders and the like have no extensions; beside other files, those are licences and such.
    bare = [file for file in files if not suffixes[file].strip(".0123456789")]
    if len(bare) > len(documents) + len(tables):
        documents = sorted(documents + bare, key=lambda file: file.relative)
    notes = [file for file in documents if re.match(r"(?i)readme|licen[cs]e", file.relative)]
    if settings.format and settings.format != "txt":
        tables = [f for f in tables if format_of_name(f.relative) == settings.format] or tables
    are_documents = len(documents) - len(notes) > len(tables) or not tables
    chosen = documents if are_documents else tables
    if not chosen:
        raise DataError(
            f"{folder}: no file in this folder is text, Markdown, HTML or a table that can be read."
        )
    if left := sorted(set(files) - set(chosen), key=lambda file: file.relative):
        examples = ", ".join(file.relative for file in left[:3])
        warn(
            f"{folder}: reading its {'documents' if are_documents else 'tables'}, and leaving out "
            f"{len(left):,} other file{'s' if len(left) > 1 else ''} ({examples}"
            f"{', ...' if len(left) > 3 else ''}). A glob chooses files exactly."
        )
    return chosen, are_documents


def _refuse_index(folder: str, files: Sequence[File]) -> None:
    for manifest in (file for file in files if file.relative == "manifest.json"):
        with manifest.open() as stored:
            if b'"docsim-index"' in stored.read(200):
                raise UsageError(
                    f"{folder} is a saved index, but documents are needed here. "
                    "Name the files that it was built from."
                )


def _documents(files: Sequence[File], settings: Settings, folder: str | None) -> Input:
    from docsim.io.readers.documents import DocumentFiles

    name = folder or files[0].name
    return Input(partial(DocumentFiles, name, files, settings), files, folder)


def _name_apart(inputs: Sequence[Input]) -> None:
    """Where inputs come from several places, name their files from the folder they share."""
    files = [file for input in inputs for file in input.files if not isinstance(file, Pipe)]
    roots = {file.path.removesuffix(file.relative) for file in files}
    if len(roots) > 1:
        parts = [PurePosixPath(os.path.normpath(root)).parts for root in roots]
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, zip(*parts, strict=False))))
        for file in files:
            own = PurePosixPath(os.path.normpath(file.path)).parts[shared:]
            file.relative = "/".join(part.strip("/:") for part in own).lstrip("/")

"""Resolving what the user names (files, globs, folders, URLs, objects) into inputs to read."""

import errno
import glob
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby, takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from docsim.core.lazy import light_dataclass
from docsim.core.monitor import warn
from docsim.core.spill import Spool
from docsim.errors import DataError, MissingInputError, UsageError
from docsim.io.formats.detection import find_partitions, open_source, record_format_of_start
from docsim.io.formats.source import Partition, Source
from docsim.io.formats.table import DOCUMENT_SUFFIXES, format_of_name
from docsim.io.options import Settings
from docsim.io.storage.files import (
    OFFICE_SUFFIXES,
    STANDARD_INPUT,
    EarlyFile,
    File,
    cause_of,
    file_system,
    head_of,
    is_binary,
    is_email,
    is_plain_http,
    is_source_code,
    is_url,
    may_be_archive,
    some_names,
    url_beside,
    with_descriptions,
    without_secrets,
)
from docsim.io.storage.pipes import Pipe

_WILDCARD = re.compile(r"[*?\[]")
_URL = re.compile(r"\w[\w+:.-]*://\S")
_SINGLE_DOCUMENT_SUFFIXES = tuple(
    suffix for suffix in DOCUMENT_SUFFIXES if not format_of_name(f"a{suffix}")
)


@light_dataclass
class Paths:
    """A list of file names, wrapped because a plain list of strings would be read as texts."""

    paths: Sequence[str]
    started: dict[str, EarlyFile] | None = None
    """The files that are being read already. The first corpus to use one takes it out."""


@light_dataclass
class Input:
    """One file of records, one set of document files or one object, not yet opened."""

    open: Callable[[], Source]
    files: Sequence[File] = ()
    folder: str | None = None
    """The folder or archive that the user named, if the files were found in one."""


@light_dataclass
class _Found:
    """The files that one path or URL resolves to."""

    files: Sequence[File]
    are_documents: bool
    folder: str | None = None
    top: str = ""
    """The top folder that an archive wraps all its files in, which is not a label."""


def find_inputs(given: Any, settings: Settings, sought: Sequence[str], spool: Spool) -> list[Input]:
    """Resolve paths, a binary stream or a Python object into unopened inputs.

    `sought` are the columns that the user named. `spool` keeps what is fetched from URLs.
    """
    from_glob = False
    if hasattr(given, "readinto"):
        pipe = Pipe(str(getattr(given, "name", "the stream")), given)
        found = [_Found([pipe], settings.format == "files")]
    elif (names := path_names(given)) is None:
        from docsim.io.formats.objects import sources_of_object

        return [Input(partial(_as_opened, source)) for source in sources_of_object(given)]
    else:
        _forget_listings(names)
        matches = [match for pattern in names for match in _expand(pattern, given)]
        from_glob = matches != list(names)
        started = (isinstance(given, Paths) and given.started) or {}
        found = _join_documents(
            [
                _find(name, settings, spool, started.pop(name, None))
                for name in _without_repeats(matches)
            ]
        )
        if not settings.format and _are_several_files_of_lines(found):
            warn(
                "Each line of these .txt files is a document. For one a file, set `--format files`."
            )
    _warn_of_bypassed_log(found)
    _name_apart(with_descriptions(file for each in found for file in each.files))
    tables = [file for each in found if not each.are_documents for file in each.files]
    partitions = find_partitions(tables, from_glob)
    inputs = []
    for each in found:
        if each.are_documents:
            inputs.append(Input(partial(_open_documents, each, settings), each.files, each.folder))
            continue
        for file in each.files:
            opener = partial(_open_records, file, settings, sought, partitions.get(file))
            inputs.append(Input(opener, [file], each.folder))
    return inputs


def _are_several_files_of_lines(found: Sequence[_Found]) -> bool:
    """Whether the user named several .txt files that will be read as one document a line."""
    named = (file for each in found if not each.folder for file in each.files)
    texts = [it for it in named if format_of_name(it.name) == "txt" and not it.is_pipe]
    return len(texts) > 1 and not record_format_of_start(head_of(texts[0]))


def _warn_of_bypassed_log(found: Sequence[_Found]) -> None:
    """Warn if the first Parquet input is a part of a table with a log, and not the whole folder."""
    part = next((each for each in found if each.files[0].suffix == ".parquet"), None)
    if part is None or not part.files[0].is_seekable or "::" in part.files[0].path:
        return
    path = part.files[0].path.replace(os.sep, "/")
    root = re.sub(r"(/[^/]+=[^/]*)*/[^/]*$", "", path)
    logs = {
        "a Delta Lake table": (root, "_delta_log"),
        "a Hudi table": (root, ".hoodie"),
        "an Iceberg table": (root.removesuffix("/data"), "metadata/*.metadata.json"),
    }
    inside = path.removesuffix(part.files[0].relative)
    for kind, (table, log) in logs.items():
        if part.folder and f"{table}/".startswith(inside):
            continue
        with suppress(DataError):  # a store may allow reading, but not listing
            if _has_match(table, log):
                warn(
                    f"{without_secrets(table)} is {kind}. Its files are read without its log, so "
                    "deleted and replaced rows count too. Name the table's folder instead."
                )
                return


def _has_match(folder: str, pattern: str) -> bool:
    if is_url(folder):
        return not folder.startswith("http") and bool(_expand_url(f"{folder}/{pattern}"))
    return bool(glob.glob(pattern, root_dir=folder))  # noqa: PTH207


def _find(name: str, settings: Settings, spool: Spool, early: EarlyFile | None) -> _Found:
    """Resolve one name, free of wildcards: a pipe, a folder, an archive or a file."""
    if name == "-":
        return _Found([Pipe(STANDARD_INPUT, sys.stdin.buffer)], settings.format == "files")
    if _is_folder(name):
        from docsim.io.storage.folders import choose_files, walk

        files = list(walk(name, spool))
        return _Found(*choose_files(without_secrets(name), files, settings), name)
    if is_url(name):
        from docsim.io.storage.remote import file_at

        file = file_at(name, spool=spool)
    elif Path(name).is_file():
        file = early if early and early.is_unchanged() else File(name)
    else:
        return _Found([Pipe(name)], settings.format == "files")
    if may_be_archive(file):
        from docsim.io.storage.archives import Archive
        from docsim.io.storage.folders import choose_files, top_folder

        if (members := Archive(file, settings.max_record_size).members()) is not None:
            top = top_folder(members)
            return _Found(*choose_files(file.name, members, settings, top), name, top)
    return _Found([file], _is_one_document(file, settings.format))


def _is_one_document(file: File, format: str | None) -> bool:
    if format == "files" or file.suffix in OFFICE_SUFFIXES:
        return True
    if is_email(file):
        return format not in ("txt", "mbox")
    if format or format_of_name(file.name):
        return False
    return file.suffix in _SINGLE_DOCUMENT_SUFFIXES or is_source_code(file)


def _join_documents(found: Sequence[_Found]) -> list[_Found]:
    """Merge consecutive document files into one input, leaving out binary files."""
    joined: list[_Found] = []
    binary: list[str] = []
    for are_loose, group in groupby(found, lambda each: each.are_documents and not each.folder):
        if not are_loose:
            joined += group
            continue
        files = []
        for file in (file for each in group for file in each.files):
            # A page or a message that is not text is damaged. Reading it reports that.
            is_known = file.suffix in DOCUMENT_SUFFIXES or is_email(file)
            if is_known or not is_binary(file):
                files.append(file)
            else:
                binary.append(file.name)
        joined += [_Found(files, True)] if files else []
    if binary and not joined:
        raise DataError(f"There is no text to read in {some_names(binary, 'binary file')}.")
    if binary:
        warn(f"Leaving out {some_names(binary, 'binary file')}.")
    return joined


def _as_opened(source: Source) -> Source:
    return source


def _open_documents(found: _Found, settings: Settings) -> Source:
    from docsim.io.formats.documents import DocumentFiles

    return DocumentFiles(
        found.files, settings, found.folder and without_secrets(found.folder), found.top
    )


def _open_records(
    file: File, settings: Settings, sought: Sequence[str], partition: Partition | None
) -> Source:
    source = open_source(file, settings, sought)
    if not partition:
        return source
    from docsim.io.formats.partitions import with_partition

    return with_partition(source, partition)


def path_names(given: Any) -> Sequence[str] | None:
    """Return the paths in what the user gave, or `None` if that is not a path or a list of them."""
    if isinstance(given, Paths):
        return given.paths
    if isinstance(given, str | os.PathLike):
        return [os.fspath(given)]
    if isinstance(given, list | tuple) and given and isinstance(given[0], os.PathLike):
        return [os.fspath(path) for path in given]
    return None


def in_few_words(names: Sequence[str] | None) -> str:
    """Name the inputs for the title of a page: `a.csv and 2 more`."""
    first, *others = dict.fromkeys(map(without_secrets, names or ["the given texts"]))
    return f"{first} and {len(others):,} more" if others else first


def _expand(name: str, given: Any) -> list[str]:
    """Return the sorted paths that a name or glob matches, and raise if there are none."""
    if name == "-":
        return [name]
    if _URL.match(name):
        matches = _expand_url(name)
    else:
        name = os.path.expanduser(name)  # noqa: PTH111 (Path would respell the name)
        if _exists(name):
            return [name]
        is_pattern = _WILDCARD.search(name) and "\0" not in name
        matches = glob.glob(name, recursive=True) if is_pattern else []  # noqa: PTH207
        if "**" in name:
            matches = [match for match in matches if not Path(match).is_dir()]
    from docsim.io.storage.folders import WORK_FOLDER, report_unfinished

    named = set(WORK_FOLDER.findall(name))
    if unfinished := {it for it in matches if not named.issuperset(WORK_FOLDER.findall(it))}:
        matches = [match for match in matches if match not in unfinished]
        paths = sorted(map(without_secrets, unfinished))
        report_unfinished(without_secrets(name), paths, are_all=not matches)
    if matches:
        return sorted(matches, key=lambda match: match.replace(os.sep, "/"))  # on Windows too
    if isinstance(given, str) and not re.search(r"[/\\]|\.\w+$", name):
        raise UsageError(
            f"There is no file {name[:60]!r}. A lone string is a path; put texts in a list."
        )
    name = without_secrets(name)
    cause = "no file matches" if "*" in name else "no such file or folder"
    error = MissingInputError(f"{name[:300]}: {cause}.")
    error.name = name
    raise error


def _forget_listings(names: Sequence[str]) -> None:
    """Clear fsspec's listings, which it caches for the whole process and would miss new files."""
    for name in names:
        if _URL.match(name) and not is_plain_http(name):
            file_system(name)[0].invalidate_cache()


def _expand_url(url: str) -> list[str]:
    if is_plain_http(url) and not re.match(r"\w+://[^/]*/[^?]*[*\[]", url):
        return [url]
    system, path = file_system(url)
    try:
        with suppress(FileNotFoundError):
            system.info(path)
            return [url]
        found = system.glob(path, detail=True) if _WILDCARD.search(path) else {}
    except Exception as error:  # each storage library has its own, as for missing credentials
        raise DataError(f"{without_secrets(url)}: cannot be read: {cause_of(error)}.") from None
    if "**" in path:  # it matches a folder and its files, which must not be read twice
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
    """Drop repeated names, since a file that is read twice would be removed as its own copy."""
    unique: dict[str, str] = {}
    for name in names:
        key = name if is_url(name) or name == "-" else os.path.realpath(name)
        if key in unique:
            warn(f"{without_secrets(name)} is named more than once; reading it once.")
        unique.setdefault(key, name)
    return list(unique.values())


def _is_folder(name: str) -> bool:
    if not is_url(name):
        return Path(name).is_dir()
    if name.startswith("http"):
        return False
    system, path = file_system(name)
    return bool(system.isdir(path))


def _name_apart(files: Sequence[File]) -> None:
    """Make each file's `relative` name start from the deepest folder that all inputs share."""
    files = [file for file in files if not file.is_pipe]
    paths = [_with_slashes(file.name if is_url(file.path) else file.path) for file in files]
    roots = {path.removesuffix(file.relative) for path, file in zip(paths, files, strict=True)}
    if len(roots) > 1:
        parts = [PurePosixPath(root).parts for root in roots]
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, zip(*parts, strict=False))))
        for file, path in zip(files, paths, strict=True):
            own = PurePosixPath(path).parts[shared:]
            file.relative = "/".join(part.strip("/:") for part in own).lstrip("/")


def _with_slashes(path: str) -> str:
    """Normalise a path with forward slashes, on Windows too, since it may become an id."""
    return os.path.normpath(path).replace(os.sep, "/")

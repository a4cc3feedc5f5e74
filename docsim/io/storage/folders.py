"""Choosing what to read of a folder or an archive: its tables, its documents or all its text."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from docsim.core.monitor import warn
from docsim.core.spill import Spool
from docsim.errors import DataError, UsageError
from docsim.io.formats.detection import record_format_of_start
from docsim.io.formats.table import (
    CITATION_FORMATS,
    DOCUMENT_SUFFIXES,
    RECORD_FORMATS,
    binary_format_of_content,
    format_of_name,
)
from docsim.io.options import Settings
from docsim.io.storage.files import (
    OFFICE_SUFFIXES,
    File,
    file_system,
    has_known_suffix,
    head_of,
    is_binary,
    is_email,
    is_source_code,
    is_url,
    some_names,
    url_beside,
    with_descriptions,
)
from docsim.io.storage.remote import file_at
from docsim.io.storage.saved_datasets import saved_shards
from docsim.io.storage.table_logs import current_files

# A maildir's sub-folders, such as .Sent, are not meant to be hidden.
_HIDDEN = re.compile(r"(^|/)(\.(?![^/]+/(cur|new)/\d)|~\$|__MACOSX/|_SUCCESS$)")
# What Hugging Face, Spark and Delta Lake leave beside a data set's shards.
_METADATA = re.compile(r"(^|/)((dataset_(infos?|dict)|state)\.json$|_(delta_log|spark_metadata)/)")
WORK_FOLDER = re.compile(
    r"(?:^|[/\\])(_temporary\d*|_(?:task_)?tmp\.[^/\\]+|__magic(?:_job-[^/\\]+)?|_impala_insert_staging)"
    r"(?=[/\\]|$)"
)
"""Where Hadoop, Spark, Hive and Impala keep the output of tasks that have not been committed."""
_NOTE = re.compile(r"readme|licen[cs]e", re.IGNORECASE)
# Tables that belong to a program, and scripts that belong to a web page.
_PROJECT_FILE = re.compile(r"(^|/)(package(-lock)?|[jt]sconfig[\w.]*|composer|deno|bower)\.json$")
_FIXTURE = re.compile(r"(^|/)(tests?|fixtures?|testdata|examples?|locales?|node_modules|__\w+__)/")
_PAGE_ASSET = re.compile(r"(_files|(^|/)(_?static|assets|js))/.*\.js$|\.min\.js$|\.css$")
_MIN_FILES_BESIDE_TABLES = 3
_MIN_FILE_WEIGHT = 4096
_MAX_SIZED_FILES = 10


def walk(folder: str, spool: Spool | None = None) -> Iterator[File]:
    """Yield the files under a local or remote folder.

    Hidden local folders are skipped, except those of a maildir and the log of a Hudi table.
    """
    if is_url(folder):
        system, root = file_system(folder)
        for path in system.find(root):
            yield file_at(url_beside(folder, path), path[len(root) :].lstrip("/"), spool)
        return

    def refuse(error: OSError) -> None:
        raise DataError(f"{error.filename}: cannot be read: {error.strerror}.")

    visited = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") or name == ".hoodie" or Path(parent, name, "cur").is_dir()
        )
        inside = Path(parent).relative_to(folder)
        for name in names:
            if (path := Path(parent, name)).is_file():
                yield File(str(path), (inside / name).as_posix())


def shards_in(folder: str) -> list[File]:
    """Return the tables that reading a folder would find."""
    return _data_tables(_visible(walk(folder)))


def top_folder(files: Iterable[File]) -> str:
    """Return the folder, with its slash, that an archive wraps all its files in; else empty."""
    tops = {"".join(file.relative.partition("/")[:2]) for file in _visible(files)}
    return top if len(tops) == 1 and (top := tops.pop()).endswith("/") else ""


def choose_files(
    folder: str, found: Sequence[File], settings: Settings, top: str = ""
) -> tuple[list[File], bool]:
    """Return the files to read, and whether each is one document. `top` is from `top_folder`."""
    from docsim.io.formats.extraction import INSTALL_REMEDY, can_read

    files = _visible(found)
    if unfinished := [file.relative for file in files if WORK_FOLDER.search(file.relative)]:
        files = [file for file in files if not WORK_FOLDER.search(file.relative)]
        report_unfinished(folder, unfinished, are_all=not files)
    _refuse_index(folder, files)
    chosen, kind = _choose(files, settings, top)
    if not chosen:
        raise DataError(
            f"{folder}: no file in it is text, a PDF or Word document, or a table that can be read."
            + " Name archives themselves, as in 'FOLDER/*.zip'."
            * any(file.suffix in (".zip", ".tar", ".tgz") for file in files)
        )
    if kind == "tables":
        chosen = saved_shards(folder, chosen, files)
    unreadable = {file for file in chosen if not can_read(file.suffix)}
    if any(not _NOTE.match(f.relative.removeprefix(top)) for f in set(chosen) - unreadable):
        chosen = [file for file in chosen if file not in unreadable]
    if left := sorted(file.relative for file in set(files) - set(with_descriptions(chosen))):
        noun = "binary file" if kind == "text files" and not unreadable else "other file"
        remedy = "An output folder does not get what is left out."
        if any(format_of_name(name) == "warc" for name in left):
            remedy += " To read the web archives, set `--format warc`."
        elif kind == "documents" or (kind == "tables" and len(left) > len(chosen)):
            remedy += " To read each text file as one document, set `--format files`."
        warn(
            f"{folder}: reading its {kind}, and leaving out {some_names(left, noun)}. "
            + (INSTALL_REMEDY if unreadable else remedy)
        )
    return (current_files(folder, chosen, found), False) if kind == "tables" else (chosen, True)


def report_unfinished(name: str, paths: Sequence[str], *, are_all: bool) -> None:
    """Warn that paths in a `WORK_FOLDER` are left out, or raise if an input has no others."""
    what = f"the work of a running or failed job, {some_names(paths, 'path')}"
    if are_all:
        raise DataError(f"{name} has only {what}. To read that, name its own folder.")
    warn(f"{name}: leaving out {what}.")


def _choose(files: list[File], settings: Settings, top: str) -> tuple[list[File], str]:
    """Return the files to read, and their kind: `tables`, `documents` or `text files`."""
    if settings.format == "files":
        return _text_files(files), "text files"
    crawls = _crawls(files, settings)
    others = {it for it in files if not _NOTE.match(it.relative.removeprefix(top))} - set(crawls)
    if crawls and (settings.format == "warc" or not others):
        return crawls, "tables"
    chosen, kind = _choose_beside_crawls(files, settings, top)
    # Tables, documents and code come before web archives; a crawler's logs and indexes do not.
    content = (it for it in chosen if it in others and (kind != "text files" or is_source_code(it)))
    if crawls and not (set(crawls).isdisjoint(chosen) and any(content)):
        return crawls, "tables"
    return chosen, kind


def _choose_beside_crawls(
    files: list[File], settings: Settings, top: str
) -> tuple[list[File], str]:
    """Choose as `_choose` does, with web archives counting as files of no known kind."""
    all_tables = [file for file in _tables(files) if format_of_name(file.relative) != "warc"]
    tables = _data_tables(all_tables) or all_tables
    documents = [file for file in files if file.suffix in DOCUMENT_SUFFIXES]
    # Corpora of messages often have no extensions; beside other files, those are licences and such.
    bare = [file for file in files if not file.suffix.strip(".0123456789")]
    if len(bare) > len(documents) + len(tables):
        if not tables and binary_format_of_content(head_of(bare[0])) == "parquet":
            return bare, "tables"  # as Hive and Athena name them
        documents += _text_files(bare)
    prose = [file for file in documents if not _NOTE.match(file.relative.removeprefix(top))]
    if prose and settings.format != "txt" and all(map(_holds_citations, prose)):
        return _visible([*tables, *prose]), "tables"
    asked_for = [file for file in tables if format_of_name(file.relative) == settings.format]
    tables = asked_for or _without_stray_records(tables, prose)
    extracted = [file for file in files if file.suffix in OFFICE_SUFFIXES or is_email(file)]
    wants_tables = tables and (asked_for or set(settings.text) - {"text"})
    if not wants_tables:
        known = {*documents, *extracted, *all_tables}
        others = [f for f in files if f not in known and not _PAGE_ASSET.search(f.relative)]
        if _is_mostly_other_text(others, len(prose) + len(extracted), tables):
            return _text_files(files), "text files"
    if (
        len(prose) > len(tables)
        or not tables
        or (not wants_tables and _outweigh_tables(extracted, tables))
    ):
        if chosen := _visible({*documents, *extracted}):
            return chosen, "documents"
        return _text_files(files), "text files"
    return tables, "tables"


def _crawls(files: list[File], settings: Settings) -> list[File]:
    """Return a folder's WARC files, if they are asked for or outweigh its tables and documents.

    Crawlers leave indexes, logs and lists of pages beside them, so size counts and not number.
    """

    def is_warc(file: File) -> bool:
        with suppress(DataError):  # such a file may yet be left out
            return binary_format_of_content(head_of(file)) == "warc"
        return False

    tables, documents = _data_tables(files), [it for it in files if it.suffix in DOCUMENT_SUFFIXES]
    crawls = [file for file in tables if format_of_name(file.relative) == "warc"]
    if not crawls:  # the largest of the first few files of no known kind stands for them all
        known = {*tables, *documents}
        unknown = [file for file in files if file not in known and not has_known_suffix(file)]
        if unknown and is_warc(max(unknown[:_MAX_SIZED_FILES], key=lambda file: file.size())):
            crawls = list(filter(is_warc, unknown))
    if not crawls or settings.format == "warc":
        return crawls
    others = {*tables, *documents}.difference(crawls)
    if settings.format and any(format_of_name(it.relative) == settings.format for it in others):
        return []
    return crawls if sum(it.size() for it in crawls) >= sum(it.size() for it in others) else []


def _holds_citations(file: File) -> bool:
    """Whether a .txt file holds citations, as the exports of PubMed and Web of Science do."""
    return file.suffix == ".txt" and record_format_of_start(head_of(file)) in CITATION_FORMATS


def _is_mostly_other_text(others: list[File], documents: int, tables: list[File]) -> bool:
    """Whether a folder is mainly `others`, the files that are neither documents nor tables."""
    if not tables:
        return len(others) > documents and len(_text_files(others)) > documents
    # Only code counts here: logs, checksums and the like often stand beside a data set.
    code = list(filter(is_source_code, others))
    data = [file for file in tables if not _PROJECT_FILE.search(file.relative)]
    if len(code) > 1:
        data = [file for file in data if not _FIXTURE.search(file.relative)]
    return len(code) > documents and (not data or _outweigh_tables(code, data))


def _outweigh_tables(files: Sequence[File], tables: Sequence[File]) -> bool:
    """Whether `files`, and not `tables`, are a folder's main content.

    A few scripts or papers beside a table, or many beside a huge one, only accompany it.
    """

    def weight(some: Sequence[File]) -> int:
        return len(some) * sum(max(file.size(), _MIN_FILE_WEIGHT) for file in some)

    is_more = len(files) >= max(_MIN_FILES_BESIDE_TABLES, len(tables) + 1)
    return is_more and weight(files) > weight(tables)


def _without_stray_records(tables: list[File], prose: Sequence[File]) -> list[File]:
    """Drop citation files and mailboxes, such as a citation.bib, unless they are the majority."""
    plain = [f for f in tables if format_of_name(f.relative) not in RECORD_FORMATS]
    return tables if len(tables) - len(plain) > max(len(plain), len(prose)) else plain


def _visible(files: Iterable[File]) -> list[File]:
    visible = (file for file in files if not _HIDDEN.search(file.relative))
    return sorted(visible, key=lambda file: file.relative)


def _text_files(files: Sequence[File]) -> list[File]:
    return [file for file in files if not is_binary(file)]


def _tables(files: Sequence[File]) -> list[File]:
    return [file for file in files if format_of_name(file.relative) not in (None, "txt")]


def _data_tables(files: Sequence[File]) -> list[File]:
    return [file for file in _tables(files) if not _METADATA.search(file.relative)]


def _refuse_index(folder: str, files: Sequence[File]) -> None:
    for manifest in (file for file in files if file.relative == "manifest.json"):
        with manifest.open() as stored:
            if b'"docsim-index"' in stored.read(200):
                raise UsageError(
                    f"{folder} is a saved index, but documents are needed here. "
                    "Name the files that it was built from."
                )

"""The table of formats, and telling a format or a compression from a name or from first bytes.

This module imports no format and no heavy library, so options and `--help` can use its names.
"""

import re
from importlib import import_module
from pathlib import PurePosixPath
from types import ModuleType
from typing import Literal, NamedTuple

from docsim.errors import require_choice


class Format(NamedTuple):
    """One row of the table of formats."""

    name: str
    """The value of `--format`, and a file's extension."""
    title: str
    """The name in messages."""
    module: str
    """The module of this package that reads and writes it."""
    kind: Literal["table", "citations", "records", "documents"]
    """What the format holds. Only a table can be written from any input."""
    aliases: tuple[str, ...] = ()
    """Other names and extensions."""
    magic: bytes | None = None
    """For a binary format, a pattern that matches the start of a file."""
    first_record: bytes | None = None
    """For records of several lines, a pattern that matches the start of the first."""
    each_line: bytes | None = None
    """For records of one line, a pattern that is found in the first line and in most others."""

    def load(self) -> ModuleType:
        return import_module(f"{__package__}.{self.module}")


MBOX_FROM_LINE = (
    rb"From (?<![^\r\n]From )"
    rb"(?:\S+ [^\r\n]{0,80}\d:\d\d[^\r\n]{0,30}\d{4}[^\r\n]*+|[^\s@]+@\S+ *|MAILER-DAEMON *|-? *)"
)
"""A pattern for the `From ` line that starts a message in a mailbox."""
WOS_TABLE_HEADER = rb"PT(?:\t[A-Z][A-Z0-9]){2,}(?<=\tTI)[\t\r\n]"
"""A pattern for the header of Web of Science's tab-delimited export."""
WARC_START = rb"WARC/\d\.\d\d?\r?\n"
"""A pattern for the first line of a WARC record."""

_BREAK = rb"[ \t]*[\r\n]+"
_RIS = rb"TY {1,2}- [^\r\n]{0,40}[\r\n]+[A-Z][A-Z0-9] {1,2}-"
_MEDLINE = rb"(?:PMID- +\d+|PMC - PMC\d+|OWN - \w+)%s[A-Z][A-Z ]{3}- " % _BREAK
_WOS = rb"FN [^\r\n]*[\r\n]+VR \d|PT [A-Z]%s[A-Z][A-Z0-9] |%s" % (_BREAK, WOS_TABLE_HEADER)
_BIBTEX = (
    rb"[ \t]*@(?:(?i:string|preamble|comment)\s*[{(]|[A-Za-z]+\s*[{(][^,=\r\n]*,\s*[\w-]+\s*=)"
)
_MBOX = MBOX_FROM_LINE + rb"[\r\n]+(?:[A-Za-z][\w-]*:[^\r\n]*[\r\n]+(?:[ \t][^\r\n]*[\r\n]+)*){2}"
_FASTTEXT = rb"^\s*__label__\S|\s__label__[^\s\",]+\s*$"
_ARROW = rb"ARROW1\x00|\xff\xff\xff\xff"

_TABLE = (
    Format("jsonl", "JSON Lines", "jsonl", "table", ("ndjson", "jsonlines")),
    Format("json", "JSON", "jsonl", "table"),
    Format("csv", "CSV", "csv", "table"),
    Format("tsv", "TSV", "csv", "table", ("tab",)),
    Format("parquet", "Parquet", "parquet", "table", ("pq",), magic=rb"PAR1[\x00-\x1f]"),
    Format("arrow", "Arrow", "arrow", "table", ("feather", "ipc", "arrows"), magic=_ARROW),
    Format("xlsx", "Excel", "excel", "table", ("excel",), magic=rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    Format("txt", "plain text", "plain_text", "table", ("text",)),
    Format("ris", "RIS", "tagged", "citations", first_record=_RIS),
    Format("medline", "MEDLINE", "tagged", "citations", ("nbib",), first_record=_MEDLINE),
    Format("wos", "Web of Science", "tagged", "citations", ("ciw",), first_record=_WOS),
    Format("bibtex", "BibTeX", "bibtex", "citations", ("bib",), first_record=_BIBTEX),
    Format("mbox", "mbox", "mail", "records", ("mbx",), first_record=_MBOX),
    Format("fasttext", "fastText", "labelled", "records", each_line=_FASTTEXT),
    Format("warc", "WARC", "warc", "records", ("wet",), magic=WARC_START),
    Format("files", "whole files", "documents", "documents"),
)
FORMATS = {row.name: row for row in _TABLE}
"""The formats that can be read, by name. With `files`, each file is one document."""
WRITABLE_FORMATS = tuple(row.name for row in _TABLE if row.kind == "table")
"""The formats in which any rows can be written."""
CITATION_FORMATS = tuple(row.name for row in _TABLE if row.kind == "citations")
RECORD_FORMATS = tuple(row.name for row in _TABLE if row.kind in ("citations", "records"))
"""The formats that are written only from inputs of their own kind."""
BINARY_FORMATS = tuple(row.name for row in _TABLE if row.magic)

READ_ONLY_SUFFIXES = {
    ".docx": "Word",
    ".pdf": "PDF",
    ".eml": "email",
    ".zip": "zip",
    ".tar": "tar",
    ".tgz": "tar",
}
"""The extensions of files that are read but never written, each with its name in messages."""
HTML_SUFFIXES = (".html", ".htm", ".xhtml")
DOCUMENT_SUFFIXES = (".txt", ".text", ".md", ".markdown", ".rst", *HTML_SUFFIXES)
"""The extensions of prose files, which in a folder are one document each."""
_COMPRESSION_SUFFIXES = {".gz": "gzip", ".zst": "zstd", ".zstd": "zstd", ".bz2": "bz2", ".xz": "xz"}
_COMPRESSION_MARKS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
}
_ALIASES = {alias: row.name for row in _TABLE for alias in row.aliases}
_MAX_BANNER_LINES = 20
_MAX_SEARCHED_BYTES = 1 << 16


def format_named(name: str | None) -> str | None:
    """Return the format that a `format` option names, or raise if there is no such format."""
    if name is None:
        return None
    spelled = str(name).lower().lstrip(".")
    format = _ALIASES.get(spelled, spelled)
    require_choice("format", format, FORMATS)
    return format


def format_of_name(name: str) -> str | None:
    """Return the format that a file's extension stands for, if any."""
    extension = split_suffixes(name)[0][1:]
    format = _ALIASES.get(extension, extension)
    return format if format in (*WRITABLE_FORMATS, *RECORD_FORMATS) else None


def links_of(url: str) -> list[str]:
    """Split a chained fsspec URL at each `::`, except inside an IPv6 address."""
    return re.split(r"::(?![\da-fA-F:.]*\])", url)


def split_suffixes(name: str) -> tuple[str, str | None]:
    """Return a file's extension and its compression: `.jsonl` and `gzip` for `a.jsonl.gz`."""
    if "://" in name:  # of a chain such as zip://a.csv::all.zip, the first URL names the file
        name = next((link for link in links_of(name) if "://" in link), name)
        name = name.partition("?")[0]
    path = PurePosixPath(name.lower())
    compression = _COMPRESSION_SUFFIXES.get(path.suffix)
    return (PurePosixPath(path.stem) if compression else path).suffix, compression


def compression_of_content(head: bytes) -> str | None:
    """Return the compression whose magic number starts `head`, if any."""
    return next((name for name, mark in _COMPRESSION_MARKS.items() if re.match(mark, head)), None)


def binary_format_of_content(head: bytes) -> str | None:
    """Return the binary format whose magic number starts `head`, if any."""
    return next((row.name for row in _TABLE if row.magic and re.match(row.magic, head)), None)


def record_format_of_content(head: bytes, *, banner: bool = True) -> str | None:
    """Detect a record format, such as RIS or mbox, from the start of a file in UTF-8.

    With `banner`, a few lines of other text may stand above the first record.
    """
    head = head[:_MAX_SEARCHED_BYTES]
    above = quotes = 0
    for line in re.finditer(rb"[^\r\n]+", head):
        if line[0].isspace() or line[0].startswith(b"%"):
            continue
        # An open quote means that this is a cell of a table, or a string in a program.
        for row in _TABLE if quotes % 2 == 0 else ():
            if row.first_record and re.compile(row.first_record).match(head, line.start()):
                return row.name
        above, quotes = above + 1, quotes + line[0].count(b'"')
        if not banner or above > _MAX_BANNER_LINES:
            break
    lines = list(filter(None, head.split(b"\n", 100)[:100]))
    for row in _TABLE:
        if row.each_line and lines and re.search(row.each_line, lines[0]):
            matching = sum(bool(re.search(row.each_line, it)) for it in lines)
            if 2 * matching > len(lines):
                return row.name
    return None

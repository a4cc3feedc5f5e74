"""Detecting a file's format, from the `format` option, its name and its first bytes.

This module decides between the formats, and refuses by name the kinds of file that none of them
reads. The format's own module then settles the details, such as a delimiter.
"""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from urllib.parse import unquote

import pyarrow as pa

from docsim.core.lazy import lazy_pattern
from docsim.core.monitor import WarningCollector, muted, warn, watching
from docsim.errors import DataError
from docsim.io.encodings import Encoding
from docsim.io.formats import line_check
from docsim.io.formats.source import Opening, Partition, Source
from docsim.io.formats.table import (
    BINARY_FORMATS,
    FORMATS,
    RECORD_FORMATS,
    WOS_TABLE_HEADER,
    WRITABLE_FORMATS,
    binary_format_of_content,
    format_of_name,
    record_format_of_content,
)
from docsim.io.options import Settings
from docsim.io.storage.compression import DamagedError
from docsim.io.storage.files import BLOCK_SIZE, STANDARD_INPUT, File

_JSON = ("jsonl", "json")
_DELIMITED = {"csv": b",", "tsv": b"\t"}
# The text formats that have a syntax of their own, and so are never tried as CSV or bare lines.
_STRUCTURED = set(WRITABLE_FORMATS) - {*BINARY_FORMATS, *_DELIMITED, "txt"}
_STARTS_AS_JSON = lazy_pattern(rb'\s*(\{\s*["}]|\[\s*(\{|"|\]|$)|\{\s*$)')
_STARTS_AS_JSON_STRING = lazy_pattern(rb'\s*"([^"\\\n]|\\.){0,10000}"\s*(\n|$)')
_STARTS_AS_JSON_OBJECT = lazy_pattern(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_PARTITION_FOLDER = lazy_pattern(r"([^=]+)=(.*)")
_NULL_PARTITIONS = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # the second is DuckDB's
_INTEGER = lazy_pattern(r"0|-?[1-9][0-9]{0,17}")
_SIGNATURE_SIZE = 512
_UNPACK = "Unpack it, and name the files or their folder."
_EXPORT = "Export its rows as CSV, JSON Lines or Parquet."
SAVE_AS_TEXT = "Save a copy as text."
_NO_TEXT = "It has no text to compare."
RENAME = "It is read from a file whose name ends in {}: save a copy under such a name."

# Files that cannot be read: how to tell each, what it is, and the remedy.
_SIGNATURES = (
    (
        rb"SQLite format 3\x00",
        "an SQLite database",
        "Export a table: sqlite3 -header -csv DATABASE 'SELECT * FROM name' > NEW.csv",
    ),
    (rb".{8}DUCK[^ -~]", "a DuckDB database", _EXPORT),
    (rb"%PDF-\d", "a PDF document", RENAME.format(".pdf")),
    (rb".{257}ustar[\x00 ][0 ]", "a tar archive", RENAME.format(".tar or .tar.gz")),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", "Decompress it first."),
    (
        rb"\x80[\x02\x03][\]}(cX]|\x80[\x04\x05]\x95",
        "a Python pickle",
        "Loading one can run code, so it is never done for you. If you trust it, load it in Python "
        "and pass the frame or list to docsim.",
    ),
    (rb"\x93NUMPY", "a NumPy array", "Load it in Python, and pass the array to docsim."),
    (rb"\x89HDF\r\n", "an HDF5 file", _EXPORT),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"ORC[\x00-\x08\x11]", "an ORC file", _EXPORT),
    (rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]", "an R data file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS data file", _EXPORT),
    (rb"<stata_dta>", "a Stata data file", _EXPORT),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"!BDN.{4}S[MO]", "an Outlook mailbox", "Convert it to mbox, for example with readpst."),
    (rb"\{\\rtf1", "an RTF document", SAVE_AS_TEXT),
    (rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a.{2,7}[^ -~]|II\*\x00|MM\x00\*", "an image", _NO_TEXT),
    (rb"\x7fELF", "a program", _NO_TEXT),
)


def open_source(file: File, settings: Settings, sought: Sequence[str]) -> Source:
    """Detect a file's format and open it.

    `sought` are the columns that the user named, or that would be taken without doubt.
    """
    named = format_of_name(file.name)
    start = b""
    with suppress(DamagedError):
        start = next(file.chunks(_SIGNATURE_SIZE), (b"", 0))[0]
    if binary := _binary_format(start, named, settings):
        file.live &= binary in RECORD_FORMATS  # a table is not read record by record
        encoding = Encoding(file.name, None)
        source = Opening(file, binary, settings, sought, encoding, start).open_as(binary)
        if named not in (None, binary):
            warn(f"{file.name} holds {binary} data, and is read as that.")
        return source
    if b"\0" in start or not (settings.format == "txt" or start.startswith(b'{"')):
        for signature, kind, remedy in _SIGNATURES:
            if re.match(signature, start, re.DOTALL):
                raise DataError(f"{file.name} is {kind}. {remedy}")
    if settings.format in BINARY_FORMATS and named is None and file.name != STANDARD_INPUT:
        named = settings.format
    if named in BINARY_FORMATS and settings.format in (None, *BINARY_FORMATS):
        line_check.refuse_web_page(file.name, start.removeprefix(codecs.BOM_UTF8))
        raise DataError(
            f"{file.name} is {'not' if start else 'empty, not'} a file in {named} format. "
            "If it is something else, set `--format`."
        )
    return _open_text(file, named, settings, sought)


def _binary_format(start: bytes, named: str | None, settings: Settings) -> str | None:
    """Return a file's binary format, if any. WARC may be empty, and may also be read as lines."""
    found = binary_format_of_content(start)
    if found == "warc" and settings.format == "txt" and b"\0" not in start:
        return None
    return "warc" if not start and (named or settings.format) == "warc" else found


def _open_text(file: File, named: str | None, settings: Settings, sought: Sequence[str]) -> Source:
    """Open a file that is not binary. `named` is the format that its extension stands for."""
    encoding = Encoding(file.name, settings.encoding)
    may_have_header = (settings.format or named) in _DELIMITED
    with watching(guesses := WarningCollector()):
        head, whole = _read_head(file, encoding, lines=2 if may_have_header else 1)
    records = _record_format(head, named, settings, sought)
    if records == "mbox" and not str(encoding.name).startswith(("utf-16", "utf-32")):
        # Each message names its own character set, so the bytes are left as they are.
        encoding = Encoding(file.name, "utf-8")
        head, _ = _read_head(file, encoding, lines=1)
    else:
        for guess in guesses.warnings:
            warn(guess)
    may_be_page = head.lstrip().startswith(b"<") and "txt" not in (settings.format, named)
    if may_be_page and not (records and record_format_of_content(head)):
        line_check.refuse_web_page(file.name, head)
    if records:
        return Opening(file, records, settings, sought, encoding, head).open_as(records)
    if settings.format in RECORD_FORMATS:  # the content is not in that format, so ignore it
        settings = replace(settings, format=None)
    if named in RECORD_FORMATS:
        named = None
    format = _text_format(file, head, named, settings)
    opening = Opening(file, format, settings, sought, encoding, head, whole)
    if format in _JSON and not _STARTS_AS_JSON.match(head):
        line_check.refuse_structured_text(file.name, head)
    if format in _STRUCTURED:
        return opening.open_as(format)
    if head[:1000].count(0) > max(3, len(head[:1000]) // 20):
        raise DataError(
            f"{file.name} is binary data of no kind that is read. If it is text in UTF-16 or "
            "UTF-32, set `--encoding`."
        )
    if settings.format == "txt":
        return opening.open_as("txt")
    if format not in _DELIMITED or head.lstrip().startswith(b"<?xml"):
        line_check.refuse_structured_text(file.name, head)
    has_tab = settings.format is None and re.match(rb"[^\r\n]*\t", head)
    return opening.open_as("csv" if format != "txt" or has_tab else "txt")


def _read_head(file: File, encoding: Encoding, lines: int) -> tuple[bytes, bool]:
    """Return the start of a file as UTF-8, and whether that is all of it.

    A live pipe is read only until it has given `lines` lines.
    """
    head = b""
    with suppress(DamagedError):
        for chunk, _ in encoding.to_utf8(file.chunks()):
            head += chunk
            if len(head) >= BLOCK_SIZE // 2 or (file.live and head.lstrip().count(b"\n") >= lines):
                return head, False
        return head, True
    return head, False


def _record_format(
    head: bytes, named: str | None, settings: Settings, sought: Sequence[str]
) -> str | None:
    """Return a text file's record format, if any: by content, or else by option or extension."""
    if settings.format == "txt" or re.match(rb'\s*(\[\s*)?\{\s*"', head):
        return None
    is_table = named not in (None, "txt", *RECORD_FORMATS)
    found = record_format_of_content(head, banner=not is_table)
    is_delimited = is_table or settings.format in ("csv", "tsv") or settings.delimiter
    if found and FORMATS[found].each_line and is_delimited:
        return None
    if re.match(WOS_TABLE_HEADER, head) and (is_delimited or _seeks_wos_tags(head, sought)):
        return None
    stated = settings.format or named
    return found or (stated if stated in RECORD_FORMATS and not is_table else None)


def record_format_of_start(start: bytes) -> str | None:
    """Return the record format that a file's first bytes show, in whatever encoding."""
    with muted():
        chunks = list(Encoding("", None, quiet=True).to_utf8([(start, 0)]))
    return record_format_of_content(b"".join(chunk for chunk, _ in chunks))


def _seeks_wos_tags(head: bytes, sought: Sequence[str]) -> bool:
    """Return whether the user names Web of Science columns by tag, as in an ordinary table."""
    tags = head.splitlines()[0].decode(errors="replace").lower().split("\t")
    return any(name.lower() in tags for name in sought if name != "id")


def _text_format(file: File, head: bytes, named: str | None, settings: Settings) -> str | None:
    """Return the format of a text file, or None if it may be a table or is unknown.

    The `format` option also sets the format of standard output, so it is ignored where the content
    contradicts it.
    """
    given = settings.format
    is_json = bool(_STARTS_AS_JSON.match(head))
    is_piped = file.name == STANDARD_INPUT
    is_json_text = named not in _DELIMITED and _STARTS_AS_JSON_STRING.match(head)
    if given == "txt" or (given in _JSON and (is_json or is_json_text)):
        return given
    if given in _STRUCTURED and named is None:
        return given
    if given in _DELIMITED and named in _DELIMITED:
        first_line = re.split(rb"[\r\n]", head, maxsplit=1)[0]
        if _DELIMITED[given] in first_line and _DELIMITED[named] not in first_line:
            return given
    elif given in _DELIMITED and not (is_json and (named in _JSON or is_piped)):
        return given
    may_be_json = named in (*_DELIMITED, "txt") and not settings.delimiter
    if may_be_json and _STARTS_AS_JSON_OBJECT.match(head):
        remedy = "`--format txt`" if named == "txt" else "`--delimiter`"
        warn(f"{file.name} holds JSON, and is read as that. If wrong, set {remedy}.")
        return "jsonl"
    if named:
        return named
    if is_json and not file.is_pipe:
        warn(f"{file.name} looks like JSON, and is read as that. If wrong, set `--format`.")
    return "jsonl" if is_piped or is_json or not head.strip() else None


def find_partitions(files: Sequence[File], from_glob: bool) -> dict[File, Partition]:
    """Return the Hive partition of each file that lies in folders such as `lang=en/`.

    A partition column has one type in all the files.
    """
    found = {
        file: values
        for file in files
        # A plain file in a folder that happens to be called `run=3` is left as it is.
        if ("=" in file.relative or (from_glob and file.name.endswith(".parquet")))
        and (values := _folder_values(file))
    }
    columns = {}
    for name in dict.fromkeys(name for values in found.values() for name in values):
        texts = [values.get(name) for values in found.values()]
        column = pa.array(texts, pa.string())
        are_integers = all(text is None or _INTEGER.fullmatch(text) for text in texts)
        columns[name] = column.cast(pa.int64()) if are_integers and any(texts) else column
    return {file: {name: columns[name][at] for name in columns} for at, file in enumerate(found)}


def _folder_values(file: File) -> dict[str, str | None]:
    """Parse the `name=value` folders in a file's relative path and directly above it."""
    folders = re.split(r"[/\\]", file.name)[:-1]
    start = max(0, len(folders) - file.relative.count("/"))
    while start and _PARTITION_FOLDER.fullmatch(folders[start - 1]):
        start -= 1
    matches = filter(None, map(_PARTITION_FOLDER.fullmatch, folders[start:]))
    return {unquote(it[1]): None if it[2] in _NULL_PARTITIONS else unquote(it[2]) for it in matches}

"""Choosing the reader for a file, from `format`, its name and its first bytes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from docsim.core.monitor import WarningCollector, warn, watching
from docsim.errors import DataError, UsageError
from docsim.io.encodings import Encoding
from docsim.io.options import Settings
from docsim.io.readers import unreadable
from docsim.io.readers.records import recognition
from docsim.io.readers.source import Source
from docsim.io.readers.text import line_check
from docsim.io.storage.compression import DamagedError
from docsim.io.storage.files import BLOCK_SIZE, STANDARD_INPUT, File
from docsim.io.storage.formats import (
    BINARY_FORMATS,
    RECORD_FORMATS,
    binary_format_of_content,
    format_of_name,
)
from docsim.io.storage.pipes import Pipe

_JSON = ("jsonl", "json")
_DELIMITED = {"csv": b",", "tsv": b"\t"}
_STARTS_AS_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*(\{|"|\]|$)|\{\s*$)')
_STARTS_AS_JSON_STRING = re.compile(rb'\s*"([^"\\\n]|\\.){0,10000}"\s*(\n|$)')
_STARTS_AS_JSON_OBJECT = re.compile(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_FORMAT_REMEDY = (
    "Set `--format files` if it is one document, `--format csv` if it is a table, or "
    "`--format txt` only if each line is a document of its own."
)


def open_source(file: File, settings: Settings, sought: Sequence[str]) -> Source:
    """`sought` are the columns that the user named, or that would be taken without doubt."""
    named = format_of_name(file.name)
    start = b""
    with suppress(DamagedError):
        start = next(file.chunks(unreadable.SIGNATURE_SIZE), (b"", 0))[0]
    if binary := binary_format_of_content(start):
        try:
            source = _open_binary(file, binary, settings, sought)
        except DataError:
            if binary == "xlsx":
                unreadable.refuse_other_container(file, start)
            raise
        if named not in (None, binary):
            warn(f"{file.name} holds {binary} data, and is read as that.")
        return source
    if settings.format != "txt" or b"\0" in start:
        unreadable.refuse_by_signature(file, start)
    if settings.format in BINARY_FORMATS and named is None and file.name != STANDARD_INPUT:
        named = settings.format
    if named in BINARY_FORMATS and settings.format in (None, *BINARY_FORMATS):
        raise DataError(
            f"{file.name} is {'not' if start else 'empty, not'} a file in {named} format. "
            "If it is something else, set `--format`."
        )
    return _open_text(file, named, settings, sought)


def _open_text(file: File, named: str | None, settings: Settings, sought: Sequence[str]) -> Source:
    encoding = Encoding(file.name, settings.encoding)
    may_have_header = (settings.format or named) in _DELIMITED
    with watching(guesses := WarningCollector()):
        head, whole = _head(file, encoding, lines=2 if may_have_header else 1)
    records = recognition.record_format(head, named, settings, sought)
    if records == "mbox" and not str(encoding.name).startswith(("utf-16", "utf-32")):
        # Each message names its own character set, so the bytes are left as they are.
        encoding = Encoding(file.name, "utf-8")
        head, _ = _head(file, encoding, lines=1)
    else:
        for guess in guesses.warnings:
            warn(guess)
    if records:
        return recognition.open_records(file, records, settings, encoding, head)
    if settings.format in RECORD_FORMATS:  # it has given way to the file's content
        settings = replace(settings, format=None)
    if named in RECORD_FORMATS:
        named = None
    format = _text_format(file, head, named, settings)
    if format in _JSON:
        if not _STARTS_AS_JSON.match(head):
            line_check.refuse_structured_text(file.name, head)
        return _open_json(file, format, settings, encoding, head, sought)
    if head[:1000].count(0) > max(3, len(head[:1000]) // 20):
        raise DataError(
            f"{file.name} is binary data of no kind that is read. If it is text in UTF-16 or "
            "UTF-32, set `--encoding`."
        )
    if settings.format == "txt":
        return _plain_text(file, settings, encoding)
    if format not in _DELIMITED or head.lstrip().startswith(b"<?xml"):
        line_check.refuse_structured_text(file.name, head)
    if format != "txt" or (settings.format is None and re.match(rb"[^\r\n]*\t", head)):
        table = _open_delimited(file, format, settings, encoding, head, whole, sought)
        if table:
            return table
    line_check.warn_unless_lines(file.name, head)
    return _plain_text(file, settings, encoding)


def _plain_text(file: File, settings: Settings, encoding: Encoding) -> Source:
    from docsim.io.readers.text.plain_text import PlainText

    return PlainText(file, "txt", settings, encoding)


def _head(file: File, encoding: Encoding, lines: int) -> tuple[bytes, bool]:
    """The start of a file as UTF-8, and whether that is all. A live pipe is not waited for."""
    head = b""
    with suppress(DamagedError):
        for chunk, _ in encoding.to_utf8(file.chunks()):
            head += chunk
            if len(head) >= BLOCK_SIZE // 2 or (file.live and head.lstrip().count(b"\n") >= lines):
                return head, False
        return head, True
    return head, False


def _text_format(file: File, head: bytes, named: str | None, settings: Settings) -> str | None:
    """The format of a text file; `None` for a table or nothing we know.

    `format` is also that of standard output, so it gives way where the content contradicts it.
    """
    given = settings.format
    is_json = bool(_STARTS_AS_JSON.match(head))
    is_piped = file.name == STANDARD_INPUT
    is_json_text = named not in _DELIMITED and _STARTS_AS_JSON_STRING.match(head)
    if given == "txt" or (given in _JSON and (is_json or is_json_text or named is None)):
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
    if is_json and not isinstance(file, Pipe):
        warn(f"{file.name} looks like JSON, and is read as that. If wrong, set `--format`.")
    return "jsonl" if is_piped or is_json or not head.strip() else None


def _open_binary(file: File, format: str, settings: Settings, sought: Sequence[str]) -> Source:
    file.live = False
    if format == "xlsx":
        from docsim.io.readers.tables.excel import Worksheet

        return Worksheet(file, settings, sought)
    from docsim.io.readers.tables.columnar import ArrowFile, ParquetFile

    return (ParquetFile if format == "parquet" else ArrowFile)(file, settings)


def _open_json(
    file: File,
    format: str,
    settings: Settings,
    encoding: Encoding,
    head: bytes,
    sought: Sequence[str],
) -> Source:
    from docsim.io.readers.text.json_arrays import JsonArray, find_wrapped_list
    from docsim.io.readers.text.json_lines import JsonLines

    if (
        format_of_name(file.name) is None
        and not settings.format
        and not settings.skip
        and not re.match(rb'\s*([\[{"]|$)', head)
    ):
        raise DataError(f"{file.name}, line 1: this is not JSON Lines. {_FORMAT_REMEDY}")
    opening = re.match(rb"\s*\[", head)
    start = opening.end() if opening and not re.match(rb"[^\n]*\]\s*\n\s*[\[{]", head) else 0
    is_spread = re.match(rb"\s*\{[ \t]*[\r\n]+[ \t]+\"", head)
    if not opening and (is_spread or format == "json") and not re.search(rb"\}\s*[\r\n]\{", head):
        keys, position = find_wrapped_list(head, settings.text) or ([], 0)
        if keys and not set(keys) & {"text", *settings.text}:
            start = position
            warn(f"{file.name}: reading the records listed under {keys[-1]!r}.")
    if is_spread and not start:
        raise DataError(
            f"{file.name}, line 1: this JSON object is spread over several lines. Records must be "
            "in one list, or one to a line, as `jq -c .` writes them."
        )
    source = (JsonArray if start else JsonLines)(
        file, "json" if start else format, settings, encoding
    )
    source.preamble, source.sought = head[:start], sought
    return source


def _open_delimited(
    file: File,
    format: str | None,
    settings: Settings,
    encoding: Encoding,
    head: bytes,
    whole: bool,
    sought: Sequence[str],
) -> Source | None:
    """A table; `None` if the file is `txt`, and has neither a header nor labels."""
    from docsim.io.readers.text.delimited import Delimited
    from docsim.io.readers.text.dialects import SEPARATOR_LINE, find_layout

    usual = "," if format in ("csv", None) else "\t"
    layout = find_layout(head, whole, usual, settings, sought)
    delimiter = layout.dialect.delimiter
    if format in ("txt", None) and not settings.delimiter:
        has_columns = layout.header.known or any(name.isdigit() for name in settings.text)
        is_table = delimiter and has_columns and layout.agreement >= 0.9
        is_table = is_table or layout.has_clear_header or recognition.is_wos_table(head)
        if not is_table and (lines := recognition.open_labelled(file, settings, encoding, head)):
            return lines
        if format is None and not is_table:
            if kind := line_check.kind_of_lines(head):
                raise UsageError(f"{file.name} looks like {kind}. {line_check.WHOLE_FILES}")
            raise UsageError(f"{file.name}: cannot tell the format from its name. {_FORMAT_REMEDY}")
        if not is_table:
            return None
        warn(f"{file.name} looks like a table, and is read as one. If wrong, set `--format txt`.")
    elif delimiter not in (None, usual, settings.delimiter) and not SEPARATOR_LINE.match(head):
        warn(f"{file.name}: taking {delimiter!r} as the delimiter. If wrong, set `--delimiter`.")
    elif delimiter is None and not layout.header.known and usual.encode() in head:
        warn(f"{file.name}: reading each row as one cell. If wrong, set `--delimiter`.")
    if not layout.dialect.quoting and re.search(rb'[\t\n]"', head):
        warn(f"{file.name}: its cells do not seem to be quoted, so quotes are read as text.")
    if not layout.rows and not whole:
        raise DataError(
            f"{file.name}, line 1: the first row does not end: a quote is open, or it is cut off."
        )
    layout.header.announce(file.name, "line", (layout.spans[:, 2] + 1).tolist())
    format = format or ("tsv" if delimiter == "\t" else "csv")
    return Delimited(file, format, settings, encoding, head, layout)

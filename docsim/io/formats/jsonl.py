"""JSON files: one record a line, or one list of records."""

import copy
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.lazy import lazy_pattern
from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.io.columns.conversations import as_chat, holds_turns, require_turns
from docsim.io.columns.fields import TEXT_NAMES, Field, Sample, before_selector, plain_name
from docsim.io.columns.selection import Selection
from docsim.io.formats import json_scanner as scanner
from docsim.io.formats.cuts import RowCuts, not_plain, without_escaped
from docsim.io.formats.line_check import NAME_A_FORMAT
from docsim.io.formats.source import (
    SAMPLE_ROWS,
    AppendFormat,
    BadRow,
    Opening,
    Outgoing,
    Parsed,
    Source,
    notes_on_fields,
    sample_of_rows,
)
from docsim.io.formats.streams import (
    SpanColumn,
    TextPiece,
    TextRecords,
    TextSource,
    Write,
    count_lines,
    encoding_writer,
    row_spans,
    stripped_ends,
    write_lines,
    write_spans,
)
from docsim.io.formats.table import format_of_name
from docsim.io.formats.values import NOT_TEXT, columns_of_rows, notes_on_rows, texts_at
from docsim.io.shards import Kept

_BARE_TEXT: Field = ("text",)
_SPACES = b" \t\r\n"
_SAMPLE_BYTES = 1 << 20
_KEY = lazy_pattern(r'\s*[{,]\s*("(?:[^"\\]|\\.)*")\s*:\s*')
_LIST_OF_OBJECTS = lazy_pattern(r"\[\s*\{")
_LINE_BREAK = lazy_pattern(rb"[\r\n]\s*")
_ESCAPE = lazy_pattern(r"\\(?:u[dD][89abAB]..\\u[dD][c-fC-F]..|u....|.)")  # for one character
_decode_next = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


def open_source(opening: Opening) -> Source:
    """Open a file as JSON Lines, or as a list of records that may lie inside an object."""
    name, settings, head = opening.file.name, opening.settings, opening.head
    is_guess = format_of_name(name) is None and not settings.format
    if is_guess and not settings.skip and not re.match(rb'\s*([\[{"]|$)', head):
        raise DataError(f"{name}, line 1: this is not JSON Lines. {NAME_A_FORMAT}")
    bracket = re.match(rb"\s*\[", head)
    start = bracket.end() if bracket and not re.match(rb"[^\n]*\][^\S\n]*\n\s*[\[{]", head) else 0
    is_spread = re.match(rb"\s*\{[ \t]*[\r\n]+[ \t]+\"", head)
    may_wrap_list = not bracket and (is_spread or opening.format == "json")
    if may_wrap_list and not re.search(rb"\}\s*[\r\n]\{", head):
        keys, position = _find_wrapped_list(head, settings.text) or ([], 0)
        if keys and not set(keys) & {"text", *settings.text}:
            start = position
            warn(f"{name}: reading the records listed under {keys[-1]!r}.")
    if is_spread and not start:
        raise DataError(
            f"{name}, line 1: this JSON object is spread over several lines. Records must be "
            "in one list, or one to a line, as `jq -c .` writes them."
        )
    source = JsonArray(replace(opening, format="json")) if start else JsonLines(opening)
    source.preamble, source.sought = head[:start], opening.sought
    return source


def _find_wrapped_list(head: bytes, named: Sequence[str]) -> tuple[list[str], int] | None:
    """Find the list of records in an object such as `{"name": ..., "data": [{`.

    Returns the keys up to the list's own, and the position after its bracket. Of several lists of
    objects, this takes the first that starts with a text field, or else the first. `named` are the
    text fields that the user named.
    """
    text, at, keys = head.decode(errors="surrogateescape"), 0, []
    wanted = {plain_name(name.partition(".")[0]) for name in named or TEXT_NAMES}
    raw_decode, found = json.JSONDecoder().raw_decode, None
    with suppress(ValueError, RecursionError):  # the head may end anywhere
        while match := _KEY.match(text, at):
            keys.append(json.loads(match[1]))
            if opening := _LIST_OF_OBJECTS.match(text, match.end()):
                found = found or (len(keys), match.end() + 1)
                if wanted & set(map(plain_name, raw_decode(text, opening.end() - 1)[0])):
                    found = len(keys), match.end() + 1
                    break
            at = raw_decode(text, match.end())[1]
    return found and (keys[: found[0]], len(text[: found[1]].encode(errors="surrogateescape")))


class JsonLines(TextSource):
    """A JSON Lines file. Its records are all objects, all strings, or all lists of turns."""

    has_fixed_columns = False
    bare_strings = False
    """Whether each record is a string, which is its text."""
    bare_turns = False
    """Whether each record is a list of turns."""
    _lines_before: int | None = None  # above a part; counted when a message needs it
    sought: Sequence[str] = ()
    """Fields to look for past the first rows, since not every record need have them."""

    @property
    def record_form(self) -> object:
        return "json"  # lines and lists can be copied into each other

    def sample(self) -> Sample | None:
        rows: list[Any] = []
        lists: list[Any] = []
        size, has_bad_rows = 0, False
        for block in self.blocks():
            if block.lost and not self.settings.skip and not has_bad_rows:
                raise self.refusal(block.lost[0])  # a full reading would stop here too
            readable = block.readable()
            more, are_good = self._sample_rows(readable)
            rows += more
            lists = lists or ([] if rows else _first_lists(readable))
            size += len(block.data)
            has_bad_rows |= bool(readable.lost) or not are_good
            has_enough = (rows or lists) and (size >= _SAMPLE_BYTES or self.file.live)
            if has_enough or (has_bad_rows and not self.settings.skip):
                break
        if lists and not rows:
            require_turns(self.name, holds_turns(lists))
            self.bare_turns, rows = True, list(map(as_chat, lists))
        objects = [row for row in rows if isinstance(row, dict)]
        self.bare_strings = bool(rows) and not objects
        if self.bare_strings:
            return {_BARE_TEXT: []}
        return sample_of_rows(objects) if objects else None

    def _sample_rows(self, block: TextRecords) -> tuple[list[Any], bool]:
        """Return sample records, and whether all records of the block are good.

        The sample has the first records, and the first record with each sought field.
        """
        fields = [field for name in self.sought for field in ((name,), tuple(name.split(".")))]
        found, verdicts = scanner.scan(block.data, block.spans, fields)
        good = np.isin(found[()][:, 0], (scanner.OBJECT, scanner.STRING))
        good &= verdicts <= scanner.ODD_KEYS
        rows = np.flatnonzero(good)[:SAMPLE_ROWS]
        starts = block.spans[rows, 0]
        chosen = set(rows[starts <= starts[:1] + _SAMPLE_BYTES].tolist())
        for field in fields:
            has_field = found[field][:, 0] != scanner.ABSENT
            chosen.update(np.flatnonzero(good & has_field)[:1].tolist())
        sample = [scanner.decode(block.record(row).decode()) for row in sorted(chosen)]
        return sample, bool(good.all())

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        if self.bare_turns:
            found, verdicts = scanner.scan(records.data, records.spans, [])
            is_good = np.isin(found[()][:, 0], (scanner.LIST, scanner.OBJECT))
            causes = _faults(records, verdicts, ~is_good | (verdicts > scanner.ODD_KEYS))
            return self._parse_in_python(records.without(causes), selection)
        texts = [()] if self.bare_strings else list(map(before_selector, selection.texts))
        fields = [*texts, *selection.others]
        found, verdicts = scanner.scan(records.data, records.spans, fields, selection.unseen)
        faulty = verdicts > scanner.ODD_KEYS
        if not self.bare_strings:
            faulty |= found[()][:, 0] != scanner.OBJECT
        causes = _faults(records, verdicts, faulty)
        has_odd_keys = (verdicts[~faulty] == scanner.ODD_KEYS).any()
        in_lists = any(_leads_through_lists(field, found) for field in selection.others)
        if not self.bare_strings and (has_odd_keys or in_lists):
            return self._parse_in_python(records.without(causes), selection)
        records, found = _drop_bad_rows(causes, records, found)
        columns, causes = self._text_columns(records, selection, found)
        if causes:
            records, found = _drop_bad_rows(causes, records, found)
            columns, _ = self._text_columns(records, selection, found)
        return Parsed(
            records,
            columns,
            {field: scanner.typed_column(records.data, found[field]) for field in selection.others},
            records.lost,
            [] if self.bare_strings else _notes(records, selection, found, columns),
        )

    def _parse_in_python(self, records: TextRecords, selection: Selection) -> Parsed:
        """Parse records with Python's `json`, for the cases that the scanner cannot serve."""
        # Numbers that serve as text keep their spelling, as they do in the scanner.
        spelled = [as_chat(scanner.decode_spelled(record.decode())) for record in records.each()]
        texts, _, causes = columns_of_rows(spelled, selection.texts, [], selection.whole)
        records = records.without(causes)
        rows = self.rows(records)
        _, others, _ = columns_of_rows(rows, [], selection.others)
        notes = notes_on_rows(records.numbers, rows, selection)
        return Parsed(records, texts, others, records.lost, notes)

    def _text_columns(
        self, records: TextRecords, selection: Selection, found: dict[Field, Array]
    ) -> tuple[list[pa.Array], dict[int, str]]:
        """Return the text fields as columns, and the cause for each row where one is not text."""
        columns: list[pa.Array] = []
        causes: dict[int, str] = {}
        for field in [()] if self.bare_strings else selection.texts:
            if field and (selection.whole or _leads_through_lists(field, found)):
                values = scanner.JsonValues(records.data, found[field[:1]])
                columns.append(texts_at(values, field, whole=selection.whole, causes=causes))
                continue
            rows = np.flatnonzero(found[field][:, 0] >= scanner.LIST).tolist()
            causes |= dict.fromkeys(rows, NOT_TEXT.format(".".join(field) or "text"))
            columns.append(scanner.spelled_column(records.data, found[field]))
        return columns, causes

    def rows(self, records: TextRecords) -> list[dict[str, Any]]:
        rows = [scanner.decode(record.decode()) for record in records.each()]
        if self.bare_strings:
            return [{"text": text} for text in rows]
        return list(map(as_chat, rows)) if self.bare_turns else rows

    def split(self, size: int) -> Sequence[Source]:
        total = self.size or 0
        if not self.records_are_lines or total <= size or self.file.is_pipe:
            return [self]
        if self.encoding.name not in (None, "utf-8") or self.file.compression():
            return [self]
        self.encoding.name = "utf-8"  # the parts must not each make their own guess
        parts, start = [], 0
        with self.file.open() as stored:
            while start < total:
                stored.seek(min(start + size, total) - 1)
                while (piece := stored.readline(1 << 16)) and not piece.endswith(b"\n"):
                    pass
                parts.append(copy.copy(self))
                parts[-1].part, start = (start, stored.tell()), stored.tell()
        return parts

    def append_format(self) -> AppendFormat | None:
        return AppendFormat(self.encoding.name or "utf-8") if self.records_are_lines else None

    def copy_out(self, file: IO[bytes], format: str, outgoing: Outgoing) -> bool:
        sources, pieces, added = outgoing
        if format not in ("jsonl", "json") or any(it.record_form != "json" for it in sources):
            return False
        files, text_pieces = cast(Sequence[JsonLines], sources), cast(Iterable[TextPiece], pieces)
        forms = {(it.bare_strings, it.bare_turns) for it in files}
        if any(map(any, forms)) and (added or len(forms) > 1):  # they must become objects
            return False
        # Lines in a file that is called .json stay lines.
        as_lines = format == "jsonl" or (self.format == "json" and self.records_are_lines)
        keeps_layout = all(it.records_are_lines == as_lines for it in files)
        write = encoding_writer(file, files if keeps_layout else [])
        if not as_lines:
            _write_list(write, self if keeps_layout and len(files) == 1 else None, text_pieces)
        elif keeps_layout and not added:
            write_lines(write, b"", pieces)
        elif keeps_layout:
            for records, extra in text_pieces:
                write_spans(write, _spans_with_added_keys(records, extra, "}\n"))
        else:
            for rows in map(_with_added_keys, text_pieces):
                write(b"".join(_LINE_BREAK.sub(b"", row).strip() + b"\n" for row in rows))
        return True

    def trim_each(
        self, records: TextRecords, field: Field, cuts: Iterable[RowCuts]
    ) -> Iterator[bytes]:
        for record, number, own in zip(records.each(), records.numbers, cuts, strict=True):
            cut = _cut_json(record.decode(), () if self.bare_strings else field, own)
            if cut is None:
                raise DataError(f"{self.place(number)}: {not_plain(field)}")
            yield cut.encode()

    def place(self, number: int) -> str:
        if self.part and self.part[0] and self._lines_before is None:
            self._lines_before, held = 0, b""  # a line end may be cut in two
            for chunk, _ in self.file.chunks(part=(0, self.part[0])):
                whole = (held + chunk).rstrip(b"\r")
                self._lines_before += count_lines(whole)
                held = (held + chunk)[len(whole) :]
        return super().place(number + (self._lines_before or 0))


class JsonArray(JsonLines):
    """A JSON list of records, alone or inside an object, read without holding it all.

    `preamble` runs to the list's opening bracket, and `postamble` from its last record on.
    """

    records_are_lines = False

    def find_records(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        return scanner.split_elements(data, spans)

    def read_end(self, rest: bytes) -> str | None:
        self.postamble = b"\n]}\n" if b"{" in self.preamble else b"\n]\n"
        if not rest.lstrip().startswith(b"]"):
            return "the JSON list is never closed, so the file is cut off or a bracket is missing"
        try:
            json.loads((self.preamble + rest).decode())
        except (ValueError, RecursionError):
            return "more follows the JSON list; a file holds one list, or one object a line"
        self.postamble = rest
        return None


def _first_lists(block: TextRecords) -> list[Any]:
    """Return the first records of a block if all are lists, and otherwise nothing."""
    found, verdicts = scanner.scan(block.data, block.spans[:SAMPLE_ROWS], [])
    rows = np.flatnonzero(verdicts <= scanner.ODD_KEYS)
    if (found[()][rows, 0] != scanner.LIST).any():
        return []
    return [scanner.decode(block.record(row).decode()) for row in rows.tolist()]


def _leads_through_lists(field: Field, found: dict[Field, Array]) -> bool:
    """Return whether a parent of `field` is ever a list, which `scan` does not look into."""
    parents = (found[field[:end]] for end in range(1, len(field)))
    return any((parent[:, 0] == scanner.LIST).any() for parent in parents)


def _drop_bad_rows(
    causes: dict[int, str], records: TextRecords, found: dict[Field, Array]
) -> tuple[TextRecords, dict[Field, Array]]:
    if causes:
        found = {field: np.delete(rows, list(causes), axis=0) for field, rows in found.items()}
    return records.without(causes), found


def _notes(
    records: TextRecords, selection: Selection, found: dict[Field, Array], texts: list[pa.Array]
) -> list[BadRow]:
    has_text = np.zeros(len(records), bool)
    for field, column in zip(selection.texts, texts, strict=True):
        has_text |= found[before_selector(field)][:, 0] != scanner.ABSENT
        has_text |= np.diff(string_buffers(column)[1]) > 0  # from within a list
    has_unseen = {}
    if selection.unseen and found[scanner.WATCHED][:, 0].any():
        apart, _ = scanner.scan(records.data, records.spans, selection.unseen)
        has_unseen = {field: apart[field][:, 0] != scanner.ABSENT for field in selection.unseen}
    return notes_on_fields(records.numbers, selection, has_text, has_unseen)


def _faults(records: TextRecords, verdicts: Array, faulty: Array) -> dict[int, str]:
    rows = np.flatnonzero(faulty).tolist()
    return {row: _describe_fault(records.record(row), verdicts[row]) for row in rows}


def _describe_fault(record: bytes, verdict: int) -> str:
    if verdict == scanner.TOO_DEEP:
        return f"the JSON is nested more than {scanner.MAX_DEPTH} levels deep"
    try:
        scanner.decode(record.decode().strip(" \t\r\n"))
    except json.JSONDecodeError as error:
        where = f"column {error.colno}"
        where += f" of the record's line {error.lineno}" if error.lineno > 1 else ""
        return f"not valid JSON ({error.msg.removesuffix(' at')} at {where})"
    return 'the record is not a JSON object such as {"text": "..."}'


def _cut_json(record: str, field: Field, cuts: RowCuts) -> str | None:
    """Cut the text at `field` within a record, or return None if no plain value is there.

    If a key is repeated, its last value counts.
    """
    start, end = len(record) - len(record.lstrip()), len(record.rstrip())
    for key in field:
        at, found = start, None
        while record[start] == "{" and (match := _KEY.match(record, at)):
            at = _decode_next(record, match.end())[1]
            if _decode_next(match[1])[0] == key:
                found = match.end(), at
        if found is None:
            return None
        start, end = found
    if record[start] in "[{":
        return None
    # A number that serves as text becomes a string.
    spelled = record[start + 1 : end - 1] if record[start] == '"' else record[start:end]
    return f'{record[:start]}"{without_escaped(spelled, _ESCAPE, cuts)}"{record[end:]}'


def _write_list(write: Write, model: TextSource | None, pieces: Iterable[TextPiece]) -> None:
    """Write records as a JSON list, with the framing and spacing of `model` if there is one."""
    write(model.preamble if model else b"[")
    comma = b""
    for rows in filter(None, map(_with_added_keys, pieces)):
        write(comma + b",".join(rows if model else (b"\n" + row.strip() for row in rows)))
        comma = b","
    write(model.postamble if model else b"\n]\n")


def _with_added_keys(piece: TextPiece) -> list[bytes]:
    """Return each record's bytes, with any added columns before its closing brace."""
    records, extra = piece
    if extra is None:
        return records.each()
    return list(map(b"".join, row_spans(_spans_with_added_keys(records, extra, "}"))))


def _spans_with_added_keys(records: TextRecords, extra: pa.Table, end: str) -> list[SpanColumn]:
    """Return each record up to its closing brace, and then its added keys with the text `end`."""
    from docsim.io.formats.conversion import json_value, spelled_rows

    data, starts, ends = records.data, records.spans[:, 0], records.spans[:, 1]
    brace = stripped_ends(data, starts, ends, _SPACES) - 1
    ends = stripped_ends(data, starts, brace, _SPACES)
    keys = [f", {json_value(name)}: " for name in extra.column_names]
    members, offsets = string_buffers(spelled_rows(extra, json_value, [*keys, end]))
    firsts = offsets[:-1] + 2 * (data[ends - 1] == ord("{"))  # an empty object needs no comma
    return [(data, starts, ends), (members, firsts, offsets[1:])]


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    from docsim.io.formats.conversion import json_rows

    _write_values(file, format, map(json_rows, kept.pieces))


def write_tables(
    file: IO[bytes], format: str, schema: pa.Schema, tables: Iterable[pa.Table]
) -> None:
    from docsim.io.formats.conversion import in_slices, json_objects

    _write_values(file, format, map(json_objects, in_slices(tables)))


def _write_values(file: IO[bytes], format: str, groups: Iterable[Sequence[str]]) -> None:
    """Write JSON values as lines, or as one list."""
    before = "[\n"
    for values in filter(None, groups):
        text = "\n".join(values) + "\n" if format == "jsonl" else before + ",\n".join(values)
        file.write(text.encode(errors="backslashreplace"))
        before = ",\n"
    if format == "json":
        file.write(b"[]\n" if before == "[\n" else b"\n]\n")

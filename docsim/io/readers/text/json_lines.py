"""JSON Lines: one record a line."""

import copy
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.io.columns.conversations import as_chat, holds_turns, require_turns
from docsim.io.columns.fields import Field, Sample, before_selector
from docsim.io.columns.selection import Selection
from docsim.io.readers.nested import NOT_TEXT, texts_at
from docsim.io.readers.python_rows import (
    columns_of_rows,
    notes_on_fields,
    notes_on_rows,
    sample_of_rows,
)
from docsim.io.readers.source import (
    SAMPLE_ROWS,
    AppendFormat,
    BadRow,
    Parsed,
    Source,
    table_of_rows,
)
from docsim.io.readers.text import json_scanner as scanner
from docsim.io.readers.text.json_values import (
    WATCHED,
    JsonValues,
    decode,
    decode_spelled,
    scan,
    spelled_column,
    typed_column,
)
from docsim.io.readers.text.stream import TextRecords, TextSource, count_lines
from docsim.io.storage.pipes import Pipe

_BARE_TEXT: Field = ("text",)
_SAMPLE_BYTES = 1 << 20


class JsonLines(TextSource):
    """Records are objects; or in a whole file, each is a text or a list of turns."""

    has_fixed_columns = False
    bare_strings = False
    bare_turns = False
    _lines_before: int | None = None  # of a part, counted when a message first needs them
    sought: Sequence[str] = ()
    """Fields to look for past the first rows, since not every record need have them."""

    def sample(self) -> Sample | None:
        rows: list[Any] = []
        lists: list[Any] = []
        size, has_bad_rows = 0, False
        for block in self.blocks():
            if block.lost and not self.settings.skip and not has_bad_rows:
                raise self.refusal(block.lost[0])  # reading would only get this far again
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
        """The first records, and the first with each sought field; and whether all are records."""
        fields = [field for name in self.sought for field in ((name,), tuple(name.split(".")))]
        found, verdicts = scan(block.data, block.spans, fields)
        good = (verdicts <= scanner.ODD) & np.isin(
            found[()][:, 0], (scanner.OBJECT, scanner.STRING)
        )
        rows = np.flatnonzero(good)[:SAMPLE_ROWS]
        chosen = set(
            rows[block.spans[rows, 0] <= block.spans[rows[:1], 0] + _SAMPLE_BYTES].tolist()
        )
        for field in fields:
            chosen.update(
                np.flatnonzero(good & (found[field][:, 0] != scanner.ABSENT))[:1].tolist()
            )
        return [decode(block.record(row).decode()) for row in sorted(chosen)], bool(good.all())

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        if self.bare_turns:
            found, verdicts = scan(records.data, records.spans, [])
            is_good = np.isin(found[()][:, 0], (scanner.LIST, scanner.OBJECT))
            bad = np.flatnonzero(~is_good | (verdicts > scanner.ODD)).tolist()
            causes = {row: _fault(records.record(row), verdicts[row]) for row in bad}
            return self._parse_in_python(records.without(causes), selection)
        texts = [()] if self.bare_strings else list(map(before_selector, selection.texts))
        fields = [*texts, *selection.others]
        found, verdicts = scan(records.data, records.spans, fields, selection.unseen)
        faulty = verdicts > scanner.ODD
        if not self.bare_strings:
            faulty |= found[()][:, 0] != scanner.OBJECT
        causes = {
            row: _fault(records.record(row), verdicts[row])
            for row in np.flatnonzero(faulty).tolist()
        }
        is_odd = (verdicts[~faulty] == scanner.ODD).any()
        if not self.bare_strings and (
            is_odd or any(_leads_through_lists(field, found) for field in selection.others)
        ):
            return self._parse_in_python(records.without(causes), selection)
        records, found = _without(causes, records, found)
        columns, causes = self._text_columns(records, selection, found)
        if causes:
            records, found = _without(causes, records, found)
            columns, _ = self._text_columns(records, selection, found)
        return Parsed(
            records,
            columns,
            {field: typed_column(records.data, found[field]) for field in selection.others},
            records.lost,
            [] if self.bare_strings else _notes(records, selection, found, columns),
        )

    def _text_columns(
        self, records: TextRecords, selection: Selection, found: dict[Field, Array]
    ) -> tuple[list[pa.Array], dict[int, str]]:
        """The text fields, and the rows in which one holds no text."""
        columns: list[pa.Array] = []
        causes: dict[int, str] = {}
        for field in [()] if self.bare_strings else selection.texts:
            if field and (selection.whole or _leads_through_lists(field, found)):
                values = JsonValues(records.data, found[field[:1]])
                columns.append(texts_at(values, field, whole=selection.whole, causes=causes))
                continue
            rows = np.flatnonzero(found[field][:, 0] >= scanner.LIST).tolist()
            causes |= dict.fromkeys(rows, NOT_TEXT.format(".".join(field) or "text"))
            columns.append(spelled_column(records.data, found[field]))
        return columns, causes

    def rows(self, records: TextRecords) -> list[dict[str, Any]]:
        rows = [as_chat(decode(record.decode())) for record in records.each()]
        return [{"text": text} for text in rows] if self.bare_strings else rows

    def table(self, records: TextRecords) -> pa.Table:
        return table_of_rows(self.rows(records))

    def split(self, size: int) -> Sequence[Source]:
        total = self.size or 0
        if not self.records_are_lines or total <= size or isinstance(self.file, Pipe):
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

    def place(self, number: int) -> str:
        if self.part and self.part[0] and self._lines_before is None:
            self._lines_before, held = 0, b""  # a line end may be cut in two
            for chunk, _ in self.file.chunks(part=(0, self.part[0])):
                whole = (held + chunk).rstrip(b"\r")
                self._lines_before += count_lines(whole)
                held = (held + chunk)[len(whole) :]
        return super().place(number + (self._lines_before or 0))

    def _parse_in_python(self, records: TextRecords, selection: Selection) -> Parsed:
        # Numbers that serve as text keep their spelling, as they do in the scanner.
        spelled = [as_chat(decode_spelled(record.decode())) for record in records.each()]
        texts, _, causes = columns_of_rows(spelled, selection.texts, [], selection.whole)
        records = records.without(causes)
        rows = self.rows(records)
        _, others, _ = columns_of_rows(rows, [], selection.others)
        notes = notes_on_rows(records.numbers, rows, selection)
        return Parsed(records, texts, others, records.lost, notes)


def _first_lists(block: TextRecords) -> list[Any]:
    """The first records of a block, if all are lists."""
    found, verdicts = scan(block.data, block.spans[:SAMPLE_ROWS], [])
    rows = np.flatnonzero(verdicts <= scanner.ODD)
    if (found[()][rows, 0] != scanner.LIST).any():
        return []
    return [decode(block.record(row).decode()) for row in rows.tolist()]


def _leads_through_lists(field: Field, found: dict[Field, Array]) -> bool:
    """Whether the scan of the records, which does not look into lists, can have missed a value."""
    parents = (found[field[:end]] for end in range(1, len(field)))
    return any((parent[:, 0] == scanner.LIST).any() for parent in parents)


def _without(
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
    if selection.unseen and found[WATCHED][:, 0].any():
        apart, _ = scan(records.data, records.spans, selection.unseen)
        has_unseen = {field: apart[field][:, 0] != scanner.ABSENT for field in selection.unseen}
    return notes_on_fields(records.numbers, selection, has_text, has_unseen)


def _fault(record: bytes, verdict: int) -> str:
    if verdict == scanner.TOO_DEEP:
        return f"the JSON is nested more than {scanner.MAX_DEPTH} levels deep"
    try:
        decode(record.decode().strip(" \t\r\n"))
    except json.JSONDecodeError as error:
        where = f"column {error.colno}"
        where += f" of the record's line {error.lineno}" if error.lineno > 1 else ""
        return f"not valid JSON ({error.msg.removesuffix(' at')} at {where})"
    return 'the record is not a JSON object such as {"text": "..."}'

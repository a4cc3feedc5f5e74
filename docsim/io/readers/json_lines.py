"""JSON Lines: one record a line."""

import copy
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.io.columns import Field, Sample, Selection
from docsim.io.files import Pipe
from docsim.io.readers import json_scanner as scanner
from docsim.io.readers.python_rows import (
    NOT_TEXT,
    columns_of_rows,
    notes_on_fields,
    notes_on_rows,
    sample_of_rows,
)
from docsim.io.readers.source import SAMPLE_ROWS, BadRow, Parsed, Source, table_of_rows
from docsim.io.readers.spans import copied
from docsim.io.readers.text_files import TextRecords, TextSource, count_lines
from docsim.io.values import array_from_values, number_array, string_array
from docsim.runtime.arrays import Array

_BARE_TEXT: Field = ("text",)
_WATCHED: Field = ("",) * (scanner.MAX_DEPTH + 1)  # deeper than any real field
_SAMPLE_BYTES = 1 << 20


def _integer(digits: str) -> int | str:
    return int(digits) if len(digits) < 4000 else digits  # Python refuses longer ones


_decode = json.JSONDecoder(parse_int=_integer).decode
_decode_spelled = json.JSONDecoder(parse_int=str, parse_float=str).decode


class JsonLines(TextSource):
    """Records are objects; in a file of nothing but strings, each is a text."""

    bare_strings = False
    sought: Sequence[str] = ()
    """Fields to look for past the first rows, since not every record need have them."""

    def sample(self) -> Sample | None:
        rows: list[Any] = []
        size, has_bad_rows = 0, False
        for block in self.blocks():
            if block.lost and not self.settings.skip and not has_bad_rows:
                raise self.refusal(block.lost[0])  # reading would only get this far again
            readable = block.readable()
            more, are_good = self._sample_rows(readable)
            rows += more
            size += len(block.data)
            has_bad_rows |= bool(readable.lost) or not are_good
            has_enough = rows and (size >= _SAMPLE_BYTES or self.file.live)
            if has_enough or (has_bad_rows and not self.settings.skip):
                break
        objects = [row for row in rows if isinstance(row, dict)]
        self.bare_strings = bool(rows) and not objects
        if self.bare_strings:
            return {_BARE_TEXT: []}
        return sample_of_rows(objects) if objects else None

    def _sample_rows(self, block: TextRecords) -> tuple[list[Any], bool]:
        """The first records, and the first with each sought field; and whether all are records."""
        fields = [field for name in self.sought for field in ((name,), tuple(name.split(".")))]
        found, verdicts = _scan(block, fields)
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
        return [_decode(block.record(row).decode()) for row in sorted(chosen)], bool(good.all())

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        texts = [()] if self.bare_strings else list(selection.texts)
        found, verdicts = _scan(records, [*texts, *selection.others], selection.unseen)
        faulty = verdicts > scanner.ODD
        if not self.bare_strings:
            faulty |= found[()][:, 0] != scanner.OBJECT
        causes = {
            row: _fault(records.record(row), verdicts[row])
            for row in np.flatnonzero(faulty).tolist()
        }
        parents = {field[:end] for field in found for end in range(1, len(field))} & found.keys()
        # The scanner does not look into lists.
        has_lists = any((found[parent][:, 0] == scanner.LIST).any() for parent in parents)
        if not self.bare_strings and (has_lists or (verdicts[~faulty] == scanner.ODD).any()):
            return self._parse_in_python(records.without(causes), selection)
        for field in texts:
            for row in np.flatnonzero(~faulty & (found[field][:, 0] >= scanner.LIST)).tolist():
                causes[row] = NOT_TEXT.format(".".join(field) or "text")
        if causes:
            records = records.without(causes)
            found = {field: np.delete(rows, list(causes), axis=0) for field, rows in found.items()}
        return Parsed(
            records,
            [_spelled(records.data, found[field]) for field in texts],
            {field: _typed(records.data, found[field]) for field in selection.others},
            records.lost,
            [] if self.bare_strings else _notes(records, selection, found),
        )

    def rows(self, records: TextRecords) -> list[dict[str, Any]]:
        rows = [_decode(record.decode()) for record in records.each()]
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

    def place(self, number: int) -> str:
        if self.part and self.part[0]:
            held = b""  # a line end may be cut in two
            for chunk, _ in self.file.chunks(part=(0, self.part[0])):
                whole = (held + chunk).rstrip(b"\r")
                number, held = number + count_lines(whole), (held + chunk)[len(whole) :]
        return super().place(number)

    def _parse_in_python(self, records: TextRecords, selection: Selection) -> Parsed:
        # Numbers that serve as text keep their spelling, as they do in the scanner.
        spelled = [_decode_spelled(record.decode()) for record in records.each()]
        texts, _, causes = columns_of_rows(spelled, selection.texts, [])
        records = records.without(causes)
        rows = self.rows(records)
        _, others, _ = columns_of_rows(rows, [], selection.others)
        notes = notes_on_rows(records.numbers, rows, selection)
        return Parsed(records, texts, others, records.lost, notes)


def _scan(
    records: TextRecords, fields: Sequence[Field], watched: Sequence[Field] = ()
) -> tuple[dict[Field, Array], Array]:
    """What `scan_records` finds of each field in each record, and its verdicts.

    Top-level fields that are only `watched` for count as one, `_WATCHED`, which saves time.
    """
    tree = list(dict.fromkeys([(), *(f[: n + 1] for f in fields for n in range(len(f)))]))
    children = {field: node for node, field in enumerate(tree) if field}
    if watched:
        children = dict.fromkeys(watched, len(tree)) | children
        tree.append(_WATCHED)
    keys, edges = bytearray(), np.zeros((len(children), 4), np.int64)
    for edge, (field, node) in enumerate(children.items()):
        key = field[-1].encode(errors="surrogatepass")
        edges[edge] = tree.index(field[:-1]), len(keys), len(key), node
        keys += key
    found = np.zeros((len(tree), len(records), 4), np.int64)
    verdicts = np.empty(len(records), np.uint8)
    stack = np.empty((scanner.MAX_DEPTH + 1, 2), np.int64)
    names = np.frombuffer(keys, np.uint8)
    scanner.scan_records(records.data, records.spans, names, edges, stack, found, verdicts)
    return dict(zip(tree, found, strict=True)), verdicts


def _notes(records: TextRecords, selection: Selection, found: dict[Field, Array]) -> list[BadRow]:
    has_text = {field: found[field][:, 0] != scanner.ABSENT for field in selection.texts}
    has_unseen = {}
    if selection.unseen and found[_WATCHED][:, 0].any():
        apart, _ = _scan(records, selection.unseen)
        has_unseen = {field: apart[field][:, 0] != scanner.ABSENT for field in selection.unseen}
    return notes_on_fields(records.numbers, has_text, has_unseen)


def _spelled(data: Array, found: Array) -> pa.Array:
    return string_array(*copied(scanner.copy_values, data, found), found[:, 0] > scanner.NULL)


def _typed(data: Array, found: Array) -> pa.Array:
    present = found[:, 0] > scanner.NULL
    kinds = found[present, 0]
    if not len(kinds):
        return pa.nulls(len(found))
    if (kinds == scanner.STRING).all():
        return _spelled(data, found)
    if (kinds == scanner.INTEGER).all():
        return number_array(found[:, 3], present)
    view = data.data
    values = (
        view[start:end] if kind > scanner.NULL else b"null"
        for kind, start, end in found[:, :3].tolist()
    )
    return array_from_values(_decode(f"[{b','.join(values).decode()}]"))


def _fault(record: bytes, verdict: int) -> str:
    if verdict == scanner.TOO_DEEP:
        return f"the JSON is nested more than {scanner.MAX_DEPTH} levels deep"
    try:
        _decode(record.decode().strip(" \t\r\n"))
    except json.JSONDecodeError as error:
        where = f"column {error.colno}"
        where += f" of the record's line {error.lineno}" if error.lineno > 1 else ""
        return f"not valid JSON ({error.msg.removesuffix(' at')} at {where})"
    return 'the record is not a JSON object such as {"text": "..."}'

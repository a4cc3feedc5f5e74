"""Cutting characters out of the text field of records, which keep all their other bytes."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np
import pyarrow as pa

from docsim.core.arrays import offsets_from_sizes, read_only
from docsim.core.resources import ordered_map
from docsim.errors import DataError, UsageError
from docsim.io.columns.conversations import holds_encoded_turns
from docsim.io.columns.fields import LISTS, Field, Selector, field_name
from docsim.io.corpus import Corpus
from docsim.io.outputs import Outputs
from docsim.io.readers.documents.files import DocumentFiles, DocumentRecords, is_plain_text
from docsim.io.readers.objects.sequences import PythonRecords
from docsim.io.readers.records.labelled import FastText, TabLabelled
from docsim.io.readers.records.record_files import RecordFile
from docsim.io.readers.source import Records, Source
from docsim.io.readers.tables.arrow import TableRecords, TableSource
from docsim.io.readers.tables.partitions import PartitionedRecords
from docsim.io.readers.text.delimited import Delimited
from docsim.io.readers.text.json_lines import JsonLines
from docsim.io.readers.text.stream import TextRecords
from docsim.io.shards import Shard
from docsim.io.storage.files import File
from docsim.io.storage.formats import RECORD_FORMATS
from docsim.io.writers.cut_values import (
    ONE_FIELD,
    RowCuts,
    TextCuts,
    can_be_cut,
    cut_object,
    not_plain,
    without,
)
from docsim.io.writers.mirroring import as_stored

# Each stands for one character.
_JSON_ESCAPE = re.compile(r"\\(?:u[dD][89abAB]..\\u[dD][c-fC-F]..|u....|.)")
_CSV_ESCAPE = re.compile('""')
_JSON_KEY = re.compile(r'\s*[{,]\s*("(?:[^"\\]|\\.)*")\s*:\s*')
_decode_json = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


def text_field(corpus: Corpus) -> Field:
    """The first input's text field. Inputs whose text is not one plain field are refused."""
    shards = corpus.whole_shards()
    for shard in (shard for shard in shards if shard.column_names):
        selection, source = shard.selection, shard.source
        field, *others = selection.sampled_texts
        if others:
            names = ", ".join(repr(field_name(it)) for it in selection.sampled_texts)
            raise UsageError(
                f"{source.name}: trim cuts inside one text a row, but this text is put together "
                f"from {names}. {ONE_FIELD} To trim several fields, run once for each."
            )
        if source.composes_text and field == ("text",):
            raise UsageError(
                f"{source.name}: the text of these records is put together from several fields. "
                "Name one with `--text`, such as abstract, or body for mail."
            )
        if isinstance(source, DocumentFiles) and field != ("text",):
            raise UsageError(f"{source.name}: only the files' text can be cut. Leave `--text` out.")
        if selection.whole or not _is_plain(source, field):
            raise UsageError(f"{source.name}: {not_plain(field)}")
    return shards[0].selection.texts[0]


def require_cut_fits(outputs: Outputs, path: str | PathLike[str], corpus: Corpus) -> None:
    """Refuse to write back a format whose text was extracted, and cannot be put in again."""
    is_folder = outputs.is_folder(path)
    format = None if is_folder else outputs.format_of_kept(str(path), corpus, added=False)
    for source in (shard.source for shard in corpus.whole_shards()):
        name = None
        if isinstance(source, DocumentFiles) and is_folder:
            name = next((file.name for file in source.files if not is_plain_text(file)), None)
        elif _is_extracted(source) and (is_folder or format in ("txt", *RECORD_FORMATS)):
            name = source.name
        if name:
            raise UsageError(
                f"{name}: its text can be read, but not cut in place. Write a table of the trimmed "
                "texts instead, such as trimmed.jsonl."
            )


def cut_blocks(corpus: Corpus, cuts: TextCuts) -> Iterator[Records]:
    """The records of a corpus, with the cuts made. Rows count through the corpus."""
    shards = {id(shard.source): shard for shard in corpus.whole_shards()}

    def numbered() -> Iterator[tuple[Records, TextCuts]]:
        row = 0
        for records in corpus.records():
            yield records, cuts.between(row, row + len(records))
            row += len(records)

    def cut(block: tuple[Records, TextCuts]) -> Records:
        records, own = block
        return _cut_records(records, shards[id(records.source)], own) if len(own.rows) else records

    return ordered_map(cut, numbered(), corpus.threads)


def _is_extracted(source: Source) -> bool:
    return isinstance(source, RecordFile | FastText)


def _is_plain(source: Source, field: Field) -> bool:
    if any(isinstance(step, Selector) for step in field):
        return False
    values = (source.sample() or {}).get(field, ())
    if holds_encoded_turns(values):  # a cut would break the JSON that spells them
        return False
    if (schema := source.schema()) is None:
        return not any(isinstance(it, LISTS) for it in values)
    type = pa.struct(list(schema))
    for key in field:
        if not pa.types.is_struct(type) or type.get_field_index(key) < 0:
            return _is_extracted(source)
        type = type.field(key).type
    return can_be_cut(type)


def _cut_records(records: Records, shard: Shard, cuts: TextCuts) -> Records:
    field = shard.selection.texts[0]
    if isinstance(records, PartitionedRecords):
        return replace(records, stored=_cut_records(records.stored, as_stored(shard), cuts))
    if isinstance(records, PythonRecords):
        return replace(records, items=cut_object(records.items, field, cuts))
    if isinstance(records, DocumentRecords):
        files = records.files
        own = {files[row]: row_cuts for row, row_cuts in cuts.by_row()}
        return _CutDocuments(records.source, records.numbers, records.size, own)
    if isinstance(records, TextRecords) and not _is_extracted(records.source):
        return _cut_in_place(records, field, cuts)
    source: TableSource = records.source  # type: ignore[assignment]
    table = cut_object(records.table(), field, cuts)
    return TableRecords(source, table, records.numbers, records.size)


@dataclass
class _CutDocuments(DocumentRecords):
    cuts: dict[File, RowCuts]

    def read(self, file: File) -> tuple[str, str | None]:
        text, remark = self.source.read(file)
        return self.cuts[file].apply(text) if file in self.cuts else text, remark

    def changed_content(self, file: File) -> bytes | None:
        return self.source.encode(file, self.read(file)[0]) if file in self.cuts else None


def _cut_in_place(records: TextRecords, field: Field, cuts: TextCuts) -> TextRecords:
    """The changed records are appended to the data, so that the others need not move."""
    source, rows, changed = records.source, np.unique(cuts.rows), []
    if isinstance(source, Delimited):
        column = source.names.index(field[0])
        cells = source.dialect.cells(records.data, records.spans[rows], [column])[0][0]
        cells[:, 1:] -= records.spans[rows, :1]
    for at, (row, own) in enumerate(cuts.by_row()):
        record = records.record(row)
        if isinstance(source, Delimited):
            is_quoted, start, end = cells[at].tolist()
            cell = _cut_cell(record[start:end].decode(), is_quoted, source, own)
            changed.append(record[:start] + cell.encode() + record[end:])
            continue
        line = record.decode()
        if isinstance(source, JsonLines):
            cut = _cut_json(line, () if source.bare_strings else field, own)
            if cut is None:
                raise DataError(f"{source.place(records.numbers[row])}: {not_plain(field)}")
        else:
            follows_tab = isinstance(source, TabLabelled) and (
                source.label_is_first == (field == ("text",))
            )
            find = line.find if field == ("text",) else line.rfind
            start = find("\t") + 1 if follows_tab else 0
            cut = line[:start] + without(line[start:], own.spans)
        changed.append(cut.encode())
    bounds = len(records.data) + offsets_from_sizes(np.array(list(map(len, changed))))
    spans = records.spans.copy()
    spans[rows, 0], spans[rows, 1] = bounds[:-1], bounds[1:]
    data = np.concatenate([records.data, np.frombuffer(b"".join(changed), np.uint8)])
    return replace(records, data=read_only(data), spans=spans)


def _cut_cell(cell: str, is_quoted: bool, source: Delimited, cuts: RowCuts) -> str:
    if is_quoted:
        return _without_escaped(cell, _CSV_ESCAPE, cuts)
    cell = without(cell, cuts.spans)
    # Unquoted, these would be read as a quoted cell, as padding, or as an empty line.
    is_mistakable = cell.lstrip(" ").startswith('"') or (source.dialect.padded and cell[:1] == " ")
    if source.dialect.quoting and (is_mistakable or (len(source.names) == 1 and not cell.strip())):
        return '"' + cell.replace('"', '""') + '"'
    return cell


def _cut_json(record: str, field: Field, cuts: RowCuts) -> str | None:
    """None if there is no plain value at `field`. Of repeated keys, the last counts."""
    start, end = len(record) - len(record.lstrip()), len(record.rstrip())
    for key in field:
        at, found = start, None
        while record[start] == "{" and (match := _JSON_KEY.match(record, at)):
            at = _decode_json(record, match.end())[1]
            if _decode_json(match[1])[0] == key:
                found = match.end(), at
        if found is None:
            return None
        start, end = found
    if record[start] in "[{":
        return None
    # A number that serves as text becomes a string.
    spelled = record[start + 1 : end - 1] if record[start] == '"' else record[start:end]
    return f'{record[:start]}"{_without_escaped(spelled, _JSON_ESCAPE, cuts)}"{record[end:]}'


def _without_escaped(spelled: str, escape: re.Pattern[str], cuts: RowCuts) -> str:
    """Cut a text as a file spells it, so that what stays keeps its escapes."""
    if len(spelled) == cuts.length:
        return without(spelled, cuts.spans)
    escapes, places, extra = escape.finditer(spelled), [], 0
    match = next(escapes, None)
    for place in (place for span in cuts.spans for place in span):
        while match and place < cuts.length and match.start() < place + extra:
            extra += len(match[0]) - 1
            match = next(escapes, None)
        places.append(place + extra if place < cuts.length else len(spelled))
    return without(spelled, list(zip(places[::2], places[1::2], strict=True)))

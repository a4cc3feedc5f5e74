"""WARC and WET files: a crawl's pages as documents, and copying out the records that stay."""

import heapq
import pickle
import weakref
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from itertools import compress
from typing import IO, Self, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.spill import SpillBuffer
from docsim.errors import DataError, UsageError
from docsim.io.arrow import filter_table
from docsim.io.columns.fields import Field, Sample
from docsim.io.columns.selection import Selection
from docsim.io.formats.arrow import trimmed_as_table
from docsim.io.formats.cuts import TextCuts
from docsim.io.formats.record_files import require_writable
from docsim.io.formats.source import BadRow, Opening, Parsed, Records, Source, pieces_by_source
from docsim.io.formats.warc_records import WarcReader, WarcRecord
from docsim.io.formats.warc_text import record_text
from docsim.io.shards import Kept
from docsim.io.storage.compression import write_members
from docsim.io.storage.files import BLOCK_SIZE, File

_COLUMNS = ("id", "text", "url", "date")
_COMPANIONS = ("request", "metadata")
_USUAL = ("warcinfo", *_COMPANIONS)  # which hold no content, and so need no warning
_NO_DOCUMENTS = "only a WARC output gets the records that are no HTML page or text ({})"
# How far ahead the response to a request is looked for. A crawler may fetch many pages at once.
_MAX_WAITING_RECORDS, _MAX_WAITING_BYTES = 1000, 64 << 20
_MAX_INFO_BYTES = 1 << 16


class WarcFile(Source):
    """A web archive, whose documents are its HTML pages and its conversion records."""

    file: File
    format = "warc"
    unit = "record"
    takes_columns = False
    text_is_extracted = True
    bookkeeping = (("url",), ("date",))

    def __init__(self, opening: Opening) -> None:
        self.file, self.name, self.settings = opening.file, opening.file.name, opening.settings
        self._backlog: SpillBuffer | None = None
        # After a whole pass over a file of documents and warcinfo alone, as a WET file, the latter.
        self._infos: list[WarcRecord] | None = None
        if find_spec("warcio") is None:
            raise UsageError(
                f"{self.name} needs a package that is not installed. WARC and WET files need the "
                "extra docsim[warc]. Run: pip install warcio"
            )

    def sample(self) -> Sample:
        return {(name,): [] for name in _COLUMNS}

    def schema(self) -> pa.Schema:
        return pa.schema([(name, pa.large_string()) for name in _COLUMNS])

    def place(self, number: int) -> str:
        return super().place(number) if number else self.name

    def blocks(self) -> Iterator[Records]:
        reader, others = WarcReader(self.file, self.settings.max_record_size), Counter[str]()
        if self.file.is_pipe and not self.file.recording:
            self._backlog = SpillBuffer.temporary(BLOCK_SIZE)
            weakref.finalize(self, self._backlog.close)
        block, held, counted = WarcBlock(self), 0, 0
        infos, info_bytes, has_pages = [], 0, False
        for record in reader:
            self._remember(record)
            held += len(record.data)
            if record.fault:
                block.lost.append(BadRow(record.number, record.fault))
            elif record.is_document:
                block.documents.append(record)
                has_pages = True
            else:
                others[record.kind] += 1
                if record.kind == "warcinfo" and info_bytes <= _MAX_INFO_BYTES:
                    infos.append(record)
                    info_bytes += len(record.data)
            if held >= BLOCK_SIZE or record.fault or reader.may_wait:
                yield replace(block, size=reader.stored - counted)
                block, held, counted = WarcBlock(self), 0, reader.stored
        self._infos = infos if len(infos) == others.total() else None
        usual = _USUAL if has_pages or others.keys() - _USUAL else ("warcinfo",)  # as in a WAT file
        kinds = ", ".join(f"{n:,} {kind}" for kind, n in others.most_common() if kind not in usual)
        notes = [BadRow(0, _NO_DOCUMENTS.format(kinds))] if kinds else []
        yield replace(block, size=reader.stored - counted, notes=notes)

    def written(self, blocks: Iterable["WarcBlock"], is_main: bool) -> Iterator[bytes]:
        """Return the records of an output in order, given its blocks of kept documents."""
        documents = (document for block in blocks for document in block.documents)
        if self._infos is None:
            return _with_companions(self._judged(documents, is_main))
        return (it.data for it in heapq.merge(self._infos, documents, key=lambda it: it.number))

    def _judged(
        self, documents: Iterable[WarcRecord], is_main: bool
    ) -> Iterator[tuple[WarcRecord, bool]]:
        """Read all records again, and yield each with whether to write it."""

        def is_wanted(other: WarcRecord) -> bool:
            return other.kind == "warcinfo" or (is_main and not (other.is_document or other.fault))

        records = self._read_again()
        for document in documents:
            while (record := next(records, None)) and record.number < document.number:
                yield record, is_wanted(record)
            if not record or record.headers != document.headers:
                raise self.changed_error()
            yield document, True
        yield from ((record, is_wanted(record)) for record in records)

    def _remember(self, record: WarcRecord) -> None:
        """Keep what the writer needs of a pipe's record, which is all but a document's bytes."""
        if self._backlog is not None:
            stub = replace(record, data=b"", http=None) if record.is_document else record
            self._backlog.append(pickle.dumps(stub))

    def _read_again(self) -> Iterator[WarcRecord]:
        if self._backlog is None:
            yield from WarcReader(self.file, self.settings.max_record_size)
            return
        position = 0
        while position < self._backlog.size:
            self._backlog.file.seek(position)
            record = pickle.load(self._backlog.file)
            position = self._backlog.file.tell()
            yield record


open_source = WarcFile


@dataclass
class WarcBlock(Records):
    """A block of a web archive's documents."""

    source: WarcFile
    documents: list[WarcRecord] = field(default_factory=list)
    size: int = 0
    lost: list[BadRow] = field(default_factory=list)
    notes: list[BadRow] = field(default_factory=list)
    texts: pa.Array | None = None
    """The documents' texts, once they have been extracted."""

    def __post_init__(self) -> None:
        self.numbers = np.array([document.number for document in self.documents], np.int64)

    @property
    def nbytes(self) -> int:
        texts = 0 if self.texts is None else self.texts.nbytes
        return texts + sum(len(document.data) for document in self.documents)

    def filter(self, keep: Array) -> Self:
        texts = self.texts and filter_table(self.texts, keep)
        return replace(self, documents=list(compress(self.documents, keep)), texts=texts)

    def parse(self, selection: Selection) -> Parsed:
        block = self._extracted()
        table = block.table()
        columns = {(name,): table[name].chunk(0) for name in _COLUMNS}
        texts = [columns[field[0],] for field in selection.texts]
        others = {field: columns[field[0],] for field in selection.others}
        return Parsed(block, texts, others, block.lost, block.notes)

    def table(self) -> pa.Table:
        block = self._extracted()
        ids = strings_from_list(it.header("WARC-Record-ID") for it in block.documents)
        urls = strings_from_list(it.url for it in block.documents)
        dates = strings_from_list(it.header("WARC-Date") for it in block.documents)
        return pa.Table.from_arrays([ids, block.texts, urls, dates], list(_COLUMNS))

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        return trimmed_as_table(self, field, cuts)

    def _extracted(self) -> Self:
        """Return the block with its texts, and with the documents that are too large as lost."""
        if self.texts is not None:
            return self
        documents, texts, lost, notes = [], [], [], []
        for document in self.documents:
            try:
                text, remarks = record_text(document, self.source.settings)
            except DataError as error:
                lost.append(BadRow(document.number, error.args[0]))
                continue
            documents.append(document)
            texts.append(text)
            notes += [BadRow(document.number, remark) for remark in remarks]
        lost, notes, column = sorted(lost + self.lost), notes + self.notes, strings_from_list(texts)
        return replace(self, documents=documents, texts=column, lost=lost, notes=notes)


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Write the kept documents and the records that go with them, each with its own bytes."""
    sources = cast(Sequence[WarcFile], kept.sources)
    require_writable("The output", format, sources, added=bool(kept.added))
    for source, pieces in zip(sources, pieces_by_source(sources, kept.pieces), strict=True):
        blocks = (cast(WarcBlock, records) for records, _ in pieces)
        write_members(file, source.written(blocks, kept.is_main))


@dataclass
class _Waiting:
    """A record on its way to an output. `is_wanted` may change until it `is_settled`."""

    record: WarcRecord
    is_wanted: bool
    is_settled: bool


def _with_companions(judged: Iterable[tuple[WarcRecord, bool]]) -> Iterator[bytes]:
    """Yield the wanted records in order. A request or metadata shares the fate of its response.

    They belong together if one names the other's id, or else if they are neighbours with one URL.
    """
    fates: dict[str, bool] = {}
    waiting: deque[_Waiting] = deque()
    last: _Waiting | None = None  # the latest record that is no companion
    held = 0

    def settle(entry: _Waiting) -> bool:
        ids = entry.record.ids("warc-record-id", "warc-concurrent-to", "warc-refers-to")
        if not entry.is_settled and (known := [fates[id] for id in ids if id in fates]):
            entry.is_wanted, entry.is_settled = known[0], True
            fates.update(dict.fromkeys(entry.record.ids("warc-record-id"), known[0]))
        return entry.is_settled

    for record, is_wanted in judged:
        entry = _Waiting(record, is_wanted, record.kind not in _COMPANIONS)
        if entry.is_settled:
            for id in record.ids("warc-record-id", "warc-concurrent-to"):
                fates[id] = is_wanted
            before = waiting[-1] if waiting and waiting[-1].record.kind == "request" else None
            if before and not settle(before) and before.record.url == record.url:
                before.is_wanted = is_wanted
            last = entry
        elif last and record.url and last.record.url == record.url:
            entry.is_wanted = last.is_wanted
        waiting.append(entry)
        held += len(record.data)
        while waiting and (
            settle(waiting[0]) or len(waiting) > _MAX_WAITING_RECORDS or held > _MAX_WAITING_BYTES
        ):
            first = waiting.popleft()
            held -= len(first.record.data)
            if first.is_wanted:
                yield first.record.data
    for entry in waiting:
        settle(entry)
        if entry.is_wanted:
            yield entry.record.data

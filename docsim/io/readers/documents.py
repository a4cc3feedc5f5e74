"""Text, Markdown and HTML files that are one document each."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.errors import DataError
from docsim.io.columns import Sample, Selection
from docsim.io.encodings import Encoding
from docsim.io.files import BLOCK_SIZE, File
from docsim.io.formats import HTML_SUFFIXES, split_suffixes
from docsim.io.options import Settings
from docsim.io.readers.html import declared_encoding, visible_text
from docsim.io.readers.python_rows import columns_of_rows
from docsim.io.readers.source import BadRow, Parsed, Records, Source, too_large
from docsim.runtime.arrays import Array, strings_from_list


class DocumentFiles(Source):
    """A document's id is its relative path, and its label the sub-folder that it is in."""

    def __init__(self, name: str, files: Sequence[File], settings: Settings) -> None:
        self.name = name
        self.files = files
        self.settings = settings
        self._sizes = [(file.identity() or {}).get("size") or 0 for file in files]
        has_labels = any("/" in file.relative for file in files)
        self.names = ["id", "text", "label"] if has_labels else ["id", "text"]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def sample(self) -> Sample:
        return {(name,): [] for name in self.names}

    def schema(self) -> pa.Schema:
        return pa.schema([(name, pa.large_string()) for name in self.names])

    def blocks(self) -> Iterator[Records]:
        for start, stop in self._groups(BLOCK_SIZE):
            yield DocumentRecords(self, np.arange(start, stop), sum(self._sizes[start:stop]))

    def split(self, size: int) -> Sequence[Source]:
        parts = []
        for start, stop in self._groups(size):
            parts.append(copy.copy(self))
            parts[-1].files, parts[-1]._sizes = self.files[start:stop], self._sizes[start:stop]
        return parts

    def place(self, number: int) -> str:
        return self.files[number].name

    def _groups(self, size: int) -> Iterator[tuple[int, int]]:
        start = held = 0
        for stop, file_size in enumerate(self._sizes, 1):
            held += file_size
            if held >= size or stop == len(self._sizes):
                yield start, stop
                start, held = stop, 0


@dataclass
class DocumentRecords(Records):
    source: DocumentFiles
    numbers: Array
    size: int

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def files(self) -> list[File]:
        return [self.source.files[number] for number in self.numbers.tolist()]

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes

    def filter(self, keep: Array) -> Self:
        return replace(self, numbers=self.numbers[keep])

    def parse(self, selection: Selection) -> Parsed:
        rows, bad_rows, notes = self._read()
        texts, others, _ = columns_of_rows(rows, selection.texts, selection.others)
        good = self.filter(~np.isin(self.numbers, [bad.number for bad in bad_rows]))
        return Parsed(good, texts, others, bad_rows, notes)

    def table(self) -> pa.Table:
        rows, bad_rows, _ = self._read()
        if bad_rows:
            raise DataError(f"{self.source.describe(bad_rows[0])}.")
        columns = [strings_from_list([row[name] for row in rows]) for name in self.source.names]
        return pa.Table.from_arrays(columns, self.source.names)

    def _read(self) -> tuple[list[dict[str, Any]], list[BadRow], list[BadRow]]:
        rows, bad_rows, notes = [], [], []
        for number, file in zip(self.numbers.tolist(), self.files, strict=True):
            try:
                text, guess = read_document(file, self.source.settings)
            except DataError as error:
                cause = error.args[0].removeprefix(f"{file.name}: ").rstrip(".")
                bad_rows.append(BadRow(number, cause))
                continue
            if guess:
                cause = (
                    f"this file, and perhaps others, is read as {guess}; if wrong, set `--encoding`"
                )
                notes.append(BadRow(number, cause))
            folder, slash, _ = file.relative.partition("/")
            rows.append({"id": file.relative, "text": text, "label": folder if slash else None})
        return rows, bad_rows, notes


def read_document(file: File, settings: Settings) -> tuple[str, str | None]:
    """The text of a file, and its encoding if that had to be guessed."""
    content = bytearray()
    for chunk, _ in file.chunks(1 << 17):
        content += chunk
        if len(content) > settings.max_record_size:
            raise DataError(f"{file.name}: {too_large(settings.max_record_size)}.")
    data = bytes(content)
    is_html = split_suffixes(file.name)[0] in HTML_SUFFIXES
    name = settings.encoding or (declared_encoding(data) if is_html else None)
    encoding = Encoding(file.name, name, quiet=True)
    try:
        text = b"".join(chunk for chunk, _ in encoding.to_utf8([(data, 0)], whole=True)).decode()
    except UnicodeDecodeError:
        raise DataError(f"{file.name}: {encoding.fault}.") from None
    if text.count("\0") > max(3, len(text) // 20):
        raise DataError(f"{file.name}: not text (if it is UTF-16 or UTF-32, set `--encoding`).")
    return visible_text(text) if is_html else text, encoding.name if encoding.is_guess else None

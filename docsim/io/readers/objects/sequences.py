"""Lists and iterators of texts, or of dictionaries."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.io.columns.conversations import as_chat, holds_turns, require_turns
from docsim.io.columns.fields import LISTS, Sample
from docsim.io.columns.selection import Selection
from docsim.io.readers.python_rows import (
    columns_of_rows,
    notes_on_rows,
    sample_of_rows,
    texts_of_values,
)
from docsim.io.readers.source import SAMPLE_ROWS, Parsed, Records, Source, table_of_rows
from docsim.io.storage.files import BLOCK_SIZE
from docsim.io.storage.pipes import Replay

NAME = "the input"
_ROW_OVERHEAD = 32


@dataclass
class PythonRecords(Records):
    """Texts, or dictionaries, with the number of each."""

    source: Source
    items: list[Any]
    numbers: Array
    size: int
    are_texts: bool = False

    def __len__(self) -> int:
        return len(self.items)

    def filter(self, keep: Array) -> Self:
        return replace(self, items=list(compress(self.items, keep)), numbers=self.numbers[keep])

    def parse(self, selection: Selection) -> Parsed:
        if self.are_texts:
            return self._parse_texts(selection)
        causes = {
            row: "a dictionary is expected, like the rows before it"
            for row, item in enumerate(self.items)
            if not isinstance(item, dict | Mapping | None)
        }
        if not causes:
            texts, others, causes = columns_of_rows(
                self.items, selection.texts, selection.others, selection.whole
            )
        if causes:
            return self.parse_without(causes, selection)
        notes = notes_on_rows(self.numbers, self.items, selection)
        return Parsed(self, texts, others, notes=notes)

    def _parse_texts(self, selection: Selection) -> Parsed:
        causes: dict[int, str] = {}
        strings = texts_of_values(self.items, "text", causes)
        if causes:
            return self.parse_without(causes, selection)
        texts = strings_from_list(strings)
        return Parsed(self, [texts], dict.fromkeys(selection.others, texts))

    def rows(self) -> list[dict[str, Any]]:
        if self.are_texts:
            return [{"text": text} for text in texts_of_values(self.items, "text", {})]
        return [dict(item or {}) for item in self.items]

    def table(self) -> pa.Table:
        return table_of_rows(self.rows())


class Items(Source):
    """A list or an iterator of texts, or of dictionaries."""

    name = NAME
    unit = "item"
    has_fixed_columns = False

    def __init__(self, items: Iterable[Any]) -> None:
        self._count = len(items) if isinstance(items, Sequence | np.ndarray) else None
        self._items = items
        self._are_texts = True
        self._are_turns = False
        self.replay = Replay(in_blocks(items)) if self._count is None else None

    @property
    def size(self) -> int | None:
        return self._count

    def sample(self) -> Sample | None:
        group = next(iter(self.replay or in_blocks(self._items)), [])
        first = next((item for item in group if item is not None), None)
        if isinstance(first, LISTS):
            self._are_turns = holds_turns(group[:SAMPLE_ROWS])
            if all(isinstance(item, LISTS) for item in group if item is not None):
                require_turns(NAME, self._are_turns)
            group = self._named(group)
        self._are_texts = not (self._are_turns or isinstance(first, Mapping))
        if not self._are_texts:
            return sample_of_rows([row for row in group[:SAMPLE_ROWS] if isinstance(row, Mapping)])
        return {("text",): []} if group else None

    def blocks(self) -> Iterator[Records]:
        start = 0
        for group in self.replay or in_blocks(self._items):
            numbers = np.arange(start, start + len(group))
            yield PythonRecords(self, self._named(group), numbers, len(group), self._are_texts)
            start += len(group)

    def _named(self, items: list[Any]) -> list[Any]:
        return list(map(as_chat, items)) if self._are_turns else items


def in_blocks(items: Iterable[Any]) -> Iterator[list[Any]]:
    block, size = [], 0
    for item in items:
        block.append(item)
        size += _ROW_OVERHEAD + (len(item) if isinstance(item, str) else _weight(item))
        if size >= BLOCK_SIZE:
            yield block
            block, size = [], 0
    if block:
        yield block


def _weight(item: Any) -> int:
    if isinstance(item, list) and item and isinstance(item[0], Mapping):  # a conversation
        return sum(map(_weight, item))
    values = item.values() if isinstance(item, Mapping) else [item]
    return sum(len(value) if isinstance(value, str | bytes) else 8 for value in values)

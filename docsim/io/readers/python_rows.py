"""Fields of rows that are Python dictionaries."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.io.arrow import array_from_values, as_text, is_missing, number_array
from docsim.io.columns.fields import (
    LISTS,
    MAPPINGS,
    Field,
    Sample,
    before_selector,
    field_name,
    items_of,
)
from docsim.io.columns.selection import Selection
from docsim.io.readers import nested
from docsim.io.readers.nested import NOT_TEXT, texts_at
from docsim.io.readers.source import BadRow

_NO_TEXT = "this record, and perhaps others, has no field {!r}, and counts as blank"
_LATE_FIELD = (
    "this record has the field {!r} but the first records do not, so it is not read "
    "(to have it read, give it to the first record too; null will do)"
)
_MAX_FIELD_DEPTH = 8
_SAMPLED_ITEMS = 4
_KINDS = {str: nested.STRING, list: nested.LIST, dict: nested.OBJECT, type(None): nested.MISSING}


@dataclass
class PythonValues:
    """`nested.Values` over Python objects."""

    values: Sequence[Any]

    @cached_property
    def kinds(self) -> Array:
        kinds = (_KINDS[type(it)] if type(it) in _KINDS else _kind(it) for it in self.values)
        return np.fromiter(kinds, np.int8, len(self.values))

    def take(self, positions: Array) -> "PythonValues":
        return PythonValues([self.values[at] for at in positions.tolist()])

    def children(self, keys: Sequence[str]) -> Iterator["PythonValues"]:
        present = set(chain.from_iterable(self.values))
        for key in filter(present.__contains__, keys):
            yield PythonValues([value.get(key) for value in self.values])

    def items(self) -> tuple["PythonValues", Array]:
        sizes = np.fromiter(map(len, self.values), np.int64, len(self.values))
        return PythonValues(list(chain.from_iterable(self.values))), sizes

    def texts(self, name: str, causes: dict[int, str]) -> pa.Array:
        return strings_from_list(texts_of_values(self.values, name, causes))


def _kind(value: Any) -> int:
    if isinstance(value, MAPPINGS):
        return nested.OBJECT
    if isinstance(value, LISTS) and items_of(value) is value:
        return nested.LIST
    if isinstance(value, str):
        return nested.STRING
    return nested.MISSING if is_missing(value) else nested.SCALAR


def sample_of_rows(rows: Sequence[Mapping[Any, Any]]) -> Sample:
    sample: dict[Field, list[Any]] = {}

    def visit(row: Mapping[Any, Any], parent: Field, in_list: bool) -> None:
        for key, value in row.items():
            field = (*parent, str(key))
            may_descend = len(field) < _MAX_FIELD_DEPTH
            if isinstance(value, Mapping) and may_descend:
                visit(value, field, in_list)
                continue
            value = None if is_missing(value) else value
            sample.setdefault(field, []).append([value] if in_list else value)
            for item in items_of(value)[:_SAMPLED_ITEMS] if may_descend else ():
                if isinstance(item, Mapping):
                    visit(item, field, True)

    for row in rows:
        visit(row, (), False)
    return sample


def columns_of_rows(
    rows: Sequence[Mapping[str, Any]],
    texts: Sequence[Field],
    others: Sequence[Field],
    whole: bool = False,
) -> tuple[list[pa.Array], dict[Field, pa.Array], dict[int, str]]:
    """Text columns and typed columns of the good rows, and what is wrong with each other row."""
    causes: dict[int, str] = {}
    columns = [text_column(values_at(rows, field[:1]), field, whole, causes) for field in texts]
    if causes:
        is_good = ~np.isin(np.arange(len(rows)), list(causes))
        columns = [column.filter(number_array(is_good)) for column in columns]
        rows = [row for at, row in enumerate(rows) if at not in causes]
    typed = {field: array_from_values(plain_values(values_at(rows, field))) for field in others}
    return columns, typed, causes


def text_column(
    values: Sequence[Any], field: Field, whole: bool, causes: dict[int, str]
) -> pa.Array:
    """A text field, given the values of its first key."""
    if len(field) == 1 and not whole:
        return PythonValues(values).texts(field[0], causes)
    return texts_at(PythonValues(values), field, whole=whole, causes=causes)


def notes_on_fields(
    numbers: Array, selection: Selection, has_text: Array, has_unseen: Mapping[Field, Array]
) -> list[BadRow]:
    """The first record with no text field, and the first with an id or label that goes unread."""
    odd = {_NO_TEXT.format(field_name(selection.sampled_texts[0])): ~has_text}
    odd |= {_LATE_FIELD.format(field[0]): rows for field, rows in has_unseen.items()}
    return [BadRow(int(numbers[rows.argmax()]), cause) for cause, rows in odd.items() if rows.any()]


def notes_on_rows(numbers: Array, rows: Sequence[Any], selection: Selection) -> list[BadRow]:
    def has(field: Field) -> Array:
        key, parents = field[-1], values_at(rows, field[:-1])
        found = [
            key in row if isinstance(row, MAPPINGS) else bool(_of_each(row, key)) for row in parents
        ]
        return np.array(found, bool)

    keys = set(chain.from_iterable(filter(None, rows)))
    has_text = np.zeros(len(rows), bool)
    for field in (field for field in selection.texts if field[0] in keys):
        has_text |= has(before_selector(field))
    has_unseen = {field: has(field) for field in selection.unseen if field[0] in keys}
    return notes_on_fields(numbers, selection, has_text, has_unseen)


def texts_of_values(
    values: Sequence[Any], name: str, causes: dict[int, str]
) -> Sequence[str | None]:
    """The values as text. Those that cannot be are entered in `causes`."""
    if set(map(type, values)) <= {str, type(None)}:
        return values
    texts: list[str | None] = [None] * len(values)
    for row, value in enumerate(values):
        value = value.as_py() if isinstance(value, pa.Scalar) else value
        if isinstance(value, bytes):
            try:
                texts[row] = value.decode()
            except UnicodeDecodeError:
                causes[row] = f"{name!r} holds bytes that are not UTF-8"
        elif isinstance(value, str):
            texts[row] = value
        elif hasattr(value, "__len__") or hasattr(value, "__next__"):
            causes[row] = NOT_TEXT.format(name)
        elif " object at 0x" in str(value):
            causes[row] = f"{name!r} holds a {type(value).__name__} where text is expected"
        elif not is_missing(value):
            texts[row] = as_text(value)
    return texts


def values_at(rows: Sequence[Any], field: Field) -> Sequence[Any]:
    """Each row's value. Where the way to it leads through a list, that is a list of all."""
    for key in field:
        rows = [row.get(key) if isinstance(row, MAPPINGS) else _of_each(row, key) for row in rows]
    return rows


def _of_each(value: Any, key: str) -> list[Any] | None:
    if value is None:  # the usual case: a record that lacks the parent
        return None
    found = []
    for item in items_of(value):
        if isinstance(item, MAPPINGS):
            found += [] if is_missing(inner := item.get(key)) else [inner]
        elif isinstance(item, str):  # as where some turns are plain text, and some have parts
            found.append(item)
        else:
            found += _of_each(item, key) or []
    return found or None


def plain_values(values: Sequence[Any]) -> list[Any]:
    """NumPy's and Arrow's scalars as Python's, and `None` for whatever stands for missing."""
    if set(map(type, values)) <= {str, int, type(None)}:
        return list(values)
    values = [value.as_py() if isinstance(value, pa.Scalar) else value for value in values]
    return [
        None if is_missing(value) else value.item() if isinstance(value, np.generic) else value
        for value in values
    ]

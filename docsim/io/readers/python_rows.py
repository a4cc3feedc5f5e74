"""Fields of rows that are Python dictionaries."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.io.columns import Field, Sample, Selection
from docsim.io.readers.source import BadRow
from docsim.io.values import array_from_values, as_text, is_missing
from docsim.runtime.arrays import Array, strings_from_list

NOT_TEXT = "{!r} holds a list or an object where text is expected (see `--text`)"
_NO_TEXT = "this record, and perhaps others, has no field {!r}, and counts as blank"
_LATE_FIELD = (
    "this record has the field {!r} but the first records do not, so it is not read "
    "(to have it read, give it to the first record too; null will do)"
)
_DEEPEST_FIELD = 8
_MAPPINGS = (dict, Mapping)  # the check for `dict` is much the quicker


def sample_of_rows(rows: Sequence[Mapping[Any, Any]]) -> Sample:
    sample: dict[Field, list[Any]] = {}

    def visit(row: Mapping[Any, Any], parent: Field) -> None:
        for key, value in row.items():
            field = (*parent, str(key))
            if isinstance(value, Mapping) and len(field) < _DEEPEST_FIELD:
                visit(value, field)
            else:
                sample.setdefault(field, []).append(None if is_missing(value) else value)

    for row in rows:
        visit(row, ())
    return sample


def columns_of_rows(
    rows: Sequence[Mapping[str, Any]], texts: Sequence[Field], others: Sequence[Field]
) -> tuple[list[pa.Array], dict[Field, pa.Array], dict[int, str]]:
    """Text columns and typed columns of the good rows, and what is wrong with each other row."""
    values = {field: values_at(rows, field) for field in (*texts, *others)}
    causes: dict[int, str] = {}
    strings = [texts_of_values(values[field], ".".join(field), causes) for field in texts]

    def good(column: Sequence[Any]) -> Sequence[Any]:
        return [v for row, v in enumerate(column) if row not in causes] if causes else column

    return (
        [strings_from_list(good(column)) for column in strings],
        {field: array_from_values(good(plain_values(values[field]))) for field in others},
        causes,
    )


def notes_on_fields(
    numbers: Array, has_text: Mapping[Field, Array], has_unseen: Mapping[Field, Array]
) -> list[BadRow]:
    """The first record with no text field, and the first with an id or label that goes unread."""
    lacks_text = ~np.logical_or.reduce(list(has_text.values()))
    odd = {_NO_TEXT.format(".".join(next(iter(has_text)))): lacks_text}
    odd |= {_LATE_FIELD.format(field[0]): rows for field, rows in has_unseen.items()}
    return [BadRow(int(numbers[rows.argmax()]), cause) for cause, rows in odd.items() if rows.any()]


def notes_on_rows(numbers: Array, rows: Sequence[Any], selection: Selection) -> list[BadRow]:
    def has(field: Field) -> Array:
        key, parents = field[-1], values_at(rows, field[:-1])
        return np.array([isinstance(row, _MAPPINGS) and key in row for row in parents], bool)

    keys = set(chain.from_iterable(filter(None, rows)))
    has_unseen = {field: has(field) for field in selection.unseen if field[0] in keys}
    return notes_on_fields(numbers, {field: has(field) for field in selection.texts}, has_unseen)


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
    for key in field:
        rows = [row.get(key) if isinstance(row, _MAPPINGS) else None for row in rows]
    return rows


def plain_values(values: Sequence[Any]) -> list[Any]:
    """NumPy's and Arrow's scalars as Python's, and `None` for whatever stands for missing."""
    if set(map(type, values)) <= {str, int, type(None)}:
        return list(values)
    values = [value.as_py() if isinstance(value, pa.Scalar) else value for value in values]
    return [
        None if is_missing(value) else value.item() if isinstance(value, np.generic) else value
        for value in values
    ]

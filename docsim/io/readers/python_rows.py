"""Fields of rows that are Python dictionaries."""

from collections.abc import Callable, Mapping, Sequence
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
_SAMPLED_ITEMS = 4
_MAPPINGS = (dict, Mapping)  # the check for `dict` is much the quicker
_LISTS = (list, tuple, np.ndarray)

Pick = Callable[[Sequence[Any], Field], Sequence[Any]]
"""`values_at` or `texts_at`."""


def sample_of_rows(rows: Sequence[Mapping[Any, Any]]) -> Sample:
    sample: dict[Field, list[Any]] = {}

    def visit(row: Mapping[Any, Any], parent: Field, in_list: bool) -> None:
        for key, value in row.items():
            field = (*parent, str(key))
            may_descend = len(field) < _DEEPEST_FIELD
            if isinstance(value, Mapping) and may_descend:
                visit(value, field, in_list)
                continue
            value = None if is_missing(value) else value
            # What lies in a list is shown as one, so that it is read only if it is named.
            sample.setdefault(field, []).append([value] if in_list else value)
            for item in _items(value)[:_SAMPLED_ITEMS] if may_descend else ():
                if isinstance(item, Mapping):
                    visit(item, field, True)

    for row in rows:
        visit(row, (), False)
    return sample


def columns_of_rows(
    rows: Sequence[Mapping[str, Any]], texts: Sequence[Field], others: Sequence[Field]
) -> tuple[list[pa.Array], dict[Field, pa.Array], dict[int, str]]:
    """Text columns and typed columns of the good rows, and what is wrong with each other row."""
    causes: dict[int, str] = {}
    strings = [texts_of_values(texts_at(rows, field), ".".join(field), causes) for field in texts]

    def good(column: Sequence[Any]) -> Sequence[Any]:
        return [v for row, v in enumerate(column) if row not in causes] if causes else column

    return (
        [strings_from_list(good(column)) for column in strings],
        {field: array_from_values(good(plain_values(values_at(rows, field)))) for field in others},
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
        found = [
            key in row if isinstance(row, _MAPPINGS) else bool(_of_each(row, key))
            for row in parents
        ]
        return np.array(found, bool)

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
    """Each row's value. Where the way to it leads through a list, that is a list of all."""
    for key in field:
        rows = [row.get(key) if isinstance(row, _MAPPINGS) else _of_each(row, key) for row in rows]
    return rows


def texts_at(rows: Sequence[Any], field: Field) -> Sequence[Any]:
    """Like `values_at`, with what was gathered from a list joined into one text."""
    values = values_at(rows, field)
    if _Gathered not in map(type, values):
        return values
    return [value.joined() if type(value) is _Gathered else value for value in values]


class _Gathered(list[Any]):
    def joined(self) -> Any:
        if any(isinstance(value, _LISTS + _MAPPINGS) for value in self):
            return list(self)  # which is no text
        return "\n".join(map(as_text, self))


def _of_each(value: Any, key: str) -> _Gathered | None:
    if value is None:  # the usual case: a record that lacks the parent
        return None
    found = _Gathered()
    for item in _items(value):
        if isinstance(item, _MAPPINGS):
            found += [] if is_missing(inner := item.get(key)) else [inner]
        elif isinstance(item, str):  # as where some turns are plain text, and some have parts
            found.append(item)
        else:
            found += _of_each(item, key) or []
    return found or None


def _items(value: Any) -> Any:
    is_scalar_array = isinstance(value, np.ndarray) and value.ndim == 0
    return value if isinstance(value, _LISTS) and not is_scalar_array else ()


def plain_values(values: Sequence[Any]) -> list[Any]:
    """NumPy's and Arrow's scalars as Python's, and `None` for whatever stands for missing."""
    if set(map(type, values)) <= {str, int, type(None)}:
        return list(values)
    values = [value.as_py() if isinstance(value, pa.Scalar) else value for value in values]
    return [
        None if is_missing(value) else value.item() if isinstance(value, np.generic) else value
        for value in values
    ]

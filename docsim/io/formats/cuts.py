"""The cuts that `trim` makes, and applying them to strings, Python objects and Arrow arrays."""

import re
from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.errors import DataError, UsageError
from docsim.io.arrow import as_text, is_string_type, plain_array
from docsim.io.columns.fields import LISTS, Field, field_name

ONE_FIELD = "Name one plain text field with `--text`; docsim dedupe removes whole rows of any kind."
"""The remedy for an input whose text is not one plain field."""


class RowCuts(NamedTuple):
    """The ascending spans of characters to cut from one text, and the text's length before."""

    spans: list[tuple[int, int]]
    length: int
    prefix: str = ""
    """What goes before the rest, so that a spreadsheet takes it for text."""

    def apply(self, text: str) -> str:
        """Return the text without the spans, or raise if it is not the text they were found in."""
        if len(text) != self.length:
            raise DataError("These are not the texts that were trimmed, in their order.")
        return self.prefix + without_spans(text, self.spans)


class TextCuts(NamedTuple):
    """The cuts of many rows in reading order, with the length of the text that each is in."""

    rows: Array
    starts: Array
    ends: Array
    lengths: Array
    guarded: frozenset[int] = frozenset()
    """The rows whose text gets a leading apostrophe. `between` leaves them out."""

    def between(self, first: int, stop: int) -> "TextCuts":
        """Return the cuts of the rows from `first` up to `stop`, with rows counted from `first`."""
        own = slice(*np.searchsorted(self.rows, [first, stop]))
        return TextCuts(self.rows[own] - first, self.starts[own], self.ends[own], self.lengths[own])

    def by_row(self) -> Iterator[tuple[int, RowCuts]]:
        """Yield each row that has cuts, with its cuts."""
        spans = list(zip(self.starts.tolist(), self.ends.tolist(), strict=True))
        firsts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        stops = [*firsts[1:].tolist(), len(spans)]
        rows, lengths = self.rows[firsts].tolist(), self.lengths[firsts].tolist()
        for row, length, first, stop in zip(rows, lengths, firsts.tolist(), stops, strict=False):
            yield row, RowCuts(spans[first:stop], length, "'" * (row in self.guarded))


def without_spans(text: str, spans: list[tuple[int, int]]) -> str:
    kept, at = [], 0
    for start, end in spans:
        kept.append(text[at:start])
        at = end
    return "".join(kept) + text[at:]


def without_escaped(spelled: str, escape: re.Pattern[str], cuts: RowCuts) -> str:
    """Cut spans from an escaped string, as in JSON or CSV, so that the rest keeps its escapes.

    Each match of `escape` stands for one character.
    """
    if len(spelled) == cuts.length:
        return cuts.apply(spelled)
    escapes, places, extra = escape.finditer(spelled), [], 0
    match = next(escapes, None)
    for place in (place for span in cuts.spans for place in span):
        while match and place < cuts.length and match.start() < place + extra:
            extra += len(match[0]) - 1
            match = next(escapes, None)
        places.append(place + extra if place < cuts.length else len(spelled))
    return cuts.prefix + without_spans(spelled, list(zip(places[::2], places[1::2], strict=True)))


def cut_object(data: Any, field: Field, cuts: TextCuts) -> Any:
    """Return a copy of a list, array, series, frame or table, with cuts in its text `field`."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, Mapping):
        name = _key(data, field)
        return {**data, name: cut_object(data[name], field[1:], cuts)}
    if isinstance(data, pa.Table | pa.RecordBatch):
        at = data.schema.get_field_index(_key(data.column_names, field))
        return data.set_column(at, data.field(at), _cut_array(data.column(at), field[1:], cuts))
    if library == "pyarrow":
        trimmed = _cut_array(data, field if pa.types.is_struct(data.type) else (), cuts)
        return pa.chunked_array([trimmed]) if isinstance(data, pa.ChunkedArray) else trimmed
    if library in ("pandas", "polars") and hasattr(type(data), "columns"):
        column = cut_object(data[name := _key(data.columns, field)], field[1:], cuts)
        if library == "polars":
            return data.with_columns(column)
        data = data.copy()
        data[name] = column.array
        return data
    if library == "polars":
        return type(data)(data.name, cut_object(data.to_list(), field, cuts), data.dtype)
    if library == "pandas" and hasattr(data, "iloc"):
        # Trimmed texts are new categories.
        dtype = "category" if data.dtype == "category" else data.dtype
        return type(data)(cut_object(data.tolist(), field, cuts), data.index, dtype, data.name)
    if library == "datasets":
        return type(data)(cut_object(data.with_format("arrow")[:], field, cuts), data.info)
    if not isinstance(data, LISTS):
        raise UsageError(f"A {type(data).__name__} cannot be rebuilt. result.texts has the texts.")
    items: Any = list(data) if isinstance(data, tuple) else copy(data)
    view = items[field[0]] if isinstance(items, np.ndarray) and items.dtype.names else items
    view = view[:, 0] if isinstance(view, np.ndarray) and view.ndim == 2 else view
    for row, own in cuts.by_row():
        view[row] = _cut_value(view[row], field, own)
    return tuple(items) if isinstance(data, tuple) else items


def is_text_type(type: pa.DataType) -> bool:
    """Return whether a type holds strings or bytes of any length."""
    return is_string_type(type) or type in (pa.binary(), pa.large_binary(), pa.binary_view())


def can_be_cut(type: pa.DataType) -> bool:
    """Return whether a column of this type can be trimmed."""
    type = type.value_type if pa.types.is_dictionary(type) else type
    return is_text_type(type) or pa.types.is_null(type)


def not_plain(field: Field) -> str:
    return (
        f"trim cuts inside one plain text a row, so it cannot rewrite {field_name(field)!r}, nor "
        f"any conversation, list or object. {ONE_FIELD}"
    )


def _key(names: Any, field: Field) -> Any:
    """Return the column name, of any type, that the first key of `field` stands for."""
    for name in names:
        if field and str(name) == field[0]:
            return name
    raise UsageError(f"This data lacks the text column {field_name(field)!r} of the input.")


def _cut_value(value: Any, field: Field, cuts: RowCuts) -> Any:
    if isinstance(value, Mapping):
        name = _key(value, field)
        return {**value, name: _cut_value(value[name], field[1:], cuts)}
    if isinstance(value, LISTS):
        raise DataError(not_plain(field or ("text",)))
    if isinstance(value, bytes):
        return cuts.apply(value.decode()).encode()
    return cuts.apply(value if isinstance(value, str) else as_text(value))


def _cut_array(array: Any, field: Field, cuts: TextCuts) -> pa.Array:
    """Return an array of the same type with the cuts made. It may be a struct around the text."""
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    type = array.type
    if field and pa.types.is_struct(type):
        children = [array.field(at) for at in range(type.num_fields)]
        at = type.get_field_index(field[0])
        children[at] = _cut_array(children[at], field[1:], cuts)
        mask = array.is_null() if array.null_count else None
        return pa.StructArray.from_arrays(children, fields=list(type), mask=mask)
    if field or not can_be_cut(type):
        raise DataError(not_plain(field or ("text",)))
    texts = plain_array(array).cast(pa.large_string()).to_pylist()
    trimmed = strings_from_list(cut_object(texts, (), cuts))
    if not pa.types.is_dictionary(type):
        return trimmed.cast(type)
    try:
        return trimmed.dictionary_encode().cast(type)
    except pa.ArrowInvalid:
        raise DataError(
            f"The trimmed texts are too many for their column's type, {type}. Store it as strings."
        ) from None

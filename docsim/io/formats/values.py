"""Texts from the values of records: plain values, and the turns and parts inside lists and objects.

The rules are written once, and work on a whole column at a time. `Values` hides whether that column
is Python's, Arrow's, or JSON that has only been scanned.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, string_buffers, strings_from_list
from docsim.core.lazy import light_dataclass
from docsim.io.arrow import array_from_values, as_text, is_missing, number_array, numbers_of
from docsim.io.columns.conversations import CONTENT_KEYS, ROLE_KEYS, SYSTEM_ROLES, same_roles
from docsim.io.columns.fields import (
    LISTS,
    MAPPINGS,
    Field,
    Selector,
    before_selector,
    field_name,
    items_of,
)
from docsim.io.columns.selection import Selection
from docsim.io.formats.source import BadRow, notes_on_fields

MISSING, STRING, SCALAR, LIST, OBJECT = range(5)
NOT_TEXT = "{!r} holds a list or an object where text is expected (see `--text`)"
"""The cause to report, given a field's name, for a row whose text is a list or an object."""
_MAX_CONTENT_DEPTH = 16  # a Python object can hold itself
_KINDS = {str: STRING, list: LIST, dict: OBJECT, type(None): MISSING}
# Equal texts with different codes then have a Jaccard similarity of about 1 / (1 + 2 * 0.25) = 0.67
# in character shingles, and of 0.8 if one has no code. The default threshold lies between the two.
_CODE_PER_CHARACTER = 0.25
_MAX_CODE_BYTES = 100
# With digits, two lengths of one code would be reported as texts that differ in their numbers.
_AS_LETTERS = str.maketrans("0123456789", "ghjkmnpqrs")


class Values(Protocol):
    """A column of values that may differ in kind."""

    @property
    def kinds(self) -> Array:
        """The kind of each value: `MISSING`, `STRING`, `SCALAR`, `LIST` or `OBJECT`."""

    def take(self, positions: Array) -> "Values":
        """Return the values at `positions`."""

    def children(self, keys: Sequence[str]) -> Iterator["Values"]:
        """Yield the column under each key, for objects. A key that none has may be skipped."""

    def items(self) -> tuple["Values", Array]:
        """Return the items of all the values, which are lists, and the length of each list."""

    def texts(self, name: str, causes: dict[int, str]) -> pa.Array:
        """Convert scalars to text, and add to `causes` the rows that have none."""


class _Fragments(NamedTuple):
    """Pieces of text, each with the position of the value that it came from, ascending."""

    texts: pa.Array
    owners: Array


def texts_at(values: Values, field: Field, *, whole: bool, causes: dict[int, str]) -> pa.Array:
    """Return each row's text at `field`, given the `values` of the field's first key.

    What a path finds within a list is joined with line breaks. If the path ends at a list or an
    object, `whole` takes all the content there, without system turns; otherwise the row is added to
    `causes`.
    """
    kinds = values.kinds
    if (kinds == MISSING).all():  # as for each usual field that no record has
        return pa.nulls(len(kinds), pa.large_string())
    rows = np.arange(len(kinds))
    pieces = _Walk(field_name(field), whole, causes).follow(values, rows, field[1:], in_list=False)
    return _joined(pieces, len(rows))


def join_columns(columns: Sequence[pa.Array]) -> pa.Array:
    """Join each row's texts with line breaks. A row that has no text is null."""
    filled = (column for column in columns if column.null_count < len(column))
    parts = [_nonempty(_Fragments(column, np.arange(len(column)))) for column in filled]
    return _joined(_merged(parts), len(columns[0]))


class _Walk:
    """A descent through nested values to their texts. `rows` is always the row of each value."""

    def __init__(self, name: str, whole: bool, causes: dict[int, str]) -> None:
        self._name, self._whole, self._causes = name, whole, causes

    def follow(self, values: Values, rows: Array, path: Field, *, in_list: bool) -> _Fragments:
        """Return the texts at `path` below each value."""
        if not path and self._whole:
            return _nonempty(self._content(values, rows, 0))
        if not path:
            for row in rows[values.kinds >= LIST].tolist():
                self._causes[row] = NOT_TEXT.format(self._name)
            return _merged(_for_kinds((STRING, SCALAR), values, rows, self._texts))
        step = path[0]
        selector = step if isinstance(step, Selector) else None

        def of_objects(objects: Values, rows: Array) -> _Fragments:
            children = objects.children([step])
            return _merged([self.follow(it, rows, path[1:], in_list=in_list) for it in children])

        def of_lists(lists: Values, rows: Array) -> _Fragments:
            items, owners = _items(lists, selector)
            found = self.follow(items, rows[owners], path[1:] if selector else path, in_list=True)
            return _Fragments(found.texts, owners[found.owners])

        parts = _for_kinds((LIST,), values, rows, of_lists)
        if selector is None:
            parts += _for_kinds((OBJECT,), values, rows, of_objects)
        if in_list:  # as where some turns are plain text, and some have parts
            parts += _for_kinds((STRING,), values, rows, self._texts)
        return _merged(parts)

    def _content(self, values: Values, rows: Array, depth: int) -> _Fragments:
        """Return all the content within each value, except system turns."""

        def of_objects(objects: Values, rows: Array) -> _Fragments:
            children = objects.children(CONTENT_KEYS)
            return _merged([self._content(child, rows, depth + 1) for child in children])

        def of_lists(lists: Values, rows: Array) -> _Fragments:
            items, owners = _items(lists, None)
            items, owners = _subset(items, owners, ~_has_role(items, SYSTEM_ROLES))
            found = self._content(items, rows[owners], depth + 1)
            return _Fragments(found.texts, owners[found.owners])

        parts = _for_kinds((STRING, SCALAR), values, rows, self._texts)
        if depth < _MAX_CONTENT_DEPTH:
            parts += _for_kinds((LIST,), values, rows, of_lists)
            parts += _for_kinds((OBJECT,), values, rows, of_objects)
        return _merged(parts)

    def _texts(self, scalars: Values, rows: Array) -> _Fragments:
        causes: dict[int, str] = {}
        pieces = _Fragments(scalars.texts(self._name, causes), np.arange(len(rows)))
        self._causes.update({int(rows[at]): cause for at, cause in causes.items()})
        return _nonempty(pieces) if pieces.texts.null_count else pieces


def _for_kinds(
    kinds: Sequence[int], values: Values, rows: Array, work: Callable[[Values, Array], _Fragments]
) -> list[_Fragments]:
    """Apply `work` to the values of `kinds`. The list is empty if there are no such values."""
    wanted = np.logical_or.reduce([values.kinds == kind for kind in kinds])
    some, positions = _subset(values, np.arange(len(rows)), wanted)
    if not len(positions):
        return []
    texts, owners = work(some, rows[positions])
    return [_Fragments(texts, positions[owners])]


def _subset(values: Values, labels: Array, wanted: Array) -> tuple[Values, Array]:
    if wanted.all():
        return values, labels
    return values.take(np.flatnonzero(wanted)), labels[wanted]


def _items(lists: Values, selector: Selector | None) -> tuple[Values, Array]:
    """Return the items that a selector picks, or else all, and the position of each one's list."""
    items, sizes = lists.items()
    owners = np.repeat(np.arange(len(sizes)), sizes)
    if selector is None:
        return items, owners
    if selector.position is None and len(owners) and (items.kinds == LIST).all():
        turns, rounds = _items(items, selector)
        return turns, owners[rounds]
    if selector.position is None:
        return _subset(items, owners, _has_role(items, same_roles(selector.role)))
    bounds = offsets_from_sizes(sizes)
    origins = bounds[owners] if selector.position >= 0 else bounds[owners + 1]
    return _subset(items, owners, np.arange(len(owners)) == origins + selector.position)


def _has_role(items: Values, roles: Collection[str]) -> Array:
    """Return for each item whether it is a turn with one of these roles."""
    found = np.zeros(len(items.kinds), bool)
    turns, positions = _subset(items, np.arange(len(found)), items.kinds == OBJECT)
    for child in turns.children(ROLE_KEYS) if len(positions) else ():
        names, places = _subset(child, positions, child.kinds == STRING)
        if len(places):
            spelled = names.texts("role", {}).dictionary_encode(null_encoding="encode")
            wanted = [
                (it or "").strip().casefold() in roles for it in spelled.dictionary.to_pylist()
            ]
            found[places] |= np.array(wanted)[numbers_of(spelled.indices)]
    return found


def _nonempty(pieces: _Fragments) -> _Fragments:
    texts, owners = pieces
    wanted = np.diff(string_buffers(texts)[1]) > 0
    if texts.null_count:
        wanted &= np.asarray(texts.is_valid().to_pylist(), bool)
    if wanted.all():
        return pieces
    return _Fragments(texts.filter(number_array(wanted)), owners[wanted])


def _merged(parts: Sequence[_Fragments]) -> _Fragments:
    """Merge fragments in order of owner. One owner's fragments keep the order of `parts`."""
    parts = [part for part in parts if len(part.owners)]
    if len(parts) < 2:
        return parts[0] if parts else _Fragments(strings_from_list([]), np.empty(0, np.int64))
    owners = np.concatenate([part.owners for part in parts])
    order = np.argsort(owners, kind="stable")
    texts = pa.concat_arrays([part.texts for part in parts])
    return _Fragments(texts.take(number_array(order)), owners[order])


def _joined(pieces: _Fragments, rows: int) -> pa.Array:
    sizes = np.bincount(pieces.owners, minlength=rows)
    if not sizes.any():
        return pa.nulls(rows, pa.large_string())
    if (sizes == 1).all():
        return pieces.texts
    import pyarrow.compute

    bounds = number_array(offsets_from_sizes(sizes))
    lists = pa.LargeListArray.from_arrays(bounds, pieces.texts, mask=number_array(sizes == 0))
    return pyarrow.compute.binary_join(lists, strings_from_list(["\n"])[0])


@light_dataclass
class PythonValues:
    """`Values` over Python objects."""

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
        return OBJECT
    if isinstance(value, LISTS) and items_of(value) is value:
        return LIST
    if isinstance(value, str):
        return STRING
    return MISSING if is_missing(value) else SCALAR


def columns_of_rows(
    rows: Sequence[Mapping[str, Any]],
    texts: Sequence[Field],
    others: Sequence[Field],
    whole: bool = False,
) -> tuple[list[pa.Array], dict[Field, pa.Array], dict[int, str]]:
    """Return the text columns and typed columns of the good rows, and each bad row's cause."""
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
    """Return a text field as a column, given the Python values of its first key."""
    if len(field) == 1 and not whole:
        return PythonValues(values).texts(field[0], causes)
    return texts_at(PythonValues(values), field, whole=whole, causes=causes)


def notes_on_rows(numbers: Array, rows: Sequence[Any], selection: Selection) -> list[BadRow]:

    def has(field: Field) -> Array:
        key, parents = field[-1], values_at(rows, field[:-1])
        found = [
            key in row if isinstance(row, MAPPINGS) else bool(_values_in_items(row, key))
            for row in parents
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
    """Return Python values as text, and add to `causes` the rows that cannot be text."""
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
    """Return each row's value at `field`. A path through a list gives a list of all it finds."""
    for key in field:
        rows = [
            row.get(key) if isinstance(row, MAPPINGS) else _values_in_items(row, key)
            for row in rows
        ]
    return rows


def _values_in_items(value: Any, key: str) -> list[Any] | None:
    """Return the values under `key` in the items of a list, or None if there are none."""
    if value is None:  # the usual case: a record that lacks the parent
        return None
    found = []
    for item in items_of(value):
        if isinstance(item, MAPPINGS):
            found += [] if is_missing(inner := item.get(key)) else [inner]
        elif isinstance(item, str):  # as where some turns are plain text, and some have parts
            found.append(item)
        else:
            found += _values_in_items(item, key) or []
    return found or None


def plain_values(values: Sequence[Any]) -> list[Any]:
    """Convert NumPy and Arrow scalars to Python's, and every kind of missing value to None."""
    if set(map(type, values)) <= {str, int, type(None)}:
        return list(values)
    values = [value.as_py() if isinstance(value, pa.Scalar) else value for value in values]
    return [
        None if is_missing(value) else value.item() if isinstance(value, np.generic) else value
        for value in values
    ]


def with_code(text: str, detail: str, *, decisive: bool = False) -> str:
    """Append a hash of `detail` to a text, long enough to keep equal texts apart.

    This gives weight to a few characters, such as a page number. A `decisive` code is twice as
    long.
    """
    import hashlib

    length = len(text) * _CODE_PER_CHARACTER * (2 if decisive else 1)
    size = min(max(3, round(length / 2)), _MAX_CODE_BYTES)
    code = hashlib.shake_128(detail.encode()).hexdigest(size).translate(_AS_LETTERS)
    return f"{text} #{code}"

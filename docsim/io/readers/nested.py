"""Text from within lists and objects: turns, their parts, and paths that lead through lists.

The rules stand here once, and work on a whole column at a time. `Values` hides whether that column
is Python's, Arrow's, or JSON that has only been scanned.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, string_buffers, strings_from_list
from docsim.io.arrow import number_array
from docsim.io.columns.conversations import CONTENT_KEYS, ROLE_KEYS, SYSTEM_ROLES, same_roles
from docsim.io.columns.fields import Field, Selector, field_name

MISSING, STRING, SCALAR, LIST, OBJECT = range(5)
NOT_TEXT = "{!r} holds a list or an object where text is expected (see `--text`)"
_MAX_CONTENT_DEPTH = 16  # a Python object can hold itself


class Values(Protocol):
    """A column of values of any kind."""

    @property
    def kinds(self) -> Array:
        """`MISSING`, `STRING`, `SCALAR`, `LIST` or `OBJECT` for each."""

    def take(self, positions: Array) -> "Values": ...

    def children(self, keys: Sequence[str]) -> Iterator["Values"]:
        """Of objects: the values under each key, in order. One that none has may be left out."""

    def items(self) -> tuple["Values", Array]:
        """Of lists: all their items, and how many each list has."""

    def texts(self, name: str, causes: dict[int, str]) -> pa.Array:
        """Of scalars: each as text. Those that cannot be are entered in `causes`."""


class _Fragments(NamedTuple):
    """Some texts, and for each the position of the value that it is part of, ascending."""

    texts: pa.Array
    owners: Array


def texts_at(values: Values, field: Field, *, whole: bool, causes: dict[int, str]) -> pa.Array:
    """Each row's text, given the `values` of the field's first key.

    What a path finds within a list is joined with line breaks. If it ends at a list or an object,
    then `whole` takes all the content there, without system turns; otherwise the row is bad.
    """
    rows = np.arange(len(values.kinds))
    pieces = _Walk(field_name(field), whole, causes).follow(values, rows, field[1:], in_list=False)
    return _joined(pieces, len(rows))


def join_columns(columns: Sequence[pa.Array]) -> pa.Array:
    """Each row's texts with line breaks between them; null where it has none."""
    parts = [_filled(_Fragments(column, np.arange(len(column)))) for column in columns]
    return _joined(_merged(parts), len(columns[0]))


class _Walk:
    """One walk from a column to its texts. `rows` always holds the row that each value lies in."""

    def __init__(self, name: str, whole: bool, causes: dict[int, str]) -> None:
        self._name, self._whole, self._causes = name, whole, causes

    def follow(self, values: Values, rows: Array, path: Field, *, in_list: bool) -> _Fragments:
        if not path and self._whole:
            return _filled(self._content(values, rows, 0))
        if not path:
            for row in rows[values.kinds >= LIST].tolist():
                self._causes[row] = NOT_TEXT.format(self._name)
            return _merged(_where((STRING, SCALAR), values, rows, self._texts))
        step = path[0]
        selector = step if isinstance(step, Selector) else None

        def of_objects(objects: Values, rows: Array) -> _Fragments:
            children = objects.children([step])
            return _merged([self.follow(it, rows, path[1:], in_list=in_list) for it in children])

        def of_lists(lists: Values, rows: Array) -> _Fragments:
            items, owners = _items(lists, selector)
            found = self.follow(items, rows[owners], path[1:] if selector else path, in_list=True)
            return _Fragments(found.texts, owners[found.owners])

        parts = _where((LIST,), values, rows, of_lists)
        if selector is None:
            parts += _where((OBJECT,), values, rows, of_objects)
        if in_list:  # as where some turns are plain text, and some have parts
            parts += _where((STRING,), values, rows, self._texts)
        return _merged(parts)

    def _content(self, values: Values, rows: Array, depth: int) -> _Fragments:
        def of_objects(objects: Values, rows: Array) -> _Fragments:
            children = objects.children(CONTENT_KEYS)
            return _merged([self._content(child, rows, depth + 1) for child in children])

        def of_lists(lists: Values, rows: Array) -> _Fragments:
            items, owners = _items(lists, None)
            items, owners = _subset(items, owners, ~_has_role(items, SYSTEM_ROLES))
            found = self._content(items, rows[owners], depth + 1)
            return _Fragments(found.texts, owners[found.owners])

        parts = _where((STRING, SCALAR), values, rows, self._texts)
        if depth < _MAX_CONTENT_DEPTH:
            parts += _where((LIST,), values, rows, of_lists)
            parts += _where((OBJECT,), values, rows, of_objects)
        return _merged(parts)

    def _texts(self, scalars: Values, rows: Array) -> _Fragments:
        causes: dict[int, str] = {}
        pieces = _Fragments(scalars.texts(self._name, causes), np.arange(len(rows)))
        self._causes.update({int(rows[at]): cause for at, cause in causes.items()})
        return _filled(pieces) if pieces.texts.null_count else pieces


def _where(
    kinds: Sequence[int], values: Values, rows: Array, work: Callable[[Values, Array], _Fragments]
) -> list[_Fragments]:
    """What `work` makes of the values of some kinds, if there are any."""
    some, positions = _subset(values, np.arange(len(rows)), np.isin(values.kinds, kinds))
    if not len(positions):
        return []
    texts, owners = work(some, rows[positions])
    return [_Fragments(texts, positions[owners])]


def _subset(values: Values, labels: Array, wanted: Array) -> tuple[Values, Array]:
    if wanted.all():
        return values, labels
    return values.take(np.flatnonzero(wanted)), labels[wanted]


def _items(lists: Values, selector: Selector | None) -> tuple[Values, Array]:
    """The items that a selector picks, or else all, each with the position of its list."""
    items, sizes = lists.items()
    owners = np.repeat(np.arange(len(sizes)), sizes)
    if selector is None:
        return items, owners
    if selector.position is None:
        return _subset(items, owners, _has_role(items, same_roles(selector.role)))
    bounds = offsets_from_sizes(sizes)
    origins = bounds[owners] if selector.position >= 0 else bounds[owners + 1]
    return _subset(items, owners, np.arange(len(owners)) == origins + selector.position)


def _has_role(items: Values, roles: Collection[str]) -> Array:
    found = np.zeros(len(items.kinds), bool)
    turns, positions = _subset(items, np.arange(len(found)), items.kinds == OBJECT)
    for child in turns.children(ROLE_KEYS) if len(positions) else ():
        names, places = _subset(child, positions, child.kinds == STRING)
        if len(places):
            spelled = names.texts("role", {}).to_pylist()
            wanted = {name for name in set(spelled) if name and name.strip().casefold() in roles}
            if wanted:
                found[places] |= np.fromiter(map(wanted.__contains__, spelled), bool, len(places))
    return found


def _filled(pieces: _Fragments) -> _Fragments:
    """Without the texts that are null or empty."""
    texts, owners = pieces
    wanted = np.diff(string_buffers(texts)[1]) > 0
    if texts.null_count:
        wanted &= np.asarray(texts.is_valid().to_pylist(), bool)
    return (
        pieces if wanted.all() else _Fragments(texts.filter(number_array(wanted)), owners[wanted])
    )


def _merged(parts: Sequence[_Fragments]) -> _Fragments:
    """All the pieces by owner. Those of one owner keep the order of `parts`."""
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

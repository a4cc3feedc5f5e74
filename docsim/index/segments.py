"""The ids, labels and further columns of an index, in segments that additions leave untouched.

Each segment is at least twice as long as the next. So n documents lie in at most log2(n) + 1
segments, and each is merged O(log n) times in its life: the logarithmic method.
"""

from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, expand_ranges, pack_column, strings_from_list, unpack_column
from docsim.core.lazy import Caching, lazy
from docsim.core.monitor import warn
from docsim.io import take, warn_of_repeated_ids
from docsim.io.arrow import (
    array_from_values,
    as_text,
    is_missing,
    join_arrays,
    python_values,
    type_in_words,
)
from docsim.io.columns.ids import id_keys
from docsim.io.columns.labels import conform_labels
from docsim.vectors.state import State, prefixed, section


@dataclass(eq=False)
class Segment(Caching):
    """The ids, labels and further columns of a run of consecutive documents."""

    ids: pa.Array
    labels: pa.Array | None
    columns: tuple[pa.Array, ...] = ()  # their types may differ from segment to segment

    def __len__(self) -> int:
        return len(self.ids)

    @lazy
    def keys(self) -> Array:
        """The ids as sorted integer keys, for finding repeated ids."""
        return np.sort(_keys(_present(self.ids)))

    @lazy
    def key_rows(self) -> Array:
        """The row of each of `keys`."""
        order = np.argsort(_keys(_present(self.ids)))
        if not self.ids.null_count:
            return order
        return np.flatnonzero(self.ids.is_valid().to_numpy(zero_copy_only=False))[order]

    @lazy
    def greatest_number(self) -> int:
        """The greatest id that is spelled as a whole number, or 0."""
        spelled = map(as_text, python_values(self.ids))
        return max((int(id) for id in spelled if id.isdecimal() and len(id) < 19), default=0)

    @lazy
    def label_names(self) -> pa.Array:
        """The distinct labels, as text."""
        rows = [] if self.labels is None else python_values(self.labels)
        labels = (label for row in rows for label in (row if isinstance(row, list) else [row]))
        return strings_from_list(dict.fromkeys(as_text(it) for it in labels if it is not None))

    def arrays(self) -> dict[str, Array]:
        arrays = {"ids": pack_column(self.ids), "keys": self.keys}
        if self.labels is not None:
            arrays["labels"] = pack_column(self.labels)
            arrays["label_names"] = pack_column(self.label_names)
        return arrays | {f"columns.{at}": pack_column(it) for at, it in enumerate(self.columns)}

    @staticmethod
    def from_arrays(arrays: dict[str, Array], columns: int = 0) -> "Segment":
        labels = unpack_column(arrays["labels"]) if "labels" in arrays else None
        further = tuple(unpack_column(arrays[f"columns.{at}"]) for at in range(columns))
        segment = Segment(unpack_column(arrays["ids"]), labels, further)
        if "keys" in arrays:
            segment.keys = arrays["keys"]
        if "label_names" in arrays:
            segment.label_names = unpack_column(arrays["label_names"])
        return segment

    @staticmethod
    def joined(parts: tuple["Segment", ...]) -> "Segment":
        if len(parts) == 1:
            return parts[0]
        labels = [part.labels for part in parts if part.labels is not None]
        ids = join_arrays([part.ids for part in parts])
        columns = zip(*(part.columns for part in parts), strict=True)
        joined = tuple(map(_join_column, columns))
        return Segment(ids, join_arrays(labels) if labels else None, joined)


@dataclass(eq=False)
class Segments(Caching):
    """One or more segments, whose ids and labels have the same types."""

    parts: tuple[Segment, ...]

    @staticmethod
    def of(ids: pa.Array, labels: pa.Array | None, columns: Sequence[pa.Array] = ()) -> "Segments":
        return Segments((Segment(ids, labels, tuple(columns)),))

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @lazy
    def whole(self) -> Segment:
        return Segment.joined(self.parts)

    @property
    def has_labels(self) -> bool:
        return self.parts[0].labels is not None

    def label_names(self) -> list[str]:
        names = (name for part in self.parts for name in part.label_names.to_pylist())
        return list(dict.fromkeys(names))

    def find(self, ids: Collection[str]) -> dict[int, str]:
        """Return the position and the id of each document that has one of these ids, as text."""
        if pa.types.is_integer(self.parts[0].ids.type):
            keys = np.array(list(set(map(_number_key, ids))), np.uint64)
        else:
            keys = _keys(strings_from_list(ids))
        found: dict[int, str] = {}
        start = 0
        for part in self.parts:
            firsts = part.keys.searchsorted(keys)
            sizes = part.keys.searchsorted(keys, "right") - firsts
            if np.count_nonzero(sizes):
                rows = part.key_rows[expand_ranges(firsts, sizes)]
                spelled = map(as_text, python_values(take(part.ids, rows)))
                pairs = zip(rows.tolist(), spelled, strict=True)
                found |= {start + row: id for row, id in pairs if id in ids}  # keys may collide
            start += len(part)
        return found

    def take(self, rows: Array, *, with_labels: bool) -> Segment:
        """Return some rows of `whole`, without joining the segments."""
        parts = self.parts
        labels = [part.labels for part in parts if part.labels is not None]
        columns = zip(*(part.columns for part in parts), strict=True)
        return Segment(
            take_across([part.ids for part in parts], rows),
            take_across(labels, rows) if labels and with_labels else None,
            tuple(take_across(column, rows, _join_column) for column in columns),
        )

    def may_hold(self, ids: pa.Array) -> bool:
        """Return whether any of these ids may be present. Only False is certain."""
        fitted = _in_type_of(self.parts[0].ids, _present(ids))
        return fitted is None or bool(self._holds(fitted).any())

    def plus(
        self, ids: pa.Array, labels: pa.Array | None, columns: Sequence[pa.Array] = ()
    ) -> "Segments":
        """Return the segments with one appended and short ones merged. Warns of repeated ids."""
        earlier, new = self._with_common_types(ids, self._conformed(labels, len(ids)))
        new, present = replace(new, columns=tuple(columns)), _present(new.ids)
        repeated = take(present, np.flatnonzero(earlier._holds(present)))
        warn_of_repeated_ids(
            join_arrays([repeated, present]),
            "if the new documents supersede the earlier ones, add them again with `--replace`, "
            "which deletes those",
        )
        parts, size = earlier.parts, len(new)
        # A saved segment is named by its rows, so a converted one is merged to get a new name.
        kept = len(parts) if earlier is self else 0
        while kept and len(parts[kept - 1]) < 2 * size:
            kept, size = kept - 1, size + len(parts[kept - 1])
        return Segments((*parts[:kept], Segment.joined((*parts[kept:], new))))

    def state(self, saved: Container[str] = ()) -> State:
        """Return the segments' names, which are ranges of rows, and the arrays of unsaved ones."""
        bounds = accumulate(map(len, self.parts), initial=0)
        names = [f"{start}_{end}" for start, end in pairwise(bounds)]
        arrays: dict[str, Array] = {}
        for name, part in zip(names, self.parts, strict=True):
            if name not in saved:
                arrays |= prefixed(f"segments.{name}", part.arrays())
        return State({"segments": names}, arrays)

    @staticmethod
    def from_state(state: State) -> "Segments":
        settings, arrays = state
        if "segments" not in settings:  # version 1
            return Segments((Segment.from_arrays(arrays),))
        sections = (section(f"segments.{name}", arrays) for name in settings["segments"])
        columns = len(settings.get("columns", ()))
        return Segments(tuple(Segment.from_arrays(it, columns) for it in sections))

    def _holds(self, ids: pa.Array) -> Array:
        """Return a mask of the ids whose key is present. They must be converted, and not null."""
        keys, found = _keys(ids), np.zeros(len(ids), bool)
        for part in self.parts:
            found |= np.searchsorted(part.keys, keys, "right") > np.searchsorted(part.keys, keys)
        return found

    def _conformed(self, labels: pa.Array | None, count: int) -> pa.Array | None:
        """Return the labels of `count` new documents, spelled as the earlier ones are."""
        if (known := self.parts[0].labels) is None:
            return labels
        more = pa.nulls(count) if labels is None else labels
        if all(part.labels is None or part.labels.null_count == len(part) for part in self.parts):
            return more
        if missing := sum(map(is_missing, more.to_pylist())):
            # Merely adding them again would put them into the index twice.
            remedy = " If they have a label column, remove them and add them with `--label`."
            warn(
                f"The index has labels, but {missing:,} of {count:,} new documents have "
                f"none, so classify learns nothing from those.{remedy * (labels is None)}"
            )
        if known.type == pa.large_string() != more.type:
            known = strings_from_list(self.label_names())
        return conform_labels(more, known)

    def _with_common_types(
        self, ids: pa.Array, labels: pa.Array | None
    ) -> tuple["Segments", Segment]:
        """Return these segments and a new one, in common types. These change only if they must."""
        first, count = self.parts[0], len(self)
        fitted_ids, fitted_labels = _in_type_of(first.ids, ids), _in_type_of(first.labels, labels)
        if count and fitted_ids is not None and (labels is None or fitted_labels is not None):
            return self, Segment(fitted_ids, fitted_labels)
        ids, columns = _join("ids", self.whole.ids, ids), self.whole.columns
        if labels is None:
            return Segments.of(ids[:count], None, columns), Segment(ids[count:], None)
        labels = _join("labels", self.whole.labels if self.has_labels else pa.nulls(count), labels)
        earlier = Segments.of(ids[:count], labels[:count], columns)
        return earlier, Segment(ids[count:], labels[count:])


def take_across(
    parts: Sequence[pa.Array],
    rows: Array,
    join: Callable[[Sequence[pa.Array]], pa.Array] = join_arrays,
) -> pa.Array:
    """Return some rows of a column that is held in parts, joining only those rows."""
    if len(parts) == 1:
        return take(parts[0], rows)
    order = np.argsort(rows)
    ascending, starts = rows[order], list(accumulate(map(len, parts), initial=0))
    bounds = pairwise(ascending.searchsorted(starts).tolist())
    taken = [
        take(part, ascending[first:last] - start) if last > first else part.slice(0, 0)
        for part, start, (first, last) in zip(parts, starts, bounds, strict=False)
    ]  # an empty one still has a say in the type
    return take(join(taken), np.argsort(order)) if len(rows) > 1 else join(taken)


def _join_column(parts: Sequence[pa.Array]) -> pa.Array:
    """Concatenate a stored column. Beside lists, a single value becomes a list of one."""
    types = {part.type for part in parts} - {pa.null()}
    if len({pa.types.is_list(it) or pa.types.is_large_list(it) for it in types}) <= 1:
        return join_arrays(parts)
    cells = (cell for part in parts for cell in python_values(part))
    return array_from_values(
        [
            it if isinstance(it, list) else None if is_missing(it) or it == "" else [it]
            for it in cells
        ]
    )


def _present(ids: pa.Array) -> pa.Array:
    return ids.drop_null() if ids.null_count else ids


def _keys(ids: pa.Array) -> Array:
    """Return each id's key: an integer itself, or else a hash of its text. Keys are saved."""
    keys = id_keys(ids)
    return _keys(strings_from_list(map(as_text, python_values(ids)))) if keys is None else keys


def _number_key(id: str) -> int:
    """Return the key of the integer that an id spells, or any key if it spells none."""
    return int(id) % 2**64 if id.removeprefix("-").isdecimal() and len(id) <= 20 else 0


def _in_type_of(old: pa.Array | None, new: pa.Array | None) -> pa.Array | None:
    """Cast new values to the type of the old. Returns None if that type cannot hold them."""
    if old is None or new is None:
        return None
    joined = join_arrays([old[:0], new])
    return joined if joined.type == old.type else None


def _join(name: str, old: pa.Array, new: pa.Array) -> pa.Array:
    """Concatenate old and new ids or labels, and warn if that changes the type of the old."""
    joined = join_arrays([old, new]) if len(old) else new
    before, added, after = (type_in_words(array.type) for array in (old, new, joined))
    if after != before and old.null_count < len(old):
        warn(f"The index's {name} are {before} and the new ones {added}; all are now {after}.")
    return joined

"""Labels as users give them, and encoded as class numbers or as an indicator matrix.

An indicator matrix has a boolean row for each document, and a column for each label.
"""

import ast
import json
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow.types import is_floating, is_integer

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.io import array_from_values
from docsim.io.arrow import as_text, is_missing, number_array, numbers_of, type_in_words
from docsim.io.columns.labels import conform_labels, tidy_labels, warn_of_similar_labels

COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)
_MIN_CLASSES_TO_WARN = 20


def is_unlabelled(label: Any) -> bool:
    return is_missing(label) or (isinstance(label, str) and not label.strip())


def is_list_column(labels: pa.Array) -> bool:
    return hasattr(labels.type, "value_field")


def spells_lists(labels: pa.Array) -> bool:
    """Return whether text labels stand for lists of labels, as they must in CSV.

    Lists of equally many numbers, such as `[0, 10]` and `[10, 20]`, are taken for names of ranges.
    """
    if labels.type != pa.large_string():
        return False
    lists = [it for it in map(_parse, set(labels.to_pylist())) if isinstance(it, list)]
    has_names = any(isinstance(label, str) for each in lists for label in each)
    return has_names or (len(set(map(len, lists))) > 1 and any(lists))


def label_lists(cells: list[Any], role: str) -> pa.Array:
    """Return a list of tidy labels for each cell, or null if it is missing.

    A single label becomes a list of one. `role` names the rows in errors: `training` or `test`.
    """
    parsed = {text: _parse(text) for text in {cell for cell in cells if isinstance(cell, str)}}
    labels: list[Any] = []
    sizes, is_absent = np.zeros(len(cells), np.int64), np.zeros(len(cells), bool)
    for row, cell in enumerate(cells):
        cell = parsed[cell] if isinstance(cell, str) else cell
        if isinstance(cell, set | frozenset):
            cell = sorted(cell, key=as_text)
        listed = cell if isinstance(cell, COLLECTIONS) else [cell]
        if any(isinstance(label, (*COLLECTIONS, dict)) for label in listed):
            raise DataError(
                f"A {role} row must have a label or a plain list of labels, but row {row} has "
                f"{cell!r:.60}. Choose another column, or a field within this one."
            )
        present = [it for it in listed if not is_unlabelled(it)]
        labels += [it.item() if isinstance(it, np.generic) else it for it in present]
        sizes[row], is_absent[row] = len(present), not present and listed is not cell
    values = tidy_labels(array_from_values(labels))
    warn_of_similar_labels(values)
    offsets = number_array(offsets_from_sizes(sizes))
    return pa.LargeListArray.from_arrays(offsets, values, mask=number_array(is_absent))


def require_same_kind(new: pa.Array, known: pa.Array) -> None:
    """Raise unless further labels are of the same kind as the known ones, such as text."""
    ours, theirs = (it.flatten() if is_list_column(it) else it for it in (known, new))
    are_numbers = all(is_integer(it.type) or is_floating(it.type) for it in (ours, theirs))
    if len(theirs) and ours.type != theirs.type and not are_numbers:
        raise DataError(
            f"The new labels are {type_in_words(theirs.type)}, and the model's are "
            f"{type_in_words(ours.type)}. Give labels of one type."
        )


def number_classes(labels: pa.Array, *, are_names: bool = False) -> tuple[pa.Array, Array]:
    """Encode labels. Returns the sorted distinct labels, and each row's class number.

    Nearly as many labels as rows get a warning, unless they `are_names` that need no examples.
    """
    values = labels.to_pylist()
    examples = dict(zip(values, range(len(values)), strict=True))
    places = {label: place for place, label in enumerate(sorted(examples))}
    if not are_names and len(places) > max(_MIN_CLASSES_TO_WARN, len(values) // 2):
        warn(
            f"{len(values):,} rows have {len(places):,} different labels. If these are amounts, "
            "add `--regress` (or use KNNRegressor); if they are not labels, choose another column."
        )
    names = labels.take(number_array(np.array([examples[label] for label in places])))
    return names, np.array([places[label] for label in values])


def match_classes(names: pa.Array, labels: pa.Array) -> tuple[pa.Array, Array]:
    """Encode test labels. Returns `names` with any new labels added, and the class numbers.

    Labels are compared as text, so "7" finds 7.
    """
    known, values = names.to_pylist(), labels.to_pylist()
    places = {_label_text(name): place for place, name in enumerate(known)}
    if new := {_label_text(label): label for label in values if _label_text(label) not in places}:
        shown = ", ".join(repr(name[:40]) for name in list(new)[:5])
        warn(f"No training row has {len(new):,} of the test labels ({shown}), so none gets them.")
        places |= {name: place for place, name in enumerate(new, len(known))}
        names = array_from_values([*known, *new.values()])
    return names, np.array([places[_label_text(label)] for label in values], np.int64)


def number_label_sets(lists: pa.Array, columns: int | None) -> tuple[pa.Array, Array]:
    """Encode lists of labels. Returns the sorted distinct labels, and the indicator matrix.

    Lists that were made from such a matrix keep all its `columns`, even those that no row marks.
    """
    labels = lists.flatten()
    if not len(labels):
        raise DataError("Every training row has an empty list of labels. Check the label column.")
    values = labels.to_pylist()
    distinct = set(values)
    known = range(columns) if columns and distinct <= set(range(columns)) else sorted(distinct)
    places = {label: place for place, label in enumerate(known)}
    classes = np.array([places[label] for label in values])
    return array_from_values(list(known)), _indicators_of(lists, classes, len(known))


def match_label_sets(names: pa.Array, lists: pa.Array) -> tuple[pa.Array, Array]:
    """Encode test lists. Returns `names` with any new labels added, and the indicator matrix."""
    names, classes = match_classes(names, conform_labels(lists.flatten(), names))
    return names, _indicators_of(lists, classes, len(names))


def _label_text(label: Any) -> str:
    return as_text(int(label) if isinstance(label, float) and label.is_integer() else label)


def _indicators_of(lists: pa.Array, classes: Array, count: int) -> Array:
    """Return the indicator matrix of lists whose flattened labels have these class numbers."""
    members = np.zeros((len(lists), count), bool)
    members[np.arange(len(lists)).repeat(np.diff(numbers_of(lists.offsets))), classes] = True
    return members


def lists_of(members: Array, names: pa.Array, present: Array | None = None) -> pa.Array:
    """Turn an indicator matrix into lists of `names`, with null where a row is not `present`."""
    present = np.ones(len(members), bool) if present is None else present
    members = members & present[:, None]
    return pa.LargeListArray.from_arrays(
        number_array(offsets_from_sizes(members.sum(axis=1))),
        names.take(number_array(np.nonzero(members)[1])),
        mask=number_array(~present),
    )


def _parse(text: str | None) -> Any:
    """Parse a list of labels written in JSON or as a Python literal. Other text stays as it is."""
    if text and text.startswith("[") and text.endswith("]"):
        for parse in (json.loads, ast.literal_eval):
            try:
                value = parse(text)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
            if isinstance(value, list) and all(
                isinstance(it, str | int | float | None) for it in value
            ):
                return value
    return text

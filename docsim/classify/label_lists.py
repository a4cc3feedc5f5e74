"""Lists of labels as users give them, and as indicator matrices: a column for each label."""

import ast
import json
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.errors import DataError
from docsim.io import array_from_values
from docsim.io.arrow import as_text, is_missing, number_array, numbers_of
from docsim.io.columns.labels import tidy_labels, warn_of_similar_labels

COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)


def is_unlabelled(label: Any) -> bool:
    return is_missing(label) or (isinstance(label, str) and not label.strip())


def is_list_column(labels: pa.Array) -> bool:
    return hasattr(labels.type, "value_field")


def spells_lists(labels: pa.Array) -> bool:
    """Whether text labels stand for lists, as they must in CSV.

    Lists of equally many numbers, such as `[0, 10]` and `[10, 20]`, are the names of ranges.
    """
    if labels.type != pa.large_string():
        return False
    lists = [it for it in map(_parse, set(labels.to_pylist())) if isinstance(it, list)]
    has_names = any(isinstance(label, str) for each in lists for label in each)
    return has_names or (len(set(map(len, lists))) > 1 and any(lists))


def label_lists(cells: list[Any], role: str) -> pa.Array:
    """A list of tidy labels for each cell, or null if it is missing. One label makes a list."""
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


def indicators_of(lists: pa.Array, classes: Array, count: int) -> Array:
    """The indicator matrix of some lists, whose labels have, in order, these class numbers."""
    members = np.zeros((len(lists), count), bool)
    members[np.arange(len(lists)).repeat(np.diff(numbers_of(lists.offsets))), classes] = True
    return members


def lists_of(members: Array, names: pa.Array, present: Array | None = None) -> pa.Array:
    """The `names` that each row of an indicator matrix marks, or null where it is not `present`."""
    present = np.ones(len(members), bool) if present is None else present
    members = members & present[:, None]
    return pa.LargeListArray.from_arrays(
        number_array(offsets_from_sizes(members.sum(axis=1))),
        names.take(number_array(np.nonzero(members)[1])),
        mask=number_array(~present),
    )


def _parse(text: str | None) -> Any:
    """The list that a text spells in JSON, or as Python and pandas write one; or else the text."""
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

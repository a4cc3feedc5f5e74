"""Splits: tables by name, as in a Hugging Face `DatasetDict`, whose rows are counted through."""

from collections.abc import Callable, Mapping
from operator import length_hint
from typing import Any

SplitSizes = list[tuple[str, int]]
"""The name and the number of rows of each split, in order."""


def holds_splits(data: Any, rows: int | None = None) -> bool:
    """Return whether an object maps names to data sets, tables or frames, and not to columns.

    Several frames that each have all of a result's `rows`, as X and y, count as columns.
    """
    if not isinstance(data, Mapping) or not data:
        return False
    types = set(map(type, data.values()))
    if not all(hasattr(it, "column_names") or hasattr(it, "columns") for it in types):
        return False
    return len(data) == 1 or not rows or any(length_hint(it) != rows for it in data.values())


def split_sizes(data: Any) -> SplitSizes | None:
    """Return the names and sizes of an object's splits, or None if it has no splits."""
    if not holds_splits(data):
        return None
    return [(str(name), length_hint(split)) for name, split in data.items()]


def map_splits(splits: Any, change: Callable[[Any, int, int], Any]) -> Any:
    """Return `change(split, first_row, stop_row)` for each split. A `DatasetDict` stays one."""
    changed, start = {}, 0
    for name, split in splits.items():
        changed[name] = change(split, start, start + len(split))
        start += len(split)
    return type(splits)(changed) if type(splits).__module__.startswith("datasets") else changed

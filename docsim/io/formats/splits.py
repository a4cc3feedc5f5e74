"""Splits: tables by name, as in a Hugging Face `DatasetDict`, whose rows are counted through."""

from collections.abc import Callable, Mapping
from typing import Any


def holds_splits(data: Any) -> bool:
    """Return whether an object maps names to data sets, tables or frames, and not to columns."""
    if not isinstance(data, Mapping) or not data:
        return False
    types = set(map(type, data.values()))
    return all(hasattr(it, "column_names") or hasattr(it, "columns") for it in types)


def map_splits(splits: Any, change: Callable[[Any, int, int], Any]) -> Any:
    """Return `change(split, first_row, stop_row)` for each split. A `DatasetDict` stays one."""
    changed, start = {}, 0
    for name, split in splits.items():
        changed[name] = change(split, start, start + len(split))
        start += len(split)
    return type(splits)(changed) if type(splits).__module__.startswith("datasets") else changed

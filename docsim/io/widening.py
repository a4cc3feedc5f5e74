"""Adding columns to a user's frame, table or list of rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from docsim.errors import UsageError
from docsim.io.formats.splits import holds_splits, map_splits
from docsim.io.outputs import renamed_to_avoid_clashes
from docsim.results import to_pandas


def with_columns(data: Any, added: pa.Table) -> Any:
    """Return a copy of the data, in its own type, with more columns. A bare text becomes a row."""
    has_splits = holds_splits(data, len(added))
    parts = list(data.values()) if has_splits else [data]
    names = [name for part in parts for name in _column_names(part)]
    if (rows := sum(map(len, parts))) != len(added):
        raise UsageError(f"The data has {rows:,} rows, but the result has {len(added):,}.")
    added = renamed_to_avoid_clashes(added, map(str, names))
    if has_splits:
        return map_splits(data, lambda split, start, stop: _widened(split, added[start:stop]))
    return _widened(data, added)


def _column_names(data: Any) -> Iterable[Any]:
    if isinstance(data, list | tuple):
        return {name for row in data for name in _as_row(row)}
    is_frame = hasattr(type(data), "columns")
    is_table = hasattr(data, "__len__") and (is_frame or hasattr(data, "column_names"))
    if isinstance(data, Mapping) or not is_table:
        raise UsageError(
            f"Only a frame, a table or a list can take columns; got {type(data).__name__}. For "
            "files, use write(path, annotate=True). to_pandas() has the verdicts alone."
        )
    is_pandas_or_polars = type(data).__module__.startswith(("pandas", "polars"))
    return list(data.columns if is_pandas_or_polars else data.column_names)


def _as_row(item: Any) -> Mapping[Any, Any]:
    return item if isinstance(item, Mapping) else {"text": item}


def _widened(data: Any, added: pa.Table) -> Any:
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, list | tuple):
        return [{**_as_row(it), **more} for it, more in zip(data, added.to_pylist(), strict=True)]
    if library == "pandas":
        return data.assign(**{name: column.array for name, column in to_pandas(added).items()})
    if library == "polars":
        return data.hstack(type(data)(added))
    for name, column in zip(added.column_names, added.columns, strict=True):
        add = data.append_column if library == "pyarrow" else data.add_column
        data = add(name, column.combine_chunks())
    return data

"""Adding columns to a user's frame, table or list of rows."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from docsim.errors import UsageError
from docsim.io.outputs import renamed_to_avoid_clashes
from docsim.results import to_pandas


def with_columns(data: Any, added: pa.Table) -> Any:
    """Return a copy of the data, in its own type, with more columns. A bare text becomes a row."""
    library = type(data).__module__.partition(".")[0]
    is_list = isinstance(data, list | tuple)
    if isinstance(data, Mapping) or not (
        is_list or hasattr(type(data), "columns") or hasattr(data, "column_names")
    ):
        raise UsageError(
            f"Only a frame, a table or a list can take columns; got {type(data).__name__}. For "
            "files, use write(path, annotate=True). to_pandas() has the verdicts alone."
        )
    if len(data) != len(added):
        raise UsageError(f"The data has {len(data):,} rows, but the result has {len(added):,}.")
    if is_list:
        data = [row if isinstance(row, Mapping) else {"text": row} for row in data]
        names = {name for row in data for name in row}
    else:
        names = data.columns if library in ("pandas", "polars") else data.column_names
    added = renamed_to_avoid_clashes(added, map(str, names))
    if is_list:
        return [{**row, **more} for row, more in zip(data, added.to_pylist(), strict=True)]
    if library == "pandas":
        return data.assign(**{name: column.array for name, column in to_pandas(added).items()})
    if library == "polars":
        return data.hstack(type(data)(added))
    for name, column in zip(added.column_names, added.columns, strict=True):
        add = data.append_column if library == "pyarrow" else data.add_column
        data = add(name, column.combine_chunks())
    return data

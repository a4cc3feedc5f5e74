"""Results go by position, while frames have labels of their own. Here the two must not be mixed."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.errors import UsageError
from docsim.io.values import python_values
from docsim.runtime.monitor import warn


def pandas_index_of(data: Any) -> Any:
    index = getattr(data, "index", None)
    return index if hasattr(index, "nlevels") else None


def require_same_order(data: Any, ids: pa.Array, id_column: str | None, pandas_index: Any) -> None:
    """Refuse data whose ids, or else whose pandas labels, are the input's in another order."""
    if id_column and (column := _column(data, id_column)) is not None:
        now, before = column, python_values(ids)
    elif pandas_index is not None and (index := pandas_index_of(data)) is not None:
        if index.equals(pandas_index):
            return
        now, before = index.tolist(), pandas_index.tolist()
    else:
        return
    if now == before:
        return
    now, before = list(map(str, now)), list(map(str, before))
    if now == before or Counter(now) != Counter(before):
        return
    doubt = (
        "These rows have the input's ids or labels in another order, and filter goes by position."
    )
    if now != list(map(str, range(len(now)))):
        raise UsageError(f"{doubt} Filter first, and sort afterwards.")
    warn(f"{doubt} That is right if they were numbered anew, and wrong if they were sorted.")


def warn_if_mistakable(pandas_index: Any) -> None:
    """For a table that has row numbers as ids, and will get this index."""
    if pandas_index.dtype.kind in "iu" and (pandas_index != np.arange(len(pandas_index))).any():
        warn(
            "The input has no id column, so id and duplicate_of are positions, for .iloc and not "
            '.loc. To get the labels of its index instead, pass a frame.rename_axis("id").'
        )


def _column(data: Any, name: str) -> list[Any] | None:
    if isinstance(data, list | tuple):
        has_all = all(isinstance(row, Mapping) and name in row for row in data)
        return [row[name] for row in data] if has_all else None
    if isinstance(data, pa.Table | pa.RecordBatch):
        return python_values(data[name]) if name in data.column_names else None
    names = data if isinstance(data, Mapping) else data.columns if _is_frame(data) else ()
    return list(data[name]) if name in names else None


def _is_frame(data: Any) -> bool:
    return hasattr(type(data), "columns")  # pandas would take a label for an instance's attribute

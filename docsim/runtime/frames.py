"""Handing results to pandas, which docsim does not require."""

from typing import TYPE_CHECKING

import pyarrow as pa

if TYPE_CHECKING:
    import pandas


def to_pandas(table: pa.Table) -> "pandas.DataFrame":
    """A frame in which integer columns with gaps stay integers, so that no large id is rounded."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it, or use to_arrow.") from None
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = str(column.type).replace("uint", "UInt").replace("int", "Int")
            frame[name] = pandas.api.types.pandas_dtype(nullable).__from_arrow__(column)
    return frame

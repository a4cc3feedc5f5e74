"""The joined table of two linked tables, in Arrow and as the kind of frame that came in."""

import json
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.duplicates.results import TableLinks
from docsim.execution.context import Inputs
from docsim.io import Corpus, take
from docsim.io.arrow import number_array, plain_array
from docsim.io.outputs import read_table
from docsim.results import to_pandas


def joined_table(links: TableLinks, inputs: Inputs, how: str) -> pa.Table:
    """Return `left`, `right` and `similarity`, and then both rows' columns."""
    table, sides = _ids_and_rows(links, how)
    for (side, rows), corpus in zip(sides.items(), inputs.corpora, strict=True):
        own = _rows_of(corpus, rows)
        for field, column in zip(own.schema, own.columns, strict=True):
            table = table.append_column(field.with_name(f"{side}.{field.name}"), column)
    return table


def joined_frame(links: TableLinks, inputs: Inputs, how: str, tables: tuple[Any, Any]) -> Any:
    """Return the `joined_table` in the library of the user's `tables`, with the summary."""
    libraries = [
        next((it for it in ("pandas", "polars", "pyarrow") if it in _libraries_of(table)), None)
        for table in tables
    ]
    library = libraries[0] or libraries[1] or ("pandas" if find_spec("pandas") else "pyarrow")
    if library == "pyarrow":
        metadata = {"summary": json.dumps(links.summary)}
        return joined_table(links, inputs, how).replace_schema_metadata(metadata)
    if library == "polars":
        import polars

        frame: Any = polars.from_arrow(joined_table(links, inputs, how))
    else:
        import pandas

        ids, sides = _ids_and_rows(links, how)
        parts = [to_pandas(ids)]
        for (side, rows), table, corpus in zip(sides.items(), tables, inputs.corpora, strict=True):
            # Through Arrow, a frame would lose its categories and its columns of mixed objects.
            is_whole = isinstance(table, pandas.DataFrame) and not corpus.skipped
            own = _pandas_rows(table, rows) if is_whole else to_pandas(_rows_of(corpus, rows))
            names = (".".join(map(str, it)) if isinstance(it, tuple) else it for it in own.columns)
            parts.append(own.set_axis([f"{side}.{name}" for name in names], axis=1))
        frame = pandas.concat(parts, axis=1)
    frame.attrs = {"summary": links.summary}
    return frame


def _libraries_of(table: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(table).__mro__}


def _ids_and_rows(links: TableLinks, how: str) -> tuple[pa.Table, dict[str, Array]]:
    """Return the first three columns, and each side's row for each joined row; -1 for none."""
    lefts = links.b if how == "inner" else np.arange(len(links.ids))
    rights, similarity = np.full(len(links.ids), -1), np.zeros(len(links.ids))
    rights[links.b], similarity[links.b] = links.a, links.similarity
    rights = rights[lefts]
    columns = [take(links.ids, lefts), take(links._reference_ids, rights)]
    columns.append(number_array(similarity[lefts], rights >= 0))
    table = pa.Table.from_arrays(columns, ["left", "right", "similarity"])
    return table, {"left": lefts, "right": rights}


def _rows_of(corpus: Corpus, rows: Array) -> pa.Table:
    """Read all columns of some rows again. Row -1 is all null."""
    table = read_table(corpus)
    places, columns = number_array(rows, rows >= 0), []
    for column in table.columns:
        try:
            columns.append(column.take(places))
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # views, runs, or over 2 GB of text
            columns.append(pa.chunked_array(map(plain_array, column.chunks)).take(places))
    fields = (
        it.with_type(own.type).with_nullable(True)
        for it, own in zip(table.schema, columns, strict=True)
    )
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def _pandas_rows(frame: Any, rows: Array) -> Any:
    """Return a frame's rows by position. Where some are missing, integers stay integers."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    if (rows < 0).any():
        for name in frame.select_dtypes(["integer", "bool"], exclude="timedelta").columns:
            frame[name] = frame[name].convert_dtypes()
    return frame.reindex(rows).reset_index(drop=True)

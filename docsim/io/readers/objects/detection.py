"""Telling what kind of Python object holds the documents, to read it or to filter its rows."""

import io
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from pathlib import PurePath
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.io.arrow import filter_table
from docsim.io.readers.objects.sequences import Items
from docsim.io.readers.source import Source
from docsim.io.storage.formats import format_of_name

_PATH = re.compile(r"\S+\.(jsonl|ndjson|json|csv|tsv|parquet|arrow|xlsx|gz|zst|bz2|xz)|\S+/\*\S*")


def source_of_object(data: Any) -> Source:
    if isinstance(data, np.ndarray):
        if data.ndim == 2 and data.shape[1] == 1:
            data = data[:, 0]
        if data.ndim != 1:
            raise UsageError(f"An array of documents must have one axis; got shape {data.shape}.")
        if data.dtype.names:
            return Items([dict(zip(data.dtype.names, row, strict=True)) for row in data.tolist()])
        return Items(data.tolist())
    if isinstance(data, Mapping):
        return Items(_rows_of_columns(data))
    name = str(getattr(data, "name", "")) if isinstance(data, io.TextIOBase) else ""
    if format_of_name(name) not in (None, "txt"):
        raise UsageError("An open text file would be read as one document a line. Give its path.")
    if isinstance(data, list | tuple) and _name_files(data[:5]):
        warn("These strings are taken as texts. To read them as files, give pathlib.Path objects.")
    if not isinstance(data, list | tuple):
        from docsim.io.readers.objects.frames import source_of_frame

        if source := source_of_frame(data):
            return source
    if isinstance(data, bytes | bytearray | set | frozenset) or not isinstance(data, Iterable):
        raise UsageError(
            "Documents must be a path, a list or iterator of texts, a frame or a table; "
            f"got {type(data).__name__}."
        )
    return Items(data)


def _rows_of_columns(columns: Mapping[Any, Any]) -> list[dict[str, Any]]:
    sizes = {
        len(column)
        if hasattr(column, "__len__") and not isinstance(column, str | bytes | Mapping)
        else None
        for column in columns.values()
    }
    if None in sizes or len(sizes) > 1:
        raise UsageError(
            'A dictionary must hold columns of one length, such as {"id": [...], "text": [...]}.'
        )
    names = list(map(str, columns))
    return [dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _name_files(items: Sequence[Any]) -> bool:
    """Whether one is a table's file, or all look like paths: globs and typos do not exist."""
    names = [item for item in items if isinstance(item, str) and len(item) < 250]
    if any(format_of_name(name) and os.path.isfile(name) for name in names):  # noqa: PTH113
        return True
    return bool(items) and sum(bool(_PATH.fullmatch(name)) for name in names) == len(items)


def filter_rows(data: Any, keep: Array) -> Any:
    """The rows of a list, array, series, frame or table where `keep` is set, as the same type."""
    if isinstance(data, str | bytes | PurePath) or not hasattr(data, "__len__"):
        raise UsageError(
            f"Only a list, array, frame or table can be filtered; got {type(data).__name__}. "
            "Load the rows first. From file to file, `docsim dedupe INPUT -o OUT` does it all."
        )
    if isinstance(data, Mapping):
        return {name: filter_rows(column, keep) for name, column in data.items()}
    if len(data) != len(keep):
        raise UsageError(f"The data has {len(data):,} rows, but the result has {len(keep):,}.")
    library = type(data).__module__.partition(".")[0]
    if hasattr(data, "iloc"):
        return data.iloc[keep]
    if library == "pyarrow":
        return filter_table(data, keep)
    if library == "polars":
        return data.filter(keep)
    if isinstance(data, np.ndarray) or library == "pandas":
        return data[keep]
    if library == "datasets":
        return data.select(np.flatnonzero(keep))
    kept = compress(data, keep)
    return tuple(kept) if isinstance(data, tuple) else list(kept)

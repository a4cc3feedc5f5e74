"""The user's own document vectors: from a column, an array or an encoder."""

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import stage, warn
from docsim.core.resources import slices
from docsim.encoders.encoder import Encoder, Role
from docsim.errors import DataError, UsageError
from docsim.text.rules import is_blank
from docsim.vectors.batches import widened

_TEXTS_PER_CALL = 1024


def as_encoder(encoder: Any, used: Any = None) -> Any:
    """Return an `Encoder` for a name or path, and a function, `encode` object or None unchanged.

    `used` is an index's encoder. Its name means that same revision, whatever the latest is.
    """
    if isinstance(encoder, str | os.PathLike):
        encoder = Encoder.named(encoder)
    if isinstance(encoder, Encoder):
        return encoder.in_place_of(used) if isinstance(used, Encoder) else encoder
    if encoder is not None and not callable(getattr(encoder, "encode", encoder)):
        raise UsageError(
            "encoder must be a function or an object with an encode method, which takes a list "
            f"of texts, or the name or folder of a model; got {encoder!r:.60}."
        )
    return encoder


def require_same_encoder(used: Any, given: Any) -> None:
    """Raise if vectors were made with a named encoder, and a different one is given."""
    if isinstance(used, Encoder) and given is not None and used != given:
        other = given.name if isinstance(given, Encoder) else "your own encoder"
        raise UsageError(
            f"The documents were encoded with {used.name}, whose vectors cannot be compared with "
            f"those of {other}. Leave `--encoder` out, or build again from the documents."
        )


def encode(
    encoder: Any, texts: pa.Array, *, role: Role = "document", threads: int | None = None
) -> Array:
    """Return the vectors of texts, by any encoder that `as_encoder` takes. Blanks get zeros."""
    encoder = as_encoder(encoder)
    if not isinstance(encoder, Encoder):
        return _call_in_batches(encoder, texts)
    strings = enumerate(texts.to_pylist())
    wanted = {row: text for row, text in strings if text and not is_blank(text)}
    found = encoder.encode(list(wanted.values()), role=role, threads=threads)
    vectors = np.zeros((len(texts), found.shape[1]), np.float32)
    vectors[list(wanted)] = as_embeddings(found, len(wanted), f"The encoder {encoder.name}")
    return vectors


def _call_in_batches(encoder: Any, texts: pa.Array) -> Array:
    """Call the user's `encoder.encode(texts)`, or the encoder itself."""
    call = getattr(encoder, "encode", encoder)
    vectors = np.zeros((len(texts), 0), np.float32)
    with stage("Encoding", len(texts)) as advance:
        for batch in slices(len(texts), _TEXTS_PER_CALL):
            strings = enumerate(texts[batch].to_pylist(), batch.start)
            wanted = {row: text for row, text in strings if text and not is_blank(text)}
            if wanted:
                part = as_embeddings(call(list(wanted.values())), len(wanted), "The encoder")
                vectors = widened(vectors, part.shape[1])
                vectors[list(wanted)] = part
            advance(batch.stop - batch.start)
    return vectors


def as_embeddings(
    values: Any, count: int, origin: str, place: Callable[[int], str] = "row {}".format
) -> Array:
    """Convert a matrix, or a column of lists or of their JSON, to a float32 matrix.

    A missing vector becomes zeros. An error names the values' `origin` and the row's `place`.
    """
    if isinstance(values, pa.Array | pa.ChunkedArray):
        values = _from_arrow(values)
    elif hasattr(values, "toarray"):
        values = values.toarray()
    try:
        with np.errstate(over="ignore"):
            matrix = np.ascontiguousarray(values, np.float32)
    except (TypeError, ValueError, OverflowError):
        matrix = np.empty(0, np.float32)
    if matrix.ndim != 2:
        if not hasattr(values, "__len__"):
            raise DataError(f"{origin} must give one vector a text; got {values!r:.60}.")
        matrix = _row_by_row(list(values), origin, place)
    if len(matrix) != count:
        raise DataError(f"{origin} gave {len(matrix):,} vectors for {count:,} texts.")
    if len(broken := np.flatnonzero(~np.isfinite(matrix).all(axis=1))):
        raise DataError(f"{origin}, {place(broken[0])}: the vector holds a null, NaN or infinity.")
    return matrix


def warn_of_missing(origin: str, missing: int, count: int) -> None:
    if missing:
        warn(f"{origin} has no vector for {missing:,} of {count:,} rows.")


def _from_arrow(column: Any) -> Any:
    if hasattr(column.type, "value_field") and len(column) and not column.null_count:
        lists = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if len(lists.value_lengths().unique()) == 1:
            return lists.flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)
    return column.to_pylist()


def _row_by_row(cells: list[Any], origin: str, place: Callable[[int], str]) -> Array:
    matrix, missing = np.zeros((len(cells), 0), np.float32), 0
    for row, cell in enumerate(cells):
        vector = _parse(cell)
        if vector is None:
            raise DataError(
                f"{origin}, {place(row)}: expected a list of numbers such as [0.1, 0.2]; "
                f"got {cell!r:.60}."
            )
        if not len(vector):
            missing += 1
        elif matrix.shape[1] in (0, len(vector)):
            matrix = widened(matrix, len(vector))
            matrix[row] = vector
        else:
            raise DataError(
                f"{origin}, {place(row)}: {len(vector)} numbers, where earlier rows have "
                f"{matrix.shape[1]}. Make all embeddings with the same model."
            )
    warn_of_missing(origin, missing, len(cells))
    return matrix


def _parse(cell: Any) -> Array | None:
    """Return a cell's vector: empty if the cell is missing, and None if it is no vector."""
    try:
        if isinstance(cell, str):
            cell = json.loads(cell) if cell.strip() else None
        if cell is None or (isinstance(cell, float) and np.isnan(cell)):
            return np.empty(0, np.float32)
        with np.errstate(over="ignore"):
            vector = np.asarray(cell, np.float32)
    except (TypeError, ValueError, OverflowError):
        return None
    return vector if vector.ndim == 1 else None

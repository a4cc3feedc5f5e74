"""Joining the ids of a run, taking ids by row, and warning of missing or repeated ones."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.monitor import warn
from docsim.io.arrow import (
    as_text,
    join_arrays,
    number_array,
    numbers_of,
    python_values,
    string_array,
)
from docsim.io.formats.streams import copied, copy_spans, hash_strings

_EXAMPLES = 3
_ROWS_AT_ONCE = 1 << 16


def join_ids(parts: Sequence[pa.Array | None], count: int) -> pa.Array:
    """Concatenate the ids of all batches, or return `count` row numbers if there are no ids."""
    present = [part for part in parts if part is not None]
    return join_arrays(present) if present else number_array(np.arange(count, dtype=np.int64))


def take(array: pa.Array, rows: Array) -> pa.Array:
    """Return an array's values at `rows`, with null where a row is negative.

    Integers and text need no `pyarrow.compute`, whose import would slow a short run.
    """
    present = rows >= 0
    is_integer = pa.types.is_integer(array.type)
    if not len(array) or not (is_integer or array.type == pa.large_string()):
        return array.take(number_array(rows, present))
    if array.null_count:
        bits = rows.clip(min=0) + array.offset
        present &= np.frombuffer(array.buffers()[0], np.uint8)[bits >> 3] >> (bits & 7) & 1 == 1
    if is_integer:
        return number_array(numbers_of(array)[rows], present)
    data, offsets = string_buffers(array)
    found = np.stack([present, offsets[:-1][rows], offsets[1:][rows]], axis=1) * present[:, None]
    return string_array(*copied(copy_spans, data, found), present)


def warn_of_repeated_ids(
    ids: pa.Array, remedy: str = "`--id` chooses another column", *, keys: Array | None = None
) -> None:
    """Warn of rows that share an id or have none, since results cannot tell them apart.

    `keys` are the `id_keys` of the ids, if the caller has them. They are sorted in place.
    """
    if missing := ids.null_count:
        warn(
            f"{missing:,} of {len(ids):,} rows {'has' if missing == 1 else 'have'} no id, and "
            "results give null in its place; `--id` chooses another column."
        )
        ids = ids.drop_null()
    keys = id_keys(ids) if keys is None else keys
    if keys is None:
        counts = Counter(map(as_text, python_values(ids)))
        examples = [value for value, count in counts.items() if count > 1]
        repeats = len(examples)
    else:
        keys.sort()
        is_repeat = keys[1:] == keys[:-1]
        repeats = int(np.count_nonzero(is_repeat[1:] > is_repeat[:-1]) + is_repeat[:1].sum())
        examples = list(islice(_repeated(ids, keys), min(repeats, _EXAMPLES)))
    if repeats:
        listed = ", ".join(repr(value[:40]) for value in examples[:_EXAMPLES])
        subject = "1 id is" if repeats == 1 else f"{repeats:,} ids are"
        warn(
            f"{subject} repeated ({listed}{', ...' if repeats > _EXAMPLES else ''}). Each row "
            f"counts as a document, but results name them alike; {remedy}."
        )


def id_keys(ids: pa.Array) -> Array | None:
    """Return a new uint64 key for each id, equal for equal ids; `None` unless integers or text."""
    if pa.types.is_integer(ids.type):
        return numbers_of(ids).astype(np.uint64)
    if ids.type != pa.large_string():
        return None
    hashes = np.empty(len(ids), np.uint64)
    hash_strings(*string_buffers(ids), hashes)
    return hashes


def _repeated(ids: pa.Array, sorted_keys: Array) -> Iterator[str]:
    """Yield each repeated id once, in order of appearance."""
    seen = set()
    for start in range(0, len(ids), _ROWS_AT_ONCE):
        keys = id_keys(part := ids[start : start + _ROWS_AT_ONCE])
        assert keys is not None
        counts = np.searchsorted(sorted_keys, keys, "right") - np.searchsorted(sorted_keys, keys)
        for row in np.flatnonzero(counts > 1).tolist():
            if keys[row] not in seen:
                seen.add(keys[row])
                yield as_text(python_values(part[row : row + 1])[0])

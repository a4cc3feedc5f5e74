"""What is saved of an object: JSON and plain arrays, never a pickle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers, strings_from_buffers


class State(NamedTuple):
    settings: dict[str, Any]
    arrays: dict[str, Array]


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays under the names `prefix.name`."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """The reverse of `prefixed`, leaving out all other arrays."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def pack_strings(name: str, strings: pa.Array) -> dict[str, Array]:
    """A `large_string` array without nulls, as the arrays `name.bytes` and `name.offsets`."""
    data, offsets = string_buffers(strings)
    return prefixed(
        name, {"bytes": data[offsets[0] : offsets[-1]], "offsets": offsets - offsets[0]}
    )


def unpack_strings(name: str, arrays: Mapping[str, Array]) -> pa.Array:
    return strings_from_buffers(arrays[f"{name}.bytes"], arrays[f"{name}.offsets"])


def pack_column(values: pa.Array) -> Array:
    """An array of any Arrow type, as the bytes of an Arrow stream with one column."""
    batch, sink = pa.RecordBatch.from_arrays([values], ["value"]), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)


def unpack_column(packed: Array) -> pa.Array:
    return pa.ipc.open_stream(pa.py_buffer(packed)).read_next_batch().column(0)

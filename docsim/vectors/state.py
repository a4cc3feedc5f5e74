"""The saved form of an object: JSON settings and plain arrays, never a pickle."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from docsim.core.arrays import Array, string_buffers, strings_from_buffers


class State(NamedTuple):
    """The settings of an object, which are saved as JSON, and its named arrays."""

    settings: dict[str, Any]
    arrays: dict[str, Array]


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays under the names `prefix.name`."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names start with `prefix.`, without that prefix."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def pack_strings(name: str, strings: pa.Array) -> dict[str, Array]:
    """Store a `large_string` array without nulls as the arrays `name.bytes` and `name.offsets`."""
    data, offsets = string_buffers(strings)
    start, end = offsets[0], offsets[-1]
    return prefixed(name, {"bytes": data[start:end], "offsets": offsets - start})


def unpack_strings(name: str, arrays: Mapping[str, Array]) -> pa.Array:
    return strings_from_buffers(arrays[f"{name}.bytes"], arrays[f"{name}.offsets"])

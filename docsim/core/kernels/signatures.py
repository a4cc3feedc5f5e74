"""A kernel and the types of its arguments as one line of text, and the list of those in use.

Numba learns the types from a kernel's first call. With the list, any process can compile it before.
`python -m tests.kernel_calls` writes the list.
"""

import json
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numba import from_dtype, types

LIST = Path(__file__).with_name("signatures.txt")


def listed_signatures(job: str | None = None) -> list[str]:
    """All signatures, or those of a job such as `dedupe/exact`, roughly in the order of use."""
    rows = [line.split("\t") for line in LIST.read_text("utf-8").splitlines()[1:]]
    return [signature for signature, *jobs in rows if job is None or job in jobs]


def format_signature(kernel: Any, arguments: Any) -> str:
    """The line for a dispatcher and a tuple of Numba types."""
    return f"{_name(kernel.py_func)} {json.dumps([_format(kind) for kind in arguments])}"


def parse_signature(signature: str) -> tuple[Any, tuple[Any, ...]]:
    """The dispatcher and the types of a line. Imports the kernel's module."""
    name, _, arguments = signature.partition(" ")
    return _named(name), tuple(map(_parse, json.loads(arguments)))


def _format(kind: Any) -> Any:
    match kind:
        case types.BaseNamedTuple():
            return {_name(kind.instance_class): [_format(member) for member in kind]}
        case types.BaseTuple():
            return [_format(member) for member in kind]
        case types.Array():
            flags = ["readonly"] * (not kind.mutable) + ["unaligned"] * (not kind.aligned)
            return " ".join([_format(kind.dtype), f"{kind.ndim}{kind.layout}", *flags])
        case types.Record():  # laid out as C would
            return ",".join(f"{name}:{member}" for name, member in kind.members)
    return str(kind)


def _parse(kind: Any) -> Any:
    match kind:
        case dict():
            ((name, members),) = kind.items()
            return types.BaseTuple.from_types(list(map(_parse, members)), _named(name))
        case list():
            return types.BaseTuple.from_types(list(map(_parse, kind)))
    name, *array = kind.split()
    scalar = _parse_scalar(name)
    if not array:
        return scalar
    (dimensions, layout), *flags = array
    return types.Array(
        scalar, int(dimensions), layout, "readonly" in flags, aligned="unaligned" not in flags
    )


def _parse_scalar(name: str) -> Any:
    if ":" in name:
        fields = [(field, kind) for field, kind in (it.split(":") for it in name.split(","))]
        return from_dtype(np.dtype(fields, align=True))
    return types.boolean if name == "bool" else getattr(types, name)


def _name(value: Any) -> str:
    return f"{value.__module__.removeprefix('docsim.')}.{value.__name__}"


def _named(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(f"docsim.{module}"), attribute)

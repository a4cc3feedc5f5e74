"""Columns of JSON values, found by the scanner and left in place until they are wanted."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.io.arrow import array_from_values, number_array, string_array
from docsim.io.columns.fields import Field
from docsim.io.readers import nested
from docsim.io.readers.python_rows import PythonValues
from docsim.io.readers.text import json_scanner as scanner
from docsim.io.readers.text.spans import copied

WATCHED: Field = ("",) * (scanner.MAX_DEPTH + 1)  # deeper than any real field

_ITEMS_PER_LIST = 8  # a first guess
_NESTED_KINDS = np.full(scanner.OBJECT + 1, nested.SCALAR)
_NESTED_KINDS[[scanner.ABSENT, scanner.NULL]] = nested.MISSING
_NESTED_KINDS[[scanner.STRING, scanner.LIST, scanner.OBJECT]] = (
    nested.STRING,
    nested.LIST,
    nested.OBJECT,
)


def _integer(digits: str) -> int | str:
    return int(digits) if len(digits) < 4000 else digits  # Python refuses longer ones


decode = json.JSONDecoder(parse_int=_integer).decode
decode_spelled = json.JSONDecoder(parse_int=str, parse_float=str).decode


def scan(
    data: Array, spans: Array, fields: Sequence[Field], watched: Sequence[Field] = ()
) -> tuple[dict[Field, Array], Array]:
    """What `scan_records` finds of each field in each record, and its verdicts.

    Top-level fields that are only `watched` for count as one, `WATCHED`, which saves time.
    """
    tree = list(dict.fromkeys([(), *(f[: n + 1] for f in fields for n in range(len(f)))]))
    children = {field: node for node, field in enumerate(tree) if field}
    if watched:
        children = dict.fromkeys(watched, len(tree)) | children
        tree.append(WATCHED)
    keys, edges = bytearray(), np.zeros((len(children), 4), np.int64)
    for edge, (field, node) in enumerate(children.items()):
        key = field[-1].encode(errors="surrogatepass")
        edges[edge] = tree.index(field[:-1]), len(keys), len(key), node
        keys += key
    found = np.zeros((len(tree), len(spans), 4), np.int64)
    verdicts = np.empty(len(spans), np.uint8)
    stack = np.empty((scanner.MAX_DEPTH + 1, 2), np.int64)
    names = np.frombuffer(keys, np.uint8)
    scanner.scan_records(data, spans, names, edges, stack, found, verdicts)
    return dict(zip(tree, found, strict=True)), verdicts


def spelled_column(data: Array, found: Array) -> pa.Array:
    return string_array(*copied(scanner.copy_values, data, found), found[:, 0] > scanner.NULL)


def typed_column(data: Array, found: Array) -> pa.Array:
    present = found[:, 0] > scanner.NULL
    kinds = found[present, 0]
    if not len(kinds):
        return pa.nulls(len(found))
    if (kinds == scanner.STRING).all():
        return spelled_column(data, found)
    if (kinds == scanner.INTEGER).all():
        return number_array(found[:, 3], present)
    view = data.data
    values = (
        view[start:end] if kind > scanner.NULL else b"null"
        for kind, start, end in found[:, :3].tolist()
    )
    return array_from_values(decode(f"[{b','.join(values).decode()}]"))


@dataclass
class JsonValues:
    """`nested.Values` over checked JSON. `found` is one field of what `scan` returns."""

    data: Array
    found: Array

    @property
    def kinds(self) -> Array:
        kinds: Array = _NESTED_KINDS[self.found[:, 0]]
        return kinds

    def take(self, positions: Array) -> "JsonValues":
        return JsonValues(self.data, self.found[positions])

    def children(self, keys: Sequence[str]) -> Iterator[nested.Values]:
        spans = np.ascontiguousarray(self.found[:, 1:3])
        found, verdicts = scan(self.data, spans, [(key,) for key in keys])
        if (verdicts == scanner.ODD).any():
            objects = (self.data[start:end].tobytes().decode() for start, end in spans.tolist())
            return PythonValues(list(map(decode_spelled, objects))).children(keys)
        children = (found[(key,)] for key in keys)
        return (JsonValues(self.data, child) for child in children if child[:, 0].any())

    def items(self) -> tuple["JsonValues", Array]:
        lists, sizes = np.ascontiguousarray(self.found[:, 1:3]), np.zeros(len(self.found), np.int64)
        parts, done, room = [], 0, _ITEMS_PER_LIST * len(lists)
        while done < len(lists):
            spans = np.empty((room, 2), np.int64)
            count = scanner.split_lists(self.data, lists[done:], spans, sizes[done:])
            parts.append(spans[: sizes[done : done + count].sum()])
            done, room = done + count, 2 * room
        return JsonValues(self.data, scan(self.data, np.concatenate(parts), [])[0][()]), sizes

    def texts(self, name: str, causes: dict[int, str]) -> pa.Array:
        return spelled_column(self.data, self.found)

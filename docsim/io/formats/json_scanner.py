"""Checking JSON records and extracting some fields as columns, without building the rest.

The kernels accept exactly what Python's `json` does. benchmarks/formats.py compares them with it
and with Arrow's reader, which also fails when a field changes its type.
"""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.lazy import light_dataclass
from docsim.io.arrow import array_from_values, number_array, string_array
from docsim.io.columns.fields import Field
from docsim.io.formats import values as nested
from docsim.io.formats.byte_search import copy_bytes, find_byte
from docsim.io.formats.streams import copied

MAX_DEPTH = 200

# The verdicts on a record. ODD_KEYS is valid JSON with a repeated or escaped key on a wanted path.
PLAIN, ODD_KEYS, BROKEN, TOO_DEEP = range(4)
# Kinds of value. An integer has at most 18 characters; a scalar is any other number, or a boolean.
ABSENT, NULL, STRING, INTEGER, SCALAR, LIST, OBJECT = range(7)

_LF, _CR, _TAB, _SPACE, _QUOTE, _BACKSLASH, _COMMA, _COLON = b'\n\r\t "\\,:'
_OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT, _MINUS, _ZERO, _U = b"[]{}-0u"


def _byte_table(keys: bytes, values: bytes, default: int) -> Array:
    table = np.full(256, default, np.int64)
    table[list(keys)] = list(values)
    return table


def _scalar_automaton() -> tuple[Array, Array]:
    """Build the automaton for numbers and words: its moves, and each state's kind of value.

    State 0 means that there is no move, and state 1 is the start.
    """
    digits = "0123456789"
    moves = {
        "start": {"-": "-", "0": "zero", digits[1:]: "whole"},
        "-": {"0": "zero", digits[1:]: "whole"},
        "zero": {".": "point", "eE": "e"},
        "whole": {digits: "whole", ".": "point", "eE": "e"},
        "point": {digits: "fraction"},
        "fraction": {digits: "fraction", "eE": "e"},
        "e": {"+-": "sign", digits: "exponent"},
        "sign": {digits: "exponent"},
        "exponent": {digits: "exponent"},
    }
    words = {"true": SCALAR, "false": SCALAR, "Infinity": SCALAR, "-Infinity": SCALAR}
    words |= {"null": NULL, "NaN": NULL}
    for word in words:
        for length, letter in enumerate(word):
            moves.setdefault(word[:length] or "start", {})[letter] = word[: length + 1]
    kinds = words | {"zero": INTEGER, "whole": INTEGER, "fraction": SCALAR, "exponent": SCALAR}
    states = ["none", *moves, *words]
    table = np.zeros((len(states), 256), np.uint8)
    for state, targets in moves.items():
        for letters, target in targets.items():
            table[states.index(state), list(letters.encode())] = states.index(target)
    return table, np.array([kinds.get(state, ABSENT) for state in states])


_ESCAPED = _byte_table(b'"\\/bfnrt', b'"\\/\b\f\n\r\t', 0)
_HEX = _byte_table(b"0123456789abcdefABCDEF", bytes([*range(16), *range(10, 16)]), -1)
_IS_SPACE = _byte_table(b" \t\r\n", b"\1\1\1\1", 0)
_MOVES, _KIND_OF_STATE = _scalar_automaton()
_LEADING_BITS = np.array([0, 0xC0, 0xE0, 0xF0])
_SURROGATE_OFFSET = (0xD800 << 10) + 0xDC00 - 0x10000
_VALUE, _KEY, _AFTER_KEY, _AFTER_VALUE = range(4)


@subroutine
def _code_unit(data: Array, at: int) -> int:
    """Return the value of four hexadecimal digits, or a negative number if they are not such."""
    unit = 0
    for position in range(at, at + 4):
        unit = unit << 4 | _HEX[data[position]]
    return unit


@subroutine
def _string_end(data: Array, at: int, end: int) -> int:
    """Return the position after a string's closing quote: negated after escapes, 0 if invalid."""
    sign = 1
    while True:
        at = find_byte(data, at, end, _QUOTE, _BACKSLASH, _SPACE) + 1
        if at <= end and data[at - 1] == _QUOTE:
            return int(sign * at)
        if at >= end or data[at - 1] != _BACKSLASH:
            return 0
        sign = -1
        if _ESCAPED[data[at]]:
            at += 1
        elif at + 5 > end or data[at] != _U or _code_unit(data, at + 1) < 0:
            return 0


@kernel
def scan_records(
    data: Array,
    spans: Array,
    keys: Array,
    edges: Array,
    stack: Array,
    found: Array,
    verdicts: Array,
) -> None:
    """Check each record, and note where the wanted values are.

    The wanted fields form a tree whose node 0 is the record. A row of `edges` is a parent, the
    start and size of a name in `keys`, and the child of that name. `found[node, record]` gets the
    value's kind, its start, its end and, if it is an integer, its number. `stack` is room for each
    open container's closing bracket and node.
    """
    for record in range(len(spans)):
        at, end = spans[record, 0], spans[record, 1]
        depth = node = 0
        expected, verdict, just_opened = _VALUE, PLAIN, False
        while at < end:
            byte, start = data[at], at
            at += 1
            if _IS_SPACE[byte]:
                continue
            may_close, just_opened = just_opened or expected == _AFTER_VALUE, False
            kind, number = ABSENT, 0
            if may_close and depth and byte == stack[depth, 0]:
                if stack[depth, 1] >= 0:
                    found[stack[depth, 1], record, 2] = at
                depth -= 1
                expected = _AFTER_VALUE
                continue
            if expected == _AFTER_VALUE and depth and byte == _COMMA:
                expected, node = (_KEY if stack[depth, 0] == _CLOSE_OBJECT else _VALUE), -1
                continue
            if expected == _AFTER_KEY and byte == _COLON:
                expected = _VALUE
                continue
            if byte == _QUOTE and expected <= _KEY:
                close = _string_end(data, at, end)
                at, kind = abs(close), STRING if close else ABSENT
                if close and expected == _KEY:
                    expected, node = _AFTER_KEY, -1
                    for edge in range(len(edges)):
                        if edges[edge, 0] == stack[depth, 1]:
                            size, same = at - start - 2, 0
                            if size == edges[edge, 2]:
                                name = edges[edge, 1]
                                while same < size and keys[name + same] == data[start + 1 + same]:
                                    same += 1
                                node = edges[edge, 3] if same == size else node
                            if close < 0 or (node >= 0 and found[node, record, 0]):
                                verdict = ODD_KEYS
                    continue
            elif expected == _VALUE and (byte | 32) == _OPEN_OBJECT:
                kind = OBJECT if byte == _OPEN_OBJECT else LIST
            elif expected == _VALUE:
                state, number = _MOVES[1, byte], (byte - _ZERO) * (byte != _MINUS)
                while at < end and _MOVES[state, data[at]]:
                    state, number = _MOVES[state, data[at]], 10 * number + data[at] - _ZERO
                    at += 1
                kind = _KIND_OF_STATE[state]
                kind = SCALAR if kind == INTEGER and at - start > 18 else kind
            if kind == ABSENT or (kind >= LIST and depth == MAX_DEPTH):
                verdict = TOO_DEEP if kind else BROKEN
                break
            if node >= 0:
                found[node, record, 0] = kind
                found[node, record, 1] = start
                found[node, record, 2] = at
                found[node, record, 3] = -number if byte == _MINUS else number
            expected = _AFTER_VALUE
            if kind >= LIST:
                depth += 1
                stack[depth, 0], stack[depth, 1] = byte + 2, node
                expected, node, just_opened = (_KEY if kind == OBJECT else _VALUE), -1, True
        if verdict < BROKEN and (depth or expected != _AFTER_VALUE):
            verdict = BROKEN
        verdicts[record] = verdict


@kernel
def copy_values(data: Array, found: Array, out: Array, offsets: Array) -> None:
    """Copy checked values: strings unescaped, and others as they are spelled."""
    size = 0
    for record in range(len(found)):
        kind = found[record, 0]
        quoted = kind == STRING
        at, end = found[record, 1] + quoted, found[record, 2] * (kind > NULL) - quoted
        while at < end:
            escape = find_byte(data, at, end, _BACKSLASH, _BACKSLASH, 0)
            size = copy_bytes(data, at, escape, out, size)
            if escape == end:
                break
            point, at = _ESCAPED[data[escape + 1]], escape + 2
            if not point:
                point, at = _code_unit(data, at), at + 4
                if point >> 10 == 0x36 and data[at] == _BACKSLASH and data[at + 1] == _U:
                    low = _code_unit(data, at + 2)
                    if low >> 10 == 0x37:
                        point, at = (point << 10) + low - _SURROGATE_OFFSET, at + 6
                point = 0xFFFD if point >> 11 == 0x1B else point
            tail = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000)
            out[size] = _LEADING_BITS[tail] | point >> 6 * tail
            size += 1
            while tail:
                tail -= 1
                out[size] = 0x80 | (point >> 6 * tail & 0x3F)
                size += 1
        offsets[record + 1] = size


@kernel
def split_elements(data: Array, spans: Array) -> tuple[int, int, int]:
    """Fill `spans` with the elements of a JSON list, as `split_lines` does with lines.

    An element includes the space before it. Splitting stops at the bracket that closes the list.
    """
    size = len(data)
    count = start = done_lines = at = depth = lines = 0
    last = first_line = last_line = -1
    while at < size and count < len(spans):
        byte = data[at]
        at += 1
        if _IS_SPACE[byte]:
            lines += byte == _LF or (byte == _CR and at < size and data[at] != _LF)
        elif depth == 0 and (byte == _COMMA or byte == _CLOSE_LIST):  # noqa: SIM109 (compiles sooner)
            if last >= 0:
                spans[count, 0], spans[count, 1], spans[count, 2] = start, last, first_line
                count += 1
            if byte == _CLOSE_LIST:
                return (count, last, last_line) if last >= 0 else (count, start, done_lines)
            start, done_lines, last = at, lines, -1
        else:
            first_line = lines if last < 0 else first_line
            if byte == _QUOTE:
                close = abs(_string_end(data, at, size))
                if close:
                    at = close
                else:
                    while at < size and data[at] != _QUOTE and data[at] != _LF:
                        at += 2 if data[at] == _BACKSLASH else 1
                    at += at < size and data[at] == _QUOTE
            elif (byte | 32) == _OPEN_OBJECT:
                depth += 1
            elif (byte | 32) == _CLOSE_OBJECT and depth:
                depth -= 1
            last, last_line = at, lines
    return count, start, done_lines


@kernel
def split_lists(data: Array, lists: Array, spans: Array, sizes: Array) -> int:
    """Fill `spans` with the items of checked lists, and `sizes` with each list's length.

    Each row of `lists` is a start and an end. Returns how many lists are done, which is fewer than
    all if `spans` runs out of room.
    """
    count = 0
    for row in range(len(lists)):
        at, end = lists[row, 0] + 1, lists[row, 1]
        before, depth, start, last = count, 0, -1, -1
        while at < end:
            byte = data[at]
            at += 1
            if depth == 0 and (byte == _COMMA or byte == _CLOSE_LIST):  # noqa: SIM109
                if start >= 0:
                    if count == len(spans):
                        return row
                    spans[count, 0], spans[count, 1] = start, last
                    count, start = count + 1, -1
            elif not _IS_SPACE[byte]:
                start = at - 1 if start < 0 else start
                if byte == _QUOTE:
                    at = abs(_string_end(data, at, end))
                depth += ((byte | 32) == _OPEN_OBJECT) - ((byte | 32) == _CLOSE_OBJECT)
                last = at
        sizes[row] = count - before
    return len(lists)


WATCHED: Field = ("",) * (MAX_DEPTH + 1)  # deeper than any real field
"""The key in the result of `scan` that stands for all the watched fields."""
_ITEMS_PER_LIST = 8  # a first guess
_NESTED_KINDS = np.full(OBJECT + 1, nested.SCALAR)
_NESTED_KINDS[[ABSENT, NULL]] = nested.MISSING
_NESTED_KINDS[[STRING, LIST, OBJECT]] = nested.STRING, nested.LIST, nested.OBJECT


def _parse_integer(digits: str) -> int | str:
    return int(digits) if len(digits) < 4000 else digits  # Python refuses longer ones


decode = json.JSONDecoder(parse_int=_parse_integer).decode
"""Parse JSON, keeping integers that are too long for Python as strings."""
decode_spelled = json.JSONDecoder(parse_int=str, parse_float=str).decode
"""Parse JSON, keeping all numbers as the strings that spell them."""


def scan(
    data: Array, spans: Array, fields: Sequence[Field], watched: Sequence[Field] = ()
) -> tuple[dict[Field, Array], Array]:
    """Run `scan_records`, and return what it finds of each field, and each record's verdict.

    Top-level fields in `watched` are all recorded as one, `WATCHED`, which saves time.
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
    stack = np.empty((MAX_DEPTH + 1, 2), np.int64)
    names = np.frombuffer(keys, np.uint8)
    scan_records(data, spans, names, edges, stack, found, verdicts)
    return dict(zip(tree, found, strict=True)), verdicts


def spelled_column(data: Array, found: Array) -> pa.Array:
    """Return one scanned field as Arrow strings. Numbers keep their spelling."""
    return string_array(*copied(copy_values, data, found), found[:, 0] > NULL)


def typed_column(data: Array, found: Array) -> pa.Array:
    """Return one scanned field as an Arrow array of the type that fits its values."""
    present = found[:, 0] > NULL
    kinds = found[present, 0]
    if not len(kinds):
        return pa.nulls(len(found))
    if (kinds == STRING).all():
        return spelled_column(data, found)
    if (kinds == INTEGER).all():
        return number_array(found[:, 3], present)
    view = data.data
    values = (
        view[start:end] if kind > NULL else b"null" for kind, start, end in found[:, :3].tolist()
    )
    return array_from_values(decode(f"[{b','.join(values).decode()}]"))


@light_dataclass
class JsonValues:
    """`Values` over checked JSON. `found` is one field of what `scan` returns."""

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
        if (verdicts == ODD_KEYS).any():
            objects = (self.data[start:end].tobytes().decode() for start, end in spans.tolist())
            return nested.PythonValues(list(map(decode_spelled, objects))).children(keys)
        children = (found[(key,)] for key in keys)
        return (JsonValues(self.data, child) for child in children if child[:, 0].any())

    def items(self) -> tuple["JsonValues", Array]:
        lists, sizes = np.ascontiguousarray(self.found[:, 1:3]), np.zeros(len(self.found), np.int64)
        parts, done, room = [], 0, _ITEMS_PER_LIST * len(lists)
        while done < len(lists):
            spans = np.empty((room, 2), np.int64)
            count = split_lists(self.data, lists[done:], spans, sizes[done:])
            parts.append(spans[: sizes[done : done + count].sum()])
            done, room = done + count, 2 * room
        spans = np.concatenate(parts)
        if (self.data[spans[:, 0]] != _OPEN_OBJECT).any():
            return JsonValues(self.data, scan(self.data, spans, [])[0][()]), sizes
        found = np.zeros((len(spans), 4), np.int64)  # objects alone, as turns are, need no scan
        found[:, 0], found[:, 1:3] = OBJECT, spans
        return JsonValues(self.data, found), sizes

    def texts(self, name: str, causes: dict[int, str]) -> pa.Array:
        return spelled_column(self.data, self.found)

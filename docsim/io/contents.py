"""Reading the `Content` of records: every value but bookkeeping, whatever its shape.

Nothing here lists what content looks like. Turns are only named alike in every layout, and what
cannot be read as words, such as a picture or a tool's arguments, is compared whole.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.lazy import lazy_pattern
from docsim.core.monitor import muted
from docsim.io.arrow import as_text, is_missing
from docsim.io.columns import conversations
from docsim.io.columns.bookkeeping import (
    column_of,
    content_columns,
    is_bookkeeping,
    is_descriptive,
    is_nested_bookkeeping,
    names_a_document,
    option_columns,
    spaced_name,
    wraps,
)
from docsim.io.columns.content import MAX_SHORT_LENGTH, Content, Kind
from docsim.io.columns.fields import (
    LABEL_NAMES,
    MAPPINGS,
    Field,
    Sample,
    is_prose,
    items_of,
)
from docsim.io.formats.source import SAMPLE_ROWS, Records, sample_of_rows
from docsim.io.shards import Shard

_WORD_KEYS = ("content", "value", "text", "parts", "message", "utterance")
# Below these keys lies what a tool was given or gave back, in which even an `id` is content.
_PAYLOAD_KEYS = frozenset(
    ["arguments", "args", "params", "parameters", "input", "output", "result", "response", "answer"]
)
_JSON = lazy_pattern(r"""\s*(\[\s*){0,8}(\{\s*["']|\[\s*["\d])""")
_MAX_DEPTH = 50  # a Python object can hold itself
_MAX_ITEMS = 200  # a longer list is one value
_NOTHING = "(none)"


@dataclass(frozen=True)
class ContentReader:
    """Reads the content of one input's records. Workers get it pickled.

    Attributes:
        kinds: the kind of each sampled column, or None if it is left out.
        texts: the columns that the compared text is taken from.
        taken: the fields with another role, such as the id or a column to rank by.
        form: `citations` for a table of them, `own` if the format knows its content, else empty.
        reads_unsampled: whether a column that the sample lacks counts.
        judges_text: whether the fields of `texts` can conflict too, or are left to the method.
    """

    kinds: Mapping[Field, Kind | None]
    texts: Sequence[Field] = ()
    taken: frozenset[Field | None] = field(default_factory=frozenset)
    in_chat: bool = False
    form: str = ""
    reads_unsampled: bool = True
    judges_text: bool = True

    @staticmethod
    def of(shard: Shard, first: Records | None = None) -> "ContentReader":
        """Decide which of an input's columns are content, from its sample or its `first` block."""
        source, selection = shard.source, shard.selection
        if source.knows_content:
            return ContentReader({}, form="own")
        if selection.holds_citations:
            return ContentReader({}, form="citations")
        sample = sample_of_rows(_rows_of(first)[:SAMPLE_ROWS]) if first else source.sample()
        return ContentReader._of_columns(shard, sample or {})

    @staticmethod
    def for_warnings(shard: Shard) -> "ContentReader | None":
        """Return a reader of the columns worth a warning if a run ignores them; None for none.

        Those are labels and prose, and any column beside a text that is not a whole document.
        """
        source = shard.source
        if source.knows_content and not source.labels_are_folders:
            return ContentReader.of(shard)
        sample = source.sample() or {}
        every = ContentReader._of_columns(shard, sample)
        is_whole, kinds = all(map(names_a_document, every.texts)), {}
        for column in every.columns:
            kind, values = every.kinds[column], sample.get(column, ())
            is_text = kind == Kind.TEXT and any(isinstance(value, str) for value in values)
            if spaced_name(column[-1]) in LABEL_NAMES:
                kinds[column] = Kind.TEXT
            elif kind is not None and (is_text or is_prose(values) or not is_whole):
                kinds[column] = kind
        return every._only(kinds)

    @staticmethod
    def of_details(shard: Shard) -> "ContentReader | None":
        """Return a reader of the descriptive columns, to warn if they differ; None for none."""
        every = ContentReader.of(shard)
        return every._only(
            {it: Kind.TEXT for it in every.columns if every.kinds[it] == Kind.DETAIL}
        )

    def _only(self, kinds: Mapping[Field, Kind]) -> "ContentReader | None":
        """Return a reader in which just these columns can conflict; None if there are none."""
        if not kinds:
            return None
        return replace(self, kinds=kinds, reads_unsampled=False, judges_text=False)

    @staticmethod
    def _of_columns(shard: Shard, sample: Sample) -> "ContentReader":
        selection = shard.selection
        texts = [column_of(text, sample) for text in selection.texts]
        roles = {selection.id, *selection.columns.values(), *shard.source.bookkeeping}
        taken = frozenset(roles.difference(texts))
        in_chat = selection.is_conversation or (
            selection.whole and any(conversations.holds_turns(sample.get(it, ())) for it in texts)
        )
        content, kinds = content_columns(sample, taken, texts, in_chat=in_chat), {}
        is_exercise = in_chat or bool(option_columns(filter(content.get, content)))
        for column, is_content in content.items():
            kind = _kind(column, sample.get(column), is_exercise) if is_content else None
            kinds[column] = Kind.TEXT if column in texts and not selection.is_partial else kind
        return ContentReader(kinds, list(dict.fromkeys(texts)), taken, in_chat)

    @property
    def columns(self) -> list[Field]:
        """The sampled columns that are content, and no part of the text."""
        return [it for it, kind in self.kinds.items() if kind is not None and it not in self.texts]

    def read(self, records: Records) -> list[Content]:
        if self.form == "own":
            return records.each_content()
        if self.form == "citations":
            from docsim.io.formats.citations import table_contents

            return table_contents(records.source, records)
        return list(map(self._content, _rows_of(records)))

    def _content(self, row: Mapping[Any, Any]) -> Content:
        columns, walk = dict(self._columns(row, ())), _FieldWalk(self.taken)
        for text in self.texts:
            if (value := columns.pop(text, None)) is not None:
                walk.add_column(text, value, self.kinds.get(text) or Kind.TEXT)
        if not self.judges_text:
            walk.values = [(name, Kind.BODY, text) for name, _, text in walk.values]
        parts = walk.worded.copy()
        for column, value in columns.items():
            if column in self.kinds or not self.reads_unsampled:
                kind = self.kinds.get(column)
            else:
                is_left_out = is_bookkeeping(column[-1], [value], in_chat=self.in_chat)
                kind = None if is_left_out else _kind(column, [value], self.in_chat)
            if kind is not None:
                walk.add_column(column, value, kind)
        return Content(walk.values, parts=parts)

    def _columns(self, row: Mapping[Any, Any], parent: Field) -> Iterator[tuple[Field, Any]]:
        """Yield a record's columns. The keys of an object that wraps the text are columns too."""
        for key, value in row.items():
            column = (*parent, str(key))
            if isinstance(value, MAPPINGS) and wraps(column, self.texts):
                yield from self._columns(value, column)
            else:
                yield column, value


def readers_of(
    shards: Sequence[Shard], make: Callable[[Shard], ContentReader | None]
) -> list[ContentReader | None]:
    """Make each input's reader. Inputs with equal columns share that of the first."""
    readers: dict[object, ContentReader | None] = {}
    layouts = [(tuple(it.column_names), it.selection.texts, it.source.format) for it in shards]
    with muted():
        for shard, layout in zip(shards, layouts, strict=True):
            if layout not in readers:
                readers[layout] = make(shard)
    return [readers[layout] for layout in layouts]


def read_contents(
    blocks: Iterable[Records], readers: Iterable[tuple[Shard, ContentReader | None]], rows: Array
) -> Iterator[list[bytes]]:
    """Yield the content of ascending `rows` as JSON, block by block.

    `blocks` are the good records of the shards, in order. A shard without a reader has no content.
    """
    by_source = {id(shard.source): reader for shard, reader in readers}
    start = done = 0
    for records in blocks if len(rows) else ():
        own = rows[done : np.searchsorted(rows, start + len(records))] - start
        start, done = start + len(records), done + len(own)
        if len(own) and (reader := by_source[id(records.source)]):
            is_wanted = np.zeros(len(records), bool)
            is_wanted[own] = True
            with muted():
                contents = reader.read(records.filter(is_wanted))
            yield list(map(packed, contents))
        elif len(own):
            yield [packed(Content([]))] * len(own)
        if done == len(rows):
            break


def packed(content: Content) -> bytes:
    """Return a record's content as JSON, which is the same bytes for the same content."""
    return json.dumps(content).encode()


def differ_beside_text(first: bytes, second: bytes) -> bool:
    """Whether two packed contents differ at all in a field that can conflict."""
    if first == second:
        return False
    ours, theirs = (
        [field for field in Content(*json.loads(it)).values if field[1] != Kind.BODY]
        for it in (first, second)
    )
    return ours != theirs


def _kind(column: Field, values: Sequence[Any] | None, is_exercise: bool) -> Kind:
    """Return a content column's kind. In a chat or a quiz, no column only describes the text."""
    is_detail = not is_exercise and values is not None and is_descriptive(column[-1], values)
    return Kind.DETAIL if is_detail else Kind.TEXT


def _rows_of(records: Records) -> list[dict[str, Any]]:
    if (known := records.rows()) is not None:
        return known

    def values(column: pa.ChunkedArray) -> list[Any]:
        with suppress(OverflowError, ValueError):
            return list(column.to_pylist())
        return [column.slice(row, 1).to_string(window=_MAX_ITEMS) for row in range(len(column))]

    table = records.table()
    rows = zip(*map(values, table.columns), strict=True)
    return [dict(zip(table.column_names, row, strict=True)) for row in rows]


class _FieldWalk:
    """A descent through one record, which names each value by its path."""

    def __init__(self, taken: frozenset[Field | None]) -> None:
        self.values: list[tuple[str, Kind, str]] = []
        self.worded: list[str] = []  # the names of the turns and the other texts so far
        self._taken = taken

    def add_column(self, column: Field, value: Any, kind: Kind) -> None:
        self._add(".".join(column), column, value, kind)

    def _add(self, name: str, path: Field, value: Any, kind: Kind) -> None:
        if path in self._taken:
            return
        value, is_payload = _decoded(value), path[-1] in _PAYLOAD_KEYS
        if isinstance(value, str) and not _is_data(value):
            self._add_words(name, value, kind)
        elif isinstance(value, MAPPINGS) and not is_payload:
            self._add_object(name, path, value)
        elif len(items := items_of(value)) and conversations.holds_turns([items]):
            self._add_turns(name, path, conversations.turns_in(items))
        elif 0 < len(items) <= _MAX_ITEMS and len(path) < _MAX_DEPTH and not is_payload:
            for at, item in enumerate(items):
                self._add(f"{name}[{at}]", (*path, "[]"), item, Kind.TEXT)
            self.values.append((name, Kind.COUNT, f"a list of {len(items)}"))
        elif isinstance(value, bool | int | float | np.generic) or hasattr(value, "isoformat"):
            self._add_words(name, "" if is_missing(value) else as_text(value), kind)
        elif (whole := _canonical(value, is_payload=True)) is not None:
            self.values.append((name, Kind.CODE, _as_code(whole)))

    def _add_words(self, name: str, text: str, kind: Kind) -> None:
        if text and not text.isspace():
            is_long = len(text) > MAX_SHORT_LENGTH
            self.values.append((name, Kind.TEXT if is_long else kind, text))
            self.worded.append(name)

    def _add_object(self, name: str, path: Field, value: Mapping[Any, Any]) -> None:
        filled = []
        # An item without words, such as a line of an order, is known by its id alone.
        words = (it for key, it in value.items() if key != "id" and isinstance(it, str))
        is_reference = path[-1] == "[]" and not any(words)
        for key, inner in value.items() if len(path) < _MAX_DEPTH else ():
            before = len(self.values)
            if not is_nested_bookkeeping(key := str(key), inner) or (is_reference and key == "id"):
                self._add(f"{name}.{key}", (*path, key), inner, Kind.TEXT)
            filled += [key] * (len(self.values) > before)
        if filled:  # objects with other keys share no field, and yet say something else
            self.values.append((name, Kind.GIST, ", ".join(sorted(filled))))

    def _add_turns(self, column: str, path: Field, turns: Sequence[Any]) -> None:
        """Add each turn's words, its other plain values, and all its other parts as one value."""
        is_main = spaced_name(column) in conversations.CONVERSATIONS
        column, prefix, count = ("turns", "", 0) if is_main else (column, f"{column}, ", 0)
        for item in turns:
            pairs = item.items() if isinstance(item, MAPPINGS) else [("content", item)]
            turn = {str(key): value for key, value in pairs if not is_missing(value)}
            role = next((turn.pop(key) for key in conversations.ROLE_KEYS if key in turn), "")
            if (role := _role(as_text(role))) in conversations.SYSTEM_ROLES:
                continue
            name = f"{prefix}turn {(count := count + 1)}"
            words, parts = _words_and_parts(
                next((turn.pop(k) for k in _WORD_KEYS if k in turn), "")
            )
            self._add(name, (*path, "output"), words.strip() or _NOTHING, Kind.TEXT)
            for key, value in sorted(turn.items()):
                if is_nested_bookkeeping(key, value) or key == "model":
                    continue
                if isinstance(value, str | int | float):
                    self._add(f"{name}, {key}", (*path, key), value, Kind.TEXT)
                elif (whole := _canonical(value)) is not None:
                    parts.append({key: whole})
            self.values.append((f"{name}, parts", Kind.CODE, _as_code(parts or _NOTHING)))
            self.values += [(f"{name}, role", Kind.CODE, role)] * bool(role)
        self.values.append((column, Kind.COUNT, f"{count} turns"))


@lru_cache(maxsize=256)
def _role(name: str) -> str:
    return min(conversations.same_roles(name.strip().casefold()))


def _words_and_parts(content: Any) -> tuple[str, list[Any]]:
    """Split what a turn says into its text, and the canonical form of all else."""
    if isinstance(content, str):
        return content, []
    words, parts = [], []
    for part in content if items_of(content) is content else [content]:
        if isinstance(part, MAPPINGS) and isinstance(part.get("text"), str):
            words.append(part["text"])
            parts.append(_canonical({k: v for k, v in part.items() if k not in ("text", "type")}))
        elif isinstance(part, str | int | float):
            words.append(as_text(part))
        else:
            parts.append(_canonical(part))
    return "\n".join(words), [part for part in parts if part is not None]


def _decoded(value: Any) -> Any:
    """Parse a list or an object that is stored in a string, as JSON or as Python spells turns."""
    value = value.as_py() if isinstance(value, pa.Scalar) else value
    if isinstance(value, str) and _JSON.match(value):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
        return conversations.decoded(value)
    return value


def _is_data(text: str) -> bool:
    """Whether a string is long and has no words, as base64 has not."""
    return len(text) > MAX_SHORT_LENGTH and text.isascii() and " " not in text


def _canonical(value: Any, *, is_payload: bool = False, depth: int = 0) -> Any:
    """Return a value as plain JSON without bookkeeping, case or spacing; None if it is empty."""
    value = _decoded(value)
    if isinstance(value, str):
        text = " ".join(value.casefold().split())
        return _digest(text.encode(errors="replace")) if _is_data(text) else text or None
    if isinstance(value, bytes | bytearray | memoryview):
        return _digest(bytes(value)) if value else None
    if is_missing(value) or depth > _MAX_DEPTH:
        return None
    if isinstance(value, MAPPINGS):
        inner = {
            key: _canonical(item, is_payload=is_payload or key in _PAYLOAD_KEYS, depth=depth + 1)
            for key, item in ((str(key), item) for key, item in value.items())
            if is_payload or not is_nested_bookkeeping(key, item)
        }
        return {key: item for key, item in sorted(inner.items()) if item is not None} or None
    if items_of(value) is value:
        return [_canonical(it, is_payload=is_payload, depth=depth + 1) for it in value] or None
    if not isinstance(value, np.generic) and hasattr(value, "tobytes"):  # a picture or a tensor
        return _digest(value.tobytes())
    return re.sub(r"\.0+$", "", as_text(value).casefold())


def _as_code(whole: Any) -> str:
    text = whole if isinstance(whole, str) else json.dumps(whole, ensure_ascii=False)
    is_long = len(text) > 10 * MAX_SHORT_LENGTH
    return _digest(text.encode(errors="replace")) if is_long else text


def _digest(data: bytes) -> str:
    import hashlib

    return f"hash {hashlib.sha256(data).hexdigest()[:24]}"

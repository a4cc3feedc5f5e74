"""When two records conflict, and when an identifier shows them to be one."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from docsim.duplicates.conflicts.values import (
    Value,
    agree,
    are_related,
    contains,
    has_other_passage,
)
from docsim.io.columns.bookkeeping import spaced_name
from docsim.io.columns.content import Content, Kind
from docsim.methods import MethodSpec
from docsim.text.rules import TextRules, fold

_MAX_THRESHOLD = 0.7  # for a long value, which is no harder to match than a document by default
_WEAK = (Kind.GIST, Kind.MARK)
_STRICT = TextRules("strict")
# What people and programs write in a descriptive column for "none". An answer may well be that.
_PLACEHOLDER = re.compile(r"\s*([-?.]|#?n/a|nan|null|none|unknown|\\n)\s*", re.IGNORECASE)


class Conflict(NamedTuple):
    """A field in which two records differ, with the value of each."""

    field: str
    first: str
    second: str


class Record:
    """A record's content, with its fields by name."""

    def __init__(self, packed: bytes) -> None:
        values, self.identifier, heading, parts = Content(*json.loads(packed))
        self.heading = Value(heading)
        self.fields: dict[str, tuple[str, Kind, Value]] = {}
        for name, kind, text in values:
            key = spaced_name(name)
            while key in self.fields:  # as for the columns `x` and `X`
                key += "'"
            if not (kind == Kind.DETAIL and _PLACEHOLDER.fullmatch(text)):
                self.fields[key] = name, kind, Value(text)
        self.parts = [name for name in map(spaced_name, parts) if name in self.fields]
        self.long_texts = {
            name
            for name, (_, kind, value) in self.fields.items()
            if kind in (Kind.TEXT, Kind.BODY) and not value.is_short
        }

    def joined(self, names: Sequence[str]) -> Value:
        return Value("\n".join(self.fields[name][2].text for name in names))

    def digest(self) -> int:
        """Hash the fields that can conflict, for a filter that cannot compare two records.

        A record's only long text is left out, since the similarity of the whole speaks for it.
        """
        skipped = {Kind.BODY, Kind.GIST, *[Kind.DETAIL] * bool(self.long_texts)}
        judged = self.long_texts if len(self.long_texts) == 1 else ()
        keys = [
            (name, value.key)
            for name, (_, kind, value) in sorted(self.fields.items())
            if kind not in skipped and name not in judged
        ]
        return int.from_bytes(hashlib.blake2b(json.dumps(keys).encode(), digest_size=8).digest())

    def is_identified_with(self, other: "Record") -> bool:
        """Whether two records have one identifier and like headings, and so are one work."""
        has_same = bool(self.identifier) and self.identifier == other.identifier
        return has_same and are_related(self.heading, other.heading)


def record_cache(read: Callable[[int], bytes], size: int = 256) -> Callable[[int], Record]:
    """Return a function that parses the content at a position, and remembers the last few."""
    return lru_cache(size)(lambda position: Record(read(position)))


@dataclass(frozen=True)
class Judge:
    """Finds the conflicts between two records. Workers get it pickled.

    Attributes:
        threshold: the least similarity of two long values that agree.
        may_contain: whether a value also agrees with one that holds it, as under `containment`.
        normalize: the text rules. `strict` allows no other spelling, and `loose` ignores HTML.
        max_sharers: the most different records in which a long text still outweighs their
            descriptive columns.
    """

    threshold: float = _MAX_THRESHOLD
    may_contain: bool = False
    normalize: str = "standard"
    max_sharers: int = 10

    @staticmethod
    def of(spec: MethodSpec) -> "Judge":
        threshold = spec.threshold if spec.method.kind == "shingles" else _MAX_THRESHOLD
        may_contain = spec.method.share_of == "shorter"
        return Judge(min(threshold, _MAX_THRESHOLD), may_contain, spec.rules.normalize)

    def conflict(
        self, a: Record, b: Record, *, is_common: bool = False, skipped: Set[str] = frozenset()
    ) -> Conflict | None:
        """Return two records' first conflict, or None if they have none."""
        return next(self.conflicts(a, b, is_common=is_common, skipped=skipped), None)

    def conflicts(
        self, a: Record, b: Record, *, is_common: bool = False, skipped: Set[str] = frozenset()
    ) -> Iterator[Conflict]:
        """Yield each field in which two records conflict, the `skipped` ones aside.

        `is_common` says that many records have a text like theirs, which is then no evidence.
        """
        is_identified = a.is_identified_with(b)
        is_evident = is_identified or not (is_common or a.long_texts.isdisjoint(b.long_texts))
        for key, (name, kind, ours) in a.fields.items():
            _, other_kind, theirs = b.fields.get(key) or (name, kind, ours)
            if ours.text == theirs.text or Kind.BODY in (kind, other_kind) or key in skipped:
                continue
            kind = min(kind, other_kind)
            is_excused = is_evident if kind == Kind.DETAIL else is_identified and kind in _WEAK
            if is_identified and kind == Kind.TEXT:  # a gateway may put a banner above a message
                is_excused = contains(ours, theirs, self.threshold)
            is_part = key in a.parts and len(a.parts) > 1
            if not is_excused and not self._agree(ours, theirs, kind, is_part=is_part):
                yield Conflict(name, ours.text, theirs.text)
        if b.parts and set(a.parts).isdisjoint(b.parts) and not skipped >= set(a.parts):
            yield from self._conflicts_across_layouts(a, b)

    def _agree(self, a: Value, b: Value, kind: Kind, *, is_part: bool = True) -> bool:
        """Whether two values agree. The threshold alone speaks for a text that is not a part."""
        if kind == Kind.GIST:
            return are_related(a, b)
        if kind == Kind.COUNT:
            return self.may_contain
        if kind in (Kind.CODE, Kind.MARK):
            return a.plain == b.plain
        if self.normalize == "strict" and a.is_short and b.is_short:
            return fold(a.text, _STRICT).split() == fold(b.text, _STRICT).split()
        if self.normalize == "loose":
            a, b = a.without_markup, b.without_markup
        is_alike = agree(a, b, self.threshold, are_names=kind == Kind.DETAIL)
        if is_alike and not (is_part and has_other_passage(a, b)):
            return True
        return self.may_contain and contains(a, b, self.threshold)

    def _conflicts_across_layouts(self, a: Record, b: Record) -> Iterator[Conflict]:
        """Compare texts whose parts have other names: the last part, and all that precede it."""
        if any(record.fields[record.parts[0]][1] == Kind.BODY for record in (a, b)):
            return
        have_several = min(len(a.parts), len(b.parts)) > 1
        for some in (slice(-1, None), slice(-1)) if have_several else (slice(None),):
            ours, theirs = a.joined(a.parts[some]), b.joined(b.parts[some])
            if not self._agree(ours, theirs, Kind.TEXT):
                yield Conflict(a.fields[a.parts[some][0]][0], ours.text, theirs.text)

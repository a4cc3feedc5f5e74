"""Constraints on clusters, from what a user knows beside the texts: keys, blocks and decisions.

`Rules` holds the options `key`, `within` and `decisions` as they were given. Once the rows are
hashed, `Constraints` says which rows must and must not share a cluster. Rows are numbered through
the reference, if there is one, and then the input.
"""

import os
import re
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from functools import cached_property
from importlib.util import source_hash
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import (
    KEEP_ROW,
    Decision,
    cell_text,
    read_decisions,
    refuse,
    resolve_rows,
    with_right_first,
)
from docsim.cluster.linkage import NO_KEY, ConstrainedSets, join_allowed
from docsim.core.arrays import Array, string_buffers, strings_from_list
from docsim.core.grouping import components, first_copies, roots
from docsim.core.lazy import lazy_pattern, light_dataclass
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.io.arrow import python_values
from docsim.io.columns.fields import OptionalColumn, plain_doi
from docsim.options import RunOptions
from docsim.text.hashes import hash_spans

NO_DIGESTS = np.empty((0, 2, 2), np.uint64)

# What people and programs write for "none". As a key, it would join all those rows.
_PLACEHOLDER = lazy_pattern(r"[\W_]*|#?n[/.]?a\.?|nan|null|none|nil|unknown|missing|\\n", re.I)
_SEPARATOR = "\x1f"
# An identifier that more different texts share is likely a placeholder, or the wrong column.
_MAX_TEXTS_PER_KEY = 20
_MAX_PLACES_SHOWN = 8


@dataclass(frozen=True)
class RuleColumns:
    """The columns of `key` and `within`, which say which rows may match. Workers get it pickled."""

    key: str | None = None
    within: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns to read. A row may lack a key, and so may a whole input."""
        is_optional = self.key and self.key not in self.within
        return [*([OptionalColumn(self.key)] if is_optional else []), *self.within]

    def digests(self, columns: Mapping[str, pa.Array]) -> Array:
        """Hash each row's key and block to 128 bits each, as uint64 of shape (rows, 2, 2).

        They are zero where a value is missing. Without any columns, the array is empty.
        """
        if not self.names:
            return NO_DIGESTS
        digests = np.zeros((len(columns[self.names[0]]), 2, 2), np.uint64)
        if self.key:
            digests[:, 0] = _digest(list(map(plain_key, python_values(columns[self.key]))))
        if self.within:
            cells = (map(cell_text, python_values(columns[name])) for name in self.within)
            digests[:, 1] = _digest(list(map(_SEPARATOR.join, zip(*cells, strict=True))))
        return digests


@light_dataclass
class Rules:
    """The checked options `key`, `within` and `decisions`, unanswered decisions included."""

    columns: RuleColumns = field(default_factory=RuleColumns)
    decisions: Sequence[Decision] = ()
    decisions_file: str | None = None
    links: bool = False
    """Whether the decisions are about two tables to link, and so may be in either order."""
    settled: int = 0
    """The number of leading rows that earlier runs have kept, which all stay."""

    @staticmethod
    def of(options: RunOptions) -> "Rules":
        """Check the options, and read the decisions."""
        key, within, decisions = options.key, options.within, options.decisions
        names = within if isinstance(within, list | tuple) else [within] * (within is not None)
        for option, name in (("key", key), *(("within", name) for name in names)):
            if name is not None and not (isinstance(name, str) and name):
                raise UsageError(f"`--{option}` takes the name of a column; got {name!r:.60}.")
        columns = RuleColumns(key, tuple(map(str, names)))
        if decisions is None:
            return Rules(columns)
        file = os.fspath(decisions) if isinstance(decisions, str | os.PathLike) else None
        return Rules(columns, read_decisions(decisions), file, options.links)

    @property
    def answered(self) -> list[Decision]:
        """The decisions that settle a pair."""
        return [decision for decision in self.decisions if isinstance(decision.duplicate, bool)]

    @property
    def keeps(self) -> list[Decision]:
        """The decisions that keep a row."""
        return [decision for decision in self.decisions if decision.duplicate == KEEP_ROW]

    def require_outside(self, outputs: Sequence[str | None]) -> None:
        """Raise if an output would overwrite the decisions file."""
        for output in filter(None, outputs) if self.decisions_file else ():
            with suppress(OSError):
                if Path(output).expanduser().samefile(Path(str(self.decisions_file)).expanduser()):
                    raise UsageError(f"{output} holds the `--decisions`. Name another output.")

    def fingerprint(self) -> list[Any]:
        """Return a JSON value that changes whenever the columns or the answers do."""
        answers = repr([decision[:3] for decision in self.answered]).encode()
        return [*astuple(self.columns), source_hash(answers).hex(), self.settled]

    def summary(self) -> dict[str, Any]:
        """Return the entries that the rules add to a run's summary."""
        given = {"key": self.columns.key, "within": list(self.columns.within)}
        counted = {"decisions": len(self.answered + self.keeps)} if self.decisions else {}
        return {name: value for name, value in given.items() if value} | counted


NO_RULES = Rules()


def plain_key(value: Any) -> str:
    """Normalise a key, such as a DOI. Returns an empty string for a placeholder such as `N/A`.

    >>> [plain_key(it) for it in (" https://doi.org/10.5555/A.101", "Ab ", 7.0, "N/A")]
    ['10.5555/a.101', 'Ab', '7', '']
    """
    text = cell_text(value)
    return plain_doi(text) or ("" if _PLACEHOLDER.fullmatch(text) else text)


def identifier_digests(column: pa.Array) -> Array:
    """Hash each DOI or Message-ID to a uint64, which is zero where there is none."""
    if column.null_count == len(column):
        return np.zeros(len(column), np.uint64)
    keys = [plain_key(value).strip("<> ").casefold() for value in python_values(column)]
    return _digest(keys)[:, 0].copy()


def _digest(values: list[str]) -> Array:
    """Hash strings to 128 bits each. Only an empty string hashes to zero."""
    data, offsets = string_buffers(strings_from_list(values))
    digests = hash_spans(np.append(data, np.zeros(8, np.uint8)), offsets)  # it reads whole words
    digests[:, 0] |= np.uint64(1)
    digests[np.diff(offsets) == 0] = 0
    return digests


class HashedCorpus(Protocol):
    """What `Constraints.of` reads of the input or the reference. The arrays may be on disk."""

    @property
    def ids(self) -> pa.Array: ...

    @property
    def fingerprints(self) -> Any:
        """The 128-bit hash of each row's text."""

    @property
    def rule_digests(self) -> Any:
        """The `RuleColumns.digests` of all rows."""


@light_dataclass
class Constraints:
    """Must-link and cannot-link constraints on a run's rows.

    A key or a block is named by its first row. Rows of different blocks never share a key.
    """

    keys: Array  # NO_KEY for a row without one
    blocks: Array
    pairs: Array  # the rows of the answered decisions, with shape (decisions, 2)
    answers: Array

    @staticmethod
    def of(rules: Rules, sides: Sequence[HashedCorpus]) -> "Constraints | None":
        """Build the run's constraints. Returns None if there are none.

        `sides` are the reference, if there is one, and the input. Raises if decisions name unknown
        ids or contradict each other.
        """
        answered = rules.answered
        if not answered and not rules.columns.names and not rules.settled:
            return None
        rows = np.arange(sum(len(side.fingerprints) for side in sides))
        keys, blocks = np.full(len(rows), NO_KEY), np.zeros(len(rows), np.int64)
        digests = np.concatenate([np.asarray(side.rule_digests) for side in sides])
        if rules.columns.within:
            blocks = first_copies(digests[:, 1] | np.uint64(2), rows)  # missing values are equal
        if rules.columns.key:
            has_key = digests[:, 0, 0] != 0
            keys[has_key] = first_copies(within_classes(digests[:, 0], blocks), rows)[has_key]
            _warn_of_doubtful_keys(rules.columns.key, keys, sides)
        else:  # rows with different keys never match, so none of these can remove another
            keys[: rules.settled] = rows[: rules.settled]
        ids = sides[-1].ids, sides[0].ids if len(sides) > 1 else None
        if rules.links:
            answered = with_right_first(answered, *ids)
        pairs = resolve_rows(answered, *ids, links=rules.links)
        pairs[:, 1] += len(rows) - len(sides[-1].fingerprints)
        answers = np.array([decision.duplicate for decision in answered], bool)
        constraints = Constraints(keys, blocks, pairs, answers)
        remedy = "Correct or delete one decision of each."
        refuse(list(constraints._contradictions(answered)), remedy)
        constraints._warn_of_overruled_keys(answered)
        return constraints

    @cached_property
    def decided(self) -> Array:
        """For each row, the lowest row that decisions tie it to, directly or in a chain."""
        return components(len(self.keys), [self.pairs[self.answers]])

    def ties(self, firsts: Array, seconds: Array) -> Array:
        """Return which pairs of rows are duplicates by their keys or by decisions."""
        keys, decided = self.keys, self.decided
        have_one_key = (keys[firsts] == keys[seconds]) & (keys[firsts] != NO_KEY)
        tied: Array = have_one_key | (decided[firsts] == decided[seconds])
        return tied

    def allows(self, firsts: Array, seconds: Array) -> Array:
        """Return which pairs of rows no key, block or decision keeps apart."""
        one, other, decided = self.keys[firsts], self.keys[seconds], self.decided
        size, apart = len(decided), decided[self.pairs[~self.answers]]
        codes = np.concatenate([apart @ [size, 1], apart @ [1, size]])
        allowed: Array = (
            ((one == other) | (np.minimum(one, other) == NO_KEY))
            & (self.blocks[firsts] == self.blocks[seconds])
            & ~np.isin(decided[firsts] * size + decided[seconds], codes)
        )
        return allowed

    def join(self, copy_of: Array, order: Array) -> ConstrainedSets:
        """Return the sets of rows that belong together before any texts are compared.

        Decisions come first, then equal keys, and then identical texts, as far as those allow.
        `copy_of` gives each row's first copy within its block.
        """
        sets = ConstrainedSets.singletons(self.keys.copy(), self.blocks, self.pairs[~self.answers])
        sets.is_decided[self.pairs] = True
        join_allowed(sets, self.pairs[self.answers])
        _join_equals(sets, self.keys, order[self.keys[order] != NO_KEY])
        _join_equals(sets, copy_of, order[np.bincount(copy_of)[copy_of[order]] > 1])
        return sets._replace(parents=roots(sets.parents))

    def only_blocks(self) -> ConstrainedSets:
        """Return sets of one row each, which only their blocks constrain."""
        no_keys = np.full_like(self.keys, NO_KEY)
        return ConstrainedSets.singletons(no_keys, self.blocks, self.pairs[:0])

    def _contradictions(self, decisions: Sequence[Decision]) -> Iterator[str]:
        """Yield a message for each decision at odds with blocks, keys or other decisions."""
        neighbors: dict[int, dict[int, str]] = defaultdict(dict)
        for (a, b), decision in zip(self.pairs.tolist(), decisions, strict=True):
            if decision.duplicate:
                neighbors[a][b] = neighbors[b][a] = decision.place
        for (a, b), decision in zip(self.pairs.tolist(), decisions, strict=True):
            both = f"{decision.place}: {decision.a[:80]!r} and {decision.b[:80]!r} are marked"
            if decision.duplicate and self.blocks[a] != self.blocks[b]:
                yield f"{both} the same, but differ in a column of `--within`"
            elif not decision.duplicate and a == b:
                yield f"{both} different, but are one row"
            elif not decision.duplicate and self.decided[a] == self.decided[b]:
                yield f"{both} different, but are the same by {_chain(neighbors, a, b)}"
        keyed: dict[int, int] = {}
        for row in (row for row in neighbors if self.keys[row] != NO_KEY):
            first = keyed.setdefault(int(self.decided[row]), row)
            if self.keys[first] != self.keys[row] and self.blocks[first] == self.blocks[row]:
                chain = _chain(neighbors, first, row)
                yield f"{chain}: rows are marked the same, but differ in their key"

    def _warn_of_overruled_keys(self, decisions: Sequence[Decision]) -> None:
        one, other = self.keys[self.pairs].T
        overruled = np.flatnonzero(~self.answers & (one == other) & (one != NO_KEY))
        if len(overruled):
            warn(
                f"{decisions[overruled[0]].place}: rows with one key are marked different, so "
                f"they stay apart. Decisions of this kind: {len(overruled):,}."
            )


def within_classes(digests: Array, classes: Array) -> Array:
    """Salt 128-bit digests so that they are equal only within one class. Zero stays zero."""
    salted = digests.copy()
    salted[:, 0] ^= classes.astype(np.uint64) * digests.any(axis=1)
    return salted


def _join_equals(sets: ConstrainedSets, values: Array, rows: Array) -> None:
    """Join each row to the earliest of `rows` that has its value and that it may join."""
    while len(rows):
        _, firsts, places = np.unique(values[rows], return_index=True, return_inverse=True)
        heads = rows[firsts][places]
        join_allowed(sets, np.column_stack([heads, rows]))
        sets_of = roots(sets.parents)
        rows = rows[sets_of[rows] != sets_of[heads]]
        # Where no decision is involved, the sets that are left all have different keys.
        rows = rows[np.isin(values[rows], values[rows[sets.is_decided[sets_of[rows]]]])]


def _chain(neighbors: dict[int, dict[int, str]], start: int, end: int) -> str:
    """Name, for a message, the shortest chain of decisions from one row to another."""
    steps, queue = {end: (end, "")}, deque([end])
    while start not in steps:
        row = queue.popleft()
        for neighbor in [it for it in neighbors[row] if it not in steps]:
            steps[neighbor] = row, neighbors[row][neighbor]
            queue.append(neighbor)
    places = []
    while start != end:
        start, place = steps[start]
        places.append(place)
    rest = " and more" if len(places) > _MAX_PLACES_SHOWN else ""
    return " and ".join(places[:_MAX_PLACES_SHOWN]) + rest


def _warn_of_doubtful_keys(column: str, keys: Array, sides: Sequence[HashedCorpus]) -> None:
    """Warn if no row has a key, or if very many different texts share one."""
    keyed = np.flatnonzero(keys != NO_KEY)
    if len(keys) and not len(keyed):
        warn(f"No row has a key in {column!r}, so all are judged by their texts.")
    offset = len(sides[0].fingerprints)
    rows_by_side = (keyed[keyed < offset], keyed[keyed >= offset] - offset)
    prints = np.concatenate(
        [side.fingerprints[rows] for side, rows in zip(sides, rows_by_side, strict=False)]
    )
    places = np.arange(len(keyed))
    is_distinct = first_copies(within_classes(prints, keys[keyed]), places) == places
    counts = np.bincount(keys[keyed[is_distinct]], minlength=1)
    if counts.max() > _MAX_TEXTS_PER_KEY:
        row = int(counts.argmax())
        id = sides[0].ids[row] if row < offset else sides[1].ids[row - offset]
        warn(
            f"{counts.max():,} different texts have the {column!r} of row {id.as_py()!r:.80}, "
            "so they count as one document. If that column only groups rows, name it with "
            "`--within` instead of `--key`."
        )

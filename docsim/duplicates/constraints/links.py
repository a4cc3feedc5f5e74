"""Must-link and cannot-link constraints on rows, from keys, blocks and decisions.

Rows count through the reference, if there is one, and then the input.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.duplicates.backends import RowMetadata
from docsim.duplicates.candidates import first_copies
from docsim.duplicates.constraints.decisions import Decision, refuse, resolve_rows
from docsim.duplicates.constraints.rules import Rules
from docsim.duplicates.graph import NO_KEY, ConstrainedSets, components, join_allowed, roots
from docsim.duplicates.row_arrays import joined

# An identifier that so many different texts share is more likely a filler, or the wrong column.
_MAX_TEXTS_PER_KEY = 20
_MAX_PLACES_SHOWN = 8


@dataclass(frozen=True)
class Constraints:
    """A key or a block is known by its first row. Rows of two blocks never have one key."""

    keys: Array  # NO_KEY for a row without one
    blocks: Array
    pairs: Array  # the rows of the answered decisions, with shape (decisions, 2)
    answers: Array

    @staticmethod
    def of(rules: Rules, own: RowMetadata, reference: RowMetadata | None) -> "Constraints | None":
        """None if nothing constrains. Unknown ids and contradictions are refused."""
        answered, sides = rules.answered, [side for side in (reference, own) if side]
        if not answered and not rules.columns.names:
            return None
        rows = np.arange(sum(len(side.sizes) for side in sides))
        keys, blocks = np.full(len(rows), NO_KEY), np.zeros(len(rows), np.int64)
        digests = np.concatenate([np.asarray(side.rule_digests) for side in sides])
        if rules.columns.within:
            blocks = first_copies(digests[:, 1] | np.uint64(2), rows)  # missing values are equal
        if rules.columns.key:
            has_key = digests[:, 0, 0] != 0
            keys[has_key] = first_copies(within_classes(digests[:, 0], blocks), rows)[has_key]
            _warn_of_doubtful_keys(rules.columns.key, keys, sides)
        pairs = resolve_rows(answered, own.ids, reference and reference.ids)
        pairs[:, 1] += len(reference.sizes) if reference else 0
        answers = np.array([decision.duplicate for decision in answered], bool)
        constraints = Constraints(keys, blocks, pairs, answers)
        remedy = "Correct or delete one decision of each."
        refuse(list(constraints._contradictions(answered)), remedy)
        constraints._warn_of_overruled_keys(answered)
        return constraints

    @cached_property
    def decided(self) -> Array:
        """For each row, the first of those that decisions call the same, directly or in a chain."""
        return components(len(self.keys), [self.pairs[self.answers]])

    def ties(self, firsts: Array, seconds: Array) -> Array:
        """Which pairs are the same by their keys or by decisions."""
        keys, decided = self.keys, self.decided
        have_one_key = (keys[firsts] == keys[seconds]) & (keys[firsts] != NO_KEY)
        tied: Array = have_one_key | (decided[firsts] == decided[seconds])
        return tied

    def allows(self, firsts: Array, seconds: Array) -> Array:
        """Which pairs nothing keeps apart."""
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
        """The sets of rows that belong together before any texts are compared.

        Decisions come first, then equal keys, and then identical texts, as far as those allow.
        `copy_of` gives each row's first copy within its block.
        """
        sets = self.only_blocks()._replace(keys=self.keys.copy(), apart=self.pairs[~self.answers])
        sets.is_decided[self.pairs] = True
        join_allowed(sets, self.pairs[self.answers])
        _join_equals(sets, self.keys, order[self.keys[order] != NO_KEY])
        _join_equals(sets, copy_of, order[np.bincount(copy_of)[copy_of[order]] > 1])
        return sets._replace(parents=roots(sets.parents))

    def only_blocks(self) -> ConstrainedSets:
        """Each row alone in its set, and free to join any other of its block."""
        size = len(self.keys)
        no_keys, undecided = np.full(size, NO_KEY), np.zeros(size, bool)
        return ConstrainedSets(np.arange(size), no_keys, self.blocks, undecided, self.pairs[:0])

    def _contradictions(self, decisions: Sequence[Decision]) -> Iterator[str]:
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
    """128-bit digests that are equal only within one class. Zero, which means none, stays zero."""
    salted = digests.copy()
    salted[:, 0] ^= classes.astype(np.uint64) * digests.any(axis=1)
    return salted


def _join_equals(sets: ConstrainedSets, values: Array, rows: Array) -> None:
    """Join each of some rows to the earliest that has its value, and that it is allowed to join."""
    while len(rows):
        _, firsts, places = np.unique(values[rows], return_index=True, return_inverse=True)
        heads = rows[firsts][places]
        join_allowed(sets, np.column_stack([heads, rows]))
        sets_of = roots(sets.parents)
        rows = rows[sets_of[rows] != sets_of[heads]]
        # Where no decision is involved, the sets that are left all have different keys.
        rows = rows[np.isin(values[rows], values[rows[sets.is_decided[sets_of[rows]]]])]


def _chain(neighbors: dict[int, dict[int, str]], start: int, end: int) -> str:
    """The places of the fewest decisions that lead from one row to another."""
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
    return " and ".join(places[:_MAX_PLACES_SHOWN]) + " and more" * (
        len(places) > _MAX_PLACES_SHOWN
    )


def _warn_of_doubtful_keys(column: str, keys: Array, sides: Sequence[RowMetadata]) -> None:
    keyed = np.flatnonzero(keys != NO_KEY)
    if len(keys) and not len(keyed):
        warn(f"No row has a key in {column!r}, so all are judged by their texts.")
    prints = joined([side.fingerprints for side in sides])[keyed]
    places = np.arange(len(keyed))
    is_distinct = first_copies(within_classes(prints, keys[keyed]), places) == places
    counts = np.bincount(keys[keyed[is_distinct]], minlength=1)
    if counts.max() > _MAX_TEXTS_PER_KEY:
        row, offset = int(counts.argmax()), len(sides[0].sizes)
        id = sides[0].ids[row] if row < offset else sides[1].ids[row - offset]
        warn(
            f"{counts.max():,} different texts have the {column!r} of row {id.as_py()!r:.80}, "
            "so they count as one document. If that column only groups rows, name it with "
            "`--within` instead of `--key`."
        )

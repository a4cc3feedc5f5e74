"""Choosing links: greedily, the strongest first, and ties in the order of the rows.

A left row is offered a whole group of like right rows, and takes the first that is free. So n
copies on each side cost n steps, and not n * n pairs. Rows are numbered through the right table,
and then the left.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from docsim.cluster.linkage import NO_KEY
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.duplicates.methods.learned import LearnedFinder
from docsim.duplicates.pairs import CopyLists
from docsim.duplicates.pipeline import UNCHECKED, conflict_check
from docsim.duplicates.run import Search

if TYPE_CHECKING:
    from docsim.duplicates.conflicts.check import Held

_MAX_REFUSALS = 100  # of one offer, so that a large group of conflicting rows is not quadratic


class Offers(NamedTuple):
    """Left rows in order of precedence, each with the group of right rows that it may link to."""

    lefts: Array
    groups: Array
    members: CopyLists

    @staticmethod
    def of_pairs(lefts: Array, rights: Array) -> "Offers":
        places = np.arange(len(lefts))
        return Offers(lefts, places, CopyLists(rights, places, np.ones_like(places)))

    @staticmethod
    def of_equals(rows: Array, offset: int, *columns: Array) -> "Offers":
        """Offer each left one of some ascending rows the right ones that equal it in `columns`."""
        groups = np.zeros(max(rows.max(initial=0), offset) + 1, np.int64)
        groups[rows] = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
        lefts = rows[rows >= offset]
        return Offers(lefts, groups[lefts], CopyLists.among(rows[rows < offset], groups))


class Assignment:
    """The links so far: `partners` has the right row of each row that has taken one, or -1."""

    def __init__(self, rows: int, *, one_to_one: bool) -> None:
        self.partners, self._is_taken, self._one_to_one = [-1] * rows, [False] * rows, one_to_one

    def accept(self, offers: Offers, allows: Callable[[int, int], bool]) -> None:
        """Link each left row that is still free to the first free, allowed row of its group."""
        members, starts, counts = offers.members
        rows, heads = members.tolist(), starts.tolist()
        ends = (starts[: len(counts)] + counts).tolist()
        partners, is_taken = self.partners, self._is_taken
        for left, group in zip(offers.lefts.tolist(), offers.groups.tolist(), strict=True):
            at, still_free = heads[group], list[int]()
            while partners[left] < 0 and at < ends[group] and len(still_free) < _MAX_REFUSALS:
                right, at = rows[at], at + 1
                if not is_taken[right] and allows(left, right):
                    partners[left], is_taken[right] = right, self._one_to_one
                if not is_taken[right]:
                    still_free.append(right)
            heads[group] = at - len(still_free)
            rows[heads[group] : at] = still_free


def choose_links(search: Search, finder: LearnedFinder) -> tuple[Array, dict[str, Any]]:
    """Return each left row's right row or -1, and the summary's entries on conflicts.

    Decisions come first, then equal keys, and then the model's matches.
    """
    store, constraints, spec = search.rows, search.constraints, search.run.spec
    offset, texts = store.offset, finder.first_copies
    links = Assignment(store.count, one_to_one=spec.cardinality == "one-to-one")
    keys, apart = np.full(store.count, NO_KEY), set()
    if constraints:
        keys, same = constraints.keys, constraints.pairs[constraints.answers]
        apart = set(map(tuple, constraints.pairs[~constraints.answers].tolist()))
        links.accept(Offers.of_pairs(same[:, 1], same[:, 0]), lambda _left, _right: True)
        if unmet := sum(links.partners[left] != right for right, left in same.tolist()):
            warn(
                f"Some decisions would give a row a second link, which {spec.cardinality} does not "
                f"allow, so the earlier one holds. Decisions of this kind: {unmet:,}."
            )

    def is_undecided(left: int, right: int) -> bool:
        return (right, left) not in apart

    for offers in _by_keys(finder, keys, offset):
        links.accept(offers, is_undecided)

    matches, check = _by_model(finder, keys, offset, spec.threshold), conflict_check(search)
    if check is None or not check.has_fields_to_check():
        links.accept(matches, is_undecided)
        summary = UNCHECKED if check is None else check.summary(0, None)
        return np.array(links.partners[offset:]), summary

    offered = matches.members.expand(np.unique(matches.groups))[1]
    rows, held = np.unique(np.r_[offered, matches.lefts]), dict[int, "Held"]()
    records, find_conflict = check.among(rows)

    def agree(left: int, right: int) -> bool:
        if not is_undecided(left, right):
            return False
        if conflict := find_conflict(right, left):
            held.setdefault(left, conflict)
        return conflict is None

    links.accept(Offers.of_equals(rows, offset, texts[rows], keys[rows], records), is_undecided)
    links.accept(matches, agree)
    unlinked = [left for left in held if links.partners[left] < 0]
    example = held[min(unlinked)] if unlinked else None
    return np.array(links.partners[offset:]), check.summary(len(unlinked), example)


def _by_keys(finder: LearnedFinder, keys: Array, offset: int) -> Iterator[Offers]:
    """Yield the offers among rows with equal keys: the same texts, the likeliest, and the rest."""
    keyed, scored = np.flatnonzero(keys != NO_KEY), finder.scored
    yield Offers.of_equals(keyed, offset, keys[keyed], finder.first_copies[keyed])
    own = keys[scored.second]
    places = np.flatnonzero((own == keys[scored.first]) & (own != NO_KEY))
    lefts, rights = scored.second[places], scored.first[places]
    order = np.lexsort((rights, lefts, -finder.probability[places]))
    yield Offers.of_pairs(lefts[order], rights[order])
    yield Offers.of_equals(keyed, offset, keys[keyed])


def _by_model(finder: LearnedFinder, keys: Array, offset: int, threshold: float) -> Offers:
    """Offer each left row the copies of each right text that matches its own."""
    scored, texts, size = finder.scored, finder.first_copies, len(keys)
    places = np.flatnonzero(finder.probability >= threshold)
    codes = texts[scored.second[places]] * size + texts[scored.first[places]]
    places = places[np.unique(codes, return_index=True)[1]]
    pair, lefts = CopyLists.among(np.arange(offset, size), texts).expand(
        texts[scored.second[places]]
    )
    places = places[pair]
    rights = texts[scored.first[places]]
    # Probabilities near 1 are rounded alike, where log-odds still tell which is stronger.
    order = np.lexsort((rights, lefts, -scored.log_odds[places], -finder.probability[places]))
    # Equal keys are settled, so a left row with a key is offered only the copies without one.
    members = np.r_[np.arange(offset), size + np.flatnonzero(keys[:offset] == NO_KEY)]
    groups = CopyLists.among(members, np.r_[texts, size + texts])
    rights = rights + size * (keys[lefts] != NO_KEY)
    return Offers(lefts[order], rights[order], groups._replace(rows=groups.rows % size))

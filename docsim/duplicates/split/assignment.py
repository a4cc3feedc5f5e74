"""Dealing whole groups of rows to parts, at random, so that each part gets its share.

Each part has a quota of rows in each stratum. Groups are dealt largest first, with chances in
proportion to the room that is left, so every part gets its share of the groups of each size. Single
rows then fill the gaps.
"""

import random
from itertools import groupby
from operator import itemgetter

import numpy as np

from docsim.core.arrays import Array


def deal(groups: Array, strata: Array, shares: Array, seed: int) -> tuple[Array, Array]:
    """Return each row's part, and the quotas with shape (strata, parts).

    A group is named by one of its rows, and the strata are numbered from 0.

    >>> deal(np.array([0, 0, 0, 3]), np.zeros(4, int), np.array([0.75, 0.25]), 1)[0].tolist()
    [0, 0, 0, 1]
    """
    chance = np.random.default_rng(seed)
    quotas = _quotas(np.bincount(strata, minlength=1), shares, chance)
    sizes = np.bincount(groups)[groups]
    parts, room = np.empty(len(groups), np.int64), quotas.copy()
    grouped, single = np.flatnonzero(sizes > 1), np.flatnonzero(sizes == 1)
    parts[grouped] = _deal_groups(groups[grouped], strata[grouped], room, chance)
    parts[single] = _deal_rows(strata[single], room, chance)
    return parts, quotas


def _quotas(sizes: Array, shares: Array, chance: np.random.Generator) -> Array:
    """Round each stratum's shares so that the totals are right too.

    The parts take turns at even intervals, and each stratum takes a run of those turns.
    """
    totals = np.diff(np.rint(np.cumsum(shares) * sizes.sum()).astype(np.int64), prepend=0)
    times = np.concatenate([(np.arange(total) + 0.5) / max(total, 1) for total in totals])
    turns = np.repeat(np.arange(len(shares)), totals)[np.argsort(times, kind="stable")]
    order = chance.permutation(len(sizes))
    cells = np.repeat(order, sizes[order]) * len(shares) + turns
    return np.bincount(cells, minlength=len(sizes) * len(shares)).reshape(len(sizes), -1)


def _deal_groups(groups: Array, strata: Array, room: Array, chance: np.random.Generator) -> Array:
    """Return the part of each row of some groups, and take them from the `room`."""
    _, places, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    turn_of = np.argsort(np.lexsort((chance.random(len(sizes)), -sizes)))[places]
    cells, counts = np.unique(turn_of * len(room) + strata, return_counts=True)
    members = zip(*(it.tolist() for it in (*np.divmod(cells, len(room)), counts)), strict=True)
    left, totals, chosen = room.tolist(), room.sum(axis=0).tolist(), []
    draws = random.Random(int(chance.integers(2**63)))
    for _, own in groupby(members, itemgetter(0)):
        needs = [(left[stratum], count) for _, stratum, count in own]
        size = sum(count for _, count in needs)
        # The sizes of the parts count for more than those of their strata.
        fitting = [part for part, total in enumerate(totals) if total >= size]
        excess = {
            part: sum(max(count - max(free[part], 0), 0) for free, count in needs)
            for part in fitting or [totals.index(max(totals))]
        }
        best = [part for part, rows in excess.items() if rows == min(excess.values())]
        weights = [sum(max(free[part], 0.01) * count for free, count in needs) for part in best]
        chosen.append(part := draws.choices(best, weights)[0])
        totals[part] -= size
        for free, count in needs:
            free[part] -= count
    room[:] = left
    parts: Array = np.array(chosen, np.int64)[turn_of]
    return parts


def _deal_rows(strata: Array, room: Array, chance: np.random.Generator) -> Array:
    """Return the parts of single rows, which take random free places in their strata."""
    width = room.shape[1]
    places = chance.permutation(np.repeat(np.arange(room.size), room.clip(0).ravel()))
    places = places[np.argsort(places // width, kind="stable")]
    rows = np.argsort(strata, kind="stable")
    ranks = np.arange(len(rows)) - np.searchsorted(strata[rows], strata[rows])
    parts = np.empty(len(rows), np.int64)
    parts[rows] = places[np.searchsorted(places // width, strata[rows]) + ranks] % width
    # Where groups overfilled a part in one stratum, it gives up rows of any.
    lacking = room.sum(axis=0) - np.bincount(parts, minlength=width)
    spare = [np.flatnonzero(parts == part) for part in range(width)]
    moved = np.concatenate(
        [chance.permutation(it)[: max(-n, 0)] for it, n in zip(spare, lacking, strict=True)]
    )
    parts[moved] = chance.permutation(np.repeat(np.arange(width), lacking.clip(0)))[: len(moved)]
    return parts

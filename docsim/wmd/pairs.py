"""The distance of given pairs of texts, and the flow of words that achieves it.

Only the weight that two texts do not share enters the transport problem.
"""

import math
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.wmd import simplex
from docsim.wmd.bags import NO_WORD, TEXT_MASS, TOO_LONG, UNIT_TOTAL, Bags, Entries, words_of
from docsim.wmd.costs import UNIT_COST, WIDTH, fill_table, padded
from docsim.wmd.simplex import GAVE_UP, NO_LIMIT, allocate_nodes, arcs, lower_bound, solve

# Costs are rounded and centroids are not, so the centroid bound is lowered by a distance of 0.0001.
_CENTROID_SLACK = UNIT_TOTAL // 10_000

SOLVER_LIMIT = "the solver reached its limit of steps"
# Rounding the masses leaves each word up to a unit over or short, and that has to move as well.
_MIN_MOVED_WEIGHT = 1e-7


class Scratch(NamedTuple):
    """The working arrays of `solve_pairs`. Afterwards they hold the last pair's solution."""

    source_words: Array
    sink_words: Array
    supply: Array
    centroid: Array
    panels: Array
    table: Array
    nodes: Array
    prices: Array


def solve_pairs(bags: Bags, left: Array, right: Array, limit: int) -> tuple[Array, Scratch]:
    """Solve pairs of measurable texts. Each total is exact, a bound over `limit`, or GAVE_UP."""
    sources, sinks = bags.sizes[left].max(), bags.sizes[right].max()
    dimensions = bags.entries.vectors.shape[1]
    scratch = Scratch(
        np.empty(sources, np.int32),
        np.empty(sinks, np.int32),
        np.empty(sources, np.int64),
        np.zeros(dimensions),
        np.empty((sinks + WIDTH) * dimensions, np.float32),
        np.empty((sinks + WIDTH) * sources, np.int32),
        *allocate_nodes(sources, sinks),
    )
    totals = np.empty(len(left), np.int64)
    pairs = np.stack([left, right], axis=1)
    _solve_pairs(bags.entries, pairs, limit, simplex.PIVOTS_PER_WORD, scratch, totals)
    return totals, scratch


@kernel
def _solve_pairs(
    texts: Entries, pairs: Array, limit: int, pivots: int, scratch: Scratch, totals: Array
) -> None:
    offsets, words, masses, vectors = texts
    source_words, sink_words, supply, centroid, panels, table, nodes, prices = scratch
    for pair in range(len(pairs)):
        one, one_end = offsets[pairs[pair, 0]], offsets[pairs[pair, 0] + 1]
        other, other_end = offsets[pairs[pair, 1]], offsets[pairs[pair, 1] + 1]
        sources = sinks = 0
        while one < one_end or other < other_end:
            word_of_one = words[one] if one < one_end else len(vectors)
            word_of_other = words[other] if other < other_end else len(vectors)
            word, surplus = min(word_of_one, word_of_other), 0
            if word == word_of_one:
                surplus, one = masses[one], one + 1
            if word == word_of_other:
                surplus, other = surplus - masses[other], other + 1
            if surplus > 0:
                source_words[sources], supply[sources] = word, surplus
                sources += 1
            elif surplus < 0:
                sink_words[sinks], nodes[sinks].mass = word, -surplus
                sinks += 1
            if surplus and limit < NO_LIMIT:
                for axis in range(len(centroid)):
                    centroid[axis] += surplus * np.float64(vectors[word, axis])
        squares = 0.0
        for axis in range(len(centroid)):
            squares, centroid[axis] = squares + centroid[axis] * centroid[axis], 0
        total = int(math.sqrt(squares) * UNIT_COST) - _CENTROID_SLACK
        if total <= limit:
            fill_table(vectors, source_words, sources, vectors, sink_words, sinks, panels, table)
            width = padded(sinks)
            for source in range(sources):
                node = nodes[width + source]
                node.start, node.mass = source * width, supply[source]
            total = lower_bound(table, sources, sinks, nodes, prices, limit)
        if total <= limit:
            total = solve(table, sources, sinks, nodes, prices, pivots)
        totals[pair] = total


class Move(NamedTuple):
    """One step of a flow: a share of the first text's weight, moved from one word to another."""

    source: str
    target: str
    weight: float
    distance: float


class Flow(NamedTuple):
    """A cheapest way to move the words of one text onto those of another."""

    distance: float | None
    moves: list[Move]
    """The moves, costliest first. Weight that both texts have on a word stays there, at no cost."""
    unknown: list[str]
    """The words that were left out because they have no vector."""
    problem: str | None
    """The reason why `distance` is None, if it is."""


def find_flow(bags: Bags) -> Flow:
    """Return the flow from the first of two texts to the second."""
    unknown = words_of(bags.unknown)
    for row, name in enumerate(("first", "second")):
        if not bags.is_measurable[row]:
            fault = f"is {TOO_LONG}" if bags.sizes[row] else f"has {NO_WORD}"
            return Flow(None, [], unknown, f"the {name} text {fault}")
    (total,), solution = solve_pairs(bags, np.array([0]), np.array([1]), NO_LIMIT)
    if total == GAVE_UP:
        return Flow(None, [], unknown, SOLVER_LIMIT)
    words = words_of(bags.vocabulary)
    masses = np.zeros((2, len(words)), np.int64)
    masses[np.repeat([0, 1], bags.sizes), bags.entries.words] = bags.entries.masses
    moves = [
        Move(word, word, mass / TEXT_MASS, 0.0)
        for word, mass in zip(words, masses.min(axis=0).tolist(), strict=True)
    ]
    sources, sinks = np.flatnonzero(masses[0] > masses[1]), np.flatnonzero(masses[0] < masses[1])
    moves += [
        Move(words[sources[source]], words[sinks[sink]], mass / TEXT_MASS, cost / UNIT_COST)
        for source, sink, mass, cost in arcs(solution.nodes, len(sources), len(sinks))
    ]
    moves = [move for move in moves if move.weight > _MIN_MOVED_WEIGHT]
    moves.sort(key=lambda move: (-move.weight * move.distance, -move.weight, move))
    return Flow(float(total / UNIT_TOTAL), moves, unknown, None)

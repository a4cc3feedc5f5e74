"""The distance of given pairs. Only the weight that two texts do not share gets a table."""

import math
from typing import NamedTuple

import numpy as np

from docsim.runtime.arrays import Array, read_only
from docsim.runtime.jit import kernel, subroutine
from docsim.wmd import transport
from docsim.wmd.bags import UNIT_TOTAL, Bags, Entries
from docsim.wmd.costs import UNIT_COST, fill_table, padded
from docsim.wmd.transport import Workspace, lower_bound, solve

# Centroids are exact but costs are rounded, so that bound gives way by this share of a distance.
_CENTROID_SLACK = 1e-4


class Scratch(NamedTuple):
    """Room for one pair; afterwards it holds the last pair's solution."""

    source_words: Array
    sink_words: Array
    centroid: Array
    panels: Array
    table: Array
    work: Workspace

    @staticmethod
    def create(words: int, dimensions: int) -> "Scratch":
        work = Workspace.create(words, words)
        return Scratch(
            np.empty(words, np.int32),
            np.empty(words, np.int32),
            np.empty(dimensions),
            np.empty(len(work.demand) * dimensions, np.float32),
            np.empty(len(work.demand) * words, np.int32),
            work,
        )


def solve_pairs(bags: Bags, left: Array, right: Array, limit: int) -> tuple[Array, Scratch]:
    """What `solve` returns for each pair of measurable texts."""
    words = max(bags.sizes[left].max(), bags.sizes[right].max())
    scratch = Scratch.create(words, bags.entries.vectors.shape[1])
    totals = np.empty(len(left), np.int64)
    pairs = read_only(np.stack([left, right], axis=1))
    _solve_pairs(bags.entries, pairs, limit, transport.PATHS_A_WORD, scratch, totals)
    return totals, scratch


@kernel
def _solve_pairs(
    texts: Entries, pairs: Array, limit: int, paths: int, scratch: Scratch, totals: Array
) -> None:
    source_words, sink_words, centroid, panels, table, work = scratch
    for pair in range(len(pairs)):
        sources, sinks = _cancel(texts, pairs[pair, 0], pairs[pair, 1], scratch)
        totals[pair] = 0
        if limit < transport.NO_LIMIT:
            centroid[:] = 0
            for entry in range(sources + sinks):
                if entry < sources:
                    word, mass = source_words[entry], work.supply[entry]
                else:
                    word, mass = sink_words[entry - sources], -work.demand[entry - sources]
                for axis in range(len(centroid)):
                    centroid[axis] += mass * np.float64(texts.vectors[word, axis])
            squares = 0.0
            for axis in range(len(centroid)):
                squares += centroid[axis] * centroid[axis]
            totals[pair] = int(math.sqrt(squares) * UNIT_COST - _CENTROID_SLACK * UNIT_TOTAL)
            if totals[pair] > limit:
                continue
        vectors = texts.vectors
        fill_table(vectors, source_words, sources, vectors, sink_words, sinks, panels, table)
        for source in range(sources):
            work.starts[source] = source * padded(sinks)
        bound = lower_bound(table, sources, sinks, work)
        totals[pair] = solve(table, sources, sinks, work, bound, limit, paths)


@subroutine
def _cancel(texts: Entries, left: int, right: int, scratch: Scratch) -> tuple[int, int]:
    """List the words of which the left text has more, and those of which it has less."""
    offsets, words, masses, _ = texts
    one, other, sources, sinks = offsets[left], offsets[right], 0, 0
    while one < offsets[left + 1] or other < offsets[right + 1]:
        word_of_one = words[one] if one < offsets[left + 1] else transport.NO_LIMIT
        word_of_other = words[other] if other < offsets[right + 1] else transport.NO_LIMIT
        word, surplus = min(word_of_one, word_of_other), 0
        if word == word_of_one:
            surplus += masses[one]
            one += 1
        if word == word_of_other:
            surplus -= masses[other]
            other += 1
        if surplus > 0:
            scratch.source_words[sources], scratch.work.supply[sources] = word, surplus
            sources += 1
        elif surplus < 0:
            scratch.sink_words[sinks], scratch.work.demand[sinks] = word, -surplus
            sinks += 1
    return sources, sinks

"""Where a pair stands among its rows' other pairs, and what its corpus is like as a whole.

These are the inputs from which the model decides where to cut. A row's runner-up shows what the
best match of a row without a duplicate looks like, so the best matches are set against those.
Each block of a corpus is measured by itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.learned.candidates import NEIGHBORS, NeighborLists
from docsim.learned.features import FEATURES, Feature, standings
from docsim.learned.logistic import sigmoid
from docsim.learned.paging import Pager

TRAITS = [
    column
    for column, feature in enumerate(FEATURES)
    if feature.name
    in (
        *("gram_jaccard", "weighted_gram_containment", "shared_code_weight"),
        *("marker_swap", "word_swap", "lesser_own_markers", "lesser_own_word_share"),
        *("greater_own_word_share", "lesser_lead_over_best", "greater_lead_over_best"),
    )
]
"""The columns of the prior's features that are inputs too.

Length is not among them: by it, a network would recognise its few training sets.
"""

_SCORES = ("similarity", "prior")
_STANDINGS = {"rank": (0, -1), "lead_over_best": (1, 1), "lead_over_next": (2, 1), "gap": (5, 1)}
# Places in a row's list, and the typical probability there.
_PLACES = {"best": (0, 0.3), "second": (1, 0.12), "third": (2, 0.09), "fifth": (4, 0.04)}
_IMAGINED_ROWS = 8  # of a typical corpus, which steady the figures of a small one
_SOFTENING = 3  # the prior's log-odds are divided by this, so that its scores do not saturate
_SURE, _CLEAR_GAPS, _NEAR = 0.9, (0.1, 0.3), 0.02
_LARGE_CORPUS = 1000  # rows
_MIN_SUPPORT = 0.01  # the probability under which a neighbour supports no pair

INPUTS = [
    Feature(name, direction)
    for name, direction in {
        "prior": 1,
        "lower_prior": 1,
        "similarity": 1,
        "similarity_of_present": 1,
        "conflict_share": -1,
        **{FEATURES[column].name: FEATURES[column].direction for column in TRAITS},
        **{
            f"{side}_{score}_{name}": direction
            for side in ("one", "other")
            for score in _SCORES
            for name, (_, direction) in _STANDINGS.items()
        },
        "one_degree": 0,
        "other_degree": 0,
        "shared_neighbors": 1,
        "neighbor_jaccard": 1,
        "best_path": 1,
        **{
            f"{score}_{name}": direction
            for score in _SCORES
            for name, direction in (("over_decoys", 1), ("quantile", 0))
        },
        **{f"mean_{place}": 0 for place in _PLACES},
        "sure_share": 0,
        **dict.fromkeys(["mutual_share", "mean_lead", "clear_share"], 1),
        **dict.fromkeys(["clear_similarity", "clear_prior", "rows", "one_to_one"], 0),
    }.items()
]


class Evidence(NamedTuple):
    """What is known of each of some pairs of rows by itself."""

    first: Array
    second: Array
    priors: Array  # (pairs, 2): the prior's higher and lower log-odds over the views
    traits: Array  # (pairs, len(TRAITS))
    similarities: Array  # (pairs, 3): the inputs from `similarity` to `conflict_share`
    relations: Array  # (pairs, fields)

    def take(self, places: Array | slice) -> "Evidence":
        return Evidence(*(column[places] for column in self))

    @property
    def scores(self) -> tuple[Array, Array]:
        """The pairs' `_SCORES`, from 0 to 1."""
        return self.similarities[:, 0], sigmoid(self.priors[:, 0] / _SOFTENING).astype(np.float32)


@dataclass(frozen=True)
class Context:
    """Each row's best pairs, and the figures of each block."""

    blocks: Array
    is_two_tables: bool
    lists: list[NeighborLists]  # by each of `_SCORES`
    likely: NeighborLists  # by the prior's probability
    ladders: list[tuple[Array, Array]]  # by score: the rows' best and second best, as sorted keys
    sizes: Array  # the rows of each block that are to be matched
    figures: Array  # (blocks, inputs from `mean_best` on)

    @staticmethod
    def of(
        pairs: Evidence,
        blocks: Array,
        rows: Array,
        pager: Pager,
        *,
        two_tables: bool,
        one_to_one: bool,
    ) -> "Context":
        """Measure a corpus by its candidates. `rows` are those for which a match is sought."""
        *lists, likely = (
            NeighborLists.of_pairs(len(blocks), pairs.first, pairs.second, score, pager)
            for score in (
                lambda some: pairs.similarities[some, 0],
                lambda some: pairs.take(some).scores[1],
                lambda some: sigmoid(pairs.priors[some, 0]),
            )
        )
        own = blocks[rows]
        sizes = np.bincount(own, minlength=blocks.max(initial=0) + 1)
        ladders = []
        for _, scores in lists:
            ladders.append(
                (np.sort(_keys(own, scores[rows, 0])), np.sort(_keys(own, scores[rows, 1])))
            )
            pager.release()
        columns = [*_block_means(lists, likely, rows, own, len(sizes), pager)]
        columns += [np.log(sizes.clip(1, _LARGE_CORPUS)), np.full(len(sizes), one_to_one)]
        figures = np.column_stack(columns).round(5).astype(np.float32)
        return Context(blocks, two_tables, lists, likely, ladders, sizes, figures)

    def inputs(self, pairs: Evidence) -> Array:
        """Return the `INPUTS` of any pairs, as float32. With two tables, `first` is a reference."""
        first, second, scores = pairs.first, pairs.second, pairs.scores
        columns = [column for column, _ in _STANDINGS.values()]
        one, other = (
            np.hstack(
                [
                    standings(it, *ends, own)[:, columns]
                    for it, own in zip(self.lists, scores, strict=True)
                ]
            )
            for ends in ((first, second), (second, first))
        )
        support = np.empty((len(first), 5), np.float32)
        _measure_support(self.likely, first, second, sigmoid(pairs.priors[:, 0]), support)
        if not self.is_two_tables:
            one, other = np.minimum(one, other), np.maximum(one, other)
            support[:, :2].sort(axis=1)
        blocks, counts = self.blocks[first], []
        for ladders, own in zip(self.ladders, scores, strict=True):
            low, high = _keys(blocks, own - _NEAR), _keys(blocks, 1.5)
            best, decoys = (it.searchsorted(high) - it.searchsorted(low) for it in ladders)
            counts += [
                np.log((best + 3) / (decoys + 3)).round(5),
                (best + 1) / (self.sizes[blocks] + 2),
            ]
        parts = [pairs.priors, pairs.similarities, pairs.traits, one, other, support]
        return np.hstack([*parts, np.column_stack(counts), self.figures[blocks]], dtype=np.float32)


def _keys(blocks: Array, scores: Array | float) -> Array:
    """Return numbers that sort by block, and then by score."""
    keys: Array = 4.0 * blocks + scores
    return keys


def _block_means(
    lists: list[NeighborLists],
    likely: NeighborLists,
    rows: Array,
    blocks: Array,
    count: int,
    pager: Pager,
) -> list[Array]:
    """Return the inputs from `mean_best` to `clear_prior`, for each block."""

    def mean(values: Array, typical: float, weights: Array | float = 1.0) -> Array:
        pager.release()
        counted = np.broadcast_to(weights, len(rows))
        total = np.bincount(blocks, values * counted, count) + _IMAGINED_ROWS * typical
        means: Array = total / (np.bincount(blocks, counted, count) + _IMAGINED_ROWS)
        return means

    shares = [mean(likely.similarities[rows, at], typical) for at, typical in _PLACES.values()]
    (entries, similarities), priors = lists[0], lists[1].similarities
    best, partners = similarities[rows, 0], entries[rows, 0]
    is_mutual = (partners >= 0) & (entries[partners, 0] == rows)
    leads = (best - np.maximum(similarities[rows, 1], similarities[partners, 1])) * is_mutual
    # A clear match lies above a wide gap in the lists of both its rows, whatever the prior says.
    parts = (similarities[some] for some in pager.windows(len(entries), NEIGHBORS))
    widest = np.concatenate([(-np.diff(it) * (it[:, 1:] > 0)).max(axis=1) for it in parts])
    clarity = np.interp(np.minimum(widest[rows], widest[partners]), _CLEAR_GAPS, (0, 1))
    return [
        *(np.log(share / (1 - share)) for share in shares),
        mean(likely.similarities[rows, 0] > _SURE, 0.2),
        mean(is_mutual, 0.4),
        mean(leads, 0.1),
        mean(clarity, 0.2),
        mean(best, 0.75, clarity),
        mean(priors[rows, 0], 0.65, clarity),
    ]


@kernel
def _measure_support(
    likely: NeighborLists, firsts: Array, seconds: Array, probabilities: Array, out: Array
) -> None:
    """Write how many other duplicates each row of a pair likely has, and how many both share."""
    entries, values = likely
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        one = other = shared = path = 0.0
        for place in range(NEIGHBORS):
            one += values[first, place] * (entries[first, place] != second)
            other += values[second, place] * (entries[second, place] != first)
            for its_place in range(NEIGHBORS * (values[first, place] >= _MIN_SUPPORT)):
                if entries[first, place] == entries[second, its_place]:
                    weaker = np.float64(min(values[first, place], values[second, its_place]))
                    shared, path = shared + weaker, max(path, weaker)
        own = probabilities[pair]
        out[pair, 0], out[pair, 1], out[pair, 2] = np.log1p(one), np.log1p(other), np.log1p(shared)
        out[pair, 3], out[pair, 4] = (shared + own) / (one + other - shared + own + 0.3), path

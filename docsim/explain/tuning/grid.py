"""Scoring every setting of a grid against known clusters, on exact similarities.

The score is the adjusted Rand index, computed from pair counts that add up over folds. Each row
counts all the pairs that it is in, whichever fold the other row is in. So a fold is also charged
for its wrong merges with other folds, and its small size does not inflate its score.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.core.grouping import first_copies
from docsim.core.monitor import stage
from docsim.duplicates.methods.containment.shingling import Shingler
from docsim.explain.tuning.graphs import (
    Clusterings,
    graph_clusterings,
    learned_clusterings,
    similarity_graph,
)
from docsim.explain.tuning.results import Trial
from docsim.methods import Method, MethodSpec
from docsim.text.hashes import Shingle, choose_shingle, fingerprint
from docsim.text.tokens import tokenize
from docsim.vectors.counts import count_terms
from docsim.vectors.representation import Representation

_FOLDS = 5
_STEPS = 40  # thresholds are 0.025 apart
_WORDS = [Shingle("word", size) for size in (1, 2, 3, 5)]
# The shingles to try, by the unit that `auto` chooses, whose own shingle comes first. Long texts
# skip char:3, since they all hold much the same runs of three characters.
_SHINGLES = {
    "char": [Shingle("char", 5), Shingle("char", 3), *_WORDS],
    "word": [*reversed(_WORDS), Shingle("char", 5)],
}


class MinThresholds(NamedTuple):
    """The lowest thresholds to try, unless the user names some."""

    jaccard: float = 0.2
    cosine: float = 0.4


@dataclass(frozen=True)
class Grid:
    """The settings to try. Where they tie, the one listed first wins."""

    methods: Sequence[Method]
    shingle: Shingle | None
    linkages: Sequence[str]
    thresholds: Sequence[float] | None
    spec: MethodSpec  # holds the options of all the methods
    floors: MinThresholds = field(default_factory=MinThresholds)

    def thresholds_of(self, method: Method) -> Sequence[float]:
        """Return the user's thresholds, or else even steps from the method's floor up to 1."""
        floor = self.floors.cosine if method.kind == "vectors" else self.floors.jaccard
        steps = range(round(floor * _STEPS), _STEPS + 1)
        return self.thresholds or [step / _STEPS for step in steps]

    def options_of(self, method: Method) -> dict[str, Any]:
        """Return the vector options that a method uses, or all if it is the only method."""
        return self.spec.options if len(self.methods) == 1 else self.spec.options_for(method)


class LabelledSample(NamedTuple):
    """The texts, embeddings and fields of the rows that are searched."""

    texts: pa.Array
    embeddings: pa.Array | None
    fields: dict[str, pa.Array]


class Outcome(NamedTuple):
    """The result of a grid search: its trials, its cross-validated score, and its size."""

    trials: list[Trial]  # the best of each method and shingle, best first
    held_out_score: float
    folds: int
    tried: int


class _Curve(NamedTuple):
    """The pair counts of one method, shingle and linkage at each threshold."""

    method: str
    shingle: str | None
    linkage: str
    thresholds: Sequence[float]
    counts: Array  # (thresholds, folds, 4); see `count_pairs`

    def best(self, folds: Array) -> tuple[float, int]:
        """Return the best score on the given folds, and the position of its threshold.

        Of thresholds that tie, the middle one is the safest.
        """
        scores = rand_index(self.counts[:, folds].sum(axis=1))
        tied = np.flatnonzero(scores == scores.max())
        return float(scores.max()), int(tied[len(tied) // 2])


def search_grid(
    sample: LabelledSample, truth: Array, grid: Grid, seed: int, threads: int | None
) -> Outcome:
    """Score every setting of the grid, and cross-validate the choice of the best.

    The sample must be ordered by the keep rule, and at least two clusters must have two rows.
    """
    count = min(_FOLDS, int(np.count_nonzero(np.bincount(truth) > 1)))
    folds, every_fold = assign_folds(truth, count, seed), np.arange(count)
    curves = []
    for method, shingle, clusterings in _clusterings(sample, grid, threads):
        counts: dict[str, list[Array]] = {linkage: [] for linkage in grid.linkages}
        for by_linkage in clusterings:
            for linkage, clusters in by_linkage.items():
                counts[linkage].append(count_pairs(truth, clusters, folds))
        thresholds = grid.thresholds_of(method)
        for linkage, parts in counts.items():
            curves.append(_Curve(method.name, shingle, linkage, thresholds, np.stack(parts)))

    held_out = np.zeros(4)
    for fold in range(count):
        others = every_fold != fold
        winner = curves[int(np.argmax([curve.best(others)[0] for curve in curves]))]
        held_out += winner.counts[winner.best(others)[1], fold]

    trials: dict[tuple[str, str | None], Trial] = {}
    for curve in sorted(curves, key=lambda curve: -curve.best(every_fold)[0]):
        score, place = curve.best(every_fold)
        trial = Trial(curve.method, curve.shingle, curve.linkage, curve.thresholds[place], score)
        trials.setdefault((curve.method, curve.shingle), trial)
    tried = sum(len(curve.thresholds) for curve in curves)
    return Outcome(list(trials.values()), float(rand_index(held_out)), count, tried)


def _clusterings(
    sample: LabelledSample, grid: Grid, threads: int | None
) -> Iterator[tuple[Method, str | None, Clusterings]]:
    """Yield each method and shingle of the grid, with its clusters at each threshold."""
    texts, rules = sample.texts, grid.spec.rules
    shingles = [grid.shingle] if grid.shingle else _SHINGLES[choose_shingle([texts], rules).unit]
    choices = [
        (method, shingle)
        for method in grid.methods
        for shingle in (shingles if method.kind == "shingles" else [None])
    ]
    copy_of = first_copies(fingerprint(texts, tokenize(texts, rules)), np.arange(len(texts)))
    with stage("Searching", len(choices)) as advance:
        for method, shingle in choices:
            thresholds = grid.thresholds_of(method)
            if method.kind == "features":
                from docsim.duplicates.methods.learned_scoring import unit_vectors
                from docsim.learned import score_pairs

                vectors = unit_vectors(grid.spec.encoder, texts, threads)
                scored = score_pairs(
                    texts, fields=sample.fields, vectors=vectors, rules=rules, threads=threads
                )
                yield method, None, learned_clusterings(scored, copy_of, thresholds, grid.linkages)
            else:
                # Equal texts that bring different embeddings are not copies.
                has_own = "embedding_column" in grid.options_of(method)
                copies = np.arange(len(texts)) if has_own else copy_of
                rows = _feature_rows(sample, grid, method, shingle, threads)
                graph = similarity_graph(rows, copies, thresholds[0], method)
                clusterings = graph_clusterings(graph, thresholds, grid.linkages)
                yield method, str(shingle) if shingle else None, clusterings
            advance(1)


def _feature_rows(
    sample: LabelledSample, grid: Grid, method: Method, shingle: Shingle | None, threads: int | None
) -> Rows:
    """Return a matrix of the texts' shingles or, without a `shingle`, of their vectors."""
    rules = grid.spec.rules
    if shingle:
        terms = Shingler(shingle, rules) if method.share_of == "shorter" else shingle
        return count_terms(sample.texts, terms.hashes, rules, threads=threads).rows
    representation = Representation(method=method.name, rules=rules, **grid.options_of(method))
    own = sample.embeddings if representation.embedding_column else None
    return representation.fit(sample.texts, own, threads=threads)[1]


def count_pairs(truth: Array, found: Array, folds: Array) -> Array:
    """Count each fold's right, found, true and possible pairs, in an array (folds, 4)."""
    both = np.unique(truth * (found.max() + 1) + found, return_inverse=True)[1]
    partners = [np.bincount(labels)[labels] - 1 for labels in (both, found, truth)]
    partners.append(np.full(len(truth), len(truth) - 1))
    return np.stack([np.bincount(folds, counts) for counts in partners], axis=1)


def rand_index(counts: Array) -> Array:
    """Return the adjusted Rand index of the counts of `count_pairs`, along the last axis.

    At least one pair must be a true duplicate, and at least one must not.
    """
    right, found, true, possible = np.moveaxis(counts, -1, 0)
    by_chance = found * true / possible
    index: Array = (right - by_chance) / ((found + true) / 2 - by_chance)
    return index


def assign_folds(truth: Array, count: int, seed: int) -> Array:
    """Return each row's fold.

    Clusters are dealt whole, largest first, so that every fold gets duplicates.
    """
    sizes = np.bincount(truth)
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    turns = np.argsort(shuffled[np.argsort(-sizes[shuffled], kind="stable")])
    folds: Array = turns[truth] % count
    return folds

"""Scoring every setting of a grid against known clusters, on exact similarities."""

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
from docsim.explain.tuning.rand_index import assign_folds, count_pairs, rand_index
from docsim.explain.tuning.results import Trial
from docsim.methods import Method, MethodSpec
from docsim.text.hashes import Shingle, choose_shingle, fingerprint
from docsim.text.tokens import tokenize
from docsim.vectors.counts import count_terms
from docsim.vectors.representation import Representation

_FOLDS = 5
_STEPS = 40  # thresholds are 0.025 apart
_WORDS = [Shingle("word", size) for size in (1, 2, 3, 5)]
# By the unit that `auto` chooses, whose shingle goes first. Long texts all hold much the same runs
# of three characters.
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
        floor = self.floors.cosine if method.kind == "vectors" else self.floors.jaccard
        steps = range(round(floor * _STEPS), _STEPS + 1)
        return self.thresholds or [step / _STEPS for step in steps]

    def options_of(self, method: Method) -> dict[str, Any]:
        """The options that a method uses. An only method gets all."""
        return self.spec.options if len(self.methods) == 1 else self.spec.options_for(method)


class LabelledSample(NamedTuple):
    """What the methods read of the rows that are searched."""

    texts: pa.Array
    embeddings: pa.Array | None
    fields: dict[str, pa.Array]


class Outcome(NamedTuple):
    trials: list[Trial]  # the best of each method and shingle, best first
    held_out_score: float
    folds: int
    tried: int


class _Curve(NamedTuple):
    """One method, shingle and linkage, over its thresholds."""

    method: str
    shingle: str | None
    linkage: str
    thresholds: Sequence[float]
    counts: Array  # (thresholds, folds, 4); see `count_pairs`

    def best(self, folds: Array) -> tuple[float, int]:
        """The best score on some folds, and where. The middle of a plateau is its safest place."""
        scores = rand_index(self.counts[:, folds].sum(axis=1))
        tied = np.flatnonzero(scores == scores.max())
        return float(scores.max()), int(tied[len(tied) // 2])


def search_grid(
    sample: LabelledSample, truth: Array, grid: Grid, seed: int, threads: int | None
) -> Outcome:
    """Try the grid on texts in the order of keeping. At least two clusters must have two rows."""
    count = min(_FOLDS, int(np.count_nonzero(np.bincount(truth) > 1)))
    folds, every_fold = assign_folds(truth, count, seed), np.arange(count)
    curves = []
    for method, shingle, clusterings in _spaces(sample, grid, threads):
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


def _spaces(
    sample: LabelledSample, grid: Grid, threads: int | None
) -> Iterator[tuple[Method, str | None, Clusterings]]:
    """Each method and shingle, with the clusters that it makes of the texts."""
    texts, rules = sample.texts, grid.spec.rules
    shingles = [grid.shingle] if grid.shingle else _SHINGLES[choose_shingle([texts], rules).unit]
    spaces = [
        (method, shingle)
        for method in grid.methods
        for shingle in (shingles if method.kind == "shingles" else [None])
    ]
    copy_of = first_copies(fingerprint(texts, tokenize(texts, rules)), np.arange(len(texts)))
    with stage("Searching", len(spaces)) as advance:
        for method, shingle in spaces:
            thresholds = grid.thresholds_of(method)
            if method.kind == "features":
                from docsim.learned import score_pairs

                scored = score_pairs(texts, fields=sample.fields, rules=rules, threads=threads)
                yield method, None, learned_clusterings(scored, copy_of, thresholds, grid.linkages)
            else:
                # Equal texts that bring different embeddings are not copies.
                has_own = "embedding_column" in grid.options_of(method)
                copies = np.arange(len(texts)) if has_own else copy_of
                rows = _rows(sample, grid, method, shingle, threads)
                graph = similarity_graph(rows, copies, thresholds[0], method)
                yield (
                    method,
                    str(shingle) if shingle else None,
                    graph_clusterings(graph, thresholds, grid.linkages),
                )
            advance(1)


def _rows(
    sample: LabelledSample, grid: Grid, method: Method, shingle: Shingle | None, threads: int | None
) -> Rows:
    """The texts' shingles, or else their vectors."""
    rules = grid.spec.rules
    if shingle:
        terms = Shingler(shingle, rules) if method.share_of == "shorter" else shingle
        return count_terms(sample.texts, terms.hashes, rules, threads=threads).rows
    representation = Representation(method=method.name, rules=rules, **grid.options_of(method))
    own = sample.embeddings if representation.embedding_column else None
    return representation.fit(sample.texts, own, threads=threads)[1]

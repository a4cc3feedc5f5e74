"""Duplicates by a trained model's probability that two rows are one document.

The model proposes and scores its pairs over the whole corpus at once, or over each batch of blocks.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
import pyarrow as pa

from docsim import learned
from docsim.cluster.constraints import Constraints
from docsim.cluster.linkage import UNCONSTRAINED
from docsim.core.arrays import Array, expand_ranges
from docsim.core.edges import Edges
from docsim.core.grouping import components
from docsim.core.monitor import muted, warn
from docsim.core.resources import ordered_map
from docsim.duplicates.candidates import Copies, Job
from docsim.duplicates.methods.exact import FingerprintHasher
from docsim.duplicates.methods.learned_scoring import GROWTH, ModelInput, pager_for, score_rows
from docsim.duplicates.protocols import Matcher, PairFinder, Reasons, RowReader
from docsim.duplicates.stores.base import Outcome, RowStore, Work
from docsim.duplicates.verify.blocks import KnownMatches
from docsim.execution.executor import Executor
from docsim.io import take
from docsim.learned.records import with_signs
from docsim.methods import MethodSpec

_SHOWN_CHARACTERS = 2000  # of a field's value


class _SignedHasher(FingerprintHasher):
    """Takes the same rows for copies as the model does."""

    def _fingerprint(self, texts: pa.Array) -> Array:
        return super()._fingerprint(with_signs(texts))


class LearnedMatcher(Matcher):
    """The `Matcher` of `learned`."""

    def prepare(self, reader: RowReader) -> "LearnedFinder":
        inputs, workspace = reader.inputs, reader.executor.workspace
        if GROWTH * sum(corpus.size or 0 for corpus in inputs.corpora) > workspace.share:
            workspace.reserve(workspace.memory)  # the model has better use for it than the store
        hasher = _SignedHasher(self.spec.rules)
        rows, _ = reader.hash(hasher, hasher.digest_index(inputs))
        with muted():  # the pipeline builds them too, and gives their warnings
            constraints = Constraints.of(inputs.rules, rows.sides)
        return LearnedFinder(rows, reader.executor, self.spec, constraints)


class LearnedFinder(PairFinder):
    """The `PairFinder` whose groups are the connected components of the model's matches."""

    scored_pairs: Edges
    _fields: Mapping[str, pa.Array]  # once the pairs are scored

    def __init__(
        self, rows: RowStore, executor: Executor, spec: MethodSpec, constraints: Constraints | None
    ) -> None:
        self.rows, self._executor = rows, executor
        self._spec, self._constraints = spec, constraints
        self._sets = UNCONSTRAINED
        self._clusters: dict[float, Array] = {}
        self._lock = Lock()

    @cached_property
    def scored(self) -> learned.ScoredPairs:
        """The model's candidate pairs and their scores, before it learns from any decisions."""
        rows, constraints, executor = self.rows, self._constraints, self._executor
        blocks = constraints.blocks if constraints and rows.inputs.rules.columns.within else None
        pager = pager_for(np.asarray(rows.sizes()), rows, executor)
        given = ModelInput.read(rows, blocks, executor, pager)
        self._fields = given.fields
        return score_rows(given, rows, executor, self._spec, pager)

    @cached_property
    def probability(self) -> Array:
        """Each candidate pair's probability, after learning from the decisions."""
        if self._constraints is None or not len(self._constraints.pairs):
            return self.scored.probability
        pairs, answers = self._constraints.pairs, self._constraints.answers
        probability = learned.adapt(self.scored, pairs, answers)
        if answers.all() or not answers.any():
            self._warn_of_one_sided(probability, pairs, bool(answers[0]))
        return probability

    def _warn_of_one_sided(self, probability: Array, pairs: Array, answer: bool) -> None:
        """Warn if answers that are all alike have turned the verdict on pairs not answered."""
        threshold, answered = self._spec.threshold, self.scored.find(pairs)
        is_turned = (probability >= threshold) != (self.scored.probability >= threshold)
        is_turned[answered[answered >= 0]] = False
        if count := int(is_turned.sum()):
            given, other = ("Same", "Different") if answer else ("Different", "Same")
            warn(
                f"All the decisions say {given}, and the model learned from them to turn its "
                f"verdict on {count:,} of the other pairs. Answer {other} on some pairs too, "
                "or let `docsim review` choose them."
            )

    def group(self, copies: Copies) -> Array:
        one, other = copies.first[self.scored.first], copies.first[self.scored.second]
        size, distinct = max(self.rows.count, 1), np.flatnonzero(one != other)
        codes = np.minimum(one, other) * size + np.maximum(one, other)
        codes, places = np.unique(codes[distinct], return_index=True)
        # They are sorted by their first row, on which `_block` relies.
        self.scored_pairs = Edges(*np.divmod(codes, size), self.probability[distinct[places]])
        self._sets, matches = copies.sets, self.scored_pairs.at_least(self._spec.threshold)
        return components(self.rows.count, [np.column_stack([matches.firsts, matches.seconds])])

    def verify(self, work: Work[Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        return ordered_map(lambda job: work(self._block(job), job), jobs, self._executor.threads)

    def without_decisions(self, constraints: Constraints | None) -> "LearnedFinder":
        finder = LearnedFinder(self.rows, self._executor, self._spec, constraints)
        finder.scored = self.scored
        return finder

    def reasons(self, firsts: Array, seconds: Array) -> list[Reasons]:
        return self.scored.reasons(firsts, seconds)

    def field_values(self, rows: Array) -> dict[str, list[str]]:
        def clipped(value: str) -> str:
            return value[:_SHOWN_CHARACTERS] + " …" * (len(value) > _SHOWN_CHARACTERS)

        columns = self._fields.items()
        return {name: list(map(clipped, take(it, rows).to_pylist())) for name, it in columns}

    def field_weights(self) -> list[dict[str, Any]]:
        def rounded(share: float | None) -> float | None:
            return None if share is None else round(float(share), 3)

        return [
            {"name": it.name, "weight": rounded(it.weight), "agreement": rounded(it.agreement)}
            for it in sorted(self.scored.field_weights, key=lambda it: -it.weight)
        ]

    def _block(self, job: Job) -> KnownMatches:
        rows = job.documents
        starts, ends = np.searchsorted(self.scored_pairs.firsts, [rows, rows + 1])
        own = expand_ranges(starts, ends - starts)
        firsts, seconds, scores = (column[own] for column in self.scored_pairs)
        places = np.searchsorted(rows, seconds).clip(max=len(rows) - 1)
        inside = rows[places] == seconds
        edges = Edges(np.searchsorted(rows, firsts[inside]), places[inside], scores[inside])

        def score(firsts: Array, seconds: Array) -> Array:
            return self.score(rows[firsts], rows[seconds])

        def clusters(threshold: float) -> Array:
            return np.unique(self._average_clusters(threshold)[rows], return_inverse=True)[1]

        return KnownMatches(len(rows), edges, self._spec.threshold, score, clusters)

    def score(self, firsts: Array, seconds: Array) -> Array:
        """Return the probability of any pairs of rows, whether or not they were candidates."""
        pairs = self.scored.originals[np.column_stack([firsts, seconds])]
        places, scores = self.scored.find(pairs), np.empty(len(pairs))
        scores[places >= 0] = self.probability[places[places >= 0]]
        _, log_odds = self.scored.measure(*pairs[places < 0].T)
        scores[places < 0] = learned.sigmoid(log_odds.astype(np.float64))
        return scores

    @cached_property
    def first_copies(self) -> Array:
        """Each row's first copy within its block."""
        texts = self.scored.texts
        codes = np.where(texts < 0, -1 - np.arange(len(texts)), texts)
        _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        return firsts[places]

    def _average_clusters(self, threshold: float) -> Array:
        """Return each row's cluster. The first job to ask links the whole corpus for all."""
        with self._lock:
            if threshold not in self._clusters:
                self._clusters[threshold] = learned.cluster_pairs(
                    self.scored, self.probability, threshold, **self._must_and_cannot_link()
                )
            return self._clusters[threshold]

    def _must_and_cannot_link(self) -> dict[str, Array]:
        if self._constraints is None:
            return {}
        parents = self._sets.parents
        joined = np.flatnonzero(parents != np.arange(len(parents)))
        pairs = np.concatenate([np.column_stack([parents[joined], joined]), self._sets.apart])
        answers = np.arange(len(pairs)) < len(joined)
        return {"pairs": pairs, "answers": answers, "keys": self._sets.keys[parents]}

"""Duplicates by a trained model's probability that two rows are one document."""

from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from threading import Lock
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from docsim import learned
from docsim.cluster.constraints import Constraints
from docsim.core.arrays import Array
from docsim.core.edges import Edges
from docsim.core.monitor import muted
from docsim.duplicates.backends import Backend
from docsim.duplicates.backends.threads import LocalRows, ThreadBackend
from docsim.duplicates.candidates import Job
from docsim.duplicates.methods.exact import FingerprintHasher
from docsim.duplicates.methods.known import ScoredRows
from docsim.duplicates.row_arrays import joined
from docsim.duplicates.verify.blocks import Block, Criteria, KnownMatches
from docsim.execution.context import Inputs
from docsim.io.columns.fields import join_fields
from docsim.methods import MethodSpec
from docsim.text.hashes import fingerprint
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize

if TYPE_CHECKING:
    from docsim.index.contents import Contents

# The peak memory of scoring, for each byte of text and for each row.
_GROWTH, _BYTES_PER_ROW = 12, 2000


class LearnedMatcher:
    """The `Matcher` of `learned`."""

    columns = ()
    representation = None

    def __init__(self, spec: MethodSpec, index: "Contents | None") -> None:
        self._threshold, self._rules = spec.threshold, spec.rules

    @staticmethod
    def bands(spec: MethodSpec) -> None:
        return None

    def hash(self, inputs: Inputs, backend: Backend) -> "LearnedRows":
        assert isinstance(backend, ThreadBackend)  # the method table says that it does not scale
        hasher = FingerprintHasher(partial(_fingerprint, rules=self._rules))
        stored = backend.hash(inputs, hasher, hasher.digest_index(inputs.index))
        with muted():  # the pipeline reports on them
            constraints = Constraints.of(inputs.rules, stored.input, stored.reference)
        shared = {it.name: getattr(stored, it.name) for it in fields(LocalRows)}
        shared["criteria"] = Criteria(self._threshold, 0)
        return LearnedRows(**shared, constraints=constraints, rules=self._rules)

    def tightened(self, block: Block, job: Job, spec: MethodSpec) -> Block:
        return block._replace(threshold=spec.threshold)


@dataclass
class LearnedRows(ScoredRows):
    """`HashedRows` with the model's scores, which `review` asks about."""

    constraints: Constraints | None
    rules: TextRules
    _clusters: dict[float, Array] = field(default_factory=dict, init=False)
    _lock: Lock = field(default_factory=Lock, init=False)

    @cached_property
    def scored(self) -> learned.ScoredPairs:
        """The candidate pairs as the model sees them, before any answers."""
        sizes = np.asarray(joined([side.sizes for side in (self.reference, self.input) if side]))
        self.workspace.expect(
            _GROWTH * int(sizes.sum()) + _BYTES_PER_ROW * len(sizes),
            "for the method learned, which does not spill to disk",
        )
        has_blocks = bool(self.inputs.rules.columns.within)
        return learned.score_pairs(
            self.texts(np.arange(len(sizes))),
            fields=_read_fields(self.inputs),
            references=len(self.reference.sizes) if self.reference else None,
            blocks=self.constraints.blocks if self.constraints and has_blocks else None,
            rules=self.rules,
            threads=self.threads,
        )

    @cached_property
    def probability(self) -> Array:
        """That of each candidate pair, after learning from the decisions."""
        if self.constraints is None or not len(self.constraints.pairs):
            return self.scored.probability
        return learned.adapt(self.scored, self.constraints.pairs, self.constraints.answers)

    def score_candidates(self, copy_of: Array) -> Edges:
        one, other = copy_of[self.scored.first], copy_of[self.scored.second]
        size, distinct = max(len(copy_of), 1), np.flatnonzero(one != other)
        codes = np.minimum(one, other) * size + np.maximum(one, other)
        codes, places = np.unique(codes[distinct], return_index=True)
        return Edges(*np.divmod(codes, size), self.probability[distinct[places]])

    def score_pairs(self, firsts: Array, seconds: Array) -> Array:
        pairs = self._originals[np.column_stack([firsts, seconds])]
        places, scores = self.scored.find(pairs), np.empty(len(pairs))
        scores[places >= 0] = self.probability[places[places >= 0]]
        _, log_odds = self.scored.measure(*pairs[places < 0].T)
        scores[places < 0] = learned.sigmoid(log_odds.astype(np.float64))
        return scores

    def reasons(self, firsts: Array, seconds: Array) -> list[tuple[list[str], list[str]]]:
        features, log_odds = self.scored.measure(firsts, seconds)
        return list(map(reasons_of, features, log_odds.tolist()))

    def block(self, job: Job) -> KnownMatches:
        def clusters(threshold: float) -> Array:
            labels = self._average_clusters(threshold)[job.documents]
            return np.unique(labels, return_inverse=True)[1]

        return super().block(job)._replace(average_clusters=clusters)

    @cached_property
    def _originals(self) -> Array:
        """Each row's first copy within its block."""
        texts = self.scored.texts
        blocks = self.constraints.blocks if self.constraints else 0
        codes = np.where(texts < 0, -1 - np.arange(len(texts)), blocks * len(texts) + texts)
        _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        return firsts[places]

    def _average_clusters(self, threshold: float) -> Array:
        """Each row's cluster. All jobs ask, and the first to do so links the whole corpus."""
        with self._lock:
            if threshold not in self._clusters:
                self._clusters[threshold] = learned.cluster_pairs(
                    self.scored, self.probability, threshold, **self._must_and_cannot_link()
                )
            return self._clusters[threshold]

    def _must_and_cannot_link(self) -> dict[str, Array]:
        if self.constraints is None:
            return {}
        parents = self.sets.parents
        joined = np.flatnonzero(parents != np.arange(len(parents)))
        pairs = np.concatenate([np.column_stack([parents[joined], joined]), self.sets.apart])
        answers = np.arange(len(pairs)) < len(joined)
        return {"pairs": pairs, "answers": answers, "keys": self.sets.keys[parents]}


def reasons_of(features: Array, log_odds: float) -> tuple[list[str], list[str]]:
    """What spoke for a measured pair, and what against it."""
    if np.isinf(log_odds):
        return (["the words are the same"], []) if log_odds > 0 else ([], ["a text is blank"])
    return learned.explain(features)


def _fingerprint(texts: pa.Array, rules: TextRules) -> Array:
    return fingerprint(texts, tokenize(texts, rules))


def _read_fields(inputs: Inputs) -> dict[str, pa.Array]:
    """Each field of all rows, by a second pass."""
    corpora = inputs.corpora[::-1]
    shards = (shard for corpus in corpora for shard in corpus.whole_shards())
    if not any(shard.selection.field_names for shard in shards):
        return {}
    with muted():
        batches = [batch.fields for corpus in corpora for batch in corpus.batches() if len(batch)]
    for corpus in corpora:
        corpus.require_unchanged()
    return join_fields(batches)

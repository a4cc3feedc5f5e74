"""Near misses: the most similar pairs of rows that stayed apart, on which a report takes answers.

Sketches propose the pairs by the sorted-neighbourhood method: rows are sorted by one piece of their
sketch after another, and each is compared with the next few. The best proposals are then scored
exactly. The work is bounded, so a large corpus yields good pairs, but not surely the best.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import Constraints
from docsim.cluster.linkage import NO_KEY
from docsim.core.arrays import Array, read_only
from docsim.core.edges import Edges
from docsim.core.grouping import first_copies, sort_by_key
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import muted
from docsim.duplicates.candidates import Job, is_blank
from docsim.duplicates.pairs import score_visited_pairs
from docsim.duplicates.pipeline import hash_rows
from docsim.duplicates.reporting.answers import with_answers
from docsim.duplicates.reporting.calls import python_call
from docsim.duplicates.reporting.excerpts import (
    excerpts_of,
    held_references,
    with_further,
    with_reasons,
)
from docsim.duplicates.results import Duplicates, Match, NearMisses
from docsim.duplicates.run import Run, Search
from docsim.duplicates.stores.base import RowStore
from docsim.duplicates.verify.blocks import Criteria, shingle_block
from docsim.errors import DocsimError
from docsim.execution.context import absolute_paths
from docsim.execution.workspace import windows
from docsim.io import Paths
from docsim.lsh.banding import SKETCH_BITS, sketch_distance
from docsim.lsh.minhash import JaccardDigester, plan_jaccard_bands
from docsim.methods import MethodSpec
from docsim.options import RunOptions
from docsim.text.hashes import choose_shingle

_MAX_HELD_BYTES = 100_000_000  # of text in memory, which a result would keep from being freed
MAX_NEAR_MISSES = 100
MAX_ROWS = 200_000
_MAX_FETCHED_BYTES = 20_000_000  # where texts must be hashed again
_MAX_SCORED_PAIRS, _MAX_SCORED_BYTES = 400, 4_000_000
_MAX_SHOWN_BYTES = 500_000
_COMPARISONS_PER_PASS = 200_000
_MIN_SHARE_OF_THRESHOLD = 0.25  # a less similar pair is nowhere near


def with_follow_up(
    result: Duplicates, search: Search, documents: Any, *, at_once: bool
) -> Duplicates:
    """Add what a report needs to take answers: near misses, earlier decisions and the next call.

    Near misses wait until a page is made, unless they are wanted `at_once` or already scored.
    """
    near: NearMisses | DeferredSearch | None
    rules = search.run.inputs.rules
    if at_once or search.finder.scored_pairs is not None:
        near = _follow_up(result, search)
    else:
        near = DeferredSearch.of(result, search, documents)
    result = with_answers(result, search, rules.answered + rules.keeps)
    call = python_call(documents, search.run.options)
    return with_further(result, near_misses=near, next_call=call)


@dataclass(frozen=True)
class DeferredSearch:
    """A search for near misses that hashes the input again. Most results never need one."""

    result: Duplicates
    documents: Any
    spec: MethodSpec
    options: RunOptions
    checksum: int

    @staticmethod
    def of(result: Duplicates, search: Search, documents: Any) -> "DeferredSearch | None":
        """Prepare the search. Returns None if an input cannot be read twice, or held on to."""
        run = search.run
        sources = [documents, run.options.against]
        sides = zip(run.inputs.corpora, reversed(search.rows.sides), strict=False)
        for number, (corpus, rows) in enumerate(sides):
            if corpus.fingerprint():
                sources[number] = Paths(absolute_paths(sources[number]))
            elif (
                corpus.files
                or isinstance(sources[number], Iterator)
                or np.sum(rows.sizes) > _MAX_HELD_BYTES
            ):
                return None
        (documents, against), decisions = sources, run.inputs.rules.answered
        options = replace(
            run.options, against=against, decisions=decisions, skipped=None, work_dir=None
        )
        return DeferredSearch(result, documents, run.spec, options, _checksum(search.rows))

    def __call__(self) -> NearMisses | None:
        """Find the near misses. Returns None if the input has changed or gone."""
        try:
            with muted(), Run(self.documents, self.spec, self.options) as run:
                search = hash_rows(run)
                is_same = _checksum(search.rows) == self.checksum
                return _follow_up(self.result, search) if is_same else None
        except (DocsimError, OSError):
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None, so that a pickled result does not take its whole input along."""
        return type(None), ()


def _follow_up(result: Duplicates, search: Search) -> NearMisses:
    """Find a result's near misses, and the rows that hold each reference."""
    kept = result.kept.copy()
    if result._effects:  # a row that the user keeps has not been missed
        kept[result._effects.to_keep] = False
    held, found = held_references(search, result.duplicate_of, result.similarity)
    return find_near_misses(kept, search)._replace(held=held, found=found)


def _checksum(rows: RowStore) -> int:
    runs = (side.fingerprints[window] for side in rows.sides for window in windows(len(side.sizes)))
    return hash(tuple(zlib.crc32(np.ascontiguousarray(run).data) for run in runs))


def find_near_misses(kept: Array, search: Search) -> NearMisses:
    """Find near misses among the kept rows, or between the reference and the kept rows.

    Pairs that keys, blocks or decisions keep apart are no near misses.
    """
    store, constraints, spec = search.rows, search.constraints, search.run.spec
    sizes, references = np.asarray(store.sizes()), store.offset
    is_eligible = kept & ~is_blank(store.input.fingerprints)
    if store.reference is not None:
        prints = np.asarray(store.reference.fingerprints)
        is_first = first_copies(prints, np.arange(references)) == np.arange(references)
        is_eligible = np.r_[is_first & ~is_blank(prints), is_eligible]
    rows = eligible = np.flatnonzero(is_eligible)
    # Under `exact`, all pairs that stayed apart are equally far apart.
    measure = "jaccard" if spec.method.verbatim else None
    if (edges := search.finder.scored_pairs) is not None:
        is_wanted = is_eligible[edges.firsts] & is_eligible[edges.seconds]
        edges = _where(edges, is_wanted & (edges.seconds >= references))
    else:
        rows, sketches = _sample_sketches(search, eligible, sizes)
        pairs = _within_scoring_budget(*_propose(rows, sketches, references, constraints), sizes)
        edges = _score(search, *pairs, by_jaccard=measure is not None)
    if constraints:
        edges = _where(edges, constraints.allows(edges.firsts, edges.seconds))
    edges = edges.at_least(_MIN_SHARE_OF_THRESHOLD * spec.threshold)
    best = np.lexsort((edges.seconds, edges.firsts, -edges.scores))[:MAX_NEAR_MISSES]
    firsts, seconds, scores = _where(edges, best)
    sides = excerpts_of(store, firsts, seconds - references, spec.rules, _MAX_SHOWN_BYTES)
    matches = [
        Match(*both, score, None) for both, score in zip(sides, scores.tolist(), strict=False)
    ]
    return NearMisses(with_reasons(matches, search), len(rows), len(eligible), measure)


def _where(edges: Edges, which: Array) -> Edges:
    return Edges(*(column[which] for column in edges))


def _sample_sketches(search: Search, rows: Array, sizes: Array) -> tuple[Array, Array]:
    """Return as many of the ascending rows as the budget allows, and their sketches."""
    references, seed = search.rows.offset, search.run.spec.seed
    sample = _sample(rows, MAX_ROWS, references, seed)
    if (sketches := search.finder.sketches(sample)) is not None:
        return sample, sketches
    share = _MAX_FETCHED_BYTES / max(sizes[rows].sum(), 1)
    sample = _sample(rows, min(MAX_ROWS, int(share * len(rows))), references, seed)
    texts = search.rows.texts(sample)
    return sample, _digester(search, texts).digest(texts).sketches


def _digester(search: Search, texts: pa.Array) -> JaccardDigester:
    """Return a MinHash digester with the fewest bands, since none are used here."""
    spec = search.run.spec
    shingle = search.finder.shingle or choose_shingle([texts], spec.rules)
    return JaccardDigester(shingle, plan_jaccard_bands(1, 0.5), spec.seed, spec.rules)


def _sample(rows: Array, count: int, references: int, seed: int) -> Array:
    """Sample the ascending rows. A side that is much smaller than the other is taken whole."""
    if len(rows) <= count:
        return rows
    smaller, larger = sorted((rows[rows < references], rows[rows >= references]), key=len)
    chance, few = np.random.default_rng(seed), min(len(smaller), count // 2)
    parts = ((smaller, few), (larger, count - few))
    return np.sort(np.concatenate([chance.choice(*part, replace=False) for part in parts]))


def _propose(
    rows: Array, sketches: Array, references: int, constraints: Constraints | None
) -> tuple[Array, Array]:
    """Pair each row with the nearest sketch found. Returns the nearest pairs first."""
    places, size = np.arange(len(rows)), max(len(rows), 1)
    partners, distances = np.full(len(rows), -1), np.full(len(rows), SKETCH_BITS + 1)
    # Rows of one side are never paired. Without a reference, each row is a side of its own.
    sides = (rows < references).astype(np.int64) if references else places
    keys = constraints.keys[rows] if constraints else np.full(len(rows), NO_KEY)
    blocks = constraints.blocks[rows] if constraints else np.zeros(len(rows), np.int64)
    classes = np.column_stack([sides, keys, blocks])
    window = max(2, _COMPARISONS_PER_PASS // size)
    for pieces in sketches.view(np.uint32).T if len(rows) else ():
        order = sort_by_key(pieces)[:, 0].astype(np.int64)
        _compare_neighbors(order, window, read_only(sketches), classes, partners, distances)
    found = np.flatnonzero(partners >= 0)
    found = found[np.argsort(distances[found], kind="stable")[: 2 * _MAX_SCORED_PAIRS]]
    codes = np.minimum(found, partners[found]) * size + np.maximum(found, partners[found])
    firsts, seconds = np.divmod(codes[np.sort(np.unique(codes, return_index=True)[1])], size)
    return rows[firsts], rows[seconds]


@kernel
def _compare_neighbors(
    order: Array, window: int, sketches: Array, classes: Array, partners: Array, distances: Array
) -> None:
    """Update each row's nearest partner from its neighbours in `order`.

    `classes` holds each row's side, key and block.
    """
    for position in range(len(order)):
        for following in range(position + 1, min(position + 1 + window, len(order))):
            one, other = order[position], order[following]
            have_keys = classes[one, 1] != NO_KEY and classes[other, 1] != NO_KEY
            share_block = classes[one, 2] == classes[other, 2]
            if classes[one, 0] != classes[other, 0] and share_block and not have_keys:
                distance = sketch_distance(sketches, one, other)
                if distance < distances[one]:
                    partners[one], distances[one] = other, distance
                if distance < distances[other]:
                    partners[other], distances[other] = one, distance


def _within_scoring_budget(firsts: Array, seconds: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the leading pairs, as many as are quick to score."""
    weights = sizes[firsts] + sizes[seconds]
    is_wanted = np.cumsum(weights) - weights <= _MAX_SCORED_BYTES
    return firsts[is_wanted][:_MAX_SCORED_PAIRS], seconds[is_wanted][:_MAX_SCORED_PAIRS]


def _score(search: Search, firsts: Array, seconds: Array, *, by_jaccard: bool) -> Edges:
    """Score some pairs exactly, by the run's method or `by_jaccard`."""
    if not len(firsts):
        return Edges(firsts, seconds, np.empty(0))
    visited = np.column_stack([firsts, seconds]).ravel()
    rows, visits = np.unique(visited, return_inverse=True)
    job = Job(rows, visited, visits, None, 0)
    if by_jaccard:
        texts = search.rows.texts(rows)
        block = shingle_block(texts, _digester(search, texts), Criteria(1.0, 0), 1)
        scores = score_visited_pairs(block, job)
    else:
        (scores,) = search.finder.verify(score_visited_pairs, [job])
    return Edges(firsts, seconds, scores)

"""Near misses: the most similar pairs of rows that stayed apart, for a report.

Sketches propose the pairs by the sorted-neighbourhood method: rows are sorted by one piece of their
sketch after another, and each is compared with the next few. The best proposals are then scored
exactly. The work is bounded, so a large corpus yields good pairs, but not surely the best.
"""

from functools import partial

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import Constraints
from docsim.cluster.linkage import NO_KEY
from docsim.core.arrays import Array, read_only
from docsim.core.edges import Edges
from docsim.core.grouping import sort_by_key
from docsim.core.kernels.jit import kernel
from docsim.duplicates.backends import HashedRows
from docsim.duplicates.backends.threads import LocalRows
from docsim.duplicates.candidates import Job, first_copies, is_blank
from docsim.duplicates.methods.known import ScoredRows
from docsim.duplicates.reporting.excerpts import excerpts_of, with_reasons
from docsim.duplicates.results import Match, NearMisses
from docsim.duplicates.run import Run
from docsim.duplicates.verify.blocks import Block, Criteria, shingle_block, similarities
from docsim.lsh.banding import SKETCH_BITS, sketch_distance
from docsim.lsh.minhash import JaccardDigester, plan_jaccard_bands
from docsim.methods import MethodSpec
from docsim.text.hashes import choose_shingle

MAX_NEAR_MISSES = 100
MAX_ROWS = 200_000
_MAX_FETCHED_BYTES = 20_000_000  # where texts must be hashed again
_MAX_SCORED_PAIRS, _MAX_SCORED_BYTES = 400, 4_000_000
_MAX_SHOWN_BYTES = 500_000
_COMPARISONS_PER_PASS = 200_000
_MIN_SHARE_OF_THRESHOLD = 0.25  # a less similar pair is nowhere near


def find_near_misses(kept: Array, run: Run, hashed: HashedRows) -> NearMisses:
    """Pairs of two kept rows; with a reference, of one of its rows and a kept row.

    Pairs that keys, blocks or decisions keep apart are no near misses.
    """
    own, reference, constraints = hashed.input, hashed.reference, run.constraints
    sizes, is_eligible, references = np.asarray(own.sizes), kept & ~is_blank(own.fingerprints), 0
    if reference is not None:
        references, prints = len(reference.sizes), np.asarray(reference.fingerprints)
        is_first = first_copies(prints, np.arange(references)) == np.arange(references)
        sizes = np.append(reference.sizes, sizes)
        is_eligible = np.r_[is_first & ~is_blank(prints), is_eligible]
    rows = eligible = np.flatnonzero(is_eligible)
    # Under `exact`, all pairs that stayed apart are equally far apart.
    measure = "jaccard" if run.spec.method.verbatim else None
    if isinstance(hashed, ScoredRows):
        edges = hashed.edges
        is_wanted = is_eligible[edges.firsts] & is_eligible[edges.seconds]
        edges = _where(edges, is_wanted & (edges.seconds >= references))
    else:
        rows, sketches = _sample_sketches(hashed, eligible, sizes, references, run.spec)
        pairs = _affordable(*_propose(rows, sketches, references, constraints), sizes)
        edges = _score(hashed, *pairs, run.spec, by_jaccard=measure is not None)
    if constraints:
        edges = _where(edges, constraints.allows(edges.firsts, edges.seconds))
    edges = edges.at_least(_MIN_SHARE_OF_THRESHOLD * run.spec.threshold)
    best = np.lexsort((edges.seconds, edges.firsts, -edges.scores))[:MAX_NEAR_MISSES]
    firsts, seconds, scores = _where(edges, best)
    sides = excerpts_of(hashed, firsts, seconds - references, run.spec.rules, _MAX_SHOWN_BYTES)
    matches = [
        Match(*both, score, None) for both, score in zip(sides, scores.tolist(), strict=False)
    ]
    return NearMisses(with_reasons(matches, hashed), len(rows), len(eligible), measure)


def _where(edges: Edges, which: Array) -> Edges:
    return Edges(*(column[which] for column in edges))


def _sample_sketches(
    hashed: HashedRows, rows: Array, sizes: Array, references: int, spec: MethodSpec
) -> tuple[Array, Array]:
    """As many of the ascending rows as the budget allows, and their sketches."""
    seed = spec.seed
    if isinstance(hashed, LocalRows) and hashed.input_store.bands:
        rows = _sample(rows, MAX_ROWS, references, seed)
        parts = [hashed.input_store.sketches[rows[rows >= references] - references]]
        if hashed.reference_store:
            parts.insert(0, hashed.reference_store.sketches[rows[rows < references]])
        return rows, np.concatenate(parts)
    share = _MAX_FETCHED_BYTES / max(sizes[rows].sum(), 1)
    rows = _sample(rows, min(MAX_ROWS, int(share * len(rows))), references, seed)
    texts = hashed.texts(rows)
    return rows, _digester(hashed, texts, spec).digest(texts).sketches


def _digester(hashed: HashedRows, texts: pa.Array, spec: MethodSpec) -> JaccardDigester:
    """One with the fewest bands, since no bands are used here."""
    shingle = hashed.shingle or choose_shingle([texts], spec.rules)
    return JaccardDigester(shingle, plan_jaccard_bands(1, 0.5), spec.seed, spec.rules)


def _sample(rows: Array, count: int, references: int, seed: int) -> Array:
    """Some of the ascending rows. A side that is much smaller than the other is taken whole."""
    if len(rows) <= count:
        return rows
    smaller, larger = sorted((rows[rows < references], rows[rows >= references]), key=len)
    chance, few = np.random.default_rng(seed), min(len(smaller), count // 2)
    parts = ((smaller, few), (larger, count - few))
    return np.sort(np.concatenate([chance.choice(*part, replace=False) for part in parts]))


def _propose(
    rows: Array, sketches: Array, references: int, constraints: Constraints | None
) -> tuple[Array, Array]:
    """Each row with the nearest one found, nearest pairs first."""
    places, size = np.arange(len(rows)), max(len(rows), 1)
    partners, distances = np.full(len(rows), -1), np.full(len(rows), SKETCH_BITS + 1)
    # Rows of one side are never paired. Without a reference, each row is a side of its own.
    sides = (rows < references).astype(np.int64) if references else places
    keys = constraints.keys[rows] if constraints else np.full(len(rows), NO_KEY)
    blocks = constraints.blocks[rows] if constraints else np.zeros(len(rows), np.int64)
    classes = np.column_stack([sides, keys, blocks])
    window = max(2, _COMPARISONS_PER_PASS // size)
    for pieces in sketches.view(np.uint32).T if len(rows) else ():
        order = sort_by_key(pieces, places)[:, 0].astype(np.int64)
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
    """`classes` holds each row's side, key and block."""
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


def _affordable(firsts: Array, seconds: Array, sizes: Array) -> tuple[Array, Array]:
    """The first pairs, as many as are quick to score."""
    weights = sizes[firsts] + sizes[seconds]
    is_wanted = np.cumsum(weights) - weights <= _MAX_SCORED_BYTES
    return firsts[is_wanted][:_MAX_SCORED_PAIRS], seconds[is_wanted][:_MAX_SCORED_PAIRS]


def _score(
    hashed: HashedRows, firsts: Array, seconds: Array, spec: MethodSpec, *, by_jaccard: bool
) -> Edges:
    if not len(firsts):
        return Edges(firsts, seconds, np.empty(0))
    rows = np.union1d(firsts, seconds)
    job = Job(rows, rows, np.arange(len(rows)), None, 0)
    score = partial(_score_in_block, firsts=firsts, seconds=seconds)
    if by_jaccard:
        texts = hashed.texts(rows)
        block = shingle_block(texts, _digester(hashed, texts, spec), Criteria(1.0, 0), 1)
        scores = score(block, job)
    else:
        (scores,) = hashed.verify(score, [job])
    return Edges(firsts, seconds, scores)


def _score_in_block(block: Block, job: Job, firsts: Array, seconds: Array) -> Array:
    return similarities(block, *(np.searchsorted(job.documents, it) for it in (firsts, seconds)))

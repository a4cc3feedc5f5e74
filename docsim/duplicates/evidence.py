"""What a job knows of its documents, and the exact test of a pair."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.lsh.digests import CACHED_TEXT_BYTES, Digests, JaccardDigester, sketch_distance
from docsim.runtime.arrays import (
    Array,
    offsets_from_sizes,
    read_only,
    slices_by_weight,
    string_buffers,
)
from docsim.runtime.jit import kernel, subroutine
from docsim.runtime.rows import Rows
from docsim.runtime.threads import ordered_map
from docsim.text.hashes import Hashes
from docsim.text.shingles import distinct

# Vectors are float32, so further digits of a cosine are noise that could hide a match at 1.0.
_COSINE_STEPS = 1e6


class Criteria(NamedTuple):
    """What a pair must meet."""

    threshold: float
    sketch_limit: int


class Evidence(NamedTuple):
    """Document `i` has the ascending `members[offsets[i]:offsets[i + 1]]`.

    For Jaccard these are its shingles. For the cosine they are the columns of its `weights`, and
    `dense[i]` is the rest of its unit vector.
    """

    keys: Array
    sketches: Array  # read-only, as in `groups`, so that their distance is compiled once
    offsets: Array
    members: Array
    weights: Array
    dense: Array
    cosine: bool
    threshold: float
    sketch_limit: int


def shingle_evidence(
    texts: pa.Array, digester: JaccardDigester, criteria: Criteria, threads: int
) -> Evidence:
    """Evidence for Jaccard. Hashing these few texts again is cheaper than having kept it all."""

    def examine(rows: slice) -> tuple[Digests, Hashes]:
        digests, shingles = digester.digest_with_shingles(texts[rows])
        return digests, distinct(shingles)

    pieces = slices_by_weight(string_buffers(texts)[1], CACHED_TEXT_BYTES)
    digests, sets = zip(*ordered_map(examine, pieces, threads), strict=True)
    _, keys, sketches = Digests.concatenate(digests)
    offsets = offsets_from_sizes(np.concatenate([np.diff(part.offsets) for part in sets]))
    members = np.concatenate([part.values for part in sets])
    no_weights, no_dense = np.empty(0, np.float32), np.empty((len(texts), 0), np.float32)
    return Evidence(
        keys, read_only(sketches), offsets, members, no_weights, no_dense, False, *criteria
    )


def vector_evidence(vectors: Rows, keys: Array, sketches: Array, criteria: Criteria) -> Evidence:
    """Evidence for the cosine."""
    members = vectors.indices.astype(np.uint64)
    weights, dense = np.array(vectors.values), np.array(vectors.dense)  # writable, as for Jaccard
    return Evidence(
        keys, read_only(sketches), vectors.indptr, members, weights, dense, True, *criteria
    )


def similarities(evidence: Evidence, firsts: Array, seconds: Array) -> Array:
    """The exact similarity of some pairs, whether or not they match."""
    scores = np.empty(len(firsts))
    _score_all(evidence, firsts, seconds, scores)
    return scores


@subroutine
def match(evidence: Evidence, first: int, second: int) -> float:
    """The similarity of two documents if they match, else zero."""
    if sketch_distance(evidence.sketches, first, second) > evidence.sketch_limit:
        return 0.0
    shares_band = False
    for band in range(evidence.keys.shape[1]):
        shares_band |= evidence.keys[first, band] == evidence.keys[second, band]
    score = _similarity(evidence, first, second) if shares_band else 0.0
    return score if score >= evidence.threshold else 0.0


@subroutine
def _similarity(evidence: Evidence, first: int, second: int) -> float:
    if first == second:
        return 1.0
    members, weights, dense = evidence.members, evidence.weights, evidence.dense
    left, left_end = evidence.offsets[first], evidence.offsets[first + 1]
    right, right_end = evidence.offsets[second], evidence.offsets[second + 1]
    both_sizes = left_end - left + right_end - right
    shared, product = 0, 0.0
    while left < left_end and right < right_end:
        left_member, right_member = members[np.uint64(left)], members[np.uint64(right)]
        if evidence.cosine and left_member == right_member:
            product += np.float64(weights[np.uint64(left)]) * weights[np.uint64(right)]
        shared += left_member == right_member
        left += left_member <= right_member
        right += right_member <= left_member
    if not evidence.cosine:
        return shared / (both_sizes - shared) if shared else 0.0
    for column in range(dense.shape[1]):
        product += np.float64(dense[first, column]) * dense[second, column]
    return float(np.rint(product * _COSINE_STEPS) / _COSINE_STEPS)


@kernel
def _score_all(evidence: Evidence, firsts: Array, seconds: Array, scores: Array) -> None:
    for pair in range(len(scores)):
        scores[pair] = _similarity(evidence, firsts[pair], seconds[pair])

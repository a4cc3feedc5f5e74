"""The near-duplicates of one text, for a service that asks about each new document.

The filters are those of `dedupe`: a shared band and a close sketch. For a short text, calls of
NumPy and Arrow cost more than the hashing, so the usual path makes few.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.index.collection import Collection
from docsim.index.hits import Ranking
from docsim.index.shingle_search import QueryShingles
from docsim.lsh.banding import sketch_limit
from docsim.methods import METHODS, MethodSpec
from docsim.options import RECALL
from docsim.text.tokens import tokenize

_DEFAULT_THRESHOLD = METHODS["jaccard"].threshold  # which the stored bands are planned for
_FEW_CANDIDATES = 8  # more are quicker to score as a batch
_ONE = np.uint64(1)


def checked_threshold(threshold: Any) -> float:
    """Return the least similarity of a match. Raise if it is not one that `dedupe` takes."""
    if threshold is None:
        return _DEFAULT_THRESHOLD
    if type(threshold) is float and 0 < threshold <= 1:
        return threshold
    return MethodSpec.of("search", {"method": "jaccard", "threshold": threshold}).threshold


def find_matches(collection: Collection, query: pa.Array, threshold: float) -> Ranking:
    """Return all the documents that reach a similarity to one text, the most similar first.

    The stored bands find the candidates, unless they are too strict for the threshold.
    """
    digester, is_hashed = collection.digester, threshold >= _DEFAULT_THRESHOLD
    shingle, rules = digester.shingle, digester.rules
    shingles = shingle.hashes(tokenize(query, rules))
    keys, sketch = digester.keys_and_sketch(query, shingles)
    asked = shingles.values
    is_known = bool(len(asked) or keys[0])
    found: list[tuple[float, int]] = []  # negated similarities and positions
    start, limit = 0, _limit(threshold) if is_hashed else 0
    for block in collection.blocks if is_known else ():
        texts = block.texts
        rows = block.table.near(keys, sketch, limit) if is_hashed else None
        if rows is not None and len(rows) <= (_FEW_CANDIDATES if len(asked) else 0):
            for row in rows:
                own = shingle.hashes(tokenize(texts.slice(row, 1), rules)).values
                slots = np.zeros(2 * (len(asked) + len(own)), np.uint64)
                if (score := _jaccard(asked, own, slots)) >= threshold:
                    found.append((-score, start + row))
        else:
            among = np.arange(len(texts)) if rows is None else np.array(rows, np.int64)
            scores = QueryShingles(query, shingle, rules).similarities_at(texts, among)
            near = scores >= threshold
            found += zip((-scores[near]).tolist(), (start + among[near]).tolist(), strict=True)
        start += len(texts)
    found.sort()
    positions = np.array([[position for _, position in found]], np.int64)
    similarities = np.array([[-cost for cost, _ in found]])
    algorithm = "lsh" if is_hashed else "exact"
    return Ranking(positions, similarities, None, np.array([is_known]), algorithm)


@lru_cache(maxsize=256)
def _limit(threshold: float) -> int:
    return sketch_limit(threshold, RECALL)


@kernel
def _jaccard(first: Array, second: Array, slots: Array) -> float:
    """Return the similarity of two lists of shingle hashes, as sets. `first` must not be empty.

    `slots` is an empty hash table with room for both. As in `distinct`, a hash's lowest bit does
    not count. Here it is cleared once `second` has the hash.
    """
    union = shared = 0
    for value in first:
        slot = _slot_of(value, slots)
        union += slots[slot] == 0
        slots[slot] = value | _ONE
    for value in second:
        slot = _slot_of(value, slots)
        union += slots[slot] == 0
        shared += slots[slot] & _ONE != 0
        slots[slot] = value & ~_ONE
    return shared / union


@subroutine
def _slot_of(value: np.uint64, slots: Array) -> np.uint64:
    """Return the slot that holds a hash, or else the free one for it."""
    size = np.uint64(len(slots))
    slot = (value >> np.uint64(32)) * size >> np.uint64(32)
    while slots[slot] != 0 and slots[slot] ^ value > _ONE:
        slot = slot + _ONE if slot + _ONE < size else np.uint64(0)
    return slot

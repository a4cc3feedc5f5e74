"""Every pair's exact Jaccard similarity, with none of docsim's code."""

import json
import re
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.harness import read_texts
from tests import oracles

_ASCII_WORD = re.compile("[a-z0-9]+")
_BLOCK = 2000


def true_pairs(corpus: Path, threshold: float) -> dict[tuple[int, int], float]:
    """The pairs at or above a threshold on word 5-shingles. They are saved beside the corpus."""
    saved = corpus.with_suffix(f".pairs-{threshold}.json")
    if not saved.exists():
        saved.write_text(json.dumps(all_pairs(read_texts(corpus), threshold)))
    return {(a, b): score for a, b, score in json.loads(saved.read_text())}


def pooled_pairs(
    corpus: Path, found: set[tuple[int, int]], threshold: float, ending: str
) -> set[tuple[int, int]]:
    """The true pairs among those `found` and those planted, where brute force would take too long.

    A planted copy is an earlier text with an `ending`.
    """
    families, suffix = defaultdict(list), ending.encode()
    with corpus.open("rb", buffering=1 << 20) as lines:
        starts = [0]
        for row, line in enumerate(lines):
            starts.append(starts[-1] + len(line))
            text = line.partition(b'"text": ')[2].removesuffix(b'"}\n')
            while text.endswith(suffix):
                text = text.removesuffix(suffix)
            families[hash(text)].append(row)
    pool = found.union(*(combinations(rows, 2) for rows in families.values() if len(rows) > 1))
    with corpus.open("rb") as lines:

        def shingles(row: int) -> set[int]:
            lines.seek(starts[row])
            return set(_shingle_hashes(json.loads(lines.readline())["text"]).tolist())

        sets = ((pair, *map(shingles, pair)) for pair in pool)
        return {pair for pair, a, b in sets if len(a & b) / len(a | b) >= threshold}


def _shingle_hashes(text: str, shingle: str = "word:5") -> np.ndarray:
    words = _ASCII_WORD.findall(text.lower()) if text.isascii() and shingle == "word:5" else []
    runs = set(zip(*(words[start:] for start in range(5)), strict=False))
    return np.fromiter(map(hash, runs or oracles.shingles(text, shingle)), np.int64)


def all_pairs(
    texts: list[str], threshold: float, shingle: str = "word:5"
) -> list[tuple[int, int, float]]:
    sets = [_shingle_hashes(text, shingle) for text in texts]
    sizes = np.array([len(members) for members in sets])
    _, columns = np.unique(np.concatenate(sets), return_inverse=True)
    holds = scipy.sparse.csr_array(
        (np.ones(len(columns), np.int32), columns, np.append(0, sizes.cumsum()))
    )
    transposed, pairs = holds.T.tocsr(), []
    for start in range(0, len(texts), _BLOCK):
        shared = (holds[start : start + _BLOCK] @ transposed).tocoo()
        a, b = shared.row + start, shared.col
        scores = shared.data / (sizes[a] + sizes[b] - shared.data)
        found = (a < b) & (scores >= threshold)
        pairs += zip(a[found].tolist(), b[found].tolist(), scores[found].tolist(), strict=True)
    return pairs

"""Cosine duplicates at 0.9 on the mix, beside a blocked all-pairs product of the same vectors."""

from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

import docsim
from benchmarks.harness import mix_file, print_table, read_texts, run_sections, timed
from docsim.core.arrays import Rows, strings_from_list
from docsim.core.resources import ordered_map, slices
from docsim.vectors.representation import Representation

THRESHOLD = 0.9
_ROUNDING = 1e-5  # a float32 product cannot tell on which side a pair so near the threshold lies
_BLOCK = 1024
_SPARSE_SAMPLE = 4000


def dense_pairs(rows: Rows) -> dict[tuple[int, int], float]:
    pairs = {}
    for block in slices(rows.size, _BLOCK):
        for tile in slices(block.stop, 8 * _BLOCK):
            scores = rows.dense[tile] @ rows.dense[block].T
            for place in np.flatnonzero(scores >= THRESHOLD - _ROUNDING).tolist():
                a, b = divmod(place, scores.shape[1])
                if a + tile.start < b + block.start:
                    pairs[a + tile.start, b + block.start] = float(scores[a, b])
    return pairs


def sparse_pairs(rows: Rows, sample: np.ndarray) -> dict[tuple[int, int], float]:
    """The pairs that hold a row of the sample."""
    matrix = scipy.sparse.csr_array((rows.values, rows.indices, rows.indptr))
    transposed, pairs = matrix.T.tocsr(), {}

    def work(block: slice) -> None:
        scores = (matrix[sample[block]] @ transposed).tocoo()
        found = scores.data >= THRESHOLD - _ROUNDING
        ends = zip(
            sample[block][scores.row[found]].tolist(), scores.col[found].tolist(), strict=True
        )
        for (a, b), score in zip(ends, scores.data[found].tolist(), strict=True):
            if a != b:
                pairs[min(a, b), max(a, b)] = score

    list(ordered_map(work, slices(len(sample), 50), None))
    return pairs


def compare(method: str, data: Path) -> None:
    texts = strings_from_list(read_texts(mix_file(data)))
    docsim.pairs(texts[100_000:103_000], method=method)  # loads the kernels
    ours, result = timed(lambda: docsim.dedupe(texts, method=method))
    listed = docsim.pairs(texts, method=method)
    found = set(zip(listed.a.tolist(), listed.b.tolist(), strict=True))
    vectorising, (_, rows) = timed(lambda: Representation(method=method).fit(texts))
    if method == "embedding":
        product, truth = timed(lambda: dense_pairs(rows))
    else:
        sample = np.random.default_rng(0).choice(rows.size, _SPARSE_SAMPLE, replace=False)
        product, truth = timed(lambda: sparse_pairs(rows, sample))
        product *= rows.size / len(sample) / 2
        sampled = set(sample.tolist())
        found = {pair for pair in found if sampled.intersection(pair)}
    sure = {pair for pair, score in truth.items() if score >= THRESHOLD + _ROUNDING}
    row = {
        "Method": method,
        "docsim, s": f"{ours:.1f}",
        "All pairs, s": f"{vectorising + product:.0f}",
        "Ratio": f"{(vectorising + product) / ours:.1f}",
        "Removed": f"{result.summary['removed']:,}",
        "True pairs checked": f"{len(sure):,}",
        "Recall": f"{len(sure & found) / len(sure):.4f}",
        "Precision": f"{len(found & truth.keys()) / len(found):.4f}",
    }
    print_table("Cosine duplicates, vectorising included", list(row), [list(row.values())])


if __name__ == "__main__":
    run_sections(__doc__, {method: partial(compare, method) for method in ("embedding", "tfidf")})

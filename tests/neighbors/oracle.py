"""Brute force, and vectors to try it on."""

import numpy as np
from scipy.spatial.distance import cdist


def brute_force(queries, vectors, metric, p=2):
    """All distances, of shape (queries, vectors)."""
    if metric == "jaccard":
        return np.where(queries.any(axis=1)[:, None], cdist(queries != 0, vectors != 0, metric), 1)
    if metric == "hamming":
        return (queries[:, None] != vectors).sum(axis=2).astype(float)
    if metric == "cosine":
        return np.nan_to_num(cdist(queries, vectors, metric), nan=1)
    return cdist(queries, vectors, "minkowski", p=1 if metric == "manhattan" else p)


def assert_true_and_ordered(indices, distances, truth):
    """One query's hits: distinct rows, with their true distances, in order of distance and row."""
    assert len(set(indices)) == len(indices)
    np.testing.assert_allclose(distances, truth[indices], rtol=1e-9, atol=1e-12)
    assert np.lexsort((indices, distances)).tolist() == list(range(len(indices)))


def clustered(size, queries, dimensions=48):
    """Whole numbers, about half of them zero, in groups of 20 or so; and queries like them."""
    random = np.random.default_rng(0)
    shape = (size + queries, dimensions)
    centres = random.integers(-8, 9, (size // 20, dimensions)).clip(0)
    vectors = centres[random.integers(len(centres), size=shape[0])]
    vectors += random.integers(0, 3, shape) * (random.random(shape) < 0.15)
    return np.split(vectors.astype(np.float32), [size])

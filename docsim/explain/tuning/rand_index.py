"""How well found clusters agree with true ones: the adjusted Rand index, in parts that add up.

Each row brings the pairs that it is in, whoever the other row is. So a fold is charged for its
wrong merges with other folds, too, and its score is not flattered by its small size.
"""

import numpy as np

from docsim.core.arrays import Array


def count_pairs(truth: Array, found: Array, folds: Array) -> Array:
    """For each fold, its rows' pairs that are right, found, true and possible: shape (folds, 4)."""
    both = np.unique(truth * (found.max() + 1) + found, return_inverse=True)[1]
    partners = [np.bincount(labels)[labels] - 1 for labels in (both, found, truth)]
    partners.append(np.full(len(truth), len(truth) - 1))
    return np.stack([np.bincount(folds, counts) for counts in partners], axis=1)


def rand_index(counts: Array) -> Array:
    """The adjusted Rand index of counts in the last axis. Some pair must be true, and some not."""
    right, found, true, possible = np.moveaxis(counts, -1, 0)
    by_chance = found * true / possible
    index: Array = (right - by_chance) / ((found + true) / 2 - by_chance)
    return index


def assign_folds(truth: Array, count: int, seed: int) -> Array:
    """Each row's fold. Clusters are dealt whole, largest first, so every fold gets duplicates."""
    sizes = np.bincount(truth)
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    turns = np.argsort(shuffled[np.argsort(-sizes[shuffled], kind="stable")])
    folds: Array = turns[truth] % count
    return folds

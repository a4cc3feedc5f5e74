"""Local ridge weights: the mix of its neighbours that best rebuilds a query."""

import math

import numpy as np

from docsim.runtime.arrays import Array
from docsim.runtime.jit import vector_kernel


def ridge_weights(mutual: Array, similarities: Array, penalty: float, offset: float) -> Array:
    """Solve (G + offset + penalty I) a = g + offset for each query.

    `similarities` holds g for the first neighbours of `mutual`; from a NaN on, they get no weight.
    An offset draws the sum of the weights towards 1.
    """
    weights = np.nan_to_num(similarities + offset).astype(np.float32, order="C")
    sizes = np.count_nonzero(~np.isnan(similarities), axis=1).astype(np.int64)
    factor = np.empty((weights.shape[1], weights.shape[1]), np.float32)
    _solve(mutual, sizes, np.float32(penalty), np.float32(offset), factor, weights)
    return weights.astype(np.float64)


@vector_kernel
def _solve(
    mutual: Array,
    sizes: Array,
    penalty: np.float32,
    offset: np.float32,
    factor: Array,
    weights: Array,
) -> None:
    """Cholesky's method. `weights` starts as the right-hand sides; the diagonal is inverted."""
    for query in range(len(weights)):
        size, solution = sizes[query], weights[query]
        for column in range(size):
            pivot = factor[column]
            square, known = mutual[query, column, column] + offset + penalty, solution[column]
            for earlier in range(np.uint64(column)):
                square -= pivot[earlier] * pivot[earlier]
                known -= pivot[earlier] * solution[earlier]
            pivot[column] = inverse = np.float32(1) / math.sqrt(square)
            solution[column] = known * inverse
            for row in range(np.uint64(column + 1), np.uint64(size)):
                rest = mutual[query, row, column] + offset
                for earlier in range(np.uint64(column)):
                    rest -= factor[row, earlier] * pivot[earlier]
                factor[row, column] = rest * inverse
        for row in range(size - 1, -1, -1):
            solution[row] = value = solution[row] * factor[row, row]
            for earlier in range(np.uint64(row)):
                solution[earlier] -= value * factor[row, earlier]

"""Top-k selection: keep the k best of a stream of entries, with a fixed rule for ties.

`TopK` and `push` keep the lowest costs, and on a tie the lower position, whatever the order of
arrival. To keep the highest scores, push their negations, which is exact. `insert_sorted` is for a
short list that is read while it fills, and on a tie keeps the entry that arrived first. So does
`keep_lowest`, which is quicker than a heap where k is large and the order does not matter.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import subroutine


class TopK:
    """One max-heap of `k` entries for each query, which kernels fill with `push`.

    Args:
        queries: The number of heaps.
        k: The size of each heap, at least 1.
        worst: The cost of an empty slot. Its type is the dtype of `costs`.
        missing: The position of an empty slot. It must exceed every real position.

    Attributes:
        costs: Shape (queries, k). Column 0 is the k-th lowest cost so far, which bounds a search.
        positions: The int64 position that belongs to each cost.
    """

    def __init__(self, queries: int, k: int, *, worst: float | np.number, missing: int) -> None:
        self.costs = np.full((queries, k), worst)
        self.positions = np.full((queries, k), missing, np.int64)

    def sorted(self) -> tuple[Array, Array]:
        """Return the positions and the costs, each row best first and with empty slots last."""
        order = np.lexsort((self.positions, self.costs))
        queries = np.arange(len(order))[:, None]
        return self.positions[queries, order], self.costs[queries, order]


@subroutine
def push(costs: Array, positions: Array, cost: float | np.number, position: int) -> None:
    """Offer an entry to one heap: a row of `TopK.costs` and `TopK.positions`. NaN is never kept."""
    if _precedes(cost, position, costs[0], positions[0]):
        _replace_root(costs, positions, cost, position)


@subroutine
def _replace_root(costs: Array, positions: Array, cost: float | np.number, position: int) -> None:
    """Drop a heap's worst entry, and sift the new one down to its place."""
    hole, child = 0, 1
    while child < len(costs):
        if child + 1 < len(costs):
            child += _precedes(
                costs[child], positions[child], costs[child + 1], positions[child + 1]
            )
        if not _precedes(cost, position, costs[child], positions[child]):
            break
        costs[hole], positions[hole] = costs[child], positions[child]
        hole, child = child, 2 * child + 1
    costs[hole], positions[hole] = cost, position


@subroutine
def _precedes(cost: float | np.number, position: int, other: float, other_position: int) -> bool:
    return cost < other or (cost == other and position < other_position)  # type: ignore[return-value]


@subroutine
def insert_sorted(scores: Array, entries: Array, score: float | np.number, entry: int) -> None:
    """Insert an entry into a list sorted by descending score, if it beats the last one.

    The list keeps its length. An entry goes after those with an equal score.
    """
    place = len(scores) - 1
    if score > scores[place]:
        while place > 0 and score > scores[place - 1]:
            scores[place], entries[place] = scores[place - 1], entries[place - 1]
            place -= 1
        scores[place], entries[place] = score, entry


@subroutine
def keep_lowest(costs: Array, entries: Array, k: int) -> int:
    """Move the `k` lowest of more than `k` int32 costs to the front, with their entries, in order.

    Returns the highest cost kept. It bisects the costs' range, counting in SIMD without a branch.
    """
    low, high = costs[0], costs[0]
    for place in range(len(costs)):
        low, high = min(low, costs[place]), max(high, costs[place])
    lower = 0  # the number of costs under `low`
    while low < high:
        middle, count = np.int32((np.int64(low) + high) >> 1), np.int32(0)
        for place in range(len(costs)):
            count = np.int32(count + (costs[place] <= middle))
        if count < k:
            low, lower = np.int32(middle + 1), int(count)
        else:
            high = middle
    kept, ties = 0, k - lower
    for place in range(len(costs)):
        cost = costs[place]
        costs[kept], entries[kept] = cost, entries[place]
        is_tie = (cost == low) & (ties > 0)
        kept, ties = kept + ((cost < low) | is_tie), ties - is_tie
    return int(low)

"""A transport problem in whole numbers, and lower bounds on its cost.

Sinks are the columns of a table of costs, and sources are some of its rows. Any prices on the sinks
give a lower bound: what the sinks pay, plus each source's cheapest way out at those prices.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import subroutine
from docsim.core.kernels.lanes import load, store
from docsim.wmd.costs import padded
from docsim.wmd.integers import WIDTH, counting_from, if_less, lesser, lowest, minus, spread

NO_LIMIT = 1 << 62
CLOSED_PRICE = -(1 << 28)
"""The price of a sink that takes nothing. No source will find it the cheapest."""

NODE = np.dtype(
    [
        # The problem. The sinks come first; the sources follow from `padded(sinks)` on.
        ("mass", np.int64),
        ("start", np.int32),  # of a source's row in the table
        # The solver's tree. Flow and cost are those of the arc to the parent.
        ("flow", np.int64),
        ("cost", np.int32),
        ("parent", np.uint32),
        ("depth", np.int32),
        ("child", np.uint32),
        ("older", np.uint32),
        ("younger", np.uint32),
        # The search for prices: what a sink is offered, and how its price last moved.
        ("offered", np.int64),
        ("momentum", np.float64),
    ],
    align=True,
)

# These change how tight a bound is, never whether it holds.
_MAX_ROUNDS = 24
_FIRST_STEP, _STEP_DECAY, _INERTIA = 0.2, 0.85, 0.5


def allocate_nodes(sources: int, sinks: int) -> tuple[Array, Array]:
    """The nodes and the prices for problems up to some size. A thread needs its own."""
    return np.empty(sinks + WIDTH + sources, NODE), np.empty(sinks + WIDTH + sources, np.int32)


@subroutine
def cheapest_sink(table: Array, start: int, prices: Array, width: int) -> tuple[int, int]:
    """Where a row's cost less the price is least, and how much it is there."""
    least = where = spread(-2 * CLOSED_PRICE)
    for sink in range(0, width, WIDTH):
        net = minus(load(table, start + sink, WIDTH), load(prices, sink, WIDTH))
        where = if_less(net, least, counting_from(sink), where)
        least = lesser(net, least)
    value = lowest(least)
    return lowest(if_less(spread(value), least, spread(width), where)), value


@subroutine
def lower_bound(
    table: Array, sources: int, sinks: int, nodes: Array, prices: Array, limit: int
) -> int:
    """The dual lower bound. Subgradient steps on the prices raise it until it passes `limit`."""
    width = padded(sinks)
    if sources == 0:
        return 0
    for sink in range(0, width, WIDTH):
        least = spread(-CLOSED_PRICE)
        for source in range(width, width + sources):
            least = lesser(least, load(table, nodes[source].start + sink, WIDTH))
        store(prices, sink, least)
    gaps, takers, sample = 0, 0, 0
    for sink in range(width):
        if sink < sinks and nodes[sink].mass:
            sample = sample + 1 if sample + 1 < sources else 0
            gaps += table[nodes[width + sample].start + sink] - prices[sink]
            takers += 1
            nodes[sink].offered, nodes[sink].momentum = nodes[sink].mass, 0
        else:
            prices[sink] = CLOSED_PRICE
    best, step = 0, _FIRST_STEP * gaps / takers
    for _ in range(min(_MAX_ROUNDS, sources, takers)):
        total = 0
        for sink in range(sinks):
            node = nodes[sink]
            if node.mass:
                node.momentum = _INERTIA * node.momentum + max(1 - node.offered / node.mass, -2.0)
                node.offered = 0
                prices[sink] += int(step * node.momentum)
                total += node.mass * prices[sink]
        for source in range(width, width + sources):
            sink, net = cheapest_sink(table, nodes[source].start, prices, width)
            nodes[np.uint64(sink)].offered += nodes[source].mass
            total += nodes[source].mass * net
        best, step = max(best, total), step * _STEP_DECAY
        if best > limit:
            break
    return best

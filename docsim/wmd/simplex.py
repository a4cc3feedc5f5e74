"""The transport problem in integers: a dual lower bound, and the exact network simplex solver.

Sinks are the columns of a table of costs, and sources are some of its rows. Any prices on the sinks
give a lower bound: what the sinks pay, plus each source's cheapest arc at those prices.

The solver rounds nothing, so the total depends neither on the order of the words nor on which text
is the source. A basis is a tree over the nodes, along whose arcs prices differ by exactly the cost.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import subroutine
from docsim.core.kernels.lanes import load, store
from docsim.wmd.costs import WIDTH, counting_from, if_less, lesser, lowest, minus, padded, spread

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

# The subgradient steps. Their settings change how tight a bound is, never whether it holds.
_MAX_ROUNDS = 24
_FIRST_STEP, _STEP_DECAY, _INERTIA = 0.2, 0.85, 0.5

GAVE_UP = -1
"""The total that a solve returns if it uses up its pivots."""
PIVOTS_PER_WORD = 200
_FLOW_SCALE = 1 << 14
"""The factor from masses to flows. Each source gets one unit more, so that no arc of a tree is
empty and pivots cannot cycle. A factor over twice the number of sources keeps the optimum."""

_NONE = (1 << 32) - 1
_ROWS_PER_PIVOT = 8


def allocate_nodes(sources: int, sinks: int) -> tuple[Array, Array]:
    """Allocate the nodes and prices for problems up to this size. Each thread needs its own."""
    return np.empty(sinks + WIDTH + sources, NODE), np.empty(sinks + WIDTH + sources, np.int32)


@subroutine
def cheapest_sink(table: Array, start: int, prices: Array, width: int) -> tuple[int, int]:
    """Return the sink at which a source's cost minus the price is least, and that value."""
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
    """Return a dual lower bound, raised by subgradient steps until it passes `limit` or stops."""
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


@subroutine
def solve(table: Array, sources: int, sinks: int, nodes: Array, prices: Array, pivots: int) -> int:
    """Return the least cost, or GAVE_UP. It starts from the prices that `lower_bound` left."""
    width = padded(sinks)
    if sources == 0:
        return 0
    _initial_tree(table, sources, sinks, nodes, prices)
    pivots *= sources + sinks
    source, settled = width, 0
    while settled < sources:
        best_source, best_sink, saving = source, 0, 0
        for _ in range(_ROWS_PER_PIVOT):
            source = source + 1 if source + 1 < width + sources else width
            sink, net = cheapest_sink(table, nodes[source].start, prices, width)
            if -net - prices[source] > saving:
                best_source, best_sink, saving = source, sink, -net - prices[source]
        settled += _ROWS_PER_PIVOT
        if pivots == 0:
            return GAVE_UP
        if saving:
            cost = np.int64(table[nodes[best_source].start + best_sink])
            _reprice(nodes, prices, _pivot(nodes, width, best_source, best_sink, cost))
            pivots, settled = pivots - 1, 0
    total = 0
    for sink in range(sinks):
        total += nodes[sink].mass * prices[sink]
    for source in range(width, width + sources):
        total -= nodes[source].mass * prices[source]
    return total


def arcs(nodes: Array, sources: int, sinks: int) -> Iterator[tuple[int, int, int, int]]:
    """Yield each arc of a solution as source, sink, mass and cost. Every sink must have mass."""
    width = sinks + -sinks % WIDTH
    for node in [*range(sinks), *range(width, width + sources)]:
        parent, flow, cost = (int(nodes[node][field]) for field in ("parent", "flow", "cost"))
        if parent != _NONE:
            yield max(node, parent) - width, min(node, parent), round(flow / _FLOW_SCALE), abs(cost)


@subroutine
def _initial_tree(table: Array, sources: int, sinks: int, nodes: Array, prices: Array) -> None:
    """Build the first basis greedily, by sending each source to its cheapest sinks with room.

    Of a source and a sink, whichever runs out becomes the child.
    """
    width, extra, sink = padded(sinks), sources, 0
    for node in range(width + sources):
        nodes[node].child = _NONE
        if node < sinks and nodes[node].mass:
            nodes[node].flow, extra = nodes[node].mass * _FLOW_SCALE + extra, 0
    for source in range(width, width + sources):
        left = nodes[source].mass * _FLOW_SCALE + 1
        while left:
            sink, _ = cheapest_sink(table, nodes[source].start, prices, width)
            cost = np.int64(table[nodes[source].start + sink])
            if nodes[sink].flow < left:
                left, prices[sink] = left - nodes[sink].flow, CLOSED_PRICE
                _attach(nodes, sink, source, nodes[sink].flow, cost)
            else:
                nodes[sink].flow -= left
                _attach(nodes, source, sink, left, -cost)
                left = 0
    nodes[sink].parent, nodes[sink].depth, prices[sink] = _NONE, 0, 0
    child = nodes[sink].child
    while child != _NONE:
        _reprice(nodes, prices, child)
        child = nodes[child].older


@subroutine
def _pivot(nodes: Array, width: int, source: int, sink: int, cost: Any) -> Any:
    """Bring an arc into the tree, and return the root of the subtree that hangs from it."""
    one, other = np.uint32(source), np.uint32(sink)
    ends, leaving, amount = (one, other), one, 1 << 62
    while one != other:
        if nodes[one].depth > nodes[other].depth:
            if one >= width and nodes[one].flow < amount:
                leaving, amount = one, nodes[one].flow
            one = nodes[one].parent
        else:
            if other < width and nodes[other].flow < amount:
                leaving, amount = other, nodes[other].flow
            other = nodes[other].parent
    for node in ends:
        change = -amount
        while node != one:
            nodes[node].flow += change
            node, change = nodes[node].parent, -change
    top, parent, cost = (ends[0], ends[1], -cost) if leaving >= width else (ends[1], ends[0], cost)
    node = top
    while True:
        old = nodes[node]
        above, flow_above, cost_above = old.parent, old.flow, old.cost
        if old.younger == _NONE:
            nodes[above].child = old.older
        else:
            nodes[old.younger].older = old.older
        if old.older != _NONE:
            nodes[old.older].younger = old.younger
        _attach(nodes, np.int64(node), np.int64(parent), amount, cost)
        if node == leaving:
            return top
        parent, node, amount, cost = node, above, flow_above, -cost_above


@subroutine
def _attach(nodes: Array, node: Any, parent: Any, flow: int, cost: Any) -> None:
    """Make a node the child of another.

    `cost` is the node's price minus the parent's, so it is negative for a source.
    """
    attached, older = nodes[node], nodes[parent].child
    attached.parent, attached.flow, attached.cost = parent, flow, cost
    attached.older, attached.younger = older, _NONE
    if older != _NONE:
        nodes[older].younger = node
    nodes[parent].child = node


@subroutine
def _reprice(nodes: Array, prices: Array, top: int) -> None:
    """Recompute the depth and price of every node in the subtree under `top`."""
    node = top
    while True:
        parent = nodes[node].parent
        nodes[node].depth = nodes[parent].depth + 1
        prices[node] = prices[parent] + nodes[node].cost
        if nodes[node].child != _NONE:
            node = nodes[node].child
            continue
        while node != top and nodes[node].older == _NONE:
            node = nodes[node].parent
        if node == top:
            return
        node = nodes[node].older

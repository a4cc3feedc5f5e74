"""The exact transport solver: successive shortest paths, in whole numbers.

Sources are rows of a table of costs and sinks are its columns. Prices on the sinks stay dual
feasible throughout, so the running total is a lower bound, and a solve ends as soon as that passes
the caller's limit. Nothing is rounded here: ties need no tolerance, and the result depends neither
on the order of the words nor on which text is the source.
"""

from typing import NamedTuple

import numpy as np

from docsim.lsh.lanes import load, store
from docsim.runtime.arrays import Array
from docsim.runtime.jit import kernel, subroutine
from docsim.wmd.costs import padded
from docsim.wmd.integers import WIDTH, counting_from, if_less, lesser, lowest, minus, plus, spread

NO_LIMIT = 1 << 62
GAVE_UP = -1
"""In place of a total, from a solve that used up its paths."""
PATHS_A_WORD = 100

# Path lengths stay far below this, and three times it still fits an int32.
FAR = 1 << 28
# A sink's rank is twice its path's length plus its state: of equals, one that wants more is first.
_WANTING, _FULL, _CLOSED = 0, 1, FAR


class Workspace(NamedTuple):
    """A problem, and the solver's scratch. A thread needs its own."""

    # For each source: where its row starts in the table, and its mass.
    starts: Array
    supply: Array
    # For each sink: its mass, which may be zero.
    demand: Array
    # The dual solution: a source's floor plus a sink's price is at most the cost between them.
    floors: Array
    prices: Array
    # The flow: sink j gets amounts[n, j] from the source senders[n, j], for n below arrivals[j].
    arrivals: Array
    senders: Array
    amounts: Array
    # The search: for sinks, the path's length and last source; for sources, the sink before.
    lengths: Array
    states: Array
    last_source: Array
    last_sink: Array
    visits: Array

    @staticmethod
    def create(sources: int, sinks: int) -> "Workspace":
        """Room for so many. Only the first few rows of the flow's arrays are ever touched."""
        width = sinks + -sinks % WIDTH
        shapes = {
            "starts supply floors last_sink visits": (sources, np.int64),
            "demand arrivals": (width, np.int64),
            "prices lengths states last_source": (width, np.int32),
            "senders": ((sources, width), np.int32),
            "amounts": ((sources, width), np.int64),
        }
        return Workspace(
            **{name: np.empty(*shape) for names, shape in shapes.items() for name in names.split()}
        )


@subroutine
def row_floor(table: Array, start: int, prices: Array, width: int) -> int:
    """The least of a row's costs less the prices."""
    least = spread(2 * FAR)
    for sink in range(0, width, WIDTH):
        least = lesser(least, minus(load(table, start + sink, WIDTH), load(prices, sink, WIDTH)))
    return int(lowest(least))


@kernel
def lower_bound(table: Array, sources: int, sinks: int, work: Workspace) -> int:
    """Set feasible prices and floors, and return their dual value."""
    width, total = padded(sinks), 0
    starts, prices, floors = work.starts, work.prices, work.floors
    if sources == 0:
        return 0
    for sink in range(0, width, WIDTH):
        least = spread(FAR)
        for source in range(sources):
            least = lesser(least, load(table, starts[source] + sink, WIDTH))
        store(prices, sink, least)
    for sink in range(width):
        if sink >= sinks:
            work.demand[sink] = 0
        total += work.demand[sink] * prices[sink]
        prices[sink] = prices[sink] if work.demand[sink] else -FAR
    for source in range(sources):
        floors[source] = row_floor(table, starts[source], prices, width)
        total += work.supply[source] * floors[source]
    return total


@kernel
def solve(
    table: Array, sources: int, sinks: int, work: Workspace, total: int, limit: int, paths: int
) -> int:
    """The least cost; or a lower bound that is over `limit`; or GAVE_UP."""
    starts, supply, demand, floors, prices, arrivals, senders, amounts = work[:8]
    lengths, states, last_source, last_sink, visits = work[8:]
    width, search = padded(sinks), 0
    paths *= sources + sinks
    for sink in range(width):
        arrivals[sink] = 0
    for source in range(sources):
        visits[source] = 0
    for root in range(sources):
        left = supply[root]
        while left:
            search += 1
            visits[root] = search
            for sink in range(width):
                states[sink] = _WANTING if demand[sink] else _FULL
            for sink in range(0, width, WIDTH):
                costs = load(table, starts[root] + sink, WIDTH)
                store(lengths, sink, minus(costs, load(prices, sink, WIDTH)))
                store(last_source, sink, spread(root))
            while True:
                sink = _nearest_open_sink(lengths, states, width)
                length = lengths[sink]
                gain = length - floors[root]
                if total + left * gain > limit:
                    return int(total + left * gain)
                if demand[sink]:
                    paths -= 1
                    if paths < 0:
                        return GAVE_UP
                    amount, is_cut = _push(
                        root,
                        sink,
                        min(left, demand[sink]),
                        last_source,
                        last_sink,
                        arrivals,
                        senders,
                        amounts,
                    )
                    total += amount * gain
                    left -= amount
                    demand[sink] -= amount
                    if is_cut or not left:
                        break
                states[sink] = _CLOSED
                for arrival in range(arrivals[sink]):
                    source = senders[arrival, sink]
                    if visits[source] != search:
                        visits[source], last_sink[source] = search, sink
                        start = starts[source]
                        base = spread(length - table[start + sink] + prices[sink])
                        for at in range(0, width, WIDTH):
                            costs = minus(load(table, start + at, WIDTH), load(prices, at, WIDTH))
                            new, old = plus(base, costs), load(lengths, at, WIDTH)
                            store(lengths, at, lesser(new, old))
                            before = load(last_source, at, WIDTH)
                            store(last_source, at, if_less(new, old, spread(source), before))
            for at in range(0, width, WIDTH):
                drop = lesser(minus(load(lengths, at, WIDTH), spread(length)), spread(0))
                store(prices, at, plus(load(prices, at, WIDTH), drop))
    return total


@subroutine
def _nearest_open_sink(lengths: Array, states: Array, width: int) -> int:
    best = where = spread(4 * FAR)
    for sink in range(0, width, WIDTH):
        length = load(lengths, sink, WIDTH)
        rank = plus(plus(length, length), load(states, sink, WIDTH))
        where = if_less(rank, best, counting_from(sink), where)
        best = lesser(rank, best)
    return int(lowest(if_less(spread(lowest(best)), best, spread(FAR), where)))


@subroutine
def _push(root, end, amount, last_source, last_sink, arrivals, senders, amounts):
    source = last_source[end]
    while source != root:
        sink = last_sink[source]
        amount = min(amount, amounts[_arrival(senders, arrivals, source, sink), sink])
        source = last_source[sink]
    sink, is_cut = np.int64(end), False
    while True:
        source = last_source[sink]
        arrival = _arrival(senders, arrivals, source, sink)
        if arrival == arrivals[sink]:
            senders[arrival, sink], amounts[arrival, sink] = source, 0
            arrivals[sink] += 1
        amounts[arrival, sink] += amount
        if source == root:
            return amount, is_cut
        sink = last_sink[source]
        arrival = _arrival(senders, arrivals, source, sink)
        amounts[arrival, sink] -= amount
        if amounts[arrival, sink] == 0:
            is_cut, last = True, arrivals[sink] - 1
            senders[arrival, sink], amounts[arrival, sink] = (
                senders[last, sink],
                amounts[last, sink],
            )
            arrivals[sink] = last


@subroutine
def _arrival(senders: Array, arrivals: Array, source: int, sink: int) -> int:
    """The place of a source among a sink's senders; the next free one if it is not among them."""
    arrival = 0
    while arrival < arrivals[sink] and senders[arrival, sink] != source:
        arrival += 1
    return arrival

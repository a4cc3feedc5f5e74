"""Local ridge regression: the weights with which its neighbours best rebuild a query.

Most of the work is the Gram matrix G, the similarities of a query's neighbours to each other. The
neighbours are inverted into a list for each term. A term that few of them hold adds its products
pair by pair. One that many hold joins the dense part, in a panel that is multiplied with itself in
registers.
"""

import math
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.jit import kernel, subroutine, vector_kernel
from docsim.core.kernels.lanes import (
    add_scaled,
    aligned_zeros,
    allocate_aligned,
    load,
    store,
    zeros,
)
from docsim.lsh.inputs import frozen

_LANES = 32
_MIN_DENSE_HOLDERS = 12  # a term in so many neighbours is cheaper in the panel than pair by pair


def ridge_weights(
    mutual: Array, similarities: Array, penalty: float, offset: float, curvature: float = 0
) -> Array:
    """Solve (G + offset + penalty I) a = g + offset for each query.

    `similarities` holds g for the first neighbours of `mutual`; from a NaN on, they get no weight.
    An offset draws the sum of the weights towards 1. With a `curvature` c, each similarity s counts
    as (1 - c) s + c s², a polynomial kernel under which near neighbours matter more.
    """
    similarities = similarities + curvature * similarities * (similarities - 1)
    has_vote = ~np.isnan(similarities)
    weights = np.where(has_vote, similarities + offset, 0).astype(np.float32, order="C")
    sizes = has_vote.sum(axis=1, dtype=np.int64)
    factor = np.empty((weights.shape[1], weights.shape[1]), np.float32)
    _solve(
        mutual,
        sizes,
        np.float32(penalty),
        np.float32(offset),
        np.float32(curvature),
        factor,
        weights,
    )
    return np.asarray(weights, np.float64)


@vector_kernel
def _solve(
    mutual: Array,
    sizes: Array,
    penalty: np.float32,
    offset: np.float32,
    curvature: np.float32,
    factor: Array,
    weights: Array,
) -> None:
    """Solve each query's system by Cholesky factorisation, in place.

    `weights` starts as the right-hand sides. The factor's diagonal is stored inverted. That of
    `mutual` is 0 or 1, which no curvature changes.
    """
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
                rest = mutual[query, row, column]
                rest += curvature * rest * (rest - np.float32(1)) + offset
                for earlier in range(np.uint64(column)):
                    rest -= factor[row, earlier] * pivot[earlier]
                factor[row, column] = rest * inverse
        for row in range(size - 1, -1, -1):
            solution[row] = value = solution[row] * factor[row, row]
            for earlier in range(np.uint64(row)):
                solution[earlier] -= value * factor[row, earlier]


class _Lists(NamedTuple):
    """Scratch arrays for the terms of one query's neighbours, numbered from 1 as they turn up."""

    numbers: Array  # each column's term number, or 0
    columns: Array  # each term number's column
    ends: Array  # where each term number's list ends
    terms: Array  # the term number of each of the neighbours' entries
    holders: Array  # the lists: which neighbours hold each term,
    values: Array  # and with what weight


def mutual_similarities(rows: Rows, neighbors: Array, *, as_sets: bool) -> Array:
    """Return each query's Gram matrix: the cosine of every two of its neighbours.

    With `as_sets` it is their Jaccard similarity. `rows` come from `as_rows`. Only the lower
    triangle of each matrix is filled in.
    """
    queries, k = neighbors.shape
    width = k + -k % _LANES
    entries = int((rows.indptr[neighbors + 1] - rows.indptr[neighbors]).sum(axis=1).max())
    numbers, values = np.zeros(rows.columns, np.uint32), np.empty(entries, np.float32)
    lists = _Lists._make([numbers, *np.empty((4, entries + 2), np.uint32), values])
    depth = rows.dense.shape[1] + entries // _MIN_DENSE_HOLDERS
    panel = allocate_aligned(np.empty, (width // _LANES, depth, _LANES), np.float32)
    panel[-1, : rows.dense.shape[1]] = 0  # the lanes beyond k; `_multiply` clears the rest
    products, sizes = aligned_zeros((queries, width, width), np.float32), np.empty(k, np.float32)
    _multiply(rows, frozen(neighbors, np.int64), lists, panel, products)
    _normalise(products, sizes, as_sets)
    return products


@kernel
def _multiply(rows: Rows, neighbors: Array, lists: _Lists, panel: Array, products: Array) -> None:
    """Add the dot products of each query's neighbours to the lower triangle of `products`."""
    _, _, ends, _, holders, values = lists
    dense, blocks = rows.dense, len(panel)
    for query in range(len(neighbors)):
        members, dots, depth = neighbors[query], products[query], dense.shape[1]
        for member in range(len(members)):
            lanes, vector = panel[member // _LANES], dense[members[member]]
            for axis in range(np.uint64(depth)):
                lanes[axis, np.uint64(member % _LANES)] = vector[axis]
        for term in range(np.uint64(_invert(rows, members, lists))):
            start, end = np.uint64(ends[term]), np.uint64(ends[term + np.uint64(1)])
            if end - start >= _MIN_DENSE_HOLDERS:
                for block in range(blocks):
                    store(panel, (block * panel.shape[1] + depth) * _LANES, zeros(_LANES))
                for entry in range(start, end):
                    panel[holders[entry] // _LANES, depth, holders[entry] % _LANES] = values[entry]
                depth += 1
                continue
            for entry in range(start, end):
                for earlier in range(start, entry + np.uint64(1)):
                    dots[holders[entry], holders[earlier]] += values[entry] * values[earlier]
        _add_panel(panel, depth, dots)


@subroutine
def _invert(rows: Rows, members: Array, lists: _Lists) -> int:
    """Build the inverted lists of `members`, and return how many. List `n` ends at `ends[n]`."""
    indptr, indices, weights, _, _ = rows
    numbers, columns, ends, terms, holders, values = lists
    count, place, one = np.uint64(0), np.uint64(0), np.uint64(1)
    ends[0] = 0
    # Written without branches, since whether a term is new cannot be foreseen.
    for row in members:
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = np.uint32(indices[entry])
            columns[count + one], ends[count + one] = column, 0
            is_new = np.uint64(numbers[column] == 0)
            count += is_new
            number = numbers[column] + is_new * count
            numbers[column] = terms[place] = number
            ends[number] += 1
            place += one
    start = 0
    for number in range(one, count + one):
        numbers[columns[number]] = 0
        start, ends[number] = start + ends[number], start
    place = np.uint64(0)
    for member in range(len(members)):
        for entry in range(
            np.uint64(indptr[members[member]]), np.uint64(indptr[members[member] + 1])
        ):
            end = ends[terms[place]]
            holders[end], values[end], ends[terms[place]] = member, weights[entry], end + 1
            place += one
    return int(count)


@subroutine
def _add_panel(panel: Array, depth: int, dots: Array) -> None:
    """Add the panel's product with itself, four rows at a time so that one load serves four."""
    width = len(dots)
    for block in range(len(panel)):
        for row in range(block * _LANES, width, 4):
            own, lane = panel[row // _LANES], np.uint64(row % _LANES)
            cell = row * width + block * _LANES
            a, b = load(dots, cell, _LANES), load(dots, cell + width, _LANES)
            c, d = load(dots, cell + 2 * width, _LANES), load(dots, cell + 3 * width, _LANES)
            for axis in range(depth):
                lanes = load(panel, (block * panel.shape[1] + axis) * _LANES, _LANES)
                at = np.uint64(axis)
                a = add_scaled(a, own[at, lane], lanes)
                b = add_scaled(b, own[at, lane + np.uint64(1)], lanes)
                c = add_scaled(c, own[at, lane + np.uint64(2)], lanes)
                d = add_scaled(d, own[at, lane + np.uint64(3)], lanes)
            store(dots, cell, a)
            store(dots, cell + width, b)
            store(dots, cell + 2 * width, c)
            store(dots, cell + 3 * width, d)


@kernel
def _normalise(products: Array, sizes: Array, as_sets: bool) -> None:
    """Turn dot products into cosines, or into Jaccard similarities, in place."""
    for query in range(len(products)):
        for row in range(len(sizes)):
            dots = products[query, row]
            square = max(dots[row], np.float32(1e-30))
            sizes[row] = own = square if as_sets else math.sqrt(square)
            for column in range(np.uint64(row + 1)):
                other = sizes[column]
                dots[column] /= own + other - dots[column] if as_sets else own * other

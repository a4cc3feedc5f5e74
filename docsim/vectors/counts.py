"""Counting terms: from Arrow strings to a sparse matrix over a vocabulary of 64-bit hashes.

Columns are in order of hash, and only terms that occur have one. So the counts of some texts are
the same however they were batched, joined or picked out of more.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    Rows,
    expand_ranges,
    offsets_from_sizes,
    read_only,
    slices_by_weight,
    string_buffers,
    strings_from_buffers,
)
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import stage
from docsim.core.resources import map_slices
from docsim.text.hashes import Hashes, hash_words
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import SPACE, Tokens, tokenize

_BATCH_BYTES = 1 << 21
_SPREADER = np.uint64(0x9E3779B97F4A7C15)


class Vocabulary(NamedTuple):
    """The hash and the spelling of each column's term."""

    hashes: Array  # uint64, ascending
    words: pa.Array | None  # large_string; None for terms that are not words

    def find(self, hashes: Array) -> Array:
        """Return the column of each hash, or -1."""
        columns = np.zeros(len(hashes), np.int64)
        _bisect(read_only(self.hashes), read_only(np.ascontiguousarray(hashes)), columns)
        return columns

    def take(self, columns: Array) -> "Vocabulary":
        if self.words is None:
            return Vocabulary(self.hashes[columns], None)
        data, offsets = string_buffers(self.words)
        words = _cut_strings(data, offsets[columns], offsets[columns + 1])
        return Vocabulary(self.hashes[columns], words)


class Counts(NamedTuple):
    """A sparse matrix of term counts, with a row for each text, and its vocabulary."""

    rows: Rows
    vocabulary: Vocabulary

    def document_frequencies(self) -> Array:
        return np.bincount(self.rows.indices, minlength=self.rows.columns)

    def take(self, rows: Array | slice) -> "Counts":
        """Return the counts of the texts in `rows`, without the columns that become empty."""
        picked = Counts(self.rows.take(rows), self.vocabulary)
        return picked.keep_columns(picked.document_frequencies() > 0)

    def without(self, hashes: Array) -> "Counts":
        return self.keep_columns(~np.isin(self.vocabulary.hashes, hashes))

    def keep_columns(self, wanted: Array) -> "Counts":
        """Return the counts of the terms that a boolean mask selects."""
        if wanted.all():
            return self
        columns = np.where(wanted, np.cumsum(wanted) - 1, -1)
        rows = move_columns(self.rows, columns, int(wanted.sum()))
        return Counts(rows, self.vocabulary.take(np.flatnonzero(wanted)))

    @staticmethod
    def concatenate(parts: Sequence["Counts"]) -> "Counts":
        """Stack the texts of all parts, over one merged vocabulary."""
        if len(parts) == 1:
            return parts[0]
        hashes = np.concatenate([part.vocabulary.hashes for part in parts])
        words = [part.vocabulary.words for part in parts]
        joined = Vocabulary(hashes, None if words[0] is None else pa.concat_arrays(words))
        firsts, columns = _rank(hashes)
        starts = offsets_from_sizes(np.array([part.rows.columns for part in parts]))
        moved = [
            part.rows._replace(indices=columns[start:][part.rows.indices], columns=len(firsts))
            for part, start in zip(parts, starts, strict=False)
        ]
        return Counts(Rows.concatenate(moved), joined.take(firsts))


def count_words(
    texts: pa.Array,
    rules: TextRules = STANDARD,
    *,
    stop_hashes: Array | None = None,
    threads: int | None = None,
) -> Counts:
    """Count the words of a `large_string` array, except those in `stop_hashes`."""

    def count(tokens: Tokens) -> list[Counts]:
        hashes = hash_words(tokens)
        rows, firsts = _count(hashes)
        (spaces,) = (tokens.data[: tokens.offsets[-1]] == SPACE).nonzero()
        starts = np.where(firsts > 0, spaces[firsts - 1] + 1, 0)
        words = _cut_strings(tokens.data, starts, spaces[firsts])
        counts = Counts(rows, Vocabulary(hashes.values[firsts], words))
        return [counts if stop_hashes is None else counts.without(stop_hashes)]

    return _count_batches(texts, rules, count, threads)[0]


def count_terms(
    texts: pa.Array,
    terms: Callable[[Tokens], Hashes],
    rules: TextRules = STANDARD,
    *,
    threads: int | None = None,
) -> Counts:
    """Count the terms that a function hashes. `Shingle("word", 2).hashes` counts word pairs."""
    return count_each(texts, [terms], rules, threads)[0]


def count_each(
    texts: pa.Array,
    kinds: Sequence[Callable[[Tokens], Hashes]],
    rules: TextRules,
    threads: int | None,
) -> list[Counts]:
    """Count several kinds of terms, as `count_terms` would, but tokenise the texts only once."""
    return _count_batches(texts, rules, lambda it: [count_hashes(of(it)) for of in kinds], threads)


def count_hashes(hashes: Hashes) -> Counts:
    """Count one batch of terms, on the calling thread."""
    rows, firsts = _count(hashes)
    return Counts(rows, Vocabulary(hashes.values[firsts], None))


def move_columns(rows: Rows, columns: Array, width: int) -> Rows:
    """Move each sparse column `c` to `columns[c]`, or drop it for -1. The map must keep order."""
    indices = columns.astype(np.int32)[rows.indices]
    kept = np.flatnonzero(indices >= 0)
    indptr = np.searchsorted(kept, rows.indptr)
    return Rows.from_sparse(indptr, indices[kept], rows.values[kept], width)


def _count_batches(
    texts: pa.Array, rules: TextRules, count: Callable[[Tokens], list[Counts]], threads: int | None
) -> list[Counts]:
    def work(rows: slice) -> list[Counts]:
        return count(tokenize(texts if len(batches) == 1 else texts[rows], rules))

    batches = slices_by_weight(string_buffers(texts)[1], _BATCH_BYTES) or [slice(0, 0)]
    parts = []
    with stage("Counting words", len(texts)) as advance:
        for part in map_slices(work, batches, threads):
            parts.append(part)
            advance(part[0].rows.size)
        return [Counts.concatenate(each) for each in zip(*parts, strict=True)]


def _count(hashes: Hashes) -> tuple[Rows, Array]:
    """Return the matrix of counts, and the position at which each column's term first occurs."""
    firsts, columns = _rank(hashes.values)
    texts = len(hashes.offsets) - 1
    if texts == 1:  # it holds every term
        size = len(firsts)
        rows = Rows.from_sparse(np.array([0, size]), np.arange(size), np.bincount(columns), size)
        return rows, firsts
    # One sort of (row, column) keys brings each text's repeats together. Narrow keys sort faster.
    key_type: Any = np.uint32 if texts * len(firsts) < 1 << 32 else np.uint64
    row_keys = np.arange(texts, dtype=key_type) * key_type(len(firsts))
    keys = np.repeat(row_keys, np.diff(hashes.offsets))
    keys += columns.view(np.uint32)
    keys.sort()
    is_new = np.ones(len(keys) + 1, bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:-1])
    runs = np.flatnonzero(is_new)
    indptr = np.searchsorted(runs, hashes.offsets)
    indices = keys[runs[:-1]] - np.repeat(row_keys, np.diff(indptr))
    return Rows.from_sparse(indptr, indices, np.diff(runs), len(firsts)), firsts


def _rank(hashes: Array) -> tuple[Array, Array]:
    """Return the first position of each distinct hash, by hash, and every hash's int32 rank."""
    slots = np.zeros(2 << len(hashes).bit_length(), np.int32)
    distinct, firsts = np.empty(len(hashes), np.uint64), np.empty(len(hashes), np.int64)
    numbers = np.empty(len(hashes), np.int32)
    hashes = read_only(np.ascontiguousarray(hashes, np.uint64))
    count = _number(hashes, slots, distinct, firsts, numbers)
    order = distinct[:count].argsort()
    ranks = np.empty(count, np.int32)
    ranks[order] = np.arange(count, dtype=np.int32)
    return firsts[order], ranks.take(numbers)


def _cut_strings(data: Array, starts: Array, ends: Array) -> pa.Array:
    sizes = ends - starts
    return strings_from_buffers(data[expand_ranges(starts, sizes)], offsets_from_sizes(sizes))


@kernel
def _bisect(known: Array, hashes: Array, columns: Array) -> None:
    """Search for all hashes in step, so that their reads from memory overlap."""
    size = len(known)
    while size > 1:
        half = size // 2
        for at in range(len(hashes)):
            columns[at] += half * (known[np.uint64(columns[at] + half)] <= hashes[at])
        size -= half
    for at in range(len(hashes)):
        if size == 0 or known[columns[at]] != hashes[at]:
            columns[at] = -1


@kernel
def _number(hashes: Array, slots: Array, distinct: Array, firsts: Array, numbers: Array) -> int:
    """Number the distinct hashes in order of first occurrence, and return how many there are.

    `slots` is a hash table with linear probing. A slot holds a number plus one.
    """
    count, mask = 0, np.uint64(len(slots) - 1)
    for position in range(len(hashes)):
        value = hashes[position]
        slot = value * _SPREADER >> np.uint64(32) & mask
        while slots[slot] != 0 and distinct[np.uint64(slots[slot] - 1)] != value:
            slot = slot + np.uint64(1) & mask
        if slots[slot] == 0:
            distinct[count], firsts[count] = value, position
            count += 1
            slots[slot] = count
        numbers[position] = slots[slot] - 1
    return count

"""A corpus as the model sees it: its distinct records, their views and fields, and candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.io import take
from docsim.io.formats.values import join_columns
from docsim.learned.candidates import BlockedTexts, find_neighbors
from docsim.learned.features import Profiles
from docsim.learned.fields import (
    MAX_SHORT_WORDS,
    Field,
    JoinedField,
    NumberField,
    TextField,
    VectorField,
    read_numbers,
)
from docsim.learned.terms import Terms, extract_terms
from docsim.text.hashes import fingerprint
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize

BLANK = -1
ENCODER = "encoder"
"""The name under which the cosine of the rows' embeddings counts as a field."""

_MIN_SIMILARITY = 0.1
_MIN_VARIETY = 0.5  # of short fields that are to identify records without the long ones
_NUMBER_WEIGHT = 0.2  # relative to a text field that is as varied
_JOINED_WEIGHT = 0.5  # relative to all the fields
_BATCH_BYTES = 1 << 20


@dataclass(frozen=True)
class DistinctRecords:
    """The distinct records of a corpus. Rows are copies if they have one block and one text.

    Attributes:
        numbers: for each row, the number of its record, or `BLANK`.
        blocks: for each row, its block, counted from 0.
        references: the number of leading rows that are a reference, or None.
        views: the whole text, and then that of the short fields if long ones would drown them.
        fields: the columns, or else the whole text as one without a name.
    """

    numbers: Array
    blocks: Array
    references: int | None
    views: Sequence[Profiles]
    fields: Sequence[Field]

    @cached_property
    def originals(self) -> Array:
        """Each row's first copy on its own side. A blank row has only itself."""
        rows = np.arange(len(self.numbers))
        numbers = np.where(self.numbers == BLANK, -1 - rows, self.numbers)
        return _first_alike(rows, numbers, (rows >= (self.references or 0)).astype(np.int8))

    @cached_property
    def distinct_rows(self) -> Array:
        """The rows that are not blank, and are their own `originals`."""
        is_original = self.originals == np.arange(len(self.numbers))
        return np.flatnonzero(is_original & (self.numbers != BLANK))

    def candidates(self, threads: int | None) -> tuple[Array, Array]:
        """Return the sorted pairs of original rows in which one is a neighbour of the other.

        With references, these are each input row with its neighbours and its copy among them.
        """
        size, split, rows = len(self.numbers), self.references, self.distinct_rows
        queries, targets = (
            (rows, rows) if split is None else (rows[rows >= split], rows[rows < split])
        )
        ones, others = [], []
        for view in self.views:
            found = view.neighbors
            if (
                split is not None
            ):  # the neighbours among all rows still say what is usual for a text
                sides = (
                    BlockedTexts(self.numbers[it], self.blocks[it]) for it in (queries, targets)
                )
                found = find_neighbors(view.terms, next(sides), next(sides), threads)
            is_near = found.similarities >= _MIN_SIMILARITY
            ones.append(queries.repeat(is_near.sum(axis=1)))
            others.append(targets[found.entries[is_near]])
        firsts = _first_alike(rows, self.numbers[rows])
        one = np.concatenate([*ones, rows[firsts != rows]])
        other = np.concatenate([*others, firsts[firsts != rows]])
        codes = np.minimum(one, other) * size + np.maximum(one, other)
        codes.sort()
        return np.divmod(codes[np.diff(codes, prepend=-1) > 0], max(size, 1))


def read_records(
    texts: pa.Array,
    fields: Mapping[str, pa.Array] | None = None,
    *,
    references: int | None = None,
    blocks: Array | None = None,
    vectors: Array | None = None,
    rules: TextRules = STANDARD,
    threads: int | None = None,
) -> DistinctRecords:
    """Collapse the copies among some rows, and profile the rest. See `score_pairs`."""
    blocks = np.unique(np.zeros(len(texts)) if blocks is None else blocks, return_inverse=True)[1]
    numbers, rows = _number_texts(texts, blocks, rules, threads)
    everything = BlockedTexts(np.arange(len(rows)), blocks[rows])

    def terms_of(column: pa.Array) -> Terms:
        with stage("Counting words"):
            return extract_terms(column, everything.blocks, rules, threads)

    def view_of(terms: Terms) -> Profiles:
        neighbors = find_neighbors(terms, everything, everything, threads)
        return Profiles(terms, neighbors, np.bincount(everything.blocks)[everything.blocks])

    def distinct(column: pa.Array) -> pa.Array:
        return column if len(rows) == len(column) else take(column, rows)

    compared: list[Field] = []
    worded, short = [], []
    for name, column in (fields if fields and len(fields) > 1 else {}).items():
        own: list[Field] = compared if _is_on_both_sides(column, references) else []
        column = distinct(column)
        variety = _variety(column, rules, threads)
        if amounts := read_numbers(column):
            own.append(NumberField.of(name, _NUMBER_WEIGHT * variety, amounts.values))
        if not (amounts and amounts.are_measurements):
            terms = terms_of(column)
            counts = terms.counts(everything.texts)
            length = counts.sum() / max(np.count_nonzero(counts), 1)
            weight = variety * min(1, MAX_SHORT_WORDS / 2 / max(length, 1)) ** 0.5
            own.append(TextField(name, weight, terms))
            worded.append(column)
            short += [column] * bool(length <= MAX_SHORT_WORDS)
    is_whole = not worded or len(worded) == len(fields or ())
    views = [view_of(terms_of(distinct(texts) if is_whole else join_columns(worded)))]
    if 0 < len(short) < len(worded):
        brief = join_columns(short)
        if _variety(brief, rules, threads) >= _MIN_VARIETY:
            views.append(view_of(terms_of(brief)))
    weight = _JOINED_WEIGHT * sum(field.weight for field in compared) / len(views)
    joined = [JoinedField(weight, view.terms) for view in views]
    compared += joined if compared else [TextField("", 1, views[0].terms)]
    if vectors is not None:
        compared.append(VectorField(ENCODER, 1, np.ascontiguousarray(vectors[rows], np.float32)))
    return DistinctRecords(numbers, blocks, references, views, compared)


def with_signs(texts: pa.Array) -> pa.Array:
    """Spell out the minus sign that opens a field, so that 5 and -5 do not make copies."""
    return pc.replace_substring_regex(texts, r"(?m)^[-\x{2212}](\p{Sc}?\.?\d)", r"minus \1")


def _is_on_both_sides(column: pa.Array, references: int | None) -> bool:
    offsets = string_buffers(column)[1]
    return references is None or bool(offsets[0] < offsets[references] < offsets[-1])


def _fingerprints(texts: pa.Array, rules: TextRules, threads: int | None) -> Array:
    batches = slices_by_weight(string_buffers(texts)[1], _BATCH_BYTES) or [slice(0, 0)]
    parts = ordered_map(
        lambda rows: fingerprint(texts[rows], tokenize(texts[rows], rules)), batches, threads
    )
    return np.concatenate(list(parts))


def _number_texts(
    texts: pa.Array, blocks: Array, rules: TextRules, threads: int | None
) -> tuple[Array, Array]:
    """Return each row's number among all blocks' distinct texts, and the first row of each."""
    prints = _fingerprints(with_signs(texts), rules, threads)
    present = np.flatnonzero(prints.any(axis=1))
    originals = _first_alike(present, *prints[present].T, blocks[present])
    rows = present[originals == present]
    numbers = np.full(len(texts), BLANK)
    numbers[present] = np.searchsorted(rows, originals)
    return numbers, rows


def _variety(column: pa.Array, rules: TextRules, threads: int | None) -> float:
    """Return the entropy of a column's values, as a share of the most that it could be."""
    prints = _fingerprints(column, rules, threads)[:, 0]
    counts = np.unique(prints[prints != 0], return_counts=True)[1]
    total = counts.sum()
    if total < 2:
        return float(total)
    return round(float(1 - (counts * np.log(counts)).sum() / (total * np.log(total))), 4)


def _first_alike(rows: Array, *columns: Array) -> Array:
    """Return, for each of the ascending `rows`, the first row that is equal in all columns."""
    order = np.lexsort(columns)
    starts = np.arange(len(rows)) == 0
    for column in columns:
        starts[1:] |= np.diff(column[order]) != 0
    firsts = np.empty_like(rows)
    firsts[order] = rows[order[starts]][np.cumsum(starts) - 1]
    return firsts

"""A corpus as the model sees it: its distinct records, their views and fields, and candidates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.monitor import stage
from docsim.io import take
from docsim.io.formats.values import join_columns
from docsim.learned.candidates import NEIGHBORS, BlockedTexts, find_neighbors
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
from docsim.learned.paging import Pager
from docsim.learned.terms import KINDS, Terms, extract_terms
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
_MINUS_LEAD = "\N{MINUS SIGN}".encode()[0]
_BATCH_BYTES = 1 << 20
_BYTES_PER_VIEW, _BYTES_PER_FIELD = 8 * NEIGHBORS, 40  # of a record, beside its terms


@dataclass(frozen=True)
class DistinctRecords:
    """The distinct records of a corpus. Rows are copies if they have one block and one text.

    Attributes:
        numbers: for each row, the number of its record, or `BLANK`.
        blocks: for each row, its block, counted from 0.
        references: the number of leading rows that are a reference, or None.
        views: the whole text, and then that of the short fields if long ones would drown them.
        fields: the columns, or else the whole text as one without a name.
        ranges: for each row, the range of records in which `pager` visits it.
    """

    numbers: Array
    blocks: Array
    references: int | None
    views: Sequence[Profiles]
    fields: Sequence[Field]
    ranges: Array
    pager: Pager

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

    def compare(self, one: Array, other: Array) -> tuple[Array, Array]:
        """Return all fields' measures and their relations, for some pairs of records."""
        measures, relations = zip(*(it.compare(one, other) for it in self.fields), strict=True)
        return np.hstack(measures), np.column_stack(relations)

    def sweep(
        self,
        name: str,
        first: Array,
        second: Array,
        work: Callable[[Array, Array], Sequence[Array]],
    ) -> list[Array]:
        """Run `work` on the records of batches of pairs of rows, and collect its arrays."""

        def by_record(some: Array | slice) -> Sequence[Array]:
            return work(self.numbers[first[some]], self.numbers[second[some]])

        return self.pager.sweep(name, first, second, (self.ranges, self.ranges), by_record)

    def candidates(self) -> tuple[Array, Array]:
        """Return the sorted pairs of original rows in which one is a neighbour of the other.

        With references, these are each input row with its neighbours and its copy among them.
        """
        size, split, rows = len(self.numbers), self.references, self.distinct_rows
        queries, targets = (
            (rows, rows) if split is None else (rows[rows >= split], rows[rows < split])
        )
        pager, lists = self.pager, [view.neighbors for view in self.views]
        if split is not None:  # the neighbours among all rows still say what is usual for a text
            own, theirs = (
                BlockedTexts(self.numbers[it], self.blocks[it]) for it in (queries, targets)
            )
            lists = [find_neighbors(view.terms, own, theirs, pager) for view in self.views]

        def pairs() -> Iterator[tuple[Array, Array]]:
            firsts = _first_alike(rows, self.numbers[rows])
            yield rows[firsts != rows], firsts[firsts != rows]
            for entries, similarities in lists:
                for some in pager.windows(len(queries), NEIGHBORS):
                    is_near = similarities[some] >= _MIN_SIMILARITY
                    yield queries[some].repeat(is_near.sum(axis=1)), targets[entries[some][is_near]]

        parts = (np.minimum(*it) * size + np.maximum(*it) for it in pairs())
        codes = Pager().join(parts, len(queries) * (NEIGHBORS * len(lists) + 1))
        codes.sort()
        is_new = np.r_[True, codes[1:] != codes[:-1]][: len(codes)]
        first, second = (
            pager.join(
                (part(codes[it][is_new[it]], max(size, 1)) for it in pager.windows(len(codes))),
                len(codes),
            )
            for part in (np.floor_divide, np.remainder)
        )
        return first, second


def read_records(
    texts: pa.Array,
    fields: Mapping[str, pa.Array] | None = None,
    *,
    references: int | None = None,
    blocks: Array | None = None,
    vectors: Array | None = None,
    rules: TextRules = STANDARD,
    fingerprints: Array | None = None,
    pager: Pager | None = None,
) -> DistinctRecords:
    """Collapse the copies among some rows, and profile the rest. See `score_pairs`."""
    blocks = np.unique(np.zeros(len(texts)) if blocks is None else blocks, return_inverse=True)[1]
    pager = pager or Pager()
    if fingerprints is None:
        fingerprints = _fingerprints(lambda it: with_signs(texts[it]), _sizes(texts), rules, pager)
    numbers, rows = _number_texts(np.asarray(fingerprints), blocks)
    everything, weights = BlockedTexts(np.arange(len(rows)), blocks[rows]), np.zeros(len(rows), int)

    def reader(*columns: pa.Array) -> tuple[Callable[[slice], pa.Array], Array]:
        """Return a reader of the distinct records' joined columns, and their sizes."""

        def read(some: slice) -> pa.Array:
            parts = [take(column, rows[some]) for column in columns]
            return join_columns(parts) if parts[1:] else parts[0]

        return read, np.asarray(sum(_sizes(column)[rows] for column in columns))

    def terms_of(*columns: pa.Array) -> Terms:
        with stage("Counting words"):
            terms = extract_terms(*reader(*columns), everything.blocks, rules, pager)
        weights[:] += terms.offsets[KINDS::KINDS] * terms.values.itemsize
        return terms

    def view_of(terms: Terms) -> Profiles:
        neighbors = find_neighbors(terms, everything, everything, pager)
        return Profiles(terms, neighbors, np.bincount(everything.blocks)[everything.blocks])

    compared: list[Field] = []
    worded, short = [], []
    for name, column in (fields if fields and len(fields) > 1 else {}).items():
        own: list[Field] = compared if _is_on_both_sides(column, references) else []
        variety = _variety(_fingerprints(*reader(column), rules, pager))
        if amounts := read_numbers(column, rows):
            own.append(NumberField.of(name, _NUMBER_WEIGHT * variety, amounts.values, pager))
        if not (amounts and amounts.are_measurements):
            terms = terms_of(column)
            counts = terms.counts(everything.texts)
            length = counts.sum() / max(np.count_nonzero(counts), 1)
            weight = variety * min(1, MAX_SHORT_WORDS / 2 / max(length, 1)) ** 0.5
            own.append(TextField(name, weight, terms))
            worded.append(column)
            short += [column] * bool(length <= MAX_SHORT_WORDS)
    is_whole = not worded or len(worded) == len(fields or ())
    views = [view_of(terms_of(*[texts] if is_whole else worded))]
    has_both = 0 < len(short) < len(worded)
    if has_both and _variety(_fingerprints(*reader(*short), rules, pager)) >= _MIN_VARIETY:
        views.append(view_of(terms_of(*short)))
    weight = _JOINED_WEIGHT * sum(field.weight for field in compared) / len(views)
    joined = [JoinedField(weight, view.terms) for view in views]
    compared += joined if compared else [TextField("", 1, views[0].terms)]
    if vectors is not None:
        vectors = pager.join([np.ascontiguousarray(vectors[rows], np.float32)])
        compared.append(VectorField(ENCODER, 1, vectors))
    width = _BYTES_PER_VIEW * len(views) + _BYTES_PER_FIELD * len(compared)
    width += 0 if vectors is None else vectors[:1].nbytes
    ranges = np.append(pager.ranges(weights + width * everything.texts), 0)[numbers]
    return DistinctRecords(numbers, blocks, references, views, compared, ranges, pager)


def with_signs(texts: pa.Array) -> pa.Array:
    """Spell out the minus sign that opens a field, so that 5 and -5 do not make copies."""
    data, offsets = string_buffers(texts)
    breaks = offsets[0] + np.flatnonzero(data[offsets[0] : offsets[-1]] == ord("\n"))
    lines = np.r_[offsets[:-1], breaks + 1]
    lines = lines[lines + 1 < offsets[-1]]
    is_hyphen = (data[lines] == ord("-")) & (data[lines + 1] != ord("-")) & (data[lines + 1] > 32)
    if not (is_hyphen | (data[lines] == _MINUS_LEAD)).any():  # which spares the slow search
        return texts
    return pc.replace_substring_regex(texts, r"(?m)^[-\x{2212}](\p{Sc}?\.?\d)", r"minus \1")


def _is_on_both_sides(column: pa.Array, references: int | None) -> bool:
    offsets = string_buffers(column)[1]
    return references is None or bool(offsets[0] < offsets[references] < offsets[-1])


def _sizes(texts: pa.Array) -> Array:
    return np.diff(string_buffers(texts)[1])


def _fingerprints(
    read: Callable[[slice], pa.Array], sizes: Array, rules: TextRules, pager: Pager
) -> Array:
    def hash_batch(rows: slice) -> Array:
        return fingerprint(texts := read(rows), tokenize(texts, rules))

    batches = slices_by_weight(offsets_from_sizes(sizes), _BATCH_BYTES)
    return np.concatenate(list(pager.map(hash_batch, batches)))


def _number_texts(prints: Array, blocks: Array) -> tuple[Array, Array]:
    """Return each row's number among all blocks' distinct texts, and the first row of each."""
    present = np.flatnonzero(prints.any(axis=1))
    originals = _first_alike(present, *prints[present].T, blocks[present])
    rows = present[originals == present]
    numbers = np.full(len(prints), BLANK)
    numbers[present] = np.searchsorted(rows, originals)
    return numbers, rows


def _variety(prints: Array) -> float:
    """Return the entropy of a column's values, as a share of the most that it could be."""
    counts = np.unique(prints[prints[:, 0] != 0, 0], return_counts=True)[1]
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

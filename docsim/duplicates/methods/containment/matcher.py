"""Containment's matcher, and its pair finders: within one corpus, and against a reference."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes, slices_by_weight
from docsim.core.edges import Edges
from docsim.core.grouping import components
from docsim.core.monitor import muted
from docsim.core.resources import ordered_map
from docsim.duplicates.candidates import Copies, Job, is_blank
from docsim.duplicates.methods.containment.reference import (
    PEAK_BYTES_PER_SHINGLE,
    ContainmentScanner,
    ShinglePostings,
)
from docsim.duplicates.methods.containment.shingling import Shingler, in_pieces, only_rows
from docsim.duplicates.methods.exact import FingerprintHasher
from docsim.duplicates.protocols import Matcher, PairFinder, RowReader
from docsim.duplicates.stores.base import BYTES_PER_MATCH, Outcome, RowScan, RowStore, Work
from docsim.duplicates.verify.blocks import Block, KnownMatches, containment_block
from docsim.errors import UsageError
from docsim.execution.context import Inputs
from docsim.execution.executor import Executor
from docsim.lsh.minhash import CACHED_TEXT_BYTES
from docsim.text.hashes import Hashes, Shingle, distinct, parse_shingle

DEFAULT_SHINGLE = Shingle("word", 5)
# The peak memory of a search within one corpus, for each byte of its text.
_BLOCK_GROWTH = {"word": 4, "char": 30}


class ContainmentMatcher(Matcher):
    """The `Matcher` of `containment`."""

    def __post_init__(self) -> None:
        shingle = parse_shingle(self.spec.shingle) or DEFAULT_SHINGLE
        self._shingler = Shingler(shingle, self.spec.rules)

    def prepare(self, reader: RowReader) -> PairFinder:
        inputs, executor = reader.inputs, reader.executor
        shingler, threshold = self._shingler, self.spec.threshold
        hasher = FingerprintHasher(shingler.rules)
        max_matches = executor.memory // BYTES_PER_MATCH
        if not inputs.has_reference:
            if executor.is_distributed:
                raise UsageError(
                    "`--method containment` runs distributed only with `--against`. "
                    "Leave `--scheduler` out."
                )
            scanner = ContainmentScanner(shingler, threshold, None, max_matches)
            rows, _ = reader.hash(hasher, hasher.digest_index(inputs), scanner)
            return WithinCorpusFinder(rows, executor, shingler, threshold)
        postings, references = self._index_reference(inputs, executor)
        scanner = ContainmentScanner(shingler, threshold, postings, max_matches)
        rows, _ = reader.hash(hasher, hasher.digest_index(inputs), scanner)
        rows = replace(rows, sides=[rows.sides[0]._replace(scan=references), rows.input])
        return ReferenceFinder(rows, shingler, threshold)

    def _index_reference(
        self, inputs: Inputs, executor: Executor
    ) -> tuple[ShinglePostings, RowScan]:
        """Read the reference in this process, and return its shingle index and its scan."""
        sets, scans = [], []
        # Workers read the reference too, and it is their findings that are reported.
        with muted() if executor.is_distributed else nullcontext():
            for name, texts in _reference_texts(inputs, executor):
                for own, has_text in ordered_map(self._sets, in_pieces(texts), executor.threads):
                    is_short = has_text & (np.diff(own.offsets) == 0)
                    sets.append(own)
                    scans.append(RowScan.without_matches(is_short, has_text).in_file(name))
        executor.expect(
            PEAK_BYTES_PER_SHINGLE * sum(len(own.values) for own in sets),
            "to index the shingles of `--against`, which should be the smaller side",
        )
        return ShinglePostings.of(sets, self.spec.threshold), RowScan.concatenate(scans)

    def _sets(self, texts: pa.Array) -> tuple[Hashes, Array]:
        """Return each text's distinct shingles, and a mask of the texts that are not blank."""
        prints, shingles, is_judged = self._shingler.examine(texts)
        return distinct(only_rows(shingles, is_judged)), ~is_blank(prints)


def _reference_texts(inputs: Inputs, executor: Executor) -> Iterable[tuple[str, pa.Array]]:
    """Return the reference's texts in batches, each with the name of its file."""
    if inputs.index is not None:
        source = inputs.index.source
        return [(str(source.folder) if source else "the index", inputs.index.collection.texts)]
    assert inputs.reference is not None
    shards = inputs.reference.whole_shards()
    on_client = (batch for shard in shards for batch in shard.batches())
    batches = on_client if executor.is_distributed else inputs.reference.batches()
    return ((batch.records.source.name, batch.texts) for batch in batches)


class WithinCorpusFinder(PairFinder):
    """The `PairFinder` without a reference.

    All documents form one group, since no hash can tell which long text holds a short one.
    """

    def __init__(
        self, rows: RowStore, executor: Executor, shingler: Shingler, threshold: float
    ) -> None:
        self.rows, self.shingle = rows, shingler.shingle
        self._executor, self._shingler, self._threshold = executor, shingler, threshold

    def group(self, copies: Copies) -> Array:
        groups, rows = np.arange(len(copies.first)), np.flatnonzero(copies.is_distinct)
        groups[rows] = rows[:1]
        return groups

    def verify(self, work: Work[Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        return ordered_map(lambda job: work(self._block(job), job), jobs, self._executor.threads)

    def _block(self, job: Job) -> Block:
        """Shingle a job's texts piece by piece, so that they are never all in memory."""
        self._executor.expect(
            job.weight * _BLOCK_GROWTH[self._shingler.shingle.unit],
            "for containment within one corpus, which holds all its shingles",
        )
        weights = offsets_from_sizes(self.rows.input.sizes[job.documents])
        pieces = (job.documents[some] for some in slices_by_weight(weights, CACHED_TEXT_BYTES))
        sets = ordered_map(
            lambda rows: self._shingler.sets(self.rows.texts(rows)), pieces, self._executor.threads
        )
        return containment_block(sets, self._threshold)


class ReferenceFinder(PairFinder):
    """The `PairFinder` against a reference, whose matches the first pass has all found."""

    def __init__(self, rows: RowStore, shingler: Shingler, threshold: float) -> None:
        self.rows, self.shingle = rows, shingler.shingle
        self._shingler, self._threshold, scan = shingler, threshold, rows.input.scan
        assert scan is not None
        self._matches = Edges(scan.references, scan.rows + rows.offset, scan.scores)

    def group(self, copies: Copies) -> Array:
        return components(len(copies.first), [np.column_stack(self._matches[:2])])

    def verify(self, work: Work[Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        return (work(self._block(job), job) for job in jobs)

    def _block(self, job: Job) -> KnownMatches:
        order = np.argsort(job.rows)
        rows, documents = job.rows[order], job.visits[order]
        starts, ends = np.searchsorted(self._matches.seconds, [rows, rows + 1])
        own = expand_ranges(starts, ends - starts)
        references, scores = self._matches.firsts[own], self._matches.scores[own]
        places = np.searchsorted(rows, references).clip(max=len(rows) - 1)
        pairs = np.sort([documents[places], np.repeat(documents, ends - starts)], axis=0)
        # Copies are one document, so their matches repeat or lead back to themselves.
        wanted = np.flatnonzero((rows[places] == references) & (pairs[0] != pairs[1]))
        codes = pairs[0, wanted] * len(job.documents) + pairs[1, wanted]
        wanted = wanted[np.unique(codes, return_index=True)[1]]
        edges = Edges(pairs[0, wanted], pairs[1, wanted], scores[wanted])

        def score(firsts: Array, seconds: Array) -> Array:
            some, places = np.unique(np.r_[firsts, seconds], return_inverse=True)
            texts = self.rows.texts(job.documents[some])
            block = containment_block(map(self._shingler.sets, in_pieces(texts)), self._threshold)
            return block.score(places[: len(firsts)], places[len(firsts) :])

        return KnownMatches(len(job.documents), edges, self._threshold, score)

"""Containment's way through the pipeline, within one corpus and against a reference."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes, slices_by_weight
from docsim.core.edges import Edges
from docsim.core.grouping import components
from docsim.core.monitor import muted
from docsim.core.resources import ordered_map
from docsim.duplicates.backends import Backend, HashedRows, Outcome
from docsim.duplicates.backends.threads import LocalTexts, ThreadBackend
from docsim.duplicates.candidates import Copies, Job, is_blank
from docsim.duplicates.methods.containment.reference import (
    PEAK_BYTES_PER_SHINGLE,
    ContainmentScanner,
    ShinglePostings,
)
from docsim.duplicates.methods.containment.shingling import Shingler, in_pieces, only_rows
from docsim.duplicates.methods.exact import FingerprintHasher
from docsim.duplicates.scans import BYTES_PER_MATCH, RowScan
from docsim.duplicates.verify.blocks import Block, KnownMatches, containment_block, similarities
from docsim.errors import UsageError
from docsim.execution.context import Inputs
from docsim.lsh.minhash import CACHED_TEXT_BYTES
from docsim.methods import MethodSpec
from docsim.text.hashes import Hashes, Shingle, distinct, parse_shingle

if TYPE_CHECKING:
    from docsim.index.contents import Contents

DEFAULT_SHINGLE = Shingle("word", 5)
# The peak memory of a search within one corpus, for each byte of its text.
_BLOCK_GROWTH = {"word": 4, "char": 30}


class ContainmentMatcher:
    """The `Matcher` of `containment`."""

    columns = ()
    representation = None

    def __init__(self, spec: MethodSpec, index: "Contents | None") -> None:
        self._threshold = spec.threshold
        self._shingler = Shingler(parse_shingle(spec.shingle) or DEFAULT_SHINGLE, spec.rules)

    @staticmethod
    def bands(spec: MethodSpec) -> None:
        return None

    def hash(self, inputs: Inputs, backend: Backend) -> HashedRows:
        shingler, threshold = self._shingler, self._threshold
        hasher = FingerprintHasher(shingler.fingerprint, shingler.shingle)
        max_matches = backend.memory // BYTES_PER_MATCH
        if inputs.reference is None and inputs.index is None:
            if not isinstance(backend, ThreadBackend):
                raise UsageError(
                    "`--method containment` runs distributed only with `--against`. "
                    "Leave `--scheduler` out."
                )
            scanner = ContainmentScanner(shingler, threshold, None, max_matches)
            stored = backend.hash(inputs, hasher, None, scanner)
            shared = {field.name: getattr(stored, field.name) for field in fields(stored)}
            return ShingledRows(**shared, shingler=shingler, threshold=threshold)
        index, references = self._index_reference(inputs, backend)
        scanner = ContainmentScanner(shingler, threshold, index, max_matches)
        hashed = backend.hash(inputs, hasher, hasher.digest_index(inputs.index), scanner)
        return cast(HashedRows, ScannedRows(hashed, references, shingler, threshold))

    def tightened(self, block: Block, job: Job, spec: MethodSpec) -> Block:
        return block._replace(threshold=spec.threshold)

    def _index_reference(self, inputs: Inputs, backend: Backend) -> tuple[ShinglePostings, RowScan]:
        sets, scans = [], []
        # Workers read the reference too, and it is their findings that are reported.
        with nullcontext() if backend.holds_texts else muted():
            for name, texts in _reference_texts(inputs, backend):
                for own, has_text in ordered_map(self._sets, in_pieces(texts), backend.threads):
                    is_short = has_text & (np.diff(own.offsets) == 0)
                    sets.append(own)
                    scans.append(RowScan.without_matches(is_short, has_text).in_file(name))
        if isinstance(backend, ThreadBackend):
            size = PEAK_BYTES_PER_SHINGLE * sum(len(own.values) for own in sets)
            purpose = "to index the shingles of `--against`, which should be the smaller side"
            backend.workspace.expect(size, purpose)
        return ShinglePostings.of(sets, self._threshold), RowScan.concatenate(scans)

    def _sets(self, texts: pa.Array) -> tuple[Hashes, Array]:
        """Each text's shingles, and whether it is more than blank."""
        prints, shingles, is_judged = self._shingler.examine(texts)
        return distinct(only_rows(shingles, is_judged)), ~is_blank(prints)


def _reference_texts(inputs: Inputs, backend: Backend) -> Iterable[tuple[str, pa.Array]]:
    """The reference in batches, each with the name of its file."""
    if inputs.index is not None:
        source = inputs.index.source
        return [(str(source.folder) if source else "the index", inputs.index.collection.texts)]
    assert inputs.reference is not None
    shards = inputs.reference.whole_shards()
    on_client = (batch for shard in shards for batch in shard.batches())
    batches = inputs.reference.batches() if backend.holds_texts else on_client
    return ((batch.records.source.name, batch.texts) for batch in batches)


@dataclass(kw_only=True)
class ShingledRows(LocalTexts):
    """One corpus, as one group: no hash can tell which long text holds a short one."""

    shingler: Shingler
    threshold: float

    def group(self, copies: Copies) -> Array:
        groups, rows = np.arange(len(copies.first)), np.flatnonzero(copies.is_distinct)
        groups[rows] = rows[:1]
        return groups

    def block(self, job: Job) -> Block:
        self.workspace.expect(
            job.weight * _BLOCK_GROWTH[self.shingler.shingle.unit],
            "for containment within one corpus, which holds all its shingles",
        )
        weights = offsets_from_sizes(self.input.sizes[job.documents])
        pieces = (job.documents[some] for some in slices_by_weight(weights, CACHED_TEXT_BYTES))
        sets = ordered_map(lambda rows: self.shingler.sets(self.texts(rows)), pieces, self.threads)
        return containment_block(sets, self.threshold)


class ScannedRows:
    """`HashedRows` whose matches were all found in the first pass. The rest is the backend's."""

    def __init__(
        self, hashed: HashedRows, references: RowScan, shingler: Shingler, threshold: float
    ) -> None:
        assert hashed.reference is not None
        assert hashed.input.scan is not None
        self._hashed, self._shingler, self._threshold = hashed, shingler, threshold
        self.reference = hashed.reference._replace(scan=references)
        scan, offset = hashed.input.scan, len(self.reference.sizes)
        self._matches = Edges(scan.references, scan.rows + offset, scan.scores)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._hashed, name)

    def group(self, copies: Copies) -> Array:
        return components(len(copies.first), [np.column_stack(self._matches[:2])])

    def verify(
        self, work: Callable[[Block, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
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
            texts = self._hashed.texts(job.documents[some])
            block = containment_block(map(self._shingler.sets, in_pieces(texts)), self._threshold)
            return similarities(block, places[: len(firsts)], places[len(firsts) :])

        return KnownMatches(len(job.documents), edges, self._threshold, score)

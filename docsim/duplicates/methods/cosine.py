"""Duplicates by the cosine of their vectors, proposed by bands of SimHash bits.

A text's vector depends on the whole corpus, through the words' frequencies and the centre. So the
input is stored first, a few passes over it fit the model, and a last one hashes.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.core.monitor import muted, stage
from docsim.core.resources import ordered_map, slices
from docsim.duplicates.bands import BandFinder
from docsim.duplicates.protocols import Matcher, RowReader, StoredCorpus
from docsim.duplicates.stores.base import DigestedTexts, RowBatch
from docsim.duplicates.stores.passes import BATCH_WEIGHT, split_batch
from docsim.duplicates.verify.blocks import CandidateBlock, Criteria, vector_block
from docsim.index.contents import Contents
from docsim.io import Batch
from docsim.lsh.banding import (
    SKETCH_BITS,
    Bands,
    Digests,
    plan_bands,
    required_band_recall,
    sketch_limit,
)
from docsim.lsh.family import pack_bits
from docsim.lsh.hyperplane import Hyperplane
from docsim.methods import MethodSpec
from docsim.text.hashes import fingerprint, hash_spans
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize
from docsim.vectors.batches import Coverage, TermFrequencies, VectorSum
from docsim.vectors.embeddings import as_embeddings, encode, warn_of_missing
from docsim.vectors.representation import Features, FittedRepresentation, Representation

# Unrelated texts are not quite at right angles, where a bit would agree half the time.
_BACKGROUND_COLLISION = 0.55
_ROWS_PER_TASK = 2048
_PEAK_BYTES_PER_WORD = 40  # of the vocabulary, while its parts are merged
# A block's peak memory for each byte of its texts and dense vectors.
_BLOCK_GROWTH = 5


class CosineMatcher(Matcher):
    """The `Matcher` of the methods with vectors. An index brings its own representation."""

    representation: Representation

    def __post_init__(self) -> None:
        chosen = self.index.representation if self.index else Representation.of(self.spec)
        assert chosen is not None
        self.representation, column = chosen, chosen.embedding_column
        self.columns = [column] if column and not chosen.encoder else []

    @staticmethod
    def bands(spec: MethodSpec) -> Bands:
        return CosineDigester.of(spec).bands

    def prepare(self, reader: RowReader) -> BandFinder:
        """Fit the word weights and the centre to the reference, or else the input, and hash."""
        chosen, digester = self.representation, CosineDigester.of(self.spec)
        index, executor = self.index, reader.executor
        corpora = reader.store(partial(_read_column, self.columns[0]) if self.columns else None)
        widths = [_store_embeddings(chosen, corpus) for corpus in corpora]
        search, vectors = index.vectors if index else None, None
        if search and reader.inputs.has_reference:
            model, vectors = search.fitted
        else:  # the documents of a `seen` index are part of the corpus
            earlier = search.features if search else None
            model = _fit(chosen, corpora[0], widths[0], earlier)
            words = len(model.hashes)
            executor.expect(_PEAK_BYTES_PER_WORD * words, f"for {words:,} words")
            if earlier:
                vectors = model.transform_features(earlier, threads=executor.threads)
        indexed = None
        if index is not None and vectors is not None:
            indexed = _digest_index(index, vectors, digester, executor.threads)
        hasher = CosineHasher(model, digester)
        # A block can make a mean of word vectors again, but not the user's own embeddings.
        keep_vectors = model.representation.has_own_embeddings
        rows, keys = reader.hash_stored(hasher, indexed, keep_vectors=keep_vectors)
        return BandFinder(rows, keys, hasher, int(model.center.nbytes))

    def tightened(self, block: CandidateBlock, spec: MethodSpec) -> CandidateBlock:
        """Give the block longer bands too: with no prefix filter, only they keep its pairs few."""
        digester, columns = CosineDigester.of(spec), int(block.members.max(initial=0)) + 1
        sparse = Rows.from_sparse(block.offsets, block.members, block.weights, columns)
        family = Hyperplane(digester.bands.hashes, seed=spec.seed)
        keys = digester.bands.keys(family.hash(sparse._replace(dense=block.dense))) >> 32
        return block._replace(keys=keys.astype(np.uint32), **digester.criteria._asdict())


def _read_column(column: str, batch: Batch) -> Array:
    def place(row: int) -> str:
        return batch.records.source.place(int(batch.records.numbers[row]))

    with muted():  # missing vectors are counted later, over all batches
        return as_embeddings(batch.columns[column], len(batch), f"Column {column!r}", place)


def _store_embeddings(chosen: Representation, corpus: StoredCorpus) -> int:
    """Run the encoder, if any, and return the width of the user's own vectors, or 0 if none."""
    if not chosen.has_own_embeddings:
        return 0
    if chosen.encoder is not None:
        # An encoder has threads of its own, and the user's need not be safe to share among ours.
        corpus.embed("Encoding", partial(_encode, chosen), in_turn=True)
    coverage = corpus.summarize("Checking the vectors", _coverage)
    if chosen.encoder is None:
        warn_of_missing(f"Column {chosen.embedding_column!r}", coverage.missing, coverage.documents)
    return coverage.width


def _fit(
    chosen: Representation, corpus: StoredCorpus, width: int, earlier: Features | None
) -> FittedRepresentation:
    """Fit a representation batch by batch, and to the `earlier` documents too.

    `width` is that of the user's own embeddings.
    """
    terms = corpus.summarize("Counting words", partial(_term_frequencies, chosen))
    if earlier:
        terms = TermFrequencies.of(earlier.counts).merge(terms)
        width = earlier.embeddings.shape[1] or width
    model = chosen.uncentered(terms, width)
    if not chosen.averages_words:
        return model
    corpus.embed("Adding up word vectors", partial(_directions, model))
    total = corpus.summarize("Finding the centre", _vector_sum)
    if earlier:
        total = VectorSum.of(model.directions(earlier)).merge(total)
    return model.with_center(total, terms)


def _features(chosen: Representation, batch: RowBatch) -> Features:
    if "counts" not in batch.memo:
        batch.memo["counts"] = chosen.count(batch.texts, threads=1)
    return Features(batch.memo["counts"], _own_embeddings(chosen, batch))


def _own_embeddings(chosen: Representation, batch: RowBatch) -> Array:
    return batch.vectors if chosen.has_own_embeddings else batch.vectors[:, :0]


def _encode(chosen: Representation, batch: RowBatch, threads: int) -> Array:
    return encode(chosen.encoder, batch.texts, threads=threads)


def _coverage(batch: RowBatch) -> Coverage:
    return Coverage.of(batch.vectors)


def _term_frequencies(chosen: Representation, batch: RowBatch) -> TermFrequencies:
    return TermFrequencies.of(_features(chosen, batch).counts)


def _directions(model: FittedRepresentation, batch: RowBatch, threads: int) -> Array:
    return model.directions(_features(model.representation, batch), threads=threads)


def _vector_sum(batch: RowBatch) -> VectorSum:
    return VectorSum.of(batch.vectors)


@dataclass(frozen=True)
class CosineDigester:
    """Makes digests from SimHash bits: the sides of random hyperplanes that a vector lies on."""

    bands: Bands
    criteria: Criteria
    seed: int
    rules: TextRules

    @staticmethod
    def of(spec: MethodSpec) -> "CosineDigester":
        """Plan the bands and the sketch filter for a threshold and recall."""
        collision = 1 - math.acos(spec.threshold) / math.pi
        recall = required_band_recall(spec.recall)
        bands = plan_bands(collision, recall=recall, background=_BACKGROUND_COLLISION)
        limit = sketch_limit(collision, spec.recall, bits_per_hash=1)
        return CosineDigester(bands, Criteria(spec.threshold, limit), spec.seed, spec.rules)

    @cached_property
    def _family(self) -> Hyperplane:
        return Hyperplane(max(self.bands.hashes, SKETCH_BITS), seed=self.seed)

    def digest(self, texts: pa.Array, rows: Rows, embeddings: Array, threads: int = 1) -> Digests:
        """Digest texts, given their vectors `rows`, and the user's `embeddings` or width 0."""

        def digest_some(some: slice) -> Digests:
            vectors = rows.take(some)
            bits = self._family.hash(vectors)
            empty = (np.diff(vectors.indptr) == 0) & ~vectors.dense.any(axis=1)
            prints = _fingerprints(texts[some], embeddings[some], self.rules)
            return Digests.assemble(
                prints, self.bands.keys(bits), pack_bits(bits[:, :SKETCH_BITS]), empty
            )

        parts = ordered_map(digest_some, slices(rows.size, _ROWS_PER_TASK), threads)
        return Digests.concatenate([Digests.empty(self.bands.bands), *parts])


@dataclass(frozen=True)
class CosineHasher:
    """The `Hasher` of a fitted model. A stored vector is the user's, or a mean over words."""

    model: FittedRepresentation
    digester: CosineDigester

    shingle = None
    growth = _BLOCK_GROWTH

    @property
    def criteria(self) -> Criteria:
        return self.digester.criteria

    @property
    def bands(self) -> int:
        return self.digester.bands.bands

    def digest(self, batch: RowBatch) -> Digests:
        return self._examine(batch)[1]

    def block(self, batch: RowBatch, threads: int) -> CandidateBlock:
        """Vectorise a job's texts again, which is cheaper than having kept the vectors of all."""
        batches = split_batch(batch, BATCH_WEIGHT)
        rows, digests = zip(*ordered_map(self._examine, batches, threads), strict=True)
        _, keys, sketches = Digests.concatenate(digests)
        return vector_block(Rows.concatenate(rows), keys, sketches, self.criteria)

    def _examine(self, batch: RowBatch) -> tuple[Rows, Digests]:
        model, chosen = self.model, self.model.representation
        directions = batch.vectors if chosen.averages_words and batch.vectors.size else None
        if directions is not None and not chosen.has_sparse_part:
            rows = model.transform_directions(directions)
        else:
            features = _features(chosen, batch)
            rows = model.transform_features(features, directions=directions, threads=1)
        return rows, self.digester.digest(batch.texts, rows, _own_embeddings(chosen, batch))


def _digest_index(
    index: Contents, vectors: Rows, digester: CosineDigester, threads: int
) -> DigestedTexts:
    """Return an index's documents with the digests of their `vectors`."""
    assert index.vectors is not None
    texts, embeddings = index.collection.texts, index.vectors.features.embeddings
    with stage("Hashing the index"):
        digests = digester.digest(texts, vectors, embeddings, threads)
    return DigestedTexts(texts, digests, index.collection.ids, embeddings)


def _fingerprints(texts: pa.Array, embeddings: Array, rules: TextRules) -> Array:
    """Fingerprint texts with their embeddings, so that rows which differ in those are no copies."""
    prints = fingerprint(texts, tokenize(texts, rules))
    if embeddings.size:
        data = np.append(embeddings.ravel().view(np.uint8), np.zeros(8, np.uint8))
        own = hash_spans(data, np.arange(len(texts) + 1) * embeddings[0].nbytes)
        # A missing vector leaves no trace, since its width depends on the rest of its batch.
        prints ^= own * (prints.any(axis=1, keepdims=True) & embeddings.any(axis=1, keepdims=True))
    return prints

"""Duplicates by the cosine of their vectors, proposed by bands of hyperplane bits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from docsim.duplicates.evidence import Criteria, Evidence, vector_evidence
from docsim.duplicates.jobs import Job
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.local import Local
from docsim.duplicates.options import Matching
from docsim.duplicates.store import Store
from docsim.duplicates.workspace import Workspace
from docsim.index.contents import Contents
from docsim.io import Corpus, Documents
from docsim.lsh.banding import Bands, plan_bands
from docsim.lsh.digests import SKETCH_BITS, Digests, required_band_recall, sketch_limit
from docsim.lsh.family import pack_bits
from docsim.lsh.hyperplane import Hyperplane
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import stage
from docsim.runtime.rows import Rows
from docsim.runtime.threads import ordered_map, slices
from docsim.text.hashes import fingerprint, hash_spans
from docsim.text.tokens import tokenize
from docsim.vectors.representation import Representation

# Unrelated texts are not quite at right angles, where a bit would agree half the time.
_BACKGROUND_COLLISION = 0.55
_ROWS_A_TASK = 2048


@dataclass
class LocalVectors(Local):
    """Documents compared by their vectors, which are all in memory."""

    vectors: Rows
    digests: Digests

    def evidence(self, job: Job) -> Evidence:
        _, keys, sketches = (array[job.documents] for array in self.digests)
        return vector_evidence(self.vectors.take(job.documents), keys, sketches, self.criteria)


@dataclass(frozen=True)
class _Side:
    """The input or the reference, with its vectors."""

    texts: pa.Array
    ids: pa.Array
    vectors: Rows
    embeddings: Array  # the user's own, if any
    skipped: int = 0


def hash_vectors(
    corpus: Corpus,
    reference: Corpus | Contents | None,
    representation: Representation,
    matching: Matching,
    keep: KeepRule,
    workspace: Workspace,
    threads: int,
) -> LocalVectors:
    """Vectorise and hash. Word weights and the centre come from the reference, if there is one."""
    sides, model = [], None
    if isinstance(reference, Contents):
        search, indexed = reference.vectors, reference.collection
        assert search is not None
        model, vectors = search.fitted
        sides.append(_Side(indexed.texts, indexed.ids, vectors, search.features.embeddings))
    for source in (source for source in (reference, corpus) if isinstance(source, Corpus)):
        documents = source.read()
        features = representation.extract(
            documents.texts, _own_embeddings(documents, representation), threads=threads
        )
        if model is None:
            model, vectors = representation.fit_features(features, threads=threads)
        else:
            vectors = model.transform_features(features, threads=threads)
        sides.append(
            _Side(documents.texts, documents.ids, vectors, features.embeddings, source.skipped)
        )

    size = sum(s.texts.nbytes + s.vectors.dense.nbytes + 2 * s.vectors.values.nbytes for s in sides)
    workspace.expect(2 * size, f"for the method {matching.method}, which does not spill to disk")
    digester = CosineDigester(matching)
    digests = [digester.digest(side, threads) for side in sides]
    stores = [
        Store.of_arrays(side.texts, own, side.ids, side.skipped)
        for side, own in zip(sides, digests, strict=True)
    ]
    scores = keep.scores(documents.texts, documents.columns)
    stores[-1].inventory = stores[-1].inventory._replace(scores=scores)
    return LocalVectors(
        stores[-1],
        None if reference is None else stores[0],
        Criteria(matching.threshold, digester.sketch_limit),
        workspace,
        threads,
        sides[0].vectors if reference is None else Rows.concatenate([s.vectors for s in sides]),
        Digests.concatenate(digests),
    )


def _own_embeddings(documents: Documents, representation: Representation) -> pa.Array | None:
    return documents.columns.get(representation.embedding_column or "")


@dataclass(frozen=True)
class CosineDigester:
    """Makes digests from hyperplane bits."""

    matching: Matching

    @property
    def _collision(self) -> float:
        return 1 - math.acos(self.matching.threshold) / math.pi

    @cached_property
    def bands(self) -> Bands:
        recall = required_band_recall(self.matching.recall)
        return plan_bands(self._collision, recall=recall, background=_BACKGROUND_COLLISION)

    @property
    def sketch_limit(self) -> int:
        return sketch_limit(self._collision, self.matching.recall, bits_a_hash=1)

    def digest(self, side: _Side, threads: int) -> Digests:
        family = Hyperplane(max(self.bands.hashes, SKETCH_BITS), seed=self.matching.seed)

        def digest_rows(rows: slice) -> Digests:
            texts, vectors = side.texts[rows], side.vectors.take(rows)
            bits = family.hash(vectors)
            empty = (np.diff(vectors.indptr) == 0) & ~vectors.dense.any(axis=1)
            prints = _fingerprints(texts, side.embeddings[rows])
            advance(len(texts))
            return Digests.assemble(
                prints, self.bands.keys(bits), pack_bits(bits[:, :SKETCH_BITS]), empty
            )

        if not side.vectors.size:
            return Digests.empty(self.bands.bands)
        with stage("Hashing", side.vectors.size) as advance:
            tasks = slices(side.vectors.size, _ROWS_A_TASK)
            return Digests.concatenate(list(ordered_map(digest_rows, tasks, threads)))


def _fingerprints(texts: pa.Array, embeddings: Array) -> Array:
    """Equal texts that bring different embeddings are not copies."""
    prints = fingerprint(texts, tokenize(texts))
    if embeddings.size:
        data = np.append(embeddings.ravel().view(np.uint8), np.zeros(8, np.uint8))
        own = hash_spans(data, np.arange(len(texts) + 1) * embeddings[0].nbytes)
        prints ^= own * prints.any(axis=1, keepdims=True)
    return prints

"""Passes over a corpus whose texts and vectors the workers keep, a shard at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import WarningCollector, warn, watching
from docsim.duplicates.backends import VectorHasher
from docsim.duplicates.backends.dask.cluster import Cluster
from docsim.duplicates.backends.passes import (
    BATCH_WEIGHT,
    Statistic,
    VectorBatch,
    merge_all,
)
from docsim.lsh.banding import Digests
from docsim.vectors.batches import stacked


class RemoteCorpus:
    """A `StoredCorpus`, from futures for each shard's texts and vectors."""

    def __init__(self, cluster: Cluster, texts: Sequence[Any], vectors: Sequence[Any]) -> None:
        self._cluster, self._texts, self.vectors = cluster, texts, vectors

    def summarize(self, name: str, work: Callable[[VectorBatch], Statistic]) -> Statistic:
        futures = self._map(_summarize, self._cluster.send(work))
        self._cluster.wait(name, futures)
        statistic: Statistic = merge_all(self._cluster.fetch(futures))
        return statistic

    def embed(
        self, name: str, work: Callable[[VectorBatch, int], Array], *, in_turn: bool = False
    ) -> None:
        submit, sent = self._cluster.submit, self._cluster.send(work)
        outcomes = [submit(_embed, texts, sent) for texts in self._texts]
        self.vectors = [submit(itemgetter(0), outcome) for outcome in outcomes]
        warnings = self._cluster.gather(name, [submit(itemgetter(1), it) for it in outcomes])
        for message in dict.fromkeys(chain.from_iterable(warnings)):
            warn(message)

    def digest(self, hasher: Any) -> list[Any]:
        """A future for each shard's `StoredDigests`, given one for the hasher."""
        return self._map(_digest, hasher)

    def _map(self, task: Callable[..., Any], argument: Any) -> list[Any]:
        shards = zip(self._texts, self.vectors, strict=True)
        return [self._cluster.submit(task, *shard, argument) for shard in shards]


class StoredDigests(NamedTuple):
    """The digests of a stored shard, which stay on its worker."""

    fingerprints: Array
    sketches: Array
    keys: Array  # (bands, rows)


def _batches(texts: pa.Array, vectors: Array | None) -> Iterator[VectorBatch]:
    return VectorBatch.of(texts, vectors).split(2 * BATCH_WEIGHT)


def _summarize(
    texts: pa.Array, vectors: Array, work: Callable[[VectorBatch], Statistic]
) -> Statistic:
    return merge_all(map(work, _batches(texts, vectors)))


def _embed(texts: pa.Array, work: Callable[[VectorBatch, int], Array]) -> tuple[Array, list[str]]:
    with watching(collector := WarningCollector()):
        vectors = stacked([work(batch, 1) for batch in _batches(texts, None)])
    return vectors, collector.warnings


def _digest(texts: pa.Array, vectors: Array, hasher: VectorHasher) -> StoredDigests:
    parts = [hasher.digest_rows(batch) for batch in _batches(texts, vectors)]
    fingerprints, keys, sketches = Digests.concatenate(parts)
    return StoredDigests(fingerprints, sketches, np.ascontiguousarray(keys.T))

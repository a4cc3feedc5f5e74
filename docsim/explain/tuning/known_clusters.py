"""Tuning against known clusters: the sample that is searched, and the real run that checks it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.monitor import warn
from docsim.duplicates.api import dedupe
from docsim.duplicates.candidates import KeepRule
from docsim.errors import DataError
from docsim.explain.tuning.rand_index import count_pairs, rand_index
from docsim.io import Documents
from docsim.io.arrow import as_text, is_missing
from docsim.io.columns.labels import tidy_labels

MAX_ROWS = 5000
_MAX_BYTES = 50_000_000
_MAX_ROWS_PER_CLUSTER = 200


@dataclass(frozen=True)
class KnownClusters:
    """Documents, and each one's true cluster as a number, or -1 if it has none."""

    documents: Documents
    truth: Array

    @staticmethod
    def of(documents: Documents, column: str) -> "KnownClusters":
        numbers: dict[str, int] = {}
        values = tidy_labels(documents.columns[column]).to_pylist() if len(documents) else []
        codes = [
            -1 if is_missing(value) else numbers.setdefault(as_text(value), len(numbers))
            for value in values
        ]
        truth = np.array(codes, np.int64)
        if (shared := np.count_nonzero(np.bincount(truth[truth >= 0]) > 1)) < 2:
            raise DataError(
                f"Tuning needs at least 2 clusters of several rows, and column {column!r} has "
                f"{shared}. Name a column in which duplicates have the same value."
            )
        if unlabelled := np.count_nonzero(truth < 0):
            warn(
                f"Column {column!r} is empty in {unlabelled:,} of {len(truth):,} rows, which are "
                "not scored. If such a row has no duplicate, give it a value of its own."
            )
        return KnownClusters(documents, truth)

    def sample(self, keep: KeepRule, seed: int) -> Array:
        """The labelled rows in the order of keeping; random clusters of them if they are many."""
        texts = self.documents.texts
        order = keep.order(keep.scores(texts, self.documents.columns), len(texts))
        rows = order[self.truth[order] >= 0]
        costs = np.diff(string_buffers(texts)[1]) / _MAX_BYTES
        if len(rows) <= MAX_ROWS and costs[rows].sum() <= 1:
            return rows
        truth = self.truth[rows]
        sizes = np.bincount(truth)
        turns = np.random.default_rng(seed).permutation(len(sizes))
        # Duplicates may be rare. Some clusters that have them go first, and two go in at any cost.
        having = np.flatnonzero(sizes > 1)
        first = having[np.argsort(turns[having])[: MAX_ROWS // 50]]
        turns[first] = np.arange(-len(first), 0)
        by_turn = np.argsort(turns[truth], kind="stable")
        in_turn = turns[truth[by_turn]]
        places = np.arange(len(rows)) - np.searchsorted(in_turn, in_turn)
        is_needed = ((in_turn < in_turn[0] + 2) & (places < 2))[places < _MAX_ROWS_PER_CLUSTER]
        by_turn = by_turn[places < _MAX_ROWS_PER_CLUSTER]
        fits = (np.cumsum(costs[rows[by_turn]]) <= 1) & (np.arange(len(by_turn)) < MAX_ROWS)
        chosen: Array = rows[np.sort(by_turn[fits | is_needed])]
        return chosen

    def score(self, settings: Mapping[str, Any], **resources: Any) -> tuple[float, int]:
        """The adjusted Rand index of a real `dedupe` of all documents, and the rows it removes."""
        fields = list(self.documents.fields.values()) or [self.documents.texts]
        columns = {f"text{number}": field for number, field in enumerate(fields)}
        options = {**settings, "text": list(columns)}
        keep = KeepRule.parse(options.get("keep", "first"))
        if keep.column:
            columns["rank"] = self.documents.columns[keep.column]
            options["keep"] = f"{keep.name}:rank"
        if column := options.get("embedding_column"):
            columns["vector"] = self.documents.columns[column]
            options["embedding_column"] = "vector"
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        result = dedupe(table, **options, **resources)
        labelled = self.truth >= 0
        truth, found = self.truth[labelled], result.cluster[labelled]
        counts = count_pairs(truth, found, np.zeros(len(truth), np.int64))
        return float(rand_index(counts[0])), result.summary["removed"]

"""Tuning against known clusters: search a sample of them, then run the best settings on all."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.monitor import warn
from docsim.duplicates.api import dedupe
from docsim.duplicates.candidates import KeepRule, Preference
from docsim.errors import DataError, UsageError
from docsim.execution.context import RunContext
from docsim.explain.tuning.grid import (
    Grid,
    LabelledSample,
    MinThresholds,
    count_pairs,
    rand_index,
    search_grid,
)
from docsim.explain.tuning.levels import band_plan
from docsim.explain.tuning.results import Tuning, dedupe_command, dedupe_keywords
from docsim.index.reading import one_or_many
from docsim.io import Documents
from docsim.io.arrow import as_text, is_missing, number_array
from docsim.io.columns.labels import tidy_labels
from docsim.methods import METHODS
from docsim.options import Keep, RunOptions

# The limits of the sample that is searched.
MAX_ROWS = 5000
_MAX_BYTES = 50_000_000
_MAX_ROWS_PER_CLUSTER = 200

# At a low threshold `dedupe` compares most pairs of rows, which only a small corpus can afford.
_MANY_ROWS, _FLOORS_OF_MANY = 50_000, MinThresholds(jaccard=0.5, cosine=0.8)


def find_best(documents: Any, grid: Grid, options: RunOptions, keep: Keep) -> Tuning:
    """Search the grid on a sample, then score the winner by a real `dedupe` of all documents."""
    spec, cluster, rule = grid.spec, str(options.cluster), KeepRule.parse(keep)
    if options.conflicts not in (None, "ignore"):
        raise UsageError(
            "`--cluster` searches settings for the texts alone. Leave `--conflicts` out."
        )
    embedded = spec.embedding_column
    columns = [cluster, *rule.columns, *filter(None, [embedded])]
    with RunContext(options) as context:
        inputs = context.open_inputs(documents, columns=columns, fields=spec.method.reads_fields)
        corpus, read = inputs.corpus, inputs.corpus.read()
    known = KnownClusters.of(read, cluster)
    rows, labelled = known.sample(rule, spec.seed), int(np.count_nonzero(known.truth >= 0))
    if len(rows) < labelled:
        warn(
            f"The search uses a sample by cluster, {len(rows):,} of {labelled:,} labelled rows. It "
            "holds fewer look-alikes than the whole, so its threshold may be a little low."
        )
    if len(read) > _MANY_ROWS and not grid.thresholds:
        grid = replace(grid, floors=_FLOORS_OF_MANY)
        warn(
            f"With over {_MANY_ROWS:,} rows, thresholds under {grid.floors.jaccard} (cosines: "
            f"{grid.floors.cosine}) would be slow and are not tried. `--thresholds` tries any."
        )
    picked = number_array(rows)
    embeddings = read.columns[embedded].take(picked) if embedded else None
    fields = {name: column.take(picked) for name, column in read.fields.items()}
    sample = LabelledSample(read.texts.take(picked), embeddings, fields)
    found = search_grid(sample, known.truth[rows], grid, spec.seed, options.threads)

    best = found.trials[0]
    method = METHODS[best.method]
    settings = dedupe_keywords(best._asdict(), spec, keep) | grid.options_of(method)
    # The known clusters have vouched for these settings on the texts alone.
    if options.conflicts or any(shard.selection.is_partial for shard in corpus.whole_shards()):
        settings["conflicts"] = "ignore"
    resources = {name: getattr(options, name) for name in ("threads", "memory", "work_dir")}
    score, removed = known.score(settings | resources)
    command = dedupe_command(documents, corpus, {**settings, **options.reading})
    summary = {
        "documents": len(read),
        "labelled": labelled,
        "searched": len(rows),
        "skipped": corpus.skipped,
        "tried": found.tried,
        "folds": found.folds,
        **best._asdict(),
        **spec.rules.summary(),
        "score": score,
        "held_out_score": found.held_out_score,
        "removed": removed,
        "command": command,
        "trials": [trial._asdict() for trial in found.trials],
        "seconds": context.seconds,
    }
    return Tuning(
        settings=settings,
        summary=summary,
        trials=found.trials,
        score=score,
        held_out_score=found.held_out_score,
        command=command,
        _bands=band_plan(replace(spec, method=method, threshold=best.threshold)),
    )


@dataclass(frozen=True)
class KnownClusters:
    """Documents with the number of each one's true cluster, which is -1 if it has no label."""

    documents: Documents
    truth: Array

    @staticmethod
    def of(documents: Documents, column: str) -> "KnownClusters":
        """Number the clusters that a column names. Raises unless two have several rows."""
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
        """Return the labelled rows to search, ordered by the keep rule.

        If they exceed the limits, a random sample of clusters is taken.
        """
        texts = self.documents.texts
        order = keep.order(keep.scores(texts, self.documents.columns), len(texts))
        rows = order[self.truth[order] >= 0]
        costs = np.diff(string_buffers(texts)[1]) / _MAX_BYTES
        if len(rows) <= MAX_ROWS and costs[rows].sum() <= 1:
            return rows
        truth = self.truth[rows]
        sizes = np.bincount(truth)
        turns = np.random.default_rng(seed).permutation(len(sizes))
        # Duplicates may be rare, so some clusters that have them come first. Two rows of each of
        # the first two clusters are taken even beyond the limits.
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

    def score(self, settings: Mapping[str, Any]) -> tuple[float, int]:
        """Run `dedupe` on all documents. Returns its adjusted Rand index and removal count."""
        fields = list(self.documents.fields.values()) or [self.documents.texts]
        columns = {f"text{number}": field for number, field in enumerate(fields)}
        options = {**settings, "text": list(columns)}
        rules = [*one_or_many(options.get("keep"))]
        for number, rule in enumerate(rules):
            if ranked := Preference.parse(rule).column:
                columns[f"rank{number}"] = self.documents.columns[ranked]
                rules[number] = rule.replace(f":{ranked}", f":rank{number}", 1)
                options["keep"] = rules
        if column := options.get("embedding_column"):
            columns["vector"] = self.documents.columns[column]
            options["embedding_column"] = "vector"
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        result = dedupe(table, **options)
        labelled = self.truth >= 0
        truth, found = self.truth[labelled], result.cluster[labelled]
        counts = count_pairs(truth, found, np.zeros(len(truth), np.int64))
        return float(rand_index(counts[0])), result.summary["removed"]

"""The settings that best reproduce known clusters: search a sample, then run the winner on all."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from docsim.core.monitor import warn
from docsim.duplicates.candidates import KeepRule
from docsim.execution.executor import ResourceOptions
from docsim.explain.tuning.grid import Grid, LabelledSample, MinThresholds, search_grid
from docsim.explain.tuning.known_clusters import KnownClusters
from docsim.explain.tuning.levels import band_plan
from docsim.explain.tuning.results import Tuning, dedupe_keywords
from docsim.explain.tuning.shell_command import dedupe_command
from docsim.io import Corpus, ReadOptions
from docsim.io.arrow import number_array
from docsim.methods import METHODS, MethodSpec

# At a low threshold `dedupe` meets most pairs of documents, which only a small corpus can afford.
_MANY_ROWS, _FLOORS_OF_MANY = 50_000, MinThresholds(jaccard=0.5, cosine=0.8)


def find_best(
    documents: Any,
    cluster: str,
    spec: MethodSpec,
    grid: Grid,
    keep: str,
    reading: ReadOptions,
    resources: ResourceOptions,
) -> Tuning:
    started, rule, threads = time.perf_counter(), KeepRule.parse(keep), resources.get("threads")
    embedded = spec.embedding_column
    columns = list(dict.fromkeys([cluster, *rule.columns, *filter(None, [embedded])]))
    with Corpus(
        documents,
        reading,
        columns=columns,
        fields=spec.method.reads_fields,
        citations=True,
        threads=threads,
    ) as corpus:
        read = corpus.read()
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
    found = search_grid(sample, known.truth[rows], grid, spec.seed, threads)

    best = found.trials[0]
    method = METHODS[best.method]
    settings = dedupe_keywords(best._asdict(), spec, keep) | grid.options_of(method)
    score, removed = known.score(settings, **resources)
    command = dedupe_command(documents, corpus, {**settings, **reading})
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
        "seconds": round(time.perf_counter() - started, 3),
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

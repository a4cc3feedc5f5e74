"""What `dedupe` would remove at each of several thresholds, from one pass at the lowest.

Every match at a higher threshold lies within a group found at the lowest. So each job's documents
are examined once and then linked anew for each threshold, by the code that `dedupe` runs. No list
of all pairs is made, which many near-copies of one text would overflow.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.duplicates.candidates import Job
from docsim.duplicates.contamination import describe_short, facing_parts
from docsim.duplicates.pipeline import (
    NO_PAIRS,
    collapse,
    combine_links,
    conflict_check,
    find_candidates,
    hash_rows,
    verify,
)
from docsim.duplicates.run import Run, Search, matcher_of
from docsim.duplicates.stores.base import Outcome, RowStore, Work
from docsim.duplicates.verify.blocks import Block
from docsim.duplicates.verify.sweep import Links, link, matching_groups
from docsim.explain.tuning.results import Example, Level, Tuning, dedupe_keywords
from docsim.lsh.banding import Bands
from docsim.methods import MethodSpec
from docsim.options import Keep, RunOptions

_DEFAULT_THRESHOLDS = {
    "shingles": (0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    "vectors": (0.85, 0.9, 0.95, 1.0),
    "features": (0.3, 0.5, 0.7, 0.9, 1.0),
}


def count_levels(
    documents: Any,
    spec: MethodSpec,
    options: RunOptions,
    thresholds: Sequence[float] | None,
    examples: int,
    keep: Keep,
) -> Tuning:
    """Count the removals at each of the ascending `thresholds`, or at the method's usual ones."""
    thresholds = thresholds or _DEFAULT_THRESHOLDS[spec.method.kind]
    linkage = options.linkage or spec.method.linkage
    with Run(documents, spec.at(thresholds[0]), options, keep=keep) as run:
        search = hash_rows(run)
        levels = _find_levels(search, thresholds, linkage, examples)
        summary = search.summary() | describe_short(search)
    usual = min(levels, key=lambda level: abs(level.threshold - spec.threshold))
    summary |= {
        "threshold": usual.threshold,
        "linkage": linkage,
        "levels": [_describe(level, summary["documents"]) for level in levels],
    }
    settings = dedupe_keywords(summary, spec, keep) | spec.options
    settings |= {"conflicts": options.conflicts} if options.conflicts else {}
    return Tuning(settings=settings, summary=summary, levels=levels, _bands=usual.bands)


def band_plan(spec: MethodSpec) -> Bands | None:
    """Return the LSH bands that `dedupe` uses for these settings, or None if it uses none."""
    return matcher_of(spec.method).bands(spec)


def _find_levels(
    search: Search, thresholds: Sequence[float], linkage: str, examples: int
) -> list[Level]:
    run, finder = search.run, search.finder
    specs = list(map(run.spec.at, thresholds))
    copies, check = collapse(search.rows, run.keep), conflict_check(search)

    def link_each(block: Block, job: Job) -> list[tuple[Links, Array]]:
        higher = (run.matcher.tightened(block, spec) for spec in specs[1:])
        return [
            (
                link(each, job, linkage, budget=run.pair_budget),
                matching_groups(each, job, linkage) if check else NO_PAIRS,
            )
            for each in chain([block], higher)
        ]

    def at(spec: MethodSpec, work: Work[Outcome]) -> Work[Outcome]:
        return lambda block, job: work(run.matcher.tightened(block, spec), job)

    by_job = list(verify(finder, find_candidates(finder, copies), link_each))
    levels = []
    for index, spec in enumerate(specs):
        targets, scores = combine_links(
            copies._replace(first=copies.first.copy()), (found[index][0] for found in by_job)
        )
        if check:
            matching = [found[index][1] for found in by_job]
            check.hold_back(copies, matching, targets, scores, linkage, spec, partial(at, spec))
        rows = np.flatnonzero(targets >= 0)
        removals = Links(rows, targets[rows], scores[rows])
        next_up = thresholds[index + 1] if index + 1 < len(thresholds) else math.inf
        weakest = _weakest(removals, next_up, examples)
        clusters = int(np.count_nonzero(np.bincount(removals.targets)))
        shown = [
            _example(search.rows, spec, int(row), int(targets[row]), scores[row]) for row in weakest
        ]
        levels.append(Level(spec.threshold, len(rows), clusters, band_plan(spec), shown))
    return levels


def _weakest(removals: Links, below: float, count: int) -> Array:
    """Return the `count` least similar removed rows that score under `below`, one a cluster."""
    rows, targets, scores = removals
    within = np.flatnonzero(scores < below)
    within = within[np.argsort(scores[within], kind="stable")]
    firsts = np.sort(np.unique(targets[within], return_index=True)[1])
    weakest: Array = rows[within[firsts[:count]]]
    return weakest


def _describe(level: Level, documents: int) -> dict[str, Any]:
    """Return a level as an entry of the summary's `levels`."""
    return {
        "threshold": level.threshold,
        "removed": level.removed,
        "kept": documents - level.removed,
        "clusters": level.clusters,
        **(asdict(level.bands) if level.bands else {"rows": None, "bands": None}),
        "examples": [example._asdict() for example in level.examples],
    }


def _example(store: RowStore, spec: MethodSpec, row: int, target: int, score: float) -> Example:
    """Fetch the ids and texts of a removed row and of the row that it matches."""
    ids = store.sides[0].ids[target].as_py(), store.input.ids[row].as_py()
    texts = [store.texts(np.array([at]))[0].as_py() for at in (target, row + store.offset)]
    if spec.method.share_of == "shorter":  # the rest of the longer text played no part
        parts = facing_parts(texts[0], texts[1], spec.rules)
        texts = [_with_ellipses(*both) for both in zip(parts, texts, strict=True)]
    return Example(*ids, float(score), texts[0], texts[1])


def _with_ellipses(part: str, whole: str) -> str:
    return "… " * (not whole.startswith(part)) + part + " …" * (not whole.endswith(part))

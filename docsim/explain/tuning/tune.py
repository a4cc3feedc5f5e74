"""`docsim.tune`: what each threshold would remove, or the settings that match known clusters."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from numbers import Integral
from os import PathLike
from typing import Any, Unpack

import numpy as np

from docsim.duplicates.keep import KeepRule
from docsim.duplicates.options import LINKAGES, Matching
from docsim.duplicates.run import Run
from docsim.errors import UsageError, require_choice
from docsim.explain.tuning.grid import Grid, search
from docsim.explain.tuning.known_clusters import Labelled
from docsim.explain.tuning.levels import band_plan, find_levels
from docsim.explain.tuning.results import Level, Tuning
from docsim.explain.tuning.shell_command import dedupe_command
from docsim.index.options import METHODS
from docsim.io import Corpus, ReadOptions
from docsim.io.values import number_array
from docsim.runtime.checks import require_keywords
from docsim.runtime.monitor import warn
from docsim.text.shingles import parse_shingle

_JACCARD_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_COSINE_LEVELS = (0.85, 0.9, 0.95, 1.0)
_DEFAULTS = {"linkage": "direct", "keep": "first", "recall": 0.99, "seed": 1}
# The lowest Jaccard and cosine to search. At a low one `dedupe` meets most pairs of documents,
# which it can afford only in a small corpus.
_LEAST, _LEAST_IF_LARGE, _LARGE = (0.2, 0.4), (0.5, 0.8), 50_000


class TuneOptions(ReadOptions, total=False):
    """The keywords that `tune` takes beside its own, as `dedupe` does. None means not given."""

    vectors: Any
    stop_words: Any
    mix: float | None
    encoder: Any
    embedding_column: str | None
    threads: int | None
    memory: int | str | None
    work_dir: str | PathLike[str] | None


def tune(
    documents: Any,
    *,
    cluster: str | None = None,
    thresholds: Iterable[float] | None = None,
    examples: int = 2,
    method: str | None = None,
    shingle: str = "auto",
    linkage: str | None = None,
    keep: str = "first",
    recall: float = 0.99,
    seed: int = 1,
    **options: Unpack[TuneOptions],
) -> Tuning:
    """Choose the settings of `dedupe`.

    Args:
        documents: as for `dedupe`.
        cluster: a column in which true duplicates have the same value. With it, the method,
            shingle, linkage and threshold are searched for the best adjusted Rand index, but for
            those that you set. Without it, each threshold's removals are counted.
        thresholds: the ones to try.
        examples: how many of its weakest matches to give for each threshold.

    The other options are those of `dedupe`.

    >>> texts = ["a b c d", "A b c d!", "a b c e", "x y z"]
    >>> found = tune(texts, shingle="word:1", thresholds=[0.5, 0.9])
    >>> [(level.threshold, level.removed) for level in found.levels]
    [(0.5, 2), (0.9, 1)]
    """
    if linkage is not None:
        require_choice("linkage", linkage, LINKAGES)
    if not isinstance(examples, Integral) or examples < 0:
        raise UsageError(f"examples must be a whole number of at least 0; got {examples!r}.")
    require_keywords("tune", options, TuneOptions)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    reading = {name: given.pop(name) for name in ReadOptions.__annotations__ if name in given}
    resources = {name: given.pop(name, None) for name in ("threads", "memory", "work_dir")}
    hashing = {"shingle": shingle, "recall": recall, "seed": seed}

    def matching_at(threshold: float | None) -> Matching:
        # A search gives each method the options that it takes, so only a set method refuses any.
        own = given if method or shingle != "auto" or cluster is None else {}
        return Matching.take({"method": method, "threshold": threshold, **hashing, **own})

    matching = matching_at(None)
    levels = None
    if thresholds is not None:
        is_several = isinstance(thresholds, Iterable) and not isinstance(thresholds, str)
        listed: list[Any] = list(thresholds) if is_several else [thresholds]
        levels = sorted({matching_at(threshold).threshold for threshold in listed})
        if not levels:
            raise UsageError("thresholds is empty. Give some, or leave it out.")
    if cluster is None:
        settings = {"linkage": linkage or "direct", "keep": keep}
        return _count(documents, matching, levels, examples, settings, reading | resources)
    chosen = parse_shingle(shingle)
    grid = Grid(
        [method] if method else ["jaccard"] if chosen else METHODS,
        chosen and str(chosen),
        [linkage] if linkage else LINKAGES,
        levels,
        _LEAST,
        given,
    )
    return _search(documents, str(cluster), matching, grid, keep, reading, resources)


def _count(
    documents: Any,
    matching: Matching,
    thresholds: Sequence[float] | None,
    examples: int,
    linking: dict[str, str],
    options: dict[str, Any],
) -> Tuning:
    thresholds = thresholds or (_JACCARD_LEVELS if matching.method == "jaccard" else _COSINE_LEVELS)
    lowest = replace(matching, threshold=thresholds[0])
    with Run(documents, lowest, keep=linking["keep"], **options) as run:
        levels = find_levels(run, thresholds, linking["linkage"], examples)
        summary = run.summary()
    usual = min(levels, key=lambda level: abs(level.threshold - matching.threshold))
    summary |= {
        "threshold": usual.threshold,
        "linkage": linking["linkage"],
        "levels": [_describe(level, summary["documents"]) for level in levels],
    }
    settings = _settings(summary, matching, linking["keep"]) | matching.representation
    return Tuning(settings=settings, summary=summary, levels=levels, _bands=usual.bands)


def _describe(level: Level, documents: int) -> dict[str, Any]:
    return {
        **level._asdict(),
        "kept": documents - level.removed,
        **asdict(level.bands),
        "examples": [example._asdict() for example in level.examples],
    }


def _search(
    documents: Any,
    cluster: str,
    matching: Matching,
    grid: Grid,
    keep: str,
    reading: Any,
    resources: dict[str, Any],
) -> Tuning:
    started, rule, threads = time.perf_counter(), KeepRule.parse(keep), resources["threads"]
    embedded = grid.representation.get("embedding_column")
    columns = list(dict.fromkeys([cluster, *rule.columns, *filter(None, [embedded])]))
    with Corpus(documents, reading, columns=columns, threads=threads) as corpus:
        labelled = Labelled.of(read := corpus.read(), cluster)
    rows, known = labelled.sample(rule, matching.seed), int(np.count_nonzero(labelled.truth >= 0))
    if len(rows) < known:
        warn(
            f"The search uses a sample by cluster, {len(rows):,} of {known:,} labelled rows. It "
            "holds fewer look-alikes than the whole, so its threshold may be a little low."
        )
    if len(read) > _LARGE and not grid.thresholds:
        grid = replace(grid, least=_LEAST_IF_LARGE)
        warn(
            f"With over {_LARGE:,} rows, thresholds under {grid.least[0]} (cosines: "
            f"{grid.least[1]}) would be slow and are not tried. Set thresholds to try them."
        )
    picked = number_array(rows)
    embeddings = read.columns[embedded].take(picked) if embedded else None
    texts, truth = read.texts.take(picked), labelled.truth[rows]
    found = search(texts, embeddings, truth, grid, matching.seed, threads)

    best = found.trials[0]
    settings = _settings(best._asdict(), matching, keep) | grid.options_of(best.method)
    score, removed = labelled.score(settings, **resources)
    command = dedupe_command(documents, corpus, settings | reading)
    scores: dict[str, Any] = {"score": score, "held_out_score": found.held_out_score}
    summary = {
        "documents": len(read),
        "labelled": known,
        "searched": len(rows),
        "skipped": corpus.skipped,
        "tried": found.tried,
        "folds": found.folds,
        **best._asdict(),
        **scores,
        "removed": removed,
        "command": command,
        "trials": [trial._asdict() for trial in found.trials],
        "seconds": round(time.perf_counter() - started, 3),
    }
    bands = band_plan(replace(matching, method=best.method, threshold=best.threshold))
    return Tuning(
        settings=settings,
        summary=summary,
        trials=found.trials,
        **scores,
        command=command,
        _bands=bands,
    )


def _settings(chosen: dict[str, Any], matching: Matching, keep: str) -> dict[str, Any]:
    """The keywords of `dedupe`, less those that are at their defaults."""
    settings = {name: chosen[name] for name in ("method", "shingle", "threshold", "linkage")}
    settings |= {"keep": keep, "recall": matching.recall, "seed": matching.seed}
    return {
        name: value for name, value in settings.items() if value not in (None, _DEFAULTS.get(name))
    }

"""`docsim.dedupe` and `docsim.pairs`, on this machine or on a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

from docsim.core.monitor import warn
from docsim.duplicates.pipeline import find_duplicates, find_pairs
from docsim.duplicates.results import Duplicates, Pairs, pandas_index_of
from docsim.duplicates.run import Run, RunOptions
from docsim.duplicates.safety.remedies import as_keywords, message
from docsim.errors import require_keywords
from docsim.io import Outputs, writes_skipped
from docsim.methods import DEFAULT_KEEP, DEFAULT_LINKAGE, MethodSpec


class PairsOptions(RunOptions, total=False):
    """All the keywords of `pairs`, as the command line passes them too."""

    method: str | None
    threshold: float | None
    shingle: str
    recall: float
    seed: int
    against: Any


class DedupeOptions(PairsOptions, total=False):
    """All the keywords of `dedupe`."""

    linkage: str
    keep: str


@dataclass(frozen=True)
class Destinations:
    """The files of a run. They are checked before the work, and appear together or not at all."""

    kept: str | None = None
    removed: str | None = None
    table: str | None = None
    report: str | None = None
    write_report: Callable[[Duplicates, Outputs, str], None] | None = None


@writes_skipped
def dedupe(
    documents: Any,
    *,
    method: str | None = None,
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float = 0.99,
    seed: int = 1,
    linkage: str = DEFAULT_LINKAGE,
    keep: str = DEFAULT_KEEP,
    against: Any = None,
    **options: Unpack[RunOptions],
) -> Duplicates:
    """Find the rows that duplicate others.

    If some removed rows look like no duplicates, it warns, and says so in `summary["warnings"]`.

    Args:
        documents: a list of texts or of rows, an array, a series, a frame, a table or a path.
        method: `jaccard` of shingles (the default), or the cosine of `bow`, `tfidf`, `embedding`
            (the default if you bring your own vectors) or `hybrid` vectors. `exact` wants the same
            text, and `containment` is the share of the shorter text's shingles in the longer.
            `learned` is a trained model's probability that two rows are one document.
        threshold: the least similarity of a match; 0.7 for shingles, 0.9 for the cosine and 0.5
            for `learned`.
        shingle: `word:N`, `char:N`, or `auto` for `char:5` on short texts and else `word:5`.
        recall: the least chance of finding a pair that lies exactly at the threshold.
        linkage: `direct` removes a row only if it matches a kept row, and names the most similar,
            the earliest on a tie. `connected` keeps one row of all that matches connect.
            `average` merges clusters while their mean similarity reaches the threshold; unless you
            give a linkage, `learned` uses that.
        keep: the order of preference: `first`, `last`, `longest`, `shortest`, `max:COLUMN` or
            `min:COLUMN`. Unless you give one, `containment` keeps the longest.
        against: other documents, or an `Index`. Rows are then matched against these only.
        options: `normalize`, the text rules: `standard`, `strict` (case and symbols count) or
            `loose` (accents and HTML do not count either); `key`, a column of identifiers:
            equal keys always match, and different ones never; `within`, columns that must be equal
            for rows to match; `decisions`, a table or a list of `(a, b, duplicate)` that binds;
            how to read (`text`, `id`, `format`, `on_error`, ...); for the cosine methods
            `vectors`, `stop_words`, `mix`, `encoder` and `embedding_column`; `rerank="wmd"` with
            `max_distance` and `word_weights`; and `threads`, `memory`, `work_dir`, `scheduler`.

    >>> texts = ["The red kite hunts at dawn.", "A heron waits.", "the RED kite hunts at dawn"]
    >>> result = dedupe(texts)
    >>> result.duplicate_of.tolist()
    [-1, -1, 0]
    >>> result.filter(texts)
    ['The red kite hunts at dawn.', 'A heron waits.']
    """
    require_keywords("dedupe", options, RunOptions)
    keywords: DedupeOptions = {
        "method": method,
        "threshold": threshold,
        "shingle": shingle,
        "recall": recall,
        "seed": seed,
        "linkage": linkage,
        "keep": keep,
        "against": against,
        **options,
    }
    result = run_dedupe(documents, keywords)
    for warning in result.summary["warnings"]:
        warn(message(warning, as_keywords))
    return result


@writes_skipped
def pairs(
    documents: Any,
    *,
    method: str | None = None,
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float = 0.99,
    seed: int = 1,
    against: Any = None,
    **options: Unpack[RunOptions],
) -> Pairs:
    """Find every pair of rows at or above the threshold. The options are those of `dedupe`.

    >>> found = pairs(["a b c d", "x y z", "a b c e"], shingle="word:1", threshold=0.5)
    >>> found.to_arrow().to_pylist()
    [{'a': 0, 'b': 2, 'similarity': 0.6}]
    """
    require_keywords("pairs", options, RunOptions)
    keywords: PairsOptions = {
        "method": method,
        "threshold": threshold,
        "shingle": shingle,
        "recall": recall,
        "seed": seed,
        "against": against,
        **options,
    }
    return run_pairs(documents, keywords)


def run_dedupe(
    documents: Any, options: DedupeOptions, to: Destinations | None = None
) -> Duplicates:
    """`dedupe`, for Python and for the shell, which also names files to write."""
    spec, files = MethodSpec.of("dedupe", options), to or Destinations()
    linkage = spec.linkage(options.get("linkage", DEFAULT_LINKAGE))
    keep = options.get("keep", DEFAULT_KEEP)
    if options.get("against") is None:  # where no rule plays a part, the cheapest will do
        keep = spec.keep(keep)
    with (
        Run(documents, spec, options, against=options.get("against"), keep=keep) as run,
        run.outputs(
            records=[files.kept, files.removed], tables=[files.table], other=[files.report]
        ) as outputs,
    ):
        result, hashed = find_duplicates(run, linkage)
        if files.table:
            outputs.write_table(files.table, result.to_arrow())
        for path, rows in ((files.removed, ~result.kept), (files.kept, result.kept)):
            if path:
                hashed.write_rows(outputs, path, rows)
        # A notebook shows a few texts, unless those would have to come from workers.
        if files.report or (to is None and run.backend.holds_texts):
            from docsim.duplicates.reporting.excerpts import with_examples
            from docsim.duplicates.reporting.follow_up import with_follow_up

            result = with_examples(result, run, hashed, linkage=linkage, keep=keep)
            result = with_follow_up(result, run, hashed, documents, options, at_once=bool(to))
        if files.report and files.write_report:
            files.write_report(result, outputs, files.report)
        corpus, origin = run.inputs.corpus, run.inputs.origin
        input_format = corpus.shard(0).source.format
    index = pandas_index_of(documents)
    is_whole = index is not None and len(index) == len(result)  # bad rows may have been skipped
    return replace(
        result,
        summary=result.summary | {"seconds": run.seconds},
        _pandas_index=index if is_whole else None,
        _id_column=corpus.id_column,
        _origin=origin,
        _was_piped=origin is None and bool(corpus.files),
        _input_format=input_format,
    )


def run_pairs(documents: Any, options: PairsOptions, to: Destinations | None = None) -> Pairs:
    """`pairs`, for Python and for the shell, which may name a `table` to write."""
    spec, table = MethodSpec.of("pairs", options), to.table if to else None
    with (
        Run(documents, spec, options, against=options.get("against")) as run,
        run.outputs(tables=[table]) as outputs,
    ):
        result, hashed = find_pairs(run)
        if table:
            outputs.write_table(table, result.to_arrow())
        if to is None and run.backend.holds_texts:
            from docsim.duplicates.reporting.excerpts import with_examples

            result = with_examples(result, run, hashed)
    return replace(result, summary=result.summary | {"seconds": run.seconds})

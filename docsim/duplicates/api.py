"""`docsim.dedupe` and `docsim.pairs`, on this machine or on a Dask cluster."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from docsim.core.lazy import light_dataclass
from docsim.core.monitor import warn
from docsim.duplicates.pipeline import find_duplicates, find_pairs
from docsim.duplicates.results import Duplicates, Pairs
from docsim.duplicates.run import Run, Search
from docsim.duplicates.safety.remedies import as_keywords, message
from docsim.execution.row_results import pandas_index_of
from docsim.io import Outputs, writes_skipped
from docsim.io.formats.splits import split_sizes
from docsim.methods import MethodSpec
from docsim.options import (
    KEEP,
    LINKAGE,
    RECALL,
    SEED,
    Columns,
    Conflicts,
    Data,
    DedupeMethod,
    EncoderSource,
    FilePath,
    Keep,
    Linkage,
    Normalization,
    OnError,
    Reranker,
    RunOptions,
    Scheduler,
    Size,
    StopWords,
    VectorSource,
    WordWeighting,
)


@light_dataclass
class Destinations:
    """The output files of a run. They appear together or not at all."""

    kept: str | None = None
    removed: str | None = None
    table: str | None = None
    report: str | None = None
    write_report: Callable[[Any, Outputs, str], None] | None = None
    annotated: str | None = None


@writes_skipped
def dedupe(
    documents: Data,
    *,
    method: DedupeMethod | None = None,
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float = RECALL,
    seed: int = SEED,
    linkage: Linkage = LINKAGE,
    keep: Keep = KEEP,
    against: Data | None = None,
    seen: FilePath | None = None,
    normalize: Normalization | None = None,
    conflicts: Conflicts | None = None,
    key: str | None = None,
    within: Columns | None = None,
    decisions: Data | None = None,
    encoder: EncoderSource | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    embedding_column: str | None = None,
    mix: float | None = None,
    rerank: Reranker | None = None,
    max_distance: float | None = None,
    word_weights: WordWeighting | None = None,
    text: Columns | None = None,
    id: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
    memory: Size | None = None,
    work_dir: FilePath | None = None,
    scheduler: Scheduler | None = None,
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
        seed: the seed of the hash functions.
        linkage: `direct` removes a row only if it matches a kept row, and names the most similar,
            the earliest on a tie. `connected` keeps one row of all that matches connect.
            `average` merges clusters while their mean similarity reaches the threshold; unless you
            give a linkage, `learned` uses that.
        keep: the order of preference: `first`, `last`, `longest`, `shortest`, `max:COLUMN`,
            `min:COLUMN` or `order:COLUMN=a,b,c`; or a list, whose later rules break ties. Unless
            you give one, `containment` keeps the longest.
        against: other documents, or an `Index`. Rows are then matched against these only.
        seen: the folder of an index of earlier batches, which is created if it is missing. Rows
            that match it go too, and the kept rows are added to it.
        normalize: the text rules: `standard`, `strict` (case and symbols count) or `loose`
            (accents and HTML do not count either).
        conflicts: with `check`, two records do not match if a field that both have says something
            else. It is the default where docsim composed the text, or took a column that may be
            only part of the record. `ignore` goes by the texts alone.
        key: a column of identifiers. Equal keys always match, and different ones never.
        within: columns that must be equal for rows to match.
        decisions: your own answers, which bind: a table or a list of `(a, b, duplicate)`.
        encoder: a sentence encoder: its name on Hugging Face, its folder, a model or a function.
            Under `learned`, its cosine is more evidence.
        vectors: word vectors: a file, a folder, a mapping or gensim's `KeyedVectors`.
        stop_words: the words to leave out: `english`, `none`, a file or a list.
        embedding_column: a column of your own document vectors.
        mix: the share of TF-IDF in `hybrid`.
        rerank: `wmd`, to judge each match by Word Mover's Distance too.
        max_distance: the greatest Word Mover's Distance of a match, from 0 to 2.
        word_weights: what a word weighs in Word Mover's Distance.
        text: the text column, or several to join. It is found if not given.
        id: the id column. Without one, rows count from 0.
        format: the format of files whose name does not tell; `files` makes each one document.
        encoding: the text encoding of files. It is detected if not given.
        delimiter: the separator of CSV cells. It is detected if not given.
        header: whether a table's first row names its columns.
        sheet: the sheet of an Excel workbook.
        on_error: whether to `stop` at a bad row (the default), or to `skip` and count it.
        skipped: a file in which to list the rows that were skipped.
        max_record_size: the size above which a record is a bad row.
        threads: how many threads to use; by default one a core.
        memory: the size, such as `4GB`, beyond which to spill to disk.
        work_dir: the folder in which to spill, and from which to resume after a kill.
        scheduler: where to run on Dask: `local`, an address or a `Client`.

    >>> texts = ["The red kite hunts at dawn.", "A heron waits.", "the RED kite hunts at dawn"]
    >>> result = dedupe(texts)
    >>> result.duplicate_of.tolist()
    [-1, -1, 0]
    >>> result.filter(texts)
    ['The red kite hunts at dawn.', 'A heron waits.']
    """
    result = run_dedupe(documents, RunOptions.of(locals()))
    for warning in result.summary["warnings"]:
        warn(message(warning, as_keywords))
    return result


@writes_skipped
def pairs(
    documents: Data,
    *,
    method: DedupeMethod | None = None,
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float = RECALL,
    seed: int = SEED,
    against: Data | None = None,
    normalize: Normalization | None = None,
    conflicts: Conflicts | None = None,
    key: str | None = None,
    within: Columns | None = None,
    decisions: Data | None = None,
    encoder: EncoderSource | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    embedding_column: str | None = None,
    mix: float | None = None,
    rerank: Reranker | None = None,
    max_distance: float | None = None,
    word_weights: WordWeighting | None = None,
    text: Columns | None = None,
    id: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
    memory: Size | None = None,
    work_dir: FilePath | None = None,
    scheduler: Scheduler | None = None,
) -> Pairs:
    """Find every pair of rows at or above the threshold. The options are those of `dedupe`.

    >>> found = pairs(["a b c d", "x y z", "a b c e"], shingle="word:1", threshold=0.5)
    >>> found.to_arrow().to_pylist()
    [{'a': 0, 'b': 2, 'similarity': 0.6}]
    """
    return run_pairs(documents, RunOptions.of(locals()))


def run_dedupe(documents: Any, options: RunOptions, to: Destinations | None = None) -> Duplicates:
    """Run `dedupe`. The command line also names the files to write."""
    spec, files = MethodSpec.of("dedupe", vars(options)), to or Destinations()
    linkage = spec.linkage(options.linkage)
    # Against a reference no keep rule plays a part, so the method's costlier one is not needed.
    keep = spec.keep(options.keep) if options.against is None else options.keep
    row_paths = [files.kept, files.annotated, files.removed]
    with Run(documents, spec, options, keep=keep, row_paths=row_paths) as run:
        with run.check_outputs(
            records=row_paths,
            tables=[files.table],
            other=[files.report],
            widened=[files.annotated],
        ) as outputs:
            result, search = find_duplicates(run, linkage)
            # A notebook shows a few texts, unless those would have to come from workers.
            if files.report or (to is None and not run.executor.is_distributed):
                from docsim.duplicates.reporting.excerpts import with_removal_examples
                from docsim.duplicates.reporting.near_misses import with_follow_up

                rules = keep if isinstance(keep, str) else ", then ".join(keep)
                result = with_removal_examples(result, search, linkage=linkage, keep=rules)
                result = with_follow_up(result, search, documents, at_once=bool(to))
            if run.seen:
                from docsim.duplicates.seen.adding import finish_batch

                result, index = finish_batch(result, search, run.seen)
            _write(result, search, outputs, files)
        # The index comes last, so that it never holds a batch whose output is lost.
        if run.seen and index is not run.seen.contents:
            index.write(run.seen.folder)
        corpus, origin = run.inputs.corpus, run.inputs.origin
        input_format = corpus.shard(0).source.format
    return replace(
        result,
        summary=result.summary | {"seconds": run.seconds},
        _pandas_index=pandas_index_of(documents, len(result)),
        _splits=None if corpus.files else split_sizes(documents),
        _id_column=corpus.id_column,
        _origin=origin,
        _was_piped=origin is None and bool(corpus.files),
        _input_format=input_format,
    )


def _write(result: Duplicates, search: Search, outputs: Outputs, files: Destinations) -> None:
    if files.table:
        outputs.write_table(files.table, result.to_arrow())
    for path, rows in ((files.removed, ~result.kept), (files.kept, result.kept)):
        if path:
            search.rows.write_rows(outputs, path, rows)
    if files.annotated:
        every = np.broadcast_to(True, len(result))
        search.rows.write_rows(outputs, files.annotated, every, result._annotations())
    if files.report and files.write_report:
        files.write_report(result, outputs, files.report)


def run_pairs(documents: Any, options: RunOptions, to: Destinations | None = None) -> Pairs:
    """Run `pairs`. The command line may also name a `table` to write."""
    spec, table = MethodSpec.of("pairs", vars(options)), to.table if to else None
    with Run(documents, spec, options) as run:
        outputs = run.claim_outputs(tables=[table])
        result, search = find_pairs(run)
        if table:
            outputs.write_table(table, result.to_arrow())
        if to is None and not run.executor.is_distributed:
            from docsim.duplicates.reporting.excerpts import with_pair_examples

            result = with_pair_examples(result, search)
    return replace(result, summary=result.summary | {"seconds": run.seconds})

"""`docsim.sample`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.errors import UsageError, require_count
from docsim.execution.context import Origin, RunContext, absolute_paths, index_named
from docsim.execution.row_results import pandas_index_of
from docsim.exploring.corpus import CorpusGraph
from docsim.exploring.sample.covering import Demand, cover, totals_by_nearest
from docsim.exploring.sample.earlier import (
    EarlierRows,
    open_beside,
    taken_nodes,
    with_earlier_rows,
)
from docsim.exploring.sample.results import Sampled
from docsim.exploring.source import CorpusSource
from docsim.index.contents import Contents
from docsim.index.index import Index
from docsim.index.snapshot import is_index, require_outside
from docsim.io import Corpus, Paths, take, writes_skipped
from docsim.io.formats.splits import split_sizes
from docsim.options import (
    SEED,
    Columns,
    Data,
    EncoderSource,
    ExploreMethod,
    FilePath,
    ModelSource,
    Normalization,
    OnError,
    RunOptions,
    Size,
    StopWords,
    VectorSource,
)

if TYPE_CHECKING:
    from docsim.exploring.sample.doubt import Classifier

_DOUBT_STEPS = 1000
_ONE_INDEX = "`--against` takes files, or one index. Add the others to the index first."


@writes_skipped
def sample(
    documents: Data,
    n: int,
    *,
    against: Data | None = None,
    model: ModelSource | None = None,
    method: ExploreMethod | None = None,
    seed: int = SEED,
    normalize: Normalization | None = None,
    encoder: EncoderSource | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    embedding_column: str | None = None,
    mix: float | None = None,
    text: Columns | None = None,
    id: str | None = None,
    label: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> Sampled:
    """Choose rows that cover a corpus, to label or as a diverse subset.

    Blank rows, and near-duplicates of a chosen or labelled row, are never chosen. If that leaves
    fewer than `n`, all of them are returned, with a warning.

    Args:
        documents: a path, a list of texts or of rows, a frame or a table. Or an `Index` or its
            folder, whose settings are then the defaults.
        n: how many rows to choose.
        against: rows that are chosen or labelled already, in any of those forms. The sample covers
            what they leave uncovered.
        model: a fitted `KNNClassifier`, a saved one's folder, or labelled rows to train one on.
            Rows that it is unsure of are preferred, and its training rows count as for `against`.
        label: the label column of the rows in `model`.

    The other options are as for `topics`.

    >>> texts = ["My card was declined.", "The parcel is late.", "Card declined again!",
    ...          "Where is my parcel?"]
    >>> sample(texts, 2).filter(texts)
    ['My card was declined.', 'The parcel is late.']
    >>> sample(texts, 1, against=["The shop declined my card."]).position.tolist()
    [1]
    """
    return run_sample(documents, RunOptions.of(locals()))


def run_sample(documents: Any, options: RunOptions, output: str | None = None) -> Sampled:
    """Run `sample`. The command line may also name a file for the chosen rows."""
    n, inputs = require_count("n", options.n), (documents, options.against, options.model)
    if sum(it == "-" for side in inputs for it in _shell_paths(side)) > 1:
        raise UsageError("Standard input can be read only once. Name a file for the others.")
    with RunContext(options) as context:
        is_alone = options.against is None and options.model is None
        source = CorpusSource.open(documents, context, is_alone=is_alone)
        against, model = _open_against(source, context), _open_model(source, context)
        for folder in _index_folders(options):
            require_outside(folder, [output])
        outputs = context.claim_outputs(**{"records" if source.corpus else "tables": [output]})

        earlier = [] if against is None else [EarlierRows.of(against, source.embedding_column)]
        classifier = None
        if model is not None:
            from docsim.exploring.sample.doubt import Classifier

            classifier = Classifier.of(model, options, source.embedding_column)
            earlier.append(classifier.training_rows)
        contents = source.contents()
        rows = contents.collection
        for some in earlier:
            contents = with_earlier_rows(contents, some)
        corpus = CorpusGraph.of(contents, source.spec.seed)
        position, sizes, counts = _choose(corpus, len(rows), n, classifier)
        summary = counts | {
            "skipped": source.corpus.skipped if source.corpus else 0,
            "method": contents.method.name,
        }
        if len(position) < n:
            _warn_of_shortfall(summary)
        result = Sampled(
            position,
            sizes,
            rows.ids,
            summary,
            take(rows.texts, position),
            source.corpus.id_column if source.corpus else None,
            pandas_index_of(documents, len(rows)),
            _origin(source),
            split_sizes(documents),
        )
        if output and source.corpus:
            outputs.write_kept(output, source.corpus, result.kept)
        elif output:
            outputs.write_table(output, pa.table(rows.records(np.sort(position))))
    summary["seconds"] = context.seconds
    return result


def _choose(
    corpus: CorpusGraph, size: int, n: int, classifier: "Classifier | None"
) -> tuple[Array, Array, dict[str, Any]]:
    """Choose among the first `size` documents. Returns their positions, sizes and the counts."""
    nodes, is_taken = corpus.node[:size], taken_nodes(corpus, size)
    copies = np.bincount(nodes[nodes >= 0], minlength=len(is_taken))
    # A longer text teaches a classifier more words for the price of one label.
    words = np.diff(corpus.counts.rows.indptr)[corpus.firsts].clip(min=1)
    demand = Demand(copies, words / (words + np.median(words)), is_taken)
    if classifier:
        doubts = np.zeros(len(is_taken))
        doubts[~is_taken] = classifier.doubts(corpus.contents, corpus.firsts[~is_taken])
        steps = np.rint(doubts * _DOUBT_STEPS).astype(np.int64).clip(min=1)
        demand = Demand(copies * steps, demand.preference * steps, is_taken)
    chosen = sizes = cover(corpus.points, corpus.graph, demand, n, corpus.seed, corpus.threads)
    if len(chosen):
        centers = np.concatenate([chosen, np.flatnonzero(is_taken)])
        sizes = totals_by_nearest(corpus.points, corpus.graph, centers, copies, corpus.threads)
    counts = {
        "documents": size,
        "requested": n,
        "chosen": len(chosen),
        "blank": int(np.count_nonzero(nodes < 0)),
        "near_duplicates": int((copies[~is_taken] - 1).sum()),
        "already_chosen": int(copies[is_taken].sum()),
    }
    return corpus.firsts[chosen], sizes[: len(chosen)], counts


def _warn_of_shortfall(summary: dict[str, Any]) -> None:
    causes = {
        "already_chosen": "chosen or labelled already, or near-duplicates of such rows",
        "near_duplicates": "near-duplicates of rows in the sample",
        "blank": "blank or without a known word",
    }
    others = "; ".join(f"{cause}: {summary[it]:,}" for it, cause in causes.items() if summary[it])
    why = f"The others are {others}." if others else "The input has no more."
    warn(f"The sample has only {summary['chosen']:,} of {summary['requested']:,} rows. {why}")


def _open_against(source: CorpusSource, context: RunContext) -> Corpus | Contents | None:
    against, threads = source.options.against, source.options.threads
    index = index_named(against, threads, refusal=_ONE_INDEX)
    if against is None or index is not None:
        return index
    return open_beside(against, source, context, labels=False)


def _open_model(source: CorpusSource, context: RunContext) -> Any:
    """Open `model` if it is labelled rows. An estimator or an index is returned as it is."""
    model = source.options.model
    if isinstance(model, Paths) and any(map(is_index, model.paths)):
        if len(model.paths) > 1:
            raise UsageError(
                "`--model` takes files, or one index. Add the others to the index first."
            )
        return model.paths[0]
    is_ready = hasattr(type(model), "predict") or isinstance(model, Index) or is_index(model)
    if model is None or is_ready:
        return model
    return open_beside(model, source, context, labels=True)


def _shell_paths(given: Any) -> Any:
    return given.paths if isinstance(given, Paths) else ()


def _index_folders(options: RunOptions) -> list[str]:
    return list(filter(is_index, absolute_paths(options.against) + absolute_paths(options.model)))


def _origin(source: CorpusSource) -> Origin | None:
    """Return how to read the input's files again, or None if it has none."""
    fingerprint, options = source.corpus and source.corpus.fingerprint(), source.options
    if not fingerprint:
        return None
    others, folders = absolute_paths(options.against), _index_folders(options)
    others += absolute_paths(options.model)
    return Origin(
        paths=absolute_paths(source.documents),
        reading=options.reading,
        columns=list(filter(None, [source.spec.embedding_column])),
        remembered=None,
        threads=options.threads,
        fingerprint=fingerprint,
        reference_paths=[it for it in others if it not in folders],
        index_folder=Path(folders[0]) if folders else None,
        command="sample",
    )

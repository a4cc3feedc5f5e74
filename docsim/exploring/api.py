"""`docsim.topics` and `docsim.explore`."""

from collections.abc import Callable, Sequence
from operator import call
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.resources import ordered_map
from docsim.errors import UsageError, require_count
from docsim.execution.context import RunContext
from docsim.execution.row_results import pandas_index_of
from docsim.exploring.communities import MOST_TOPICS
from docsim.exploring.document_map import DocumentMap, MapContents, TopicLevel
from docsim.exploring.graph import NeighborGraph
from docsim.exploring.layout import lay_out
from docsim.exploring.source import CorpusSource
from docsim.exploring.topics import MAIN, TopicModel, Topics, counts_of
from docsim.io import Outputs, take, writes_skipped
from docsim.io.arrow import number_array, struct_lists
from docsim.io.outputs import renamed_to_avoid_clashes
from docsim.options import (
    SEED,
    Columns,
    Data,
    EncoderSource,
    ExploreMethod,
    FilePath,
    Normalization,
    OnError,
    RunOptions,
    Size,
    StopWords,
    VectorSource,
)

_NEIGHBORS_ON_THE_MAP = 10


@writes_skipped
def topics(
    documents: Data,
    n: int | None = None,
    *,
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
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> Topics:
    """Group documents into topics, and name each topic.

    Args:
        documents: a path, a list of texts or of rows, a frame or a table. Or an `Index` or its
            folder, whose settings are then the defaults.
        n: the number of topics, up to 1,000; by default as many as the documents form.
        method: `bow`, `tfidf`, `embedding` or `hybrid`. The default is `hybrid`, or `embedding` if
            you bring your own document vectors.

    The other options are as for `Index.build`.

    >>> found = topics(["My card was declined.", "The parcel is late.", "Card declined again!",
    ...                 "Where is my parcel?"])
    >>> found.topic.tolist(), found.names
    ([0, 1, 0, 1], ['card, declined, again', 'parcel, late'])
    >>> found.assign("The parcel has not arrived").topic.tolist()
    [1]
    """
    return run_topics(documents, RunOptions.of(locals()))


@writes_skipped
def explore(
    documents: Data,
    n: int | None = None,
    *,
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
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> DocumentMap:
    """Make an interactive map of documents, with their topics and nearest neighbours.

    A notebook shows the result as the map. The options are those of `topics`.

    >>> explore(["My card was declined.", "The parcel is late."]).to_arrow().column_names
    ['text', 'x', 'y', 'topic', 'name', 'typicality', 'neighbors']
    """
    return run_explore(documents, RunOptions.of(locals()))


def run_topics(
    documents: Any, options: RunOptions, output: str | None = None, level: str | None = None
) -> Topics:
    """Run `topics`. The command line may also name a table to write, and another level."""
    with RunContext(options) as context:
        n, source = _checked(options.n), CorpusSource.open(documents, context)
        outputs = context.claim_outputs(tables=[output])
        found = _find_topics(source, n)
        found = getattr(found, level) if level else found
        if output:
            outputs.write_table(output, found.to_arrow())
    found.summary["seconds"] = context.seconds
    return found


def run_explore(
    documents: Any,
    options: RunOptions,
    tables: Sequence[str] = (),
    pages: Sequence[str] = (),
    write_page: Callable[[DocumentMap, Outputs, str], None] | None = None,
) -> DocumentMap:
    """Run `explore`. The command line also names the files to write."""
    with RunContext(options) as context:
        n, source = _checked(options.n), CorpusSource.open(documents, context)
        role = "records" if source.corpus else "tables"
        outputs = context.claim_outputs(**{role: tables}, other=pages, widened=tables)
        found = _find_topics(source, n)
        rows, neighbors = source.table(), found._model.corpus.document_neighbors()
        contents = _map_contents(found, neighbors, source.title, source.other_columns(rows))
        added = _added_columns(found, contents, neighbors)
        added = renamed_to_avoid_clashes(added, rows.column_names)
        for field, column in zip(added.schema, added.columns, strict=True):
            rows = rows.append_column(field, column)
        # Through Arrow, a frame would lose its categories and its columns of mixed objects.
        is_frame = found._pandas_index is not None and documents.ndim == 2
        frame = documents.copy() if is_frame else None
        result = DocumentMap(found.summary, contents, rows, found._pandas_index, frame)
        for path in tables:
            if source.corpus:
                outputs.write_kept(path, source.corpus, np.ones(len(rows), bool), extra=added)
            else:
                outputs.write_table(path, rows)
        for path in pages:
            assert write_page
            write_page(result, outputs, path)
    found.summary["seconds"] = context.seconds
    return result


def _checked(n: int | None) -> int | None:
    if n is not None and (n := require_count("n", n)) > MOST_TOPICS:
        raise UsageError(f"n must be at most {MOST_TOPICS:,}; got {n:,}.")
    return n


def _find_topics(source: CorpusSource, n: int | None) -> Topics:
    corpus = source.graph()
    model, documents = TopicModel.of(corpus, n), corpus.contents.collection
    levels = tuple(corpus.by_document(level, -1) for level in model.levels)
    summary = {
        **counts_of(levels[MAIN]),
        "topics": model.count(MAIN),
        "near_duplicates": int(np.count_nonzero(corpus.node >= 0)) - len(corpus.firsts),
        "skipped": source.corpus.skipped if source.corpus else 0,
        "method": corpus.contents.method.name,
    }
    index = pandas_index_of(source.documents, len(documents))
    texts = documents.texts
    return Topics(documents.ids, summary, model, levels, texts, corpus.rows, corpus.firsts, index)


def _map_contents(
    found: Topics, neighbors: NeighborGraph, title: str, columns: dict[str, pa.Array]
) -> MapContents:
    model, nearest = found._model, np.s_[:, :_NEIGHBORS_ON_THE_MAP]
    # Each of the two keeps only about one core busy.
    steps: list[Any] = [lambda: lay_out(model), lambda: model.names]
    points, names = ordered_map(call, steps, model.corpus.threads)
    coarser, main, finer = map(TopicLevel, found._levels, names)
    return MapContents(
        title=title,
        ids=found.ids,
        texts=found._texts,
        columns=columns,
        points=points,
        levels=(coarser, main, finer),
        typicality=np.nan_to_num(found.typicality),
        cluster=model.corpus.cluster,
        neighbors=neighbors.position[nearest].astype(np.int32),
        similarities=neighbors.similarity[nearest].copy(),
        terms=model.corpus.terms(),
        words=model.corpus.counts.vocabulary.words,
    )


def _added_columns(found: Topics, contents: MapContents, neighbors: NeighborGraph) -> pa.Table:
    """Return `x, y, topic, name, typicality, neighbors`."""
    is_edge = neighbors.position >= 0
    fields = {
        "id": take(found.ids, neighbors.position[is_edge]),
        "similarity": number_array(neighbors.similarity[is_edge].astype(float).round(6)),
    }
    lists = struct_lists(is_edge.sum(axis=1), fields)
    x, y = (number_array(axis.astype(float).round(6)) for axis in contents.points.T)
    table = found.to_arrow().drop_columns("id").append_column("neighbors", lists)
    return table.add_column(0, "x", x).add_column(1, "y", y)

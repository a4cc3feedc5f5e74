"""`docsim search`."""

import json
import shutil
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.matching import main_output
from docsim.cli.reading import labelled_reading_options
from docsim.cli.representation import given, json_option, method_options, threads_option
from docsim.cli.reranking import reranking_options
from docsim.cli.terminal import count_of, preview, print_json, print_table, say
from docsim.errors import UsageError
from docsim.index.options import METRICS
from docsim.wmd.options import Reranking

if TYPE_CHECKING:
    from docsim.index.hits import Hits
    from docsim.index.index import Index
    from docsim.io import Corpus

_QUERIES_SHOWN = 20
_LEAST_PREVIEW = 20


@click.command("search")
@click.argument("source")
@click.argument("query", required=False)
@click.option("--queries", metavar="FILE", help="Many queries, in any format that docsim reads.")
@click.option(
    "-k",
    type=click.IntRange(min=1),
    default=10,
    show_default=True,
    metavar="N",
    help="Hits a query.",
)
@click.option("-o", "--output", metavar="FILE", help="A table: query, rank, id, similarity.")
@click.option("--with-text", is_flag=True, help="Add each hit's label and text to that table.")
@method_options
@click.option(
    "--metric",
    type=click.Choice(METRICS),
    help="Rank vectors by this, and for a distance report it too.  [default: cosine]",
)
@click.option("--p", type=float, metavar="POWER", help="Of the metric minkowski.  [default: 2]")
@reranking_options
@labelled_reading_options
@threads_option
@json_option
def command(
    source: str,
    query: str | None,
    queries: str | None,
    output: str | None,
    with_text: bool,
    reading: Any,
    threads: int | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the documents most similar to a query.

    SOURCE is a file, folder or glob of documents, or an index, whose settings are then the
    defaults. Without -o, the hits go to standard output; a terminal gets a table with previews.

    \b
    Examples:
      docsim search tickets.csv "card was declined"
      docsim search tickets.docsim --queries new.jsonl -k 5 -o hits.csv
      docsim search tickets.docsim "Please cancel order 48213" --method jaccard
      docsim search tickets.csv "payment refused" --rerank wmd --stop-words english
    """
    started = time.perf_counter()
    if (query is None) == (queries is None):
        raise UsageError("Give either a QUERY, in quotes, or --queries FILE.")
    if source == queries == "-":
        raise UsageError("Standard input cannot be both the documents and the queries.")
    output = main_output(output, [], as_json=as_json)
    searching = given({name: options.pop(name) for name in ("k", "metric", "p", "algorithm")})
    wmd = {name: options.pop(name) for name in ("rerank", "candidates", "word_weights")}
    reranking = Reranking.of(**wmd)
    shortlist = reranking and reranking.shortlist(searching["k"])
    words = {name: options[name] for name in ("vectors", "stop_words")} if reranking else {}

    from docsim.index.index import Index
    from docsim.index.reading import as_queries, open_corpus
    from docsim.index.snapshot import is_index
    from docsim.io import Outputs, Paths

    with ExitStack() as stack:
        column, index, corpus, asked = options["embedding_column"], None, None, None
        if is_index(source):
            index = _open_index(source, output, threads, options, words)
            column = column or index._embedding_column
        else:
            labels = "label" in reading
            corpus = open_corpus(Paths([source]), reading, column, threads, labels=labels)
            stack.enter_context(corpus)
        if queries is not None:
            asked = stack.enter_context(_open_queries(queries, reading, column, threads))
        elif column:
            raise UsageError(
                f"The documents have their own embeddings, so a query needs one too: give "
                f"--queries FILE with the column {column!r}."
            )
        corpora = [each for each in (corpus, asked) if each]
        with Outputs([output], corpora, format=reading.get("format"), folders=[]) as outputs:
            questions = as_queries(asked or query, {}, column, threads)
            if index is None:
                index = Index.build(corpus, threads=threads, **_settings(options, words))
            if options["shingle"] and index.method != "jaccard":
                raise UsageError("--shingle applies to --method jaccard only.")
            if words:
                index._prepare_reranker(**words)
            hits = index.search(questions, **searching, **wmd)
            if output:
                outputs.write_table(output, hits.to_arrow(with_text=with_text))

    summary = _summary(index, hits, searching.get("metric"), time.perf_counter() - started)
    if reranking:
        summary |= wmd | {"candidates": shortlist or "all", "word_weights": reranking.word_weights}
    if as_json:
        print_json(summary if output else summary | {"hits": _as_json(hits, with_text)})
        return
    if not output:
        _show(hits, titled=query is None)
    _tell(summary, output)


def _settings(options: dict[str, Any], words: dict[str, Any], built: str = "") -> dict[str, Any]:
    """The options for the index, whose method is `built` unless they name one.

    Shingles have no use for `words`, so beside jaccard those are for the distance alone.
    """
    by_shingles = (options["method"] or built) == "jaccard"
    return given(options | dict.fromkeys(words if by_shingles else ()))


def _open_index(
    path: str,
    output: str | None,
    threads: int | None,
    options: dict[str, Any],
    words: dict[str, Any],
) -> "Index":
    from docsim.index.index import Index

    if output and Path(output).expanduser().resolve().is_relative_to(Path(path).resolve()):
        raise UsageError(f"{output} lies inside the index {path}. Choose another name.")
    index = Index.load(path, threads=threads)
    settings = _settings(options, words, index.method)
    if settings.pop("seed", index._collection.digester.seed) != index._collection.digester.seed:
        raise UsageError(f"{path} was built with another seed. Leave --seed out.")
    if settings.pop("embedding_column", None) and not index._embedding_column:
        raise UsageError(f"{path} was built without --embedding-column. Build it again with it.")
    variant = index._variant(**settings)
    if variant is not index and variant.method != "jaccard":
        say(f"{path} was built with other settings, so its vectors are made anew for this search.")
    return variant


def _open_queries(path: str, reading: Any, column: str | None, threads: int | None) -> "Corpus":
    """--text and --id name the columns of the documents; a file of queries may well lack them."""
    from docsim.index.reading import open_corpus
    from docsim.io import Paths

    def attempt(*ignored: str) -> "Corpus":
        options: Any = {name: reading[name] for name in reading if name not in ("label", *ignored)}
        with ExitStack() as stack:
            corpus = open_corpus(Paths([path]), options, column, threads, labels=False)
            stack.enter_context(corpus).shard(0)
            stack.pop_all()
        return corpus

    if not Path(path).is_file():  # a pipe cannot be tried twice
        return attempt()
    try:
        return attempt()
    except UsageError as first:
        for ignored in (["id"], ["text"], ["id", "text"]):
            with suppress(UsageError):
                corpus = attempt(*ignored)
                flags = " and ".join(f"--{name}" for name in ignored)
                say(f"{path} lacks the column of {flags}, so its own is used, if it has one.")
                return corpus
        raise first


def _summary(index: "Index", hits: "Hits", metric: str | None, seconds: float) -> dict[str, Any]:
    by_shingles = index.method == "jaccard"
    return {
        "documents": len(index),
        "queries": len(hits.known),
        "unknown": int((~hits.known).sum()),
        "k": hits.position.shape[1],
        "method": index.method,
        "shingle": str(index._collection.digester.shingle) if by_shingles else None,
        "metric": None if by_shingles else metric or "cosine",
        "algorithm": hits.algorithm,
        "seconds": round(seconds, 3),
    }


def _as_json(hits: "Hits", with_text: bool) -> list[Any]:
    from docsim.io.writers.tables import json_objects

    return list(map(json.loads, json_objects(hits.to_arrow(with_text=with_text))))


def _tell(summary: dict[str, Any], output: str | None) -> None:
    measure = f"{summary['shingle']} shingles" if summary["shingle"] else summary["metric"]
    queries = count_of(summary["queries"], "query", "queries")
    how = f"{summary['method']}, {measure}, {summary['algorithm']}"
    if "rerank" in summary:
        how += f", then WMD of {summary['candidates']} candidates"
    documents = count_of(summary["documents"], "document")
    say(f"Searched {documents} for {queries}: {how} ({summary['seconds']:.1f} s)")
    if output not in (None, "-"):
        say(f"  Hits     {output}")
    elif not output and summary["queries"] > _QUERIES_SHOWN:
        say(f"The first {_QUERIES_SHOWN} queries are shown; add -o FILE for all.")


def _show(hits: "Hits", *, titled: bool) -> None:
    """A table for each query with a known word, with previews as wide as the terminal allows."""
    table, k = hits.to_arrow(with_text=True), hits.position.shape[1]
    header, width = table.column_names[1:], shutil.get_terminal_size().columns
    for query in range(min(len(hits.known), _QUERIES_SHOWN) if k else 0):
        found = table.slice(query * k, k).to_pylist()
        title = preview(f"{found[0]['query']}: {hits._queries.texts[query].as_py() or ''}", width)
        if not hits.known[query]:
            if titled:
                click.echo(f"{title}\n(no known word)\n")
            continue
        rows = [[_cell(name, hit[name]) for name in header[:-1]] for hit in found]
        widths = [
            max(len(name), *(len(cell) for cell in cells if isinstance(cell, str)), 0) + 3
            for name, cells in zip(header, zip(*rows, strict=True), strict=False)
        ]
        room = max(width - sum(widths) - 1, _LEAST_PREVIEW)
        for row, hit in zip(rows, found, strict=True):
            row.append(preview(hit["text"], room))
        print_table(header, rows, title=title if titled else None)
        if titled:
            click.echo()


def _cell(name: str, value: Any) -> Any:
    return preview(str(value), 40) if name in ("id", "label") and value is not None else value

"""`docsim search`."""

import json
import os
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.hits import QUERIES_SHOWN, show_hits
from docsim.cli.options.help import SectionedCommand
from docsim.cli.options.matching import main_output
from docsim.cli.options.reading import labelled_reading_options
from docsim.cli.options.representation import given, json_option, method_options, threads_option
from docsim.cli.options.reranking import reranking_options
from docsim.cli.terminal import count_of, print_json, say
from docsim.errors import UsageError
from docsim.methods import MethodSpec
from docsim.neighbors.options import DOCUMENT_METRICS

if TYPE_CHECKING:
    from docsim.index.hits import Hits
    from docsim.index.index import Index


@click.command("search", cls=SectionedCommand)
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
@click.option(
    "--threshold",
    type=float,
    metavar="T",
    help="The least similarity of a hit. Under bm25 that is its score, and under bm25+embedding "
    "its standard deviations above the mean.",
)
@click.option("-o", "--output", metavar="FILE", help="A table: query, rank, id, similarity.")
@click.option("--with-text", is_flag=True, help="Add each hit's label and text to that table.")
@method_options
@click.option(
    "--metric",
    type=click.Choice(DOCUMENT_METRICS),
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
    k: int,
    threshold: float | None,
    output: str | None,
    with_text: bool,
    metric: str | None,
    p: float | None,
    algorithm: str | None,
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
      docsim search manual.jsonl "how do refunds work" --method bm25+embedding
      docsim search tickets.csv "payment refused" --rerank wmd --stop-words english
    """
    started = time.perf_counter()
    if (query is None) == (queries is None):
        raise UsageError("Give either a QUERY, in quotes, or --queries FILE.")
    if query and os.path.isfile(query):  # noqa: PTH113 (Path raises on a long query)
        say(
            f"Searching for the words of the name {query}; --queries reads a file.", label="Warning"
        )
    if source == queries == "-":
        raise UsageError("Standard input cannot be both the documents and the queries.")
    output = main_output(output, [], as_json=as_json)

    from docsim.index.contents import similarity_in_words
    from docsim.index.index import Index, contents_of
    from docsim.index.reading import as_queries, open_corpus
    from docsim.index.snapshot import is_index
    from docsim.io import Outputs, Paths

    with ExitStack() as stack:
        index = corpus = asked = remembered = None
        if is_index(source):
            index = _open_index(source, output, threads, options)
            spec = MethodSpec.of("search", options | {"method": index.method})
            contents = contents_of(index)
            column = spec.embedding_column or contents.embedding_column
            remembered = contents.collection.named
            reading = _for_queries(reading, has_file=queries is not None)
        else:
            spec = MethodSpec.of("search", options)
            column = spec.embedding_column
        reranking = spec.reranking  # refuses wrong options, so it comes before any reading
        shortlist = reranking and reranking.shortlist(k)
        if index is None:
            labels = "label" in reading
            corpus = open_corpus(Paths([source]), reading, column, threads, labels=labels)
            stack.enter_context(corpus)
        if queries is not None:
            asked = open_corpus(
                Paths([queries]),
                reading,
                column,
                threads,
                labels=False,
                companion=index is None,
                remembered=remembered,
            )
            stack.enter_context(asked)
        elif column:
            raise UsageError(
                f"The documents have their own embeddings, so a query needs one too: give "
                f"--queries FILE with the column {column!r}."
            )
        corpora = [each for each in (corpus, asked) if each]
        with Outputs([output], corpora, format=reading.get("format"), folders=[]) as outputs:
            questions = as_queries(asked or query, {}, column, threads)
            if index is None:
                index = Index.build(corpus, seed=spec.seed, threads=threads, **_settings(spec))
            words = {"vectors": spec.vectors, "stop_words": spec.stop_words}
            contents_of(index).reranking_words = words
            hits = index.search(
                questions,
                k,
                threshold=threshold,
                algorithm=algorithm,
                rerank=spec.rerank,
                candidates=spec.candidates,
                word_weights=spec.word_weights,
                **given({"metric": metric, "p": p}),
            )
            if output:
                outputs.write_table(output, hits.to_arrow(with_text=with_text))

    summary = _summary(index, hits, metric, time.perf_counter() - started)
    if threshold is not None:
        summary |= {"threshold": threshold, "found": len(hits)}
    if reranking:
        summary |= {
            "rerank": spec.rerank,
            "candidates": shortlist or "all",
            "word_weights": reranking.word_weights,
        }
    if as_json:
        print_json(summary if output else summary | {"hits": _as_json(hits, with_text)})
        return
    if not output:
        show_hits(hits, titled=query is None)
    _tell(summary, output, similarity_in_words(contents_of(index)))


def _settings(spec: MethodSpec) -> dict[str, Any]:
    """The options for the index. Under shingles, those about words are the re-ranker's alone."""
    words = {} if spec.method.kind == "shingles" else spec.options
    return {
        "method": spec.method.name,
        "shingle": spec.shingle,
        "stem": spec.stem,
        "normalize": spec.normalize,
        **words,
    }


def _open_index(
    path: str, output: str | None, threads: int | None, options: dict[str, Any]
) -> "Index":
    """The index as the options ask for it. Its own method is the default."""
    from docsim.index.index import Index, contents_of, index_of
    from docsim.index.snapshot import require_outside

    require_outside(path, [output])
    built = contents_of(Index.load(path, encoder=options["encoder"], threads=threads))
    if options["seed"] not in (None, built.collection.digester.seed):
        raise UsageError(f"{path} was built with another seed. Leave --seed out.")
    settings = options | {"encoder": None}  # the index has it by now
    if built.embedding_column:  # another name is then that of the queries' column
        settings["embedding_column"] = None
    variant = built.variant(**settings)
    if variant is not built and variant.vectors:
        say(f"{path} was built with other settings, so its vectors are made anew for this search.")
    return index_of(variant)


def _for_queries(reading: dict[str, Any], *, has_file: bool) -> dict[str, Any]:
    """An index holds its own columns, so only a file of queries has any to name."""
    unused = [
        name for name in (["label"] if has_file else ["text", "id", "label"]) if name in reading
    ]
    for name in unused:
        say(f"--{name} has no effect here, since the index holds its own {name}s.", label="Warning")
    return {name: value for name, value in reading.items() if name not in unused}


def _summary(index: "Index", hits: "Hits", metric: str | None, seconds: float) -> dict[str, Any]:
    from docsim.index.index import contents_of

    contents = contents_of(index)
    kind = contents.method.kind
    return {
        "documents": len(index),
        "queries": len(hits.known),
        "unknown": int((~hits.known).sum()),
        "k": hits.position.shape[1],
        "method": index.method,
        "shingle": str(contents.collection.digester.shingle) if kind == "shingles" else None,
        "metric": (metric or "cosine") if kind == "vectors" else None,
        "stem": contents.representation and contents.representation.stem,
        **contents.collection.rules.summary(),
        "algorithm": hits.algorithm,
        "seconds": round(seconds, 3),
    }


def _as_json(hits: "Hits", with_text: bool) -> list[Any]:
    from docsim.io.formats.spelling import json_objects

    return list(map(json.loads, json_objects(hits.to_arrow(with_text=with_text))))


def _tell(summary: dict[str, Any], output: str | None, similarity: str) -> None:
    measure = f"{summary['shingle']} shingles" if summary["shingle"] else summary["metric"]
    queries = count_of(summary["queries"], "query", "queries")
    how = ", ".join(filter(None, [summary["method"], measure, summary["algorithm"]]))
    if "normalize" in summary:
        how += f", {summary['normalize']} text rules"
    if "rerank" in summary:
        how += f", then WMD of {summary['candidates']} candidates"
    documents = count_of(summary["documents"], "document")
    say(f"Searched {documents} for {queries}: {how} ({summary['seconds']:.1f} s)")
    if summary["stem"]:
        say(f"  Score    {similarity} (--stem)")
    if "threshold" in summary:
        found = count_of(summary["found"], "hit")
        say(f"  Found    {found} with a similarity of at least {summary['threshold']:g}")
    if output not in (None, "-"):
        say(f"  Hits     {output}")
    elif not output and summary["queries"] > QUERIES_SHOWN:
        say(f"The first {QUERIES_SHOWN} queries are shown; add -o FILE for all.")

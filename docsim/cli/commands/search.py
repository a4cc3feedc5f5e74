"""`docsim search`."""

import json
import os
import shutil
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.config import print_record
from docsim.cli.flags import (
    EMBED,
    RERANK,
    Command,
    flag,
    flags,
    json_option,
    main_output,
    method_flag,
)
from docsim.cli.terminal import count_of, print_summary, print_table, say
from docsim.errors import UsageError, preview
from docsim.methods import SEARCH_RERANKERS, MethodSpec, Reranking
from docsim.options import HITS, READING_OPTIONS, Reading, RunOptions

if TYPE_CHECKING:
    from docsim.index.hits import Hits
    from docsim.index.index import Index

# The options of a search, and not of its index.
_RANKING = ("like", "unlike", "where", "threshold", "algorithm", "metric", "p")
QUERIES_SHOWN = 20
_MIN_PREVIEW = 20


@click.command("search", cls=Command)
@click.argument("source")
@click.argument("query", required=False)
@click.option("--queries", metavar="FILE", help="Many queries, in any format that docsim reads.")
@flags("like", "unlike", "where")
@flag("columns", help="Further columns of a file to show with the hits. An index has its own.")
@flag("k", type=click.IntRange(min=1), default=HITS, shown=HITS, metavar="N", help="Hits a query.")
@flag(
    "threshold",
    metavar="T",
    shown="",
    help="The least similarity of a hit. Under bm25 that is its score, and under bm25+embedding "
    "its standard deviations above the mean.",
)
@click.option("-o", "--output", metavar="FILE", help="A table: query, rank, id, similarity.")
@click.option("--with-text", is_flag=True, help="Add each hit's label and text to that table.")
@click.option("--with-passage", is_flag=True, help="Add the passage that matches best.")
@method_flag("search")
@flags(*EMBED, "mix", "stem", "shingle", "normalize", "algorithm", "seed", "metric", "p")
@flag(
    "rerank",
    type=click.Choice(SEARCH_RERANKERS),
    help="Order the best hits anew, word by word: soft for queries shorter than the documents, or "
    "wmd, Word Mover's Distance, for texts of similar length.",
)
@flag("candidates", help="How many of the best hits to rerank; all is the exact search by wmd.")
@flag("word_weights")
@flags(*READING_OPTIONS, "threads")
@json_option
def search(
    source: str,
    query: str | None,
    queries: str | None,
    output: str | None,
    with_text: bool,
    with_passage: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the documents most similar to a query.

    SOURCE is a file, folder or glob of documents, or an index, whose settings are then the
    defaults. Without -o, the hits go to standard output; a terminal gets a table with the
    passages that matched.

    \b
    Examples:
      docsim search tickets.csv "card was declined"
      docsim search tickets.docsim --queries new.jsonl -k 5 -o hits.csv
      docsim search tickets.docsim "Please cancel order 48213" --method jaccard
      docsim search manual.jsonl "how do refunds work" --method bm25+embedding
      docsim search tickets.csv "payment refused" --rerank soft --where 'date>=2031-01'
      docsim search tickets.docsim --like t021 --unlike t134
    """
    has_text = query is not None or queries is not None
    if None not in (query, queries) or not (has_text or "like" in options):
        raise UsageError("Give either a QUERY, in quotes, or --queries FILE, or --like ID.")
    if query and os.path.isfile(query):  # noqa: PTH113 (Path raises on a long query)
        say(
            f"Searching for the words of the name {query}; --queries reads a file.", label="Warning"
        )
    if source == queries == "-":
        raise UsageError("Standard input cannot be both the documents and the queries.")
    output = main_output(output, [], as_json=as_json)

    from docsim.execution.context import RunContext
    from docsim.index.conditions import Condition
    from docsim.index.index import Index, contents_of
    from docsim.index.reading import ROLES, as_queries, column_names, open_corpus
    from docsim.index.snapshot import is_index, require_outside
    from docsim.io import Paths
    from docsim.io.columns.fields import StoredColumn

    given = RunOptions.of(options)
    reading, threads, k = given.reading, given.threads, options.pop("k")
    ranking = {name: options.pop(name) for name in _RANKING if name in options}
    stored = column_names(given.columns)
    tested = [Condition.parse(text).column for text in ranking.get("where", ())]
    with RunContext(given) as context:
        corpus: Any = None
        index = asked = remembered = None
        if is_index(source):
            require_outside(source, [output])  # before the index is loaded and perhaps rebuilt
            index = _open_index(source, options)
            if stored:
                say("--columns has no effect here, since the index has its own.", label="Warning")
            spec = MethodSpec.of("search", options | {"method": index.method})
            contents = contents_of(index)
            column = spec.embedding_column or contents.embedding_column
            remembered = contents.collection.named
            reading = _for_queries(reading, has_file=queries is not None)
        else:
            spec = MethodSpec.of("search", options)
            column = spec.embedding_column
        # This refuses wrong options, so it comes before any reading.
        reranking = Reranking.of(spec.rerank, spec.candidates, spec.word_weights, in_search=True)
        shortlist = reranking and reranking.shortlist(k)
        if index is None:
            labels = "label" in reading or "label" in tested
            stored += [StoredColumn(name) for name in tested if name not in ROLES]
            corpus = open_corpus(
                Paths([source]), reading, column, threads, labels=labels, columns=stored
            )
            context.add_input(corpus)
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
            context.add_input(asked)
        elif column and has_text:
            raise UsageError(
                f"The documents have their own embeddings, so a query needs one too: give "
                f"--queries FILE with the column {column!r}."
            )
        outputs = context.claim_outputs(tables=[output])
        questions = as_queries(asked or query, {}, column, threads) if has_text else None
        if index is None:
            index = Index.build(corpus, columns=stored, threads=threads, **_settings(spec))
        words = {"vectors": spec.vectors, "stop_words": spec.stop_words}
        contents_of(index).reranking_words = words
        reranked = {name: options[name] for name in RERANK if name in options}
        hits = index.search(questions, k, **ranking, **reranked)
        table = partial(hits.to_arrow, with_text=with_text, with_passage=with_passage)
        if output:
            outputs.write_table(output, table())

    summary = _summary(index, hits, given.metric, context.seconds)
    if given.threshold is not None:
        summary |= {"threshold": given.threshold, "found": len(hits)}
    if reranking:
        summary |= {
            "rerank": spec.rerank,
            "candidates": shortlist or "all",
            "word_weights": None if reranking.is_soft else reranking.word_weights,
        }
    summary |= {name: list(ranking[name]) for name in ("like", "unlike") if name in ranking}
    if (among := contents_of(index).filter.positions(given.where, quietly=True)) is not None:
        summary |= {"where": list(ranking["where"]), "eligible": len(among)}
    if as_json:
        print_record(summary if output else summary | {"hits": _as_json(table())})
        return
    if not output:
        show_hits(hits, titled=queries is not None)
    _print_outcome(summary, output, hits._measure)


def _settings(spec: MethodSpec) -> dict[str, Any]:
    """Return the keywords of `Index.build`. Under shingles, only the re-ranker uses words."""
    words = {} if spec.method.kind == "shingles" else spec.options
    return {
        "method": spec.method.name,
        "shingle": spec.shingle,
        "seed": spec.seed,
        "stem": spec.stem,
        "normalize": spec.normalize,
        **words,
    }


def _open_index(path: str, options: dict[str, Any]) -> "Index":
    """Load an index, and adapt it to the options. Its own settings are the defaults."""
    from docsim.index.index import Index, contents_of, index_of

    loaded = Index.load(path, encoder=options.get("encoder"), threads=options.get("threads"))
    built = contents_of(loaded)
    if options.get("seed") not in (None, built.collection.digester.seed):
        raise UsageError(f"{path} was built with another seed. Leave --seed out.")
    settings = options | {"encoder": None}  # the index has it by now
    if built.embedding_column:  # another name is then that of the queries' column
        settings["embedding_column"] = None
    variant = built.variant(**settings)
    if variant is not built and variant.vectors:
        say(f"{path} was built with other settings, so its vectors are made anew for this search.")
    return index_of(variant)


def _for_queries(reading: Reading, *, has_file: bool) -> dict[str, Any]:
    """Drop the options that name an index's own columns, with a warning."""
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
        "seconds": seconds,
    }


def _as_json(table: Any) -> list[Any]:
    from docsim.io.formats.conversion import json_objects

    return list(map(json.loads, json_objects(table)))


def _print_outcome(summary: dict[str, Any], output: str | None, similarity: str) -> None:
    measure = f"{summary['shingle']} shingles" if summary["shingle"] else summary["metric"]
    queries = count_of(summary["queries"], "query", "queries")
    how = ", ".join(filter(None, [summary["method"], measure, summary["algorithm"]]))
    if "normalize" in summary:
        how += f", {summary['normalize']} text rules"
    if "rerank" in summary:
        name = "WMD" if summary["rerank"] == "wmd" else "soft matching"
        how += f", then {name} of {summary['candidates']} candidates"
    documents = count_of(summary["documents"], "document")
    details = {"Score": f"{similarity} (--stem)" if summary["stem"] else None}
    if "where" in summary:
        details["Where"] = f"met by {count_of(summary['eligible'], 'document')}"
    if "threshold" in summary:
        found = count_of(summary["found"], "hit")
        details["Found"] = f"{found} with a similarity of at least {summary['threshold']:g}"
    details["Hits"] = output
    print_summary(f"Searched {documents} for {queries}: {how}", summary["seconds"], details.items())
    if not output and summary["queries"] > QUERIES_SHOWN:
        say(f"The first {QUERIES_SHOWN} queries are shown; add -o FILE for all.")


def show_hits(hits: "Hits", *, titled: bool) -> None:
    """Print a table of hits for each query, with passages as wide as the terminal allows."""
    from docsim.index.hits import corner, passage, query_id, query_text, tables_by_query

    k, width = hits.position.shape[1], shutil.get_terminal_size().columns
    for query, table in enumerate(tables_by_query(corner(hits, QUERIES_SHOWN if k else 0, k), 0)):
        header, found = table.column_names[1:], table.to_pylist()
        title = preview(f"{query_id(hits, query)}: {query_text(hits, query)}", width)
        if not (hits.known[query] and found):
            if titled:
                cause = "no hit reaches the threshold" if hits.known[query] else "no known word"
                click.echo(f"{title}\n({cause})\n")
            continue
        rows = [[_cell(name, hit[name]) for name in header[:-1]] for hit in found]
        widths = [
            max(len(name), *(len(cell) for cell in cells if isinstance(cell, str)), 0) + 3
            for name, cells in zip(header, zip(*rows, strict=True), strict=False)
        ]
        room = max(width - sum(widths) - 1, _MIN_PREVIEW)
        for row, hit in zip(rows, found, strict=True):
            row.append(preview(passage(hits, query, hit["text"], room), room))
        print_table(header, rows, title=title if titled else None)
        if titled:
            click.echo()


def _cell(name: str, value: Any) -> Any:
    is_figure = name in ("rank", "similarity", "distance", "score")
    return value if is_figure or value is None else preview(str(value), 40)

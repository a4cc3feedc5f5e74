"""The notebook views of an index and of what searches return."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from docsim.report.markup import Html, isolated, join, tag
from docsim.report.parts import facts, left_out, note, table, tiles

if TYPE_CHECKING:
    from docsim.index.hits import Hits
    from docsim.index.index import Index
    from docsim.neighbors.results import Neighbors

_QUERIES, _RANKS, _DOCUMENTS = 5, 20, 5
_QUERY_WIDTH = 300
_REMEDY = "to_pandas() lists all."


def hits(result: "Hits") -> Html:
    from docsim.index.hits import query_text

    corner, distance = np.s_[:_QUERIES, :_RANKS], result.distance
    some = replace(
        result,
        position=result.position[corner],
        similarity=result.similarity[corner],
        distance=None if distance is None else distance[corner],
    )
    rows, ranks = some.to_arrow(with_text=True).drop_columns("query"), some.position.shape[1]
    parts: list[Html | None] = []
    for query in range(len(some.position)):
        text = isolated(query_text(result, query), _QUERY_WIDTH)
        parts += [
            tag("p", "query", tag("span", "note", "Nearest to "), text),
            None if result.known[query] else note("It has no known word, so these mean nothing."),
            table(rows.slice(query * ranks, ranks).to_pylist()),
        ]
    return join(parts, _rest(len(some), len(result)))


def index(result: "Index") -> Html:
    settings = result.info()
    counts = {name: settings.pop(name) or None for name in ("labels", "words", "blank")}
    columns = {"id": result.ids, "label": result.labels, "text": result.texts}
    rows = [
        {name: column[row].as_py() for name, column in columns.items() if column is not None}
        for row in range(min(len(result), _DOCUMENTS))
    ]
    return join(
        tiles({"documents": settings.pop("documents"), **counts}),
        facts(settings),
        table(rows),
        left_out(len(rows), len(result), "documents", ""),
    )


def neighbors(result: "Neighbors") -> Html:
    rows = result.to_arrow().slice(0, _RANKS).to_pylist()
    return join(table(rows, names=["query", "position"]), _rest(len(rows), result.position.size))


def _rest(shown: int, total: int) -> Html | None:
    return left_out(shown, total, "hits", _REMEDY) if total else note("No hits.")

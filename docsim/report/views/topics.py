"""The notebook view of `Topics`."""

from typing import TYPE_CHECKING

from docsim.report.markup import Html, join
from docsim.report.parts import left_out, table, tiles

if TYPE_CHECKING:
    from docsim.exploring.topics import Topics

_TOPICS = 50


def view(result: "Topics") -> Html:
    """Render the largest topics, each with its most typical and its oddest text."""
    rows = [
        {"topic": it.topic, "name": it.name, "size": it.size}
        | {"typical": next(iter(it.typical), None), "odd": next(iter(it.odd), None)}
        for it in list(result)[:_TOPICS]
    ]
    counts = {"documents": len(result.topic), "topics": len(result)}
    return join(
        tiles(counts | {"without a topic": result.summary["blank"] or None}),
        table(rows, names=["topic"]),
        left_out(len(rows), len(result), "topics", "list() of the result has all."),
    )

"""Search hits, as a terminal shows them."""

import shutil
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.terminal import print_table
from docsim.errors import preview

if TYPE_CHECKING:
    from docsim.index.hits import Hits

QUERIES_SHOWN = 20
_MIN_PREVIEW = 20


def show_hits(hits: "Hits", *, titled: bool) -> None:
    """A table for each query with a known word, with previews as wide as the terminal allows."""
    from docsim.index.hits import corner, query_id, query_text, tables_by_query

    k, width = hits.position.shape[1], shutil.get_terminal_size().columns
    for query, table in enumerate(tables_by_query(corner(hits, QUERIES_SHOWN if k else 0, k))):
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
            row.append(preview(hit["text"], room))
        print_table(header, rows, title=title if titled else None)
        if titled:
            click.echo()


def _cell(name: str, value: Any) -> Any:
    return preview(str(value), 40) if name in ("id", "label") and value is not None else value

"""The notebook view of `Sampled`."""

from typing import TYPE_CHECKING

from docsim.report.markup import Html, join
from docsim.report.parts import left_out, table, tiles

if TYPE_CHECKING:
    from docsim.exploring.sample.results import Sampled

_ROWS = 20


def view(result: "Sampled") -> Html:
    """Render the rows that were chosen first, each with how many it stands for."""
    rows = result.to_arrow().drop_columns("position").slice(0, _ROWS).to_pylist()
    counts = {"documents": len(result.ids), "chosen": len(result)}
    return join(
        tiles(counts | {"already chosen": result.summary["already_chosen"] or None}),
        table(rows),
        left_out(len(rows), len(result), "rows", "to_pandas() has all."),
    )

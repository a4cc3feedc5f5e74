"""The notebook view of `Split`."""

from typing import TYPE_CHECKING

from docsim.report.markup import Html, join
from docsim.report.parts import bars, note, tiles

if TYPE_CHECKING:
    from docsim.duplicates.split.results import Split


def view(result: "Split") -> Html:
    """Render the rows of each part, and the groups that were kept together."""
    summary = result.summary
    counts = {"documents": summary["documents"], "groups": summary["groups"]}
    return join(
        tiles(counts | {"largest group": summary["largest_group"]}),
        bars(summary["parts"]),
        note("Rows that match form a group, which lies in one part. filter(data) gives the parts."),
    )

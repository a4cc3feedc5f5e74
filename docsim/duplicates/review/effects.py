"""What a run's decisions do to its result: the rows that they keep, and what they change."""

from typing import NamedTuple

import numpy as np

from docsim.cluster.decisions import resolve_rows
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.duplicates.run import Search


class DecisionEffects(NamedTuple):
    """The rows whose fate differs from that in a run without the decisions."""

    kept: Array  # they would have gone
    removed: Array  # they would have stayed
    moved: Array  # they still go, but for another row
    kept_from: Array  # for each of `kept`, the row for which it would have gone
    to_keep: Array  # the rows of the decisions `keep`, whether or not they would have gone

    @staticmethod
    def between(before: Array, after: Array, to_keep: Array) -> "DecisionEffects":
        """Compare the rows' targets without the decisions and with them."""
        rows = np.flatnonzero(before != after)
        stayed, stays = before[rows] < 0, after[rows] < 0
        kept, moved = rows[stays], rows[~stayed & ~stays]
        return DecisionEffects(kept, rows[stayed], moved, before[kept], to_keep)

    def counts(self) -> dict[str, int]:
        """Return the summary's `changed_by_decisions`."""
        return {"kept": len(self.kept), "removed": len(self.removed), "moved": len(self.moved)}


def rows_to_keep(search: Search) -> Array:
    """Return the input's row for each decision `keep`. Raises if one names no single row."""
    keeps = [it._replace(a=it.b) for it in search.run.inputs.rules.keeps]
    return resolve_rows(keeps, search.rows.input.ids)[:, 1]


def keep_rows(search: Search, rows: Array, targets: Array, *measures: Array | None) -> None:
    """Undo the removal of the `rows_to_keep` in place, and warn if that overrules a decision."""
    if constraints := search.constraints:
        is_tied = np.isin(rows + search.rows.offset, constraints.pairs[constraints.answers])
        if len(overruled := np.flatnonzero(is_tied & (targets[rows] >= 0))):
            warn(
                f"{search.run.inputs.rules.keeps[overruled[0]].place}: this row stays, although it "
                f"is also marked the same as another. Decisions of this kind: {len(overruled):,}."
            )
    targets[rows] = -1
    for values in measures:
        if values is not None:
            values[rows] = np.nan


def in_words(counts: dict[str, int]) -> str:
    """Say what decisions changed, given the summary's `changed_by_decisions`.

    >>> in_words({"kept": 2, "removed": 1, "moved": 0})
    '2 rows stay that would have gone; 1 row goes that would have stayed'
    """
    wordings = {
        "kept": ("stays", "stay", "that would have gone"),
        "removed": ("goes", "go", "that would have stayed"),
        "moved": ("still goes,", "still go,", "but for another row"),
    }
    parts = [
        f"1 row {one} {rest}" if count == 1 else f"{count:,} rows {many} {rest}"
        for name, (one, many, rest) in wordings.items()
        if (count := counts[name])
    ]
    return "; ".join(parts) or "the result is the same as without them"

"""`docsim.show`: a table for people to read, with each row's neighbours spelled out."""

from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import indent
from typing import Any

import pyarrow as pa

from docsim.errors import UsageError, preview, require_count
from docsim.io.arrow import as_text
from docsim.report.markup import Html, isolated, join, tag
from docsim.report.parts import figure, left_out, note, table
from docsim.results import Displayed

_MAX_NEIGHBORS, _TEXT_WIDTH = 3, 80
_REMEDY = "Raise most to see more."


def show(rows: Any, most: int = 20) -> "TableView":
    """Return a readable view of a table, for a notebook or for `print`.

    Args:
        rows: an Arrow table, such as those of `suspects`, `mistakes` and `explain`; or a list of
            dictionaries, such as an evaluation's `summary["classes"]`.
        most: the most rows to show.

    >>> show([{"label": "billing", "f1": 0.93333}, {"label": "delivery", "f1": 1.0}])
    label     f1
    billing   0.933
    delivery  1.000
    """
    most = require_count("most", most)
    if isinstance(rows, pa.Table):
        return TableView(rows.slice(0, most).to_pylist(), len(rows))
    if not (isinstance(rows, list) and all(isinstance(row, Mapping) for row in rows)):
        raise UsageError(
            f"show takes an Arrow table or a list of dictionaries; got {type(rows).__name__}."
        )
    names = dict.fromkeys(name for row in rows[:most] for name in row)
    return TableView([{str(it): row.get(it) for it in names} for row in rows[:most]], len(rows))


@dataclass(frozen=True, repr=False)
class TableView(Displayed):
    """The first rows of a table, as `show` displays them."""

    _rows: list[dict[str, Any]]
    _total: int

    def __repr__(self) -> str:
        if not self._rows:
            return "No rows."
        names = [name for name, it in self._rows[0].items() if name != "neighbors"]
        cells = [
            list(map(_plain, it))
            for it in (names, *([row[name] for name in names] for row in self._rows))
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        header, *lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
        parts = [header]
        for line, row in zip(lines, self._rows, strict=True):
            parts += [line, *(indent("  ".join(it), "    ") for it in _neighbors(row))]
        if len(self._rows) < self._total:
            parts.append(f"Showing {len(self._rows):,} of {self._total:,} rows. {_REMEDY}")
        return "\n".join(parts)


def view(shown: TableView) -> Html:
    """Render the notebook view, with the neighbours in the last column."""
    rows = []
    for row in shown._rows:
        cells = {name: it for name, it in row.items() if name != "neighbors"}
        if "neighbors" in row:
            cells["neighbors"] = join(
                tag("div", "neighbor", (join(isolated(it, _TEXT_WIDTH), " ") for it in parts))
                for parts in _neighbors(row)
            )
        rows.append(cells)
    return join(table(rows) or note("No rows."), left_out(len(rows), shown._total, "rows", _REMEDY))


def _neighbors(row: dict[str, Any]) -> list[list[str]]:
    """Return the words for each of a row's first neighbours."""
    cell = row.get("neighbors")
    listed = cell if isinstance(cell, list) else [] if cell is None else [cell]
    lines = [
        [_plain(value) for name, value in it.items() if name != "weight" and value is not None]
        if isinstance(it, dict)
        else [_plain(it)]
        for it in listed[:_MAX_NEIGHBORS]
    ]
    return lines + [[f"and {len(listed) - len(lines):,} more"]] * (len(listed) > len(lines))


def _plain(value: Any) -> str:
    if value is None:
        return ""
    return figure(value) if isinstance(value, float) else preview(as_text(value), _TEXT_WIDTH)

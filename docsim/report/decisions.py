"""The form for decisions in a page: each card's buttons, and the bar that saves the answers.

assets/decisions.js drives it. The script only joins CSV cells that are made here, so ids are quoted
in one place.
"""

import hashlib
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import COLUMNS, KEEP_ROW, Decision, names_of_rows, resolve_rows
from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.duplicates.reporting.calls import NextCall
from docsim.duplicates.results import Match
from docsim.io.formats.conversion import FormulaGuard
from docsim.report.markup import Html, join, tag
from docsim.report.parts import note

_NEEDS_NO_QUOTES = re.compile(r"[\w./-]+")
_NO_IDS = "To answer, both rows need ids of their own; --id chooses another column."
_MAX_MEMBERS, MEMBER_BYTES = 20_000, 300_000  # of all the clusters that a page can split


class AnswerForm:
    """The pairs and rows that a page's reader can decide, and the decisions of its run.

    Attributes:
        given: each of those decisions, by its two rows. The first is None for `KEEP_ROW`.
    """

    def __init__(
        self,
        matches: Sequence[Match],
        given: Sequence[Decision],
        ids: pa.Array,
        reference_ids: pa.Array | None,
        columns: Sequence[str] = COLUMNS,
    ) -> None:
        self._columns, self._ids = columns, ids
        self._is_ordered = reference_ids is not None
        firsts = np.array([match.first.row for match in matches], np.int64)
        seconds = np.array([match.second.row for match in matches], np.int64)
        if reference_ids is None:
            names = names_of_rows(ids, np.r_[firsts, seconds])
        else:
            names = names_of_rows(reference_ids, firsts) + names_of_rows(ids, seconds)
        pairs = list(zip(firsts.tolist(), seconds.tolist(), names, names[len(firsts) :]))  # noqa: B905
        self._cells = {self._key(i, j): _csv_ids(a, b) for i, j, a, b in pairs if a and b}
        self._cells |= {self._key(None, j): _csv_ids("", b) for _, j, _, b in pairs if b}
        settled = [it for it in given if isinstance(it.duplicate, bool)]
        keeps = [it for it in given if it.duplicate == KEEP_ROW]
        rows = resolve_rows(settled, ids, reference_ids).tolist()
        kept = resolve_rows([it._replace(a=it.b) for it in keeps], ids)[:, 1].tolist()
        rows += [(None, row) for row in kept]
        self.given: dict[tuple[int | None, int], Decision] = dict(
            zip(map(tuple, rows), settled + keeps, strict=True)
        )
        self._given = {
            self._key(*pair): (_csv_ids(it.a, it.b), it.duplicate)
            for pair, it in self.given.items()
        }
        self._cells = {key: cells for key, (cells, _) in self._given.items()} | self._cells
        self._sizes: dict[int, int] = {}
        self._members: dict[int, dict[str, str]] = {}

    def offer_splits(self, heads: Sequence[int], rows: Array, targets: Array) -> None:
        """Let the reader split the clusters of `heads`, the smallest first, as far as they fit.

        Each of the removed `rows` is in the cluster of its target.
        """
        wanted = np.isin(targets, heads)
        rows, targets = rows[wanted], targets[wanted]
        found, places, sizes = np.unique(targets, return_inverse=True, return_counts=True)
        self._sizes = dict(zip(found.tolist(), sizes.tolist(), strict=True))
        order = np.lexsort((targets, sizes[places]))
        order = order[sizes[places][order] > 1][:_MAX_MEMBERS]
        members, room = dict[int, dict[str, str]](), MEMBER_BYTES
        names = names_of_rows(self._ids, rows[order])
        for head, row, name in zip(targets[order].tolist(), rows[order], names, strict=True):
            cells = _csv_ids("", name or "")
            room -= len(tag("i", data=json.dumps([row.item(), cells])))
            if name and room >= 0:
                members.setdefault(head, {})[str(row)] = cells
        self._members = {head: it for head, it in members.items() if len(it) == self._sizes[head]}

    def buttons(
        self, first: int | None, second: int, *, keep: bool = False, split: bool = False
    ) -> Html:
        """Render the buttons for the header of a card. Without a `first` row, only Keep."""
        buttons: list[Html | None] = []
        if first is not None:
            pair = self._key(first, second)
            if pair not in self._cells:
                buttons.append(tag("span", "unnamed", _NO_IDS))
            buttons += self._button("Same", pair, "true"), self._button("Different", pair, "false")
        if first is None or keep:
            buttons.append(self._button("Keep this row", self._key(None, second), f'"{KEEP_ROW}"'))
        if first is not None and split and self._sizes.get(first, 0) > 1:
            buttons.append(self._split_button(first))
        return tag(
            "span",
            "answer",
            buttons,
            role="group",
            aria_label="Your answer",
            data_pair=None if first is None else self._key(first, second),
            data_row=second,
        )

    def bar(self, call: NextCall | None, cards: Sequence[Html]) -> Html | None:
        """Render the count of answers, the button that saves them, and the command to run next.

        Returns None if nothing can be decided.
        """
        if not self._cells:
            return None
        given = json.dumps(self._given)
        # The hash keeps the answers of different reports apart, in the browser and on disk.
        contents = json.dumps([call, given, *cards]).encode()
        identity = hashlib.sha256(contents).hexdigest()[:32]
        name = f"decisions-{identity[:6]}.csv"
        command = call.with_file(name) if call else f"docsim dedupe ... --decisions {name}"
        steps = [
            note(
                f"Move {name} from your downloads to the folder where docsim ran, and run this. "
                "If you save again, use the newest file: it holds all answers."
            ),
            tag(
                "div",
                "copying",
                tag("pre", "", command, id="command", tabindex=0),
                tag("button", "", "Copy", id="copy", type="button", aria_live="polite"),
            ),
            tag("p", "remedy", call.remark) if call and call.remark else None,
        ]
        line = join(
            tag("button", "", "Save decisions", id="save", type="button"),
            tag("span", "", id="answered", role="status"),
        )
        return tag(
            "div",
            "",
            tag("div", "saving", line),
            tag("div", "", steps, id="next", hidden=""),
            id="decisions",
            data_identity=identity,
            data_file=name,
            data_header=",".join(self._columns),
            data_given=given,
            data_members=json.dumps(self._members),
            data_first="r" * self._is_ordered,
            hidden="",
        )

    def _button(self, label: str, key: str, answer: str) -> Html | None:
        """Render a button that gives `answer`, which is JSON, to a pair or a row."""
        if key not in self._cells:
            return None
        return _toggle(label, value=answer, data_key=key, data_cells=json.dumps(self._cells[key]))

    def _split_button(self, head: int) -> Html:
        title = f"Keep the {self._sizes[head]:,} rows that were removed for the same row"
        if head in self._members:
            return _toggle("Split this cluster", data_split=head, title=title)
        return tag(
            "span", "unnamed", "This cluster has too many rows, or lacks ids, to split here."
        )

    def _key(self, first: int | None, second: int) -> str:
        """Return the key by which the page's script identifies a pair of rows, or a row to keep."""
        if first is None:
            return f"keep {second}"
        if self._is_ordered:
            return f"r{first} {second}"
        return f"{min(first, second)} {max(first, second)}"


def _toggle(label: str, **attributes: Any) -> Html:
    return tag("button", "", label, type="button", aria_pressed="false", **attributes)


def _csv_ids(a: str, b: str) -> str:
    """Format two ids as CSV cells, quoting any delimiter that a spreadsheet might split at."""
    with muted():  # no warning is needed: reading decisions strips the guard's apostrophes
        cells = [FormulaGuard().cell(id) for id in (a, b)]
    return ",".join(cell if _NEEDS_NO_QUOTES.fullmatch(cell) else _quoted(cell) for cell in cells)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'

"""The form for decisions in a page: each card's buttons, and the bar that saves the answers.

assets/decisions.js drives it. The script only joins CSV cells that are made here, so ids are quoted
in one place.
"""

import hashlib
import json
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import COLUMNS, Decision, names_of_rows, resolve_rows
from docsim.core.monitor import muted
from docsim.duplicates.reporting.calls import NextCall
from docsim.duplicates.results import Match
from docsim.io.formats.conversion import FormulaGuard
from docsim.report.markup import Html, join, tag
from docsim.report.parts import note

_NEEDS_NO_QUOTES = re.compile(r"[\w./-]+")
_NO_IDS = "To answer, both rows need ids of their own; --id chooses another column."


class AnswerForm:
    """The pairs that a page's reader can decide, and the decisions that its run was given."""

    def __init__(
        self,
        matches: Sequence[Match],
        given: Sequence[Decision],
        ids: pa.Array,
        reference_ids: pa.Array | None,
        columns: Sequence[str] = COLUMNS,
    ) -> None:
        self._columns = columns
        self._is_ordered = reference_ids is not None
        firsts = np.array([match.first.row for match in matches], np.int64)
        seconds = np.array([match.second.row for match in matches], np.int64)
        if reference_ids is None:
            names = names_of_rows(ids, np.r_[firsts, seconds])
        else:
            names = names_of_rows(reference_ids, firsts) + names_of_rows(ids, seconds)
        pairs = zip(firsts.tolist(), seconds.tolist(), names, names[len(firsts) :], strict=False)
        self._cells = {self._key(i, j): _csv_ids(a, b) for i, j, a, b in pairs if a and b}
        given = [decision for decision in given if decision.duplicate is not None]
        rows = resolve_rows(given, ids, reference_ids).tolist() if given else []
        self._given = {
            self._key(*pair): (_csv_ids(decision.a, decision.b), decision.duplicate)
            for pair, decision in zip(rows, given, strict=True)
        }

    def buttons(self, match: Match) -> Html:
        """Render the buttons Same and Different, for the header of a match's card."""
        key = self._key(match.first.row, match.second.row)
        if key not in self._cells:
            return tag("span", "answer unnamed", _NO_IDS)
        buttons = (
            tag("button", "", label, type="button", value=value, aria_pressed="false")
            for label, value in (("Same", "true"), ("Different", "false"))
        )
        return tag(
            "span",
            "answer",
            buttons,
            role="group",
            aria_label="Are these one document?",
            data_pair=key,
            data_cells=json.dumps(self._cells[key]),
            hidden="",
        )

    def bar(self, call: NextCall | None, cards: Sequence[Html]) -> Html | None:
        """Render the count of answers, the button that saves them, and the command to run next.

        Returns None if no pair can be decided.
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
            tag("pre", "", command, id="command", tabindex=0),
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
            hidden="",
        )

    def _key(self, first: int, second: int) -> str:
        """Return the key by which the page's script identifies a pair of rows."""
        if self._is_ordered:
            return f"r{first} {second}"
        return f"{min(first, second)} {max(first, second)}"


def _csv_ids(a: str, b: str) -> str:
    """Format two ids as CSV cells, quoting any delimiter that a spreadsheet might split at."""
    with muted():  # no warning is needed: reading decisions strips the guard's apostrophes
        cells = [FormulaGuard().cell(id) for id in (a, b)]
    return ",".join(cell if _NEEDS_NO_QUOTES.fullmatch(cell) else _quoted(cell) for cell in cells)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'

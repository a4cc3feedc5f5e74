"""Answering in a page: the buttons of a card, and the bar that saves the decisions file.

assets/decisions.js works them. It only joins the lines made here, so ids are spelled in one place.
"""

import hashlib
import json
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from docsim.core.monitor import muted
from docsim.duplicates.constraints.decisions import COLUMNS, Decision, names_of_rows, resolve_rows
from docsim.duplicates.reporting.calls import NextCall
from docsim.duplicates.results import Match
from docsim.io.writers.formulas import FormulaGuard
from docsim.report.markup import Html, join, tag
from docsim.report.parts import note

_PLAIN = re.compile(r"[\w./-]+")
_NO_NAME = "To answer, both rows need ids of their own; --id chooses another column."


class AnswerForm:
    """The answers that one page can take, and those that its run was given."""

    def __init__(
        self,
        matches: Sequence[Match],
        given: Sequence[Decision],
        ids: pa.Array,
        reference_ids: pa.Array | None,
    ) -> None:
        self._is_ordered = reference_ids is not None
        firsts = np.array([match.first.row for match in matches], np.int64)
        seconds = np.array([match.second.row for match in matches], np.int64)
        if reference_ids is None:
            names = names_of_rows(ids, np.r_[firsts, seconds])
        else:
            names = names_of_rows(reference_ids, firsts) + names_of_rows(ids, seconds)
        pairs = zip(firsts.tolist(), seconds.tolist(), names, names[len(firsts) :], strict=False)
        self._cells = {self._key(i, j): _cells(a, b) for i, j, a, b in pairs if a and b}
        given = [decision for decision in given if decision.duplicate is not None]
        rows = resolve_rows(given, ids, reference_ids).tolist() if given else []
        self._given = {
            self._key(*pair): (_cells(decision.a, decision.b), decision.duplicate)
            for pair, decision in zip(rows, given, strict=True)
        }

    def buttons(self, match: Match) -> Html:
        """Same and Different, for the header of a card."""
        key = self._key(match.first.row, match.second.row)
        if key not in self._cells:
            return tag("span", "answer unnamed", _NO_NAME)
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
        """The count of answers, the button that saves them, and what to run then."""
        if not self._cells:
            return None
        given = json.dumps(self._given)
        # Reports that show anything else keep their answers apart, in the browser and on disk.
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
            data_header=",".join(COLUMNS),
            data_given=given,
            hidden="",
        )

    def _key(self, first: int, second: int) -> str:
        """A pair's two rows, as the page's script knows them."""
        if self._is_ordered:
            return f"r{first} {second}"
        return f"{min(first, second)} {max(first, second)}"


def _cells(a: str, b: str) -> str:
    """The start of a CSV line. Any delimiter that a spreadsheet might split at is quoted."""
    with muted():  # reading decisions takes the apostrophes off again
        cells = [FormulaGuard().cell(id) for id in (a, b)]
    return ",".join(cell if _PLAIN.fullmatch(cell) else _quoted(cell) for cell in cells)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'

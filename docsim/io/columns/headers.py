"""Finding the row that names a table's columns, in CSV and in Excel."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from docsim.core.monitor import warn
from docsim.io.columns.fields import ID_NAMES, LABEL_NAMES, TEXT_NAMES, is_prose, plain_name

Row = Sequence[str]

_NUMBER_OR_DATE = re.compile(r"\s*[-+]?\d[\d.,:/ TZe+-]*")
_MAX_TITLE_ROWS = 20


@dataclass(frozen=True)
class Header:
    """The header row that was found in a table."""

    position: int | None
    """The header's index among the rows that are not empty; `None` if there is no header."""
    known: int = 0
    """The number of header cells that are usual column names, or names that the user gave."""
    is_guess: bool = False

    @property
    def first_record(self) -> int:
        """The index of the first row after the header."""
        return 0 if self.position is None else self.position + 1

    def announce(self, place: str, unit: str, numbers: Sequence[int]) -> None:
        """Warn of what was guessed. `numbers` are the line or row numbers of the first rows."""
        if self.position:
            warn(
                f"{place}: taking {unit} {numbers[self.position]} as the header, and what is above "
                "it as a title. If wrong, set `--header` or `--no-header`."
            )
        elif self.is_guess and self.position is None:
            warn(f"{place}: the first row looks like a record. If it is a header, set `--header`.")
        elif self.is_guess:
            warn(f"{place}: taking the first row as the header. If wrong, set `--no-header`.")


def find_header(rows: Sequence[Row], given: bool | None, sought: Sequence[str]) -> Header:
    """Find the header among a table's first rows.

    `given` is the `header` option, and `sought` are the columns that the user named.
    """
    named = {plain_name(name) for name in sought if not name.isdigit()}
    usual = {*named, *TEXT_NAMES, *ID_NAMES, *LABEL_NAMES}
    names = [[plain_name(cell[:200]) for cell in row] for row in rows[:_MAX_TITLE_ROWS]]
    known = [sum(name in usual for name in row) for row in names]
    if given is not None or not rows:
        return Header(0, known[0]) if given and rows else Header(None)

    # A title is narrower than the table. pandas leaves the name of its index empty.
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    typical = statistics.median_high(filled)
    widths = [count + (not row[0].strip()) for count, row in zip(filled, rows, strict=True)]
    first_full = next((at for at in range(len(names)) if widths[at] >= typical), 0)

    def score_of(at: int) -> float:
        return _header_score(rows[at], rows[at + 1 :])

    def are_names(at: int) -> bool:
        if not known[at]:
            return False
        return known[at] == filled[at] or score_of(at) >= (0 if at else -1)

    candidates = [at for at in range(first_full + 1) if are_names(at)]
    for at in range(first_full + 1, min(len(names), 8)):
        stands_out = known[at] >= min(2, typical) or filled[at] > max(filled[:at])
        if named & set(names[at]) and stands_out and known[at] > max(known[:at]) and are_names(at):
            candidates.append(at)
    if candidates:
        best = max(candidates, key=lambda at: (known[at], filled[at]))
        is_record = not named & set(names[best]) and score_of(best) < 0
        if known[best] == filled[best] or not is_record:
            return Header(best, known[best])
    score = score_of(first_full)
    if score < 0:
        return Header(None, is_guess=True)
    return Header(first_full, is_guess=score == 0)


def distinct_names(header: Row | None, width: int, place: str) -> list[str]:
    """Return a unique name for each column. An unnamed column gets its number, counted from 1."""
    names: dict[str, None] = {}
    for position in range(width):
        name = header[position] if header and position < len(header) else ""
        name = name if name.strip() else str(position + 1)
        if name in names:
            unique = f"{name}_{position + 1}"
            while unique in names:
                unique += "_"
            warn(
                f"{place}: column {position + 1} repeats the name {name!r}; calling it {unique!r}."
            )
            name = unique
        names[name] = None
    return list(names)


def _header_score(row: Row, below: Sequence[Row]) -> float:
    """Score a row: positive if it differs from the rows below as a header does, negative if not."""
    if list(row) in ([str(n) for n in range(len(row))], ["", *map(str, range(len(row) - 1))]):
        return 1  # a frame with unnamed columns
    total = 0.0
    for position, cell in enumerate(row):
        if not cell.strip():
            continue
        column = [
            other[position] for other in below if position < len(other) and other[position].strip()
        ]
        if column and all(_NUMBER_OR_DATE.fullmatch(value[:50]) for value in column):
            total += -1 if _NUMBER_OR_DATE.fullmatch(cell[:50]) else 1
        elif cell in column:
            total -= 1
        elif is_prose([cell]):
            total -= 0.25
        elif is_prose(column) and len(row) > 1:
            total += 0.25
    return total

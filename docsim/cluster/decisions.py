"""Decisions: a user's answers to whether two rows are duplicates, as a table `a, b, duplicate`."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Final, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.monitor import muted, warn
from docsim.errors import DataError, UsageError
from docsim.io import Corpus, Paths, take
from docsim.io.arrow import as_text, is_missing, numbers_of, python_values

COLUMNS = ("a", "b", "duplicate")
LINK_COLUMNS = ("right", "left", "duplicate")
"""The other names of `COLUMNS`, for two tables that are linked."""
KEEP_ROW: Final = "keep"
"""The answer that takes one id, whose row is then never removed."""
_EITHER = ("a|right", "b|left", "duplicate")
_IN_A_LIST = "decision "  # how the place of a tuple starts
_MAX_FAULTS_SHOWN = 10

# A spreadsheet saves a typed `true` or `false` in the language of its menus.
_YES = ("true", "yes", "y", "1", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_NO = ("false", "no", "n", "0", "falsch", "faux", "falso", "onwaar")
_ANSWERS = {"": None} | dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")


class Decision(NamedTuple):
    """One row of the decisions table. The ids are text; `duplicate` is None if unanswered.

    With `KEEP_ROW`, the id is `b`, and `a` is empty.
    """

    a: str
    b: str
    duplicate: bool | Literal["keep"] | None
    place: str


def read_decisions(source: Any) -> list[Decision]:
    """Read decisions from a file of any format, a frame, or a list of dicts or of tuples.

    Further columns and wholly empty rows are ignored.

    >>> read_decisions([(7, "x", "Yes"), (7, 8.0, None)])[1]
    Decision(a='7', b='8', duplicate=None, place='decision 2')
    """
    decisions, faults = [], []
    for *cells, place in _rows(source):
        a, b, answer = map(_raw_text, cells)
        if (word := cell_text(answer).lower()) == KEEP_ROW and bool(a) != bool(b):
            decisions.append(Decision("", a or b, KEEP_ROW, place))
        elif word == KEEP_ROW:
            faults.append(f"{place}: {KEEP_ROW!r} takes one id, so leave 'a' empty and fill in 'b'")
        elif word not in _ANSWERS:
            faults.append(f"{place}: {answer[:40]!r} is no answer")
        elif a and b:
            decisions.append(Decision(a, b, _ANSWERS[word], place))
        elif word:
            faults.append(f"{place}: the id {'b' if a else 'a'!r} is missing")
    refuse(faults, "Each row takes two ids, and true or false, yes or no, 1 or 0, or nothing.")
    return decisions


def resolve_rows(
    decisions: Sequence[Decision],
    ids: pa.Array,
    reference_ids: pa.Array | None = None,
    *,
    links: bool = False,
) -> Array:
    """Return the two rows that each decision names, with shape (decisions, 2).

    Ids compare as text. With `reference_ids`, `a` is a row of the reference. Each side counts its
    rows from 0. `links` says that the reference is the right of two tables, for messages.

    >>> resolve_rows(read_decisions([(7.0, "x", True)]), pa.array(["x", "7"])).tolist()
    [[1, 0]]
    """
    firsts, seconds = [it.a for it in decisions], [it.b for it in decisions]
    theirs, own = ("the right table", "the left table") if links else ("`--against`", "the input")
    if reference_ids is None:
        sides = [(own, _IdLookup(ids, firsts + seconds))] * 2
    else:
        sides = [(theirs, _IdLookup(reference_ids, firsts)), (own, _IdLookup(ids, seconds))]
    rows, faults = np.empty((len(decisions), 2), np.int64), []
    for number, decision in enumerate(decisions):
        for side, (name, lookup) in enumerate(sides):
            id = decision.b if side else decision.a
            if len(found := lookup.rows(id)) == 1:
                rows[number, side] = found[0]
            else:
                who = f"{len(found):,} rows of {name} have" if found else f"no row of {name} has"
                faults.append(f"{decision.place}: {who} the id {id[:80]!r}")
    remedy = "Correct or delete these decisions, or name a column of unique ids with `--id`."
    if reference_ids is not None:
        remedy += f" Column 'a' holds the ids of {theirs}, and 'b' those of {own}."
    refuse(list(dict.fromkeys(faults)), remedy)
    return rows


def with_right_first(
    decisions: Sequence[Decision], left_ids: pa.Array, right_ids: pa.Array
) -> list[Decision]:
    """Turn round the decisions that name the left table's row first, where the ids show that.

    Two tables may use the same ids, so that a decision fits both ways. It then goes the way of the
    others, and if those differ, nothing is turned.
    """
    wanted = [id for decision in decisions for id in decision[:2]]
    left, right = _IdLookup(left_ids, wanted).rows, _IdLookup(right_ids, wanted).rows
    fits = [(bool(right(a) and left(b)), bool(left(a) and right(b))) for a, b, *_ in decisions]
    is_unnamed = any(it.place.startswith(_IN_A_LIST) and it.a != it.b for it in decisions)
    if is_unnamed and set(fits) == {(True, True)}:
        warn(
            "Both tables have the ids of the decisions, which are read as a review gives them: "
            "(right, left, duplicate). To be sure, give dictionaries with those three keys."
        )
    if (False, True) not in fits or {(True, True), (True, False)} <= set(fits):
        return list(decisions)
    if (True, True) in fits:
        warn("The decisions fit only with the left table's id first, so all are read that way.")
    return [
        it._replace(a=it.b, b=it.a) if fits_turned else it
        for it, (_, fits_turned) in zip(decisions, fits, strict=True)
    ]


def open_decisions(source: Any) -> Corpus:
    """Open a table of decisions, whose `COLUMNS` may have the names of `LINK_COLUMNS`."""
    return Corpus(source, {"text": _EITHER[0], "id": _EITHER[0]}, columns=_EITHER, threads=1)


def names_of_rows(ids: pa.Array, rows: Array) -> list[str | None]:
    """Return the id by which a decision can name each row, or None if it is missing or shared.

    >>> names_of_rows(pa.array(["x", "y", "y", None]), np.arange(4))
    ['x', None, None, None]
    """
    from docsim.io.formats.conversion import FormulaGuard

    names = [_raw_text(id) for id in python_values(take(ids, rows))]
    with muted():
        cells = [FormulaGuard().cell(name) for name in names]
    lookup = _IdLookup(ids, names + cells)
    return [
        name if name and lookup.rows(name) == lookup.rows(cell) == [row] else None
        for row, name, cell in zip(rows.tolist(), names, cells, strict=True)
    ]


def refuse(faults: Sequence[str], remedy: str) -> None:
    """Raise an error that lists the first faults, if there are any."""
    if faults:
        lines = [f"{fault}." for fault in faults[:_MAX_FAULTS_SHOWN]]
        if len(faults) > len(lines):
            lines.append(f"There are {len(faults) - len(lines):,} more like these.")
        raise DataError("\n".join([*lines, remedy]))


def cell_text(value: Any) -> str:
    """Return a cell as stripped text that is the same for 7, 7.0 and "7", and empty if missing."""
    text = _raw_text(value).strip()
    whole = _WHOLE_NUMBER.fullmatch(text) if text.endswith("0") else None
    return whole[1] if whole else text


def _raw_text(value: Any) -> str:
    """Return a cell as text with its padding, or empty if it is missing or blank."""
    if is_missing(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    text = as_text(value)
    return text if text.strip() else ""


def _rows(source: Any) -> Iterator[tuple[Any, Any, Any, str]]:
    """Yield the cells `a`, `b` and `duplicate` of each row, and the row's place for messages."""
    if isinstance(source, list | tuple) and all(isinstance(it, list | tuple) for it in source):
        for number, row in enumerate(source, 1):
            if len(row) < len(COLUMNS):
                raise DataError(f"decision {number} must be (a, b, duplicate); got {row!r}.")
            place = row.place if isinstance(row, Decision) else f"{_IN_A_LIST}{number}"
            yield row[0], row[1], row[2], place
        return
    try:
        with muted():
            rows = list(_table_rows(Paths([source]) if isinstance(source, str) else source))
    except UsageError as error:
        cause = str(error.args[0]).partition(" Name one of them")[0]
        cause = cause.replace("'a|right'", "'a'").replace("'b|left'", "'b'")
        raise DataError(f"{cause} `--decisions` takes the columns a, b and duplicate.") from error
    yield from rows


def _table_rows(source: Any) -> Iterator[tuple[Any, Any, Any, str]]:
    with open_decisions(source) as corpus:
        for batch in corpus.batches():
            columns = [python_values(batch.columns[name]) for name in _EITHER]
            places = map(batch.records.source.place, batch.records.numbers.tolist())
            yield from zip(*columns, places, strict=True)


class _IdLookup:
    """A map from some `wanted` ids to their rows. Only those rows' ids become Python objects."""

    def __init__(self, ids: pa.Array, wanted: Sequence[str]) -> None:
        import pyarrow.compute as pc

        rows = np.arange(len(ids) if wanted else 0)
        if wanted and (pa.types.is_integer(ids.type) or ids.type == pa.large_string()):
            names = strings_from_list([cell_text(it) for id in wanted for it in _spellings(id)])
            texts = pc.utf8_trim_whitespace(ids.cast(pa.large_string()))
            texts = pc.replace_substring_regex(texts, f"^{_WHOLE_NUMBER.pattern}$", r"\1")
            rows = numbers_of(pc.indices_nonzero(pc.is_in(texts, names))).astype(np.int64)
        self._exact: dict[str, list[int]] = defaultdict(list)
        self._alike: dict[str, list[int]] = defaultdict(list)
        for row, id in zip(rows.tolist(), python_values(take(ids, rows)), strict=True):
            self._exact[_raw_text(id)].append(row)
            self._alike[cell_text(id)].append(row)

    def rows(self, id: str) -> list[int]:
        """Return the rows with an id. An exact spelling wins, so "7" and "7.0" can differ."""
        for spelling in _spellings(id):
            if found := self._exact.get(spelling) or self._alike.get(cell_text(spelling)):
                return found
        return []


def _spellings(id: str) -> tuple[str, str]:
    """Return an id as written, and without the apostrophe that guards it in a spreadsheet."""
    from docsim.io.formats.conversion import without_apostrophe

    return id, without_apostrophe(id)

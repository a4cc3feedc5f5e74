"""A question, and questions as a table to fill in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from os.path import commonprefix
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import COLUMNS, Decision, read_decisions
from docsim.core.arrays import strings_from_list
from docsim.core.monitor import muted
from docsim.duplicates.review.storage import verdict_of
from docsim.errors import DocsimError, UsageError
from docsim.io import Corpus, Outputs, Paths
from docsim.io.arrow import number_array
from docsim.io.formats.conversion import row_values
from docsim.options import for_shell
from docsim.results import Displayed

_CELL_CHARACTERS = 16_000  # Excel's limit is twice that, but it counts an emoji twice
_LEAD_CHARACTERS = 300
_COLUMN_WIDTHS = (12, 12, 10, 10, 60, 60)
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")


@dataclass(frozen=True)
class Question(Displayed):
    """A pair of rows, and the question whether they are one document.

    Attributes:
        a: the id of one row. With `against`, that of the reference's row.
        b: the id of the other.
        similarity: the probability that they are one document, given the answers so far.
        text_a: the text of row `a`.
        text_b: the text of row `b`.
        reasons_for: the evidence that they are one document, in words.
        reasons_against: the evidence that they are not.
    """

    a: Any
    b: Any
    similarity: float
    text_a: str
    text_b: str
    reasons_for: tuple[str, ...] = field(repr=False)
    reasons_against: tuple[str, ...] = field(repr=False)
    _rows: tuple[int, int] = field(repr=False)
    _names: tuple[str, str] = field(repr=False)  # the ids as a decision spells them
    _fields: tuple[tuple[str, str, str], ...] = field(default=(), repr=False)  # of two tables


def clipped_texts(question: Question, characters: int) -> tuple[str, str]:
    """Clip both texts to `characters`, starting near their first difference if that is far in."""
    texts = question.text_a, question.text_b
    is_long = max(map(len, texts)) > characters
    shared = len(commonprefix(texts)) if is_long else 0  # noqa: RUF071 (these are texts, not paths)
    start = 0 if shared < characters // 2 else shared - _LEAD_CHARACTERS
    a, b = (
        "… " * bool(start)
        + text[start : start + characters]
        + " …" * (len(text) > start + characters)
        for text in texts
    )
    return a, b


def write_questions(questions: Sequence[Question], outputs: Outputs, path: str) -> None:
    """Write a table of `a`, `b`, an empty `duplicate`, `similarity`, `text_a` and `text_b`."""
    table = _as_table(questions)
    if outputs.format_of(path) != "xlsx":
        outputs.write_table(path, table)
        return
    from docsim.io.formats.excel import write_workbook

    with outputs.open(path) as file:
        write_workbook(file, table.column_names, row_values(table), widths=_COLUMN_WIDTHS)


def _as_table(questions: Sequence[Question]) -> pa.Table:
    texts = [clipped_texts(question, _CELL_CHARACTERS) for question in questions]
    columns = {
        "a": _ids([it.a for it in questions], [it._names[0] for it in questions]),
        "b": _ids([it.b for it in questions], [it._names[1] for it in questions]),
        "duplicate": pa.nulls(len(questions), pa.bool_()),
        "similarity": number_array(np.array([it.similarity for it in questions], float).round(3)),
        "text_a": strings_from_list([_escape_controls(a) for a, _ in texts]),
        "text_b": strings_from_list([_escape_controls(b) for _, b in texts]),
    }
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def require_replaceable(path: str, known: Sequence[Decision]) -> None:
    """Raise if `path` exists, unless it holds questions whose answers are all `known`."""
    file = Path(path).expanduser()
    if not file.is_file() or not file.stat().st_size:
        return
    if not _has_decision_columns(path):  # we suggest the name, so the user may not have checked it
        raise UsageError(f"{path} exists, and holds no questions of docsim's. Name another file.")
    settled = set(map(verdict_of, known))
    answers = (it for it in read_decisions(Paths([path])) if it.duplicate is not None)
    if new := [it for it in answers if verdict_of(it) not in settled]:
        command = for_shell(["docsim", "review", "--add", str(path)])
        raise UsageError(
            f"{new[0].place}: this answer is not among the decisions, and new questions would "
            f"replace it. Take the answers over with {command} (in Python, "
            "add), or name another file."
        )


def _has_decision_columns(path: str) -> bool:
    try:
        with muted(), Corpus(Paths([path]), {"text": "a", "id": "a"}, columns=COLUMNS) as corpus:
            corpus.shard(0)
    except DocsimError:
        return False
    return True


def _ids(ids: list[Any], names: list[str]) -> pa.Array:
    if all(type(id) is int and abs(id) < 2**63 for id in ids):
        return number_array(np.array(ids, np.int64))
    return strings_from_list(names)


def _escape_controls(text: str) -> str:
    """Escape control characters, which spreadsheets drop or take for a binary file."""
    return _CONTROLS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)

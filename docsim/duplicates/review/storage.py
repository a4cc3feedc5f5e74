"""Where a review keeps its answers: at the end of a decisions file, or in memory."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from docsim.cluster.decisions import COLUMNS, LINK_COLUMNS, Decision, open_decisions, read_decisions
from docsim.core.monitor import muted
from docsim.errors import DataError, DocsimError, UsageError
from docsim.execution.context import RunContext
from docsim.io import Outputs, Paths
from docsim.io.columns.fields import plain_name
from docsim.io.destinations import is_stream
from docsim.io.formats.conversion import FormulaGuard, json_value, quoted, without_apostrophe
from docsim.io.formats.table import format_of_name, split_suffixes
from docsim.io.storage.files import is_url

_DELIMITERS = {"csv": ",", "tsv": "\t", "jsonl": None}
_REMEDY = "Name a new .csv file as `--decisions`, and take these answers over with --add."


class DecisionList:
    """Decisions in memory. What the user gave is never changed."""

    def __init__(self, source: Any) -> None:
        self.decisions = [] if source is None else read_decisions(source)

    def require_other_file(self, path: str) -> None:
        """Accept any path, since the decisions are in no file."""

    def require_appendable(self, context: RunContext) -> None:
        """Accept any run, since the decisions are in no file."""

    def append(self, new: Sequence[Decision], context: RunContext) -> None:
        self.decisions = [*self.decisions, *new]

    def take_back(self) -> None:
        self.decisions = self.decisions[:-1]


class DecisionFile:
    """Decisions in a file that need not exist yet. Rows are appended in its own dialect."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = name = os.path.expanduser(path)  # noqa: PTH111 (Path would spoil a URL)
        self._is_local = not is_url(name) and not is_stream(name)
        self.location = Path(name).absolute()
        self._appended: list[tuple[int, bytes]] = []  # where each addition starts, and its rows
        self.decisions = self._read()

    def require_other_file(self, path: str) -> None:
        """Raise if `path`, to which questions are to be written, is this file."""
        other = Path(path).expanduser()
        if other.exists() and self.location.exists():
            is_same = other.samefile(self.location)
        else:
            is_same = other.resolve() == self.location.resolve()
        if is_same:
            raise UsageError(
                f"{path} holds the `--decisions`. Name another file for the questions."
            )

    def require_appendable(self, context: RunContext) -> None:
        """Raise if rows cannot be added to the file, or if it is one of a run's inputs."""
        self._dialect()
        context.check_outputs(other=[self.path])

    def append(self, new: Sequence[Decision], context: RunContext) -> None:
        """Append decisions and sync them to disk. After a failure, the file is as it was."""
        dialect, existed = self._dialect(), self.location.exists()
        context.check_outputs(other=[str(self.location)])  # it must be no input
        rows = dialect.encode("".join(map(dialect.line, new)), self.path)
        with self._explained(), self.location.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                if file.write(data := dialect.lead + rows) != len(data):
                    raise OSError("the disk is full")
                os.fsync(file.fileno())
                self.decisions = self._read_back(new)
            except (OSError, DocsimError):
                file.truncate(size)
                if not existed:
                    file.close()
                    self.location.unlink()
                raise
        self._appended.append((size + len(dialect.lead), rows))

    def take_back(self) -> None:
        """Remove what the last `append` added, even if more has been added from elsewhere since."""
        start, rows = self._appended[-1]
        with self._explained():
            content = self.location.read_bytes()
        if not content.startswith(rows, start):
            raise DataError(f"{self.path} has been edited. To undo the answer, delete its row.")
        with Outputs([], [], other=[self.location]) as outputs, outputs.open(self.location) as file:
            file.write(content[:start] + content[start + len(rows) :])
        self._appended.pop()
        self.decisions = self._read()

    def _read(self) -> list[Decision]:
        if not self._is_local:
            return read_decisions(self.path)
        if self._is_empty():
            return []
        is_at_hand = Path(self.path).absolute() == self.location  # a notebook may change its folder
        return read_decisions(self.path if is_at_hand else str(self.location))

    def _read_back(self, new: Sequence[Decision]) -> list[Decision]:
        decisions = self._read()
        if not set(map(verdict_of, new)) <= set(map(verdict_of, decisions)):
            raise DataError(f"{self.path}: a row added to it reads differently. {_REMEDY}")
        return decisions

    def _is_empty(self) -> bool:
        return not self.location.exists() or not self.location.stat().st_size

    def _dialect(self) -> "_RowFormat":
        format = format_of_name(self.path)
        if not self._is_local or format not in _DELIMITERS or split_suffixes(self.path)[1]:
            raise self._not_appendable()
        if self._is_empty():
            delimiter = _DELIMITERS[format]
            header = f"{delimiter.join(COLUMNS)}\n" if delimiter else ""
            return _RowFormat(COLUMNS, delimiter, "\n", "utf-8", header.encode())
        with muted(), open_decisions(Paths([str(self.location)])) as corpus:
            found = corpus.shard(0).source.append_format()
        if found is None:
            raise self._not_appendable()
        text = self.location.read_bytes().decode(found.encoding, "replace")
        newline = "\r\n" if "\r\n" in text else "\r" if text.endswith("\r") else "\n"
        lead = b"" if text.endswith(("\n", "\r")) else newline.encode(found.encoding)
        return _RowFormat(found.columns or COLUMNS, found.delimiter, newline, found.encoding, lead)

    def _not_appendable(self) -> UsageError:
        remedy = _REMEDY if self.decisions else "Give `--decisions` such a name."
        return UsageError(
            f"{self.path}: answers can be added only to a plain .csv, .tsv or .jsonl file on this "
            f"machine. {remedy}"
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(
                f"{self.path}: cannot be written: {error.strerror or error}. The earlier answers "
                "are still in it."
            ) from error


def verdict_of(decision: Decision) -> tuple[str, str, bool | str | None]:
    """Return a decision's ids and answer, without its place or CSV's guarding apostrophes."""
    return without_apostrophe(decision.a), without_apostrophe(decision.b), decision.duplicate


class _RowFormat(NamedTuple):
    """How one file spells its rows. `lead` must come first: a header, or a missing line end."""

    columns: Sequence[str]
    delimiter: str | None  # None for JSON
    newline: str
    encoding: str
    lead: bytes

    def line(self, decision: Decision) -> str:
        if self.delimiter is None:
            return json_value(dict(zip(COLUMNS, decision, strict=False))) + self.newline
        with muted():  # reading decisions takes the apostrophes off again
            a, b = (FormulaGuard().cell(id) for id in decision[:2])
        names = COLUMNS if "a" in map(plain_name, self.columns) else LINK_COLUMNS
        cells = dict(zip(names, (a, b, str(decision.duplicate).lower()), strict=True))
        row = (quoted(cells.get(name.strip().lower(), ""), self.delimiter) for name in self.columns)
        return self.delimiter.join(row) + self.newline

    def encode(self, text: str, path: str) -> bytes:
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError as error:
            raise DataError(
                f"{path}: {error.object[error.start]!r} cannot be written in {self.encoding}, its "
                "encoding. Save it as UTF-8."
            ) from None

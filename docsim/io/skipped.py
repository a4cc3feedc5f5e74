"""The bad rows that `on_error="skip"` leaves out: the warnings, and the file that lists them."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.inputs import Input
from docsim.io.shards import MAX_PLACES, SkippedRow
from docsim.io.storage.formats import format_of_name
from docsim.io.writers.places import Places

_TABLE_FORMATS = ("jsonl", "json", "csv", "tsv", "parquet", "arrow", "xlsx")


class SkippedFile:
    """The file of `skipped=`. One call may read several corpora, and all of them report here."""

    def __init__(self, path: str) -> None:
        if path != "-" and format_of_name(path) not in _TABLE_FORMATS:
            raise UsageError(f"`--skipped` is a table, so end {path} in .csv, .jsonl or the like.")
        self.path = path
        self.rows: dict[SkippedRow, None] = {}  # a file that is read twice counts once

    def require_apart_from(self, inputs: Sequence[Input]) -> None:
        Places(inputs).claim_file(self.path)


_current: ContextVar[SkippedFile | None] = ContextVar("skipped_file", default=None)


def skipped_file() -> SkippedFile | None:
    """That of the call in progress, if it was asked for."""
    return _current.get()


@contextmanager
def listing_skipped(path: Any, on_error: Any) -> Iterator[Callable[[], pa.Table]]:
    """Gather the rows that a block skips. It yields the function that gives their table."""
    if on_error != "skip":
        raise UsageError("`--skipped` lists the rows that `--on-error skip` leaves out; add that.")
    file = SkippedFile(os.path.expanduser(path))  # noqa: PTH111 (Path would respell a URL)

    def table() -> pa.Table:
        columns = (strings_from_list(row[at] for row in file.rows) for at in range(3))
        return pa.Table.from_arrays(list(columns), list(SkippedRow._fields))

    token = _current.set(file)
    try:
        yield table
    finally:
        _current.reset(token)


class SkipReport:
    """Tells of one corpus's bad rows: the first few as they turn up, and then their number."""

    def __init__(self) -> None:
        self.file = skipped_file()
        self._first: dict[SkippedRow, None] = {}

    def add(self, rows: Sequence[SkippedRow]) -> None:
        """The start of a corpus may be read twice, so rows may come again."""
        for row in rows:
            if len(self._first) < MAX_PLACES and row not in self._first:
                self._first[row] = None
                warn(f"Skipped {row.place}: {row.cause}.")
            if self.file:
                self.file.rows[row] = None

    def finish(self, skipped: int, *, has_rows: bool) -> None:
        if skipped and not has_rows:
            place, cause, _ = next(iter(self._first))
            raise DataError(
                f"Every row is bad, so there is nothing to work on. The first is {place}: {cause}."
            )
        if skipped > MAX_PLACES:
            remedy = "" if self.file else " `--skipped` lists them all in a file."
            warn(f"Skipped {skipped:,} bad rows in all; the first {MAX_PLACES} are above.{remedy}")

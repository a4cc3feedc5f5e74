"""Keep rules: the order in which rows are visited, and so which of some duplicates stays."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa

from docsim.errors import DataError, UsageError
from docsim.io import as_numbers
from docsim.runtime.arrays import Array


@dataclass(frozen=True)
class KeepRule:
    """`first`, `last`, `longest`, `shortest`, or `max` or `min` with a column."""

    name: str = "first"
    column: str | None = None

    @staticmethod
    def parse(option: str) -> "KeepRule":
        name, _, column = str(option).partition(":")
        if option in ("first", "last", "longest", "shortest") or (
            name in ("max", "min") and column
        ):
            return KeepRule(name, column or None)
        raise UsageError(
            f"keep must be first, last, longest, shortest, max:COL or min:COL; got {option!r}."
        )

    @property
    def columns(self) -> list[str]:
        """The columns that must be read for it."""
        return [self.column] if self.column else []

    def scores(self, texts: pa.Array, columns: Mapping[str, pa.Array]) -> Array:
        """What the rule ranks some rows by, as float64; empty if it goes by position."""
        if self.column:
            return _numbers_or_dates(columns[self.column], self.column)
        if self.name in ("longest", "shortest"):
            import pyarrow.compute

            return as_numbers(pyarrow.compute.utf8_length(texts), "length")
        return np.empty(0)

    def order(self, scores: Array, rows: int) -> Array:
        """The rows, best first. A missing score comes last, and ties go to the earlier row."""
        if self.name in ("first", "last"):
            return np.arange(rows)[:: 1 if self.name == "first" else -1]
        return np.argsort(-scores if self.name in ("longest", "max") else scores, kind="stable")


def _numbers_or_dates(values: pa.Array, column: str) -> Array:
    try:
        return as_numbers(values, column)
    except DataError as error:
        try:
            return np.array([_seconds(value) for value in values.to_pylist()], np.float64)
        except (TypeError, ValueError):
            raise DataError(f"{error} keep takes numbers, or dates such as 2031-02-03.") from None


def _seconds(value: str | date | None) -> float:
    text = "" if value is None else str(value).strip()
    if not text:
        return np.nan
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

"""Keep rules: the order in which rows are visited, and so which of some duplicates stays."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import cell_text
from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.io import as_numbers
from docsim.io.arrow import python_values
from docsim.io.columns.fields import CITATION_ABSTRACT

NO_SCORES = np.empty(0, np.complex128)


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
        if self.name in ("longest", "shortest"):
            return [CITATION_ABSTRACT]
        return [self.column] if self.column else []

    def scores(self, texts: pa.Array, columns: Mapping[str, pa.Array]) -> Array:
        """What the rule ranks some rows by, as complex128; empty if it goes by position."""
        if self.column:
            return _exact_numbers(columns[self.column], self.column)
        if self.name in ("longest", "shortest"):
            return _lengths(texts, columns.get(CITATION_ABSTRACT)).astype(np.complex128)
        return NO_SCORES

    def order(self, scores: Array, rows: int) -> Array:
        """The rows, best first. A missing score comes last, and ties go to the earlier row."""
        if self.name in ("first", "last"):
            return np.arange(rows)[:: 1 if self.name == "first" else -1]
        return np.argsort(-scores if self.name in ("longest", "max") else scores, kind="stable")


def _lengths(texts: pa.Array, abstracts: pa.Array | None) -> Array:
    """In characters. Copies of a citation have one text, so there the abstract must count too."""
    import pyarrow.compute

    lengths = as_numbers(pyarrow.compute.utf8_length(texts), "length")
    if abstracts is None or abstracts.null_count == len(abstracts):
        return lengths
    more: Array = np.array([len(cell_text(it)) for it in python_values(abstracts)])
    return lengths + more


def _exact_numbers(values: pa.Array, column: str) -> Array:
    """Each value's float as the real part, and what that rounds away as the imaginary part.

    NumPy orders complex numbers by the one and then the other, so 64-bit ids and nanoseconds that
    share a float still rank exactly.
    """
    if pa.types.is_timestamp(values.type):
        values = values.view(pa.int64())
    numbers = as_numbers(values, column).astype(np.complex128)
    for row in np.flatnonzero(np.abs(numbers) >= 2**53).tolist():
        with suppress(ValueError, OverflowError):  # not a whole number as written
            numbers[row] += 1j * (int(values[row].as_py()) - int(numbers[row].real))
    return numbers

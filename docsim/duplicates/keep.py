"""The option `keep`: rules that order the rows, so that of each cluster the first one stays."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import cell_text
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.execution.workspace import RowArray, windows
from docsim.io import as_numbers
from docsim.io.arrow import python_values
from docsim.io.columns.fields import CITATION_ABSTRACT, listed

_BY_POSITION, _BY_LENGTH = ("first", "last"), ("longest", "shortest")


class Preference(NamedTuple):
    """One rule, such as `longest`, `max:date` or `order:source=wiki,web`."""

    name: str
    column: str | None = None
    values: tuple[str, ...] = ()  # of `order`, the best first

    @staticmethod
    def parse(rule: object) -> "Preference":
        name, _, column = str(rule).partition(":")
        if rule in (*_BY_POSITION, *_BY_LENGTH) or (name in ("max", "min") and column):
            return Preference(name, column or None)
        column, _, values = column.partition("=")
        if name == "order" and column and values:
            with suppress(csv.Error):
                (cells,) = csv.reader([values], skipinitialspace=True)
                return Preference(name, column, tuple(dict.fromkeys(map(cell_text, cells))))
        raise UsageError(
            "keep must be first, last, longest, shortest, max:COL, min:COL or order:COL=a,b,c; "
            f"got {rule!r}."
        )

    def costs(self, texts: pa.Array, columns: Mapping[str, pa.Array]) -> Array:
        """Return a complex128 number for each row: lower is better, and NaN is missing."""
        if self.column is None:
            scores = _lengths(texts, columns.get(CITATION_ABSTRACT))
        elif self.values:
            ranks = {value: rank for rank, value in enumerate(self.values)}
            cells = map(cell_text, python_values(columns[self.column]))
            scores = np.array([ranks.get(cell, np.nan) for cell in cells])
        else:
            scores = _exact_numbers(columns[self.column], self.column)
        return (-scores if self.name in ("longest", "max") else scores).astype(np.complex128)


@dataclass(frozen=True)
class KeepRule:
    """A chain of rules. Each breaks the ties of those before it, and position breaks the rest."""

    preferences: tuple[Preference, ...] = ()
    prefers_last: bool = False

    @staticmethod
    def parse(option: str | Sequence[str]) -> "KeepRule":
        rules = list(option) if isinstance(option, list | tuple) and option else [option]
        chain = [*map(Preference.parse, rules), Preference("first")]
        end = next(at for at, it in enumerate(chain) if it.name in _BY_POSITION)
        if unused := [rule for rule in rules[end + 1 :] if rule != rules[end]]:
            warn(
                f"`--keep {rules[end]}` leaves no tie for {listed(list(map(str, unused)))} to "
                "break. Give it as the last rule, or leave it out."
            )
        return KeepRule(tuple(chain[:end]), chain[end].name == "last")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(it.column or CITATION_ABSTRACT for it in self.preferences))

    @property
    def no_scores(self) -> Array:
        """The scores of no rows."""
        return np.empty((0, len(self.preferences)), np.complex128)

    def scores(self, texts: pa.Array, columns: Mapping[str, pa.Array]) -> Array:
        """Return each row's cost under each preference; none if the rule goes by position."""
        costs = [it.costs(texts, columns) for it in self.preferences]
        return np.column_stack(costs) if costs else self.no_scores

    def order(self, scores: Array, rows: int) -> Array:
        """Return the rows, best first. A missing score comes last."""
        order = np.arange(rows)[:: -1 if self.prefers_last else 1]
        for costs in scores.T[::-1]:
            order = order[np.argsort(costs[order], kind="stable")]
        return order

    def warn_of_unused_values(self, scores: RowArray) -> None:
        """Warn of the values of an `order` that no row has, since they may be mistyped."""
        for at, (_, column, values) in enumerate(self.preferences):
            unused = dict(enumerate(values))
            for window in windows(len(scores)) if values else ():
                ranks = scores[window][:, at].real
                unused = {rank: value for rank, value in unused.items() if rank not in ranks}
            if unused and len(scores):
                warn(f"`--keep`: no row has {listed(list(unused.values()))} in {column!r}.")


def _lengths(texts: pa.Array, abstracts: pa.Array | None) -> Array:
    """Return lengths in characters. An abstract counts too, as a citation's copies share a text."""
    import pyarrow.compute

    lengths = as_numbers(pyarrow.compute.utf8_length(texts), "length")
    if abstracts is None or abstracts.null_count == len(abstracts):
        return lengths
    more: Array = np.array([len(cell_text(it)) for it in python_values(abstracts)])
    return lengths + more


def _exact_numbers(values: pa.Array, column: str) -> Array:
    """Return each value as a complex number: its float, and the rounding error of that.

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

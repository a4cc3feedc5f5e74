"""The option `where`: conditions on an index's columns, and the documents that meet them.

The values of a column, not its type, say whether it holds numbers, dates or text. So a CSV file
and a Parquet file of one table answer alike.
"""

import json
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.lazy import fill_once, lazy
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.index.collection import Collection
from docsim.index.reading import has_other_numbers, one_or_many
from docsim.io.arrow import as_numbers, as_text, is_missing, python_values
from docsim.io.columns.fields import listed, plain_name

_CONDITION = re.compile(r"\s*([^=<>]+?)\s*(!=|<=|>=|==|=|<|>)(?![=<>])\s*(.*?)\s*", re.DOTALL)
_PERIOD = re.compile(r"\d{4}(-\d\d){0,2}")
_MONTH = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d\d|$)")
_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_QUANTITY = re.compile(r"\W*\d")
_ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Condition(NamedTuple):
    """One comparison of a column with a value. A value in quotes is compared as text."""

    column: str
    sign: str
    value: str
    is_quoted: bool

    @staticmethod
    def parse(text: str) -> "Condition":
        if not (found := _CONDITION.fullmatch(text)):
            raise UsageError(
                f"`--where` takes COL=VALUE, or one of != < <= > >= for the =; got {text[:60]!r}. "
                "In a shell, put quotes around it."
            )
        column, sign, value = found.groups()
        is_quoted = len(value) > 1 and value[0] == value[-1] in "'\""
        sign = sign.replace("==", "=")
        return Condition(column, sign, value[1:-1] if is_quoted else value, is_quoted)


class _DistinctValues:
    """A column's distinct values as text, with the rows that hold each. A list holds its items."""

    def __init__(self, column: pa.Array) -> None:
        if column.type == pa.float32():  # as a double, 0.1 would get more digits
            column = column.cast(pa.large_string())
        numbered: dict[str, int] = {}
        entries = [
            (row, numbered.setdefault(text, len(numbered)))
            for row, cell in enumerate(python_values(column))
            for item in _items(cell)
            if not is_missing(item) and (text := as_text(item).strip())
        ]
        self._rows, self._codes = np.array(entries, np.int64).reshape(-1, 2).T
        self._size, self._texts = len(column), np.array(list(numbered), object)

    def meeting(self, condition: Condition, *, is_id: bool) -> Array:
        """Return a mask of the rows that meet a condition. `!=` is the opposite of `=`."""
        if condition.sign == "!=":
            return ~self.meeting(condition._replace(sign="="), is_id=is_id)
        if condition.value:
            is_text = condition.is_quoted or (is_id and condition.sign == "=")
            return self._rows_with(self._compare(condition, is_text))
        if condition.sign != "=":
            raise UsageError(f"`--where` needs a value after {condition.column}{condition.sign}.")
        is_number = self._numbers is not None and (self._numbers == self._numbers)
        return ~self._rows_with(is_number if np.any(is_number) else np.ones(len(self._texts), bool))

    def _rows_with(self, is_chosen: Any) -> Array:
        return np.bincount(self._rows[is_chosen[self._codes]], minlength=self._size) > 0

    @lazy
    def _numbers(self) -> Array | None:
        """The values as numbers, dates as seconds and `NA` as NaN. None if any is other text."""
        texts = map(_first_day, self._texts) if self._holds_dates else self._texts
        try:
            numbers = as_numbers(strings_from_list(texts), None)
        except DataError:
            return None
        if (np.abs(numbers) >= 2**53).any():  # a double would confuse long ids
            return np.array(list(map(_exact, self._texts, numbers.tolist())), object)
        return numbers

    @lazy
    def _holds_dates(self) -> bool:
        return any(map(_MONTH.match, self._texts))

    def _compare(self, condition: Condition, is_text: bool) -> Array:
        """Return a mask of the distinct values that meet a condition."""
        column, sign, value, _ = condition
        bounds = None if is_text else _bounds(value, of_dates=self._holds_dates)
        if bounds and self._numbers is not None:
            first, last = bounds
            with np.errstate(invalid="ignore"):
                if sign == "=":
                    return np.asarray((self._numbers >= first) & (self._numbers <= last))
                return np.asarray(_ORDERS[sign](self._numbers, bounds[sign in ("<=", ">")]))
        # As text, 10 would come before 9, and so would $10 before $9.
        is_quantity = bool(bounds or _QUANTITY.match(value))
        if (
            sign != "="
            and not is_text
            and len(self._texts)
            and (is_quantity or self._numbers is not None)
        ):
            odd = next((it for it in self._texts if bounds and _number(it) is None), value)
            kind = "a date such as 2031-02-03" if self._holds_dates else "a number or an ISO date"
            raise UsageError(
                f"`--where` cannot compare {column!r} with {value[:40]!r}, since {odd[:40]!r} is "
                f"not {kind}. To compare as text, put the value in double quotes."
            )
        if not is_text and value.lower() in ("true", "false"):  # a CSV file may say TRUE
            return np.array([_ORDERS[sign](it.lower(), value.lower()) for it in self._texts], bool)
        return np.asarray(_ORDERS[sign](self._texts, value), bool)


def _items(cell: Any) -> list[Any]:
    """Return a list's items, also if it is JSON text, as in a CSV file. Any other value is one."""
    if isinstance(cell, str) and cell.startswith("[") and cell.endswith("]"):
        with suppress(ValueError, RecursionError):
            cell = json.loads(cell)
    return cell if isinstance(cell, list) else [cell]


def _first_day(text: str) -> str:
    """Spell a year or a month as its first day. Any other text stays."""
    return f"{text}-01-01"[:10] if _PERIOD.fullmatch(text) else text


def _number(text: str) -> float | None:
    with suppress(DataError):
        return float(as_numbers(strings_from_list([text]), None)[0])
    return None


def _exact(text: str, number: float) -> float:
    return int(text) if text.removeprefix("-").isdecimal() and len(text) < 300 else number


def _bounds(value: str, *, of_dates: bool) -> tuple[float, float] | None:
    """Return the least and the greatest number that a value stands for, or None if it is text.

    Among dates, a year, a month or a day stands for all its moments.
    """
    if of_dates and _PERIOD.fullmatch(value):
        with suppress(ValueError):
            period = np.datetime64(value)
            start, end = np.array([period, period + 1]).astype("datetime64[s]").astype(np.int64)
            return float(start), float(np.nextafter(end, -np.inf))
    number = _number(value)
    if number is None or np.isnan(number) or of_dates != bool(_DATE.match(value)):
        return None
    return _exact(value, number), _exact(value, number)


class DocumentFilter:
    """Finds the documents of a collection that meet conditions. Each column is parsed once."""

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._parsed: dict[str, _DistinctValues] = {}

    def positions(self, where: Any, *, quietly: bool = False) -> Array | None:
        """Return the ascending positions that `where` allows, or None if it is not given."""
        is_shuffled = has_other_numbers(where) and not where.index.is_monotonic_increasing
        if is_shuffled and not (quietly or self._collection.ids_mislead):
            warn("The mask of `--where` goes by position, and its pandas index is not in order.")
        is_mask = isinstance(where, np.ndarray) and where.dtype == bool
        if not is_mask and not (where := one_or_many(where)):
            return None
        if not is_mask and all(isinstance(it, str) for it in where):
            mask = np.all([self._meeting(Condition.parse(it)) for it in where], axis=0)
        else:
            mask = where if is_mask else _as_mask(where)
        if mask.shape != (size := len(self._collection),):
            raise UsageError(
                f"The mask of `--where` has the shape {mask.shape}, but the index has {size:,} "
                "documents. Give one truth value for each, in the order of the index's ids."
            )
        if not (quietly or mask.any()):
            warn("No document meets the conditions of `--where`, so there are no hits.")
        return np.flatnonzero(mask)

    def _meeting(self, condition: Condition) -> Array:
        documents = self._collection
        columns = {"id": documents.ids, "label": documents.labels, **documents.columns}
        names = [name for name, column in columns.items() if column is not None]
        # The id and the label also go by the names that they were read from.
        aliases = {documents.named.id: "id", documents.named.label: "label", "text": "text"}
        known = {plain_name(it): role for it, role in aliases.items() if it}
        known |= {plain_name(it): it for it in names}
        name = (
            condition.column
            if condition.column in names
            else known.get(plain_name(condition.column))
        )
        if name is None:
            option = "`--label`" if condition.column == "label" else "`--columns`"
            raise UsageError(
                f"The index has no column {condition.column[:40]!r} for `--where`. It has "
                f"{listed([*names, 'text'])}. To store another, build it with {option}."
            )
        column = columns.get(name, documents.texts)
        values = fill_once(self._parsed, name, lambda: _DistinctValues(column))
        return values.meeting(condition, is_id=name == "id")


def _as_mask(values: list[Any]) -> Array:
    """Convert truth values to a mask, in which a missing one is false."""
    for value in values:
        if not (isinstance(value, bool | np.bool_) or is_missing(value)):
            raise UsageError(
                '`--where` takes conditions such as "year>=2020", or a mask with a truth value '
                f"for each document; got {value!r:.60}."
            )
    return np.array([not is_missing(value) and value for value in values], bool)

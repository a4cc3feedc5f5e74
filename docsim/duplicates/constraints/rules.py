"""What a user knows beside the texts: `key`, `within` and `decisions`, as they were given."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypedDict
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers, strings_from_list
from docsim.duplicates.constraints.decisions import Decision, cell_text, read_decisions
from docsim.errors import UsageError
from docsim.io.arrow import python_values
from docsim.io.columns.fields import OptionalColumn
from docsim.text.hashes import hash_spans

NO_DIGESTS = np.empty((0, 2, 2), np.uint64)

_DOI = re.compile(
    r"(?P<url>(?:https?://)?(?:dx\.|www\.)?doi\.org/)?(?:(?:urn:|info:)?doi[:/]?\s*)?"
    r"(?P<name>10\.\d{4,9}(?:\.\d+)*(?:/|%2F).+)",
    re.IGNORECASE | re.DOTALL,
)
# What people and programs write for "none". As a key, it would join all those rows.
_PLACEHOLDER = re.compile(r"[\W_]*|#?n[/.]?a\.?|nan|null|none|nil|unknown|missing|\\n", re.I)
_SEPARATOR = "\x1f"


class RuleOptions(TypedDict, total=False):
    """The keywords that overrule similarity. None means not given."""

    key: str | None
    within: str | Sequence[str] | None
    decisions: Any


@dataclass(frozen=True)
class RuleColumns:
    """The columns that say which rows may match. Workers get it pickled."""

    key: str | None = None
    within: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns to read. A row may lack a key, and so may a whole input."""
        is_optional = self.key and self.key not in self.within
        return [*([OptionalColumn(self.key)] if is_optional else []), *self.within]

    def digests(self, columns: Mapping[str, pa.Array]) -> Array:
        """128 bits of each row's key and of its block, as uint64 of shape (rows, 2, 2).

        They are zero where a value is missing. Without any columns, the array is empty.
        """
        if not self.names:
            return NO_DIGESTS
        digests = np.zeros((len(columns[self.names[0]]), 2, 2), np.uint64)
        if self.key:
            digests[:, 0] = _digest(_spelled(columns[self.key], plain_key))
        if self.within:
            cells = zip(*(_spelled(columns[name], cell_text) for name in self.within), strict=True)
            digests[:, 1] = _digest(list(map(_SEPARATOR.join, cells)))
        return digests


@dataclass(frozen=True)
class Rules:
    """The checked options. `decisions` include those that are still unanswered."""

    columns: RuleColumns = field(default_factory=RuleColumns)
    decisions: Sequence[Decision] = ()
    decisions_file: str | None = None

    @staticmethod
    def of(options: RuleOptions) -> "Rules":
        key, within, decisions = map(options.get, ("key", "within", "decisions"))
        names = (
            list(within) if isinstance(within, list | tuple) else [within] * (within is not None)
        )
        for option, name in (("key", key), *(("within", name) for name in names)):
            if name is not None and not (isinstance(name, str) and name):
                raise UsageError(f"`--{option}` takes the name of a column; got {name!r:.60}.")
        columns = RuleColumns(options.get("key"), tuple(map(str, names)))
        if decisions is None:
            return Rules(columns)
        file = os.fspath(decisions) if isinstance(decisions, str | os.PathLike) else None
        return Rules(columns, read_decisions(decisions), file)

    @property
    def answered(self) -> list[Decision]:
        return [decision for decision in self.decisions if decision.duplicate is not None]

    def require_outside(self, outputs: Sequence[str | None]) -> None:
        """Refuse an output that would take the place of the decisions."""
        for output in filter(None, outputs) if self.decisions_file else ():
            with suppress(OSError):
                if Path(output).expanduser().samefile(Path(str(self.decisions_file)).expanduser()):
                    raise UsageError(f"{output} holds the `--decisions`. Name another output.")

    def fingerprint(self) -> list[Any]:
        """What changes when they do, as JSON."""
        answers = repr([decision[:3] for decision in self.answered]).encode()
        return [self.columns.key, list(self.columns.within), blake2b(answers).hexdigest()]

    def summary(self) -> dict[str, Any]:
        """The entries that they add to a run's summary."""
        given = {"key": self.columns.key, "within": list(self.columns.within)}
        counted = {"decisions": len(self.answered)} if self.decisions else {}
        return {name: value for name, value in given.items() if value} | counted


NO_RULES = Rules()


def plain_key(value: Any) -> str:
    """A key in its one spelling; empty if the value stands for none.

    >>> [plain_key(it) for it in (" https://doi.org/10.5555/A.101", "Ab ", 7.0, "N/A")]
    ['10.5555/a.101', 'Ab', '7', '']
    """
    text = cell_text(value)
    if doi := _DOI.fullmatch(text):
        return (unquote(doi["name"]) if doi["url"] else doi["name"]).lower()
    return "" if _PLACEHOLDER.fullmatch(text) else text


def _spelled(column: pa.Array, spell: Callable[[Any], str]) -> list[str]:
    return list(map(spell, python_values(column)))


def _digest(values: list[str]) -> Array:
    data, offsets = string_buffers(strings_from_list(values))
    digests = hash_spans(np.append(data, np.zeros(8, np.uint8)), offsets)  # it reads whole words
    digests[:, 0] |= np.uint64(1)
    digests[np.diff(offsets) == 0] = 0
    return digests

"""The columns that were not compared but may tell rows apart: finding them and reading them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.io.arrow import as_text, is_missing, python_values
from docsim.io.columns.fields import (
    ID_NAMES,
    LABEL_NAMES,
    LISTS,
    MAPPINGS,
    TEXT_NAMES,
    Field,
    before_selector,
    citation_fields,
    field_name,
    is_prose,
    plain_name,
    strings_in,
)
from docsim.io.formats.source import Records
from docsim.io.shards import Shard

MAX_VALUE_LENGTH = 20_000

# Columns with these names hold content even where it is short, mostly missing, or JSON.
_CONTENT_NAMES = (
    *("instruction", "input", "output", "completion"),
    *("system", "system_prompt", "tools", "functions"),
)
# A column whose name ends in one of these words says where a row is from, not what it holds.
_METADATA = re.compile(
    r"(^|[_.])(ids?|url|uri|link|href|date|time|datetime|timestamp|created|updated|published|at"
    r"|path|file|filename|licen[cs]e|agent|author|user|username|location|meta|metadata)$"
)
# Copies from two sources usually differ in these columns, so they do not tell records apart.
_BOOKKEEPING = re.compile(
    r"(^|_)(index|idx|row|line|key|source|origin|database|split|cluster|eid|ut"
    r"|score|rank|count|views|likes|votes)(_|$)|^unnamed|^_|^\d+$|(?<=[a-z])id$"
)
# A text with one of these names is only part of a record. Other usual names mean a whole document.
_HEADINGS = ("title", "subject", "headline", "description", "summary")
_MAX_HEADING_LENGTH = 200
_MAIL_FIELDS = ("from", "date", "attachments")


class RowValues(NamedTuple):
    """One row's text and other columns, as truncated strings. A missing value is empty."""

    text: str
    columns: dict[str, str]


_NO_VALUES = RowValues("", {})


class InputColumns(NamedTuple):
    """The columns of one input, classified by what they hold.

    Inputs that spell a name differently share its first spelling.
    """

    compared: list[str]  # the names of the text columns
    prose: dict[str, Field]
    labels: dict[str, Field]
    details: dict[str, Field]  # the short values of a record, such as a size, a town or a sender
    dois: dict[str, Field]
    abstracts: dict[str, Field]  # a citation's abstract, which its composed text leaves out
    is_composed: bool  # whether the text is gathered from turns or lists, not from plain columns
    labels_are_folders: bool

    @property
    def others(self) -> dict[str, Field]:
        """All the columns that were not compared but may tell rows apart, by name."""
        return self.prose | self.labels | self.details | self.dois | self.abstracts


def find_other_columns(shards: Sequence[Shard]) -> list[InputColumns]:
    """Classify each input's columns. Of inputs with equal columns, only the first is sampled."""
    spellings: dict[str, str] = {}
    found: dict[object, InputColumns] = {}
    layouts = [(tuple(shard.column_names), shard.selection.texts) for shard in shards]
    for shard, layout in zip(shards, layouts, strict=True):
        if layout not in found:
            found[layout] = _classify_columns(shard, spellings)
    return [found[layout] for layout in layouts]


def read_other_columns(
    blocks: Iterable[Records], inputs: Iterable[tuple[Shard, InputColumns]], rows: Array
) -> list[RowValues]:
    """Read the values of ascending `rows`. `blocks` are the good records of `inputs`, in order."""
    by_source = {id(shard.source): (shard, columns) for shard, columns in inputs}
    if not len(rows) or not any(columns.others for _, columns in by_source.values()):
        return [_NO_VALUES] * len(rows)
    values: list[RowValues] = []
    start = 0
    with muted():
        for records in blocks:
            own = rows[len(values) : np.searchsorted(rows, start + len(records))] - start
            start += len(records)
            if len(own):
                is_wanted = np.zeros(len(records), bool)
                is_wanted[own] = True
                values += _values_of(records.filter(is_wanted), *by_source[id(records.source)])
            if len(values) == len(rows):
                break
    return values


def _classify_columns(shard: Shard, spellings: dict[str, str]) -> InputColumns:
    """Classify one input's columns. `spellings` collects each name's first form."""

    def name_of(field: Field) -> str:
        return spellings.setdefault(plain_name(field_name(field)), field_name(field))

    selection = shard.selection
    taken = {".".join(before_selector(it)) for it in (*selection.texts, selection.id) if it}
    texts = selection.sampled_texts
    compared = list(map(name_of, texts)) if shard.column_names else []
    in_folders = shard.source.labels_are_folders
    columns = InputColumns(compared, {}, {}, {}, {}, {}, selection.whole, in_folders)

    def is_taken(name: str) -> bool:
        return any(f"{name}.".startswith(f"{field}.") for field in taken)

    if all(map(is_taken, shard.column_names)):
        return columns
    with muted():
        sample = shard.source.sample() or {}
    citation = citation_fields(sample, ())
    named_doi = (it for it in sample if plain_name(".".join(it)) == "doi" and not is_taken(it[0]))
    if doi := citation.get("doi") or next(named_doi, None):
        columns.dois["doi"] = doi
    if shard.source.holds_mail:
        columns.details.update({name: (name,) for name in _MAIL_FIELDS if not is_taken(name)})
    # Databases differ in most of a citation's other fields, so those say nothing.
    has_all_fields = bool(citation) and all(is_taken(field[0]) for field in citation.values())
    composes_text = shard.source.composes_text
    if selection.citation or has_all_fields or (composes_text and is_taken("text")):
        if "abstract" in citation and not has_all_fields:
            columns.abstracts["abstract"] = citation["abstract"]
        return columns
    # A user who ranks or groups copies by a column already knows that they differ in it.
    used = selection.columns.values()
    is_record = all(_is_heading(field, sample.get(field, ())) for field in texts)
    for field, values in sample.items():
        name = plain_name(".".join(field))
        if is_taken(".".join(field)) or field == doi or (composes_text and name == "text"):
            continue
        if name in LABEL_NAMES and not (name == "target" and _is_varied_prose(values)):
            columns.labels[name_of(field)] = field
        elif name not in ID_NAMES and not _METADATA.search(name) and _is_text(field, values):
            columns.prose[name_of(field)] = field
        elif is_record and len(field) == 1 and field not in used and _is_detail(name, values):
            columns.details[name_of(field)] = field
    return columns


def _is_heading(field: Field, values: Sequence[Any]) -> bool:
    """Whether a text only names something, as a title or an address does, and is not a document."""
    words, strings = set(plain_name(field[-1]).split("_")), strings_in(list(values))
    is_short = 2 * sum(len(text) < _MAX_HEADING_LENGTH for text in strings) > len(strings)
    is_document = not words.isdisjoint((*TEXT_NAMES, *_CONTENT_NAMES))
    return not words.isdisjoint(_HEADINGS) or (is_short and not is_document)


def _is_detail(name: str, values: Sequence[Any]) -> bool:
    """Whether a column holds short values of a record, and not bookkeeping or a row counter."""
    if name != "date" and (name in ID_NAMES or _METADATA.search(name) or _BOOKKEEPING.search(name)):
        return False
    if any(isinstance(value, (*LISTS, *MAPPINGS, bytes)) for value in values):
        return False
    cells = [cell for cell in map(_cell_text, values) if cell]
    is_counter = all(a.isdecimal() and b == str(int(a[:20]) + 1) for a, b in pairwise(cells))
    return not is_counter


def _is_varied_prose(values: Sequence[Any]) -> bool:
    """Whether values are mostly distinct prose, as a translation's `target` is, unlike labels."""
    return is_prose(values) and 2 * len(set(map(str, values))) > len(values)


def _is_text(field: Field, values: Sequence[Any]) -> bool:
    if not all(isinstance(value, str | None) for value in values):
        return False
    return plain_name(field[-1]) in (*TEXT_NAMES, *_CONTENT_NAMES) or is_prose(values)


def _values_of(records: Records, shard: Shard, columns: InputColumns) -> list[RowValues]:
    fields = columns.others
    if not fields:
        return [_NO_VALUES] * len(records)
    parsed = replace(shard, selection=replace(shard.selection, columns=fields)).parse(records)
    cells = zip(*(python_values(parsed.others[field]) for field in fields.values()), strict=True)
    others = (dict(zip(fields, map(_cell_text, row), strict=True)) for row in cells)
    rows = map(RowValues, map(_cell_text, parsed.texts[0].to_pylist()), others)
    # A row that is bad only in one of these columns has no values.
    was_read = np.isin(records.numbers, parsed.records.numbers)
    return [next(rows, _NO_VALUES) if is_good else _NO_VALUES for is_good in was_read]


def _cell_text(value: Any) -> str:
    """Return a value as a truncated string, which is empty if the value is missing."""
    if isinstance(value, list):  # several labels, in any order
        return f"[{', '.join(sorted(map(_cell_text, value)))}]" if value else ""
    return "" if is_missing(value) else as_text(value)[:MAX_VALUE_LENGTH]

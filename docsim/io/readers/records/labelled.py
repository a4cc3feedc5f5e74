"""Lines that hold a text and its label: fastText's, and those with a tab between the two."""

import re
from abc import abstractmethod
from collections.abc import Sequence

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.io.columns.fields import Sample, is_prose
from docsim.io.columns.selection import Selection
from docsim.io.readers.source import Parsed
from docsim.io.readers.text.stream import TextRecords, TextSource

FASTTEXT_LABEL = re.compile(r"(?<!\S)__label__(\S+)(?:\s+,(?!\S))?")
_LABEL = re.compile(r"[-+]?\w[\w./&+-]{0,30}( [\w&]{1,20}){0,2}(?<!\.)")
_COLUMNS = ("text", "label")


class LabelledLines(TextSource):
    @abstractmethod
    def text_and_label(self, line: str) -> tuple[str, str | None]: ...

    def sample(self) -> Sample:
        return {(name,): [] for name in _COLUMNS}

    def schema(self) -> pa.Schema:
        return pa.schema([(name, pa.large_string()) for name in _COLUMNS])

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        columns = dict(zip(self.sample(), self._columns(records), strict=True))
        texts = [columns[field] for field in selection.texts]
        return Parsed(records, texts, {f: columns[f] for f in selection.others}, records.lost)

    def table(self, records: TextRecords) -> pa.Table:
        return pa.Table.from_arrays(self._columns(records), list(_COLUMNS))

    def _columns(self, records: TextRecords) -> list[pa.Array]:
        rows = [self.text_and_label(line.decode().rstrip("\r\n")) for line in records.each()]
        return [strings_from_list(row[at] for row in rows) for at in range(len(_COLUMNS))]


class FastText(LabelledLines):
    """Several labels on one line count as one, in sorted order with spaces between."""

    def text_and_label(self, line: str) -> tuple[str, str | None]:
        labels = sorted(set(FASTTEXT_LABEL.findall(line)))
        return FASTTEXT_LABEL.sub("", line).strip(), " ".join(labels) or None


class TabLabelled(LabelledLines):
    """Quotes are text, and a line without a tab has no label."""

    label_is_first = False

    @property
    def record_form(self) -> object:
        return "label", self.label_is_first

    def text_and_label(self, line: str) -> tuple[str, str | None]:
        if "\t" not in line:
            return line, None
        if self.label_is_first:
            label, _, text = line.partition("\t")
        else:
            text, _, label = line.rpartition("\t")
        return text, label or None


def label_position(lines: Sequence[str]) -> int | None:
    """0 if these lines are a label, a tab and a text; 1 if the label is last; else `None`."""
    rows = [cells for line in lines if len(cells := line.split("\t")) == 2]
    if len(rows) < max(2, 0.9 * len(lines)):
        return None
    for position in (1, 0):
        labels = [row[position].strip() for row in rows]
        distinct = set(labels)
        repeat = len(distinct) <= 0.75 * len(rows) or distinct <= {"0", "1", "-1"}
        are_labels = repeat and all(map(_LABEL.fullmatch, distinct - {""})) and any(distinct)
        if are_labels and is_prose([row[1 - position] for row in rows]):
            return position
    return None

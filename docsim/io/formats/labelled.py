"""Lines that hold a text and its label: fastText's, and lines with a tab between the two."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import IO

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.core.monitor import warn
from docsim.io.columns.fields import Field, Sample, is_prose
from docsim.io.columns.selection import Selection
from docsim.io.formats.cuts import RowCuts, without_spans
from docsim.io.formats.record_files import require_writable
from docsim.io.formats.source import Opening, Parsed, Source
from docsim.io.formats.streams import TextRecords, TextSource
from docsim.io.shards import Kept

_FASTTEXT_LABEL = re.compile(r"(?<!\S)__label__(\S+)(?:\s+,(?!\S))?")
_LABEL = re.compile(r"[-+]?\w[\w./&+-]{0,30}( [\w&]{1,20}){0,2}(?<!\.)")
_COLUMNS = ("text", "label")


def open_source(opening: Opening) -> Source:
    if not opening.settings.format:
        warn(f"{opening.file.name}: reading fastText labels, which are not part of the text.")
    return FastText(opening)


def open_tab_labelled(opening: Opening) -> Source | None:
    """Open a file whose lines are a text, a tab and a label, or return None if they are not."""
    lines = opening.head.splitlines()[:1000]
    position = _label_position([line.decode(errors="replace") for line in lines if line.strip()])
    if position is None:
        return None
    warn(
        f"{opening.file.name}: taking what is {'after' if position else 'before'} the tab on each "
        "line as its label. If wrong, set `--format txt`."
    )
    source = TabLabelled(replace(opening, format="txt"))
    source.label_is_first = position == 0
    return source


class LabelledLines(TextSource):
    """A file whose lines each give the columns `text` and `label`."""

    @abstractmethod
    def text_and_label(self, line: str) -> tuple[str, str | None]:
        """Split a line into its text and its label."""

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
    """A fastText file. Several labels on a line become one, sorted and joined by spaces."""

    text_is_extracted = True

    def text_and_label(self, line: str) -> tuple[str, str | None]:
        labels = sorted(set(_FASTTEXT_LABEL.findall(line)))
        return _FASTTEXT_LABEL.sub("", line).strip(), " ".join(labels) or None


class TabLabelled(LabelledLines):
    """Lines of a text, a tab and a label. Quotes are text; a line without a tab has no label."""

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

    def trim_each(
        self, records: TextRecords, field: Field, cuts: Iterable[RowCuts]
    ) -> Iterator[bytes]:
        is_text = field == ("text",)
        for line, own in zip(map(bytes.decode, records.each()), cuts, strict=True):
            tab = line.find("\t") if is_text else line.rfind("\t")
            start = tab + 1 if self.label_is_first == is_text else 0
            yield (line[:start] + own.prefix + without_spans(line[start:], own.spans)).encode()


def _label_position(lines: Sequence[str]) -> int | None:
    """Return the label's column, 0 or 1, if the lines are labelled texts, and otherwise None."""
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


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Write TSV if fastText lines gain columns. Other records cannot become fastText."""
    if not kept.added:
        require_writable("The output", format, kept.sources, added=False)
    kept.write(file, "tsv")

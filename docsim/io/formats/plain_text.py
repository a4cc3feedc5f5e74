"""`.txt` files, which usually hold one document a line."""

import re
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np
import pyarrow as pa

from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.io.arrow import string_array
from docsim.io.columns.fields import Sample
from docsim.io.columns.selection import Selection
from docsim.io.formats.byte_search import CR, LF
from docsim.io.formats.line_check import WHOLE_FILES, kind_of_lines
from docsim.io.formats.record_files import shared_format
from docsim.io.formats.source import Opening, Parsed, Source
from docsim.io.formats.streams import TextRecords, TextSource, copied, copy_spans
from docsim.io.formats.table import FORMATS, RECORD_FORMATS, format_of_name
from docsim.io.shards import Kept


def open_source(opening: Opening) -> Source:
    """Open a file as one document a line, and warn if it does not look like that."""
    if opening.settings.format != "txt" and (kind := kind_of_lines(opening.head)):
        warn(
            f"{opening.file.name} looks like {kind}, but each line is read as a document, so "
            f"removing duplicates may damage it. {WHOLE_FILES}"
        )
    return PlainText(opening)


class PlainText(TextSource):
    """A file in which each line that is not blank is a document."""

    def sample(self) -> Sample:
        return {("text",): []}

    def schema(self) -> pa.Schema:
        return pa.schema([("text", pa.large_string())])

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        texts = _lines(records)
        return Parsed(records, [texts], dict.fromkeys(selection.others, texts), records.lost)

    def table(self, records: TextRecords) -> pa.Table:
        return pa.Table.from_arrays([_lines(records)], ["text"])


def _lines(records: TextRecords) -> pa.Array:
    """Return the records as Arrow strings, without their line ends."""
    found = np.roll(records.spans, 1, axis=1)
    for ending in (LF, CR, CR):
        # A line that was trimmed may be empty.
        found[:, 2] -= (records.data[found[:, 2] - 1] == ending) & (found[:, 2] > found[:, 1])
    return string_array(*copied(copy_spans, records.data, found), np.ones(len(found), bool))


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Write a `.txt` output: in the inputs' own format if they have one, or else a text a line."""
    format = format_in_txt(kept.sources, added=bool(kept.added))
    if format != "txt":
        kept.write(file, format)
    elif any(shard.selection.citation for shard in kept.nonempty_shards):
        kept.write(file, "tsv")  # their composed text is of no use to a reader
    elif kept.copy(file, format):
        return
    elif kept.added or _are_tables_in_txt(kept.sources):
        FORMATS["tsv"].load().write_records(file, "tsv", kept)
    else:
        _write_texts(file, kept)


def write_tables(
    file: IO[bytes], format: str, schema: pa.Schema, tables: Iterable[pa.Table]
) -> None:
    """Write tables as TSV, since bare lines would lose their columns."""
    FORMATS["tsv"].load().write_tables(file, "tsv", schema, tables)


def format_in_txt(sources: Sequence[Source], *, added: bool, place: str = "The output") -> str:
    """Return the format to write into an output named `.txt`.

    Citations, mail and fastText stay as they are, and so do inputs that are themselves named
    `.txt`. `added` says that the records gain columns, and `place` names the output in an error.
    """
    formats = {source.format for source in sources}
    if formats & set(RECORD_FORMATS) and added:
        return "tsv"
    if any(source.composes_text for source in sources):
        if format := shared_format(sources):
            return format
        raise UsageError(
            f"{place}: these inputs hold different kinds of records, which one .txt file cannot. "
            "Write a .csv or .jsonl file, or a folder."
        )
    if any(FORMATS[format].each_line for format in formats if format):  # such as fastText
        return str(formats.pop()) if len(formats) == 1 else "txt"
    if all(format_of_name(source.name) == "txt" for source in sources):
        return sources[0].format or "txt"
    return "txt"


def _are_tables_in_txt(sources: Sequence[Source]) -> bool:
    """Return whether all inputs are `.txt` files and some have columns that texts would lose."""
    are_txt = all(format_of_name(source.name) == "txt" for source in sources)
    return are_txt and any(len(source.sample() or ()) > 1 for source in sources)


def _write_texts(file: IO[bytes], kept: Kept) -> None:
    """Write each record's text as one line, and warn if line breaks had to become spaces."""
    shards = {id(shard.source): shard for shard in kept.shards}
    joined = 0
    for records, _ in kept.pieces:
        texts = shards[id(records.source)].parse(records).texts[0].to_pylist()
        lines = [re.sub(r"[\r\n]+", " ", text or "") for text in texts]
        joined += sum(line != (text or "") for line, text in zip(lines, texts, strict=True))
        file.write("".join(f"{line}\n" for line in lines).encode())
    if joined:
        warn(
            "A .txt file has one document a line, so line breaks became spaces in "
            f"{joined:,} document{'s' * (joined > 1)}."
        )

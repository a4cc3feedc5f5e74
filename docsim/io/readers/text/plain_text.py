"""Plain text with one document a line."""

import numpy as np
import pyarrow as pa

from docsim.io.arrow import string_array
from docsim.io.columns.fields import Sample
from docsim.io.columns.selection import Selection
from docsim.io.readers.source import Parsed
from docsim.io.readers.text.spans import CR, LF, copied, copy_spans
from docsim.io.readers.text.stream import TextRecords, TextSource


class PlainText(TextSource):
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
    found = np.roll(records.spans, 1, axis=1)
    for ending in (LF, CR, CR):
        # A line that was trimmed may be empty.
        found[:, 2] -= (records.data[found[:, 2] - 1] == ending) & (found[:, 2] > found[:, 1])
    return string_array(*copied(copy_spans, records.data, found), np.ones(len(found), bool))

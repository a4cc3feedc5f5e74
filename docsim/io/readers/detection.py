"""Choosing the reader for a file."""

from collections.abc import Sequence

from docsim.io.encodings import Encoding
from docsim.io.files import File
from docsim.io.options import Settings
from docsim.io.readers.source import Source


def open_source(file: File, settings: Settings, sought: Sequence[str]) -> Source:
    from docsim.io.readers.json_lines import JsonLines

    source = JsonLines(file, "jsonl", settings, Encoding(file.name, settings.encoding))
    source.sought = sought
    return source

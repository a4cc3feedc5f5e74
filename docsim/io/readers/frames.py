"""Frames and tables."""

from typing import Any

from docsim.io.readers.source import Source


def source_of_frame(data: Any) -> Source | None:
    return None

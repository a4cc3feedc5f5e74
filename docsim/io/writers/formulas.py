"""Keeping text in CSV cells from being run by a spreadsheet."""

import re

import numpy as np
import pyarrow as pa

from docsim.core.arrays import string_buffers, strings_from_list
from docsim.core.monitor import warn

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]\d+(\.\d+)?([eE][-+]?\d+)?")
_SAFE_START = np.array([chr(byte).isalnum() and byte < 128 for byte in range(256)])


class FormulaGuard:
    """Serves one file, and tells of the first cell that it changes."""

    _has_told = False

    def cell(self, text: str) -> str:
        """The text, behind an apostrophe if a spreadsheet would run it."""
        if not _FORMULA.match(text) or _NUMBER.fullmatch(text):
            return text
        if not self._has_told:
            self._has_told = True
            warn(
                f"Cells such as {text[:40]!r} get a leading apostrophe, so that no spreadsheet "
                "runs them. Write JSONL or Parquet to have them exactly."
            )
        return f"'{text}"

    def column(self, texts: pa.Array) -> pa.Array:
        data, offsets = string_buffers(texts)
        if _SAFE_START[data[offsets[:-1][offsets[1:] > offsets[:-1]]]].all():
            return texts
        return strings_from_list([text and self.cell(text) for text in texts.to_pylist()])


def without_apostrophe(cell: str) -> str:
    """The text that a `FormulaGuard` made this cell from."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell

"""Scans: what a method learns of each row in its first pass, so that the text can be let go."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.errors import DataError

BYTES_PER_MATCH = 150  # at the peak, which is while they are linked


class RowScan(NamedTuple):
    """Some consecutive rows. Row `rows[i]` matches row `references[i]` of the reference."""

    is_short: Array  # by row: whether it is too short to judge
    is_needed: Array  # by row: whether a later stage is likely to ask for its text
    references: Array
    rows: Array  # ascending
    scores: Array
    files: Array  # the names of the rows' files, in order; a name may repeat
    file_rows: Array  # and how many of the rows each stands for

    @staticmethod
    def without_matches(is_short: Array, is_needed: Array) -> "RowScan":
        none = np.empty(0, np.int64)
        return RowScan(is_short, is_needed, none, none, np.empty(0), np.empty(0, str), none)

    @staticmethod
    def concatenate(parts: Sequence["RowScan"]) -> "RowScan":
        parts = parts or [RowScan.without_matches(np.empty(0, bool), np.empty(0, bool))]
        starts = offsets_from_sizes(np.array([len(part.is_short) for part in parts]))
        moved = (p._replace(rows=p.rows + start) for p, start in zip(parts, starts, strict=False))
        return RowScan(*map(np.concatenate, zip(*moved, strict=True)))

    def in_file(self, name: str) -> "RowScan":
        return self._replace(files=np.array([name]), file_rows=np.array([len(self.is_short)]))

    def files_of(self, rows: Array) -> list[str]:
        places = np.searchsorted(np.cumsum(self.file_rows), rows, side="right")
        return list(map(self.files.tolist().__getitem__, places.tolist()))


Scanner = Callable[[pa.Array], tuple[Array, RowScan]]
"""Gives the fingerprints and the scan of some texts. Workers get it pickled."""


def require_few_matches(matches: int, max_matches: int) -> None:
    if matches > max_matches:
        raise DataError(
            f"There are too many matches to hold in memory (room for {max_matches:,}), as when "
            "rows and references share a long template. Dedupe the reference first, or raise "
            "`--threshold` or `--memory`."
        )

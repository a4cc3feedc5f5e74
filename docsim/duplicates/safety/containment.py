"""The safety net's checks for containment, under which a short text can take long ones with it."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.duplicates.row_arrays import RowArray
from docsim.duplicates.safety.checks import Finding, Removals

MAX_LENGTH_RATIO = 2


def check_losses(
    matches: Removals, sizes: RowArray, threshold: float, fetch_texts: Callable[[Array], pa.Array]
) -> Iterator[Finding]:
    """Find the removed rows that are mostly missing from their kept row. `sizes` is by row."""
    is_longer = sizes[matches.removed] > MAX_LENGTH_RATIO * sizes[matches.kept]
    for kind, is_found in (
        ("longer", is_longer & (matches.similarity >= threshold)),
        ("chain", matches.similarity < threshold / MAX_LENGTH_RATIO),
    ):
        if found := np.flatnonzero(is_found).tolist():
            rows = [int(matches.kept[found[0]]), int(matches.removed[found[0]])]
            texts = dict(zip(sorted(rows), fetch_texts(np.sort(rows)).to_pylist(), strict=True))
            yield Finding(
                kind, found, len(is_found), len(is_found), (texts[rows[0]], texts[rows[1]])
            )

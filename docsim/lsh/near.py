"""Planning tables for (c, r)-near neighbours."""

import math

from docsim.errors import UsageError
from docsim.lsh.banding import Bands
from docsim.runtime.checks import require_count, require_number, require_recall

_MOST_ROWS = 256


def plan_near(
    near: float, far: float, *, size: int, recall: float = 0.99, max_tables: int | None = None
) -> Bands:
    """Bands that find a point within r with probability `recall`, and few beyond c r.

    Each table holds about one far point in a query's bucket, which takes `ln size / ln(1 / far)`
    rows and about `size ** rho * ln(1 / (1 - recall))` tables, for `rho = ln near / ln far`.

    Args:
        near: the family's collision probability at distance r.
        far: that at distance c r.
        size: the number of indexed points.
        recall: above 0 and below 1.
        max_tables: a limit on memory. Shorter bands then keep the recall, and propose more.

    >>> plan_near(0.9, 0.5, size=1_000_000)
    Bands(rows=20, bands=36)
    """
    near = require_number("near", near, "above 0 and at most 1", lambda p: 0 < p <= 1)
    far = require_number("far", far, f"from 0 to near, {near:g}", lambda p: 0 <= p <= near)
    size, recall = require_count("size", size), require_recall(recall)
    limit = math.inf if max_tables is None else require_count("max_tables", max_tables)
    wanted = 1.0 if far == 0 else math.log(size) / -math.log(far) if far < 1 else math.inf
    for rows in range(math.ceil(min(max(wanted, 1), _MOST_ROWS)), 0, -1):
        tables = tables_needed(near**rows, recall)
        if tables <= limit:
            return Bands(rows, tables)
    raise UsageError(
        f"A recall of {recall:g} needs at least {tables:,} tables, but max_tables is {max_tables}. "
        "Raise it, or lower the radius or the recall."
    )


def tables_needed(chance: float, recall: float) -> int:
    """How many tries, each with a `chance` above 0, succeed with probability `recall`."""
    return 1 if chance == 1 else math.ceil(math.log1p(-recall) / math.log1p(-chance))

"""Planning bands for (c, r)-near neighbours."""

import math

from docsim.errors import UsageError, require_count, require_number, require_recall
from docsim.lsh.banding import Bands, bands_needed, require_collision

_MAX_ROWS = 256


def plan_near(
    collision: float,
    *,
    background: float,
    size: int,
    recall: float = 0.99,
    max_bands: int | None = None,
) -> Bands:
    """Bands that find a point within r with probability `recall`, and few beyond c r.

    Each band's bucket holds about one far point. That takes `ln size / ln(1 / background)` rows and
    about `size ** rho * ln(1 / (1 - recall))` bands, for `rho = ln collision / ln background`.

    Args:
        collision: the chance that one hash agrees for a pair at distance r.
        background: that chance at distance c r.
        size: the number of indexed points.
        recall: above 0 and below 1.
        max_bands: a limit on memory. Shorter bands then keep the recall, and propose more.

    >>> plan_near(0.9, background=0.5, size=1_000_000)
    Bands(rows=20, bands=36)
    """
    near = require_collision(collision)
    far = require_number(
        "background", background, f"from 0 to collision, {near:g}", lambda p: 0 <= p <= near
    )
    size, recall = require_count("size", size), require_recall(recall)
    limit = math.inf if max_bands is None else require_count("max_bands", max_bands)
    wanted = 1.0 if far == 0 else math.log(size) / -math.log(far) if far < 1 else math.inf
    for rows in range(math.ceil(min(max(wanted, 1), _MAX_ROWS)), 0, -1):
        bands = bands_needed(near**rows, recall)
        if bands <= limit:
            return Bands(rows, bands)
    raise UsageError(
        f"A recall of {recall:g} needs at least {bands:,} bands, but max_bands is {max_bands}. "
        "Raise it, or lower the radius or the recall."
    )

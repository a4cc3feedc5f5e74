"""The options of duplicate search, checked before any work starts. Loads nothing heavy."""

from dataclasses import dataclass
from numbers import Integral, Real

from docsim.errors import UsageError, require_choice

METHODS = ("jaccard", "bow", "tfidf", "embedding", "hybrid")
LINKAGES = ("direct", "connected")


@dataclass(frozen=True)
class Matching:
    """What makes two documents a match."""

    method: str
    threshold: float
    shingle: str
    recall: float
    seed: int

    @staticmethod
    def of(
        *, method: str, threshold: float | None, shingle: str, recall: float, seed: int
    ) -> "Matching":
        """From the options as users give them."""
        require_choice("method", method, METHODS)
        if threshold is None:
            threshold = 0.7 if method == "jaccard" else 0.9
        _require_share("threshold", threshold, "at most 1", one_allowed=True)
        _require_share("recall", recall, "below 1", one_allowed=False)
        if not isinstance(seed, Integral) or not 0 <= seed < 2**32:
            raise UsageError(f"seed must be a whole number from 0 to 2**32 - 1; got {seed!r}.")
        if method != "jaccard" and shingle != "auto":
            raise UsageError(f"shingle applies to method jaccard only, not to {method}.")
        return Matching(method, float(threshold), shingle, float(recall), int(seed))


def _require_share(option: str, value: float, upper_bound: str, *, one_allowed: bool) -> None:
    def is_allowed(share: float) -> bool:
        return 0 < share < 1 or (share == 1 and one_allowed)

    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and is_allowed(value):
        return
    is_percentage = is_number and value >= 2 and is_allowed(value / 100)
    hint = f" Did you mean {value / 100:g}?" if is_percentage else ""
    shown = f"{value:g}" if is_number else repr(value)
    raise UsageError(f"{option} must be a number above 0 and {upper_bound}; got {shown}.{hint}")

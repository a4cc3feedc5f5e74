"""The options of duplicate search, checked before any work starts. Loads nothing heavy."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from docsim.errors import UsageError, option_named, require_choice
from docsim.index.options import METHODS
from docsim.runtime.checks import require_seed
from docsim.wmd.options import WORD_WEIGHTS, Reranking

LINKAGES = ("direct", "connected")
_REPRESENTATION = ("vectors", "stop_words", "mix", "encoder", "embedding_column")


@dataclass(frozen=True)
class Matching:
    """What makes two documents a match. `max_distance` is set only under `rerank`."""

    method: str
    threshold: float
    shingle: str
    recall: float
    seed: int
    representation: dict[str, Any]  # those of its options that were given
    max_distance: float | None
    word_weights: str

    @staticmethod
    def take(options: dict[str, Any]) -> "Matching":
        """Take the options that concern matching out of those that the user gave."""
        given = {name: options.pop(name, None) for name in _REPRESENTATION}
        representation = {name: value for name, value in given.items() if value is not None}
        method, threshold = options.pop("method"), options.pop("threshold")
        shingle, recall, seed = options.pop("shingle"), options.pop("recall"), options.pop("seed")
        reranking = Reranking.of(
            options.pop("rerank", None), None, options.pop("word_weights", None)
        )
        max_distance = options.pop("max_distance", None)

        if method is None:
            brings_vectors = "encoder" in representation or "embedding_column" in representation
            method = "embedding" if brings_vectors else "jaccard"
        require_choice("method", method, METHODS)
        if threshold is None:
            threshold = 0.7 if method == "jaccard" else 0.9
        _require_share("threshold", threshold, one_allowed=True)
        _require_share("recall", recall, one_allowed=False)
        if method != "jaccard" and shingle != "auto":
            raise UsageError(f"`--shingle` applies to jaccard only, not to {method}.")
        for name in representation if method == "jaccard" else ():
            if not (reranking and name in ("vectors", "stop_words")):
                raise UsageError(
                    f"{option_named(name)} applies to the methods with vectors, not to jaccard."
                )
        _require_distance(max_distance, reranking)
        word_weights = reranking.word_weights if reranking else WORD_WEIGHTS[0]
        return Matching(
            method,
            float(threshold),
            shingle,
            float(recall),
            require_seed(seed),
            representation,
            max_distance,
            word_weights,
        )


def _require_distance(max_distance: float | None, reranking: Reranking | None) -> None:
    if reranking is None and max_distance is not None:
        raise UsageError("`--max-distance` applies only with `--rerank wmd`; add that, too.")
    if reranking and not (isinstance(max_distance, Real) and 0 <= max_distance <= 2):
        raise UsageError(
            f"`--rerank wmd` needs a `--max-distance` from 0 to 2; got {max_distance!r}. "
            "To choose one, list the pairs with 2 and look at their distances."
        )


def _require_share(option: str, value: float, *, one_allowed: bool) -> None:
    def is_allowed(share: float) -> bool:
        return 0 < share < 1 or (share == 1 and one_allowed)

    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and is_allowed(value):
        return
    is_percentage = is_number and value >= 2 and is_allowed(value / 100)
    hint = f" Did you mean {value / 100:g}?" if is_percentage else ""
    shown = f"{value:g}" if is_number else repr(value)
    upper_bound = "at most 1" if one_allowed else "below 1"
    raise UsageError(f"{option} must be a number above 0 and {upper_bound}; got {shown}.{hint}")

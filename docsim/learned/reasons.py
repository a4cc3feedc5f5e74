"""What spoke for and against a pair, in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.features import COLUMNS, FEATURES
from docsim.learned.model import Network

_MIN_CONTRIBUTION = 0.25  # in log-odds
_MAX_REASONS = 3


class _Phrase(NamedTuple):
    """The wording of a reason, which is true only if `feature` lies between `low` and `high`."""

    text: str
    feature: str
    low: float = -np.inf
    high: float = np.inf


_SOME = 1e-6  # as a lower bound, it means more than zero
_FOR = {
    "rare words": [_Phrase("they share rare words", "weighted_word_jaccard", low=0.2)],
    "words": [
        _Phrase("most of their words are the same", "word_jaccard", low=0.5),
        _Phrase("many of their words are the same", "word_jaccard", low=0.25),
    ],
    "order": [_Phrase("their words come in the same order", "word_pair_containment", low=0.4)],
    "spelling": [_Phrase("they are spelled much alike", "gram_containment", low=0.5)],
    "alignment": [_Phrase("they run in step throughout", "aligned_sections", low=0.7)],
    "containment": [_Phrase("one holds most of the other", "word_containment", low=0.6)],
    "own words": [
        _Phrase(
            "they differ in no word, but for numbers, spellings and abbreviations",
            "greater_own_words",
            high=0,
        ),
        _Phrase("one only adds words to the other", "lesser_own_words", high=0),
        _Phrase("they differ in few words that matter", "lesser_own_word_share", high=0.3),
    ],
    "numbers": [
        _Phrase("they share numbers", "shared_numbers", low=_SOME),
        _Phrase("no numbers conflict", "lesser_own_numbers", high=0),
    ],
    "codes": [_Phrase("they share a code", "shared_code_weight", low=_SOME)],
    "passages": [_Phrase("they match from start to end", "greater_own_passage_share", high=0.3)],
    "opening": [_Phrase("they begin alike", "lesser_own_opening", high=0.4)],
    "rivals": [
        _Phrase("each is the other's closest match", "greater_rank", high=0),
        _Phrase("one is the other's closest match", "lesser_rank", high=0),
    ],
    "contrast": [
        _Phrase("they are much closer than other rows", "greater_lead_over_last", low=0.2)
    ],
}
_AGAINST = {
    "rare words": [_Phrase("they share few rare words", "weighted_word_jaccard", high=0.5)],
    "words": [_Phrase("most of their words differ", "word_jaccard", high=0.5)],
    "order": [_Phrase("they share few phrases", "word_pair_jaccard", high=0.5)],
    "spelling": [_Phrase("they are spelled differently", "gram_jaccard", high=0.6)],
    "alignment": [_Phrase("they do not run in step", "aligned_sections", high=0.5)],
    "containment": [_Phrase("neither holds the other", "weighted_word_containment", high=0.9)],
    "own words": [
        _Phrase("each has words that the other lacks", "lesser_own_words", low=_SOME),
        _Phrase("one has words that the other lacks", "greater_own_words", low=_SOME),
    ],
    "numbers": [
        _Phrase("their numbers conflict", "lesser_own_numbers", low=_SOME),
        _Phrase("one has numbers that the other lacks", "greater_own_numbers", low=_SOME),
    ],
    "markers": [_Phrase("they are numbered or lettered differently", "marker_swap", low=_SOME)],
    "passages": [
        _Phrase("each has a passage of its own", "lesser_own_passage_share", low=_SOME),
        _Phrase("one has a passage of its own", "greater_own_passage_share", low=_SOME),
        _Phrase("their differences lie together in places", "greater_unevenness", low=_SOME),
    ],
    "opening": [_Phrase("they begin differently", "greater_own_opening", low=_SOME)],
    "rivals": [_Phrase("another row is a closer match", "greater_rank", low=_SOME)],
    "contrast": [_Phrase("other rows are about as close", "lesser_lead_over_next", high=0.2)],
}


def explain(
    features: Array, prior: Network, conflicting: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """Return up to three reasons that a pair is a duplicate and three against, strongest first.

    A reason is a topic whose features together move the log-odds, from those of a typical pair.
    `conflicting` are the names of the fields in conflict, which come first among those against.
    """
    totals: dict[str, float] = {}
    contributions = prior.contributions(features)
    for feature, contribution in zip(FEATURES, contributions.tolist(), strict=True):
        totals[feature.topic] = totals.get(feature.topic, 0) + contribution

    def reasons(phrases: dict[str, list[_Phrase]], sign: int) -> list[str]:
        found = []
        for topic in sorted(phrases, key=lambda topic: -sign * totals[topic]):
            true = [
                text
                for text, name, low, high in phrases[topic]
                if low <= features[COLUMNS[name]] <= high
            ]
            if sign * totals[topic] >= _MIN_CONTRIBUTION:
                found += true[:1]
        return found

    names = ", ".join(filter(None, dict.fromkeys(conflicting)))
    against = [f"they differ in {names}"] * bool(names) + reasons(_AGAINST, -1)
    return reasons(_FOR, 1)[:_MAX_REASONS], against[:_MAX_REASONS]

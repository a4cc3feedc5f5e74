"""The pair model, a small neural network that is monotone in its features, and its reasons."""

import json
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.errors import DataError
from docsim.learned.features import COLUMNS, FEATURES

SHIPPED = Path(__file__).with_name("model.json")


@dataclass(frozen=True)
class PairModel:
    """A network with a hidden layer of softsign units, `x / (1 + |x|)`, on standardised inputs."""

    center: Array  # (features,)
    scale: Array  # (features,)
    hidden_weights: Array  # (features, units); a row has the sign of its feature's direction
    hidden_bias: Array  # (units,)
    output_weights: Array  # (units,), none negative
    output_bias: Array  # (1,)

    def standardize(self, features: Array) -> Array:
        standardized: Array = (features - self.center) / self.scale
        return standardized

    def log_odds(self, features: Array) -> Array:
        """Return the log-odds that each pair is a duplicate, as float32."""
        out = np.full(len(features), self.output_bias[0], np.float32)
        inputs, units = self.standardize(features), np.empty_like(self.hidden_bias)
        _forward(inputs, self.hidden_weights, self.hidden_bias, self.output_weights, units, out)
        return out

    def contributions(self, features: Array) -> Array:
        """Return what each feature of one pair adds to the log-odds of a pair at `center`.

        These are integrated gradients, which are exact for one hidden layer: a unit's change is
        shared out in proportion to its inputs.
        """
        inputs = self.standardize(features).astype(np.float64)[:, None] * self.hidden_weights
        start, step = self.hidden_bias.astype(np.float64), inputs.sum(axis=0)
        step[step == 0] = 1e-9
        slopes = (_softsign(start + step) - _softsign(start)) / step
        contributions: Array = inputs @ (slopes * self.output_weights)
        return contributions

    def save(self, path: Path) -> None:
        """Write the model as JSON, with a line for each array."""
        content = {"features": [feature.name for feature in FEATURES]}
        for field in fields(self):
            content[field.name] = getattr(self, field.name).astype(float).round(5).tolist()
        lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in content.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    @staticmethod
    def load(path: Path) -> "PairModel":
        """Read a saved model. Raises if it was trained on other features."""
        content = json.loads(path.read_text("utf-8"))
        if content.pop("features") != [feature.name for feature in FEATURES]:
            raise DataError(f"{path} was trained on other features. Train it again.")
        return PairModel(**{name: np.array(value, np.float32) for name, value in content.items()})


@cache
def shipped_model() -> PairModel:
    return PairModel.load(SHIPPED)


def _softsign(values: Array) -> Array:
    squashed: Array = values / (1 + np.abs(values))
    return squashed


def sigmoid(log_odds: Array) -> Array:
    """Convert log-odds to probabilities, rounded since `tanh` differs between processors."""
    probabilities: Array = (0.5 + 0.5 * np.tanh(log_odds.astype(np.float64) / 2)).round(9)
    return probabilities


@kernel
def _forward(
    inputs: Array, weights: Array, bias: Array, output: Array, units: Array, out: Array
) -> None:
    """Add the network's output to `out`, summing in a fixed order so that batches cannot matter."""
    for pair in range(len(inputs)):
        for unit in range(len(units)):
            units[unit] = bias[unit]
        for feature in range(inputs.shape[1]):
            value = inputs[pair, feature]
            for unit in range(len(units)):
                units[unit] += value * weights[feature, unit]
        for unit in range(len(units)):
            units[unit] *= output[unit] / (np.float32(1) + abs(units[unit]))
        total = out[pair]
        for unit in range(len(units)):
            total += units[unit]
        out[pair] = total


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
    "passages": [_Phrase("they match from start to end", "greater_own_passage_share", high=0.3)],
    "opening": [_Phrase("they begin alike", "lesser_own_opening", high=0.4)],
    "rivals": [
        _Phrase("each is the other's closest match", "greater_rank", high=0),
        _Phrase("one is the other's closest match", "lesser_rank", high=0),
    ],
    "contrast": [
        _Phrase("they are much closer than other rows", "greater_lead_over_last", low=0.2)
    ],
    "short fields": [
        _Phrase("short fields with numbers agree", "agreeing_short_fields", low=_SOME)
    ],
    "fields": [
        _Phrase("the fields that both have are alike", "gain_from_common_fields", low=_SOME),
        _Phrase("several fields agree on rare values", "agreeing_fields", low=1),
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
    "passages": [
        _Phrase("each has a passage of its own", "lesser_own_passage_share", low=_SOME),
        _Phrase("one has a passage of its own", "greater_own_passage_share", low=_SOME),
        _Phrase("their differences lie together in places", "greater_unevenness", low=_SOME),
    ],
    "opening": [_Phrase("they begin differently", "greater_own_opening", low=_SOME)],
    "rivals": [_Phrase("another row is a closer match", "greater_rank", low=_SOME)],
    "contrast": [_Phrase("other rows are about as close", "lesser_lead_over_next", high=0.2)],
    "short fields": [
        _Phrase("short fields with numbers conflict", "conflicting_short_fields", low=_SOME)
    ],
    "fields": [_Phrase("a field that both have differs", "worst_field_conflict", low=_SOME)],
}


def explain(features: Array, model: PairModel | None = None) -> tuple[list[str], list[str]]:
    """Return up to three reasons that a pair is a duplicate and three against, strongest first.

    A reason is a topic whose features together move the log-odds, from those of a typical pair.
    """
    totals: dict[str, float] = {}
    contributions = (model or shipped_model()).contributions(features)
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
        return found[:_MAX_REASONS]

    return reasons(_FOR, 1), reasons(_AGAINST, -1)

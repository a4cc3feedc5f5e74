"""The pair model: a small neural network that is monotone in its features."""

import json
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.errors import DataError
from docsim.learned.features import FEATURES

SHIPPED = Path(__file__).with_name("model.json")


@dataclass(frozen=True)
class PairModel:
    """One hidden layer of softsign units, `x / (1 + |x|)`, over standardised features."""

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
        """The log-odds that each pair is a duplicate, as float32."""
        out = np.full(len(features), self.output_bias[0], np.float32)
        units = np.empty_like(self.hidden_bias)
        _forward(
            self.standardize(features),
            self.hidden_weights,
            self.hidden_bias,
            self.output_weights,
            units,
            out,
        )
        return out

    def contributions(self, features: Array) -> Array:
        """What each feature of one pair adds to the log-odds of the pair at `center`.

        These are integrated gradients, which are exact for one hidden layer: a unit's change is
        shared out in proportion to its inputs.
        """
        inputs = self.standardize(features).astype(np.float64)[:, None] * self.hidden_weights
        start, step = self.hidden_bias.astype(np.float64), inputs.sum(axis=0)
        step[step == 0] = 1e-9
        slopes = (softsign(start + step) - softsign(start)) / step
        contributions: Array = inputs @ (slopes * self.output_weights)
        return contributions

    def save(self, path: Path) -> None:
        """Write JSON, with a line for each array."""
        content = {"features": [feature.name for feature in FEATURES]}
        for field in fields(self):
            content[field.name] = getattr(self, field.name).astype(float).round(5).tolist()
        lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in content.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    @staticmethod
    def load(path: Path) -> "PairModel":
        content = json.loads(path.read_text("utf-8"))
        if content.pop("features") != [feature.name for feature in FEATURES]:
            raise DataError(f"{path} was trained on other features. Train it again.")
        return PairModel(**{name: np.array(value, np.float32) for name, value in content.items()})


@cache
def shipped_model() -> PairModel:
    return PairModel.load(SHIPPED)


def softsign(values: Array) -> Array:
    squashed: Array = values / (1 + np.abs(values))
    return squashed


def sigmoid(log_odds: Array) -> Array:
    """Log-odds as probabilities, rounded because `tanh`'s last bits differ between processors."""
    probabilities: Array = (0.5 + 0.5 * np.tanh(log_odds.astype(np.float64) / 2)).round(9)
    return probabilities


@kernel
def _forward(
    inputs: Array, weights: Array, bias: Array, output: Array, units: Array, out: Array
) -> None:
    """Sums run in one fixed order, unlike a matrix product's, so batches cannot change a score."""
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

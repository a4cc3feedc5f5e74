"""The trained model: three small neural networks that are monotone in their features."""

import json
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.errors import DataError
from docsim.learned.context import INPUTS
from docsim.learned.features import FEATURES

SHIPPED = Path(__file__).with_name("model.json")


@dataclass(frozen=True)
class Network:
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


class PairModel(NamedTuple):
    """The prior, and the two networks that weigh its verdict against what a corpus shows."""

    prior: Network  # on `FEATURES`
    one_table: Network  # on `INPUTS`
    two_tables: Network  # on `INPUTS`

    def save(self, path: Path) -> None:
        """Write the model as JSON, with a line for each array."""
        content: dict[str, object] = {"features": _feature_names()}
        for name, network in self._asdict().items():
            for part, array in vars(network).items():
                content[f"{name}.{part}"] = array.astype(float).round(5).tolist()
        lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in content.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

    @staticmethod
    def load(path: Path) -> "PairModel":
        """Read a saved model. Raises if it was trained on other features."""
        content = json.loads(path.read_text("utf-8"))
        if content["features"] != _feature_names():
            raise DataError(f"{path} was trained on other features. Train it again.")

        def network(name: str) -> Network:
            parts = (content[f"{name}.{field.name}"] for field in fields(Network))
            return Network(*(np.array(part, np.float32) for part in parts))

        return PairModel(*map(network, PairModel._fields))


def _feature_names() -> list[str]:
    return [feature.name for feature in (*FEATURES, *INPUTS)]


@cache
def shipped_model() -> PairModel:
    return PairModel.load(SHIPPED)


def _softsign(values: Array) -> Array:
    squashed: Array = values / (1 + np.abs(values))
    return squashed


@kernel
def _forward(
    inputs: Array, weights: Array, bias: Array, output: Array, units: Array, out: Array
) -> None:
    """Add the network's output to `out`, summing in a fixed order so that batches cannot matter."""
    for pair in range(len(inputs)):
        for unit in range(len(units)):
            units[unit] = bias[unit]
        whole = inputs.shape[1] // 4 * 4
        for at in range(0, whole, 4):  # four at a time, which saves loading and storing the units
            a, b = inputs[pair, at], inputs[pair, at + 1]
            c, d = inputs[pair, at + 2], inputs[pair, at + 3]
            for unit in range(len(units)):
                total = units[unit] + a * weights[at, unit] + b * weights[at + 1, unit]
                units[unit] = total + c * weights[at + 2, unit] + d * weights[at + 3, unit]
        for feature in range(whole, inputs.shape[1]):
            value = inputs[pair, feature]
            for unit in range(len(units)):
                units[unit] += value * weights[feature, unit]
        for unit in range(len(units)):
            units[unit] *= output[unit] / (np.float32(1) + abs(units[unit]))
        total = out[pair]
        for unit in range(len(units)):
            total += units[unit]
        out[pair] = total

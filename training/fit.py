"""From weighted pairs to a model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.features import FEATURES
from docsim.learned.model import PairModel, sigmoid
from training.examples import Examples

# How much each domain counts; any other counts 1.
_DOMAIN_WEIGHTS = {
    "large records": 4,
    "large prose": 3,
    "large editions": 2,
    "20newsgroups": 0.3,
    "small editions": 0.3,
    "large questions": 2,
    "small records": 3,
    "small questions": 0.3,
    "small notices": 0.5,
    "small names": 0.3,
    "small contacts": 0.3,
    "small addresses": 0.3,
    "small products": 0.3,
    "large addresses": 0.5,
    "large scans": 3,
    "small siblings": 0.3,
    "small scans": 0.5,
}
_DRAWS_PER_WEIGHT = 15_000
_NETWORKS, _UNITS, _STEPS, _BATCH = 4, 32, 3000, 512
_LEARNING_RATE, _DECAY = 0.01, 2e-4


def fit(domains: Mapping[str, Examples], *, without: str | None = None, seed: int = 0) -> PairModel:
    """The mean of a few networks, as one. A single one is erratic on new kinds of data."""
    random = np.random.default_rng(seed)
    examples = _draw({name: own for name, own in domains.items() if name != without}, random)
    center, scale = (
        examples.features.mean(axis=0, dtype=float),
        examples.features.std(axis=0, dtype=float) + 0.05,
    )
    networks = [
        _fit_network(examples, center.astype(np.float32), scale.astype(np.float32), random)
        for _ in range(_NETWORKS)
    ]
    return replace(
        networks[0],
        hidden_weights=np.hstack([network.hidden_weights for network in networks]),
        hidden_bias=np.hstack([network.hidden_bias for network in networks]),
        output_weights=np.hstack([network.output_weights for network in networks]) / _NETWORKS,
        output_bias=np.mean([network.output_bias for network in networks], axis=0),
    )


def _fit_network(
    examples: Examples, center: Array, scale: Array, random: np.random.Generator
) -> PairModel:
    """Minimise the log loss by Adam, keeping each weight on the side that its feature allows."""
    features, is_duplicate, weights = examples
    batches = random.integers(len(features), size=(_STEPS, _BATCH))
    directions = np.array([feature.direction for feature in FEATURES], np.float32)[:, None]
    start = random.normal(0, 0.1, (len(FEATURES), _UNITS))
    parameters = [
        np.where(directions, directions * np.abs(start) / 2, start),
        random.normal(0, 1, _UNITS),
        np.full(_UNITS, 0.3),
        np.zeros(1),
    ]
    parameters = [array.astype(np.float32) for array in parameters]
    model = PairModel(center, scale, *parameters)
    momenta, squares = ([np.zeros_like(array) for array in parameters] for _ in range(2))
    for step, batch in enumerate(batches, 1):
        gradients = _gradients(model, features[batch], is_duplicate[batch], weights[batch])
        rate = _LEARNING_RATE * min(1, 2 * (1 - step / _STEPS))
        for array, gradient, momentum, square in zip(
            parameters, gradients, momenta, squares, strict=True
        ):
            momentum += 0.1 * (gradient - momentum)
            square += max(0.01, 1 / step) * (gradient**2 - square)
            array -= rate * momentum / (np.sqrt(square) + 1e-8)
        model.hidden_weights[model.hidden_weights * directions < 0] = 0
        model.output_weights[model.output_weights < 0] = 0
    return model


def _draw(domains: Mapping[str, Examples], random: np.random.Generator) -> Examples:
    """Sample by weight. Plainly different pairs, which most are, are drawn less and weigh more."""
    parts = []
    for name, (features, is_duplicate, weights) in domains.items():
        interest = np.where(is_duplicate, 1, np.clip(features[:, 0] / 0.5, 0.3, 1) ** 2)
        cumulative = np.cumsum(weights * interest * _DOMAIN_WEIGHTS.get(name, 1))
        drawn = np.searchsorted(
            cumulative,
            np.arange(random.random(), cumulative[-1] * _DRAWS_PER_WEIGHT) / _DRAWS_PER_WEIGHT,
        )
        parts.append((features[drawn], is_duplicate[drawn], 1 / interest[drawn]))
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _gradients(
    model: PairModel, features: Array, is_duplicate: Array, weights: Array
) -> list[Array]:
    inputs = model.standardize(features)
    sums = inputs @ model.hidden_weights + model.hidden_bias
    damping = 1 / (1 + np.abs(sums))
    units = sums * damping
    probability = sigmoid(units @ model.output_weights + model.output_bias)
    errors = ((probability - is_duplicate) * weights / len(weights)).astype(np.float32)
    by_sum = errors[:, None] * model.output_weights * damping**2
    return [
        inputs.T @ by_sum + _DECAY * model.hidden_weights,
        by_sum.sum(axis=0),
        errors @ units + _DECAY * model.output_weights,
        errors.sum(keepdims=True),
    ]

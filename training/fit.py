"""From weighted pairs to a network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.features import Feature
from docsim.learned.logistic import sigmoid
from docsim.learned.model import Network
from training.examples import Examples

_BATCH, _LEARNING_RATE = 512, 0.01


class Recipe(NamedTuple):
    """How one of the model's networks is trained."""

    features: Sequence[Feature]
    domain_weight: Callable[[str], float]
    draws: int  # from a domain of weight 1, for each pair that a row has
    networks: int
    units: int
    steps: int
    decay: float


def fit(recipe: Recipe, domains: Mapping[str, Examples], *, seed: int = 0) -> Network:
    """The mean of a few networks, as one. A single one is erratic on new kinds of data."""
    random = np.random.default_rng(seed)
    examples = _draw(recipe, domains, random)
    center, scale = (
        examples.features.mean(axis=0, dtype=float),
        examples.features.std(axis=0, dtype=float) + 0.05,
    )
    networks = [
        _fit_network(recipe, examples, center.astype(np.float32), scale.astype(np.float32), random)
        for _ in range(recipe.networks)
    ]
    return replace(
        networks[0],
        hidden_weights=np.hstack([network.hidden_weights for network in networks]),
        hidden_bias=np.hstack([network.hidden_bias for network in networks]),
        output_weights=np.hstack([network.output_weights for network in networks])
        / recipe.networks,
        output_bias=np.mean([network.output_bias for network in networks], axis=0),
    )


def _fit_network(
    recipe: Recipe, examples: Examples, center: Array, scale: Array, random: np.random.Generator
) -> Network:
    """Minimise the log loss by Adam, keeping each weight on the side that its feature allows."""
    features, is_duplicate, weights, _ = examples
    units, steps = recipe.units, recipe.steps
    batches = random.integers(len(features), size=(steps, _BATCH))
    directions = np.array([feature.direction for feature in recipe.features], np.float32)[:, None]
    start = random.normal(0, 0.1, (len(directions), units))
    parameters = [
        np.where(directions, directions * np.abs(start) / 2, start),
        random.normal(0, 1, units),
        np.full(units, 0.3),
        np.zeros(1),
    ]
    parameters = [array.astype(np.float32) for array in parameters]
    model = Network(center, scale, *parameters)
    momenta, squares = ([np.zeros_like(array) for array in parameters] for _ in range(2))
    for step, batch in enumerate(batches, 1):
        gradients = _gradients(model, features[batch], is_duplicate[batch], weights[batch])
        gradients[0] += recipe.decay * model.hidden_weights
        gradients[2] += recipe.decay * model.output_weights
        rate = _LEARNING_RATE * min(1, 2 * (1 - step / steps))
        for array, gradient, momentum, square in zip(
            parameters, gradients, momenta, squares, strict=True
        ):
            momentum += 0.1 * (gradient - momentum)
            square += max(0.01, 1 / step) * (gradient**2 - square)
            array -= rate * momentum / (np.sqrt(square) + 1e-8)
        model.hidden_weights[model.hidden_weights * directions < 0] = 0
        model.output_weights[model.output_weights < 0] = 0
    return model


def _draw(recipe: Recipe, domains: Mapping[str, Examples], random: np.random.Generator) -> Examples:
    """Sample by weight. Pairs of little interest, which most are, are drawn less and weigh more."""
    parts = []
    for name, (features, is_duplicate, weights, interest) in domains.items():
        cumulative = np.cumsum(weights * interest * recipe.domain_weight(name))
        drawn = np.searchsorted(
            cumulative,
            np.arange(random.random(), cumulative[-1] * recipe.draws) / recipe.draws,
        )
        own = features[drawn].astype(np.float32)
        parts.append((own, is_duplicate[drawn], 1 / interest[drawn], np.ones(len(drawn))))
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _gradients(model: Network, features: Array, is_duplicate: Array, weights: Array) -> list[Array]:
    inputs = model.standardize(features)
    sums = inputs @ model.hidden_weights + model.hidden_bias
    damping = 1 / (1 + np.abs(sums))
    units = sums * damping
    probability = sigmoid(units @ model.output_weights + model.output_bias)
    errors = ((probability - is_duplicate) * weights / len(weights)).astype(np.float32)
    by_sum = errors[:, None] * model.output_weights * damping**2
    return [
        inputs.T @ by_sum,
        by_sum.sum(axis=0),
        errors @ units,
        errors.sum(keepdims=True),
    ]

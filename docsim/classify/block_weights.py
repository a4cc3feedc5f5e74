"""The weights of the feature blocks, learned by neighbourhood components analysis (NCA)."""

import numpy as np

from docsim.classify.features import VECTORS, BlockWeights, FeatureRows, join
from docsim.classify.target_types import Targets
from docsim.classify.validation import LeaveOneOut
from docsim.core.arrays import Array
from docsim.lsh.inputs import as_rows
from docsim.neighbors.distances import CandidatePairs, dot_products

_NCA_NEIGHBORS = 96
_NCA_STEPS = 30
_NCA_FIRST_SCALE = 15.0
_MIN_PROBABILITY = 0.02  # so that an example with a wrong label cannot outweigh the rest
# How firmly the weights are drawn towards the defaults: of the blocks of `auto`, and of a mix.
_PRIOR_OF_BLOCKS, _PRIOR_OF_MIX = 10.0, 1.0
_WEIGHT_STEPS = 20  # block weights are twentieths, and a block that rounds to 0 is dropped
_KEPT_OF_VECTORS = 2 / 3  # of their default weight


def learn_block_weights(validation: LeaveOneOut, targets: Targets, rows: Array) -> BlockWeights:
    """Learn the weight of each feature block, from the training `rows`.

    Each left-out example picks a neighbour with odds that grow exponentially with their similarity.
    The weights are those that make it likeliest to pick one of its own class.
    """
    space, classes = validation.space, targets.classes
    similarities, agreeing, present = [], [], []
    for fold in validation.folds(rows):
        parts = space.parts(fold.classes)
        search, found = validation.search(
            FeatureRows(join(parts, space.block_weights)), fold.rows, _NCA_NEIGHBORS
        )
        pool = search.positions[found.members]
        pairs = CandidatePairs(np.arange(len(pool) + 1) * pool.shape[1], pool.ravel())
        dots = [
            dot_products(as_rows(parts[block].take(fold.rows)), as_rows(parts[block]), pairs)
            for block in space.block_weights
        ]
        similarities.append(np.reshape(dots, (len(dots), *pool.shape)).astype(np.float32))
        agreeing.append(classes[pool] == classes[fold.rows, None])
        present.append(~np.isnan(found.distances))
    scales = _fit_scales(
        np.concatenate(similarities, axis=1),
        np.concatenate(agreeing),
        np.concatenate(present),
        _NCA_FIRST_SCALE * np.array(list(space.block_weights.values())),
        _PRIOR_OF_BLOCKS if space.uses_labels else _PRIOR_OF_MIX,
    )
    return _rounded(dict(zip(space.block_weights, scales / scales.sum(), strict=True)))


def with_vectors_kept(learned: BlockWeights, defaults: BlockWeights) -> BlockWeights:
    """Return the learned weights, but with at least two thirds of the default for the vectors."""
    have, least = learned.get(VECTORS, 0), _KEPT_OF_VECTORS * defaults.get(VECTORS, 0)
    if have >= (least := round(least * _WEIGHT_STEPS) / _WEIGHT_STEPS):
        return learned
    terms = {block: it * (1 - least) / (1 - have) for block, it in learned.items()}
    return _rounded(terms | {VECTORS: least})


def _rounded(weights: BlockWeights) -> BlockWeights:
    steps = np.round(_WEIGHT_STEPS * np.array(list(weights.values())))
    steps[steps.argmax()] += _WEIGHT_STEPS - steps.sum()
    rounded = zip(weights, (steps / _WEIGHT_STEPS).tolist(), strict=True)
    return {block: weight for block, weight in rounded if weight}


def _fit_scales(
    similarities: Array, agreeing: Array, present: Array, initial: Array, prior: float
) -> Array:
    """Maximise the likelihood over the scales' logarithms, by resilient gradient steps (Rprop)."""
    logs, steps, before = np.log(initial), np.full(len(initial), 0.3), np.zeros(len(initial))
    for _ in range(_NCA_STEPS):
        scales = np.exp(logs)
        logits = np.einsum("v,vqn->qn", scales.astype(np.float32), similarities)
        odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -60)) * present
        probabilities = odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-30)
        right = (probabilities * agreeing).sum(axis=1, keepdims=True)
        gradients = probabilities * (agreeing - right) / (right + _MIN_PROBABILITY)
        slopes = scales * np.einsum("qn,vqn->vq", gradients, similarities).sum(axis=1, dtype=float)
        signs = np.sign(slopes - prior * (logs - np.log(initial)))
        steps = np.minimum(steps * np.where(signs * before < 0, 0.5, 1.2), 0.5)
        logs, before = logs + signs * steps, signs
    return np.asarray(np.exp(logs))

"""Model selection by leave-one-out: the hyperparameters that the user left open.

The block weights are learned first. One search then serves every weighting, k, bandwidth, penalty
and offset, and the least log loss wins; for numbers, the least squared error. These criteria are
smooth, unlike a count of right answers. Even so a small training set would choose by luck, so the
voting that is usually best for labels stays unless another clearly beats it.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from docsim.classify.features import BlockWeights, FeatureRows, FeatureSpace, join
from docsim.classify.options import FIRST_VERSION, MAX_RIDGE_NEIGHBORS, Options
from docsim.classify.search import (
    LeaveOneOut,
    Neighborhood,
    NeighborSearch,
    has_similarities,
    weigh_neighbors,
)
from docsim.classify.target_types import Classes, Targets
from docsim.classify.voting import (
    DEFAULT_FAMILIARITY,
    Calibration,
    Familiarity,
    Hyperparameters,
    Voting,
)
from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.errors import UsageError
from docsim.lsh.inputs import as_rows
from docsim.neighbors.distances import CandidatePairs, dot_products
from docsim.old_pickles import support_old_pickles

_MIN_SAMPLE, _MIN_SAMPLE_OF_LABELS = 20, 10
_MAX_SAMPLE, _MAX_SAMPLE_UNDER_WMD = 1500, 400
_MAX_CELLS = 1 << 22  # in a sample's matrix of tallies, or of neighbours

_KS = {"ridge": (32, 128), "parzen": (8, 32, 128), "other": (1, 3, 5, 8, 12, 20, 32, 64, 128)}
_MAX_K_UNDER_WMD = 20
# The ridge settings to try, as (penalty, offset, curvature).
_USUAL_RIDGE = (0.25, 1.0, 0.5)
_LINEAR_RIDGES = [(penalty, offset, None) for penalty in (0.25, 1.0) for offset in (0.0, 1.0)]
_RIDGES = [*_LINEAR_RIDGES, (0.1, 1.0, 0.5), _USUAL_RIDGE]
_HEAD_START = 10.0  # by how much log likelihood, over the sample, `_USUAL_RIDGE` must be beaten
_GAUSSIAN_WIDTHS = (0.12, 0.18, 0.25, 0.35, 0.5, 0.8)
_WINDOW_QUANTILES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0)
_DEFAULT_BANDWIDTH = 0.25

_NCA_NEIGHBORS = 96
_NCA_STEPS = 30
_NCA_FIRST_SCALE = 15.0
_MIN_PROBABILITY = 0.02  # so that an example with a wrong label cannot outweigh the rest
_PRIOR_EXAMPLES = 1.0
_WEIGHT_STEPS = 20  # block weights are twentieths, and a block that rounds to 0 is dropped


def select_settings(
    space: FeatureSpace, targets: Targets, options: Options, leave_out: Callable[[], LeaveOneOut]
) -> Hyperparameters:
    """Return the settings with the least leave-one-out loss, or defaults for too few examples."""
    size = len(targets.classes)
    schemes, default = _schemes(space, targets, options), _default_voting(space, options)
    is_mix_open = len(space.block_weights) > 1 and options.mix is None
    is_vote_open = (
        options.k == "auto"
        or schemes != [default.weights]
        or default.weights == "ridge"
        or (default.weights == "parzen" and options.bandwidth == "auto")
    )
    defaults, least = Hyperparameters(space.block_weights, default, None, 0), _MIN_SAMPLE
    if options.version > FIRST_VERSION and not targets.is_regression:
        least = _MIN_SAMPLE_OF_LABELS
        if is_vote_open and has_similarities(space.metric, bool(options.rerank)):
            defaults = defaults._replace(familiarity=DEFAULT_FAMILIARITY)
    if size < least or not (is_mix_open or is_vote_open):
        return defaults
    validation = leave_out()
    neighbors_needed = min(
        size, max(max(_k_values(scheme, options, size)) or size for scheme in schemes) + 1
    )
    most = _MAX_CELLS // max(neighbors_needed, targets.count)
    limit = _MAX_SAMPLE_UNDER_WMD if options.rerank else _MAX_SAMPLE
    rows = validation.sample(min(max(most, 10 * _MIN_SAMPLE), limit), answerable=True)
    if len(rows) < least:
        return defaults
    with stage("Choosing settings", 3) as advance:
        block_weights = space.block_weights
        if is_mix_open:
            block_weights = _learn_block_weights(validation.without_reranking(), targets, rows)
        advance(1)
        if not is_vote_open:
            return Hyperparameters(block_weights, default, None, len(rows))
        searches = validation.neighborhoods(rows, block_weights, neighbors_needed)
        advance(1)
        distances = np.concatenate([found.distances for _, found in searches])
        votings = [it for scheme in schemes for it in _votings(scheme, options, distances, targets)]
        votes = weigh_neighbors(searches, votings)
        losses = [targets.loss(*each, rows) for each in zip(votes, votings, strict=True)]
    best = _best_voting(votings, [loss for loss, _ in losses], len(rows))
    settings = Hyperparameters(block_weights, votings[best], None, len(rows))
    return _calibrated(settings, losses[best][1], searches)


def recalibrated(
    settings: Hyperparameters, targets: Classes, validation: LeaveOneOut
) -> Hyperparameters:
    """Fit the confidence again, on the neighbours that `validation` finds among prototypes."""
    rows, voting = validation.sample(settings.sample, answerable=True), settings.voting
    searches = validation.neighborhoods(
        rows, settings.block_weights, voting.neighbors_needed(len(targets.classes))
    )
    _, calibration = targets.loss(weigh_neighbors(searches, [voting])[0], voting, rows)
    return _calibrated(settings, calibration, searches)


def _calibrated(
    settings: Hyperparameters,
    calibration: Calibration | None,
    searches: Sequence[tuple[NeighborSearch, Neighborhood]],
) -> Hyperparameters:
    """Add a calibration to the settings, with the familiarity fitted to the same searches."""
    if calibration is None:
        return settings
    nearest = np.concatenate([found.distances[:, 0] for _, found in searches])
    familiarity = Familiarity.fit(nearest, has_similarities=searches[0][0].has_similarities)
    return settings._replace(**calibration._asdict(), familiarity=familiarity)


def _best_voting(votings: Sequence[Voting], losses: Sequence[float], sample: int) -> int:
    """Return the position of the least loss, after a head start for the usually best voting."""
    usual = [
        at for at, it in enumerate(votings) if (it.penalty, it.offset, it.curvature) == _USUAL_RIDGE
    ]
    scores = np.array(losses)
    scores[usual[-1:]] -= _HEAD_START / sample  # the last has the largest k
    return int(scores.argmin())


def _schemes(space: FeatureSpace, targets: Targets, options: Options) -> list[str]:
    """Return the values of `weights` to try."""
    size = len(targets.classes)
    k = size if options.k == "all" else options.k
    can_solve = has_similarities(space.metric, bool(options.rerank))
    is_small = isinstance(k, str) or min(k, size) <= MAX_RIDGE_NEIGHBORS
    if options.weights == "ridge" and not can_solve:
        raise UsageError(
            "`--weights ridge` needs cosine or Jaccard similarities, and this is a distance. "
            "Choose other weights."
        )
    if options.weights == "ridge" and not is_small:
        raise UsageError(
            f"`--weights ridge` takes a k of at most {MAX_RIDGE_NEIGHBORS}; got {k:,}."
        )
    if options.weights != "auto":
        return [options.weights]
    if options.implies_parzen:
        return ["parzen"]
    if options.prototypes:
        # Prototypes gather along the class borders, where a plain majority of them means little.
        return ["ridge"] if can_solve and is_small else ["distance"]
    # A user who gives k for numbers expects the mean of those k, but ridge mixes in that of all.
    may_solve = can_solve and is_small and (not targets.is_regression or options.k == "auto")
    return ["parzen", "rank", "distance", "uniform"] + ["ridge"] * may_solve


def _default_voting(space: FeatureSpace, options: Options) -> Voting:
    """Return the voting to use if none can be selected. Its k is the least that would be tried."""
    k = _k_values("ridge" if options.weights == "ridge" else "parzen", options, 0)[0]
    is_bounded = has_similarities(space.metric, bool(options.rerank))
    weights = options.weights
    if weights == "auto":
        weights = "parzen" if is_bounded or options.implies_parzen else "distance"
    if weights == "ridge":
        penalty, offset, _ = _LINEAR_RIDGES[0]
        return Voting(weights, k, penalty=penalty, offset=offset)
    if weights != "parzen":
        return Voting(weights, k)
    bandwidth = options.bandwidth
    if bandwidth == "auto":
        has_scale = is_bounded and options.kernel == "gaussian"
        bandwidth = _DEFAULT_BANDWIDTH if has_scale else "variable"
    return Voting(weights, k, options.kernel, _plain_bandwidth(bandwidth))


def _k_values(scheme: str, options: Options, size: int) -> list[Any]:
    """Return the values of k to try, where None means all."""
    if options.k != "auto":
        return [None if options.k == "all" else int(options.k)]
    if options.prototypes and scheme != "ridge":
        return [1]
    ks = _KS.get(scheme, _KS["other"])
    most = ks[-1]
    if options.rerank:
        most = _MAX_K_UNDER_WMD
        if not isinstance(options.candidates, str | None):
            most = min(most, int(options.candidates))
    return sorted({min(k, most) for k in ks if k == ks[0] or k < 2 * size})


def _votings(scheme: str, options: Options, distances: Array, targets: Targets) -> Iterator[Voting]:
    """Yield the grid of votings to try for one weighting scheme."""
    ks = _k_values(scheme, options, len(targets.classes))
    if scheme == "ridge":
        ridges = _LINEAR_RIDGES if targets.is_regression else _RIDGES
        for k, (penalty, offset, curvature) in product(ks, ridges):
            yield Voting(scheme, k, penalty=penalty, offset=offset, curvature=curvature)
    elif scheme == "parzen":
        given = [_plain_bandwidth(options.bandwidth)]
        widths = _bandwidths(options.kernel, distances) if options.bandwidth == "auto" else given
        for k, width in product(ks, widths):
            yield Voting(scheme, k, options.kernel, width)
    else:
        yield from (Voting(scheme, k) for k in ks)


def _bandwidths(kernel: str, distances: Array) -> list[float | str]:
    """Return the bandwidths to try, on the scale of the neighbours' `distances`."""
    near = distances[~np.isnan(distances[:, 0]), : _KS["parzen"][-1]]
    if not len(near):
        return ["variable"]
    if kernel == "gaussian":
        spread = np.sqrt(np.median(np.nanmax(near, axis=1) ** 2 - near[:, 0] ** 2))
        widths = spread * np.array(_GAUSSIAN_WIDTHS)
    else:
        widths = np.nanquantile(near, _WINDOW_QUANTILES)
    return [*sorted({float(f"{width:.3g}") for width in widths if width > 0}), "variable"]


def _plain_bandwidth(bandwidth: float | str) -> float | str:
    """Convert a numeric bandwidth, which may be NumPy's, to a float that JSON can hold."""
    return bandwidth if isinstance(bandwidth, str) else float(bandwidth)


def _learn_block_weights(validation: LeaveOneOut, targets: Targets, rows: Array) -> BlockWeights:
    """Learn the weight of each feature block, by neighbourhood components analysis (NCA).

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
    )
    steps = np.round(_WEIGHT_STEPS * scales / scales.sum())
    steps[steps.argmax()] += _WEIGHT_STEPS - steps.sum()
    weights = zip(space.block_weights, (steps / _WEIGHT_STEPS).tolist(), strict=True)
    return {block: weight for block, weight in weights if weight}


def _fit_scales(similarities: Array, agreeing: Array, present: Array, initial: Array) -> Array:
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
        signs = np.sign(slopes - _PRIOR_EXAMPLES * (logs - np.log(initial)))
        steps = np.minimum(steps * np.where(signs * before < 0, 0.5, 1.2), 0.5)
        logs, before = logs + signs * steps, signs
    return np.asarray(np.exp(logs))


support_old_pickles(__name__)

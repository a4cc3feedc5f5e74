"""Model selection by leave-one-out: the hyperparameters that the user left open.

The block weights are learned first. One search then serves every weighting, k, bandwidth, penalty
and offset, and the least log loss wins; for numbers, the least squared error. These criteria are
smooth, unlike a count of right answers. Even so a small training set would choose by luck, so the
voting that is usually best for labels stays unless another clearly beats it.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from docsim.classify.familiarity import DEFAULT_FAMILIARITY, Familiarity
from docsim.classify.features import BlockWeights, FeatureRows, FeatureSpace, TextSpace, join
from docsim.classify.label_sets import Targets
from docsim.classify.options import FIRST_VERSION, MAX_RIDGE_NEIGHBORS, Options
from docsim.classify.search import (
    LeaveOneOut,
    Neighborhood,
    NeighborSearch,
    has_similarities,
    weigh_neighbors,
)
from docsim.classify.voting import Calibration, Classes, Numbers, Voting
from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.errors import UsageError
from docsim.lsh.inputs import as_rows
from docsim.neighbors.distances import CandidatePairs, dot_products

_MIN_SAMPLE, _MIN_SAMPLE_OF_LABELS = 20, 10
_MAX_SAMPLE, _MAX_SAMPLE_UNDER_WMD = 1500, 400
_MAX_CELLS = 1 << 22  # of a sample's tallies, and of its neighbours

_KS = {"ridge": (32, 128), "parzen": (8, 32, 128), "other": (1, 3, 5, 8, 12, 20, 32, 64, 128)}
_MAX_K_UNDER_WMD = 20
# Each has a penalty, an offset and a curvature.
_USUAL_RIDGE = (0.25, 1.0, 0.5)
_LINEAR_RIDGES = [(penalty, offset, None) for penalty in (0.25, 1.0) for offset in (0.0, 1.0)]
_RIDGES = [*_LINEAR_RIDGES, (0.1, 1.0, 0.5), _USUAL_RIDGE]
_HEAD_START = 10.0  # in log likelihood, of the whole sample
_GAUSSIAN_WIDTHS = (0.12, 0.18, 0.25, 0.35, 0.5, 0.8)
_WINDOW_QUANTILES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0)
_DEFAULT_BANDWIDTH = 0.25

_NCA_NEIGHBORS = 96
_NCA_STEPS = 30
_NCA_FIRST_SCALE = 15.0
_MIN_PROBABILITY = 0.02  # so that an example with a wrong label cannot outweigh the rest
_PRIOR_EXAMPLES = 1.0
_WEIGHT_STEPS = 20  # block weights are twentieths, and a block that rounds to 0 is dropped


class Hyperparameters(NamedTuple):
    """The settings that a model needs beside its examples and options."""

    block_weights: BlockWeights
    voting: Voting
    inverse_temperature: float | None  # None if the confidence is not calibrated
    sample: int  # how many examples chose them; 0 if they were given, or are the defaults
    intercept: float = 0.0
    familiarity: Familiarity | None = None

    @property
    def calibration(self) -> Calibration | None:
        slope = self.inverse_temperature
        return None if slope is None else Calibration(slope, self.intercept)

    def to_json(self) -> dict[str, Any]:
        """The settings under the keys that saved models have, which must never change."""
        return {
            "shares": dict(self.block_weights),
            "voting": self.voting._asdict(),
            "sharpness": self.inverse_temperature,
            "sample": self.sample,
            "intercept": self.intercept,
            "familiarity": self.familiarity and self.familiarity._asdict(),
        }

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Hyperparameters":
        voting, familiarity = Voting(**saved["voting"]), saved.get("familiarity")
        return Hyperparameters(
            saved["shares"],
            voting,
            saved["sharpness"],
            saved["sample"],
            saved.get("intercept", 0.0),
            familiarity and Familiarity(**familiarity),
        )


def select_settings(
    space: FeatureSpace, targets: Targets, options: Options, leave_out: Callable[[], LeaveOneOut]
) -> Hyperparameters:
    """The settings with the least leave-one-out loss, or the defaults if examples are too few."""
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
    if options.version > FIRST_VERSION and not isinstance(targets, Numbers):
        least = _MIN_SAMPLE_OF_LABELS
        if is_vote_open and has_similarities(space.metric, bool(options.rerank)):
            defaults = defaults._replace(familiarity=DEFAULT_FAMILIARITY)
    if size < least or not (is_mix_open or is_vote_open):
        return defaults
    validation = leave_out()
    neighbors_needed = min(
        size, max(max(_ks(scheme, options, size)) or size for scheme in schemes) + 1
    )
    most = _MAX_CELLS // max(neighbors_needed, targets.count)
    limit = _MAX_SAMPLE_UNDER_WMD if options.rerank else _MAX_SAMPLE
    rows = validation.sample(min(max(most, 10 * _MIN_SAMPLE), limit), answerable=True)
    if len(rows) < least:
        return defaults
    with stage("Choosing settings", 3) as advance:
        block_weights = space.block_weights
        if is_mix_open and isinstance(space, TextSpace):
            block_weights = learn_block_weights(
                validation.without_reranking(), space, targets.classes, rows
            )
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
    """The settings with the confidence fitted again, on the neighbours that `validation` finds."""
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
    if calibration is None:
        return settings
    nearest = np.concatenate([found.distances[:, 0] for _, found in searches])
    familiarity = Familiarity.fit(nearest, has_similarities=searches[0][0].has_similarities)
    return settings._replace(**calibration._asdict(), familiarity=familiarity)


def _best_voting(votings: Sequence[Voting], losses: Sequence[float], sample: int) -> int:
    """The place of the least loss, after a head start for the voting that is usually best."""
    usual = [
        at for at, it in enumerate(votings) if (it.penalty, it.offset, it.curvature) == _USUAL_RIDGE
    ]
    scores = np.array(losses)
    scores[usual[-1:]] -= _HEAD_START / sample  # the last has the largest k
    return int(scores.argmin())


def _schemes(space: FeatureSpace, targets: Targets, options: Options) -> list[str]:
    """The values of `weights` to try."""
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
    if options.shapes_window:
        return ["parzen"]
    if options.prototypes:
        # Prototypes gather along the class borders, where a plain majority of them means little.
        return ["ridge"] if can_solve and is_small else ["distance"]
    # A user who gives k for numbers expects the mean of those k, but ridge mixes in that of all.
    may_solve = can_solve and is_small and (not isinstance(targets, Numbers) or options.k == "auto")
    return ["parzen", "rank", "distance", "uniform"] + ["ridge"] * may_solve


def _default_voting(space: FeatureSpace, options: Options) -> Voting:
    """The voting to use where none can be selected. Its k is the least that would be tried."""
    k = _ks("ridge" if options.weights == "ridge" else "parzen", options, 0)[0]
    is_bounded = has_similarities(space.metric, bool(options.rerank))
    weights = options.weights
    if weights == "auto":
        weights = "parzen" if is_bounded or options.shapes_window else "distance"
    if weights == "ridge":
        penalty, offset, _ = _LINEAR_RIDGES[0]
        return Voting(weights, k, penalty=penalty, offset=offset)
    if weights != "parzen":
        return Voting(weights, k)
    bandwidth = options.bandwidth
    if bandwidth == "auto":
        bandwidth = (
            _DEFAULT_BANDWIDTH if is_bounded and options.kernel == "gaussian" else "variable"
        )
    return Voting(weights, k, options.kernel, _plain(bandwidth))


def _ks(scheme: str, options: Options, size: int) -> list[Any]:
    """The values of k to try, where None is all."""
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
    """The grid of votings to try for one weighting scheme."""
    ks = _ks(scheme, options, len(targets.classes))
    if scheme == "ridge":
        ridges = _LINEAR_RIDGES if isinstance(targets, Numbers) else _RIDGES
        for k, (penalty, offset, curvature) in product(ks, ridges):
            yield Voting(scheme, k, penalty=penalty, offset=offset, curvature=curvature)
    elif scheme == "parzen":
        given = [_plain(options.bandwidth)]
        widths = _widths(options.kernel, distances) if options.bandwidth == "auto" else given
        for k, width in product(ks, widths):
            yield Voting(scheme, k, options.kernel, width)
    else:
        yield from (Voting(scheme, k) for k in ks)


def _widths(kernel: str, distances: Array) -> list[float | str]:
    """Bandwidths on the scale of some neighbours' distances."""
    near = distances[~np.isnan(distances[:, 0]), : _KS["parzen"][-1]]
    if not len(near):
        return ["variable"]
    if kernel == "gaussian":
        spread = np.sqrt(np.median(np.nanmax(near, axis=1) ** 2 - near[:, 0] ** 2))
        widths = spread * np.array(_GAUSSIAN_WIDTHS)
    else:
        widths = np.nanquantile(near, _WINDOW_QUANTILES)
    return [*sorted({float(f"{width:.3g}") for width in widths if width > 0}), "variable"]


def _plain(bandwidth: float | str) -> float | str:
    return bandwidth if isinstance(bandwidth, str) else float(bandwidth)


def learn_block_weights(
    validation: LeaveOneOut, space: TextSpace, classes: Array, rows: Array
) -> BlockWeights:
    """Learn the weight of each feature block, by neighbourhood components analysis (NCA).

    Each left-out example picks a neighbour with odds that grow exponentially with their similarity.
    The weights are those that make it likeliest to pick one of its own class.
    """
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
    return {
        block: n / _WEIGHT_STEPS
        for block, n in zip(space.block_weights, steps.tolist(), strict=True)
        if n
    }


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

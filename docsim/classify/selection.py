"""Model selection by leave-one-out: the hyperparameters that the user left open.

The block weights are learned first. One search then serves every weighting, k, bandwidth, penalty
and offset. For numbers the least squared error wins. For labels it is the least log loss, which is
smooth, unlike a count of right answers, and which allows for wrong labels. Even so a small training
set would choose by luck, so what is usually best stays unless something else clearly beats it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from docsim.classify.block_weights import learn_block_weights, with_vectors_kept
from docsim.classify.features import FeatureSpace
from docsim.classify.metrics import are_right
from docsim.classify.options import FIRST_VERSION, MAX_RIDGE_NEIGHBORS, Options
from docsim.classify.search import Neighborhood, NeighborSearch, has_similarities, weigh_neighbors
from docsim.classify.target_types import Classes, LabelSets, Targets
from docsim.classify.validation import LeaveOneOut
from docsim.classify.voting import (
    DEFAULT_FAMILIARITY,
    Familiarity,
    Hyperparameters,
    NeighborWeights,
    Voting,
)
from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.errors import UsageError
from docsim.old_pickles import support_old_pickles

_MIN_SAMPLE, _MIN_SAMPLE_OF_LABELS = 20, 10
_MAX_SAMPLE, _MAX_SAMPLE_UNDER_WMD = 1500, 400
_MAX_CELLS = 1 << 22  # in a sample's matrix of tallies, or of neighbours

_KS = {"ridge": (32, 128), "parzen": (8, 32, 128), "other": (1, 3, 5, 8, 12, 20, 32, 64, 128)}
_MAX_K_UNDER_WMD = 20
# The ridge settings to try, as (penalty, offset, curvature).
_USUAL_RIDGE = (0.25, 1.0, 0.5)
_LINEAR_RIDGES = [(penalty, offset, None) for penalty in (0.25, 1.0) for offset in (0.0, 1.0)]
_RIDGES = [*_LINEAR_RIDGES, (0.1, 1.0, 0.5), (1.0, 1.0, 0.5), _USUAL_RIDGE]
# In standard errors: by how much another ridge must lower the loss, and other weights the mistakes.
_CLEARLY_LESS_LOSS, _CLEARLY_FEWER_MISTAKES = 1.0, 3.0
# The further head start of `_USUAL_RIDGE`, in log likelihood over the sample. The others mostly
# help by favouring large classes less. Among even classes they only seem to, since leaving a row
# out makes its class the smallest.
_HEAD_START, _HEAD_START_IF_EVEN = 2.0, 10.0
_EVEN_CLASSES = 1.2  # the largest, over the mean
_SHRINKAGE = 10.0  # for sentence embeddings; word vectors gain nothing by it
_GAUSSIAN_WIDTHS = (0.12, 0.18, 0.25, 0.35, 0.5, 0.8)
_WINDOW_QUANTILES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0)
_DEFAULT_BANDWIDTH = 0.25
_PLAIN_VOTING = Voting("parzen", 8, "gaussian", _DEFAULT_BANDWIDTH)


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
    rows = validation.sample(
        min(max(most, 10 * _MIN_SAMPLE), limit), distinct=True, answerable=True
    )
    if len(rows) < least:
        return defaults
    with stage("Choosing settings", 3) as advance:
        settings = Hyperparameters(space.block_weights, default, None, len(rows))
        if space.uses_labels and targets.is_single_label and options.has_own_embeddings:
            settings = settings._replace(shrinkage=_SHRINKAGE)
        if is_mix_open:
            settings = _with_learned_blocks(settings, validation.without_reranking(), targets, rows)
        advance(1)
        if not is_vote_open:
            return settings
        searches = validation.neighborhoods(rows, settings, neighbors_needed)
        advance(1)
        distances = np.concatenate([found.distances for _, found in searches])
        votings = [it for scheme in schemes for it in _votings(scheme, options, distances, targets)]
        votes = dict(zip(votings, weigh_neighbors(searches, votings), strict=True))
        settings = _with_best_voting(settings, votes, targets, rows)
    return _with_familiarity(settings, searches)


def recalibrated(
    settings: Hyperparameters, targets: Classes, validation: LeaveOneOut
) -> Hyperparameters:
    """Fit the confidence again, on the neighbours that `validation` finds among prototypes."""
    rows = validation.sample(settings.sample, distinct=True, answerable=True)
    voting = settings.voting
    searches = validation.neighborhoods(
        rows, settings, voting.neighbors_needed(len(targets.classes))
    )
    _, calibration = targets.loss(weigh_neighbors(searches, [voting])[0], voting, rows)
    return _with_familiarity(settings._replace(**calibration._asdict()), searches)


def _with_familiarity(
    settings: Hyperparameters, searches: Sequence[tuple[NeighborSearch, Neighborhood]]
) -> Hyperparameters:
    """Add the familiarity of the left-out examples to settings that are calibrated."""
    if settings.calibration is None:
        return settings
    nearest = np.concatenate([found.distances[:, 0] for _, found in searches])
    familiarity = Familiarity.fit(nearest, has_similarities=searches[0][0].has_similarities)
    return settings._replace(familiarity=familiarity)


def _with_learned_blocks(
    settings: Hyperparameters, validation: LeaveOneOut, targets: Targets, rows: Array
) -> Hyperparameters:
    """Return the settings with learned block weights. The vectors stay unless they cause mistakes.

    Training rows share more words with each other than with the texts to come, for which the
    vectors are needed. So a better likelihood without them is not enough.
    """
    weights = learn_block_weights(validation, targets, rows)
    learned = settings._replace(block_weights=weights)
    kept = settings._replace(block_weights=with_vectors_kept(weights, settings.block_weights))
    if kept == learned or targets.is_regression or not validation.space.uses_labels:
        return learned

    def mistakes(it: Hyperparameters) -> Array:
        votes = validation.votes(rows, it._replace(voting=_PLAIN_VOTING))
        return _mistakes(votes, it, targets, rows)

    before, after = mistakes(kept), mistakes(learned)
    return learned if _sure_gain(before, after, _CLEARLY_FEWER_MISTAKES) > 0 else kept


def _with_best_voting(
    settings: Hyperparameters, votes: dict[Voting, NeighborWeights], targets: Targets, rows: Array
) -> Hyperparameters:
    """Return the settings with the best voting and its calibration, given its `votes` on `rows`.

    The loss of ridge votes does not compare with that of other weights, which have other logits.
    So for labels, the best of those must show that it makes fewer mistakes.
    """

    @cache
    def calibrated(voting: Voting) -> tuple[Array, Hyperparameters]:
        losses, calibration = targets.loss(votes[voting], voting, rows)
        fitted = calibration._asdict() if calibration else {}
        return losses, settings._replace(voting=voting, **fitted)

    def best_of(votings: list[Voting]) -> Voting:
        return min(votings, key=lambda it: calibrated(it)[0].sum())

    ridges = [it for it in votes if it.weights == "ridge"]
    if targets.is_regression or not ridges:
        return calibrated(best_of(list(votes)))[1]
    best = _best_ridge({it: calibrated(it)[0] for it in ridges}, targets.classes)
    mistakes = _mistakes(votes[best], calibrated(best)[1], targets, rows)

    def is_better(voting: Voting) -> bool:
        # One label wins whatever the calibration, which takes most of the time.
        fitted = settings if targets.is_single_label else calibrated(voting)[1]
        fewer = _mistakes(votes[voting], fitted, targets, rows)
        return _sure_gain(mistakes, fewer, _CLEARLY_FEWER_MISTAKES) > 0

    others = [it for it in votes if it not in ridges]
    if any(map(is_better, others)) and is_better(other := best_of(others)):
        best = other
    return calibrated(best)[1]


def _best_ridge(losses: dict[Voting, Array], classes: Array) -> Voting:
    """Return the usual ridge, which comes last, unless another has clearly less loss."""
    *_, usual = losses
    gains = {it: _sure_gain(losses[usual], losses[it], _CLEARLY_LESS_LOSS) for it in losses}
    sizes = np.unique_counts(classes).counts
    gains[usual] = (
        _HEAD_START_IF_EVEN if sizes.max() < _EVEN_CLASSES * sizes.mean() else _HEAD_START
    )
    return max(gains, key=gains.__getitem__)


def _mistakes(
    votes: NeighborWeights, settings: Hyperparameters, targets: Classes | LabelSets, rows: Array
) -> Array:
    return ~are_right(targets.given(rows), targets.predict(votes, settings))


def _sure_gain(before: Array, after: Array, errors: float) -> float:
    """Return the fall in the rows' summed losses, less so many of its standard errors."""
    gains = np.subtract(before, after, dtype=float)
    return float(gains.sum() - errors * np.linalg.norm(gains))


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


support_old_pickles(__name__)

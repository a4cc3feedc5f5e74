"""Choosing whatever settings the user left open, by leave-one-out on the training examples.

First the views' shares are learned. One search then serves every weighting, k, bandwidth, penalty
and offset, and the least log loss wins; for numbers, the least squared error. Both criteria are
smooth, so a small set does not choose by the luck of a few examples.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from docsim.classify.finder import cast_ballots, has_similarities
from docsim.classify.leave_one_out import LeaveOneOut
from docsim.classify.options import MOST_RIDGE_NEIGHBORS, Options
from docsim.classify.spaces import Space, TextSpace
from docsim.classify.targets import Classes, Targets
from docsim.classify.view_shares import learn_shares
from docsim.classify.views import Shares
from docsim.classify.voting import Voting
from docsim.errors import UsageError
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import stage

_LEAST_SAMPLE = 20
_SAMPLE, _SAMPLE_UNDER_WMD = 1500, 400
_MOST_CELLS = 1 << 22  # of a sample's tallies, and of its neighbours

_KS = {"ridge": (32, 128), "parzen": (8, 32, 128), "other": (1, 3, 5, 8, 12, 20, 32, 64, 128)}
_MOST_K_UNDER_WMD = 20
_PENALTIES, _OFFSETS = (0.25, 1.0), (0.0, 1.0)
_GAUSSIAN_WIDTHS = (0.12, 0.18, 0.25, 0.35, 0.5, 0.8)
_WINDOW_QUANTILES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0)
_USUAL_BANDWIDTH = 0.25


class Settings(NamedTuple):
    """All that a model needs beside its examples and options."""

    shares: Shares
    voting: Voting
    sharpness: float | None  # 1 over the temperature that calibrates the confidence
    sample: int  # how many examples chose them; 0 if they were given, or are the usual ones

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"shares": dict(self.shares), "voting": self.voting._asdict()}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Settings":
        return Settings(**saved)._replace(voting=Voting(**saved["voting"]))


def choose(
    space: Space, targets: Targets, options: Options, leave_out: Callable[[], LeaveOneOut]
) -> Settings:
    """The settings with the least loss. With too few examples to tell, the usual ones."""
    size = len(targets.classes)
    schemes, usual = _schemes(space, targets, options), _usual_voting(space, options)
    is_mix_open = len(space.shares) > 1 and options.mix is None
    is_vote_open = (
        options.k == "auto"
        or schemes != [usual.weights]
        or usual.weights == "ridge"
        or (usual.weights == "parzen" and options.bandwidth == "auto")
    )
    if size < _LEAST_SAMPLE or not (is_mix_open or is_vote_open):
        return Settings(space.shares, usual, None, 0)
    trial = leave_out()
    reach = min(size, max(max(_ks(scheme, options, size)) or size for scheme in schemes) + 1)
    most = _MOST_CELLS // max(reach, targets.count)
    limit = _SAMPLE_UNDER_WMD if options.rerank else _SAMPLE
    rows = trial.sample(min(max(most, 10 * _LEAST_SAMPLE), limit), answerable=True)
    if len(rows) < _LEAST_SAMPLE:
        return Settings(space.shares, usual, None, 0)
    with stage("Choosing settings", 3) as advance:
        shares = space.shares
        if is_mix_open and isinstance(space, TextSpace):
            shares = learn_shares(trial.without_reranking(), space, targets.classes, rows)
        advance(1)
        if not is_vote_open:
            return Settings(shares, usual, None, len(rows))
        searches = trial.neighborhoods(rows, shares, reach)
        advance(1)
        distances = np.concatenate([found.distances for _, found in searches])
        votings = [it for scheme in schemes for it in _votings(scheme, options, distances, size)]
        ballots = cast_ballots(searches, votings)
        ratings = [targets.rate(*each, rows) for each in zip(ballots, votings, strict=True)]
    best = int(np.argmin([loss for loss, _ in ratings]))
    return Settings(shares, votings[best], ratings[best][1], len(rows))


def recalibrated(settings: Settings, targets: Classes, trial: LeaveOneOut) -> Settings:
    """The settings with the sharpness that suits the neighbours which `trial` finds."""
    rows, voting = trial.sample(settings.sample, answerable=True), settings.voting
    searches = trial.neighborhoods(rows, settings.shares, voting.reach(len(targets.classes)))
    _, sharpness = targets.rate(cast_ballots(searches, [voting])[0], voting, rows)
    return settings._replace(sharpness=sharpness)


def _schemes(space: Space, targets: Targets, options: Options) -> list[str]:
    """The values of `weights` to try."""
    size = len(targets.classes)
    k = size if options.k == "all" else options.k
    can_solve = has_similarities(space.metric, bool(options.rerank))
    is_small = isinstance(k, str) or min(k, size) <= MOST_RIDGE_NEIGHBORS
    if options.weights == "ridge" and not can_solve:
        raise UsageError(
            "`--weights ridge` needs cosine or Jaccard similarities, and this is a distance. "
            "Choose other weights."
        )
    if options.weights == "ridge" and not is_small:
        raise UsageError(
            f"`--weights ridge` takes a k of at most {MOST_RIDGE_NEIGHBORS}; got {k:,}."
        )
    if options.weights != "auto":
        return [options.weights]
    if options.shapes_window:
        return ["parzen"]
    if options.prototypes:
        # Prototypes crowd along the borders, where a plain majority of them means little.
        return ["ridge"] if can_solve and is_small else ["distance"]
    # Who gives k for numbers expects the mean of those k, and ridge mixes in that of all.
    may_solve = can_solve and is_small and (isinstance(targets, Classes) or options.k == "auto")
    return ["parzen", "rank", "distance", "uniform"] + ["ridge"] * may_solve


def _usual_voting(space: Space, options: Options) -> Voting:
    """The vote where none can be chosen. Its k is the least that would have been tried."""
    k = _ks("ridge" if options.weights == "ridge" else "parzen", options, 0)[0]
    is_bounded = has_similarities(space.metric, bool(options.rerank))
    weights = options.weights
    if weights == "auto":
        weights = "parzen" if is_bounded or options.shapes_window else "distance"
    if weights == "ridge":
        return Voting(weights, k, penalty=_PENALTIES[0], offset=_OFFSETS[0])
    if weights != "parzen":
        return Voting(weights, k)
    bandwidth = options.bandwidth
    if bandwidth == "auto":
        bandwidth = _USUAL_BANDWIDTH if is_bounded and options.kernel == "gaussian" else "variable"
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
        most = _MOST_K_UNDER_WMD
        if not isinstance(options.candidates, str | None):
            most = min(most, int(options.candidates))
    return sorted({min(k, most) for k in ks if k == ks[0] or k < 2 * size})


def _votings(scheme: str, options: Options, distances: Array, size: int) -> Iterator[Voting]:
    ks = _ks(scheme, options, size)
    if scheme == "ridge":
        for k, penalty, offset in product(ks, _PENALTIES, _OFFSETS):
            yield Voting(scheme, k, penalty=penalty, offset=offset)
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

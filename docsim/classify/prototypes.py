"""STOLP: choosing a few training examples that classify the rest.

Examples whose leave-one-out margin is under -0.5 are dropped as noise. The prototypes start as each
class's best example, and the worst misclassified join them until at most 1% are wrong.
"""

import math
from collections.abc import Callable

import numpy as np

from docsim.classify.targets import Ballots, Classes
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import stage

_NOISE_MARGIN = -0.5
_ERROR_LIMIT = 0.01
# One example a step would take as many searches of the training set as there are prototypes.
_GROWTH = 0.4


def margins(targets: Classes, ballots: Ballots, rows: Array) -> Array:
    """The vote of each training row's own class, less that of the best other."""
    totals, own = targets.tally(ballots), (np.arange(len(rows)), targets.classes[rows])
    ours = totals[own]
    totals[own] = -np.inf if targets.count > 1 else 0
    return np.asarray(ours - totals.max(axis=1))


def select_prototypes(
    targets: Classes, rows: Array, left_out: Ballots, among: Callable[[Array, Array], Ballots]
) -> list[Array]:
    """The prototypes after each step, ascending.

    `left_out` holds the leave-one-out votes on `rows`, which are all the training examples;
    `among(prototypes, rows)` gives the votes of some examples on others.
    """
    margin = margins(targets, left_out, rows)
    order = np.argsort(-margin, kind="stable")
    rows, is_sound = rows[order], margin[order] >= _NOISE_MARGIN
    chosen = np.sort(rows[np.unique(targets.classes[rows], return_index=True)[1]])
    rest, steps = np.setdiff1d(rows[is_sound], chosen), [chosen]
    with stage("Choosing prototypes"):
        while len(rest):
            ballots = among(chosen, rest)
            wrong = np.flatnonzero(targets.winners(ballots) != targets.classes[rest])
            if len(wrong) <= _ERROR_LIMIT * is_sound.sum():
                break
            worst = np.argsort(margins(targets, ballots.take(wrong), rest[wrong]), kind="stable")
            added = wrong[worst[: min(math.ceil(_GROWTH * len(chosen)), -(-len(wrong) // 2))]]
            chosen, rest = np.union1d(chosen, rest[added]), np.delete(rest, added)
            steps.append(chosen)
    return steps

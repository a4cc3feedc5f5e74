"""Prototype selection: a few training examples that classify the rest."""

import math
from collections.abc import Callable

import numpy as np

from docsim.classify.voting import Classes, NeighborWeights
from docsim.core.arrays import Array
from docsim.core.monitor import stage

_NOISE_MARGIN = -0.5
_MAX_PROTOTYPE_ERROR = 0.01
# One example a step would take as many searches of the training set as there are prototypes.
_PROTOTYPE_GROWTH = 0.4


def margins(targets: Classes, votes: NeighborWeights, rows: Array) -> Array:
    """Each training row's margin: the vote for its own class, less that for the best other."""
    totals, own = targets.tally(votes), (np.arange(len(rows)), targets.classes[rows])
    ours = totals[own]
    totals[own] = -np.inf if targets.count > 1 else 0
    return np.asarray(ours - totals.max(axis=1))


def select_prototypes(
    targets: Classes,
    rows: Array,
    left_out: NeighborWeights,
    among: Callable[[Array, Array], NeighborWeights],
) -> list[Array]:
    """STOLP: select a few examples that classify the rest. Returns them after each step.

    Examples whose leave-one-out margin is under -0.5 are dropped as noise. The prototypes start as
    each class's best example, and the worst misclassified join them until at most 1% are wrong.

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
            votes = among(chosen, rest)
            wrong = np.flatnonzero(targets.winners(votes) != targets.classes[rest])
            if len(wrong) <= _MAX_PROTOTYPE_ERROR * is_sound.sum():
                break
            worst = np.argsort(margins(targets, votes.take(wrong), rest[wrong]), kind="stable")
            count = min(math.ceil(_PROTOTYPE_GROWTH * len(chosen)), math.ceil(len(wrong) / 2))
            added = wrong[worst[:count]]
            chosen, rest = np.union1d(chosen, rest[added]), np.delete(rest, added)
            steps.append(chosen)
    return steps

"""The pairs that a run's decisions are about, for the report's list of answers."""

import math
from collections.abc import Sequence

import numpy as np

from docsim.cluster.decisions import Decision
from docsim.duplicates.reporting.excerpts import (
    MAX_MATCHES,
    Exampled,
    excerpts_of,
    with_further,
    with_reasons,
)
from docsim.duplicates.results import Duplicates, Match
from docsim.duplicates.run import Search

_MAX_SHOWN_BYTES = 400_000


def with_answers(result: Exampled, search: Search, decisions: Sequence[Decision]) -> Exampled:
    """Add the run's decisions to a result, with excerpts of their rows and the rows they tie."""
    if not decisions:
        return result
    store, constraints = search.rows, search.constraints
    pairs, tied = np.empty((0, 2), np.int64), []
    if constraints:
        pairs = constraints.pairs - [0, store.offset]
        if isinstance(result, Duplicates):
            seconds = np.flatnonzero(~result.kept)
            firsts = result.duplicate_of[seconds]
        else:
            firsts, seconds = result.a, result.b
        decided = constraints.decided
        tied = seconds[decided[firsts] == decided[seconds + store.offset]].tolist()
    if isinstance(result, Duplicates) and (effects := result._effects):
        is_asked = np.isin(effects.kept, effects.to_keep)
        pairs = np.r_[pairs, np.column_stack([effects.kept_from, effects.kept])[is_asked]]
    firsts, seconds = pairs[:MAX_MATCHES].T
    sides = excerpts_of(store, firsts, seconds, search.run.spec.rules, _MAX_SHOWN_BYTES)
    answered = with_reasons([Match(*both, math.nan, None) for both in sides], search)
    return with_further(result, decisions=decisions, answered=answered, tied=tied)

"""The safety net: signs that removed rows are no duplicates, each with an example and a remedy."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.duplicates.backends import HashedRows
from docsim.duplicates.methods.containment.passage import facing_parts
from docsim.duplicates.run import Run
from docsim.duplicates.safety.checks import (
    Removals,
    check_certainty,
    check_columns,
    check_keys,
    check_texts,
)
from docsim.duplicates.safety.containment import check_losses
from docsim.duplicates.safety.remedies import Advisor
from docsim.io.arrow import python_values
from docsim.io.columns.others import find_other_columns


def check_removals(
    run: Run, hashed: HashedRows, targets: Array, scores: Array, linkage: str
) -> list[dict[str, Any]]:
    """The summary's `warnings`, given each input row's `duplicate_of` and `similarity`."""
    own, reference, seed = hashed.input, hashed.reference, run.spec.seed
    theirs, offset = (own, 0) if reference is None else (reference, len(reference.sizes))
    removed = np.flatnonzero(targets >= 0)
    if not len(removed):
        return []
    is_containment = run.spec.method.share_of == "shorter"

    def removals_of(rows: Array) -> Removals:
        kept = targets[rows]
        is_inexact = theirs.fingerprints[kept][:, 0] != own.fingerprints[rows][:, 0]
        if is_containment:  # a text that is wholly inside the other has nothing of its own
            is_inexact &= scores[rows] < 1
        sizes = theirs.sizes[kept] + own.sizes[rows]
        return Removals(kept, rows + offset, scores[rows], is_inexact, sizes)

    is_tied = is_decided = np.zeros(len(removed), bool)
    if constraints := run.constraints:  # the user has vouched for these
        is_tied = constraints.ties(targets[removed], removed + offset)
        is_decided = constraints.decided[targets[removed]] == constraints.decided[removed + offset]
    removals = removals_of(removed[~is_tied])

    # An index has texts only, so there is nothing to compare other columns with.
    # And a row that holds a test question must go, whatever else the two have in their columns.
    has_columns = run.inputs.index is None and not (is_containment and reference)
    corpora = run.inputs.corpora if has_columns else []
    columns = find_other_columns([shard for corpus in corpora for shard in corpus.whole_shards()])
    fetch_columns = partial(hashed.other_columns, columns=columns)

    def id_of(row: int) -> Any:
        ids, at = (theirs.ids, row) if row < offset else (own.ids, row - offset)
        return python_values(ids.slice(at, 1))[0]

    rules = run.spec.rules
    compared = partial(facing_parts, rules=rules) if is_containment else None
    findings = list(check_columns(removals, columns, hashed.texts, fetch_columns, seed, rules))
    if run.spec.method.kind == "features":  # a model has weighed numbers and templates already
        findings += check_certainty(removals, run.spec.threshold, hashed.texts)
    else:
        findings += check_texts(removals, hashed.texts, seed, rules, compared)
    if is_containment and reference is None:
        findings += check_losses(removals, own.sizes, run.spec.threshold, hashed.texts)
    has_reference, named = reference is not None, run.inputs.rules.columns
    advisor = Advisor(
        removals,
        run.spec,
        hashed.shingle,
        linkage,
        columns,
        id_of,
        has_reference,
        named.within,
        named.key,
    )
    warnings = list(map(advisor.warning, findings))
    if named.key and any(own_columns.dois for own_columns in columns):
        by_key = replace(advisor, matches=removals_of(removed[is_tied & ~is_decided]))
        warnings += map(by_key.warning, check_keys(by_key.matches, hashed.texts, seed, rules))
    return warnings

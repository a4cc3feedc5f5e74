"""References that no input row can tell apart, such as one notice with many order numbers."""

import numpy as np

from docsim.duplicates.evidence import Evidence
from docsim.runtime.arrays import Array, expand_ranges

# Finding twins pays once a job could make so many comparisons for each of its documents.
_COMPARISONS_A_DOCUMENT = 500


def first_twins(evidence: Evidence, references: Array, inputs: Array) -> Array:
    """Those of the ascending `references` that could be some input's best match.

    Two of one size that share the same shingles with the inputs are equally similar to each, so
    the earlier wins every tie. Without this, a crowd on both sides means comparing all with all.
    """
    comparisons = len(references) * len(inputs)
    if evidence.cosine or comparisons <= _COMPARISONS_A_DOCUMENT * len(evidence.keys):
        return references
    starts, sizes = evidence.offsets[:-1], np.diff(evidence.offsets)
    asked = np.unique(evidence.members[expand_ranges(starts[inputs], sizes[inputs])])
    members = evidence.members[expand_ranges(starts[references], sizes[references])]
    is_asked = np.append(asked, np.uint64(0))[np.searchsorted(asked, members)] == members
    # Shingle hashes are linear in their words, so they are scrambled before they are summed.
    scrambled = (members ^ members >> np.uint64(32)) ** np.uint64(3)
    sums = np.append(np.uint64(0), np.cumsum(scrambled * is_asked))
    ends = np.cumsum(sizes[references])
    keys = sums[ends] - sums[ends - sizes[references]] + sizes[references].astype(np.uint64)
    return references[np.sort(np.unique(keys, return_index=True)[1])]

"""Term weights that know the labels: a term counts for more the more it tells of the class.

A term that occurs c times weighs (1 + ln c) * idf^0.75 * sqrt(I + 0.02), where I is its
`class_information`. A text keeps its 200 heaviest terms in each view.
"""

import numpy as np

from docsim.lsh.inputs import entry_owners
from docsim.runtime.arrays import Array
from docsim.runtime.rows import Rows
from docsim.vectors.weights import weigh

# Every term is taken to occur in this many more texts, of no class in particular. So a rare term
# cannot look telling by chance.
_PRIOR_TEXTS = 3.0
# What a term that tells nothing keeps, as a share of the entropy of the classes.
_LEAST_INFORMATION = 0.02
# Rarity and information overlap, so IDF gets less than its usual say.
_IDF_POWER = 0.75
# A text's lighter terms hardly change its neighbours, but would take most of the time.
_MOST_TERMS = 200


def telling_weights(idf: Array, information: Array) -> Array:
    weights: Array = idf**_IDF_POWER * np.sqrt(information + _LEAST_INFORMATION)
    return weights


def heaviest_terms(rows: Rows) -> Rows:
    """Unit rows of only the heaviest terms of each text, and of any that tie with the last."""
    sizes = np.diff(rows.indptr)
    is_long, owners = sizes > _MOST_TERMS, entry_owners(rows)
    if not is_long.any():
        return rows
    # Positive floats sort like their bits, so one sort orders the weights within every row.
    keys = owners << 32 | rows.values.view(np.int32)
    cuts = np.zeros(rows.size, np.int64)
    cuts[is_long] = np.sort(keys)[rows.indptr[1:][is_long] - _MOST_TERMS]
    kept = np.flatnonzero(keys >= cuts.repeat(sizes))
    indptr = np.searchsorted(kept, rows.indptr)
    heavy = Rows.from_sparse(indptr, rows.indices[kept], rows.values[kept], rows.columns)
    unit = weigh(heavy, np.ones(rows.columns), sublinear=False, threads=1)
    # Scaling a short text again could change a last bit, and only beside a long one.
    return heavy._replace(values=np.where(is_long[owners[kept]], unit.values, heavy.values))


def class_information(counts: Rows, classes: Array) -> Array:
    """For each column, how far its texts' classes diverge from those of all terms.

    It is the Kullback-Leibler divergence over the entropy of the classes. Texts of class -1 are
    left out.
    """
    count = int(classes.max()) + 1
    owners = np.repeat(classes, np.diff(counts.indptr))
    keys = (counts.indices * np.int64(count) + owners)[owners >= 0]
    cells, holders = np.unique(keys, return_counts=True)
    terms, cell_classes = np.divmod(cells, max(count, 1))
    totals = np.bincount(cell_classes, holders)
    if np.count_nonzero(totals) < 2:
        return np.zeros(counts.columns)
    base = totals / totals.sum()
    entropy = -(base[base > 0] * np.log(base[base > 0])).sum()

    def by_term(values: Array) -> Array:
        return np.bincount(terms, values, counts.columns)

    expected, texts = base[cell_classes], by_term(holders) + _PRIOR_TEXTS
    shares = (holders + _PRIOR_TEXTS * expected) / texts[terms]
    divergence = by_term(shares * np.log(shares / expected))
    # In each class that never holds the term, its share is this same fraction of the base.
    unseen = _PRIOR_TEXTS / texts
    divergence += (1 - by_term(expected)) * unseen * np.log(unseen)
    return np.asarray(np.maximum(divergence, 0) / entropy)

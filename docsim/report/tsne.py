"""Places in the plane for documents, near ones together."""

import numpy as np
from scipy.sparse import csr_array
from sklearn.manifold import TSNE

from docsim.core.arrays import Array
from docsim.core.rows import Rows

_FEWEST_FOR_TSNE = 10
_PERPLEXITY = 30


def lay_out(rows: Rows, seed: int) -> Array:
    """t-SNE of the cosine distances, from their first two principal axes. Shape (rows, 2)."""
    sparse = csr_array((rows.values, rows.indices, rows.indptr), (rows.size, max(rows.columns, 1)))
    cosines = (sparse @ sparse.T).toarray() + rows.dense @ rows.dense.T
    centred = cosines - cosines.mean(axis=0) - cosines.mean(axis=1)[:, None] + cosines.mean()
    variances, axes = np.linalg.eigh(centred)
    principal = np.pad(axes * np.sqrt(variances.clip(0)), [(0, 0), (1, 0)])[:, :-3:-1]
    if rows.size < _FEWEST_FOR_TSNE or not principal[:, 0].std():
        return principal
    embedding = TSNE(
        perplexity=min(_PERPLEXITY, rows.size / 4),
        metric="precomputed",
        init=principal / principal[:, 0].std() * 1e-4,  # the scale that t-SNE starts from
        max_iter=500,
        random_state=seed,
    )
    return np.asarray(embedding.fit_transform(np.sqrt((1 - cosines).clip(0))))

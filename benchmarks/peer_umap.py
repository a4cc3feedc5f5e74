"""umap-learn on saved vectors: `python -m benchmarks.peer_umap TASK PIPELINE IN.npy OUT.npy`.

The task `map` lays them out in the plane, and `topics` is BERTopic's recipe: five dimensions, then
HDBSCAN. The pipeline is umap-learn's `default`, or the `new` one of its release 0.6. No seed is
set, since umap-learn would then use one thread.
"""

import sys

import numpy as np
import umap

task, pipeline, source, target = sys.argv[1:]
vectors, settings = np.load(source), {"metric": "cosine", "compatibility_layout": pipeline != "new"}
if task == "map":
    result = umap.UMAP(**settings).fit_transform(vectors)
else:
    import hdbscan

    reduced = umap.UMAP(n_components=5, min_dist=0.0, **settings).fit_transform(vectors)
    result = hdbscan.HDBSCAN(min_cluster_size=10).fit_predict(reduced)
np.save(target, result)

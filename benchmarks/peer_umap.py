"""umap-learn on saved vectors, as a process: `python -m benchmarks.peer_umap TASK IN.npy OUT.npy`.

`map` lays them out in the plane. `topics` is BERTopic's recipe: five dimensions, then HDBSCAN.
No seed is set, since umap-learn would then use one thread. Its new pipeline is chosen, which is
faster than its default and keeps more neighbours.
"""

import sys

import numpy as np
import umap

task, source, target = sys.argv[1:]
vectors = np.load(source)
if task == "map":
    result = umap.UMAP(metric="cosine", compatibility_layout=False).fit_transform(vectors)
else:
    import hdbscan

    reducer = umap.UMAP(n_components=5, min_dist=0.0, metric="cosine", compatibility_layout=False)
    result = hdbscan.HDBSCAN(min_cluster_size=10).fit_predict(reducer.fit_transform(vectors))
np.save(target, result)

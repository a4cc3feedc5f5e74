"""The choices of building and searching. Loads nothing heavy."""

METHODS = ("jaccard", "bow", "tfidf", "embedding", "hybrid")
METRICS = ("cosine", "euclidean", "manhattan", "minkowski", "hamming")
ALGORITHMS = ("auto", "exact", "lsh", "sketch", "forest", "kdtree")

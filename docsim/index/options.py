"""The choices of building and searching. Loads nothing heavy."""

from docsim.neighbors.options import METRICS as VECTOR_METRICS

METHODS = ("jaccard", "bow", "tfidf", "embedding", "hybrid")
# Between documents, jaccard is a method.
METRICS = tuple(metric for metric in VECTOR_METRICS if metric != "jaccard")

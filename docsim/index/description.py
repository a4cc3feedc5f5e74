"""The counts and settings of an index, for people."""

from typing import Any

from docsim.index.collection import Collection
from docsim.index.vector_search import VectorSearch
from docsim.io.values import as_text
from docsim.vectors.state import State

CLASSIFIER = "classifier"
"""The entry of an index's extras that holds a classifier's settings."""


def describe(
    collection: Collection, vectors: VectorSearch | None, algorithm: str, extras: dict[str, State]
) -> dict[str, Any]:
    """The same keys for every index, with None where one does not apply."""
    labels = [] if collection.labels is None else collection.labels.to_pylist()
    facts: dict[str, Any] = {
        "documents": len(collection),
        "blank": len(collection) - collection.not_blank,
        "labels": len({as_text(label) for label in labels if label is not None}),
        "method": vectors.representation.method if vectors else "jaccard",
        "algorithm": algorithm,
        "shingle": str(collection.digester.shingle),
        "seed": collection.digester.seed,
        **dict.fromkeys(
            ["words", "stop_words", "mix", "dimensions", "embedding_column", "vectors"]
        ),
        "classifier_settings": CLASSIFIER in extras,
    }
    if vectors:
        model, rows = vectors.fitted
        settings = model.state().settings
        facts |= {
            "words": len(model.hashes),
            "stop_words": len(settings["stop_words"]),
            "mix": settings["mix"] if settings["method"] == "hybrid" else None,
            "dimensions": rows.dense.shape[1] or None,
            "embedding_column": settings["embedding_column"],
            "vectors": settings["vectors"] and settings["vectors"]["name"],
        }
    return facts

"""The counts and settings of an index, for people."""

from typing import Any

from docsim.index.contents import Contents
from docsim.vectors.language import NO_STEM

CLASSIFIER = "classifier"
"""The entry of an index's extras that holds a classifier's settings."""


def similarity_in_words(contents: Contents) -> str:
    """What the `similarity` of a hit is."""
    method, chosen = contents.method, contents.representation
    if chosen is None:
        return f"{method.name} of {contents.collection.digester.shingle} shingles"
    if chosen.stem is None:
        return f"{method.name} cosine"
    score = "mean z-score of BM25 and the cosine" if method.dense else "BM25 score"
    stems = "not stemmed" if chosen.stem == NO_STEM else f"stemmed as {chosen.stem.capitalize()}"
    return f"{score}, with words {stems}"


def describe(contents: Contents) -> dict[str, Any]:
    """An index's counts and settings. Every index has the same keys, with None for unused ones."""
    collection = contents.collection
    facts: dict[str, Any] = {
        "documents": len(collection),
        "blank": len(collection) - collection.not_blank,
        "labels": len(collection.segments.label_names()),
        "method": contents.method.name,
        "algorithm": contents.algorithm,
        "shingle": str(collection.digester.shingle),
        "normalize": collection.rules.normalize,
        "seed": collection.digester.seed,
        **dict.fromkeys(
            [
                "words",
                "stop_words",
                "stem",
                "mix",
                "dimensions",
                "embedding_column",
                "vectors",
                "encoder",
            ]
        ),
        "classifier_settings": CLASSIFIER in contents.extras,
    }
    if contents.vectors:
        model, rows = contents.vectors.fitted
        settings = model.state().settings
        facts |= {
            "words": len(model.hashes),
            "stop_words": len(settings["stop_words"]),
            "stem": settings.get("stem"),
            "mix": settings["mix"] if contents.method.uses("mix") else None,
            "dimensions": rows.dense.shape[1] or None,
            "embedding_column": settings["embedding_column"],
            "vectors": settings["vectors"] and settings["vectors"]["name"],
        }
        if encoder := settings.get("encoder"):
            facts |= {"encoder": encoder["name"], "embedding_column": None}
    return facts

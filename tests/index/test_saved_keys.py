"""Some saved keys are the names of fields in the code. Renaming one would change the format."""

import json

import numpy as np
import pytest

from docsim import Index, KNNClassifier
from docsim.neighbors.index import NeighborIndex, built_arrays
from tests.classify.tickets import tickets


def test_the_keys_of_a_saved_model(tmp_path):
    model = KNNClassifier(method="tfidf", weights="ridge").fit(*tickets(45))
    model.save(tmp_path / "model.docsim")
    saved = json.loads((tmp_path / "model.docsim" / "manifest.json").read_text())
    (classifier,) = _objects_with("regress", saved)
    assert list(classifier) == [
        *("regress", "examples", "checksum", "options", "settings"),
        *("version", "text_rules", "multilabel", "label_columns"),
    ]
    assert classifier["options"] == {"weights": "ridge", "method": "tfidf"}
    settings = classifier["settings"]
    assert list(settings) == [
        *("shares", "voting", "sharpness", "sample", "intercept", "familiarity"),
        *("noise", "shrinkage", "min_confidence"),
    ]
    assert list(settings["familiarity"]) == ["usual", "strange"]
    assert settings["shares"] == {"word:1": 1}
    voting = ["weights", "k", "kernel", "bandwidth", "penalty", "offset", "curvature"]
    assert list(settings["voting"]) == voting
    assert list(model.settings_) == [
        *("method", "views", "mix", "metric", *voting, "calibrated", "chosen_on")
    ]


def test_the_arrays_of_a_saved_index(tmp_path):
    Index.build(tickets(9)[0], method="tfidf").save(tmp_path / "index.docsim")
    assert {path.stem for path in tmp_path.glob("*/arrays-*/*.npy")} >= {
        *(f"digests.{name}" for name in ("fingerprints", "keys", "sketches")),
        *(f"lookup.postings_{name}" for name in ("terms", "starts", "rows", "values")),
        *(f"lookup.postings_{name}" for name in ("slots", "panels")),
    }


@pytest.mark.parametrize(
    ("algorithm", "prefix", "names"),
    [
        ("lsh", "lsh_hyperplane", ["keys", "owners", "rows"]),
        ("forest", "forest_hyperplane", ["keys", "owners"]),
        ("sketch", "sketch_learned", ["heads", "lengths", "tails"]),
        ("sketch", "sketch_learned", ["polled_heads", "polled_lengths"]),
    ],
)
def test_the_arrays_of_approximate_search(algorithm, prefix, names):
    index = NeighborIndex(np.random.default_rng(0).normal(size=(30, 4)), algorithm=algorithm)
    assert built_arrays(index).keys() >= {f"{prefix}_{name}" for name in names}


def _objects_with(key, value):
    if isinstance(value, dict):
        if key in value:
            yield value
        for child in value.values():
            yield from _objects_with(key, child)

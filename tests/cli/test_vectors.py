import json
from pathlib import Path

import numpy as np
import pytest

from docsim.vectors.files import load_word_vectors

TOPICS = [["Cat", "kitten", "purrs", "fur"], ["car", "truck", "brakes", "road"]]


@pytest.fixture
def train(cli):
    random = np.random.default_rng(1)
    lines = [" ".join(random.choice(TOPICS[row % 2], 8)) for row in range(300)]
    Path("a.txt").write_text("\n".join([*lines, "once"]))

    def run(output, *options, code=0):
        return cli(
            "vectors", "train", "a.txt", "-o", output, "--dimensions", 8, *options, code=code
        )

    return run


@pytest.mark.parametrize(("output", "model"), [("v.vec", "word2vec"), ("v.bin", "fasttext")])
def test_trained_vectors_find_related_words(cli, train, output, model):
    assert json.loads(train(output, "--model", model, "--json").stdout)["words"] == 8
    Path("b.txt").write_text("truck\nkitten\n")
    found = cli("search", "b.txt", "cat", "--vectors", output, "--method", "embedding", "-k", 1)
    assert json.loads(found.stdout)["id"] == 1
    assert load_word_vectors(output).lookup(["kittens"])[1].tolist() == [model == "fasttext"]


def test_every_run_and_format_gives_the_same_vectors(train):
    outputs = ["v.txt.gz", "v.bin", "v.kv"]
    for output in outputs:
        train(output)
    assert len({load_word_vectors(output).fingerprint for output in outputs}) == 1


def test_losing_the_ngrams_is_reported(train):
    assert "whole words only" in train("v.vec", "--model", "fasttext", "--epochs", 1).stderr


def test_bad_runs_write_nothing(train):
    assert "Lower --min-count" in train("v.vec", "--min-count", 9999, code=1).stderr
    assert "never changed" in train("a.txt", code=2).stderr
    train("v.vec.zst", code=2)
    assert [path.name for path in Path().iterdir()] == ["a.txt"]

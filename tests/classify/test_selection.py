import random
from statistics import NormalDist

import numpy as np
import pytest

from docsim import KNNClassifier
from docsim.classify.data import Instances
from docsim.classify.metrics import bayes_range, calibration_error
from docsim.classify.model import Trainer
from docsim.classify.options import Options
from docsim.classify.target_types import Classes
from docsim.core.arrays import strings_from_list
from tests.classify.tickets import VECTORS, tickets

BAYES_ERROR = NormalDist().cdf(-1)


def two_clouds(size, seed):
    """Unit Gaussians whose centres lie 2 apart."""
    chance = np.random.default_rng(seed)
    y = chance.integers(2, size=size)
    return chance.normal(size=(size, 2)) + np.outer(y, [2, 0]), y


def test_one_neighbour_keeps_its_bound_and_many_reach_the_optimum():
    train, test = two_clouds(3000, 0), two_clouds(3000, 1)
    margin = 3 * np.sqrt(0.25 * 0.75 / 3000)
    error = 1 - KNNClassifier(k=1, weights="uniform").fit(*train).score(*test)
    assert BAYES_ERROR + margin < error < 2 * BAYES_ERROR * (1 - BAYES_ERROR)
    low, high = bayes_range(error, 2)
    assert low < BAYES_ERROR < high
    assert 2 * low * (1 - low) == pytest.approx(error)

    model = KNNClassifier().fit(*train)
    chances = model.predict_proba(test[0])
    is_right = chances.argmax(axis=1) == test[1]
    assert model.settings_["k"] >= 32
    assert 1 - is_right.mean() == pytest.approx(BAYES_ERROR, abs=margin)
    assert calibration_error(is_right, chances.max(axis=1)) < 0.04


@pytest.mark.filterwarnings("ignore:The word vectors")
@pytest.mark.parametrize("copies", [1, 3, 12])
def test_neither_copies_nor_term_weights_give_a_left_out_label_away(copies):
    chance = random.Random(0)
    originals = [[f"x{chance.randrange(400)}y" for _ in range(30)] for _ in range(100)]
    texts = [" ".join([*words, f"v{copy}"]) for words in originals for copy in range(copies)]
    classes = np.repeat([chance.randrange(2) for _ in originals], copies)
    options = Options(vectors={"x1y": [1.0]}, stop_words=["none0"], threads=1)
    trainer = Trainer(Instances(strings_from_list(texts)), Classes(classes, 2), options)
    rows, votes = trainer.left_out(len(texts))
    assert sorted(rows) == list(range(len(texts)))
    assert (votes.neighbors // copies != rows[:, None] // copies)[votes.weights != 0].all()
    assert np.mean(trainer.model.targets.winners(votes) == classes[rows]) < 0.68


def test_left_out_neighbours_are_those_of_a_model_without_the_row():
    X, y = two_clouds(40, 0)
    options = Options(k=4, weights="rank")
    rows, votes = Trainer(Instances(None, X), Classes(y, 2), options).left_out(40)
    distances = np.linalg.norm(X[rows, None] - X, axis=2)
    assert (votes.neighbors == distances.argsort(axis=1)[:, 1:5]).all()


def test_the_mix_follows_the_view_that_tells():
    texts, labels = tickets(60, telling=1)
    chance = np.random.default_rng(0)
    noise = {word: chance.normal(size=2) for word in VECTORS}
    telling = {word: vector for word, vector in VECTORS.items() if word[0] != "w"}
    mixes = [
        KNNClassifier(method="hybrid", vectors=vectors).fit(texts, labels).settings_["mix"]
        for vectors in (telling, noise)
    ]
    assert mixes[0] < 0.6 < mixes[1]


@pytest.mark.filterwarnings("ignore:The word vectors")
def test_characters_match_word_forms_that_were_never_seen():
    def forms(endings):
        stems = {"a": ["привет", "здравств"], "b": ["прощан", "свидан"]}
        pairs = [(stem + end, key) for key in stems for stem in stems[key] for end in endings]
        return zip(*pairs, strict=True)

    model = KNNClassifier(vectors={"x": [1.0]}).fit(
        *forms(["ами", "ому", "ыех", "ией", "уют", "ять"])
    )
    assert model.score(*forms(["ого", "ешь"])) == 1


def test_prototypes_are_few_and_leave_out_a_wrong_label():
    chance = np.random.default_rng(0)
    X, new = chance.random((400, 2)), chance.random((400, 2))

    def quarter(points):
        return (points[:, 0] > 0.5) ^ (points[:, 1] > 0.5)

    y, wrong = quarter(X), np.abs(X - 0.5).min(axis=1).argmax()
    y[wrong] ^= True
    model = KNNClassifier(prototypes=True).fit(X, y)
    assert len(model.prototypes_) < 80
    assert wrong not in model.prototypes_
    assert model.score(new, quarter(new)) > 0.9
    assert np.isin(model.kneighbors(new)[1], model.prototypes_).all()

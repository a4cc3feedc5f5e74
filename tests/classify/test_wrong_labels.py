"""Wrong labels neither mislead the choice of settings, nor go unnoticed."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

import docsim
from docsim import KNNClassifier
from docsim.classify.calibration import fit_softmax
from docsim.classify.features import FeatureRows, shrunk_to_centroids
from docsim.lsh.inputs import as_rows
from tests.classify.tickets import VECTORS, tickets

pytestmark = pytest.mark.filterwarnings("ignore:The word vectors")
MANY = [f"topic{letter}" for letter in "abcdefghijkl"]


def spoiled(labels, share, seed=0):
    chance, (names, classes) = np.random.default_rng(seed), np.unique(labels, return_inverse=True)
    rows = chance.permutation(len(labels))[: round(share * len(labels))]
    classes[rows] += chance.integers(1, len(names), len(rows))
    return names[classes % len(names)], set(rows.tolist())


@pytest.mark.parametrize("noise", [0, 0.1, 0.3])
def test_the_calibration_finds_the_temperature_and_the_noise(noise):
    chance = np.random.default_rng(0)
    logits = chance.normal(size=(4000, 10))
    logits -= logits.max(axis=1, keepdims=True)
    chances = (1 - noise) * softmax(6 * logits, axis=1) + noise / 10
    classes = (chances.cumsum(axis=1) > chance.random((4000, 1))).argmax(axis=1)
    losses, found = fit_softmax(logits, classes)
    assert found.inverse_temperature == pytest.approx(6, rel=0.15)
    assert found.noise == pytest.approx(noise, rel=0.25, abs=0.005)

    def loss(point):
        own = np.exp(log_softmax(point[0] * logits, axis=1)[np.arange(4000), classes])
        return -np.log((1 - point[1]) * own + point[1] / 10).mean()

    least = minimize(loss, [3, 0.2], bounds=[(0.1, 50), (1e-6, 0.9)]).fun
    assert losses.mean() == pytest.approx(least, abs=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_wrong_labels_cost_little_and_leave_the_votes_to_ridge(seed):
    texts, labels = tickets(600, seed, MANY, telling=2)
    test = tickets(600, 9, MANY, telling=2)
    clean, noisy = (
        KNNClassifier(vectors=VECTORS).fit(texts, it) for it in (labels, spoiled(labels, 0.1)[0])
    )
    assert noisy.settings_["weights"] == "ridge"
    assert noisy.score(*test) >= clean.score(*test) - 0.015
    assert clean.predict_proba(test[0]).max() > 0.98 > noisy.predict_proba(test[0]).max()


def test_a_few_rows_of_even_classes_keep_the_usual_vote():
    chosen = [
        KNNClassifier(method="tfidf").fit(*tickets(60, seed, MANY[:6], telling=2)).settings_
        for seed in range(12)
    ]
    assert {(it["penalty"], it["offset"], it["curvature"]) for it in chosen} == {(0.25, 1, 0.5)}


def test_other_weights_win_where_they_make_clearly_fewer_mistakes():
    # In a fan of directions, cosines are so close to 1 that ridge cannot tell neighbours apart.
    angles = np.random.default_rng(0).random(1200) * 0.3
    X, y = np.column_stack([np.cos(angles), np.sin(angles)]), (angles * 100).astype(int) % 2
    model = KNNClassifier(metric="cosine").fit(X[:900], y[:900])
    assert model.settings_["weights"] != "ridge"
    assert model.score(X[900:], y[900:]) > 0.9


def test_suspects_are_ranked_by_the_probability_of_their_label():
    texts, labels = tickets(600, 0, MANY, telling=1)
    given, planted = spoiled(labels, 0.05)
    result = docsim.evaluate((texts, given), (texts[:1], given[:1]), vectors=VECTORS)
    suspects = result.suspects().to_pydict()
    assert suspects["label_probability"] == sorted(suspects["label_probability"])
    assert suspects["confidence"] != sorted(suspects["confidence"], reverse=True)
    assert len(planted & set(suspects["id"][: len(planted)])) >= 0.85 * len(planted)


def test_a_label_from_nowhere_is_more_suspect_than_a_related_one():
    chance, y = np.random.default_rng(0), np.arange(600) % 6
    # Labels 0 and 1 share a direction, as do 2 and 3, and 4 and 5.
    X = np.hstack([np.eye(6)[y], np.eye(3)[y // 2], chance.normal(size=(600, 30)) / 8])
    related, unrelated = np.arange(6), np.arange(6, 12)
    y[related], y[unrelated] = y[related] ^ 1, (y[unrelated] + 2) % 6
    found = docsim.evaluate((X, y), (X[:1], y[:1]), metric="cosine").suspects()["id"].to_pylist()
    assert [set(found[:6]), set(found[6:])] == [set(unrelated), set(related)]


def test_a_wrong_label_is_a_suspect_even_between_two_likely_ones():
    texts, labels = tickets(600, 0, MANY)
    given = [*spoiled(labels, 0.05)[0], "topicc"]
    texts.append("topica0 topica1 topicb0 topicb1 w1 w2")
    result = docsim.evaluate((texts, given), (texts[:1], given[:1]), method="tfidf")
    (row,) = (it for it in result.suspects().to_pylist() if it["id"] == 600)
    assert row["confidence"] < 0.6


def test_word_vectors_stay_for_wording_that_no_example_has():
    path = Path(__file__).parents[2] / "corpora/sample.jsonl"
    rows = [json.loads(line) for line in path.read_text("utf-8").splitlines()]
    model = KNNClassifier().fit([it["text"] for it in rows], [it["label"] for it in rows])
    assert model.settings_["views"]["vectors"] >= 0.2
    assert model.predict(["The van came, but my box was not on it."]).tolist() == ["delivery"]


def test_word_vectors_go_where_they_clearly_cause_mistakes():
    texts, labels = tickets(300, 0, MANY, telling=1)
    chance = np.random.default_rng(0)
    misleading = {word: chance.normal(size=2) for word in VECTORS if word[0] == "w"}
    model = KNNClassifier(vectors=misleading, stop_words=["none0"])  # so words are the only terms
    views = model.fit(texts, labels).settings_["views"]
    assert views.get("vectors", 0) < 0.2


def test_shrinking_moves_each_vector_towards_its_class_by_the_class_s_size():
    chance = np.random.default_rng(0)
    dense, classes = chance.normal(size=(40, 5)).astype(np.float32), chance.integers(-1, 3, 40)
    dense[7] = 0
    found = shrunk_to_centroids(FeatureRows(as_rows(dense)), classes, 10).rows.dense
    for row, own in enumerate(classes):
        members = dense[classes == own]
        share = 10 / (10 + len(members)) * (own >= 0)
        moved = (1 - share) * dense[row] + share * members.mean(axis=0)
        expected = moved * np.linalg.norm(dense[row]) / (np.linalg.norm(moved) or 1)
        assert found[row] == pytest.approx(expected, abs=1e-5)


def test_only_sentence_embeddings_are_shrunk_and_a_saved_model_keeps_that(tmp_path):
    def encoder(texts):
        return [sum(VECTORS[word] for word in text.split()) for text in texts]

    texts, labels = tickets(30)
    for options, is_shrunk in (({"vectors": VECTORS}, False), ({"encoder": encoder}, True)):
        model = KNNClassifier(**options).fit(texts, labels)
        assert (model.kneighbors(texts, 1)[0].mean() > 0.01) == is_shrunk
    model.save(tmp_path / "model.docsim")
    loaded = KNNClassifier.load(tmp_path / "model.docsim", encoder=encoder)
    assert np.array_equal(loaded.predict_proba(texts), model.predict_proba(texts))

"""Rows with lists of labels."""

import csv
import json
import pickle
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import MultiLabelBinarizer

import docsim
from docsim import DataError, DocsimWarning, KNNClassifier, KNNRegressor, UsageError
from docsim.classify.target_types import LabelSets
from docsim.classify.voting import NeighborWeights, Voting
from tests.classify.tickets import TOPICS, VECTORS
from tests.texts import read_jsonl, write_jsonl


def tagged(count, seed=0, telling=4, sizes=(0, 1, 1, 2, 2)):
    """Texts with a few words of each of their topics, and the lists of those topics."""
    chance, texts, lists = random.Random(seed), [], []
    for _ in range(count):
        topics = sorted(chance.sample(TOPICS, chance.choice(sizes)))
        words = [f"{it}{number}" for it in topics for number in chance.sample(range(10), telling)]
        texts.append(" ".join(words + [f"w{number}" for number in chance.sample(range(40), 5)]))
        lists.append(topics)
    return texts, lists


def tagged_rows(*arguments, **options):
    return [{"text": a, "label": b} for a, b in zip(*tagged(*arguments, **options), strict=True)]


TEXTS, LISTS = tagged(90)
NEW, NEW_LISTS = tagged(30, 1)
indicators = MultiLabelBinarizer(classes=TOPICS).fit_transform


@pytest.mark.parametrize(
    "form", [list, pd.Series, pa.array, iter, lambda lists: [set(it) for it in lists]]
)
def test_lists_of_labels_give_lists(form):
    model = KNNClassifier(method="tfidf").fit(TEXTS, form(LISTS))
    assert model.classes_.tolist() == list(TOPICS)
    assert model.predict(NEW).tolist() == NEW_LISTS
    assert model.score(NEW, form([["mine"], *NEW_LISTS[1:]])) == pytest.approx(29 / 30)
    assert ((model.predict_proba(NEW) > 0.5) == indicators(NEW_LISTS)).all()
    assert model.predict([]).shape == (0,)


@pytest.mark.parametrize(
    "form", [np.array, pd.DataFrame, scipy.sparse.csr_array, np.ndarray.tolist]
)
def test_an_indicator_matrix_keeps_its_columns_even_when_saved(form, tmp_path):
    def with_unused_column(lists):
        return np.insert(indicators(lists), 1, 0, axis=1)

    model = KNNClassifier(method="tfidf").fit(TEXTS, form(with_unused_column(LISTS)))
    model.save(tmp_path / "m.docsim")
    assert docsim.Index.load(tmp_path / "m.docsim").info()["labels"] == 3
    for each in (
        model,
        KNNClassifier.load(tmp_path / "m.docsim"),
        pickle.loads(pickle.dumps(model)),
    ):
        assert each.classes_.tolist() == [0, 1, 2, 3]
        assert each.predict(NEW).tolist() == with_unused_column(NEW_LISTS).tolist()
        assert (each.predict_proba(NEW) == model.predict_proba(NEW)).all()


def test_a_given_vote_agrees_with_scikit_learn():
    chance = np.random.default_rng(0)
    X, y, new = (
        chance.normal(size=(60, 3)),
        chance.random((60, 4)) < 0.4,
        chance.normal(size=(20, 3)),
    )
    ours, peer = KNNClassifier(k=4, weights="uniform").fit(X, y), KNeighborsClassifier(4).fit(X, y)
    assert (ours.predict(new) == peer.predict(new)).all()
    assert ours.predict_proba(new) == pytest.approx(np.array(peer.predict_proba(new))[..., 1].T)


def test_the_sigmoid_is_that_of_logistic_regression():
    chance = np.random.default_rng(0)
    members, weights = chance.random((4000, 2)) < 0.3, chance.random((4000, 1))
    voters = np.where(chance.random(4000) < 0.6, np.arange(4000), 0)[:, None]
    votes, targets = NeighborWeights(voters, weights, weights), LabelSets(members)
    _, line = targets.loss(votes, Voting("ridge", 1), np.arange(4000))
    scores = (members[voters[:, 0]] * weights).reshape(-1, 1)
    peer = LogisticRegression(C=1e6).fit(scores, members.ravel())
    assert line == pytest.approx((peer.coef_[0, 0], peer.intercept_[0], 0), rel=0.03)


def test_a_row_gets_no_label_only_if_some_training_row_has_none():
    always = KNNClassifier(method="tfidf").fit(*tagged(90, sizes=(1, 2)))
    sometimes = KNNClassifier(method="tfidf").fit(TEXTS, LISTS)
    assert always.predict_proba(["w1 w2 w3 w4 w5 w6 w7 w8"]).max() < 0.5
    assert [len(it.predict(["w1 w2 w3 w4 w5 w6 w7 w8"])[0]) for it in (always, sometimes)] == [1, 0]


def test_a_text_unlike_every_example_gets_little_confidence():
    model = KNNClassifier(method="tfidf").fit(TEXTS, LISTS)
    rows = model.explain(["w1 w2 w3 w4 w5", "w1 " + " ".join(f"x{at}" for at in range(50))])
    assert rows["prediction"].to_pylist() == [[], []]
    assert rows["confidence"].to_pylist() == pytest.approx([1, 0], abs=0.2)


def test_the_figures_agree_with_scikit_learn():
    train, test = tagged_rows(90, telling=1), tagged_rows(300, 1, telling=1)
    test[0]["label"] = ["bank", "mine"]
    with pytest.warns(DocsimWarning, match="No training row has 1 of the test labels"):
        result = docsim.evaluate(train, test, vectors=VECTORS)
    table, summary = result.to_arrow().to_pydict(), result.summary
    assert table["label"] == [row["label"] for row in test]
    binarize = MultiLabelBinarizer(classes=result.labels.to_pylist()).fit_transform
    both = binarize(table["label"]), binarize(table["prediction"])
    assert 0.3 < summary["accuracy"] == metrics.accuracy_score(*both) < 1
    assert summary["hamming_loss"] == pytest.approx(metrics.hamming_loss(*both))
    for mean in ("micro", "macro"):
        assert summary[f"{mean}_f1"] == pytest.approx(metrics.f1_score(*both, average=mean))
    assert (result.confusion == metrics.multilabel_confusion_matrix(*both)).all()
    assert len(result.mistakes()) == round(300 * (1 - summary["accuracy"]))
    assert summary["calibration_error"] < 0.12
    top, rows = summary["confusions"][0], zip(table["label"], table["prediction"], strict=True)
    assert top["count"] == sum(
        top["label"] in {*a} - {*b} and top["prediction"] in {*b} - {*a} for a, b in rows
    )


def test_cross_validation_finds_a_missing_label_and_reports_it(cli):
    rows = tagged_rows(90)
    wrong = next(at for at, row in enumerate(rows) if row["label"] == ["bank", "farm"])
    rows[wrong]["label"] = ["bank"]
    write_jsonl("train.jsonl", rows)
    files = "--suspects", "s.jsonl", "--report", "r.html", "-o", "o.csv"
    result = cli("evaluate", "train.jsonl", "--method", "tfidf", "--compare", "bow", *files)
    assert result.stdout.startswith("Micro F1 0.9")
    suspect = read_jsonl("s.jsonl")[0]
    assert (suspect["text"], suspect["prediction"]) == (rows[wrong]["text"], ["bank", "farm"])
    page = Path("r.html").read_text("utf-8")
    assert all(part in page for part in ["micro F1", "most confident first", "</b> + <b>"])


@pytest.mark.parametrize(
    "spell", [json.dumps, repr, lambda it: it[0] if len(it) == 1 else repr(it)]
)
def test_lists_in_csv_are_classified_saved_and_added_to(cli, spell):
    with Path("train.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["text", "label"], *zip(TEXTS, map(spell, LISTS), strict=True)])
    write_jsonl("new.jsonl", [*NEW, "mine1 bank1 bank2 bank3 bank4", "qqq"])
    cli(
        "classify",
        "train.csv",
        "new.jsonl",
        "--method",
        "tfidf",
        "-o",
        "a.jsonl",
        "--save",
        "m.docsim",
    )
    predicted = [row["prediction"] for row in read_jsonl("a.jsonl")]
    assert predicted == [*NEW_LISTS, ["bank"], None]
    more = [{"text": f"mine1 w{at}", "label": ["mine"]} for at in range(4)]
    cli("index", "add", "m.docsim", write_jsonl("more.jsonl", more))
    cli("classify", "m.docsim", "new.jsonl", "-o", "b.jsonl")
    assert read_jsonl("b.jsonl")[-2]["prediction"] == ["bank", "mine"]


def test_the_names_of_ranges_are_not_lists():
    rows = [{"text": "low", "label": "[0, 10]"}, {"text": "high", "label": "[10, 20]"}]
    assert docsim.evaluate(rows, rows, method="bow").labels.to_pylist() == ["[0, 10]", "[10, 20]"]


def test_gaps_repeats_and_padding_in_lists():
    texts, lists = ["kite", "seal", "gull"], [["air", " air", None], None, ["sea", "air"]]
    with pytest.warns(DocsimWarning, match="1 of 3 training rows, which have no label"):
        model = KNNClassifier(method="bow").fit(texts, lists)
    assert model.predict_proba(["kite", "gull"]).tolist() == [[1, 0], [1, 1]]


def test_what_lists_cannot_do_is_refused():
    with pytest.raises(UsageError, match="not to numbers or lists"):
        KNNClassifier(prototypes=True).fit(TEXTS, LISTS)
    with pytest.raises(DataError, match="only 0 and 1"):
        KNNClassifier().fit(["a", "b"], np.array([[0, 2], [1, 1]]))
    with pytest.raises(DataError, match="plain list of labels, but row 1"):
        KNNClassifier().fit(["a", "b"], [["x"], ["y", ["z"]]])
    with pytest.raises(DataError, match="Every training row has an empty list"):
        KNNClassifier().fit(["a", "b"], [[], []])
    with pytest.raises(DataError, match="X has 90 rows and y has 89"):
        KNNClassifier().fit(TEXTS, LISTS[1:])
    with pytest.raises(ValueError, match="1d array"):
        KNNRegressor().fit(TEXTS, indicators(LISTS))
    with pytest.raises(DataError, match="predicts one number"):
        docsim.evaluate(tagged_rows(9), regress=True)
    with pytest.raises(DataError, match="the training rows have one each"):
        docsim.evaluate([{"text": "a", "label": "x"}], tagged_rows(9), method="bow")

import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from docsim import DataError, DocsimWarning, Index, KNNClassifier, KNNRegressor, UsageError
from docsim.core.arrays import strings_from_list
from docsim.wmd.mover import WordMover
from tests.classify.tickets import VECTORS, tickets

TEXTS, LABELS = tickets(60)
NEW, NEW_LABELS = tickets(21, seed=1)
PETS = {"cat": [1, 0], "kitten": [0.8, 0.6], "car": [0, 1]}


@pytest.fixture(scope="module")
def model():
    return KNNClassifier(vectors=VECTORS).fit(TEXTS, LABELS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [KNNClassifier(threads=1), KNNRegressor(threads=1)])
def test_scikit_learn_checks_pass(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert not [(it["check_name"], it["exception"]) for it in results if it["status"] == "failed"]


def test_a_model_of_texts_survives_pickle_clone_and_threads(model):
    chances = model.predict_proba(NEW)
    assert model.predict(NEW).tolist() == NEW_LABELS == model.classes_[chances.argmax(1)].tolist()
    assert chances.sum(axis=1) == pytest.approx(1)
    assert (pickle.loads(pickle.dumps(model)).predict_proba(NEW) == chances).all()
    again = clone(model).set_params(threads=1).fit(TEXTS, LABELS)
    assert (np.vstack([again.predict_proba([text]) for text in NEW]) == chances).all()


def test_grid_search_and_pipelines_take_texts():
    search = GridSearchCV(KNNClassifier(method="tfidf", weights="uniform"), {"k": [5, "all"]}, cv=2)
    assert search.fit(TEXTS, LABELS).score(NEW, NEW_LABELS) > 0.9
    pipeline = make_pipeline(TfidfVectorizer(), KNNClassifier()).fit(TEXTS, LABELS)
    assert pipeline.score(NEW, NEW_LABELS) > 0.9
    assert pipeline[-1].settings_["metric"] == "cosine"


@pytest.mark.parametrize("weights", ["uniform", "distance"])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "cosine"])
def test_given_settings_agree_with_scikit_learn(metric, weights):
    chance = np.random.default_rng(0)
    X, y, new = (
        chance.normal(size=(80, 4)),
        chance.integers(3, size=80),
        chance.normal(size=(20, 4)),
    )
    for ours, theirs, answer in [
        (KNNClassifier, KNeighborsClassifier, "predict_proba"),
        (KNNRegressor, KNeighborsRegressor, "predict"),
    ]:
        mine = ours(k=5, weights=weights, metric=metric).fit(X, y)
        peer = theirs(5, weights=weights, metric=metric).fit(X, y)
        assert getattr(mine, answer)(new) == pytest.approx(getattr(peer, answer)(new), abs=1e-6)
        assert np.allclose(mine.kneighbors(new), peer.kneighbors(new))


@pytest.mark.parametrize("method", ["jaccard", "bow", "tfidf", "embedding", "hybrid"])
def test_a_method_means_what_it_does_in_search(method):
    options = {"vectors": VECTORS} if method in ("embedding", "hybrid") else {}
    options |= {"method": method} | ({"mix": 0.3} if method == "hybrid" else {})
    queries = [f"{text} unheard of" for text in NEW]
    model = KNNClassifier(**options).fit(TEXTS, LABELS)
    hits = Index.build(TEXTS, **options).search(queries, k=4)
    assert 1 - model.kneighbors(queries, 4)[0] == pytest.approx(hits.similarity, abs=1e-5)
    assert model.score(NEW, NEW_LABELS) > 0.8


@pytest.mark.parametrize("algorithm", ["exact", "lsh", "sketch", "forest", "kdtree"])
def test_every_algorithm_classifies(algorithm):
    model = KNNClassifier(method="embedding", vectors=VECTORS, algorithm=algorithm)
    assert model.fit(TEXTS, LABELS).score(NEW, NEW_LABELS) > 0.9


@pytest.mark.parametrize("candidates", ["all", 60, None])
def test_wmd_neighbours_are_the_nearest_by_wmd(candidates):
    model = KNNClassifier(vectors=VECTORS, rerank="wmd", candidates=candidates).fit(TEXTS, LABELS)
    expected = WordMover(vectors=VECTORS).prepare(strings_from_list(TEXTS))
    hits = expected.nearest(strings_from_list(NEW), 3)
    assert np.allclose(model.kneighbors(NEW, 3), (hits.distances, hits.rows))
    assert model.score(NEW, NEW_LABELS) > 0.9


@pytest.mark.parametrize("labels", [["zoo", "auto"], ["auto", "zoo"]])
@pytest.mark.parametrize(
    "options", [{"method": "embedding"}, {"rerank": "wmd", "candidates": "all"}]
)
def test_a_tie_goes_to_the_nearer(options, labels):
    model = KNNClassifier(k=2, weights="uniform", vectors=PETS, **options)
    chances = model.fit(["kitten", "car"], labels).predict_proba(["cat"])
    assert chances[0] == pytest.approx([0.5, 0.5])
    assert model.predict(["cat"])[0] == model.classes_[chances.argmax()] == labels[0]


@pytest.mark.filterwarnings("ignore:.*WMD", "ignore:.*vector")
@pytest.mark.parametrize(
    "options", [{}, {"method": "embedding"}, {"rerank": "wmd", "candidates": "all"}]
)
def test_a_query_with_no_known_word_gets_no_votes(options):
    model = KNNClassifier(vectors=PETS, **options).fit(["car", "kitten", "cat"], ["b", "a", "a"])
    with pytest.warns(DocsimWarning, match="2 of 3 rows are blank or have no known word"):
        chances = model.predict_proba(["qqq", None, "car"])
    assert chances[:2] == pytest.approx(np.array([[2 / 3, 1 / 3]] * 2))
    assert model.explain(["qqq"]).to_pylist() == [
        {"prediction": None, "confidence": None, "neighbors": []}
    ]


@pytest.mark.parametrize("weights", ["uniform", "parzen", "ridge"])
def test_the_listed_neighbours_elect_the_prediction(weights):
    texts, labels = tickets(90, telling=1)
    model = KNNClassifier(method="tfidf", weights=weights, k=30).fit(texts, labels)
    rows = model.explain(tickets(60, 1, telling=1)[0], show_neighbors=1).to_pylist()
    for row in rows:
        totals = Counter()
        for voter in row["neighbors"]:
            assert (voter["text"], voter["label"]) == (texts[voter["id"]], labels[voter["id"]])
            totals[voter["label"]] += voter["weight"]
        assert totals[row["prediction"]] == pytest.approx(max(totals.values()), abs=1e-5)
    assert {len(row["neighbors"]) > 1 for row in rows} == {True, False}


@pytest.mark.parametrize("form", [np.array, pd.Series, pd.DataFrame, pa.array, tuple, iter])
def test_texts_come_in_any_column(model, form):
    assert model.predict(form(NEW)).tolist() == NEW_LABELS


def test_no_queries_get_no_answers(model):
    assert model.predict([]).shape == (0,)
    assert model.predict_proba([]).shape == (0, 3)
    assert model.kneighbors([], 2)[1].shape == (0, 2)
    assert len(model.explain([])) == 0


@pytest.mark.parametrize("labels", [[7, 2**60 + 1], [True, False], [2.0, 1.0], ["b", "a"]])
def test_labels_keep_their_type(labels):
    model = KNNClassifier(method="bow").fit(["red kite", "blue heron"], labels)
    predicted = model.predict(["kite", "heron"]).tolist()
    assert [(it, type(it)) for it in predicted] == [(it, type(it)) for it in labels]


def test_doubtful_training_rows_are_reported():
    texts, labels = ["kite", "", "heron", "gull", "tern"], ["Bird", "x", None, "bird", "sea"]
    with pytest.warns(DocsimWarning) as caught:
        model = KNNClassifier(method="bow").fit(texts, labels)
    told = " ".join(str(warning.message) for warning in caught)
    assert all(part in told for part in ["'Bird' and 'bird'", "no label", "no text"])
    assert model.classes_.tolist() == ["Bird", "bird", "sea"]
    assert model.kneighbors(["tern"], 1)[1].tolist() == [[4]]


def test_an_encoder_replaces_word_vectors():
    def encoder(texts):
        return [[text.count(topic) for topic in ("bank", "farm", "port")] for text in texts]

    model = KNNClassifier(encoder=encoder, method="embedding").fit(TEXTS, LABELS)
    assert model.kneighbors(NEW, 1)[0] == pytest.approx(0, abs=1e-6)


def test_the_regressor_learns_from_texts():
    worth = {"bank": 1.0, "farm": 5.0, "port": 20.0}
    model = KNNRegressor(vectors=VECTORS).fit(TEXTS, [worth[label] for label in LABELS])
    assert model.score(NEW, [worth[label] for label in NEW_LABELS]) > 0.95
    assert model.explain(NEW).column_names == ["prediction", "spread", "neighbors"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be a whole number"),
        ({"k": 2.5}, "k must be a whole number"),
        ({"bandwidth": -1}, "bandwidth must be"),
        ({"weights": "rank", "kernel": "box"}, "apply to .*parzen"),
        ({"weights": "ridge", "rerank": "wmd"}, "needs cosine or Jaccard"),
        ({"method": "tfidf", "mix": 0.5}, "`mix=` does not apply"),
        ({"method": "hybrid", "mix": 2}, "mix=` must be"),
        ({"metric": "euclidean"}, "your own vectors"),
        ({"k": 9, "rerank": "wmd", "candidates": 3}, "3 candidates cannot give 9"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        KNNClassifier(**options).fit(TEXTS, LABELS)


def test_wrong_inputs_are_refused(model):
    with pytest.raises(UsageError, match="not one text"):
        model.predict("a text")
    with pytest.raises(DataError, match="fitted on texts"):
        model.predict([[1.0, 2.0]])
    with pytest.raises(DataError, match="one column of texts"):
        model.predict([["a", "b"]])
    with pytest.raises(DataError, match="X has 60 rows and y has 59"):
        KNNClassifier().fit(TEXTS, LABELS[1:])
    with pytest.raises(DataError, match="mixes numbers and texts"):
        KNNClassifier().fit(["a", "b"], ["x", 1])
    with pytest.raises(DataError, match="mixes numbers and truth values"):
        KNNClassifier().fit(["a", "b"], [True, 1])
    with pytest.raises(DataError, match="not a column of lists"):
        KNNClassifier().fit([["red", "kite"], ["seal"]], [0, 1])
    with pytest.raises(UsageError, match=r"Index.build\(path\)"):
        KNNClassifier().fit(Path("tickets.csv"))
    with pytest.raises(DataError, match="at most 1e"):
        KNNRegressor().fit(["a", "b"], [1, 1e200])


def test_a_failed_fit_leaves_no_model():
    model = KNNClassifier(method="bow").fit(["kite", "seal"], ["air", "sea"])
    with pytest.raises(UsageError):
        model.set_params(metric="euclidean").fit(["kite", "seal"], ["x", "y"])
    with pytest.raises(NotFittedError):
        model.predict(["kite"])


@pytest.mark.parametrize("X", [pd.Series([np.nan]), pd.DataFrame({"text": [None]})])
def test_a_column_without_any_text_is_blank(model, X):
    assert model.explain(X)["prediction"].to_pylist() == [None]
    assert len(model.predict(X[:0])) == 0


def test_texts_and_labels_can_be_the_views_of_a_dict():
    rows = {"kite": "air", "seal": "sea"}
    assert KNNClassifier(method="bow").fit(rows.keys(), rows.values()).predict(["seal"]) == "sea"


@pytest.mark.parametrize("labels", [["air", "sea"], ["sea", "air"]])
def test_of_equally_common_labels_the_first_is_the_fallback(labels):
    model = KNNClassifier(method="bow").fit(["kite", "seal"], labels)
    with pytest.warns(DocsimWarning, match="commonest label"):
        assert model.predict(["qqq"]) == labels[0]


@pytest.mark.parametrize(("labels", "expected"), [([0, 0], [1]), ([0, 1], [0.5, 0.5])])
def test_negative_weights_alone_give_no_certainty(labels, expected):
    model = KNNClassifier(weights="ridge", metric="cosine").fit([[1, 0], [1, 0.1]], labels)
    assert model.predict_proba([[-1, 0]])[0] == pytest.approx(expected)


def test_padded_labels_are_reported_and_kept():
    with pytest.warns(DocsimWarning, match="'bird' and 'bird ' count as two"):
        model = KNNClassifier(method="bow").fit(["kite", "seal", "gull"], ["bird", "sea", "bird "])
    assert model.classes_.tolist() == ["bird", "bird ", "sea"]


@pytest.mark.parametrize("k", [1, 3])
def test_a_given_k_makes_a_number_the_mean_of_the_neighbours(k):
    numbers = np.random.default_rng(0).uniform(0, 100, len(TEXTS))
    model = KNNRegressor(k=k, method="tfidf").fit(TEXTS, numbers)
    for row in model.explain(TEXTS[:5]).to_pylist():
        mean = sum(voter["weight"] * voter["label"] for voter in row["neighbors"])
        assert row["prediction"] == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (pd.Series([1, None, 0], dtype="Int64"), "i"),
        (pd.Series([1, None, 0], dtype="Int64").astype("category"), "i"),
        (pd.Series([True, None, False], dtype="boolean"), "b"),
        ([1, None, 0], "i"),
        ([1, np.nan, 0], "i"),
        (np.array([1, np.nan, 0]), "f"),
    ],
)
def test_a_gap_in_the_labels_is_skipped_and_changes_no_type(labels, kind):
    with pytest.warns(DocsimWarning, match="1 of 3 training rows"):
        classes, numbers = (
            estimator(method="bow").fit(["kite", "seal", "gull"], labels).predict(["kite", "gull"])
            for estimator in (KNNClassifier, KNNRegressor)
        )
    assert (classes.tolist(), classes.dtype.kind, numbers.tolist()) == ([1, 0], kind, [1, 0])


def test_an_infinite_target_is_blamed_and_not_the_gap_beside_it():
    with pytest.raises(ValueError, match="infinity"):
        KNNRegressor().fit(["kite", "seal", "gull"], [1, np.nan, np.inf])


@pytest.mark.parametrize("nothing", [[], np.array([]), pd.Series([], dtype=object)])
def test_no_rows_are_refused_as_such(nothing):
    with pytest.raises(DataError, match="no training rows"):
        KNNClassifier().fit(nothing, nothing)


def test_a_dictionarys_items_are_refused_as_two_columns():
    with pytest.raises(DataError, match="one column of texts"):
        KNNClassifier().fit({"red kite": "air", "grey seal": "sea"}.items(), ["air", "sea"])

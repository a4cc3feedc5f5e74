"""`partial_fit`, the forms that `evaluate` takes, pandas indexes, and `show`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.sparse import csr_array

import docsim
from docsim import DataError, DocsimWarning, KNNClassifier, KNNRegressor, UsageError
from tests.classify.test_selection import two_clouds
from tests.classify.tickets import VECTORS, ticket_rows, tickets
from tests.texts import SAMPLE

TRAIN, MORE, TEST = tickets(60, telling=1), tickets(30, 1, telling=1), tickets(60, 2, telling=1)


def rows_of(pair):
    return [{"text": text, "label": label} for text, label in zip(*pair, strict=True)]


def test_partial_fit_gives_the_model_of_an_index_that_was_added_to(tmp_path):
    model = KNNClassifier(vectors=VECTORS).partial_fit(*TRAIN)
    model.save(tmp_path / "first.docsim")
    index, settings = docsim.Index.load(tmp_path / "first.docsim"), model.settings_
    from_index = KNNClassifier().fit(index).partial_fit(*MORE)
    assert len(index) == 60
    index.add(rows_of(MORE))
    expected = KNNClassifier().fit(index).explain(TEST[0])
    assert model.explain(TEST[0]) != expected
    assert model.partial_fit(*MORE).settings_["chosen_on"] == settings["chosen_on"]
    for name, it in {"a.docsim": model, "b.docsim": from_index}.items():
        it.save(tmp_path / name)
        assert (
            it.explain(TEST[0]) == KNNClassifier.load(tmp_path / name).explain(TEST[0]) == expected
        )


def test_partial_fit_chooses_again_once_the_examples_have_doubled():
    model, chosen_on = KNNClassifier(method="tfidf"), []
    for seed in range(7):
        chosen_on.append(model.partial_fit(*tickets(30, seed)).settings_["chosen_on"])
    assert chosen_on == [30, 30, 90, 90, 90, 90, 210]


def test_partial_fit_keeps_the_ids_and_columns_of_an_index(tmp_path):
    rows = [row | {"team": "x"} for row in ticket_rows(12)]
    model = KNNClassifier().fit(docsim.Index.build(rows, method="tfidf", columns="team"))
    with pytest.warns(DocsimWarning, match="Leaving out 1 of 2"):
        model.partial_fit(["", "kite seal"], ["bank", "zoo"]).save(tmp_path / "model.docsim")
    index = docsim.Index.load(tmp_path / "model.docsim")
    (voter,) = model.explain(["kite"]).to_pylist()[0]["neighbors"]
    assert (index[voter["id"]]["text"], index["r0-0"]["team"]) == ("kite seal", "x")
    assert model.kneighbors(["kite"], n_neighbors=1)[1].tolist() == [[13]]


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("kind", [KNNClassifier, KNNRegressor])
def test_partial_fit_of_a_matrix_equals_one_fit(kind, form):
    (X, y), options = two_clouds(90, 0), {"k": 3, "weights": "rank"}
    model = kind(**options)
    for part in np.split(np.arange(90), 3):
        model.partial_fit(form(X[part]), y[part])
    assert np.array_equal(model.predict(form(X)), kind(**options).fit(form(X), y).predict(form(X)))


def test_partial_fit_keeps_the_form_of_indicators():
    y = np.eye(3, dtype=np.uint8)[np.arange(60) % 3]
    model = KNNClassifier(method="tfidf").partial_fit(TRAIN[0], y).partial_fit(MORE[0], y[:30])
    answers = model.predict(TEST[0])
    assert (answers.shape, answers.dtype) == (y.shape, y.dtype)
    with pytest.raises(DataError, match="2 columns"):
        model.partial_fit(MORE[0], y[:30, :2])


def test_declared_classes_have_a_place_before_they_have_examples():
    model = KNNClassifier(method="tfidf").partial_fit(["kite"], ["c"], classes=["a", "b", "c"])
    assert model.predict_proba(["kite"]).tolist() == [[0, 0, 1]]
    model.partial_fit(["seal"], ["a"])
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert model.predict(["seal", "kite"]).tolist() == ["a", "c"]
    assert model.fit(["kite"], ["z"]).predict_proba(["kite"]).tolist() == [[1]]


@pytest.mark.parametrize(
    ("X", "y"), [(["kite"], [7]), (["kite"], [["a", "b"]]), ([[1.0]], ["bank"]), (["a"], [])]
)
def test_a_refused_partial_fit_leaves_the_model_as_it_was(X, y):
    model = KNNClassifier(method="tfidf").fit(*TRAIN)
    before = model.explain(TEST[0])
    with pytest.raises(DataError):
        model.partial_fit(X, y)
    assert model.explain(TEST[0]) == before


@pytest.mark.parametrize("unit", ["D", "us", "ns"])
def test_dates_stay_dates(unit):
    y = (np.datetime64("2020-01-01") + np.arange(60) % 3).astype(f"M8[{unit}]")
    model = KNNClassifier(method="tfidf").fit(TRAIN[0], y).partial_fit(MORE[0], y[:30])
    assert model.predict(TRAIN[0]).dtype == y.dtype
    assert list(model.predict(TRAIN[0], min_confidence=0)) == list(y)


def test_declared_classes_are_of_the_labels_type():
    with pytest.raises(DataError, match="one type"):
        KNNClassifier().partial_fit(["kite"], [3], classes=["a", "b"])


def test_n_neighbors_is_k():
    model = KNNClassifier(method="tfidf").fit(*TRAIN)
    assert np.array_equal(model.kneighbors(TEST[0], n_neighbors=2), model.kneighbors(TEST[0], 2))
    with pytest.raises(UsageError, match="Give one"):
        model.kneighbors(TEST[0], 2, n_neighbors=2)


@pytest.mark.parametrize("form", [list, tuple, np.array, pd.Series, pa.array])
def test_evaluate_takes_texts_and_labels_as_it_takes_rows(form):
    def table(*data, **more):
        return docsim.evaluate(*data, method="tfidf", **more).to_arrow()

    (X, y), test = map(form, TRAIN), tuple(map(form, TEST))
    assert table(X, y) == table(X, y=y) == table((X, y)) == table(rows_of(TRAIN))
    expected = table(rows_of(TRAIN), rows_of(TEST))
    assert table((X, y), test) == table(rows_of(TRAIN), *test) == expected
    assert table((X, y), rows_of(TEST)) == expected


def test_evaluate_never_takes_test_rows_for_labels():
    numbers = pd.DataFrame({"text": range(100, 130), "label": [0, 1] * 15})
    assert docsim.evaluate(numbers, numbers, method="tfidf").summary["accuracy"] == 1
    for test in (SAMPLE, str(SAMPLE), [SAMPLE], rows_of(TEST), TEST):
        with pytest.raises(UsageError, match="training rows have no label column"):
            docsim.evaluate(TRAIN[0], test)
    X = pd.DataFrame({"a": np.arange(30.0), "b": numbers.label == 1})
    assert len(docsim.evaluate(X, numbers.label)) == len(docsim.evaluate((X, numbers.label))) == 30


def test_evaluate_takes_a_fitted_model_as_it_is():
    model = KNNClassifier(vectors=VECTORS).fit(*TRAIN).partial_fit(*MORE)
    for test in ([*TEST], [TEST], [rows_of(TEST)]):
        result = docsim.evaluate(model, *test)
        assert result.summary["settings"] == model.settings_
        assert result.to_arrow()["confidence"] == model.explain(TEST[0])["confidence"]
    assert docsim.evaluate(model, seed=3, threads=1).summary["tested"] == 90
    with pytest.raises(UsageError, match="`k=` does not apply to a fitted model"):
        docsim.evaluate(model, *TEST, k=3)
    with pytest.raises(UsageError, match="not fitted"):
        docsim.evaluate(KNNClassifier(), *TEST)


@pytest.mark.parametrize("form", [np.asarray, csr_array, pd.DataFrame])
@pytest.mark.parametrize("kind", [KNNClassifier, KNNRegressor])
def test_evaluate_takes_a_matrix(kind, form, tmp_path):
    (X, y), (new, truth) = two_clouds(80, 0), two_clouds(40, 1)
    new[5] = X[9]
    model = kind().fit(form(X), y)
    result = docsim.evaluate(model, form(new), truth)
    score = result.summary["accuracy" if kind is KNNClassifier else "r2"]
    assert score == pytest.approx(model.score(form(new), truth))
    assert result.to_arrow()["duplicate_of"].to_pylist() == [None] * 5 + [9] + [None] * 34
    result.save_report(tmp_path / "page.html")
    assert len(docsim.evaluate(form(X), y, regress=kind is KNNRegressor)) == 80
    with pytest.raises(UsageError, match="as X and y"):
        docsim.evaluate(model, rows_of(TEST))


@pytest.mark.filterwarnings("error")
def test_positions_in_a_shuffled_frame_are_not_passed_off_as_its_labels():
    frame = pd.DataFrame(rows_of(tickets(60)))
    frame.loc[7, "label"] = "port"
    shuffled = frame.sample(frac=1, random_state=0)
    for data in ([shuffled], [shuffled.text, shuffled.label]):
        result = docsim.evaluate(*data, method="tfidf")
        assert "likely wrong" in result._repr_html_()
        for member in (result.mistakes, result.to_pandas, result.suspects):
            with pytest.warns(DocsimWarning, match=r"for \.iloc and not \.loc"):
                table = member()
        assert shuffled.index[table["id"].to_pylist()].tolist() == [7]
    with pytest.warns(DocsimWarning, match=r"for \.iloc and not \.loc"):
        KNNClassifier(method="tfidf").fit(shuffled.text, shuffled.label).explain(["bank1"])
    for data in (frame, shuffled.rename_axis("id")):
        assert docsim.evaluate(data, method="tfidf").suspects()["id"].to_pylist() == [7]


def test_show_spells_out_neighbours_and_keeps_text_as_text():
    texts = ["<b>kite</b> \x1b[31m flies", "seal swims"]
    table = KNNClassifier(method="tfidf").fit(texts, ["<i>air", "sea"]).explain(["kite"] * 3)
    shown = docsim.show(table, most=2)
    header, row, neighbor, *_, rest = str(shown).splitlines()
    assert (header.split(), row.split()[0]) == (["prediction", "confidence"], "<i>air")
    assert neighbor.endswith(r"<b>kite</b> \x1b[31m flies")
    assert rest.startswith("Showing 2 of 3 rows")
    html = shown._repr_html_()
    assert html.count("&lt;b&gt;kite") == 2
    assert not [it for it in ("<b>", "<i>", "\x1b") if it in html]
    assert str(docsim.show(table.slice(0, 0))) == "No rows."
    with pytest.raises(UsageError, match="Arrow table"):
        docsim.show("text")

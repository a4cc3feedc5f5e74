import datetime
import inspect
import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

import docsim
from docsim.classify.options import Options
from docsim.options import READING_OPTIONS
from tests.classify.tickets import VECTORS, ticket_rows


def test_figures_agree_with_scikit_learn():
    train, test = ticket_rows(45, telling=1), ticket_rows(40, 1, telling=1)
    test[0]["label"] = "mine"
    with pytest.warns(docsim.DocsimWarning, match="No training row has 1 of the test labels"):
        result = docsim.evaluate(train, test, method="tfidf")
    summary, table = json.loads(json.dumps(result.summary, allow_nan=False)), result.to_pandas()
    truth, predicted, labels = table["label"], table["prediction"], result.labels.to_pylist()
    assert labels == ["bank", "farm", "port", "mine"]
    assert truth.tolist() == [row["label"] for row in test]
    assert summary["accuracy"] == metrics.accuracy_score(truth, predicted) < 1
    assert summary["macro_f1"] == pytest.approx(metrics.f1_score(truth, predicted, average="macro"))
    assert (result.confusion == metrics.confusion_matrix(truth, predicted, labels=labels)).all()
    theirs = metrics.precision_recall_fscore_support(
        truth, predicted, labels=labels, zero_division=0
    )
    assert np.allclose([list(row.values())[1:] for row in summary["classes"]], np.transpose(theirs))
    assert summary["confusions"][0]["count"] == (result.confusion * (1 - np.eye(4))).max()

    mistakes = result.mistakes().to_pylist()
    assert {row["id"] for row in mistakes} == set(table["id"][truth != predicted])
    assert mistakes == sorted(mistakes, key=lambda row: -row["confidence"])
    assert mistakes[0]["neighbors"][0]["text"] in [row["text"] for row in train]


def test_wrong_labels_and_duplicates_are_found():
    train, test = ticket_rows(90, telling=5, filler=3), ticket_rows(12, 1, telling=5, filler=3)
    train[4]["label"] = "bank"
    test[2] = train[8] | {"id": "copy", "text": train[8]["text"].upper()}
    result = docsim.evaluate(train, test, vectors=VECTORS)
    suspects = result.suspects().select(["id", "label", "prediction"]).to_pylist()
    assert suspects == [{"id": "r0-4", "label": "bank", "prediction": "farm"}]
    assert result.to_arrow()["duplicate_of"].to_pylist() == [None] * 2 + ["r0-8"] + [None] * 9
    assert (result.summary["duplicates"], result.summary["suspects"]) == (1, 1)
    low, high = result.summary["bayes_error"]
    assert 0 < low < high < 0.1


def test_cross_validation_keeps_copies_in_one_fold():
    rows = [
        row | {"id": 2 * at + copy}
        for at, row in enumerate(ticket_rows(45, telling=0))
        for copy in (0, 1)
    ]
    result = docsim.evaluate(rows, method="bow", k=1, weights="uniform", folds=3)
    table = result.to_arrow().to_pylist()
    assert [row["id"] for row in table] == list(range(90))
    assert all(row["neighbors"][0]["id"] // 2 != row["id"] // 2 for row in table)
    assert all(rows[row["neighbors"][0]["id"]]["label"] == row["prediction"] for row in table)
    assert (result.summary["folds"], result.summary["duplicates"]) == (3, 45)


def test_the_names_of_the_labels_change_no_fold():
    rows, names = ticket_rows(32, telling=1), {"bank": "z", "farm": "a", "port": "m"}
    first, second = (
        docsim.evaluate(each, method="bow", k=3, weights="rank").to_arrow()["confidence"]
        for each in (rows, [row | {"label": names[row["label"]]} for row in rows])
    )
    assert first == second


def test_copies_that_alone_have_a_label_are_no_suspects():
    train = ticket_rows(30, telling=6, filler=2)
    train += [ticket_rows(1, 1, telling=6, filler=2)[0] | {"id": at, "label": "x"} for at in "ab"]
    assert docsim.evaluate(train, train[:3], method="tfidf").summary["suspects"] == 0


def test_coverage_goes_by_the_confidence_that_is_shown():
    train = [{"text": f"kite w{at}", "label": at < 9} for at in range(10)]
    options = {"method": "bow", "k": 10, "weights": "uniform"}
    result = docsim.evaluate(train, [{"text": "kite", "label": True}], **options)
    assert result.to_arrow()["confidence"].to_pylist() == [0.9]
    assert [row["answered"] for row in result.summary["coverage"]] == [1, 1, 1, 0]


def test_a_row_without_votes_is_named_by_its_place_in_the_input():
    test = {"text": ["kite", "kite", "qqq"], "label": [None, "air", "air"]}
    with pytest.warns(docsim.DocsimWarning) as caught:
        docsim.evaluate([{"text": "kite", "label": "air"}], test, method="bow")
    assert "the first is row 2" in str(caught[-1].message)


def test_a_compared_method_scores_as_it_does_alone():
    data = ticket_rows(30, telling=1), ticket_rows(30, 1, telling=1)
    options = {"method": "hybrid", "mix": 0.5, "vectors": VECTORS}
    compared = docsim.evaluate(*data, compare="bow,wmd", **options).summary["comparison"]
    alone = [docsim.evaluate(*data, method="bow"), docsim.evaluate(*data, rerank="wmd", **options)]
    for figure in ("accuracy", "calibration_error"):
        assert [row[figure] for row in compared] == [it.summary[figure] for it in alone]


def test_prototypes_report_size_against_accuracy():
    result = docsim.evaluate(ticket_rows(90), ticket_rows(30, 1), method="tfidf", prototypes=True)
    curve = result.summary["prototypes"]
    sizes = [step["size"] for step in curve]
    assert sizes == sorted(set(sizes))
    assert (sizes[0], sizes[-1]) == (3, 90)
    assert curve[0]["accuracy"] < curve[-2]["accuracy"] == result.summary["accuracy"]


def test_numbers_are_scored_by_their_errors():
    rows = [row | {"label": str(len(set(row["label"] + "ab")))} for row in ticket_rows(30)]
    result = docsim.evaluate(rows, regress=True, method="tfidf", folds=2)
    truth, predicted = (result.to_arrow()[name].to_pylist() for name in ("label", "prediction"))
    assert result.summary["mae"] == pytest.approx(metrics.mean_absolute_error(truth, predicted))
    assert result.summary["r2"] == pytest.approx(metrics.r2_score(truth, predicted))
    assert (result.labels, result.confusion, len(result.suspects())) == (None, None, 0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (7, "7"),
        ("7", 7.0),
        (1, "1.0"),
        (True, "TRUE"),
        ("TRUE", True),
        (datetime.date(2031, 2, 3),) * 2,
    ],
)
def test_labels_match_across_types(ours, theirs):
    train, test = [{"text": "red kite", "label": ours}], [{"text": "kite", "label": theirs}]
    result = docsim.evaluate(train, test, method="bow")
    assert json.loads(json.dumps(result.summary))["accuracy"] == 1
    assert result.labels.to_pylist() == [ours]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "no training rows"),
        (["a text"], "no label column among 'text'. Name it with `label=`. Or give"),
        ([{"text": "a", "label": [{"x": "y"}]}], "plain list of labels"),
        ([{"text": "a", "label": "x"}] * 3, "two or more different texts"),
    ],
)
def test_what_cannot_be_evaluated_is_refused(rows, message):
    with pytest.raises(docsim.DocsimError, match=message):
        docsim.evaluate(rows)


def test_the_typed_options_are_those_of_a_model_and_of_reading():
    of_evaluation = {"train", "test", "y", "regress", "folds", "compare", *READING_OPTIONS}
    own = inspect.signature(docsim.evaluate).parameters.keys() - of_evaluation
    assert own == {field.name for field in fields(Options)} - {"default_rules", "version"}


def test_an_index_gives_the_test_rows_its_columns():
    rows = [{"text": text, "label": "x", "team": text} for text in ("kite", "seal")]
    index = docsim.Index.build(rows, label="team", method="bow")
    assert docsim.evaluate(index, rows).summary["accuracy"] == 1


@pytest.mark.parametrize(
    ("tested", "options", "expected"),
    [
        (0, {"rerank": "wmd"}, ["documents"]),
        (0, {"compare": "wmd"}, ["documents"]),
        (6, {"rerank": "wmd", "prototypes": True}, ["queries", "candidates"]),
    ],
)
def test_wmd_tells_of_unknown_words_once(tested, options, expected):
    rows = [row | {"text": f"{row['text']} zebra"} for row in ticket_rows(45)]
    with pytest.warns(docsim.DocsimWarning) as caught:
        docsim.evaluate(rows, rows[:tested] or None, vectors=VECTORS, **options)
    told = [str(warning.message) for warning in caught if "WMD" in str(warning.message)]
    assert [message.partition(":")[0].split()[-1] for message in told] == expected


def test_the_report_names_the_tested_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, path, page = ticket_rows(9), Path("tested.json"), Path("report.html")
    path.write_text(json.dumps(rows))
    for inputs, name in [([path], path.name), ([rows, path], path.name), ([path, rows], "given")]:
        docsim.evaluate(*inputs, method="bow").save_report(page)
        assert name in page.read_text().partition("</title>")[0]


def test_too_large_a_k_is_told_once():
    with pytest.warns(docsim.DocsimWarning, match="only 9 examples") as caught:
        docsim.evaluate(ticket_rows(9), k=20, method="bow", compare="tfidf")
    assert len(caught) == 1

import json

import numpy as np
import pytest

import docsim
from docsim import KNNClassifier, KNNRegressor, UsageError

NAMES = ["card_declined", "late_parcel", "ResetPassword"]
QUERIES = ["They declined my card.", "The parcel is very late.", "How do I reset my password?"]
# Nothing but their labels' names relates these rows to the queries.
ROWS = [{"id": f"r{it}", "text": f"zz{it} qq{it}", "label": NAMES[it % 3]} for it in range(9)]
TEXTS, LABELS = [it["text"] for it in ROWS], [it["label"] for it in ROWS]


def test_names_alone_classify_and_can_be_saved_and_added_to(tmp_path):
    model = KNNClassifier(label_names=True).fit(NAMES)
    assert model.predict(QUERIES).tolist() == NAMES
    assert len(model.kneighbors(QUERIES, 10)[1][0]) == 3
    model.save(tmp_path / "names.docsim")
    loaded = KNNClassifier.load(tmp_path / "names.docsim")
    assert np.array_equal(loaded.predict_proba(QUERIES), model.predict_proba(QUERIES))
    loaded.partial_fit(["zz qq"], ["job_offer"])
    assert loaded.predict([*QUERIES, "An offer of a job"]).tolist() == [*NAMES, "job_offer"]


@pytest.mark.filterwarnings("error")
def test_many_names_are_not_taken_for_amounts():
    names = [f"{a}_{b}" for a in ("red", "blue", "green", "pink", "grey") for b in "abcde"]
    assert len(KNNClassifier(label_names=True, method="tfidf").fit(names).classes_) == 25


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("labels", [LABELS, [{it} for it in LABELS]], ids=["one", "lists"])
def test_each_name_is_one_more_example(labels, tmp_path):
    expected = NAMES if labels is LABELS else [[it] for it in NAMES]
    assert KNNClassifier(method="tfidf").fit(TEXTS, labels).predict(QUERIES).tolist() != expected
    model = KNNClassifier(method="tfidf", label_names=True).fit(TEXTS, labels)
    model.save(tmp_path / "model.docsim")
    assert len(docsim.Index.load(tmp_path / "model.docsim")) == len(TEXTS)
    for it in (model, KNNClassifier.load(tmp_path / "model.docsim")):
        assert it.predict(QUERIES).tolist() == expected
        voter = it.explain(QUERIES).to_pylist()[2]["neighbors"][0]
        assert (voter["id"], voter["text"]) == (None, "Reset Password")
        assert it.kneighbors(QUERIES, 1)[1].tolist() == [[-1]] * 3


def test_names_teach_every_fold_but_are_never_tested():
    rows = [{"text": text, "label": name} for text, name in zip(QUERIES, NAMES, strict=True)]
    summary = docsim.evaluate(rows, label_names=True, folds=3).summary
    counts = [summary[it] for it in ("accuracy", "tested", "trained", "labels_checked")]
    assert counts == [1, 3, 6, 3]
    grown = KNNClassifier(label_names=True).fit(NAMES).partial_fit(QUERIES, NAMES)
    assert docsim.evaluate(grown, folds=3).summary["tested"] == 3
    for test in (rows, (QUERIES, NAMES)):
        assert docsim.evaluate(NAMES, test, label_names=True).summary["accuracy"] == 1


def test_a_table_of_names_without_a_header_gets_advice_that_works(cli, tmp_path):
    (path := tmp_path / "names.csv").write_text("\n".join(NAMES))
    warned = cli("classify", path, "-", "--label-names", stdin='{"text": "late"}\n').stderr
    assert "add a first row" in warned
    assert "--no-header" not in warned


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("names.txt", "\n".join(NAMES)),
        ("names.csv", "\n".join(["label", *NAMES])),
        ("names.json", json.dumps(NAMES)),
        ("names", "\n".join(NAMES)),
        ("names.tsv", "\n".join(["team", *NAMES])),
        (", ".join([*NAMES, "up/down"]), None),
    ],
)
def test_the_shell_takes_a_list_of_names_whatever_the_other_input_s_columns(
    cli, tmp_path, name, content
):
    if content:
        (name := tmp_path / name).write_text(content)
    rows = "".join(f"{json.dumps({'ask': it, 'text': 'late'})}\n" for it in QUERIES)
    result = cli("classify", name, "-", "--label-names", "--text", "ask", stdin=rows)
    assert [json.loads(line)["prediction"] for line in result.stdout.splitlines()] == NAMES


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda it: it.fit(TEXTS, range(9)), "labels that are words"),
        (lambda it: it.fit([" ".join(QUERIES)]), "too long to be labels' names"),
        (lambda it: docsim.evaluate([" ".join(QUERIES)], ROWS, label_names=True), "too long"),
        (lambda it: it.fit(np.eye(9), LABELS), "a vector for each name"),
        (lambda it: it.set_params(prototypes=True).fit(TEXTS, LABELS), "Give one"),
        (lambda it: KNNRegressor(label_names=True).fit(TEXTS, range(9)), "labels that are words"),
        (lambda it: docsim.evaluate(it.fit(NAMES)), "Names alone cannot be cross-validated"),
        (lambda it: docsim.evaluate([{"text": "a", "day": 1}], label_names=True), "no label col"),
    ],
)
def test_what_names_cannot_do_is_refused(run, message):
    with pytest.raises(UsageError, match=message):
        run(KNNClassifier(label_names=True))

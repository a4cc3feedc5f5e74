"""`precision` and `min_confidence`, in Python and in the shell."""

import json
import pickle

import numpy as np
import pytest

import docsim
from docsim import DocsimWarning, KNNClassifier, KNNRegressor, UsageError
from docsim.classify.abstention import NEVER, PrecisionCurve
from docsim.classify.model import Trainer
from tests.classify.test_selection import two_clouds
from tests.classify.tickets import TOPICS, ticket_rows, tickets
from tests.texts import write_jsonl


def unclear_tickets(count, seed):
    """Tickets, of which a third have no word of their topic."""
    clear, unclear = tickets(count, seed), tickets(count // 2, seed + 100, telling=0)
    return clear[0] + unclear[0], clear[1] + unclear[1]


TRAIN, TEST = unclear_tickets(300, 0), unclear_tickets(300, 1)


def write_rows(path, texts, labels):
    return write_jsonl(path, [{"text": a, "label": b} for a, b in zip(texts, labels, strict=True)])


def predictions(result):
    return [json.loads(line)["prediction"] for line in result.stdout.splitlines()]


@pytest.mark.parametrize("seed", range(20))
def test_the_threshold_is_the_lowest_that_a_plain_count_allows(seed):
    chance = np.random.default_rng(seed)
    confidences = chance.random(chance.integers(0, 200)).round(1 + seed % 2)
    is_right, has_votes = chance.random((2, len(confidences))) < [
        confidences**0.3,
        0.9 + 0 * confidences,
    ]
    curve = PrecisionCurve.of(is_right, confidences, has_votes)
    for precision in (0.5, 0.8, 0.95):
        allowed = []
        for least in confidences[has_votes]:
            answers = is_right[has_votes & (confidences >= least)]
            if answers.sum() >= precision * (len(answers) + 1) - 1e-9:
                allowed.append(least)
        assert curve.threshold(precision) == min(allowed, default=NEVER)
    for point in curve.points():
        is_answered = has_votes & (confidences >= point["min_confidence"])
        assert point["answered"] == pytest.approx(is_answered.mean())
        assert point["precision"] == pytest.approx(is_right[is_answered].mean())


@pytest.mark.parametrize("precision", [0.9, 0.97])
def test_the_promise_holds_on_new_rows_and_is_not_timid(precision):
    (X, y), model = two_clouds(20_000, 1), KNNClassifier(precision=precision)
    answers = model.fit(*two_clouds(4000, 0)).predict(X)
    is_answered = np.array([it is not None for it in answers])
    assert np.mean(answers[is_answered] == y[is_answered]) == pytest.approx(precision, abs=0.015)


def test_python_abstains_as_the_shell_does(cli, tmp_path):
    files = write_rows(tmp_path / "a.jsonl", *TRAIN), write_rows(tmp_path / "b.jsonl", *TEST)
    plain = KNNClassifier(method="tfidf").fit(*TRAIN)
    promising = KNNClassifier(method="tfidf", precision=0.95).fit(*TRAIN)
    for flag, model, keywords in (
        (["--precision", 0.95], promising, {}),
        (["--min-confidence", 0.9], plain, {"min_confidence": 0.9}),
    ):
        expected = predictions(cli("classify", *files, "--method", "tfidf", *flag))
        assert set(expected) == {None, *TOPICS}
        assert model.predict(TEST[0], **keywords).tolist() == expected
        assert model.explain(TEST[0], **keywords)["prediction"].to_pylist() == expected
    assert promising.predict(TEST[0], min_confidence=0).tolist() == plain.predict(TEST[0]).tolist()
    assert promising.score(*TEST) == plain.score(*TEST)
    with pytest.warns(DocsimWarning, match="get no prediction"):
        assert plain.predict([""], min_confidence=0).tolist() == [None]


def test_a_saved_model_keeps_its_precision(cli, tmp_path, monkeypatch):
    model, path = KNNClassifier(method="tfidf", precision=0.95).fit(*TRAIN), tmp_path / "m.docsim"
    model.save(path)
    expected, new = model.predict(TEST[0]).tolist(), write_rows(tmp_path / "new.jsonl", *TEST)
    with monkeypatch.context() as patch:
        patch.delattr(Trainer, "precision_curve")  # loading does not validate again
        for loaded in (KNNClassifier.load(path), pickle.loads(pickle.dumps(model))):
            assert (loaded.precision, loaded.predict(TEST[0]).tolist()) == (0.95, expected)
    assert predictions(cli("classify", path, new)) == expected
    assert None in predictions(cli("classify", path, new, "-k", 9))
    assert None not in predictions(cli("classify", path, new, "--min-confidence", 0))
    laxer = cli("classify", path, new, "--precision", 0.85)
    assert "saved in the index" in laxer.stderr
    assert 0 < predictions(laxer).count(None) < expected.count(None)


def test_added_rows_renew_the_threshold(cli, tmp_path):
    model, path = KNNClassifier(method="tfidf", precision=0.95).fit(*TRAIN), tmp_path / "m.docsim"
    model.save(path)
    before, more = model.settings_["min_confidence"], unclear_tickets(100, 2)
    cli("index", "add", path, write_rows(tmp_path / "more.jsonl", *more))
    after = KNNClassifier.load(path).settings_["min_confidence"]
    assert before != after == model.partial_fit(*more).settings_["min_confidence"]


def test_corrected_labels_renew_the_threshold(cli, tmp_path):
    rows = ticket_rows(120)
    wrong = [row | {"label": "farm"} if at % 6 == 0 else row for at, row in enumerate(rows)]
    train, path = write_jsonl(tmp_path / "a.jsonl", wrong), tmp_path / "m.docsim"
    first = cli("classify", train, train, "--method", "tfidf", "--precision", 0.98, "--save", path)
    assert set(predictions(first)) == {None}
    cli("index", "add", path, write_jsonl(tmp_path / "b.jsonl", rows[::6]), "--replace")
    assert predictions(cli("classify", path, train)).count(None) < 10


def test_a_precision_beyond_the_evidence_answers_nothing_and_says_so():
    with pytest.warns(DocsimWarning, match="No row will be answered.*which is 0.98"):
        model = KNNClassifier(method="tfidf", precision=0.99).fit(*tickets(49))
    assert model.settings_["min_confidence"] is None
    assert set(model.predict(TEST[0])) == {None}


def test_copies_are_no_evidence_of_precision():
    texts, labels = tickets(30)
    with pytest.warns(DocsimWarning, match="No row will be answered"):
        KNNClassifier(method="tfidf", precision=0.99).fit(texts * 5, labels * 5)


def test_lists_of_labels_abstain_as_a_whole():
    lists = [
        [label, "odd"] if "w1 " in text else [label] for text, label in zip(*TRAIN, strict=True)
    ]
    answers = KNNClassifier(method="tfidf", precision=0.9).fit(TRAIN[0], lists).predict(TEST[0])
    assert {type(it) for it in answers} == {list, type(None)}


@pytest.mark.parametrize("test", [TEST, None])
def test_an_evaluation_measures_the_promise_and_draws_the_curve(test, tmp_path):
    result = docsim.evaluate(TRAIN, test, method="tfidf", precision=0.95)
    rows, summary = result.to_pandas(), result.summary
    answered = rows[rows.answered]
    assert 0.6 < summary["answered"] == len(answered) / len(rows) < 0.8
    assert 0.9 < summary["precision"] == (answered.label == answered.prediction).mean()
    first, *_, last = summary["precision_curve"]
    assert (first["precision"], last["answered"]) == (1, 1)
    assert last["precision"] == pytest.approx(summary["accuracy"])
    result.save_report(tmp_path / "page.html")
    caption = f"100% answered, {summary['accuracy']:.1%} of them right"
    assert caption in (tmp_path / "page.html").read_text("utf-8")
    assert caption in result._repr_html_()


def test_the_shell_prints_the_promise_and_the_curve(cli, tmp_path):
    train = write_rows(tmp_path / "a.jsonl", *TRAIN)
    printed = cli("evaluate", train, "--method", "tfidf", "--precision", 0.95).stdout
    for words in ("0.95 is expected from confidence", "of those are right", "share answered"):
        assert words in printed


@pytest.mark.parametrize("value", [0, 1, 95, float("nan"), "high", True])
def test_a_precision_must_be_a_share(value):
    with pytest.raises(UsageError, match="above 0 and below 1"):
        KNNClassifier(precision=value).fit(*TRAIN)


def test_what_cannot_abstain_is_refused(cli):
    X, y = two_clouds(30, 0)
    with pytest.raises(UsageError, match="applies to classes"):
        KNNRegressor(precision=0.9).fit(X, y)
    with pytest.raises(UsageError, match="applies to classes"):
        KNNRegressor().fit(X, y).explain(X, min_confidence=0.5)
    with pytest.raises(UsageError, match="from 0 to 1"):
        KNNClassifier().fit(X, y).predict(X, min_confidence=80)
    both = cli("classify", "a", "b", "--precision", 0.9, "--min-confidence", 0.5, code=2)
    assert "Give one of the two" in both.stderr

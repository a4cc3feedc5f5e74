import json
from types import SimpleNamespace

import pytest

from docsim.cli import predictions
from tests.classify.tickets import ticket_rows
from tests.texts import read_jsonl, write_jsonl

TFIDF = ("--method", "tfidf")


@pytest.fixture
def files(cli):
    train = ticket_rows(60, telling=6, filler=2)
    train[4]["label"] = "bank"
    test = [train[0], *ticket_rows(9, 1, telling=6, filler=2)]
    test[1]["label"] = "port"
    return write_jsonl("train.jsonl", train), write_jsonl("test.jsonl", test)


def test_json_holds_the_figures_and_files_the_rows(cli, files):
    tables = "-o", "all.jsonl", "--suspects", "doubts.jsonl"
    summary = json.loads(cli("evaluate", *files, *TFIDF, *tables, "--json").stdout)
    assert (summary["accuracy"], summary["duplicates"], summary["folds"]) == (0.9, 1, None)
    assert summary["without_duplicates"]["accuracy"] == pytest.approx(8 / 9)
    assert summary["confusions"] == [{"label": "port", "prediction": "bank", "count": 1}]
    assert [row["support"] for row in summary["classes"]] == [3, 3, 4]
    assert summary["settings"]["method"] == "tfidf"
    assert [row["id"] for row in read_jsonl("doubts.jsonl")] == ["r0-4"]
    assert read_jsonl("all.jsonl")[0]["duplicate_of"] == "r0-0"


def test_people_get_every_section(cli, files):
    shown = cli("evaluate", *files, *TFIDF, "--compare", "bow", "--prototypes").stdout
    sections = [
        "macro F1",
        "Bayes error",
        "unlimited",
        "1 row duplicates a training row",
        "Classes",
    ]
    sections += ["Commonest confusions", "Prototypes", "Methods", "Likely wrong", "r0-4"]
    assert [section for section in sections if section not in shown] == []


def test_cross_validation_can_save_settings_into_an_index(cli, files):
    cli("index", "build", "train.jsonl", "-o", "m.docsim", *TFIDF)
    summary = json.loads(
        cli("evaluate", "m.docsim", "--folds", 2, "--save", "m.docsim", "--json").stdout
    )
    assert (summary["tested"], summary["folds"]) == (60, 2)
    assert summary["accuracy"] > 0.9
    assert "saved in the index" in cli("evaluate", "m.docsim", "test.jsonl").stdout


def test_numbers_are_reported_as_errors(cli):
    rows = [row | {"label": at % 3} for at, row in enumerate(ticket_rows(15))]
    assert "RMSE" in cli("evaluate", write_jsonl("train.jsonl", rows), "--regress", *TFIDF).stdout


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--compare", "svm"], 2, "compare must be one of"),
        (["--folds", 3], 2, "cross-validation"),
        (["-o", "-"], 2, "standard output"),
        (["-o", "test.jsonl"], 2, "test.jsonl"),
        (["--regress"], 1, "must hold numbers"),
    ],
)
def test_wrong_usage_is_refused(cli, files, options, code, message):
    assert message in cli("evaluate", *files, *options, code=code).stderr


def test_lines_are_wrapped_between_words_on_a_terminal_only(cli, files, monkeypatch):
    def settings():
        shown = cli("evaluate", *files, *TFIDF).stdout
        return shown[shown.index("  Method") : shown.index("\n\n")]

    monkeypatch.setenv("COLUMNS", "50")
    piped, terminal = settings(), SimpleNamespace(isatty=lambda: True)
    monkeypatch.setattr(predictions, "sys", SimpleNamespace(stdout=terminal))
    wrapped = settings()
    assert wrapped.split() == piped.split()
    assert max(map(len, wrapped.splitlines())) <= 50 < max(map(len, piped.splitlines()))
    assert all(line[13] == " " != line[14] for line in wrapped.splitlines())

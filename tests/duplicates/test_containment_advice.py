"""What the safety net, the terminal and the report say under `containment` and `exact`."""

import json
import random

import pytest

import docsim
from tests.report.pages import HOSTILE, page_of
from tests.texts import words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

PASSAGE = words(400, 419)


def advice(rows, **options):
    """The kinds of the warnings, and which rows stay once the first one's advice is followed."""
    warnings = docsim.dedupe(rows, **options).summary["warnings"]
    again = docsim.dedupe(rows, **options | warnings[0]["options"])
    assert not again.summary["warnings"]
    return [warning["kind"] for warning in warnings], again.kept.tolist()


def test_a_passage_that_removes_its_holders():
    texts = [PASSAGE, words(0, 499), words(380, 999)]
    assert not docsim.dedupe(texts, method="containment").summary["warnings"]
    assert advice(texts, method="containment", keep="first") == (["longer"], [0, 1, 1])
    assert advice(texts, method="containment", linkage="connected") == (["chain"], [0, 1, 1])


@pytest.mark.parametrize("method", ["exact", "containment"])
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("question", ["Why is the sky so blue today?", "How do the red kites fly?"]),
        ("question", ["Why is the sky so blue today?", "Why is the sky so grey today?"]),
        ("label", ["good", "bad"]),
    ],
)
def test_other_columns(method, column, values):
    rows = [{"text": words(0, 99), column: value} for value in values]
    assert advice(rows, method=method) == ([column.replace("question", "columns")], [1, 1])


def test_a_leak_goes_whatever_its_other_columns():
    rows, tests = ([{"text": text, "label": text[:2]}] for text in (words(0, 999), PASSAGE))
    result = docsim.dedupe(rows, against=tests, method="containment")
    assert (result.summary["removed"], result.summary["warnings"]) == (1, [])


def test_a_template_around_other_questions():
    def prompt(stem):
        return f"{words(0, 79)} {words(0, 14, stem)}"

    rows = [
        f"{words(0, 200, f'x{stem}')} {prompt(stem)} {words(0, 99, f'y{stem}')}"
        for stem in "abcdef"
    ]
    options = {"method": "containment", "against": [prompt(stem) for stem in "ghi"]}
    assert advice(rows, **options) == (["template"], [1] * 6)


def test_edited_leaks_raise_no_alarm():
    chance, tests, rows = random.Random(0), [], []
    for stem in "abcdefgh":
        question = f"Answer this question {words(0, 40, stem)}".split()
        tests.append(" ".join(question))
        question[chance.randrange(5, 40)] = "changed"
        rows.append(f"{words(0, 200, f'x{stem}')} {' '.join(question)} 1 2 3")
    summary = docsim.dedupe(rows, against=tests, method="containment").summary
    assert (summary["removed"], summary["warnings"]) == (8, [])


@pytest.mark.parametrize("length", [999, 60_000])
def test_the_report_marks_the_passage(tmp_path, length):
    passage = words(length - 500, length - 481, "я")
    tests = [{"id": HOSTILE, "text": passage}, {"id": "tiny", "text": "yes"}]
    against = write_jsonl(tmp_path / "test.jsonl", tests)
    result = docsim.dedupe([words(0, length, "я")], against=against, method="containment")
    page = page_of(result, tmp_path)
    assert [text.strip() for text in page.texts("mark")] == [passage] * 4  # on two tabs
    assert "References found" in page.texts("h2")
    assert "References: tiny" in page.texts("p")


def test_the_command_line(cli):
    write_jsonl("train.jsonl", [words(2000, 2020), words(0, 999), PASSAGE])
    write_jsonl("test.jsonl", [{"id": "q1", "text": PASSAGE}, {"id": "q2", "text": "yes"}])
    command = ["dedupe", "train.jsonl", "--method", "containment", "-o", "clean.jsonl"]
    said = cli(*command, "--against", "test.jsonl").stderr
    assert "1 of 2 references" in said
    assert "q1 of test.jsonl, in 2 rows of train.jsonl" in said
    assert "too short to judge by containment: 'q2'" in said
    summary = json.loads(cli(*command, "--against", "test.jsonl", "--json").stdout)
    assert [item["id"] for item in summary["references"]["items"]] == ["q1"]
    write_jsonl("train.jsonl", [PASSAGE, words(0, 999)])
    assert "--keep longest" in cli(*command, "--keep", "first").stderr
    assert "Warning" not in cli(*command).stderr


def test_a_question_that_leaked_without_its_answer(cli):
    write_jsonl("train.jsonl", [words(0, 999), words(2000, 2020)])
    write_jsonl("test.jsonl", [{"question": PASSAGE, "answer": words(3000, 3040)}])
    command = ["dedupe", "train.jsonl", "--method", "containment", "--against", "test.jsonl"]
    for options in ([], ["--text", "text"]):
        assert "--text to 'question|text'" in cli(*command, *options).stderr
    said = cli(*command, "--text", "question|text").stderr
    assert "1 of 1 reference" in said
    assert "Warning" not in said

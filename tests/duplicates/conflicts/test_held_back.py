"""How the summary, the report, `tune` and `--stream` tell of conflicts."""

import json
import select
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import docsim
from tests.report.pages import page_of
from tests.texts import CASES, words, write_jsonl

RECORDS = CASES / "records"
MCQ, QA = RECORDS / "mcq.csv", RECORDS / "qa-fields.jsonl"
pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def test_the_summary_gives_a_count_an_example_and_a_flag_that_works(cli):
    printed = cli("dedupe", MCQ, "-o", "out.csv").stderr
    assert "2 rows held back" in printed
    assert "In 'A', row 1 has 'Whales are fish' where row 0 has 'Iron floats on water'." in printed
    flag = shlex.split(printed.partition("too, use ")[2].partition(".\n")[0])
    again = json.loads(cli("dedupe", MCQ, "--json", *flag).stdout)
    assert (again["removed"], again["held_back"], again["conflicts"]) == (2, 0, "ignore")


@pytest.mark.parametrize("in_shell", [True, False])
def test_json_and_python_have_the_same(cli, in_shell):
    summary = (
        json.loads(cli("dedupe", QA, "--json").stdout) if in_shell else docsim.dedupe(QA).summary
    )
    assert (summary["conflicts"], summary["held_back"], summary["removed"]) == ("check", 1, 0)
    assert summary["held_back_example"] == {
        "id": 1,
        "other": 0,
        "field": "answer",
        "value": "Whisk in an ice cube.",
        "other_value": "Use low heat.",
        "options": {"conflicts": "ignore"},
    }
    assert "held_back=1" in repr(docsim.dedupe(QA))
    assert "1 pair held back" in cli("pairs", QA, "-o", "pairs.csv").stderr


@pytest.mark.parametrize("run", [docsim.dedupe, docsim.pairs])
def test_the_report_and_the_notebook_view_have_the_same(run, tmp_path):
    result = run(QA)
    page = page_of(result, tmp_path).texts("main")[0]
    for part in ("held back", "answer", "Whisk in an ice cube.", "--conflicts ignore"):
        assert part in page
    assert "conflicts=" in result._repr_html_()
    assert "held back" not in run(QA, conflicts="ignore")._repr_html_()


def test_a_field_and_its_values_stay_text(cli):
    hostile = "<script>alert(1)</script> \x1b[2J"
    rows = [{"question": words(0, 20), "answer": "x", "<img src=x>": it} for it in ("a", hostile)]
    printed = cli(
        "dedupe", write_jsonl("in.jsonl", rows), "--report", "r.html", "-o", "o.jsonl"
    ).stderr
    page = Path("r.html").read_text()
    assert "\x1b" not in printed
    assert "&lt;script&gt;alert(1)" in page
    assert not any(markup in page for markup in ("<script>alert", "<img", "\x1b"))


def test_another_value_is_refused():
    with pytest.raises(docsim.UsageError, match="check"):
        docsim.dedupe(["a"], conflicts="warn")


@pytest.mark.parametrize("conflicts", [None, "ignore"])
@pytest.mark.parametrize("method", ["jaccard", "bow", "learned"])
def test_tune_counts_what_dedupe_removes(method, conflicts):
    rows = [
        {"question": words(0, 60 + extra), "answer": answer}
        for extra in (0, 1, 12)
        for answer in ("Yes", "No", "yes")
    ]
    options = {"method": method, "conflicts": conflicts}
    for level in docsim.tune(rows, thresholds=[0.7, 0.9, 1], **options).levels:
        removed = docsim.dedupe(rows, threshold=level.threshold, **options).summary["removed"]
        assert level.removed == removed


def test_the_command_of_a_search_gives_its_score(cli):
    rows = [
        {"title": words(0, 9, stem), "blurb": f"{words(0, 9, stem * 2)} {end}", "group": stem}
        for stem in "abc"
        for end in ("in red", "in blue")
    ]
    found = docsim.tune(write_jsonl("in.jsonl", rows), cluster="group", method="jaccard")
    again = json.loads(cli(*shlex.split(found.command)[1:], "--json").stdout)
    assert again["removed"] == found.summary["removed"] == 3
    with pytest.raises(docsim.UsageError, match="texts alone"):
        docsim.tune("in.jsonl", cluster="group", conflicts="check")


def test_a_stream_keeps_records_that_conflict(cli):
    lines = QA.read_text().splitlines()
    rows = [json.loads(line) for line in (*lines, lines[1].replace("Whisk in", "WHISK  in"))]
    result = cli("dedupe", write_jsonl("in.jsonl", rows), "--stream")
    assert [json.loads(line) for line in result.stdout.splitlines()] == rows[:2]
    assert "only if its fields equal" in result.stderr
    plain = cli("dedupe", "in.jsonl", "--stream", "--conflicts", "ignore")
    assert len(plain.stdout.splitlines()) == 1


def test_records_leave_a_stream_while_its_pipe_is_open():
    command = [sys.executable, "-m", "docsim", "dedupe", "-", "--stream"]
    first, second = QA.read_bytes().splitlines(keepends=True)
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as process:
        for sent in ([first], [first, second]):
            process.stdin.write(b"".join(sent))
            assert select.select([process.stdout], [], [], 120)[0]
            assert process.stdout.readline() == sent[-1]
    assert process.returncode == 0

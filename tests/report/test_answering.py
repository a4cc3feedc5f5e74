"""From a click in the page, through the saved file and the shown command, to the next result."""

import csv
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import docsim
from docsim.cli.app import app
from docsim.report import decisions
from tests.report.pages import page_of
from tests.report.test_browser import SHOWN, answer, pressed, saved
from tests.texts import words, write_jsonl

IDS = ["head", "=1+1", 'a,"b"', *(f"m{row}" for row in range(12))]
CROWD = [{"id": id, "text": f"{words(0, 60)} end{row}"} for row, id in enumerate(IDS)]
PAIR = [{"id": f"p{row}", "text": words(100, 160 + row)} for row in range(2)]


def run_shown(cli, page):
    """Save, run the shown command and open its report. Returns the summary and the removals."""
    saved(page)
    printed = cli(*shlex.split(page.inner_text("#command"))[1:]).stderr
    with Path("c.csv").open() as file:
        removed = [row["id"] for row in csv.DictReader(file) if row["kept"] == "false"]
    return printed, removed


@pytest.fixture
def crowd(cli, visit):
    files = "-o", "out.jsonl", "--clusters", "c.csv", "--report", "r.html"
    cli("dedupe", write_jsonl("in.jsonl", CROWD + PAIR), *files)
    return visit("r.html")


def test_a_row_is_kept_and_the_answer_can_be_undone(cli, visit, crowd):
    crowd.fill("#filter", "=1+1")
    crowd.locator(SHOWN).get_by_role("button", name="Keep this row").press("Enter")
    printed, removed = run_shown(cli, crowd)
    assert next(Path().glob("decisions-*")).read_text() == 'a,b,duplicate\n"","\'=1+1",keep\n'
    assert len(removed) == 14
    assert "1 row stays that would have gone" in printed

    page = visit("r.html")
    assert "1 row stays that would have gone: =1+1" in page.inner_text("main")
    page.get_by_role("button", name="Your answers (1)").click()
    assert "end1" in page.inner_text(SHOWN)
    page.locator(SHOWN).get_by_role("button", name="Keep this row").click()
    assert len(run_shown(cli, page)[1]) == 15


def test_a_split_keeps_all_but_those_called_the_same(cli, visit, crowd):
    split = crowd.locator(SHOWN).get_by_role("button", name="Split this cluster")
    assert split.count() == 14  # the pair has none
    split.first.click()
    split.last.click()
    assert pressed(crowd) == []
    split.first.click()
    crowd.fill("#filter", "m3")
    answer(crowd, 0, "Same")
    assert "1 same, 0 different, 13 to keep" in crowd.inner_text("#answered")
    printed, removed = run_shown(cli, crowd)
    assert removed == ["m3", "p1"]
    assert "13 rows stay that would have gone" in printed
    assert "Near misses (0)" in visit("r.html").inner_text(".tabs")


def test_different_on_a_whole_cluster_says_that_the_rows_still_go(cli, visit, crowd):
    crowd.fill("#filter", "head")
    for button in crowd.locator(SHOWN).get_by_role("button", name="Different").all():
        button.dispatch_event("click")
    printed, _ = run_shown(cli, crowd)
    assert "1 row stays that would have gone; 13 rows still go, but for another row" in printed
    assert "13 rows still go, but for another row: a," in visit("r.html").inner_text("main")


@pytest.mark.parametrize("method", ["jaccard", "learned"])
def test_answers_are_listed_as_answers(cli, visit, method):
    rows = [*PAIR, {"id": "x", "text": "red kites hunt"}, {"id": "y", "text": "a heron waits"}]
    given = [("p0", "p1", False), ("x", "y", True)]
    docsim.dedupe(rows, method=method, decisions=given).save_report("r.html")
    page = visit("r.html")
    assert page.inner_text(f"{SHOWN} header span") == "Same by your answers"
    page.get_by_role("button", name="Your answers (2)").click()
    headings = page.locator(f"{SHOWN} header > :first-child").all_text_contents()
    assert headings == ["You answered Different", "You answered Same"]
    assert answer(page, 0, "Different") == ("p0", "p1")
    assert saved(page) == {("x", "y"): True}


def test_a_cluster_too_large_to_split_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(decisions, "MEMBER_BYTES", 200)
    page = page_of(docsim.dedupe(["few"] * 3 + ["many"] * 30), tmp_path)
    assert page.texts("button").count("Split this cluster") == 2
    assert len(page.texts(".unnamed")) == 29


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not name a redirect's file.")
def test_the_command_is_copied_with_its_redirect(cli, visit):
    words = ["dedupe", write_jsonl("in.jsonl", PAIR), "--report", "r.html"]
    with Path("my out.jsonl").open("w") as file, redirect_stdout(file):
        app(words, standalone_mode=False)
    page = visit("r.html")
    answer(page, 0, "Keep this row")
    saved(page)
    page.press("#copy", "Enter")
    page.get_by_role("button", name="Copied").wait_for()
    page.press("#filter", "ControlOrMeta+v")
    name = next(Path().glob("decisions-*")).name
    expected = ["docsim", *words, "--decisions", name, ">", "my out.jsonl"]
    assert shlex.split(page.input_value("#filter")) == expected
    assert len(cli(*expected[1:-2]).stdout.splitlines()) == 2

    with Path("my out.jsonl").open("a") as file, redirect_stdout(file):
        app(words, standalone_mode=False)
    assert ">" not in visit("r.html").text_content("#command")  # which would empty that file
    cli("dedupe", "-", *words[2:], stdin=Path("in.jsonl").read_text())
    remark = visit("r.html").text_content(".remedy")
    assert "read from standard input and wrote to standard output" in remark

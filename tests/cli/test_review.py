"""`docsim review`, with a table and in a terminal."""

import csv
import io
import os
import shlex
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from rich.console import Console

import docsim
from docsim.cli import review_screen
from docsim.cli.commands import review as review_command
from docsim.cluster.decisions import read_decisions
from tests.texts import SAMPLE, words

REVIEW = ["review", SAMPLE, "--decisions", "d.csv"]


def answers():
    return [decision.duplicate for decision in read_decisions("d.csv")]


def advice(done):
    return shlex.split(done.stderr.splitlines()[-1])[1:]


def fill_in(path, answer):
    with Path(path).open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *([*row[:2], answer, *row[3:]] for row in rows)])
    return {tuple(row[:2]) for row in rows}


@pytest.fixture
def press(cli, monkeypatch):
    """Run a review in which these keys are pressed."""

    def run(keys, *arguments, **options):
        monkeypatch.setattr(review_command, "_has_terminal", lambda piped: True)
        monkeypatch.setattr(review_screen, "key_presses", lambda: nullcontext(iter(keys)))
        return cli(*REVIEW, *arguments, **options)

    return run


def test_rounds_in_a_spreadsheet_keep_all_answers(cli):
    done = cli(*REVIEW, "-o", "q.csv")
    first = fill_in("q.csv", "no")
    assert "--add q.csv" in cli(*REVIEW, "-o", "q.csv", code=2).stderr
    done = cli(*advice(done), "-o", "q.csv", "-n", 3)
    second = fill_in("q.csv", "no")
    assert (len(first), len(second), first & second) == (10, 3, set())
    done = cli(*advice(done))
    assert answers() == [False] * 13
    assert '"decisions": 13' in cli(*advice(done), "--json").stdout
    assert '"decisions": 3' in cli("dedupe", SAMPLE, "--decisions", "q.csv", "--json").stdout


def test_without_a_terminal_it_says_what_to_do(cli):
    assert "-o questions.csv" in cli(*REVIEW, stdin="y\n", code=2).stderr
    assert "no such" in cli(*REVIEW, "--add", "missing.csv", code=1).stderr
    assert list(Path().iterdir()) == []


def test_keys(press):
    done = press(["u", "y", "?", "", "\x1b[B", "s", "N", "y", "u", "q", "y"])
    assert answers() == [True, False]
    assert "nothing to undo" in done.stdout
    assert "Added 2 answers" in done.stderr
    press("nsnnn", "-n", 2)
    assert answers() == [True, False, False, False]


def test_a_file_that_takes_no_answers_is_refused_before_any_are_given(cli, press):
    cli(*REVIEW, "-o", "q.xlsx")
    assert "--add" in press("y", "--decisions", "q.xlsx", code=2).stderr
    assert "no folder" in press("y", "--decisions", "missing/d.csv", code=1).stderr


@pytest.mark.parametrize(("width", "height"), [(12, 10), (40, 12), (65, 24), (300, 50)])
def test_a_screen_fits_and_scrolls_to_the_end(width, height):
    odd = "東京の天気🙂 [bold]\x1b[2J\x07\u202e\t" * 20
    rows = [{"id": f"{odd}{it}", "text": f"{words(0, 3000)} {odd}{it}"} for it in ("red", "grey")]
    console = Console(file=io.StringIO(), width=width, height=height)
    screen, seen = review_screen.QuestionScreen(docsim.review(rows).question, "Title " * 9), ""
    for top in range(0, 200, 2):
        screen.top = top
        lines = screen.lines(console)
        assert len(lines) <= height
        assert max(line.cell_len for line in lines) < width
        assert lines[-1].plain.endswith("q quit")
        seen += "".join(line.plain for line in lines)
    assert seen.isprintable()
    assert all(part in seen for part in ("w0 w1", "[red]", "[grey]"))


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a pseudo-terminal.")
def test_in_a_real_terminal_a_kill_loses_nothing(tmp_path, monkeypatch):
    def wait_for(text):
        shown = b""
        while text not in shown:
            shown += os.read(ours, 4096)

    monkeypatch.chdir(tmp_path)
    ours, theirs = os.openpty()
    os.write(ours, b"yyy\n")  # typed before any question is shown
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen([sys.executable, "-m", "docsim", *REVIEW], **streams) as process:
        try:
            os.close(theirs)
            for number, key in enumerate([b"n", b"\x1byy"], 1):  # Alt-Y is no answer
                wait_for(b"Question %d" % number)
                os.write(ours, key)
            wait_for(b"Question 3")
        finally:
            process.send_signal(signal.SIGKILL)
    os.close(ours)
    assert answers() == [False, True]

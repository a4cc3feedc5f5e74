"""A printed command runs whatever its names hold, and sends the terminal no control character."""

import csv
import os
import random
import shutil
from pathlib import Path

import pytest

from docsim.errors import printable
from docsim.options import for_shell
from tests.shell import words_of
from tests.texts import SAMPLE, read_jsonl

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
ODD = "-a\tb\nc\x1b[31m 50%"


@pytest.mark.parametrize("shell", list(filter(shutil.which, ["sh", "bash", "zsh"])))
def test_a_shell_reads_back_any_word(shell):
    chance, alphabet = random.Random(0), "\t\n\r\x1b\x7f\x85\u202e\udcff-%\\'\"`$!() a1é"
    words = ["".join(chance.choices(alphabet, k=chance.randrange(6))) for _ in range(200)]
    line = for_shell(words)
    assert printable(line) == line
    assert words_of(line, shell) == words


@pytest.fixture
def odd_file(cli):
    with Path(f"{ODD}.csv").open("w", newline="", encoding="utf-8") as file:
        rows = ([row["text"], row["label"]] for row in read_jsonl(SAMPLE))
        csv.writer(file).writerows([[ODD, "label"], *rows])
    return ["--text", ODD, "--", f"{ODD}.csv"]


def run_last_command(cli, output):
    assert "\x1b" not in output
    assert "\t" not in output
    line = [it for it in output.splitlines() if it.lstrip().startswith("docsim ")][-1]
    return cli(*words_of(line)[1:])


def test_the_command_of_tune_runs(cli, odd_file):
    printed = cli("tune", "--cluster", "label", *odd_file).stdout
    assert "Kept" in run_last_command(cli, printed).stderr


def test_the_commands_of_review_run(cli, odd_file):
    questions = f"{ODD}-questions.csv"
    printed = cli("review", "--decisions", "d.csv", "-n", 2, "-o", questions, *odd_file).stderr
    with Path(questions).open(newline="", encoding="utf-8-sig") as file:
        rows = [row | {"duplicate": "no"} for row in csv.DictReader(file)]
    with Path(questions).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([rows[0], *map(dict.values, rows)])
    refusal = cli("review", "--decisions", "d.csv", "-o", questions, *odd_file, code=2).stderr
    assert for_shell(["--add", questions]) in refusal
    printed = run_last_command(cli, printed).stderr
    assert "Kept" in run_last_command(cli, printed).stderr

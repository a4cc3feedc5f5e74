import io
import os
import subprocess
import sys
import threading

import click
import pytest
from rich.text import Text

from docsim.cli import terminal
from docsim.cli.app import COMMANDS
from docsim.cli.passages import print_beside
from docsim.duplicates import api
from tests.texts import write_jsonl


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples(cli, command):
    assert f"docsim {command} " in cli(command, "--help").stdout.partition("Example")[2]


def test_help_puts_shared_options_under_headings(cli):
    own, _, shared = cli("dedupe", "--help").stdout.partition("\nVectors:")
    assert "\n  --threshold" in own
    assert "\n  --encoding" not in own
    assert "\n  --encoding" in shared.partition("\nReading:")[2].partition("\nResources:")[0]


@pytest.mark.parametrize(
    ("command", "absent"),
    [
        ("search", "containment"),
        ("classify", "containment"),
        ("compare", "--rerank"),
        ("dedupe", "folds"),
    ],
)
def test_help_names_nothing_that_its_command_lacks(cli, command, absent):
    assert absent not in cli(command, "--help").stdout


@pytest.mark.parametrize("group", [[], ["index"], ["vectors"]])
def test_no_command_summary_is_cut_short(cli, group):
    assert "..." not in cli(*group, "--help").stdout.partition("Commands:")[2]


def test_help_loads_no_heavy_library():
    # The top page imports every command's module.
    command = [sys.executable, "-X", "importtime", "-m", "docsim", "--help"]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "numba", "pyarrow", "rich", "scipy", "fsspec"}


def test_ctrl_c_exits_130_and_leaves_nothing(cli, monkeypatch):
    def interrupt(*_arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(api, "find_duplicates", interrupt)
    cli("dedupe", write_jsonl("in.jsonl", ["a"]), "-o", "out.jsonl", code=130)
    assert os.listdir() == ["in.jsonl"]  # noqa: PTH208


def test_a_closed_standard_error_costs_no_output(tmp_path):
    source, output = (
        write_jsonl(tmp_path / "in.jsonl", [{"id": 1, "text": "a"}] * 2),
        tmp_path / "o.csv",
    )
    command = [sys.executable, "-m", "docsim", "dedupe", source, "-o", output]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        process.stderr.close()
    assert process.returncode == 0
    assert output.read_text().split() == ["id,text", "1,a"]


def test_tables_and_passages_leave_a_closed_pipe_to_the_app(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            if text:
                raise BrokenPipeError
            return super().write(text)

    monkeypatch.setattr(sys, "stdout", Closed())
    with pytest.raises(BrokenPipeError):
        terminal.print_table(["word"], [["kite"]])
    with pytest.raises(BrokenPipeError):
        print_beside("A", Text("heron"))


@pytest.mark.skipif(not hasattr(click, "NoSuchCommand"), reason="this click gives no hints")
def test_a_mistyped_command_gets_a_hint(cli):
    assert "Did you mean 'dedupe'" in cli("dedup", code=2).stderr


def test_text_cannot_command_the_terminal(capsys):
    terminal.say("a\x1b[2Jb\u202e")
    terminal.print_table(["[bold]h"], [["[red]x\x07"]])
    printed = capsys.readouterr()
    assert printed.err == "a\\x1b[2Jb\\u202e\n"
    assert "[bold]h" in printed.out
    assert "[red]x\\x07" in printed.out


def test_a_stage_that_lasts_gets_a_bar_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setenv("TERM", "xterm")
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        with terminal.Terminal().stage("Hashing", 4) as advance:
            advance(2)
            for timer in threading.enumerate():
                if isinstance(timer, threading.Timer):
                    timer.join(5)
        assert ("50%" in capsys.readouterr().err) == is_terminal

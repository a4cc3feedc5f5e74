"""A run that is stopped while its files are renamed leaves all of them, or all as it was."""

import os
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import fsspec
import pytest

import docsim
from docsim.io import Outputs, destinations
from tests.file_makers import put_all, tree
from tests.texts import SAMPLE, words

INPUTS = {
    "in/a.jsonl": f'{{"text": "{words(1, 60)}"}}\nbad\n{{"text": "red kite"}}\n',
    "in/sub/b.jsonl": f'{{"text": "{words(1, 60)}"}}\n{{"text": "barn owl"}}\n',
}
OLD = {"out/a.jsonl": "old rows", "table.csv": "old table", "bad.csv": "old faults"}
SKIPPING = "--on-error skip --skipped bad.csv"


def fail_at(monkeypatch, name, step, error, *, after=False, again=False):
    """Make a function of `destinations` raise at one call, or with `again` at every other since."""
    real, calls = getattr(destinations, name), count()

    def failing(*arguments):
        call = next(calls)
        fails = call == step or (again and call > step and (call - step) % 2 == 0)
        if after or not fails:
            real(*arguments)
        if fails:
            raise error

    monkeypatch.setattr(destinations, name, failing)


def everything():
    return tree(Path()), sorted(Path().rglob("*"))


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (f"dedupe in -o out/ --clusters table.csv --removed new/ {SKIPPING}", 6),
        (f"trim in -o out/ --cuts table.csv {SKIPPING}", 4),
        (f"split in -o out --sizes a=0.5,b=0.5 {SKIPPING}", 3),
        (f"pairs in -o table.csv {SKIPPING}", 2),
    ],
)
def test_a_stop_at_any_rename_changes_nothing(cli, monkeypatch, command, files):
    put_all(Path(), INPUTS | OLD)
    before = everything()
    for step in range(files):
        for error, after, code in (KeyboardInterrupt, True, 130), (OSError(5, "Lost"), False, 1):
            with monkeypatch.context() as patch:
                fail_at(patch, "_move", step, error, after=after)
                cli(*command.split(), code=code)
            assert everything() == before
    cli(*command.split())
    assert "old" not in Path("bad.csv").read_text()
    assert not list(Path().rglob(".*"))


def write_three(folder=""):
    names = [f"{folder}{name}.txt" for name in "abc"]
    with Outputs([], [], other=names) as outputs:
        for name in names:
            with outputs.open(name) as file:
                file.write(b"new")


@pytest.mark.parametrize("can_link", [True, False])
@pytest.mark.parametrize("after", [True, False])
@pytest.mark.parametrize("step", range(3))
def test_more_interrupts_do_not_stop_the_undoing(monkeypatch, can_link, after, step):
    put_all(Path(), {"a.txt": "one", "c.txt": "two"})
    before = everything()
    if not can_link:
        monkeypatch.setattr(os, "link", lambda *_paths: os.stat("missing"))  # noqa: PTH116
    fail_at(monkeypatch, "_move", step, KeyboardInterrupt, after=after, again=True)
    with pytest.raises(KeyboardInterrupt):
        write_three()
    assert everything() == before


def test_an_interrupt_after_the_last_rename_leaves_all_and_nothing_hidden(monkeypatch):
    put_all(Path(), {"a.txt": "one", "c.txt": "two"})
    fail_at(monkeypatch, "_delete", 0, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        write_three()
    assert {it.name: it.read_text() for it in Path().iterdir()} == dict.fromkeys(
        ["a.txt", "b.txt", "c.txt"], "new"
    )


def test_an_old_file_that_cannot_come_back_is_kept_and_named(monkeypatch):
    put_all(Path(), {"a.txt": "one"})
    fail_at(monkeypatch, "_move", 1, OSError(5, "Lost"))
    fail_at(monkeypatch, "_move", 2, OSError(5, "Lost"))
    with (
        pytest.warns(docsim.DocsimWarning, match=r"a\.txt held is in .*partial"),
        pytest.raises(docsim.DataError, match=r"b\.txt: cannot be written"),
    ):
        write_three()
    assert [it.read_text() for it in Path().glob(".*")] == ["one"]


def test_a_store_gets_its_old_files_back(monkeypatch, tmp_path):
    store, folder = fsspec.filesystem("memory"), f"/{tmp_path.name}"
    store.pipe_file(f"{folder}/a.txt", b"one")
    fail_at(monkeypatch, "_move", 2, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        write_three(f"memory://{folder}/")
    assert store.cat(store.find(folder)) == {f"{folder}/a.txt": b"one"}
    store.rm(folder, recursive=True)


@pytest.mark.parametrize("command", [["classify", SAMPLE, SAMPLE], ["evaluate", SAMPLE]])
def test_a_model_is_saved_only_with_the_other_outputs(cli, monkeypatch, command):
    Path("out.csv").write_text("old")
    before = everything()
    command = [*command, "--method", "tfidf", "-k", 3, "-o", "out.csv", "--save", "model"]
    with monkeypatch.context() as patch:
        fail_at(patch, "_move", 0, OSError(5, "Lost"))
        cli(*command, code=1)
    assert everything() == before
    monkeypatch.setattr(docsim.Index, "save", lambda *_: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        cli(*command, code=130)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert everything() == before


KILLED = """
import signal
from docsim.cli.app import main
from docsim.io import destinations

move = destinations._move
destinations._move = lambda *given: (move(*given), signal.raise_signal(signal.SIGTERM))
main()
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such signal")
def test_sigterm_undoes_the_renames_and_then_ends_the_process():
    put_all(Path(), {"a.jsonl": "one"})
    before = everything()
    command = [
        sys.executable,
        "-c",
        KILLED,
        "dedupe",
        SAMPLE,
        "-o",
        "a.jsonl",
        "--clusters",
        "b.csv",
    ]
    assert subprocess.run(command, check=False).returncode == -signal.SIGTERM
    assert everything() == before

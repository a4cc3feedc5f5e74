"""`docsim compile`, and the workers of a first run. Each compiles only a small kernel or two."""

import subprocess
import sys
from contextlib import closing

import pytest

from docsim.cli.commands.compile import FirstRunTerminal, job_name
from docsim.core.kernels import cache, precompile
from docsim.core.kernels.precompile import listed_signatures, parse_signature

EARLY, LATE = [
    next(signature for signature in listed_signatures() if f".{name} " in signature)
    for name in ("_join_all", "_scramble")
]


def is_cached(signature):
    return bool(cache.read(*parse_signature(signature)))


@pytest.fixture(autouse=True)
def short_list(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("docsim.core.resources.thread_count", lambda _: 2)
    monkeypatch.setattr(precompile, "LIST", tmp_path / "list")
    precompile.LIST.write_text(f"#\n{EARLY}\tdedupe\n{LATE}\tdedupe\n")


@pytest.fixture
def started(monkeypatch):
    """The processes that the test has started."""
    processes, start = [], subprocess.Popen

    def record(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", record)
    return processes


def test_compile_fills_the_cache_once(cli, tmp_path, started):
    (tmp_path / "numba.py").write_text("raise SystemExit")  # a user's file in the working folder
    assert "compiled 2" in cli("compile").stderr
    assert is_cached(EARLY)
    assert is_cached(LATE)
    assert "compiled 0" in cli("compile").stderr
    assert [process.poll() is not None for process in started] == [True, True]


def test_compile_fails_if_a_kernel_does(cli):
    precompile.LIST.write_text(f"#\n{LATE.split()[0]} []\n")
    assert "could not compile explain.statistics._scramble: Typ" in cli("compile", code=1).stderr


def test_compile_fails_if_nothing_is_saved(cli, monkeypatch):
    monkeypatch.setattr(precompile.CompileWorkers, "_ask", lambda *_: "")
    assert "Set NUMBA_CACHE_DIR" in cli("compile", code=1).stderr


def test_a_first_run_waits_for_the_kernel_that_a_worker_took(started):
    with closing(FirstRunTerminal(["dedupe", "corpus.jsonl"])) as terminal:
        terminal.compiling(EARLY, will_be_cached=True)
        while not terminal._workers.outcomes[LATE].running() and not is_cached(LATE):
            pass
        terminal.compiling(LATE, will_be_cached=True)
        assert is_cached(LATE)
    assert not is_cached(EARLY)  # that is the command's own to compile
    assert [process.poll() is not None for process in started] == [True]


def test_a_first_run_goes_on_if_its_worker_is_killed(started):
    with closing(FirstRunTerminal(["dedupe"])) as terminal:
        terminal.compiling(EARLY, will_be_cached=True)
        started[0].kill()
        assert "ended early" in terminal._workers.outcomes[LATE].result(30)
        terminal.compiling(LATE, will_be_cached=True)


def test_a_first_run_goes_on_if_no_process_can_start(monkeypatch, capsys):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    with closing(FirstRunTerminal(["dedupe"])) as terminal:
        terminal.compiling(EARLY, will_be_cached=True)
        terminal.compiling(LATE, will_be_cached=True)
    assert capsys.readouterr().err.count("\n") == 1


def test_a_worker_ends_with_its_input_as_when_its_parent_is_killed():
    done = subprocess.run([sys.executable, "-m", precompile.__name__], input=b"", timeout=60)
    assert done.returncode == 0


@pytest.mark.parametrize(
    ("arguments", "will_be_cached"),
    [
        ("dedupe a --threads 1", True),
        ("dedupe a --memory=1GB", True),
        ("vectors train a", True),
        ("dedupe a", False),
    ],
)
def test_no_worker_starts_where_it_has_no_room_or_use(started, arguments, will_be_cached):
    with closing(FirstRunTerminal(arguments.split())) as terminal:
        terminal.compiling(EARLY, will_be_cached=will_be_cached)
    assert not started


def test_a_job_is_a_command_and_its_method():
    runs = ["dedupe a", "dedupe --method exact a", "search a --method=bm25", "dedupe a --encoder b"]
    jobs = ["dedupe", "dedupe/exact", "search/bm25", "dedupe/embedding"]
    assert [job_name(run.split()) for run in runs] == jobs

"""Reading a compressed input before the program has loaded."""

import gzip
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from docsim.io import Corpus, Paths
from docsim.io.storage import compression, files
from docsim.io.storage.files import EarlyFile, head_start
from tests.texts import SAMPLE

CONTENT = SAMPLE.read_bytes() * 20


@pytest.fixture
def name(tmp_path):
    (tmp_path / "in.jsonl.gz").write_bytes(gzip.compress(CONTENT, 1))
    yield str(tmp_path / "in.jsonl.gz")
    assert not [it for it in threading.enumerate() if it.name == "docsim-read-ahead"]


@pytest.fixture
def streams(monkeypatch):
    """The thread of each decompression that has started."""
    threads, pieces = [], compression._pieces

    def counted(*arguments):
        threads.append(threading.current_thread().name)
        return pieces(*arguments)

    monkeypatch.setattr(compression, "_pieces", counted)
    return threads


def test_one_stream_serves_the_guesses_and_the_pass(cli, name, streams):
    cli("dedupe", name, "-o", "early.jsonl", "--threads", 2, "--conflicts", "ignore")
    assert streams == ["docsim-read-ahead"]
    cli("dedupe", name, "-o", "late.jsonl", "--threads", 1, "--conflicts", "ignore")
    assert "docsim-read-ahead" not in streams[1:]
    assert Path("early.jsonl").read_bytes() == Path("late.jsonl").read_bytes()


@pytest.mark.parametrize("size", [1, 200_000, len(CONTENT)])
@pytest.mark.parametrize("limit", [1, 300_000])
def test_a_pass_that_was_not_announced_gets_all_and_holds_little(name, monkeypatch, size, limit):
    monkeypatch.setattr(files, "AHEAD", limit)
    file, read = EarlyFile(name), b""
    for chunk, _ in file.chunks(size):
        assert len(read) <= limit or file._ahead is None
        read += chunk
    assert read == CONTENT


@pytest.mark.parametrize("is_announced", [False, True])
def test_a_reader_that_another_overtakes_still_gets_all(name, monkeypatch, is_announced):
    monkeypatch.setattr(files, "AHEAD", 600_000)
    file = EarlyFile(name)
    first, _ = next(slow := file.chunks(1))
    if is_announced:
        file.hand_over_ahead()
    assert b"".join(chunk for chunk, _ in file.chunks()) == CONTENT
    assert first + b"".join(chunk for chunk, _ in slow) == CONTENT != first


def test_a_file_that_changed_since_is_read_afresh(name):
    with head_start([name]) as started:
        next(started[name].chunks())
        Path(name).write_bytes(gzip.compress(b'{"text": "new"}\n'))
        with Corpus(Paths([name], started), {}) as corpus:
            assert corpus.read().texts.to_pylist() == ["new"]


def test_damage_is_told_in_its_place(cli, name):
    Path(name).write_bytes(gzip.compress(b'{"text": "oak"}\n{"text": "elm"}\n')[:-8])
    assert "line 3: the gzip data is cut off" in cli("dedupe", name, code=1).stderr


def test_a_refused_command_leaves_no_thread(cli, name):
    cli("dedupe", name, "--threshold", 7, code=2)


def test_the_start_needs_no_heavy_import():
    code = "import sys, docsim.cli.commands.dedupe, docsim.io.storage.files; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pyarrow", "llvmlite"} & set(loaded)

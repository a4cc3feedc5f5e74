"""Windows is only simulated here: its paths, its code pages and its error for a closed pipe."""

import errno
import io
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from docsim import errors
from docsim.cli import app, terminal
from docsim.io import inputs
from tests.texts import SAMPLE


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Run the program itself on some streams, and give its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)

    def main(*arguments, **streams):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["docsim", *map(str, arguments)])
            for name in ("stdout", "stderr"):
                patch.setattr(sys, name, streams.get(name) or redirected())
            with pytest.raises(SystemExit) as end:
                app.main()
        return end.value.code

    return main


def redirected():
    return io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)


class ClosedPipe(io.FileIO):
    def write(self, data):
        if os.path.samestat(os.fstat(self.fileno()), Path(os.devnull).stat()):
            return len(data)
        raise OSError(errno.EINVAL, "Invalid argument")


@pytest.fixture
def closed_pipe(monkeypatch, tmp_path):
    monkeypatch.setattr(errors, "_IS_WINDOWS", True)
    with io.TextIOWrapper(ClosedPipe(tmp_path / "pipe", "w"), "utf-8") as stream:
        yield stream


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({r"C:\d\en\a.csv": "a.csv", r"C:\d/de\a.csv": "a.csv"}, ["en/a.csv", "de/a.csv"]),
        ({r"C:\d\x\a.csv": "x/a.csv", r"C:\d\y\a.csv": "y/a.csv"}, ["x/a.csv", "y/a.csv"]),
        ({r"C:\d\x\a.csv": "x/a.csv", r"C:\e\a.csv": "a.csv"}, ["d/x/a.csv", "e/a.csv"]),
        ({r"C:\a.csv": "a.csv", r"D:\a.csv": "a.csv"}, ["C/a.csv", "D/a.csv"]),
        ({r"\\nas\d\a.csv": "a.csv", r"C:\a.csv": "a.csv"}, ["nas/d/a.csv", "C/a.csv"]),
    ],
)
def test_names_in_an_output_folder(monkeypatch, files, expected):
    monkeypatch.setattr(inputs, "os", SimpleNamespace(path=ntpath, sep="\\"))
    found = [
        SimpleNamespace(path=path, relative=name, is_pipe=False) for path, name in files.items()
    ]
    inputs._name_apart(found)
    assert [file.relative for file in found] == expected


def test_redirected_output_is_utf8(run):
    Path("клён.txt").write_text("дуб и клён", "utf-8")
    out, messages = redirected(), redirected()
    assert run("compare", "клён.txt", "клён.txt", stdout=out) == 0
    assert "клён" in out.buffer.getvalue().decode()
    assert run("stats", "雨.txt", stderr=messages) == 1
    assert "雨.txt" in messages.buffer.getvalue().decode()


def test_an_encoding_that_the_user_names_stays(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    terminal.write_utf8(stream := redirected())
    stream.write("é雪")
    assert stream.buffer.getvalue() == b"\xe9\\u96ea"


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_costs_no_other_output(run, closed_pipe, stream):
    assert run("dedupe", SAMPLE, "--clusters", "c.csv", **{stream: closed_pipe}) == 0
    assert Path("c.csv").exists()


def test_a_closed_pipe_under_a_table(run, closed_pipe):
    assert run("stats", SAMPLE, stdout=closed_pipe) == 0


def test_a_bad_file_name_is_no_closed_pipe(monkeypatch):
    monkeypatch.setattr(errors, "_IS_WINDOWS", True)
    assert not errors.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a?.csv"))

"""Work files do not outlast a run, and their errors name their folder and not the input."""

import gzip
import io
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from docsim.core.spill import SpillBuffer
from docsim.io.formats import excel
from docsim.io.storage import pipes
from docsim.vectors import files
from tests.file_makers import make_archive
from tests.texts import SAMPLE

pytestmark = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")

KILLED = """
import os, sys
from importlib import import_module
from docsim.__main__ import run

module, name, number = sys.argv[1:4]
del sys.argv[1:4]
setattr(import_module(module), name, lambda *_: os.kill(os.getpid(), int(number)))
run()
"""


@pytest.mark.parametrize(
    ("module", "function", "name"),
    [("storage.archives", "safe_names", "SIGKILL"), ("formats.excel", "_write_cell", "SIGTERM")],
)
def test_a_kill_leaves_nothing(module, function, name):
    make_archive("in.tgz", {"a.txt": "red kite", "b.txt": "Red kite!"})
    Path("temporary").mkdir()
    number = getattr(signal, name)
    command = [sys.executable, "-c", KILLED, f"docsim.io.{module}", function, str(int(number))]
    command += ["dedupe", "in.tgz", "-o", "out.xlsx"]
    done = subprocess.run(command, env=os.environ | {"TMPDIR": "temporary"}, check=False)
    assert done.returncode == -number
    assert sorted(map(str, Path().rglob("*"))) == ["in.tgz", "temporary"]


@pytest.fixture
def full_folder(monkeypatch, tmp_path):
    """A temporary folder that takes no bytes in nameless files."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("r+b"))  # noqa: SIM115
    monkeypatch.setattr(pipes, "BLOCK_SIZE", 16)
    return f"Cannot use work files in {tmp_path}: No space left on device."


@pytest.mark.parametrize("name", ["in.tgz", "in.parquet.gz", "in.xlsx.gz", "-"])
@pytest.mark.parametrize("on_error", ["fail", "skip"])
def test_a_full_folder_is_named_while_reading(cli, full_folder, name, on_error):
    make_archive("in.tgz", {"a.txt": "red kite", "b.txt": "Red kite!"})
    pq.write_table(pa.table({"text": ["red kite"]}), "in.parquet")
    excel.write_workbook(workbook := io.BytesIO(), ["text"], [["red kite"]])
    Path("in.parquet.gz").write_bytes(gzip.compress(Path("in.parquet").read_bytes()))
    Path("in.xlsx.gz").write_bytes(gzip.compress(workbook.getvalue()))
    options = ["--on-error", "skip"] * (on_error == "skip")
    said = cli("dedupe", name, "-o", "out.csv", *options, stdin=Path(SAMPLE).read_bytes(), code=1)
    assert said.stderr.startswith(f"Error: {full_folder}")
    assert "TMPDIR" in said.stderr


def test_a_full_folder_is_named_when_texts_spill(cli, full_folder):
    assert full_folder in cli("dedupe", SAMPLE, "--memory", "1MB", code=1).stderr


def test_a_missing_folder_is_named(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", folder := str(tmp_path / "gone"))
    assert f"work files in {folder}: " in cli("dedupe", SAMPLE, "-o", "o.xlsx", code=1).stderr
    with pytest.raises(ValueError, match=re.escape(folder)), files._unpacked(io.BytesIO(b"x")):
        pass
    with pytest.raises(ValueError, match="work files in elsewhere: "):
        SpillBuffer.temporary(1, "elsewhere").append(b"bytes")

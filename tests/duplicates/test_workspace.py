import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest

import docsim
from docsim.duplicates import pipeline
from docsim.execution import workspace
from docsim.execution.workspace import Workspace
from docsim.lsh.minhash import JaccardDigester
from tests.texts import SAMPLE, families, words, write_jsonl

KILLED_WHILE_VERIFYING = """
import os, signal, docsim.cli, docsim.duplicates.pipeline as pipeline
pipeline.link = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
docsim.cli.main()
"""


@pytest.mark.parametrize("room", [0, 9_000, 30_000])
def test_spilling_changes_nothing(cli, room):
    inputs = [write_jsonl(f"{seed}.jsonl", families(seed % 3, count=60)) for seed in range(5)]
    outputs = []
    for memory in (10**10, workspace.BASE_MEMORY + 2 * room):
        kept = cli("dedupe", *inputs, "--memory", memory, "--clusters", "clusters.csv").stdout
        outputs.append((kept, Path("clusters.csv").read_text()))
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize("failure", [None, KeyboardInterrupt, docsim.DataError])
def test_work_files_go_however_the_run_ends(tmp_path, monkeypatch, failure):
    link, seen = pipeline.link, []

    def spy(*arguments, **options):
        seen.extend(path.name for path in tmp_path.rglob("*.spill"))
        if failure:
            raise failure
        return link(*arguments, **options)

    monkeypatch.setattr(pipeline, "link", spy)
    (tmp_path / "mine.npz").write_text("the user's")
    with pytest.raises(failure) if failure else nullcontext():
        docsim.dedupe(SAMPLE, work_dir=tmp_path)
    assert seen
    assert [path.name for path in tmp_path.iterdir()] == ["mine.npz"]


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """A corpus, and the work folder that a run on it left when it was killed."""
    folder = tmp_path_factory.mktemp("killed")
    corpus = shutil.copy(SAMPLE, folder)
    command = ["dedupe", corpus, "--work-dir", folder / "work", "-o", folder / "out.jsonl"]
    process = subprocess.run([sys.executable, "-c", KILLED_WHILE_VERIFYING, *command], check=False)
    assert process.returncode == -signal.SIGKILL
    assert not (folder / "out.jsonl").exists()
    return corpus, folder / "work"


def test_a_killed_run_resumes(cli, killed, monkeypatch):
    corpus, work = killed
    expected = cli("dedupe", corpus, "--clusters", "expected.csv").stdout
    monkeypatch.delattr(JaccardDigester, "digest")
    cli("dedupe", corpus, "--work-dir", shutil.copytree(work, "w"), "--keep", "max:typo", code=2)
    resumed = cli("dedupe", corpus, "--work-dir", "w", "--clusters", "c.csv")
    assert "Resuming" in resumed.stderr
    assert resumed.stdout == expected
    assert Path("c.csv").read_text() == Path("expected.csv").read_text()


def test_a_resumed_run_still_lists_the_skipped_rows(cli):
    Path("a.jsonl").write_text(SAMPLE.read_text("utf-8") + "broken\n", "utf-8")
    command = ["dedupe", "a.jsonl", "--work-dir", "w", "--on-error", "skip", "--skipped", "s.csv"]
    subprocess.run([sys.executable, "-c", KILLED_WHILE_VERIFYING, *command], check=False)
    assert "Resuming" in cli(*command).stderr
    assert "broken" in Path("s.csv").read_text()


@pytest.mark.parametrize("change", ["threshold", "keep", "input"])
def test_other_inputs_or_settings_start_anew(cli, killed, change):
    corpus, work = killed
    options = {"threshold": ["--threshold", "0.5"], "keep": ["--keep", "last"], "input": []}[change]
    before = Path(corpus).stat().st_mtime_ns
    os.utime(corpus, ns=(before, before + (change == "input")))
    result = cli("dedupe", corpus, "--work-dir", shutil.copytree(work, "w"), *options)
    os.utime(corpus, ns=(before, before))
    assert "starting anew" in result.stderr
    assert result.stdout == cli("dedupe", corpus, *options).stdout


def test_a_work_dir_serves_one_run_at_a_time(tmp_path):
    with Workspace(None, tmp_path) as other:
        other.begin(None)
        with pytest.raises(docsim.UsageError, match="still going"):
            docsim.dedupe(SAMPLE, work_dir=tmp_path)


@pytest.mark.parametrize("documents", [SAMPLE, ["too short to leave the file's buffer"]])
def test_a_full_disk_is_explained(monkeypatch, documents):
    monkeypatch.setattr(tempfile, "TemporaryFile", partial(open, "/dev/full", "r+b"))
    with pytest.raises(docsim.DataError, match=r"No space left.*`work_dir=`"):
        docsim.dedupe(documents, memory="1MB")


@pytest.mark.parametrize("ending", ["", "{}"])
def test_more_pairs_than_fit_are_refused(ending):
    texts = [f"{words(0, 50)} {ending.format(row)}" for row in range(400)]
    with pytest.raises(docsim.DataError, match="too many pairs"):
        docsim.pairs(texts, memory="1MB")

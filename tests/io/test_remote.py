"""Inputs and outputs at URLs, against servers of our own."""

import io
import pickle
import random
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

import docsim
from docsim.core import spill
from docsim.errors import DataError
from docsim.io import Corpus, Outputs
from docsim.io.storage import http, remote
from tests.servers import web_server
from tests.texts import SAMPLE

LINES = SAMPLE.read_bytes()
STYLES = ["ranges", "no ranges", "chunked"]
SIGNED = "?X-Expires=60&Signature=s3cr3t/a.b"


@pytest.fixture(autouse=True)
def _small_pages_and_no_waiting(monkeypatch):
    monkeypatch.setattr(remote, "PAGE", 4096)
    monkeypatch.setattr(spill, "_IN_MEMORY", 10_000)
    monkeypatch.setattr(http, "PAUSES", (0, 0))


@pytest.fixture
def site(monkeypatch):
    for module in ("aiohttp", "requests", "fsspec.implementations.http"):  # as in a plain install
        monkeypatch.setitem(sys.modules, module, None)
    with web_server(monkeypatch) as site:
        site.files["a.jsonl"] = LINES
        yield site


def stored_as(name, rewrite):
    if not name.endswith(".zip"):
        return rewrite(SAMPLE, name).read_bytes()
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr("a.jsonl", LINES)
    return Path(name).read_bytes()


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv.gz", "a.parquet", "a.xlsx", "a.zip"])
def test_a_file_in_a_bucket_is_fetched_once(cli, storage, rewrite, name):
    storage.pipe(f"corpus/{name}", content := stored_as(name, rewrite))
    # With a work folder no batch is held, so the rows are read again to be written.
    fetched = cli("dedupe", f"s3://corpus/{name}", "--work-dir", "work")
    assert fetched.stdout == cli("dedupe", name).stdout
    assert storage.traffic.sent == len(content)
    assert not list(Path("work").iterdir())


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", ["a.jsonl", "a.jsonl.zst", "a.parquet", "a.zip"])
def test_a_file_on_the_web_is_fetched_once(cli, site, rewrite, name, style):
    site.files[name], site.style = stored_as(name, rewrite), style
    fetched = cli("dedupe", f"{site.url}/{name}", "--work-dir", "work")
    assert fetched.stdout == cli("dedupe", name).stdout
    assert site.sent == len(site.files[name])


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("where", ["spool", "full disk", "worker"])
@pytest.mark.parametrize("size", [0, 1, 8192, 50_000])
def test_any_part_can_be_read(site, monkeypatch, style, where, size):
    if where == "full disk":
        monkeypatch.setattr(spill.Spool, "_free_disk", lambda _self: 0)
    chance = random.Random(size)
    site.files["a"], site.style = chance.randbytes(size), style
    file = remote.file_at(f"{site.url}/a", spool=spill.Spool())
    file = pickle.loads(pickle.dumps(file)) if where == "worker" else file
    with closing(file), file.open() as ours, io.BytesIO(site.files["a"]) as oracle:
        for _ in range(8):
            start, count = chance.randrange(size + 9), chance.randrange(20_000)
            assert ours.seek(start) == oracle.seek(start)
            assert ours.read(count) == oracle.read(count)
        assert ours.seek(0, io.SEEK_END) == size


@pytest.mark.parametrize(
    ("style", "faults"),
    [
        ("ranges", {3: 503}),
        ("ranges", {1: 429, 3: "cut", 4: 502}),
        ("no ranges", {1: "cut", 2: 503}),
        ("chunked", {1: "cut"}),
    ],
)
def test_brief_faults_are_outlasted(site, read, style, faults):
    site.style, site.faults = style, faults
    assert read(f"{site.url}/a.jsonl").texts == read(SAMPLE).texts
    assert len(site.requests) > max(faults)


@pytest.mark.parametrize(
    ("style", "faults", "message", "requests"),
    [
        ("ranges", {"all": 403}, "HTTP 403 Forbidden.*may have expired", 1),
        ("ranges", {"all": 404}, "no such file", 1),
        ("ranges", {3: 403}, "HTTP 403", 3),
        ("ranges", {1: None, "all": 503}, "HTTP 503 .*in 3 attempts", 4),
        ("ranges", {2: "change"}, "changed during the run", 2),
        ("no ranges", {"all": "cut"}, "broke off", 3),
        ("chunked", {"all": "cut"}, "broke off", 3),
    ],
)
@pytest.mark.parametrize("name", ["a.jsonl.gz", "a.parquet"])
def test_lasting_faults_are_named(site, read, rewrite, name, style, faults, message, requests):
    site.files[name], site.style, site.faults = stored_as(name, rewrite), style, faults
    with pytest.raises(DataError, match=message) as caught:
        read(f"{site.url}/{name}{SIGNED}", on_error="skip")
    assert "s3cr3t" not in str(caught.value)
    assert "damaged" not in str(caught.value)
    assert len(site.requests) == requests


def test_no_secret_reaches_a_name_or_message(cli, site, rewrite):
    site.files |= {"é b.jsonl": LINES + b"{\n", "c.zip": stored_as("c.zip", rewrite)}
    host = site.url.replace("//", "//me:s3cr3t@")
    urls = [f"{host}/{name}{SIGNED}" for name in ("é b.jsonl", "a.jsonl", "a.jsonl", "c.zip")]
    options = ["--on-error", "skip", "--skipped", "bad.csv", "--report", "report.html"]
    told = cli("dedupe", *urls, "-o", "out/", *options).output
    told += cli("dedupe", urls[0], code=1).output
    told += cli("dedupe", urls[1], "-o", urls[1], code=2).output
    told += str(Corpus(urls[1], {}).fingerprint())
    written = sorted(path.as_posix() for path in Path("out").rglob("*.jsonl"))
    assert written == ["out/a.jsonl", "out/c.zip/a.jsonl", "out/é b.jsonl"]
    assert f"{site.url}/é b.jsonl, line 327" in told
    assert "s3cr3t" not in told + Path("bad.csv").read_text() + Path("report.html").read_text()
    assert all(request.path.endswith(SIGNED) for request in site.requests)
    assert site.requests[0].headers["Authorization"] == "Basic bWU6czNjcjN0"


@pytest.mark.parametrize("url", ["s3://corpus/raw/*.jsonl", "s3://corpus/raw/"])
def test_a_new_shard_is_seen(storage, read, url):
    storage.pipe("corpus/raw/a.jsonl", b'{"text": "oak"}')
    assert read(url).texts == ["oak"]
    storage.pipe("corpus/raw/a.jsonl", b'{"text": "oak shelf"}')
    storage.pipe("corpus/raw/b.jsonl", b'{"text": "elm"}')
    assert read(url).texts == ["oak shelf", "elm"]


@pytest.mark.parametrize("output", ["s3://korpus/", "s3://korpus/a/", "s3://korpus/a.csv"])
def test_a_mistyped_bucket_is_refused_before_the_work(cli, storage, put, output):
    told = cli("dedupe", put("bad.jsonl", "{"), "-o", output, code=1).output
    assert f"{output}: cannot be written" in told
    assert storage.ls("") == ["corpus"]


@pytest.mark.parametrize("output", ["s3://corpus/clean/", "s3://corpus/a.csv"])
@pytest.mark.parametrize(("refused", "leftovers"), [("PUT", 0), ("DELETE", 1)])
def test_a_missing_right_is_found_before_the_work(cli, storage, put, output, refused, leftovers):
    storage.traffic.refuse = {refused}
    told = cli("dedupe", put("bad.jsonl", "{"), "-o", output, code=1).output
    assert f"{output}: cannot be written: Access Denied" in told
    assert len(left := storage.find("corpus")) == leftovers
    assert all(f"s3://{path}" in told for path in left)


def test_what_a_run_cannot_delete_is_named(storage):
    outputs = Outputs([], [], other=["s3://corpus/a.txt"])
    storage.traffic.refuse = {"DELETE"}
    with (
        pytest.warns(docsim.DocsimWarning, match=r"delete s3://corpus/\.a\.txt\.\w+\.partial"),
        pytest.raises(DataError, match="Access Denied"),
        outputs,
        outputs.open("s3://corpus/a.txt") as file,
    ):
        file.write(b"oak")


@pytest.mark.parametrize("url", ["zip://*.csv::{}/a.zip", "{}/*.csv"])
def test_what_fsspec_fetches_keeps_its_signature_too(monkeypatch, read, url):
    with web_server(monkeypatch) as site:
        site.faults = {"all": 403}
        with pytest.raises(DataError, match="Forbidden") as caught:
            read(url.format(site.url) + SIGNED)
    assert "s3cr3t" not in str(caught.value)


def test_pages_go_to_the_work_folder(cli, site, monkeypatch):
    folders = set()
    monkeypatch.setattr(spill.Spool, "_free_disk", lambda self: folders.add(self._folder) or 1e12)
    site.files["b.jsonl"] = LINES
    urls = [f"{site.url}/{name}" for name in site.files]
    cli("dedupe", *urls, "--work-dir", "work", "--shingle", "word:2")
    assert Path("work") in {folder.parent for folder in folders if folder}

"""`learned` and `link` on a cluster, against one process."""

import json
import re

import pytest

import docsim
from docsim import learned
from docsim.duplicates.methods import learned_scoring
from docsim.learned import batches
from tests.clusters import dask_cluster
from tests.duplicates.link.tables import people, with_ids, write_csv
from tests.texts import SAMPLE

COLUMNS = {"text": ["name", "phone"], "id": "id", "within": "town"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask"), workers=2) as client:
        yield client


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "MIN_BATCH_ROWS", 40)
    monkeypatch.setattr(learned_scoring, "_SENT_BYTES", 2000)
    rows = people(200)
    slips = [row | {"name": row["name"][:3] + row["name"][4:]} for row in rows[::2]]
    both = with_ids(rows + slips[:40], "l"), with_ids(slips + rows[:9], "r")
    return [write_csv(tmp_path / f"{at}.csv", own) for at, own in enumerate(both)]


def both_ways(run, client, monkeypatch):
    """Return a run's results here and on the cluster, where this process must score nothing."""
    ours = run(None)
    monkeypatch.setattr(learned, "score_pairs", None)
    return ours, run(client)


def timeless(summary):
    return summary | {"seconds": 0, "settings": None}


@pytest.mark.parametrize("linkage", ["average", "direct"])
@pytest.mark.parametrize("has_reference", [False, True])
@pytest.mark.parametrize("has_decisions", [False, True])
def test_dedupe_is_the_same(client, tables, monkeypatch, linkage, has_reference, has_decisions):
    options = COLUMNS | {"method": "learned", "linkage": linkage}
    options |= {"against": tables[1]} if has_reference else {}
    if has_decisions:
        other = "r0" if has_reference else "l200"
        options["decisions"] = [(other, "l0", True)]
    ours, theirs = both_ways(
        lambda on: docsim.dedupe(tables[0], scheduler=on, **options), client, monkeypatch
    )
    assert ours.summary["removed"] > 30
    assert theirs.to_arrow() == ours.to_arrow()
    assert timeless(theirs.summary) == timeless(ours.summary)


@pytest.mark.parametrize("decisions", [None, [("l2", "r1", True)]])
def test_link_is_the_same(client, tables, monkeypatch, decisions):
    ours, theirs = both_ways(
        lambda on: docsim.link(*tables, scheduler=on, decisions=decisions, **COLUMNS),
        client,
        monkeypatch,
    )
    assert len(ours) > 90
    assert ours.set_index("right")["left"]["r1"] == ("l201" if decisions is None else "l2")
    assert theirs.equals(ours)
    assert timeless(theirs.attrs["summary"]) == timeless(ours.attrs["summary"])


@pytest.mark.parametrize("command", ["dedupe", "link"])
def test_files_and_reports_are_the_same(client, tables, cli, tmp_path, command):
    def run(*more):
        own = ["--method", "learned"] if command == "dedupe" else []
        files = ["-o", tmp_path / "out.csv", "--report", tmp_path / "out.html"]
        columns = ["--text", "name", "--text", "phone", "--within", "town"]
        summary = json.loads(cli(command, *tables, *own, *columns, *files, "--json", *more).stdout)
        page = (tmp_path / "out.html").read_text("utf-8")
        reasons = re.findall("they [a-z ]+", page)
        return timeless(summary), (tmp_path / "out.csv").read_bytes(), reasons

    ours = run()
    assert ours[2]
    assert run("--scheduler", client.scheduler.address) == ours


def test_each_batch_is_a_task(client, tables, monkeypatch):
    counts, join = [], learned_scoring.join_batches

    def spy(own, *others):
        held = {key for keys in client.has_what().values() for key in keys}
        counts.append((len(own), sum(key.startswith("_run_reporting") for key in held)))
        return join(own, *others)

    monkeypatch.setattr(learned_scoring, "join_batches", spy)
    docsim.link(*tables, scheduler=client, **COLUMNS)
    assert counts == [(5, 5)]


def test_without_blocks_one_worker_does_it_all(client, monkeypatch):
    with pytest.warns(docsim.DocsimWarning, match="one task, which one worker runs"):
        ours, theirs = both_ways(
            lambda on: docsim.dedupe(SAMPLE, method="learned", scheduler=on), client, monkeypatch
        )
    assert theirs.to_arrow() == ours.to_arrow()


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_bad_rows_and_missing_texts_keep_their_places(client, tmp_path, monkeypatch):
    lines = SAMPLE.read_bytes().splitlines(keepends=True)
    path = tmp_path / "rows.jsonl"
    path.write_bytes(b"".join([*lines[:50], b'{"id": "x", "text": null}\n{bad\n', *lines[50:]]))
    options = {"method": "learned", "within": "language", "on_error": "skip"}
    monkeypatch.setattr(batches, "MIN_BATCH_ROWS", 10)
    ours, theirs = both_ways(
        lambda on: docsim.dedupe(path, scheduler=on, **options), client, monkeypatch
    )
    assert (ours.summary["skipped"], ours.summary["blank"]) == (1, 1)
    assert theirs.to_arrow() == ours.to_arrow()

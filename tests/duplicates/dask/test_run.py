import os
import signal
import socket
import subprocess
import sys
import threading
import time
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import FunctionType

import dask
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet
import pytest
from distributed import Event, get_worker

import docsim
from docsim.duplicates import candidates
from docsim.duplicates.stores import remote
from docsim.execution import dask_cluster as cluster
from docsim.execution import executor
from docsim.io import Corpus
from docsim.io.storage import archives
from tests import embedded
from tests.clusters import dask_cluster
from tests.file_makers import make_archive
from tests.texts import CASES, SAMPLE, families, questions, words, write_jsonl

# A test run in the background would pass on that it ignores Ctrl-C.
INTERRUPTIBLE = """
import signal, docsim.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
docsim.cli.main()
"""


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask"), workers=2) as client:
        yield client


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(cluster, "_SHARD_BYTES", (1, 12_000))
    monkeypatch.setattr(candidates, "JOB_BYTES", 8_000)


@pytest.fixture
def corpus(tmp_path):
    texts = families(2, count=400)
    rows = [{"id": f"r{row}", "text": text, "stars": row % 7} for row, text in enumerate(texts)]
    return write_jsonl(tmp_path / "corpus.jsonl", rows)


def everything_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "options",
    [{}, {"linkage": "connected", "keep": "longest"}, {"keep": "max:stars", "recall": 0.1}],
)
def test_same_clusters_as_one_process(client, corpus, options):
    ours, theirs = (docsim.dedupe(corpus, scheduler=on, **options) for on in (None, client))
    assert theirs.to_arrow() == ours.to_arrow()
    assert theirs.summary | {"seconds": 0} == ours.summary | {"seconds": 0}


@pytest.mark.parametrize("has_reference", [False, True])
def test_same_clusters_when_bands_are_cut_and_the_client_spills(
    client, corpus, monkeypatch, has_reference
):
    options = {"keep": "max:stars", "threshold": 0.9}
    if has_reference:
        options["against"] = write_jsonl(corpus.with_name("ref.jsonl"), families(2, count=50))
    ours = docsim.dedupe(corpus, **options)
    monkeypatch.setattr(remote, "_ROWS_PER_PARTITION", 250)
    monkeypatch.setattr(cluster, "_SHARD_BYTES", (1, 100_000))
    monkeypatch.setattr(executor, "CLIENT_MEMORY", executor.BASE_MEMORY)
    assert docsim.dedupe(corpus, scheduler=client, **options).to_arrow() == ours.to_arrow()


@pytest.mark.parametrize("keys_per_task", [(1, 10**9), (10**9, 1500)])
def test_same_pairs_when_tasks_are_many_and_texts_are_shuffled_in_rounds(
    client, corpus, monkeypatch, keys_per_task
):
    monkeypatch.setattr(remote, "_KEYS_PER_TASK", keys_per_task)
    monkeypatch.setattr(remote, "_JOBS_PER_TASK", 2)
    monkeypatch.setattr(remote, "_MAX_BRANCHES", 2)
    monkeypatch.setattr(cluster, "_MAX_BUNDLE", 3)
    monkeypatch.setattr(cluster, "_TASKS_PER_MESSAGE", 5)
    monkeypatch.setattr(candidates, "JOB_BYTES", 2_000)
    rounds, shuffle = [], remote._shuffle
    monkeypatch.setattr(remote, "_shuffle", lambda *given: rounds.append(1) or shuffle(*given))
    ours, theirs = (docsim.pairs(corpus, recall=0.5, scheduler=on) for on in (None, client))
    assert theirs.to_arrow() == ours.to_arrow()
    assert len(rounds) > 3


def test_tasks_are_spread_though_one_worker_holds_their_data(client):
    tasks = cluster.Cluster(client)
    held = tasks.submit(np.zeros, 10**8, np.uint8)
    held.exception()
    places = tasks.gather("", tasks.spread(lambda _: get_worker().address, [[held]] * 2))
    assert sorted(places) == sorted(client.nthreads())


@pytest.mark.parametrize("threads", [{"gone": 1}, {}])
def test_spread_tasks_do_not_wait_for_a_lost_worker(client, monkeypatch, threads):
    monkeypatch.setattr(client, "nthreads", lambda: threads)
    futures = cluster.Cluster(client).spread(abs, [[-1], [-2]])
    assert [future.result(timeout=60) for future in futures] == [1, 2]


def test_a_bundle_lies_on_one_worker(client, monkeypatch):
    monkeypatch.setattr(cluster, "_MAX_BUNDLE", 3)
    workers = sorted(client.nthreads())
    futures = [client.submit(abs, at, workers=[workers[at % 2]]) for at in range(7)]
    client.gather(futures)
    bundles = cluster.Cluster(client).bundles(futures)
    assert bundles == [{at: futures[at] for at in own} for own in ([0, 2, 4], [6], [1, 3, 5])]


def test_a_result_is_streamed_while_a_later_task_runs(client):
    tasks, event = cluster.Cluster(client), Event("streamed", client)
    (first := tasks.submit(abs, -1)).result()
    results = tasks.stream("", [first, tasks.submit(lambda: Event("streamed").wait(60))])
    assert next(results) == 1
    event.set()
    assert list(results) == [True]


@pytest.mark.parametrize("method", ["stream", "gather"])
def test_the_earliest_tasks_error_is_raised(client, method):
    tasks = cluster.Cluster(client)
    (later := tasks.submit(int, "later")).exception()
    with pytest.raises(ValueError, match="earlier"):
        list(getattr(tasks, method)("", [tasks.submit(int, "earlier"), later]))


def test_the_last_inputs_are_cut_finer(client, tmp_path):
    paths = [
        write_jsonl(tmp_path / f"{at}.jsonl", ["red kite"] * (100 + at % 2)) for at in range(16)
    ]
    with Corpus(paths, {}) as corpus:
        ((sharded, _),) = cluster.Cluster(client).read("", {corpus: lambda it: len(list(it))})
    counts = np.bincount([shard.index for shard in sharded.shards])
    assert counts.tolist() == [1] * 13 + [2, 2, 4]
    assert sharded.rows == 1608


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    ("name", "has_reference"),
    [
        ("tfidf", False),
        ("embedding", False),
        ("hybrid", True),
        ("column", True),
        ("encoder", False),
    ],
)
def test_same_cosines_as_one_process(client, tmp_path, monkeypatch, name, has_reference):
    monkeypatch.setattr(cluster, "_SHARD_BYTES", (10**6, 10**6))  # one for each file
    monkeypatch.setattr(candidates, "JOB_BYTES", 60_000)
    inputs, options = embedded.files(tmp_path), embedded.METHODS[name] | {"recall": 0.5}
    (tmp_path / "empty.jsonl").touch()
    inputs.append(tmp_path / "empty.jsonl")
    if has_reference:
        inputs, options = inputs[2:], options | {"against": inputs[:2]}
    if name == "encoder":  # by value, since workers cannot import the tests
        options["encoder"] = FunctionType(embedded.encoder.__code__, {"np": np, "zlib": zlib})
    ours, theirs = (docsim.pairs(inputs, scheduler=on, **options) for on in (None, client))
    assert theirs.to_arrow() == ours.to_arrow()
    assert theirs.summary | {"seconds": 0} == ours.summary | {"seconds": 0}
    assert (ours.similarity < 1).any()


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    ("run", "options"),
    [
        (docsim.dedupe, {"keep": "max:stars"}),
        (docsim.dedupe, {"linkage": "connected", "method": "tfidf"}),
        (docsim.dedupe, {"against": True}),
        (docsim.pairs, {}),
    ],
)
def test_same_conflicts_as_one_process(client, tmp_path, run, options, suffix):
    path, rows = tmp_path / f"rows.{suffix}", questions(0)
    if suffix == "jsonl":
        write_jsonl(path, rows)
    else:
        pa.parquet.write_table(pa.Table.from_pylist(rows), path, row_group_size=40)
    if "against" in options:
        options = {"against": write_jsonl(tmp_path / "ref.jsonl", rows[::4])}
    ours, theirs = (run(path, scheduler=on, **options) for on in (None, client))
    assert theirs.to_arrow() == ours.to_arrow()
    assert theirs.summary | {"seconds": 0} == ours.summary | {"seconds": 0}
    assert ours.summary["held_back"] > 0


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    ("name", "expected"),
    [("listcopy.mbox", [-1, 0]), ("erratum.ris", [-1, -1]), ("mcq.csv", [-1, -1, -1])],
)
def test_workers_read_the_fields_of_each_format(client, name, expected):
    result = docsim.dedupe(CASES / "records" / name, scheduler=client)
    assert result.duplicate_of.tolist() == expected


def test_a_fresh_worker_can_hand_over_texts():
    code = (
        "import docsim.duplicates.stores.remote, distributed.protocol as wire, pyarrow\n"
        "print(wire.deserialize(*wire.serialize(pyarrow.nulls(2))).to_pylist())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[None, None]\n"


def test_an_encoder_that_cannot_travel_is_refused(client, corpus):
    lock = threading.Lock()
    with pytest.raises(docsim.UsageError, match="cannot be sent to the workers"):
        docsim.dedupe(corpus, encoder=lambda texts: lock, scheduler=client)


def test_workers_follow_the_text_rules(client, tmp_path):
    path = write_jsonl(tmp_path / "tagged.jsonl", ["café", "<b></b>" * 100 + "cafe"])
    result = docsim.dedupe(path, normalize="loose", scheduler=client)
    assert (result.kept.tolist(), result.summary["shingle"]) == ([True, False], "char:5")


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    ("method", "has_reference"), [("exact", False), ("exact", True), ("containment", True)]
)
def test_same_answer_by_other_methods(client, corpus, tmp_path, method, has_reference):
    reference = write_jsonl(tmp_path / "reference.jsonl", families(2, count=100))
    options = {"method": method, "against": reference if has_reference else None}
    for find in (docsim.dedupe, docsim.pairs):
        ours, theirs = (find(corpus, scheduler=on, **options) for on in (None, client))
        assert theirs.to_arrow() == ours.to_arrow()
        assert theirs.summary | {"seconds": 0} == ours.summary | {"seconds": 0}
        assert ours.summary.get("removed") or ours.summary["pairs"]


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    ("method", "linkage"), [("jaccard", "direct"), ("jaccard", "average"), ("exact", "connected")]
)
def test_same_answer_under_constraints(client, tmp_path, method, linkage):
    rows = [
        {"text": text, "doi": row % 50 if row % 3 == 0 else None, "site": row % 7 > 0}
        for row, text in enumerate(families(2, count=200))
    ]
    corpus = write_jsonl(tmp_path / "corpus.jsonl", rows)
    options = {"method": method, "key": "doi", "within": "site", "decisions": [(1, 199, True)]}
    for find in (partial(docsim.dedupe, linkage=linkage), docsim.pairs):
        ours, theirs = (find(corpus, scheduler=on, **options) for on in (None, client))
        assert theirs.to_arrow() == ours.to_arrow() != find(corpus, method=method).to_arrow()


def test_containment_needs_a_reference(client, corpus):
    with pytest.raises(docsim.UsageError, match="distributed only with"):
        docsim.dedupe(corpus, method="containment", scheduler=client)


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("has_reference", [False, True])
def test_same_warnings_and_written_rows_as_one_process(client, tmp_path, has_reference):
    rows = [
        {"text": f"{words(0, 120)} {row}", "title": f"Part {row % 3} of it", "label": row % 2}
        for row in range(60)
    ]
    corpus = write_jsonl(tmp_path / "corpus.jsonl", rows)
    corpus.write_text("{broken\n" + corpus.read_text())
    options = {"on_error": "skip"}
    if has_reference:
        options["against"] = write_jsonl(tmp_path / "reference.jsonl", rows[:30])
    ours, theirs = (docsim.dedupe(corpus, scheduler=on, **options) for on in (None, client))
    assert [w["kind"] for w in ours.summary["warnings"]] == ["columns", "label", "numbers"]
    assert theirs.summary["warnings"] == ours.summary["warnings"]
    for name, result in (("ours", ours), ("theirs", theirs)):
        result.write(tmp_path / f"{name}.jsonl")
    assert (tmp_path / "theirs.jsonl").read_bytes() == (tmp_path / "ours.jsonl").read_bytes()


def test_pairs_and_against_with_parquet_row_groups(client, corpus, tmp_path):
    reference = tmp_path / "reference.parquet"
    pyarrow.parquet.write_table(pa.table({"text": families(2, 150)}), reference, row_group_size=40)
    for search in (docsim.pairs, docsim.dedupe):
        expected = search(corpus, against=reference).to_arrow()
        assert search(corpus, against=reference, scheduler=client).to_arrow() == expected


@pytest.mark.parametrize("output", ["clean.jsonl.gz", "clean.csv", "clean/"])
def test_workers_write_the_same_files(cli, client, output):
    inputs = [
        write_jsonl(f"{seed}.jsonl", families(seed % 2, count=seed * 90)) for seed in range(4)
    ]
    for folder, scheduler in (("here", []), ("there", ["--scheduler", client.scheduler.address])):
        Path(folder).mkdir()
        outputs = ["-o", f"{folder}/{output}", "--removed", f"{folder}/removed.jsonl"]
        cli("dedupe", *inputs, *outputs, "--clusters", f"{folder}/clusters.csv", *scheduler)
    assert everything_in("there") == everything_in("here")


def test_workers_write_citations_as_they_came(cli, client):
    entry = "@misc{a, title = {Red kite}}\n"
    Path("a.bib").write_text(entry)
    Path("b.bib").write_text(f"@string{{s = {{x}}}}\n{entry}% end\n")
    outputs = ["-o", "out/", "--removed", "out.bib"]
    cli("dedupe", "a.bib", "b.bib", *outputs, "--scheduler", client.scheduler.address)
    assert everything_in("out") == {"a.bib": entry.encode(), "b.bib": b"@string{s = {x}}\n% end\n"}
    assert Path("out.bib").read_text() == Path("b.bib").read_text()


def test_a_folder_of_documents_is_mirrored(cli, client):
    Path("in").mkdir()
    for name, text in {"a": "red kite", "b": "Red kite!", "c": "blue heron"}.items():
        Path(f"in/{name}.txt").write_text(text)
    cli("dedupe", "in", "-o", "out/", "--scheduler", client.scheduler.address)
    assert everything_in("out") == {"a.txt": b"red kite", "c.txt": b"blue heron"}


@pytest.mark.parametrize("name", ["in.zip", "in.tar.gz"])
def test_an_archive_of_partitions(cli, client, name):
    make_archive(name, {"y=1/a.csv": "text\nred kite\nowl\n", "y=2/b.csv": "text\nRed kite!\n"})
    options = ["--keep", "max:y", "--scheduler", client.scheduler.address]
    cli("dedupe", name, "-o", "out/", "--removed", "removed.csv", *options)
    assert everything_in("out") == {"a.csv": b"text\nowl\n", "b.csv": b"text\nRed kite!\n"}
    assert Path("removed.csv").read_text() == "text,y\nred kite,1\n"


def test_an_archive_of_documents_with_a_bad_one(cli, client):
    make_archive("in.tgz", {"a.txt": "red kite", "b.txt": "Red kite!", "c.txt": bytes(99)})
    options = ["--on-error", "skip", "--scheduler", client.scheduler.address]
    cli("dedupe", "in.tgz", "-o", "out/", *options)
    assert everything_in("out") == {"a.txt": b"red kite", "c.txt": bytes(99)}
    folders = client.run(lambda dask_worker: dask_worker.local_directory).values()
    assert client.submit(archives._worker_folder).result() in folders


def test_a_failed_run_leaves_and_replaces_no_output(cli, client, monkeypatch):
    inputs = [write_jsonl(f"{name}.jsonl", ["red kite", name]) for name in "ab"]
    Path("out").mkdir()
    Path("out/a.jsonl").write_text("earlier")
    write_rows = remote.RemoteRows.write_rows

    def write_then_spoil(self, outputs, path, rows):
        write_rows(self, outputs, path, rows)
        write_jsonl("b.jsonl", ["changed"])

    monkeypatch.setattr(remote.RemoteRows, "write_rows", write_then_spoil)
    outputs = ["-o", "out/", "--removed", "out/removed.jsonl"]
    result = cli("dedupe", *inputs, *outputs, "--scheduler", client.scheduler.address, code=1)
    assert "changed during the run" in result.stderr
    assert everything_in("out") == {"a.jsonl": b"earlier"}


def test_an_input_that_changes_before_it_is_verified_is_refused(client, tmp_path, monkeypatch):
    texts = [f"{words(0, 99)} {ending}" for ending in ("kite", "heron")]
    corpus, group = write_jsonl(tmp_path / "in.jsonl", texts), remote.RemoteBands.group

    def change_then_group(self, *arguments):
        write_jsonl(corpus, texts[:1])
        return group(self, *arguments)

    monkeypatch.setattr(remote.RemoteBands, "group", change_then_group)
    with pytest.raises(docsim.DataError, match="changed during the run"):
        docsim.pairs(corpus, scheduler=client)


def test_a_fault_in_the_input_is_told_before_one_in_the_reference(client, tmp_path):
    inputs, against = (
        [
            write_jsonl(tmp_path / f"{side}1.jsonl", ["red kite"]),
            write_jsonl(tmp_path / f"{side}2.jsonl", [{"body": "heron"}]),
        ]
        for side in ("input", "reference")
    )
    with pytest.raises(docsim.DocsimError, match=r"input2\.jsonl"):
        docsim.dedupe(inputs, against=against, text="text", method="exact", scheduler=client)


def test_what_a_writing_worker_warns_of_is_told(cli, client):
    corpus = write_jsonl("in.jsonl", ["red\nkite"])
    result = cli("dedupe", corpus, "-o", "out.txt", "--scheduler", client.scheduler.address)
    assert "line breaks became spaces" in result.stderr


def test_a_worker_with_another_docsim_is_named(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99")
    with pytest.raises(docsim.DataError, match=r"worker at tcp://.* Install docsim 99"):
        docsim.dedupe(SAMPLE, scheduler=client)


def test_bad_rows_are_located_in_any_shard(cli, client, corpus):
    with corpus.open("a") as file:
        file.write("{broken\n")
    command = ["dedupe", corpus, "--scheduler", client.scheduler.address, "-o", "out.jsonl"]
    assert "line 401" in cli(*command, code=1).stderr
    assert not Path("out.jsonl").exists()
    assert "line 401" in cli(*command, "--on-error", "skip").stderr
    assert Path("out.jsonl").read_text() == cli("dedupe", corpus, "--on-error", "skip").stdout
    cli(*command, "--on-error", "skip", "--skipped", "skipped.csv")
    assert "line 401" in Path("skipped.csv").read_text()
    corpus.write_text("{broken\n")
    assert "Every row is bad" in cli(*command, "--on-error", "skip", code=1).stderr


def test_a_killed_worker_changes_nothing(client, corpus, monkeypatch):
    group = remote.RemoteBands.group

    def kill_then_group(self, *arguments):
        holdings = client.has_what()
        victim = max(holdings, key=lambda worker: len(holdings[worker]))
        assert holdings[victim]
        os.kill(client.run(os.getpid)[victim], signal.SIGKILL)
        return group(self, *arguments)

    monkeypatch.setattr(remote.RemoteBands, "group", kill_then_group)
    assert docsim.dedupe(corpus, scheduler=client).to_arrow() == docsim.dedupe(corpus).to_arrow()
    assert len(client.nthreads()) == 1


def test_a_local_cluster_listens_on_loopback_only_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    listening = set()
    with dask.config.set(temporary_directory=str(tmp_path)), cluster.connect("local", 1):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                listening |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
        assert list(tmp_path.iterdir())
    assert listening == {"127.0.0.1"}
    assert "OMP_NUM_THREADS" not in os.environ
    assert not list(tmp_path.iterdir())


@pytest.mark.integration
def test_a_local_cluster_gives_the_same_rows(cli):
    cli("dedupe", SAMPLE, "--scheduler", "local", "--threads", 1, "-o", "out.jsonl")
    assert Path("out.jsonl").read_text(encoding="utf-8") == cli("dedupe", SAMPLE).stdout


@pytest.mark.integration
def test_ctrl_c_while_a_local_cluster_starts(tmp_path):
    options = ["--scheduler", "local", "--threads", "1", "-o", tmp_path / "out.jsonl"]
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTIBLE, "dedupe", SAMPLE, *options],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("**/worker-*")):
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)  # to the workers too, as a terminal sends it
        # The pipe closes only when every worker is gone.
        messages = process.communicate(timeout=120)[1].decode().splitlines()
    assert [line for line in messages if not line.startswith("Compiling")] == ["Interrupted."]
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    [
        [SAMPLE, "--json", "--rerank", "wmd", "--max-distance", "1"],
        [SAMPLE, "--json", "--work-dir", "work"],
        [SAMPLE, "-o", "-"],
        ["-", "--json"],
    ],
)
def test_what_does_not_run_distributed_is_refused(cli, arguments):
    result = cli("dedupe", *arguments, "--scheduler", "local", stdin="", code=2)
    assert "does not run distributed" in result.stderr


def test_an_address_without_a_scheduler(cli, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        result = cli("dedupe", SAMPLE, "--json", "--scheduler", address, code=1)
    assert "No Dask scheduler answers" in result.stderr


@pytest.mark.parametrize(
    "command",
    [
        "dedupe --annotate {}/ --keep max:stars --keep longest",
        "dedupe --annotate {}/all.parquet --against shards/0.jsonl",
        "split -o {} --stratify stars --sizes a=0.5,b=0.3,c=0.2",
    ],
)
def test_annotations_and_parts_are_those_of_one_process(client, cli, command):
    texts = families(2, count=400)
    rows = [{"text": text, "stars": at % 7, "docsim_kept": 1} for at, text in enumerate(texts)]
    for folder in ("shards", "ours", "theirs"):
        Path(folder).mkdir()
    for at, own in enumerate((rows[:100], [], rows[100:])):
        write_jsonl(f"shards/{at}.jsonl", own)
    cli(*command.format("ours").split(), "--threads", 2, "shards")
    cli(*command.format("theirs").split(), "--scheduler", client.scheduler.address, "shards")
    assert everything_in("theirs") == everything_in("ours") != {}

"""Beyond memory and beyond one process: bounded memory, Dask workers, and datatrove."""

import filecmp
import json
import os
import shutil
import sys
from operator import attrgetter
from pathlib import Path

from benchmarks import corpora
from benchmarks.dedupe import CLEAN, WORD_5, dedupe
from benchmarks.harness import DOCSIM, WORK, Run, mix_file, print_table, run_process, run_sections
from tests.clusters import dask_cluster
from tests.texts import SAMPLE


def memory(data: Path) -> None:
    large, unbounded = corpora.recombined(data, 10), WORK / "unbounded.jsonl"
    runs = {"The mix": dedupe(mix_file(data), *WORD_5)}
    runs["Ten times the mix"] = dedupe(large, *WORD_5, repeats=1)
    CLEAN.replace(unbounded)
    runs["The same, `--memory 1GB`"] = dedupe(large, *WORD_5, "--memory", "1GB", repeats=1)
    rows = [
        [
            name,
            f"{json.loads(run.stdout)['documents']:,}",
            f"{run.seconds:.1f}",
            f"{run.seconds / runs['The mix'].seconds:.1f}",
            f"{run.peak_bytes / 1e6:,.0f}",
        ]
        for name, run in runs.items()
    ]
    print_table("Bounded memory", ["Corpus", "Documents", "Seconds", "Ratio", "Peak MB"], rows)
    print(f"\nSame output with and without the bound: {filecmp.cmp(CLEAN, unbounded, False)}")
    unbounded.unlink()


def cosine(data: Path) -> None:
    corpus_of = {"The mix": mix_file(data), "Ten times the mix": corpora.recombined(data, 10)}
    rows, clean = [], WORK / "cosine-clean.jsonl"
    for (name, corpus), limit in zip(corpus_of.items(), ("700MB", "2GB"), strict=True):
        options = ["--method", "embedding", "--memory", limit, "--json"]
        run = run_process([*DOCSIM, "dedupe", corpus, "-o", clean, *options])
        clean.unlink()
        figures = run.peak_bytes / 1e6, json.loads(run.stdout)["removed"]
        rows.append([name, limit, f"{run.seconds:.1f}", *(f"{it:,.0f}" for it in figures)])
    print_table(
        "`--method embedding`", ["Corpus", "`--memory`", "Seconds", "Peak MB", "Removed"], rows
    )


def _short_texts(data: Path, limits: dict[int, str]) -> None:
    rows, first = [], None
    for count, limit in limits.items():
        command = [*DOCSIM, "dedupe", corpora.passages(data, count), "--memory", limit, "--json"]
        # The largest input and its work files leave no room for a copy.
        run = run_process([*command, "-o", CLEAN if count <= 10_000_000 else os.devnull])
        first, removed = first or run, json.loads(run.stdout)["removed"]
        times = f"{run.seconds:.1f}", f"{run.seconds / first.seconds:.1f}"
        rows.append([f"{count:,}", limit, *times, f"{run.peak_bytes / 1e6:,.0f}", f"{removed:,}"])
    header = ["Documents", "`--memory`", "Seconds", "Ratio", "Peak MB", "Removed"]
    print_table("Texts of 300 bytes", header, rows)


def short(data: Path) -> None:
    run_process([*DOCSIM, "dedupe", SAMPLE, "--json"])
    _short_texts(data, {1_000_000: "1GB", 10_000_000: "1GB"})


def largest(data: Path) -> None:
    """Only if `DOCSIM_LARGEST` gives a number of texts. Each takes about 550 bytes of disk."""
    if count := int(os.environ.get("DOCSIM_LARGEST", 0)):
        _short_texts(data, {count: "8GB"})


def on_workers(count: int, shards: Path, repeats: int = 1) -> Run:
    """The fastest of some runs on a cluster that is up, and has loaded docsim."""
    clean, runs = WORK / "clean-shards", []
    with dask_cluster(WORK, count) as client:
        command = [*DOCSIM, "dedupe", *WORD_5, "--json", "--scheduler", client.scheduler.address]
        run_process([*command, *[SAMPLE] * 4])
        for _ in range(repeats):
            shutil.rmtree(clean, ignore_errors=True)
            runs.append(run_process([*command, shards / "*.jsonl", "-o", f"{clean}/"]))
    return min(runs, key=attrgetter("seconds"))


def workers(data: Path) -> None:
    shards = corpora.sharded(corpora.recombined(data, 10), 16)
    # In turns, since a machine's speed drifts. A cluster's first run also pays for fresh memory.
    turns = [{count: on_workers(count, shards, repeats=3) for count in (1, 2)} for _ in range(2)]
    runs = {count: min((it[count] for it in turns), key=attrgetter("seconds")) for count in (1, 2)}
    rows = [
        [
            count,
            f"{run.seconds:.1f}",
            f"{runs[1].seconds / run.seconds:.2f}",
            f"{json.loads(run.stdout)['removed']:,}",
            f"{run.peak_bytes / 1e6:,.0f}",
        ]
        for count, run in runs.items()
    ]
    header = ["One-thread workers", "Seconds", "Speed-up", "Removed", "Client's peak MB"]
    print_table("Dask, ten times the mix in 16 files", header, rows)


def datatrove(data: Path) -> None:
    shards, work = corpora.sharded(mix_file(data), 8), WORK / "datatrove"
    ours = on_workers(2, shards)
    shutil.rmtree(work, ignore_errors=True)
    theirs = run_process([sys.executable, "-m", "benchmarks.peer_datatrove", shards, work, 2])
    kept = sum(path.read_bytes().count(b"\n") for path in (work / "clean").iterdir())
    rows = [
        [
            "docsim on two Dask workers",
            f"{ours.seconds:.1f}",
            1,
            f"{json.loads(ours.stdout)['kept']:,}",
        ],
        [
            "datatrove, two processes",
            f"{theirs.seconds:.1f}",
            f"{theirs.seconds / ours.seconds:.1f}",
            f"{kept:,}",
        ],
    ]
    print_table("The mix in 8 files", ["Tool", "Seconds", "Times ours", "Kept"], rows)


if __name__ == "__main__":
    sections = (memory, cosine, short, largest, workers, datatrove)
    run_sections(__doc__, {section.__name__: section for section in sections})

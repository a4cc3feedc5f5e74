"""The jobs around a dedupe: leaks across a split, the cost of annotations, and daily batches."""

import json
import shutil
import statistics
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet
from sklearn.model_selection import GroupShuffleSplit

import docsim
from benchmarks import corpora
from benchmarks.brute_force import all_pairs
from benchmarks.harness import (
    DOCSIM,
    WORK,
    Run,
    mix_file,
    print_table,
    read_rows,
    run_process,
    run_sections,
)

SEEDS = range(10)
TEST_SHARE = 0.2
ROUNDS = 7
DAYS = 10


def leaks(data: Path) -> None:
    sets = {
        "banking77": read_rows(data, "banking77/train") + read_rows(data, "banking77/test"),
        "reuters21578": read_rows(data, "reuters21578/docs"),
    }
    table = []
    for name, rows in sets.items():
        texts, deduped = [row["text"] for row in rows], docsim.dedupe(rows)
        pairs = all_pairs(texts, 0.7, deduped.summary["shingle"])
        first, second = np.array([pair[:2] for pair in pairs]).T
        ways = {
            "At random": [_by_groups(np.arange(len(rows)), seed) for seed in SEEDS],
            "By the clusters of `dedupe`": [_by_groups(deduped.cluster, seed) for seed in SEEDS],
            "`split`": [docsim.split(rows, seed=seed).part == "test" for seed in SEEDS],
        }
        if name == "banking77":
            splits = (docsim.split(rows, stratify="label", seed=seed) for seed in SEEDS)
            ways["`split --stratify label`"] = [it.part == "test" for it in splits]
        labels = np.unique([str(row.get("label")) for row in rows], return_inverse=True)[1]
        for way, masks in ways.items():
            leaked = [int(np.count_nonzero(it[first] != it[second])) for it in masks]
            size = max(abs(it.mean() - TEST_SHARE) for it in masks)
            shares = np.array([np.bincount(labels, it) / np.bincount(labels) for it in masks])
            of_label = f"{100 * np.abs(shares - TEST_SHARE).max():.1f}" * (name == "banking77")
            spread = f"{min(leaked)} to {max(leaked)}" if max(leaked) else 0
            table.append(
                [f"{name}, {len(pairs):,} pairs", way, spread, f"{100 * size:.2f}", of_label]
            )
    header = ["Set", "Split", "Pairs across parts", "Size off by", "A label's share off by"]
    print_table(f"Leaks in {len(SEEDS)} splits", header, table)


def _by_groups(groups: np.ndarray, seed: int) -> np.ndarray:
    splitter = GroupShuffleSplit(1, test_size=TEST_SHARE, random_state=seed)
    return np.isin(np.arange(len(groups)), next(splitter.split(groups, groups=groups))[1])


def annotate(data: Path) -> None:
    mix, table = mix_file(data), []
    rows = pyarrow.json.read_json(mix)
    pyarrow.csv.write_csv(rows, WORK / "mix-table.csv")
    pyarrow.parquet.write_table(rows, WORK / "mix-table.parquet")
    for corpus in (mix, WORK / "mix-table.csv", WORK / "mix-table.parquet"):
        kept, every = (WORK / f"{name}{corpus.suffix}" for name in ("kept", "annotated"))
        ways = [["-o", kept], ["--annotate", every], ["-o", kept, "--annotate", every]]
        runs: list[list[Run]] = [[] for _ in ways]
        for _ in range(ROUNDS):  # in turns, so that a busy moment slows all alike
            for own, outputs in zip(runs, ways, strict=True):
                kept.unlink(missing_ok=True)
                command = [*DOCSIM, "dedupe", corpus, "--json", *outputs]
                own.append(run_process(command, output=every))
        plain, *others = (statistics.median(run.seconds for run in own) for own in runs)
        peaks = (f"{max(run.peak_bytes for run in own) / 1e6:.0f}" for own in runs[:2])
        table.append(
            [corpus.suffix[1:], f"{plain:.2f}", *(f"{it / plain:.2f}" for it in others), *peaks]
        )
    header = [
        "Format",
        "`-o`, seconds",
        "`--annotate`, times that",
        "Both",
        "Peak MB, `-o`",
        "`--annotate`",
    ]
    print_table("Annotating the mix", header, table)


def memory(data: Path) -> None:
    corpus, output, table = corpora.short_texts(data, 3_000_000), WORK / "annotated.jsonl", []
    for flag in ("-o", "--annotate"):
        command = [*DOCSIM, "dedupe", corpus, "--memory", "600MB", "--json", flag, output]
        run = run_process(command, output=output)
        table.append([f"`{flag}`", f"{run.seconds:.1f}", f"{run.peak_bytes / 1e6:.0f}"])
    print_table("Three million short texts in 600 MB", ["Output", "Seconds", "Peak MB"], table)


def batches(data: Path) -> None:
    mix, folder, options = mix_file(data), WORK / "days", ["--shingle", "word:5", "--json"]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    lines, kept, runs = mix.read_bytes().splitlines(keepends=True), folder / "kept.jsonl", []

    def dedupe(corpus: Path, *more: object) -> tuple[Run, set[int]]:
        run = run_process([*DOCSIM, "dedupe", corpus, "-o", kept, *options, *more], output=kept)
        return run, {json.loads(line)["id"] for line in kept.read_bytes().splitlines()}

    for day, own in enumerate(np.array_split(np.arange(len(lines)), DAYS)):
        (batch := folder / f"{day}.jsonl").write_bytes(b"".join(lines[own[0] : own[-1] + 1]))
        runs.append(dedupe(batch, "--seen", folder / "seen.docsim"))
    whole, expected = dedupe(mix)
    found = set().union(*(ids for _, ids in runs))
    table = [
        ["One run", f"{whole.seconds:.2f}", f"{len(expected):,}", ""],
        [
            f"{DAYS} batches: the first, and the last",
            f"{runs[0][0].seconds:.2f}, {runs[-1][0].seconds:.2f}",
            f"{len(found):,}",
            len(found ^ expected),
        ],
    ]
    print_table("The mix in batches", ["", "Seconds", "Kept", "Kept by one only"], table)


if __name__ == "__main__":
    run_sections(
        __doc__, {"leaks": leaks, "annotate": annotate, "memory": memory, "batches": batches}
    )

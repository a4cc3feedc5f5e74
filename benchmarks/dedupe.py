"""Duplicate search: speed beside other tools, exactness, scripts, growth and crowds.

Daft runs in an environment of its own, which `make bench` sets up. DAFT_PYTHON names its Python.
"""

import gzip
import json
import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import IO

from benchmarks import corpora
from benchmarks.brute_force import pooled_pairs, true_pairs
from benchmarks.harness import (
    DOCSIM,
    WITH_EMPTY_CACHE,
    WORK,
    Run,
    by_turns,
    mix_file,
    print_table,
    run_process,
    run_sections,
    timed,
)
from benchmarks.peers import PEERS
from docsim.io.formats.streams import encoding_writer

WORD_5 = ["--shingle", "word:5", "--threshold", "0.8"]

CLEAN = WORK / "clean.jsonl"
PAIRS = WORK / "pairs.json"
_PARSERS = {
    "pyarrow": "import sys, pyarrow.json; pyarrow.json.read_json(sys.argv[1])",
    "json": "import sys, json; [json.loads(line) for line in open(sys.argv[1], 'rb')]",
}
_COPY = "import shutil, sys; shutil.copyfileobj(open(sys.argv[1], 'rb'), open(sys.argv[2], 'wb'))"
# The command line, which then prints the seconds that the safety net took to load and to run.
_TIMED_CHECKS = """
import importlib, time
import docsim.cli, docsim.duplicates.pipeline as pipeline

start = time.perf_counter()
for name in ("io.contents", "duplicates.safety.checks", "duplicates.safety.remedies"):
    importlib.reload(importlib.import_module(f"docsim.{name}"))
loading, check = time.perf_counter() - start, pipeline.check_removals

def timed(*arguments, **options):
    start = time.perf_counter()
    warnings = check(*arguments, **options)
    print(loading + time.perf_counter() - start, flush=True)
    return warnings

pipeline.check_removals = timed
docsim.cli.main()
"""


def dedupe(corpus: Path, *options: object, repeats: int = 3) -> Run:
    command = [*DOCSIM, "dedupe", corpus, "-o", CLEAN, "--json", *options]
    return run_process(command, repeats=repeats, output=CLEAN)


def our_pairs(corpus: Path) -> dict[tuple[int, int], float]:
    listed = run_process([*DOCSIM, "pairs", corpus, *WORD_5]).stdout.splitlines()
    return {(pair["a"], pair["b"]): pair["similarity"] for pair in map(json.loads, listed)}


def peer_pairs() -> set[tuple[int, int]]:
    return set(map(tuple, json.loads(PAIRS.read_text())))


def compared(
    run: Run, ours: Run, found: set[tuple[int, int]], truth: set[tuple[int, int]]
) -> list[str]:
    """Seconds, times ours, recall and precision."""
    shares = (f"{len(found & truth) / len(whole):.4f}" if found else "" for whole in (truth, found))
    return [f"{run.seconds:.2f}", f"{run.seconds / ours.seconds:.1f}", *shares]


def speed(data: Path) -> None:
    mix = mix_file(data)
    truth = true_pairs(mix, 0.8)

    def row(name: str, run: Run, found: Iterable[tuple[int, int]] = ()) -> list[str]:
        return [name, *compared(run, ours, set(found), set(truth))]

    ours = dedupe(mix, *WORD_5, "--clusters", WORK / "clusters.csv", repeats=5)
    scores = our_pairs(mix)
    rows = [row("docsim", ours, scores)]
    for name in PEERS:
        command = [sys.executable, "-m", "benchmarks.peers", name, mix, CLEAN, PAIRS]
        run = run_process(command, repeats=1 if name == "datasketch" else 2, output=CLEAN)
        rows.append(row(f"{name} {version(name)}", run, peer_pairs()))
    for name, code in _PARSERS.items():
        rows.append(
            row(
                f"only parsing, with {name}",
                run_process([sys.executable, "-c", code, mix], repeats=3),
            )
        )
    print_table("The mix", ["Tool", "Seconds", "Times ours", "Recall", "Precision"], rows)
    unequal = sum(truth.get(pair) != score for pair, score in scores.items())
    print(
        f"\nBrute force finds {len(truth):,} pairs; {unequal} of our {len(scores):,} scores differ."
    )


def daft(data: Path) -> None:
    if not (python := os.environ.get("DAFT_PYTHON")):
        print("\nDaft is left out, since DAFT_PYTHON is not set.")
        return
    mix, rows = mix_file(data), []
    cases = {"The mix": (mix, 7), "Ten times the mix": (corpora.recombined(data, 10), 3)}
    for name, (corpus, turns) in cases.items():
        found = set(our_pairs(corpus))  # which also brings the file into the page cache
        commands = {
            "docsim": [*DOCSIM, "dedupe", corpus, "-o", CLEAN, *WORD_5],
            "Daft": [python, "-m", "benchmarks.peer_daft", corpus, CLEAN, PAIRS],
            "only copying the file": [sys.executable, "-c", _COPY, corpus, CLEAN],
        }
        if corpus == mix:
            packed = [_gzipped(mix), "-o", f"{CLEAN}.gz"]
            commands["docsim, gzip in and out"] = [*DOCSIM, "dedupe", *packed, *WORD_5]
            commands["docsim, nothing compiled"] = [*WITH_EMPTY_CACHE, *commands["docsim"]]
        runs = dict(zip(commands, by_turns(list(commands.values()), turns, CLEAN), strict=True))
        pairs, peer = {"docsim": found, "Daft": peer_pairs()}, runs["Daft"]
        if corpus == mix:
            truth = set(true_pairs(mix, 0.8))
        else:
            truth = pooled_pairs(corpus, found | peer_pairs(), 0.8, corpora.COPY_ENDING)
        for tool, run in runs.items():
            seconds, _, *shares = compared(run, peer, pairs.get(tool, set()), truth)
            label = f"Daft {peer.stdout.strip()}" if run is peer else tool
            rows.append([name, label, seconds, f"{peer.seconds / run.seconds:.1f}", *shares])
    CLEAN.unlink()
    header = ["Corpus", "Tool", "Seconds", "Times as fast as Daft", "Recall", "Precision"]
    print_table("Beside Daft", header, rows)


def _gzipped(path: Path) -> Path:
    """A copy as the gzip program would make it."""
    if not (packed := path.with_name(path.name + ".gz")).exists():
        packed.write_bytes(gzip.compress(path.read_bytes(), 6))
    return packed


def writing(data: Path) -> None:
    """Ways to write the kept rows of the mix, of which every 64th is removed, on one thread."""
    content = (mix := mix_file(data)).read_bytes()
    ends = [0, *accumulate(map(len, content.splitlines(keepends=True)))]
    runs = [
        (ends[row + 1], ends[min(row + 64, len(ends) - 1)]) for row in range(0, len(ends) - 1, 64)
    ]
    blocks = [runs[first : first + 48] for first in range(0, len(runs), 48)]  # about 4 MB each
    space = memoryview(bytearray(max(block[-1][1] - block[0][0] for block in blocks)))

    def by_the_system(source: int, target: IO[bytes]) -> None:
        for start, end in runs:
            os.copy_file_range(source, target.fileno(), end - start, start)

    def run_by_run(source: int, target: IO[bytes]) -> None:
        for start, end in runs:
            target.write(space[: os.preadv(source, [space[: end - start]], start)])

    def aligned(source: int, target: IO[bytes]) -> None:
        write = encoding_writer(target, [])
        for block in blocks:
            size = 0
            for start, end in block:
                size += os.preadv(source, [space[size : size + end - start]], start)
            write(space[:size])

    def seconds(way: Callable[[int, IO[bytes]], None]) -> float:
        CLEAN.unlink(missing_ok=True)
        with mix.open("rb") as source, CLEAN.open("wb") as target:
            return timed(partial(way, source.fileno(), target))[0]

    ways = {"Read, and write aligned spans (ours)": aligned, "Read and write each run": run_by_run}
    if hasattr(os, "copy_file_range"):
        ways["`copy_file_range` for each run"] = by_the_system
    best = map(min, zip(*(list(map(seconds, ways.values())) for _ in range(9)), strict=True))
    rows = [[name, f"{1000 * it:.0f}"] for name, it in zip(ways, best, strict=True)]
    print_table("Writing the kept rows", ["Way", "ms"], rows)


def safety_net(data: Path) -> None:
    """The time of the checks on the removals, as a share of the process that they run in."""
    rows = []
    for name, options in {"No options": [], "word:5 at 0.8": WORD_5}.items():
        command = [sys.executable, "-c", _TIMED_CHECKS, "dedupe", mix_file(data), "-o", CLEAN]
        run = run_process([*command, "--json", *options], repeats=5, output=CLEAN)
        seconds, summary = map(json.loads, run.stdout.splitlines())
        figures = [f"{run.seconds:.2f}", f"{1000 * seconds:.0f}", f"{seconds / run.seconds:.1%}"]
        rows.append([name, *figures, len(summary["warnings"])])
    header = ["The mix", "Seconds", "Checks and their imports, ms", "Share", "Warnings"]
    print_table("The safety net", header, rows)


def scripts(data: Path) -> None:
    rates = {}
    for language in ("en", "ru", "el", "ar", "hi", "ko", "th", "ja", "zh"):
        corpus = corpora.language_file(data, language)
        rates[language] = corpus.stat().st_size / 1e6 / dedupe(corpus, *WORD_5, repeats=2).seconds
    rows = [
        ["MB a second", *(f"{rate:.0f}" for rate in rates.values())],
        ["Share of English", *(f"{rate / rates['en']:.2f}" for rate in rates.values())],
    ]
    print_table("Scripts", ["", *rates], rows)


def growth(data: Path) -> None:
    runs = {count: dedupe(corpora.short_texts(data, count), repeats=2) for count in (10**5, 10**6)}
    rows = [
        [f"{count:,}", f"{run.seconds:.2f}", f"{run.seconds / runs[10**5].seconds:.1f}"]
        for count, run in runs.items()
    ]
    print_table("Short texts at the defaults", ["Texts", "Seconds", "Ratio"], rows)


def crowds(_data: Path) -> None:
    cases = {
        "Copies of a notice": (corpora.notices("end"), corpora.unrelated(200)),
        "The same with distinct last words": (corpora.notices("end{}"), corpora.unrelated(200)),
        "One template plus own words": (corpora.templates(), corpora.unrelated(170)),
    }
    rows = []
    for name, (crowd, unrelated) in cases.items():
        baseline = dedupe(unrelated, *WORD_5, repeats=2).seconds
        for linkage in ("direct", "connected"):
            run = dedupe(crowd, *WORD_5, "--linkage", linkage, repeats=2)
            kept = json.loads(run.stdout)["kept"]
            rows.append(
                [name, linkage, f"{kept:,}", f"{run.seconds:.2f}", f"{run.seconds / baseline:.1f}"]
            )
    header = ["50,000 texts", "Linkage", "Kept", "Seconds", "Times unrelated texts"]
    print_table("Crowds", header, rows)


if __name__ == "__main__":
    sections = [speed, daft, writing, safety_net, scripts, growth, crowds]
    run_sections(__doc__, {section.__name__: section for section in sections})

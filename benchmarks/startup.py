"""Start-up: a run on three rows, first runs, other releases of Numba, and `docsim compile`.

NUMBA_PYTHONS names environments that differ only in Numba, which `make bench` sets up.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.dedupe import CLEAN, WORD_5
from benchmarks.harness import (
    DOCSIM,
    ROOT,
    WITH_EMPTY_CACHE,
    by_turns,
    corpus_file,
    mix_file,
    print_table,
    run_process,
    run_sections,
)
from tests.texts import SAMPLE

NEW = SAMPLE.with_name("new.jsonl")
# Two are near-duplicates, so that every stage runs.
THREE_ROWS = [
    "The parcel has not arrived, and the tracking page shows nothing.",
    "The parcel has still not arrived, and the tracking page shows nothing.",
    "My card was declined at the checkout.",
]


def _commands(data: Path) -> dict[str, list[object]]:
    commands = {
        "dedupe, three rows": ["dedupe", corpus_file("three", lambda: THREE_ROWS)],
        "dedupe, the mix": ["dedupe", mix_file(data), *WORD_5],
        "search, the sample": ["search", SAMPLE, "the bank refused my card"],
        "classify, the sample": ["classify", SAMPLE, NEW],
    }
    return {name: [*arguments, "-o", CLEAN] for name, arguments in commands.items()}


def three_rows(data: Path) -> None:
    commands = {
        f"`import {names}`": [sys.executable, "-c", f"import {names}"]
        for names in ("numpy, pyarrow", "numpy, pyarrow, click, llvmlite.binding")
    }
    commands["A dedupe of three rows"] = [*DOCSIM, *_commands(data)["dedupe, three rows"]]
    turns = [[it.seconds for it in by_turns(list(commands.values()), 1, CLEAN)] for _ in range(40)]
    rows: list[list[str]] = [[name] for name in commands]
    for seconds in (np.median(turns, axis=0), np.min(turns, axis=0)):
        for row, own in zip(rows, seconds, strict=True):
            row += [f"{1000 * own:.0f}", f"{own / seconds[0]:.2f}"]
    print_table("Starting", ["Process", "Median, ms", "Ratio", "Best, ms", "Ratio"], rows)


def first_run(data: Path) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        package = shutil.copytree(ROOT / "docsim", Path(folder, "docsim"))
        compiler = package / "core" / "kernels" / "compiler.py"
        compiler.write_text(
            compiler.read_text().replace("USES_SHORTCUT =", "USES_SHORTCUT = 0 and")
        )
        public = ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "docsim"]
        starts = [DOCSIM, [*WITH_EMPTY_CACHE, *DOCSIM], [*WITH_EMPTY_CACHE, *public]]
        for name, arguments in _commands(data).items():
            runs = by_turns([[*start, *arguments] for start in starts], 2, CLEAN)
            rows.append([name, *(f"{run.seconds:.1f}" for run in runs)])
    header = ["Command", "Compiled", "Nothing compiled", "The same without the shortcut"]
    print_table("First run, in seconds", header, rows)


def numba(data: Path) -> None:
    if not (pythons := os.environ.get("NUMBA_PYTHONS", "").split()):
        print("\nOther releases of Numba are left out, since NUMBA_PYTHONS is not set.")
        return
    rows, ask = [], "import numba; print('Numba', numba.__version__)"
    for name, arguments in _commands(data).items():
        runs = by_turns([[python, "-m", "docsim", *arguments] for python in pythons], 11, CLEAN)
        ratio = f"{runs[0].seconds / runs[-1].seconds:.2f}"
        rows.append([name, *(f"{1000 * run.seconds:.0f}" for run in runs), ratio])
    releases = [run_process([python, "-c", ask]).stdout.strip() for python in pythons]
    print_table("Warm runs, in ms", ["Command", *releases, "Ratio"], rows)


def compile_all(_data: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        run = run_process([*DOCSIM, "compile"], environment={"NUMBA_CACHE_DIR": cache})
        sizes = [file.stat().st_size for file in Path(cache).rglob("*.kernel")]
    row = [str(len(sizes)), f"{run.seconds:.0f}", f"{sum(sizes) / 1e6:.1f}"]
    print_table("docsim compile", ["Kernels", "Seconds", "MB"], [row])


if __name__ == "__main__":
    sections = [three_rows, first_run, numba, compile_all]
    run_sections(__doc__, {section.__name__: section for section in sections})

"""What every benchmark shares: the data folder, the mix, timing and the printed table."""

import argparse
import compileall
import gzip
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
WORK = ROOT / "build" / "benchmarks"
DOCSIM = [sys.executable, "-m", "docsim"]
_IN_EMPTY_CACHE = 'export NUMBA_CACHE_DIR=$(mktemp -d); "$@" && rm -r "$NUMBA_CACHE_DIR"'
WITH_EMPTY_CACHE = ["sh", "-c", _IN_EMPTY_CACHE, "sh"]
"""The start of a command that finds no kernel compiled."""
MIX_PARTS = ["imdb-100k/docs", "20newsgroups/train", "20newsgroups/test", "reuters21578/docs"]


def run_sections(description: str | None, sections: Mapping[str, Callable[[Path], None]]) -> None:
    """The command line of a benchmark: the data folder, then the sections to run (default all)."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of data sets; see docs/benchmarks.md")
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(sections)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    WORK.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ROOT / "docsim", quiet=1)  # as an install does
    for name in arguments.sections or sections:
        sections[name](arguments.data)


def read_rows(data: Path, name: str) -> list[dict[str, Any]]:
    """The rows of a set's file, such as `r8/train`."""
    with gzip.open(data / f"{name}.jsonl.gz") as lines:
        return [json.loads(line) for line in lines]


def read_texts(path: Path) -> list[str]:
    with path.open("rb") as lines:
        return [json.loads(line)["text"] for line in lines]


def corpus_file(name: str, make_texts: Callable[[], Iterable[str]]) -> Path:
    """A JSONL file of `id` and `text`, written the first time it is asked for."""
    path = WORK / f"{name}.jsonl"
    if not path.exists():
        partial = path.with_suffix(".partial")
        with partial.open("w", encoding="utf-8") as file:
            for row, text in enumerate(make_texts()):
                file.write(json.dumps({"id": row, "text": text}, ensure_ascii=False) + "\n")
        partial.rename(path)
    return path


def mix_file(data: Path) -> Path:
    """The mix: 140,424 reviews, posts and news stories in 188 MB."""
    return corpus_file(
        "mix", lambda: (row["text"] for part in MIX_PARTS for row in read_rows(data, part))
    )


def released_tree(commit: str) -> Path:
    """A folder with the package as it was at a commit, for `PYTHONPATH`."""
    folder = WORK / f"docsim-{commit}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "docsim"], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    stdout: str


# Linux counts a parent's peak memory into its child's, so a small process does the forking.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
open(sys.argv[1], "w").write(f"{time.perf_counter() - start} {peak}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run_process(
    command: Sequence[object],
    *,
    repeats: int = 1,
    environment: Mapping[str, str] | None = None,
    output: Path | None = None,
) -> Run:
    """Run a whole process `repeats` times, and return the fastest run.

    `output` is deleted before each, since replacing a large file times the disk.
    """
    runs = []
    for _ in range(repeats):
        for old in (output, Path(f"{output}.gz")) if output else ():
            old.unlink(missing_ok=True)
        with tempfile.NamedTemporaryFile("r") as figures:
            done = subprocess.run(
                [sys.executable, "-c", _LAUNCHER, figures.name, *map(str, command)],
                env={**os.environ, **(environment or {})},
                capture_output=True,
                text=True,
            )
            if done.returncode:
                raise RuntimeError(f"{command} failed:\n{done.stderr}")
            seconds, peak_bytes = figures.read().split()
        runs.append(Run(float(seconds), int(peak_bytes), done.stdout))
    return min(runs, key=lambda run: run.seconds)


def by_turns(
    commands: Sequence[Sequence[object]], turns: int, output: Path | None = None
) -> list[Run]:
    """Each command's fastest run. They take turns, so that a busy host slows all alike."""
    runs = [[run_process(command, output=output) for command in commands] for _ in range(turns)]
    return [min(own, key=lambda run: run.seconds) for own in zip(*runs, strict=True)]


def timed(work: Callable[[], Any], *, repeats: int = 1) -> tuple[float, Any]:
    """The fastest of `repeats` calls in seconds, and the last call's result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, ready for docs/benchmarks.md."""
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)

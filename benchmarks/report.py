"""What `dedupe --report` adds to a run, and how large its page gets."""

import json
from collections.abc import Iterator
from hashlib import blake2b
from pathlib import Path

from benchmarks.harness import (
    DOCSIM,
    WORK,
    corpus_file,
    mix_file,
    print_table,
    run_process,
    run_sections,
)

PAGE, CLEAN = WORK / "report.html", WORK / "report-clean.jsonl"


def measure(name: str, corpus: Path, rounds: int) -> None:
    """Runs with and without the report take turns, and the fastest of each counts."""
    plain = [*DOCSIM, "dedupe", corpus, "-o", CLEAN, "--json"]
    commands = [plain, [*plain, "--report", PAGE]]
    runs = [[run_process(command, output=CLEAN) for command in commands] for _ in range(rounds)]
    CLEAN.unlink()
    without, with_report = (min(run.seconds for run in same) for same in zip(*runs, strict=True))
    figures = {
        "Removed": f"{json.loads(runs[0][0].stdout)['removed']:,}",
        "Without": f"{without:.2f} s",
        "With --report": f"{with_report:.2f} s",
        "Added": f"{with_report / without - 1:.0%}",
        "Page": f"{PAGE.stat().st_size / 1e6:.2f} MB",
    }
    print_table(f"The report for {name}", list(figures), [list(figures.values())])


def mix(data: Path) -> None:
    measure("the mix", mix_file(data), rounds=5)


def clusters(_data: Path) -> None:
    def twins() -> Iterator[str]:
        for number in range(1_000_000):
            yield from [blake2b(str(number).encode(), digest_size=12).hexdigest()] * 2

    measure("a million clusters", corpus_file("million-clusters", twins), rounds=1)


if __name__ == "__main__":
    run_sections(__doc__, {"mix": mix, "clusters": clusters})

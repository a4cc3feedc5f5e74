"""What compiling adds to the first run of a command, and what `docsim compile` takes."""

import tempfile
from pathlib import Path

from benchmarks.dedupe import CLEAN, WORD_5
from benchmarks.harness import DOCSIM, WORK, mix_file, print_table, run_process, run_sections
from tests.texts import SAMPLE

NEW = SAMPLE.with_name("new.jsonl")
REPEATS = 2


def _cold_and_warm(command: list[object]) -> list[float]:
    """The seconds of a run with an empty cache, and of the next."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {"NUMBA_CACHE_DIR": cache}
        return [
            run_process(command, environment=environment, output=CLEAN).seconds for _ in range(2)
        ]


def first_run(data: Path) -> None:
    commands = {
        "dedupe, the mix": ["dedupe", mix_file(data), *WORD_5, "--clusters", WORK / "clusters.csv"],
        "dedupe, the sample": ["dedupe", SAMPLE],
        "search, the sample": ["search", SAMPLE, "the bank refused my card"],
        "classify, the sample": ["classify", SAMPLE, NEW],
    }
    rows = []
    for name, arguments in commands.items():
        runs = [_cold_and_warm([*DOCSIM, *arguments, "-o", CLEAN]) for _ in range(REPEATS)]
        cold, warm = map(min, zip(*runs, strict=True))
        rows.append([name, *(f"{seconds:.1f}" for seconds in (cold, warm, cold - warm))])
    print_table("First run, in seconds", ["Command", "Nothing compiled", "Compiled", "Extra"], rows)


def compile_all(_data: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        run = run_process([*DOCSIM, "compile"], environment={"NUMBA_CACHE_DIR": cache})
        sizes = [file.stat().st_size for file in Path(cache).rglob("*.kernel")]
    row = [str(len(sizes)), f"{run.seconds:.0f}", f"{sum(sizes) / 1e6:.1f}"]
    print_table("docsim compile", ["Kernels", "Seconds", "MB"], [row])


if __name__ == "__main__":
    run_sections(__doc__, {"first_run": first_run, "compile_all": compile_all})

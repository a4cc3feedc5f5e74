"""What compiling adds to the first run of a command."""

import tempfile
from pathlib import Path

from benchmarks.dedupe import CLEAN, WORD_5
from benchmarks.harness import DOCSIM, WORK, mix_file, print_table, run_process, run_sections
from tests.texts import SAMPLE

NEW = SAMPLE.with_name("new.jsonl")


def first_run(data: Path) -> None:
    commands = {
        "dedupe, the mix": ["dedupe", mix_file(data), *WORD_5, "--clusters", WORK / "clusters.csv"],
        "search, the sample": ["search", SAMPLE, "the bank refused my card"],
        "classify, the sample": ["classify", SAMPLE, NEW],
    }
    rows = []
    for name, arguments in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            command, environment = [*DOCSIM, *arguments, "-o", CLEAN], {"NUMBA_CACHE_DIR": cache}
            cold, warm = (
                run_process(command, repeats=repeats, environment=environment, output=CLEAN).seconds
                for repeats in (1, 2)
            )
        rows.append([name, *(f"{seconds:.1f}" for seconds in (cold, warm, cold - warm))])
    print_table("First run, in seconds", ["Command", "Nothing compiled", "Compiled", "Extra"], rows)


if __name__ == "__main__":
    run_sections(__doc__, {"first_run": first_run})

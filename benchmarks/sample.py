"""What a classifier learns from sampled rows, beside random ones and those of least margin."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import docsim
from benchmarks.harness import (
    DOCSIM,
    WORK,
    mix_file,
    print_table,
    read_rows,
    run_process,
    run_sections,
)

SETS = [
    *("banking77", "20newsgroups", "r8", "stackoverflow"),
    *("bbcsport", "sib200-en", "sms-spam", "wmd-twitter"),
]
HALF = 150
DRAWS, RANDOM_SAMPLES = 3, 2  # the latter in each draw
CLOSE_SETS, MANY_DRAWS = ["sib200-en", "wmd-twitter"], 20  # where three draws cannot tell
LARGEST_POOL, MOST_TESTED = 9000, 3100
LONG_TEXTS = {"20newsgroups": (6000, 1500)}  # smaller limits, for the time

Records = list[dict[str, Any]]


def train_and_test(data: Path, name: str) -> tuple[Records, Records]:
    """A set's two splits. Where it has none, every fifth row is for the test."""
    if (data / name / "docs.jsonl.gz").exists():
        rows = read_rows(data, f"{name}/docs")
        return [row for at, row in enumerate(rows) if at % 5], rows[::5]
    return read_rows(data, f"{name}/train"), read_rows(data, f"{name}/test")


def some_of(rows: Records, count: int, chance: np.random.Generator) -> Records:
    return [rows[at] for at in chance.permutation(len(rows))[:count]]


def texts_and_labels(rows: Records) -> tuple[list[str], list[Any]]:
    return [row["text"] for row in rows], [row["label"] for row in rows]


def accuracies(pool: Records, test: Records, chance: np.random.Generator) -> dict[str, float]:
    """The accuracy in % of the default classifier, for each way to choose its training rows."""
    texts, _ = texts_and_labels(pool)
    index = docsim.Index.build(texts)

    def fitted(*positions: Any) -> docsim.KNNClassifier:
        rows = [pool[at] for at in np.sort(np.concatenate(positions))]
        return docsim.KNNClassifier().fit(*texts_and_labels(rows))

    def score(model: docsim.KNNClassifier) -> float:
        return 100 * model.score(*texts_and_labels(test))

    def by_chance(n: int) -> float:
        samples = (chance.permutation(len(pool))[:n] for _ in range(RANDOM_SAMPLES))
        return float(np.mean([score(fitted(it)) for it in samples]))

    first = docsim.sample(index, HALF)
    model = fitted(first.position)
    second, likeliest = np.sort(model.predict_proba(texts))[:, -2:].T
    margins = np.where(first.kept, np.inf, likeliest - second)
    more = {
        "against": docsim.sample(index, HALF, against=first.filter(texts)).position,
        "model": docsim.sample(index, HALF, model=model).position,
        "least margin": np.argsort(margins, kind="stable")[:HALF],
    }
    return {
        f"{HALF} random": by_chance(HALF),
        f"{HALF} sampled": score(model),
        f"{2 * HALF} random": by_chance(2 * HALF),
        f"{2 * HALF} sampled": score(fitted(docsim.sample(index, 2 * HALF).position)),
        **{f"+{HALF} by {way}": score(fitted(first.position, it)) for way, it in more.items()},
    }


def labelling(data: Path) -> None:
    """Each draw takes a seeded 90% of the training split as its pool, in a new order."""
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    table = []
    for name, count in [*((it, DRAWS) for it in SETS), *((it, MANY_DRAWS) for it in CLOSE_SETS)]:
        (train, test), draws = train_and_test(data, name), []
        largest, most_tested = LONG_TEXTS.get(name, (LARGEST_POOL, MOST_TESTED))
        for chance in map(np.random.default_rng, range(count)):
            pool = some_of(train, min(len(train) * 9 // 10, largest), chance)
            draws.append(accuracies(pool, some_of(test, most_tested, chance), chance))
        means = np.mean([list(it.values()) for it in draws], axis=0)
        table.append([name, count, f"{len(pool):,}", *(f"{it:.1f}" for it in means)])
    title = "Test accuracy in %, by the rows that were labelled"
    print_table(title, ["Set", "Draws", "Pool", *draws[0]], table)


def speed(data: Path) -> None:
    output, table = WORK / "sample.jsonl", []
    for n in (10, 50_000):
        run = run_process([*DOCSIM, "sample", mix_file(data), "-n", n, "-o", output], output=output)
        table.append([f"{n:,}", f"{run.seconds:.1f}", f"{run.peak_bytes / 1e9:.1f}"])
    print_table("Sampling the mix", ["Rows", "Seconds", "Peak GB"], table)


if __name__ == "__main__":
    run_sections(__doc__, {"labelling": labelling, "speed": speed})

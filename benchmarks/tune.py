"""`docsim tune` on clusters that it did not see, and the cost of `tune` and `stats`."""

import json
import random
from pathlib import Path
from statistics import mean

from sklearn.metrics import adjusted_rand_score

import docsim
from benchmarks.harness import DOCSIM, mix_file, print_table, read_rows, run_process, run_sections

LABELLED = ["sysrev-stroke", "sysrev-haematology", "dblp-acm", "cora-citations", "pep-revisions"]


def held_out(data: Path) -> None:
    """Tune on a random half of the clusters and dedupe the other half, both ways round."""
    table, figures = [], []
    for name in LABELLED:
        rows = read_rows(data, f"{name}/docs")
        clusters = list(dict.fromkeys(row["cluster"] for row in rows))
        chosen = set(random.Random(0).sample(clusters, len(clusters) // 2))
        halves = [[row for row in rows if (row["cluster"] in chosen) == side] for side in (0, 1)]
        scores, settings = [], []
        for seen, unseen in (halves, halves[::-1]):
            tuning = docsim.tune(seen, cluster="cluster")
            texts, truth = [row["text"] for row in unseen], [row["cluster"] for row in unseen]
            default, tuned = (
                adjusted_rand_score(truth, docsim.dedupe(texts, **options).cluster)
                for options in ({}, tuning.settings)
            )
            scores.append((default, tuned, tuning.held_out_score))
            settings.append(" ".join(map(str, tuning.settings.values())))
        figures.append([mean(column) for column in zip(*scores, strict=True)])
        table.append([name, *(f"{figure:.3f}" for figure in figures[-1]), "; ".join(settings)])
    table.append(["mean", *(f"{mean(column):.3f}" for column in zip(*figures, strict=True)), ""])
    header = ["Set", "Defaults", "Tuned", "tune's own estimate", "Settings of the two halves"]
    print_table("Adjusted Rand index on unseen clusters", header, table)


def speed(data: Path) -> None:
    """Whole processes on the mix."""
    runs = {
        name: run_process([*DOCSIM, name, mix_file(data), "--json"], repeats=2)
        for name in ("dedupe", "tune", "stats")
    }
    base = runs["dedupe"].seconds
    table = [
        [name, f"{run.seconds:.2f}", f"{run.seconds / base:.2f}", run.peak_bytes // 10**6]
        for name, run in runs.items()
    ]
    print_table("Commands on the mix", ["Command", "Seconds", "Times dedupe's", "Peak MB"], table)
    table = []
    for level in json.loads(runs["tune"].stdout)["levels"]:
        result = docsim.dedupe(mix_file(data), threshold=level["threshold"])
        table.append([level["threshold"], level["removed"], result.summary["removed"]])
    print_table("Rows removed from the mix", ["Threshold", "Says tune", "By dedupe"], table)


if __name__ == "__main__":
    run_sections(__doc__, {"held-out": held_out, "speed": speed})

"""Representations and the saved index, on the mix.

tfidf      TF-IDF vectors against scikit-learn's TfidfVectorizer
index      whole processes: building, searching and adding to an index
additions  whole processes: adding to a jaccard index of the mix, and of ten times the mix
jaccard    Jaccard search by digests against the exact scan
"""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.corpora import recombined
from benchmarks.harness import (
    DOCSIM,
    WORK,
    corpus_file,
    mix_file,
    print_table,
    read_rows,
    read_texts,
    run_process,
    run_sections,
    timed,
)
from docsim import Index
from docsim.core.arrays import strings_from_list
from docsim.core.resources import format_size
from docsim.vectors.representation import Representation

QUERY = "a slow but moving film about an old fisherman and his daughter"


def tfidf(data: Path) -> None:
    """Both start from a list of Python strings and end with unit rows of sublinear TF-IDF."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts, chosen = read_texts(mix_file(data)), Representation(method="tfidf")
    chosen.fit(strings_from_list(texts[:100]))
    theirs, matrix = timed(
        lambda: TfidfVectorizer(sublinear_tf=True, dtype=np.float32).fit_transform(texts)
    )
    table = [["TfidfVectorizer", f"{theirs:.1f}", "1.0", f"{matrix.nnz:,}"]]
    for name, threads in (("docsim, one thread", 1), ("docsim, all cores", None)):
        ours, (_, rows) = timed(lambda n=threads: chosen.fit(strings_from_list(texts), threads=n))
        table.append([name, f"{ours:.1f}", f"{theirs / ours:.1f}", f"{len(rows.values):,}"])
    print_table("TF-IDF vectors of the mix", ["Tool", "Seconds", "Speed", "Entries"], table)


def index(data: Path) -> None:
    mix = mix_file(data)
    batch = corpus_file("batch", lambda: (row["text"] for row in read_rows(data, "r8/test")[:1000]))
    floor = run_process([sys.executable, "-c", "import numpy, pyarrow"], repeats=5).seconds
    table = []
    for method in ("hybrid", "jaccard"):
        path = WORK / f"mix-{method}.docsim"
        build = [*DOCSIM, "index", "build", "-o", path, "--method", method, "--json"]
        search, add = [*DOCSIM, "search", path, QUERY], [*DOCSIM, "index", "add", path, batch]
        run_process([*build, batch])  # fills the compilation cache
        built = run_process([*build, mix])
        searched, added = run_process(search, repeats=5), run_process(add)
        shutil.rmtree(path)
        table.append(
            [
                method,
                f"{built.seconds:.1f}",
                format_size(built.peak_bytes),
                format_size(json.loads(built.stdout)["bytes"]),
                f"{searched.seconds:.2f}",
                f"{searched.seconds / floor:.2f}",
                f"{added.seconds:.1f}",
            ]
        )
    header = ["Method", "Build, s", "Peak memory", "On disk", "Search, s", "Search / import"]
    title = f"An index of the mix (importing NumPy and pyarrow takes {floor:.2f} s)"
    print_table(title, [*header, "Add 1,000, s"], table)


def additions(data: Path) -> None:
    """The median of five batches with new ids. The indexes are kept, and grow a little each run."""
    texts = [row["text"] for row in read_rows(data, "r8/test")[:1000]]
    corpora, batch = {"mix": mix_file(data), "mix-10": recombined(data, 10)}, WORK / "added.jsonl"
    paths = {name: WORK / f"additions-{name}.docsim" for name in corpora}
    for name, path in paths.items():
        if not path.exists():
            build = [*DOCSIM, "index", "build", corpora[name], "-o", path, "--method", "jaccard"]
            run_process(build)
    runs = {name: [] for name in paths}
    for _ in range(1 + 5):  # the first fills the compilation cache
        for name, path in paths.items():
            rows = enumerate(texts, len(Index.load(path)))
            batch.write_text("".join(json.dumps({"id": id, "text": it}) + "\n" for id, it in rows))
            before = os.times()
            run = run_process([*DOCSIM, "index", "add", path, batch])
            cpu = sum(os.times()[2:4]) - sum(before[2:4])
            runs[name].append((run.seconds, cpu, run.peak_bytes))
    medians, table = {name: np.median(runs[name][1:], axis=0) for name in paths}, []
    for name, (seconds, cpu, peak) in medians.items():
        figures = (seconds, seconds / medians["mix"][0], cpu, cpu / medians["mix"][1])
        size = f"{len(Index.load(paths[name])):,}"
        table.append([name, size, *(f"{it:.2f}" for it in figures), format_size(int(peak))])
    header = ["Index", "Documents", "Seconds", "x mix", "CPU seconds", "x mix", "Peak memory"]
    print_table("Adding 1,000 documents to a jaccard index", header, table)


def jaccard(data: Path) -> None:
    """The queries are documents with a run of their words cut off, from a twentieth to most."""
    built, random = Index.build(mix_file(data), method="jaccard"), np.random.default_rng(1)
    picked = (built.texts[row].as_py().split() for row in random.choice(len(built), 300).tolist())
    queries = [
        " ".join(words[: 1 + int(len(words) * random.uniform(0.1, 0.95))]) for words in picked
    ]
    truth, bounds, table = built.search(queries, algorithm="exact"), (0.1, 0.3, 0.7), []
    for algorithm in ("exact", "sketch", "forest", "lsh"):
        found = built.search(queries, algorithm=algorithm).position
        is_found = (truth.position[:, :, None] == found[:, None, :]).any(axis=2)
        few = queries[: 2 if algorithm == "exact" else 50]
        seconds, _ = timed(lambda a=algorithm, few=few: [built.search(q, algorithm=a) for q in few])
        recalls = [f"{is_found[truth.similarity >= bound].mean():.3f}" for bound in bounds]
        table.append([algorithm, f"{1000 * seconds / len(few):.1f}", *recalls])
    header = ["Algorithm", "ms a query", *(f"Recall from {bound}" for bound in bounds)]
    print_table("Jaccard top 10 on the mix, one query at a time", header, table)


if __name__ == "__main__":
    run_sections(
        __doc__, {"tfidf": tfidf, "index": index, "additions": additions, "jaccard": jaccard}
    )

"""Topics, the neighbour graph and the map's layout, beside k-means, umap-learn and HDBSCAN."""

import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_mutual_info_score

import docsim
from benchmarks.corpora import short_texts
from benchmarks.harness import (
    DOCSIM,
    WORK,
    Run,
    corpus_file,
    mix_file,
    print_table,
    read_rows,
    read_texts,
    run_process,
    run_sections,
    timed,
)
from docsim.core.arrays import Array, Rows
from docsim.exploring.graph import NEIGHBORS, neighbor_graph
from docsim.index.index import contents_of
from docsim.neighbors import NeighborIndex

TOPIC_SETS = [
    "banking77/train",
    "20newsgroups/test",
    "r8/train",
    "bbcsport/train",
    "sib200-en/train",
    "stackoverflow/docs",
]
SEEDS = (1, 2, 3)
REPEATS = 2  # the first run also fills each side's cache of compiled code
PIPELINES = ("default", "new")
CHECKED = 2000  # rows whose true neighbours are searched


def vectors_of(texts: list[str], method: str) -> Rows:
    return contents_of(docsim.Index.build(texts, method=method)).vectors.fitted[1]


def true_neighbors(rows: Rows, k: int) -> tuple[Array, Array]:
    """Some rows, and the `k` nearest others of each."""
    some = np.random.default_rng(0).permutation(rows.size)[:CHECKED]
    found = NeighborIndex(rows, algorithm="exact").search(rows.take(some), k + 1).position
    others = np.argsort(found == some[:, None], axis=1, kind="stable")[:, :k]
    return some, np.take_along_axis(found, others, 1)


def share_found(found: Array, truth: Array) -> float:
    return float(
        np.mean([np.isin(true, own).mean() for own, true in zip(found, truth, strict=True)])
    )


def by_umap(task: str, pipeline: str, vectors: Array, repeats: int = 1) -> tuple[Run, Array]:
    np.save(source := WORK / "umap-in.npy", vectors)
    peer, target = [sys.executable, "-m", "benchmarks.peer_umap"], WORK / "umap-out.npy"
    return run_process([*peer, task, pipeline, source, target], repeats=repeats), np.load(target)


def set_file(data: Path, name: str) -> Path:
    return corpus_file(name.replace("/", "-"), lambda: (it["text"] for it in read_rows(data, name)))


def tenth_of_the_mix(data: Path) -> Path:
    return corpus_file("mix-tenth", lambda: read_texts(mix_file(data))[::10])


def topics(data: Path) -> None:
    table = []
    for name in TOPIC_SETS:
        rows = read_rows(data, name)
        texts, labels = [row["text"] for row in rows], [row["label"] for row in rows]
        n, dense = len(set(labels)), vectors_of(texts, "embedding").dense
        runs = [
            [
                docsim.topics(texts, seed=seed).topic,
                by_umap("topics", "new", dense)[1],
                docsim.topics(texts, n, seed=seed).topic,
                KMeans(n, n_init=10, random_state=seed).fit_predict(dense),
            ]
            for seed in SEEDS
        ]
        scores = [[adjusted_mutual_info_score(labels, found) for found in run] for run in runs]
        counts = [round(np.mean([run[at].max() + 1 for run in runs])) for at in (0, 1)]
        table.append((name.partition("/")[0], n, counts, np.mean(scores, axis=0)))
    print_table(
        "Topics: adjusted mutual information with the labels (topics found)",
        [
            "Set",
            "Labels",
            "docsim",
            "UMAP, HDBSCAN",
            "docsim, number given",
            "k-means, number given",
        ],
        [
            *(
                (name, n, f"{a:.3f} ({ours})", f"{b:.3f} ({theirs})", f"{c:.3f}", f"{d:.3f}")
                for name, n, (ours, theirs), (a, b, c, d) in table
            ),
            ("Mean", "", *(f"{it:.3f}" for it in np.mean([row[-1] for row in table], axis=0))),
        ],
    )


def graph(data: Path) -> None:
    mix, table = read_texts(mix_file(data)), []
    corpora = [("The mix", mix, method) for method in ("hybrid", "embedding", "tfidf", "bow")]
    for count in (100_000, 1_000_000):
        sentences = list(dict.fromkeys(read_texts(short_texts(data, count))))
        corpora.append(("Its sentences", sentences, "hybrid"))
    neighbor_graph(vectors_of(mix[::5], "hybrid"), 1, None)  # loads the kernels
    for name, texts, method in corpora:
        rows = vectors_of(texts, method)
        scan, (some, truth) = timed(lambda rows=rows: true_neighbors(rows, NEIGHBORS))
        seconds, found = timed(lambda rows=rows: neighbor_graph(rows, 1, None))
        recall = share_found(found.position[some], truth)
        exact = scan * rows.size / CHECKED
        table.append(
            (name, f"{rows.size:,}", method, f"{recall:.1%}", f"{seconds:.1f}", f"{exact:,.0f}")
        )
    header = ["Corpus", "Rows", "Method", "True neighbours found", "Seconds", "Exact, projected"]
    print_table("The graph of 20 neighbours", header, table)


def speed(data: Path) -> None:
    mix, output = mix_file(data), WORK / "topics.parquet"
    dense = vectors_of(read_texts(mix), "embedding").dense
    peers = {it: by_umap("topics", it, dense, REPEATS)[0] for it in PIPELINES}
    table = [
        (
            f"UMAP's {name} pipeline, HDBSCAN",
            "vectors",
            f"{run.seconds:.1f}",
            gigabytes(run),
            *[""] * 3,
        )
        for name, run in peers.items()
    ]
    for method, start in (("embedding", "index"), ("hybrid", "index"), ("hybrid", "texts")):
        runs = []
        for source in (mix, tenth_of_the_mix(data)):
            if start == "index":
                docsim.Index.build(source, method=method).save(WORK / "explored.docsim")
            given = WORK / "explored.docsim" if start == "index" else source
            command = [*DOCSIM, "topics", given, "--method", method, "-o", output]
            runs.append(run_process(command, repeats=REPEATS, output=output))
        ours, tenth = runs
        ratios = [
            *(it.seconds / ours.seconds for it in peers.values()),
            ours.seconds / tenth.seconds,
        ]
        figures = f"{ours.seconds:.1f}", gigabytes(ours), *(f"{it:.1f}" for it in ratios)
        table.append((f"`topics`, `{method}`", start, *figures))
    faster = [f"Times as fast as the {it}" for it in PIPELINES]
    header = ["Run", "From", "Seconds", "Peak GB", *faster, "Times that of a tenth"]
    print_table("Topics of the mix", header, table)


def gigabytes(run: Run) -> str:
    return f"{run.peak_bytes / 1e9:.2f}"


def layout(data: Path) -> None:
    corpora = {name.partition("/")[0]: set_file(data, name) for name in TOPIC_SETS}
    page, points, table = WORK / "map.html", WORK / "map.parquet", []
    for name, corpus in (corpora | {"The mix": mix_file(data)}).items():
        texts, row = read_texts(corpus), [name]
        ours = run_process([*DOCSIM, "explore", corpus, "-o", page], repeats=REPEATS, output=page)
        dense = vectors_of(texts, "embedding").dense
        peers, maps = zip(*(by_umap("map", it, dense, REPEATS) for it in PIPELINES), strict=True)
        for method in ("embedding", "hybrid"):
            run_process([*DOCSIM, "explore", corpus, "--method", method, "-o", points])
            own = np.column_stack(pq.read_table(points, columns=["x", "y"]).columns)
            some, truth = true_neighbors(vectors_of(texts, method), 10)
            nearest = (KDTree(it).query(it[some], 11)[1] for it in (own, *maps))
            kept, *theirs = (share_found(found, truth) for found in nearest)
            row += [f"{kept:.1%}, {max(theirs):.1%}" if method == "embedding" else f"{kept:.1%}"]
        table.append([*row, *(f"{run.seconds:.1f}" for run in (ours, *peers))])
    kept = ["Kept of `embedding`: docsim, umap-learn", "Kept of `hybrid`"]
    times = ["`explore`, s", *(f"umap-learn's {it}, s" for it in PIPELINES)]
    print_table("The map", ["Set", *kept, *times], table)


if __name__ == "__main__":
    run_sections(__doc__, {"topics": topics, "graph": graph, "speed": speed, "layout": layout})

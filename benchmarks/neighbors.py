"""Neighbour search on the mix: recall against speed, exact search, and the rules of `auto`."""

import json
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from benchmarks.harness import WORK, mix_file, print_table, read_texts, run_sections, timed
from docsim.core.arrays import Rows, strings_from_list
from docsim.core.resources import thread_count
from docsim.lsh import Hyperplane
from docsim.neighbors.index import NeighborIndex, built_arrays, restore_index
from docsim.vectors.representation import Representation

K = 10
QUERIES = 300
PICTURE = Path(__file__).parent.parent / "docs" / "images" / "recall.png"


@cache
def mix_vectors(data: Path, method: str) -> tuple[Rows, Rows, Rows]:
    """The indexed documents; others, held out as queries; and those others' first 12 words."""
    path = WORK / f"neighbors-{method}.npz"
    if not path.exists():
        texts = read_texts(mix_file(data))
        model, rows = Representation(method=method).fit(strings_from_list(texts))
        # Peers have no cosine for a blank document.
        usable = np.flatnonzero(np.diff(rows.indptr) + rows.dense.any(axis=1))
        held = np.random.default_rng(0).choice(usable, QUERIES, replace=False)
        openings = strings_from_list(" ".join(texts[row].split()[:12]) for row in held)
        parts = rows.take(np.setdiff1d(usable, held)), rows.take(held), model.transform(openings)
        np.savez(path, *(field for part in parts for field in part))
    with np.load(path) as saved:
        fields = iter(saved.values())
        return tuple(Rows(*(next(fields) for _ in Rows._fields)) for _ in range(3))


class Trial:
    """Asks searches for the top 10, one query at a time, and marks their answers."""

    def __init__(self, vectors: np.ndarray, queries: np.ndarray) -> None:
        self.vectors, self.queries = vectors, queries
        exact = NeighborIndex(vectors, algorithm="exact").search(queries, K)
        self._least = 1 - exact.distance[:, -1] - 1e-5  # a tie with the tenth is as good

    def run(self, search, count: int = QUERIES) -> tuple[float, float]:
        """Recall, and queries a second."""
        queries = self.queries[:count]
        search(queries[:1])
        seconds, hits = timed(lambda: [np.ravel(search(query[None])) for query in queries])
        similarities = np.einsum("qkd,qd->qk", self.vectors[np.array(hits)], queries)
        return float((similarities >= self._least[:count, None]).mean()), count / seconds

    def numpy_scan(self, query: np.ndarray) -> np.ndarray:
        return np.argpartition(self.vectors @ query[0], -K)[-K:]


def top(index: NeighborIndex):
    return lambda query: index.search(query, K).position


def sketch(data: Path) -> None:
    """The default search against NumPy, in turns, so that both meet the same machine."""
    vectors, documents, openings = (rows.dense for rows in mix_vectors(data, "embedding"))
    trial, short = Trial(vectors, documents), Trial(vectors, openings)
    default = NeighborIndex(vectors)
    quicker = restore_index(vectors, built_arrays(default), recall=0.96)
    cores = thread_count(None)
    searches = {
        "NumPy scan, 1 core": (trial.numpy_scan, 25, 1),
        f"NumPy scan, {cores} cores": (trial.numpy_scan, 25, cores),
        f"docsim default ({default.algorithm}), 1 core": (top(default), QUERIES, 1),
        "docsim, recall=0.96, 1 core": (top(quicker), QUERIES, 1),
    }
    runs = {name: [] for name in searches}
    for _ in range(5):
        for name, (search, count, threads) in searches.items():
            with threadpool_limits(threads):
                runs[name].append(trial.run(search, count))
    medians = {name: np.median(figures, axis=0) for name, figures in runs.items()}
    scans = [speed for _, speed in list(medians.values())[:2]]
    print_table(
        "Embedding top 10, one query at a time",
        ["Search", "Recall", "Recall, 12-word queries", "ms", "x 1-core scan", "x all-core scan"],
        [
            [
                name,
                f"{found:.3f}",
                f"{short.run(*searches[name][:2])[0]:.3f}",
                f"{1000 / speed:.2f}",
                *(f"{speed / scan:.1f}" for scan in scans),
            ]
            for name, (found, speed) in medians.items()
        ],
    )


def graph(data: Path) -> None:
    """Build usearch's graph, which takes longer than all the rest, and keep it for `recall`."""
    from usearch.index import Index

    vectors = mix_vectors(data, "embedding")[0].dense
    index = Index(ndim=vectors.shape[1], metric="cos", dtype="i8")
    seconds, _ = timed(lambda: index.add(np.arange(len(vectors)), vectors))
    index.save(WORK / "neighbors.usearch")
    (WORK / "neighbors.usearch.json").write_text(json.dumps(seconds))


def our_curves(trial: Trial) -> Iterator[tuple]:
    """Name, build seconds, bytes beyond the vectors, and (recall, speed) at each setting."""
    for algorithm, recalls, count in [
        ("exact", [0.99], 30),
        ("sketch", [0.8, 0.9, 0.95, 0.99], QUERIES),
        ("lsh", [0.5, 0.75, 0.9], 100),
        ("forest", [0.5, 0.75, 0.9], 100),
    ]:
        NeighborIndex(trial.vectors[:500], algorithm=algorithm)  # loads the compiled code
        build = partial(restore_index, trial.vectors, algorithm=algorithm)
        seconds, index = timed(partial(build, {}, recall=recalls[-1]))
        arrays = built_arrays(index)
        points = [trial.run(top(build(arrays, recall=wanted)), count) for wanted in recalls]
        yield f"docsim {algorithm}", seconds, sum(a.nbytes for a in arrays.values()), points
    few = trial.queries[:1]
    tree = NeighborIndex(trial.vectors, algorithm="kdtree")
    seconds, _ = timed(lambda: tree.search(few, K))
    size = sum(array.nbytes for array in tree._search._tree.get_arrays())
    yield "docsim kdtree", seconds, size, [trial.run(top(tree), 5)]


def peer_curves(data: Path, trial: Trial) -> Iterator[tuple]:
    import faiss
    from usearch.index import Index

    vectors = trial.vectors
    yield "NumPy scan", 0, 0, [trial.run(trial.numpy_scan, 30)]
    flat = faiss.IndexFlatIP(vectors.shape[1])
    seconds, _ = timed(lambda: flat.add(vectors))
    yield "faiss flat", seconds, 0, [trial.run(lambda query: flat.search(query, K)[1], 30)]

    refined = faiss.IndexRefineFlat(faiss.IndexLSH(vectors.shape[1], 512))
    seconds, _ = timed(lambda: refined.add(vectors))
    faiss.omp_set_num_threads(1)  # for one query, more threads only add their start-up
    points = []
    for refined.k_factor in (5, 15, 40, 120):
        points.append(trial.run(lambda query: refined.search(query, K)[1], 150))
    yield "faiss LSH, rescored", seconds, len(vectors) * 512 // 8, points

    path = WORK / "neighbors.usearch"
    if not path.exists():
        graph(data)
    index = Index.restore(path)

    def rescored(query: np.ndarray) -> np.ndarray:
        rows = index.search(query[0], 2 * K, threads=1).keys
        return rows[np.argsort(vectors[rows] @ query[0])[-K:]]

    points = [trial.run(rescored) for index.expansion_search in (20, 48, 128, 384)]
    seconds = json.loads(path.with_suffix(".usearch.json").read_text())
    yield "usearch int8, rescored", seconds, path.stat().st_size, points


def recall(data: Path) -> None:
    trial = Trial(*(rows.dense for rows in mix_vectors(data, "embedding")[:2]))
    curves = [
        (name, f"{seconds:.1f}", round(size / len(trial.vectors)), points)
        for name, seconds, size, points in (*our_curves(trial), *peer_curves(data, trial))
    ]
    print_table(
        "Embedding top 10: recall against speed",
        ["Index", "Build, s", "Bytes a document beyond its vector", "Recall at queries a second"],
        [
            [*facts, ", ".join(f"{found:.3f} at {speed:,.0f}" for found, speed in points)]
            for *facts, points in curves
        ],
    )
    plot(curves, trial.vectors.shape)


def plot(curves: list[tuple], shape: tuple[int, int]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 4.8), layout="constrained")
    axes = figure.subplots()
    for (name, seconds, size, points), marker in zip(curves, "osD^v+xP*", strict=True):
        axes.plot(
            *zip(*points, strict=True),
            marker=marker,
            markersize=7,
            linestyle="" if len(points) == 1 else "-" if name.startswith("docsim") else "--",
            label=f"{name}\n{seconds} s, {size:,} B",
        )
    axes.set(xlabel="Recall of the true top 10", ylabel="Queries a second", yscale="log")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set_title(f"{shape[0]:,} embeddings of {shape[1]} dimensions, one query at a time")
    axes.grid(which="both", alpha=0.2)
    figure.legend(
        loc="outside right center", title="Build time, extra bytes\na document", frameon=False
    )
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)


def tfidf(data: Path) -> None:
    """Exact search on both sides, with all cores allowed."""
    from sklearn.neighbors import NearestNeighbors

    vectors, queries = (
        scipy.sparse.csr_matrix((rows.values, rows.indices, rows.indptr), (rows.size, rows.columns))
        for rows in mix_vectors(data, "tfidf")[:2]
    )
    NeighborIndex(vectors[:100]).search(queries[:1])

    def build() -> NeighborIndex:
        index = NeighborIndex(vectors)
        index.search(queries[:1])
        return index

    our_build, ours = timed(build)
    their_build, theirs = timed(lambda: NearestNeighbors(metric="cosine", n_jobs=-1).fit(vectors))
    our_all, hits = timed(lambda: ours.search(queries, K), repeats=2)
    their_all, (distances, _) = timed(lambda: theirs.kneighbors(queries, K))
    their_all = min(their_all, timed(lambda: theirs.set_params(n_jobs=1).kneighbors(queries, K))[0])
    np.testing.assert_allclose(hits.distance, distances, atol=1e-5)
    our_one = timed(lambda: [ours.search(query, K) for query in queries[:100]])[0] / 100
    their_one = timed(lambda: [theirs.kneighbors(query, K) for query in queries[:3]])[0] / 3
    print_table(
        "Exact TF-IDF top 10",
        ["Work", "docsim, s", "NearestNeighbors, s", "Ratio"],
        [
            [name, f"{our:.4f}", f"{their:.3f}", f"{their / our:.1f}"]
            for name, our, their in [
                ("One query", our_one, their_one),
                (f"{QUERIES} queries at once", our_all, their_all),
                ("The same with building", our_build + our_all, their_build + their_all),
            ]
        ],
    )


def bulk(data: Path) -> None:
    """What classification and cosine dedupe ask of these packages."""
    dense, sparse = (mix_vectors(data, method)[0] for method in ("embedding", "tfidf"))
    half = np.float32(np.sqrt(0.5))
    hybrid = sparse._replace(values=sparse.values * half, dense=dense.dense * half)
    planes, table = Hyperplane(2048), []
    for name, rows in [("embedding", dense), ("tfidf", sparse), ("hybrid", hybrid)]:
        known, new = rows.take(slice(100_000, 111_000)), rows.take(slice(111_000, 118_500))
        NeighborIndex(known).search(new.take(slice(0, 10)))
        planes.sketch(new.take(slice(0, 10)))
        search, _ = timed(lambda known=known, new=new: NeighborIndex(known).search(new, 128))
        hashing, _ = timed(partial(planes.sketch, rows))
        table.append([name, f"{search:.2f}", f"{hashing:.2f}"])
    header = ["Vectors", "Exact top 128 of 7,500 among 11,000, s", "2,048 bits for the mix, s"]
    print_table("Many vectors at once", header, table)


def auto(data: Path) -> None:
    """Where the tree and the sketch overtake the scan."""
    random, table = np.random.default_rng(0), []

    def milliseconds(vectors, batches, **options) -> str:
        index = NeighborIndex(vectors, **options)
        index.search(batches[0], K)
        seconds, _ = timed(lambda: [index.search(batch, K) for batch in batches])
        return f"{1000 * seconds / sum(map(len, batches)):.3f}"

    for size, width in [(4096, 8), (100_000, 4), (100_000, 8), (100_000, 12)]:
        vectors, queries = (random.normal(size=(n, width)).astype("f4") for n in (size, 300))
        run = partial(milliseconds, vectors, [queries], metric="euclidean", threads=1)
        times = [run(algorithm=name) for name in ("exact", "kdtree")]
        table.append([f"{size:,} x {width} Gaussian", "at once", *times, ""])
    vectors, queries = (rows.dense for rows in mix_vectors(data, "embedding")[:2])
    for size in (10_000, 50_000):
        some = vectors[random.choice(len(vectors), size, replace=False)]
        for how, batches in [("singly", queries[:60, None]), ("at once", [queries[:256]])]:
            run = partial(milliseconds, some, batches, threads=1)
            scan, sketched = (run(algorithm=name) for name in ("exact", "sketch"))
            table.append([f"{size:,} embeddings", how, scan, "", sketched])
    header = ["Vectors", "Queries", "exact", "kdtree", "sketch"]
    print_table("Milliseconds a query, on one core", header, table)


if __name__ == "__main__":
    run_sections(
        __doc__,
        {section.__name__: section for section in (sketch, graph, recall, tfidf, bulk, auto)},
    )

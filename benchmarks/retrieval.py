"""Ranking for queries, against bm25s.

quality  nDCG@10 on cranfield and scifact
encoder  the same with all-MiniLM-L6-v2, which it downloads and runs on 6,581 abstracts
rerank   nDCG@10 of --rerank soft and wmd, and the time that soft adds
speed    queries on the mix, against bm25s with its Numba back end
"""

import shutil
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import Stemmer

from benchmarks.harness import (
    WORK,
    mix_file,
    print_table,
    read_rows,
    read_texts,
    run_sections,
    timed,
)
from docsim import DocsimWarning, Index
from docsim.core.resources import thread_count

SETS = ("cranfield", "scifact")
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
K = 10

Ranker = Callable[[list[str], list[str]], np.ndarray]
"""From documents and queries to the positions of each query's best `K`."""


class Peer:
    """bm25s as its README sets it up: English stop words, and PyStemmer."""

    def __init__(self, texts: list[str], backend: str = "numpy") -> None:
        import bm25s  # the other sections run without it

        self._bm25s, self._stemmer = bm25s, Stemmer.Stemmer("english")
        self._index = bm25s.BM25(backend=backend)
        self._index.index(self._tokenize(texts), show_progress=False)

    def search(self, queries: str | list[str], threads: int = 1) -> np.ndarray:
        tokens = self._tokenize(queries)
        return self._index.retrieve(tokens, k=K, n_threads=threads, show_progress=False).documents

    def _tokenize(self, texts: str | list[str]) -> Any:
        return self._bm25s.tokenize(
            texts, stopwords="en", stemmer=self._stemmer, show_progress=False
        )


def ours(texts: list[str], queries: list[str], rerank: Any = None, **options: Any) -> np.ndarray:
    return Index.build(texts, **options).search(queries, K, rerank=rerank).position


def ndcg(data: Path, name: str, rank: Ranker) -> float:
    """The mean nDCG@10 in per cent, over the queries that have a relevant document."""
    documents, queries = read_rows(data, f"{name}/docs"), read_rows(data, f"{name}/queries")
    gains: dict[str, dict[str, int]] = defaultdict(dict)
    for row in read_rows(data, f"{name}/qrels"):
        if row["relevance"] > 0:
            gains[row["query"]][row["id"]] = row["relevance"]
    queries = [query for query in queries if query["id"] in gains]
    found = rank([row["text"] for row in documents], [row["text"] for row in queries])
    discounts, scores = 1 / np.log2(np.arange(K) + 2), []
    for query, positions in zip(queries, found, strict=True):
        relevant = gains[query["id"]]
        got = [relevant.get(documents[position]["id"], 0) for position in positions]
        ideal = sorted(relevant.values(), reverse=True)[:K]
        scores.append(np.dot(got, discounts) / np.dot(ideal, discounts[: len(ideal)]))
    return 100 * float(np.mean(scores))


def print_quality(title: str, data: Path, rankers: Mapping[str, Ranker]) -> None:
    table = []
    for name, rank in rankers.items():
        scores = [ndcg(data, each, rank) for each in SETS]
        table.append([name, *(f"{score:.2f}" for score in (*scores, np.mean(scores)))])
    print_table(title, ["Method", *SETS, "Mean"], table)


def quality(data: Path) -> None:
    rankers: dict[str, Ranker] = {"bm25s": lambda texts, queries: Peer(texts).search(queries)}
    for method, options in [
        ("hybrid", {}),
        ("bm25", {}),
        ("bm25", {"stem": "none"}),
        ("bm25", {"stop_words": "english"}),
        ("bm25+embedding", {}),
        ("bm25+embedding", {"stop_words": "english"}),
    ]:
        flags = "".join(f" --{name.replace('_', '-')} {value}" for name, value in options.items())
        rankers[f"`{method}{flags}`"] = partial(ours, method=method, **options)
    print_quality("nDCG@10 in %", data, rankers)


def encoder(data: Path) -> None:
    methods = ("embedding", "bm25+embedding")
    rankers = {f"`{name}`": partial(ours, method=name, encoder=ENCODER) for name in methods}
    print_quality(f"nDCG@10 in %, with {ENCODER}", data, rankers)


def rerank(data: Path) -> None:
    """Times are of a warm index, which has already looked up its candidates' word vectors."""
    warnings.simplefilter("ignore", DocsimWarning)  # that wmd does not suit short queries
    methods = ("hybrid", "bm25+embedding")
    rankers = {
        f"`{method}{f' --rerank {name}' if name else ''}`": partial(
            ours, method=method, rerank=name
        )
        for method in (*methods, "bm25")
        for name in (None, "soft", "wmd")
    }
    print_quality("Re-ranking, nDCG@10 in %", data, rankers)
    corpora = {
        name: [
            [row["text"] for row in read_rows(data, f"{name}/{it}")] for it in ("docs", "queries")
        ]
        for name in SETS
    }
    texts, queries = _mix_with_queries(data)
    table = []
    for name, (documents, asked) in (corpora | {"the mix": [texts, queries[:200]]}).items():
        for method in methods:
            index, row = Index.build(documents, method=method), [name, f"`{method}`"]
            for batches in (asked, [asked]):
                searches = (partial(index.search, k=K, rerank=it) for it in (None, "soft"))
                alone, soft = (_milliseconds(search, batches)[0] for search in searches)
                row += [f"{alone:.2f}", f"{soft:.2f}", f"{soft / alone:.1f}"]
            table.append(row)
    header = ["Corpus", "Method", "One at a time", "With soft", "Ratio"]
    print_table("Ms a query", [*header, "In a batch", "With soft", "Ratio"], table)


def _mix_with_queries(data: Path) -> tuple[list[str], list[str]]:
    """The mix, and 1,000 queries that are 12 words of random documents."""
    texts, random = read_texts(mix_file(data)), np.random.default_rng(1)
    queries = []
    for row in random.choice(len(texts), 1000).tolist():
        words = texts[row].split()
        start = random.integers(max(len(words) - 12, 1))
        queries.append(" ".join(words[start : start + 12]))
    return texts, queries


def speed(data: Path) -> None:
    """Both go from strings to the best ten."""
    texts, queries = _mix_with_queries(data)
    peer, table = Peer(texts, "numba"), []
    Index.build(texts, method="bm25").save(WORK / "mix-bm25.docsim")
    for threads in (1, thread_count(None)):
        index = Index.load(WORK / "mix-bm25.docsim", threads=threads)
        searches = (partial(peer.search, threads=threads), partial(index.search, k=K))
        for name, batches in [
            ("1,000 at once", [queries]),
            ("300, one at a time", queries[:300]),
        ]:
            theirs, mine = (_milliseconds(search, batches) for search in searches)
            ratios = (f"{ratio:.2f}" for ratio in theirs / mine)
            table.append([name, threads, f"{mine[0]:.2f}", f"{theirs[0]:.2f}", *ratios])
    shutil.rmtree(WORK / "mix-bm25.docsim")
    header = ["Queries", "Threads", "docsim, ms a query", "bm25s", "Speed", "By processor time"]
    print_table("BM25 top 10 on the mix", header, table)


def _milliseconds(search: Callable[[Any], Any], batches: list[Any]) -> np.ndarray:
    """A query's wall-clock time (the best of three rounds) and processor time (their mean)."""
    search(batches[0])  # compiles, and pages the index in
    started = time.process_time()
    seconds, _ = timed(lambda: [search(batch) for batch in batches], repeats=3)
    count = sum(1 if isinstance(batch, str) else len(batch) for batch in batches)
    return 1000 * np.array([seconds, (time.process_time() - started) / 3]) / count


if __name__ == "__main__":
    run_sections(__doc__, {it.__name__: it for it in (quality, encoder, rerank, speed)})

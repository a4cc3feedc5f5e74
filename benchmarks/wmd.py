"""Word Mover's Distance: search against gensim, the solver against POT, and the settings."""

import logging
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import ot
from gensim.models import KeyedVectors

from benchmarks.harness import print_table, read_rows, run_sections, timed
from docsim.core.arrays import strings_from_list
from docsim.errors import DocsimWarning
from docsim.methods import WORD_WEIGHTS
from docsim.neighbors import NeighborIndex
from docsim.options import CANDIDATES
from docsim.text.tokens import tokenize
from docsim.vectors.representation import Representation
from docsim.wmd.mover import WordMover

K = 10
SETS = ["bbcsport", "r8", "banking77"]
QUERIES, GENSIM_PAIRS = 20, 600


def sample(data: Path, name: str, count: int | None = None) -> list[dict]:
    rows = read_rows(data, name)
    return [rows[row] for row in np.random.default_rng(0).permutation(len(rows))[:count]]


def texts_of(rows: list[dict]):
    return strings_from_list(row["text"] for row in rows)


@cache
def glove(data: Path) -> tuple[WordMover, KeyedVectors]:
    path = data / "glove-50d" / "vectors.txt.gz"
    keyed = KeyedVectors.load_word2vec_format(path, no_header=True)
    return WordMover(vectors=path, stop_words="english"), keyed


def known_words(mover: WordMover, keyed: KeyedVectors, rows: list[dict]) -> list[list[str]]:
    """The tokens that both sides get."""
    wanted = set(keyed.index_to_key) - set(mover.stop_list.words)
    tokens = tokenize(strings_from_list(row["text"] for row in rows))
    texts = map(tokens.words, range(tokens.size))
    return [kept for words in texts if (kept := [word for word in words if word in wanted])]


def search(data: Path) -> None:
    mover, keyed = glove(data)
    table = [_search_row(data, name, mover, keyed) for name in SETS]
    header = ["Set", "gensim loop", "One query a call", "All in one call", "The same, 1 thread"]
    header += ["Greatest difference from gensim", "Equal to brute force"]
    print_table(f"Exact WMD top {K}, time a query, GloVe 50d", header, table)


def _search_row(data: Path, name: str, mover: WordMover, keyed: KeyedVectors) -> list[str]:
    train = known_words(mover, keyed, sample(data, f"{name}/train"))
    test = known_words(mover, keyed, sample(data, f"{name}/test"))[:QUERIES]
    both = strings_from_list(" ".join(words) for words in train + test)
    collection, queries = mover.prepare(both[: len(train)]), both[len(train) :]
    asked, rows = np.indices((QUERIES, len(train))).reshape(2, -1)
    brute = mover.prepare(both).distances(asked + len(train), rows).reshape(QUERIES, -1)

    asked = np.arange(GENSIM_PAIRS) % QUERIES
    rows = np.random.default_rng(0).integers(len(train), size=GENSIM_PAIRS)
    keyed.wmdistance(test[0], train[0])
    seconds, theirs = timed(
        lambda: [keyed.wmdistance(test[a], train[b]) for a, b in zip(asked, rows, strict=True)]
    )
    loop = seconds / GENSIM_PAIRS * len(train)

    hits = collection.nearest(queries, K)
    ways = [
        lambda: [collection.nearest(queries[query : query + 1], K) for query in range(QUERIES)],
        lambda: collection.nearest(queries, K),
        lambda: collection.nearest(queries, K, threads=1),
    ]
    ours = [timed(way, repeats=2)[0] / QUERIES for way in ways]
    is_equal = (hits.rows == np.argsort(brute, kind="stable")[:, :K]).all(axis=1)
    is_equal &= (hits.distances == np.sort(brute)[:, :K]).all(axis=1)
    return [
        name,
        f"{loop:.1f} s",
        *(f"{1000 * seconds:.1f} ms ({loop / seconds:,.0f}x)" for seconds in ours),
        f"{np.abs(brute[asked, rows] - theirs).max():.0e}",
        f"{is_equal.sum()} of {QUERIES}",
    ]


def solver(data: Path) -> None:
    """POT gets the same head start: shared weight is cancelled, and costs come from BLAS."""
    mover, keyed = glove(data)
    unit = keyed.get_normed_vectors().astype(np.float64)

    def by_pot(surplus: np.ndarray, words: np.ndarray) -> float:
        gives, takes = surplus > 1e-12, surplus < -1e-12
        if not gives.any():
            return 0.0
        costs = np.sqrt(np.maximum(2 - 2 * unit[words[gives]] @ unit[words[takes]].T, 0))
        return ot.emd2(surplus[gives], -surplus[takes], costs, check_marginals=False)

    def cancel(one: list[str], other: list[str]) -> tuple[np.ndarray, np.ndarray]:
        words, places = np.unique([keyed.key_to_index[w] for w in one + other], return_inverse=True)
        shares = [1 / len(one)] * len(one) + [-1 / len(other)] * len(other)
        return np.bincount(places, shares), words

    groups = {name: known_words(mover, keyed, sample(data, f"{name}/train", 400)) for name in SETS}
    stories = groups["bbcsport"]
    groups["bbcsport, 50 joined"] = [
        [word for words in stories[start : start + 50] for word in words]
        for start in range(0, 200, 50)
    ]
    table = []
    for name, texts in groups.items():
        left = np.arange(0, len(texts) - 1, 2)
        collection = mover.prepare(strings_from_list(" ".join(words) for words in texts))
        ours, found = timed(partial(collection.distances, left, left + 1, threads=1), repeats=2)
        problems = [cancel(texts[row], texts[row + 1]) for row in left]
        theirs, expected = timed(lambda p=problems: [by_pot(*problem) for problem in p], repeats=2)
        table.append(
            [
                name,
                round(np.mean([len(set(words)) for words in texts])),
                *(f"{1000 * seconds / len(left):.3g}" for seconds in (theirs, ours)),
                f"{theirs / ours:.1f}x",
                f"{np.abs(found - expected).max():.0e}",
            ]
        )
    header = ["Set", "Distinct words", "POT, ms", "docsim, ms", "Gain", "Greatest difference"]
    print_table("One exact solve, 1 thread", header, table)


def throughput(data: Path) -> None:
    mover, table = WordMover(stop_words="english"), []
    mover.prepare(strings_from_list(["cat"])).nearest(strings_from_list(["dog"]), 1)
    for name in [*SETS, "wmd-twitter"]:
        train, test = (texts_of(sample(data, f"{name}/{part}")) for part in ("train", "test"))
        model, rows = Representation().fit(train)
        first = NeighborIndex(rows).search(model.transform(test), CANDIDATES).position
        exact_seconds, exact = timed(partial(mover.prepare(train).nearest, test, K))
        seconds, reranked = timed(partial(mover.prepare(train).nearest, test, K, first))
        recall = (reranked.distances <= exact.distances[:, -1:]).sum() / (exact.rows >= 0).sum()
        times = [f"{exact_seconds:.1f}", f"{seconds:.1f}"]
        table.append([name, f"{len(test):,}", f"{len(train):,}", *times, f"{recall:.2f}"])
    header = ["Set", "Queries", "Documents", "All, s", f"{CANDIDATES} candidates, s"]
    print_table(
        f"WMD top {K} of whole test sets, default vectors", [*header, "Their recall"], table
    )


def settings(data: Path) -> None:
    choices, table = list(product(["none", "english"], WORD_WEIGHTS)), []
    for name, count in [("bbcsport", 150), ("r8", 600), ("banking77", 2000), ("wmd-twitter", 2000)]:
        rows = sample(data, f"{name}/train", count)
        texts, labels = texts_of(rows), np.array([row["label"] for row in rows])
        table.append([name, f"{count:,}"])
        for stop_words, word_weights in choices:
            mover = WordMover(stop_words=stop_words, word_weights=word_weights)
            found = mover.prepare(texts).nearest(texts, 2).rows
            other = np.where(found[:, 0] == np.arange(count), found[:, 1], found[:, 0])
            table[-1].append(f"{100 * np.mean((other < 0) | (labels[other] != labels)):.1f}")
    header = ["Set", "Training rows", *(", ".join(choice) for choice in choices)]
    print_table("Leave-one-out 1-NN error in %, by stop words and word weights", header, table)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", DocsimWarning)
    sections = [search, solver, throughput, settings]
    run_sections(__doc__, {section.__name__: section for section in sections})

import numpy as np
import pyarrow as pa
import pytest

from docsim.core.arrays import strings_from_list
from docsim.errors import DocsimWarning
from docsim.vectors.counts import count_words
from docsim.vectors.representation import Representation
from docsim.wmd import search, simplex
from docsim.wmd.mover import WmdCorpus, WordMover


def every_distance(mover, texts, queries):
    both = mover.prepare(pa.concat_arrays([texts, queries]))
    query, row = np.indices((len(queries), len(texts))).reshape(2, -1)
    return both.distances(query + len(texts), row).reshape(len(queries), -1)


def assert_best(hits, distances):
    rows = np.argsort(distances, axis=1, kind="stable")[:, : hits.rows.shape[1]]
    assert np.array_equal(hits.rows, rows)
    assert np.array_equal(hits.distances, np.take_along_axis(distances, rows, axis=1))


def test_pruned_search_equals_brute_force(vectors, random_texts):
    mover = WordMover(vectors=vectors)
    texts, queries = random_texts(500, 3, 600, seed=1), random_texts(6, 3, 600, seed=2)
    assert_best(mover.prepare(texts).nearest(queries, 5), every_distance(mover, texts, queries))


@pytest.mark.parametrize("k", [1, 7, 150])
@pytest.mark.parametrize("threads", [1, 3])
def test_ties_go_to_the_lower_row(vectors, random_texts, k, threads):
    mover = WordMover(vectors=vectors)
    texts = pa.concat_arrays([random_texts(50, 1, 4, seed=3)] * 3)
    queries = pa.concat_arrays([texts[:20], random_texts(40, 1, 5, seed=4)])
    hits = mover.prepare(texts).nearest(queries, k, threads=threads)
    assert_best(hits, every_distance(mover, texts, queries))


def test_tables_too_small_for_all_words_change_nothing(vectors, random_texts, monkeypatch):
    mover = WordMover(vectors=vectors)
    texts, queries = random_texts(200, 1, 40, seed=5), random_texts(10, 1, 40, seed=6)
    monkeypatch.setattr(search, "TABLE_CELLS", 1000)
    monkeypatch.setattr(search, "TABLE_BYTES", 15_000)
    assert_best(mover.prepare(texts).nearest(queries, 5), every_distance(mover, texts, queries))


def test_reranking_picks_the_best_of_the_candidates(vectors, random_texts):
    mover = WordMover(vectors=vectors)
    texts, queries = random_texts(300, 1, 40, seed=7), random_texts(8, 1, 40, seed=8)
    chance = np.random.default_rng(0)
    candidates = np.array([chance.permutation(300)[:25] for _ in range(8)])
    candidates[::2, 3:9] = -1
    distances = every_distance(mover, texts, queries)
    for of_query, allowed in zip(distances, candidates, strict=True):
        of_query[np.setdiff1d(np.arange(300), allowed)] = np.inf
    assert_best(mover.prepare(texts).nearest(queries, 4, candidates), distances)


def test_tfidf_is_the_same_by_every_route(vectors, random_texts):
    mover = WordMover(vectors=vectors, word_weights="tfidf")
    texts = random_texts(60, 1, 40, seed=9)
    collection = mover.prepare(texts)
    distances = collection.distances(*np.indices((5, 60)).reshape(2, -1)).reshape(5, 60)
    assert_best(collection.nearest(texts[:5], 6), distances)
    assert_best(collection.nearest(texts[:5], 6, np.tile(np.arange(10), (5, 1))), distances[:, :10])
    model, _ = Representation(method="tfidf").fit(texts)
    part = WmdCorpus(mover, count_words(texts[:30]), model.idf)
    assert_best(part.nearest(count_words(texts[:5]), 6), distances[:, :30])


def test_what_cannot_be_measured_comes_last_without_a_distance(pets):
    collection = pets.prepare(strings_from_list(["car", "zzz", "kitten", ""]))
    queries = strings_from_list(["cat", "qqq"])
    with pytest.warns(DocsimWarning) as caught:
        everything, reranked = (
            collection.nearest(queries, 3),
            collection.nearest(queries, 5, [[3, 0, 1, 2], [2, -1, 1, 0]]),
        )
    messages = "\n".join(str(warning.message) for warning in caught)
    for texts in ("1 of 2 queries", "2 of 4 documents", "2 of 4 candidates"):
        assert f"{texts}: no known word" in messages
    assert everything.rows.tolist() == [[2, 0, -1], [-1, -1, -1]]
    assert reranked.rows.tolist() == [[2, 0, 3, 1, -1], [2, 1, 0, -1, -1]]
    for hits in (everything, reranked):
        assert hits.distances[0, :2] == pytest.approx([0.632456, 2**0.5], abs=1e-6)
        assert np.count_nonzero(~np.isnan(hits.distances)) == 2


def test_a_solver_that_reaches_its_limit_says_so(pets, monkeypatch):
    monkeypatch.setattr(simplex, "PIVOTS_PER_WORD", 0)
    collection = pets.prepare(strings_from_list(["cat car", "kitten"]))
    with pytest.warns(DocsimWarning, match="1 of the pairs.*solver reached its limit"):
        hits = collection.nearest(strings_from_list(["kitten"]), 2)
    assert hits.rows.tolist() == [[1, -1]]


def test_nothing_to_search_or_nothing_to_ask(pets):
    nothing, cat = strings_from_list([]), strings_from_list(["cat"])
    assert pets.prepare(nothing).nearest(cat, 2).rows.tolist() == [[-1, -1]]
    assert pets.prepare(cat).nearest(cat, 2, [[-1]]).rows.tolist() == [[-1, -1]]
    assert pets.prepare(cat).nearest(nothing, 2).rows.shape == (0, 2)

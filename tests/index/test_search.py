import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim import DataError, DocsimWarning, Index, UsageError
from docsim.index import shingle_search
from docsim.index.index import contents_of, index_of
from docsim.options import ALGORITHMS
from tests.methods import COSINES, SEARCHES, SIMILARITIES
from tests.texts import split_words

PETS = {"cat": [1, 0], "kitten": [0.8, 0.6], "car": [0, 1], "pad": [0, 0]}
TEXTS = st.lists(st.text("ab ?", max_size=9), min_size=1, max_size=9)


def jaccard(first, second):
    def shingles(text):
        joined = " ".join(split_words([text])[0])
        if not joined:
            return {text} if text.strip() else set()
        return {joined[start : start + 3] for start in range(max(len(joined) - 2, 1))}

    ours, theirs = shingles(first), shingles(second)
    return len(ours & theirs) / (len(ours | theirs) or 1)


@pytest.mark.filterwarnings("ignore:.*no known word")
@settings(max_examples=40)
@given(TEXTS, TEXTS, st.integers(1, 10), st.sampled_from(["exact", "sketch", "forest"]))
def test_jaccard_search_equals_brute_force(texts, queries, k, algorithm):
    index = Index.build(texts, method="jaccard", shingle="char:3", threads=1)
    hits = index.search(queries, k, algorithm=algorithm)
    scores = np.array([[jaccard(query, text) for text in texts] for query in queries])
    best = np.argsort(-scores, axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(hits.position, best)
    np.testing.assert_array_equal(hits.similarity, np.take_along_axis(scores, best, 1))


def test_jaccard_scan_does_not_depend_on_batches(messages, monkeypatch):
    index = Index.build(messages, method="jaccard")
    whole = index.search(messages[:9], 30)
    monkeypatch.setattr(shingle_search, "CACHED_TEXT_BYTES", 2000)
    monkeypatch.setattr(shingle_search, "_QUERIES_PER_SCAN", 4)
    assert index.search(messages[:9], 30).to_arrow() == whole.to_arrow()


@pytest.mark.parametrize("algorithm", ["auto", "lsh", "sketch", "forest"])
def test_digests_find_near_copies_among_many(monkeypatch, algorithm):
    monkeypatch.setattr(shingle_search, "_MAX_BYTES_SCANNED", 1000)
    texts = [" ".join(f"w{row}x{word}" for word in range(20)) for row in range(3000)]
    index = Index.build(texts, method="jaccard", shingle="word:1")
    hits = index.search([f"{text} more" for text in texts[::300]], 1, algorithm=algorithm)
    assert hits.algorithm == algorithm.replace("auto", "sketch")
    assert hits.position.ravel().tolist() == list(range(0, 3000, 300))
    assert (hits.similarity == 20 / 21).all()


def test_k_hits_come_back_though_the_buckets_hold_fewer():
    texts = ["red kite over the hill"] * 3 + ["blue heron", "grey seal", "red kite"]
    hits = Index.build(texts, method="jaccard").search(texts[0], 5, algorithm="lsh")
    assert hits.position.tolist() == [[0, 1, 2, 5, 3]]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("method", SIMILARITIES)
def test_every_algorithm_gives_exact_scores_and_finds_a_copy(messages, method, algorithm):
    index, queries = Index.build(messages[:60], method=method), messages[:5]
    if algorithm == "kdtree" and method != "embedding":
        with pytest.raises(UsageError, match=r"kd-?tree"):
            index.search(queries, algorithm=algorithm)
        return
    everything = index.search(queries, 100, algorithm="exact")
    scores = np.take_along_axis(everything.similarity, np.argsort(everything.position), 1)
    hits = index.search(queries, 4, algorithm=algorithm)
    assert hits.position[:, 0].tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(hits.similarity[:, 0], 1)
    np.testing.assert_array_equal(hits.similarity, np.take_along_axis(scores, hits.position, 1))
    assert (np.diff(everything.similarity) <= 0).all()


def test_the_methods_are_those_of_the_layer_below():
    assert set(SIMILARITIES) == {*COSINES, "jaccard"}


def test_word_vectors_find_what_shares_no_word():
    texts = ["The band gave a concert in Japan", "The President greets the press in Chicago"]
    hits = Index.build(texts, stop_words="english").search("Obama speaks to the media in Illinois")
    assert hits.position.tolist() == [[1, 0]]


def test_unseen_words_count_in_the_length_of_a_query():
    index = Index.build(["oak", "elm"], method="bow")
    assert index.search("oak ash ash yew yew").similarity[0] == pytest.approx([1 / 3, 0])


@pytest.mark.parametrize(
    ("metric", "p", "expected"),
    [
        ("euclidean", 2, [(12 / 9) ** 0.5, 2**0.5]),
        ("manhattan", 2, [2, 8 / 3]),
        ("minkowski", 3, [(24 / 27) ** (1 / 3), (44 / 27) ** (1 / 3)]),
        ("hamming", 2, [3, 4]),
    ],
)
def test_distances_count_unseen_words_and_pass_over_blanks(metric, p, expected):
    index = Index.build(["", "oak", "elm"], method="bow")
    hits = index.search("oak ash ash yew yew", metric=metric, p=p)
    assert hits.position.tolist() == [[1, 2]]
    assert hits.distance[0] == pytest.approx(expected)
    assert hits.similarity[0] == pytest.approx([1 / 3, 0])
    assert hits.to_arrow().column_names == ["query", "rank", "id", "similarity", "distance"]


def test_a_zero_vector_scores_zero_and_an_unknown_query_is_flagged():
    with pytest.warns(DocsimWarning, match="know no word of 1 of the 3 documents"):
        index = Index.build(["pad", "kitten", "cat"], method="embedding", vectors=PETS)
    with pytest.warns(DocsimWarning, match=r"2 of 3 queries \(1, 2\)"):
        hits = index.search(["cat", "qqq", "pad"])
    assert hits.known.tolist() == [True, False, False]
    assert hits.position[0].tolist() == [2, 1, 0]
    assert hits.similarity[0, 2] == 0
    assert not hits.similarity[1:].any()


def test_own_embeddings_are_measured_as_given():
    rows = [{"text": "a", "v": [10, 0]}, {"text": "b", "v": [1, 1]}, {"text": "c", "v": [0, 0]}]
    index, query = Index.build(rows, embedding_column="v"), [{"text": "q", "v": [2, 0]}]
    assert index.method == "embedding"
    assert index.search(query).similarity[0] == pytest.approx([1, 0.5**0.5, 0])
    assert index.search(query, metric="euclidean").distance[0] == pytest.approx([2**0.5, 2, 8])
    with pytest.raises(UsageError, match="column 'v'"):
        index.search("a")
    with pytest.raises(DataError, match="3 and of 2 numbers"):
        index.search([{"text": "q", "v": [1, 2, 3]}])


def test_embeddings_too_large_for_a_distance_are_refused():
    small, large = ([{"text": "a", "v": [size, 1]}] for size in (1, 1e30))
    for documents, queries in [(small, large), (large, small)]:
        with pytest.raises(DataError, match=r"Row 0 of the .* embeddings holds 1"):
            Index.build(documents, embedding_column="v").search(queries, metric="euclidean")


def encoder(texts):
    return [[text.count("a"), text.count("b")] for text in texts]


@pytest.mark.filterwarnings("ignore:.*no known word")
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_an_index_with_an_encoder_may_start_empty(metric):
    index = Index.build([], encoder=encoder)
    assert len(index.search("b", metric=metric)) == 0
    index.add(["aa", "bb"])
    assert index.search("b", metric=metric).position.tolist() == [[1, 0]]


def test_a_variant_may_bring_an_encoder_but_not_a_column():
    contents = contents_of(Index.build(["aa", "bb"], method="bow"))
    encoded = index_of(contents.variant(method="embedding", encoder=encoder))
    assert encoded.search("b").similarity.tolist() == [[1, 0]]
    with pytest.raises(UsageError, match="built without"):
        contents.variant(method="embedding", embedding_column="v")


def test_an_encoder_is_given_again_after_loading(tmp_path):
    Index.build(["aa", "bb"], encoder=encoder).save(tmp_path / "x")
    index = Index.load(tmp_path / "x", encoder=encoder)
    index.add(["ab"])
    assert index.search("b").position.tolist() == [[1, 2, 0]]
    with pytest.raises(UsageError, match="the encoder"):
        Index.load(tmp_path / "x").search("b")


def test_hits_name_documents_as_they_were_at_the_search():
    rows = [
        {"id": 2**53 + 1, "text": "oak", "label": "tree"},
        {"id": 4, "text": "eel", "label": None},
    ]
    index = Index.build(rows, method="bow")
    hits = index.search([{"id": "q", "text": "oak"}])
    index.remove(2**53 + 1)
    assert hits.to_arrow(with_text=True).to_pylist() == [
        {"query": "q", "rank": 1, "id": 2**53 + 1, "similarity": 1, "label": "tree", "text": "oak"},
        {"query": "q", "rank": 2, "id": 4, "similarity": 0, "label": None, "text": "eel"},
    ]
    assert hits.to_pandas()["id"].tolist() == [2**53 + 1, 4]


def test_many_hits_have_the_right_ids(messages):
    hits = Index.build(messages, method="tfidf").search(messages[:20], 60)
    assert hits.to_arrow()["id"].to_pylist() == [messages[row]["id"] for row in hits.position.flat]


@pytest.mark.filterwarnings("ignore:.*no known word")
@pytest.mark.parametrize("method", SEARCHES)
def test_no_documents_or_no_queries(method):
    assert len(Index.build([], method=method).search("oak").to_arrow()) == 0
    assert len(Index.build(["oak"], method=method).search([]).to_arrow()) == 0


def test_an_index_can_be_pickled(messages, tmp_path):
    Index.build(messages[:20]).save(tmp_path / "x")
    index = Index.load(tmp_path / "x")
    hits = index.search("late parcel").to_arrow()
    assert pickle.loads(pickle.dumps(index)).search("late parcel").to_arrow() == hits


@pytest.mark.parametrize(
    ("building", "searching", "message"),
    [
        ({"method": "exact"}, {}, "method must be"),
        ({"method": "jaccard", "stop_words": "english"}, {}, "`stop_words=` applies"),
        ({"method": "tfidf", "mix": 0.5}, {}, "`mix=` applies"),
        ({"algorithm": "kdtree"}, {"algorithm": "exact"}, "kdtree needs"),
        ({"seed": -1}, {}, "seed"),
        ({}, {"k": 0}, "k must be"),
        ({}, {"metric": "dot"}, "metric must be"),
        ({"method": "jaccard"}, {"metric": "euclidean"}, "not to jaccard"),
    ],
)
def test_bad_options_are_refused(building, searching, message):
    with pytest.raises(UsageError, match=message):
        Index.build(["oak"], **building).search("oak", **searching)

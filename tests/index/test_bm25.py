"""BM25 and its fusion with embeddings, against the formulas written out."""

import json
import math
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import Stemmer

import docsim
from docsim import DocsimWarning, Index, UsageError
from docsim.index import bm25_search
from docsim.index.index import contents_of, index_of
from tests.work import count_calls

TEXT = "the a run runs running card cards refund refunded late parcel parcels oak élan 7"
WORDS = TEXT.split()
RARE = [f"rare{number}" for number in range(60)]
VECTORS = dict(zip(WORDS, np.random.default_rng(0).normal(size=(len(WORDS), 5)), strict=True))


def texts_of(count, seed):
    draw = random.Random(seed)
    pool = WORDS * 4 + RARE
    return [" ".join(draw.choices(pool, k=draw.choice([0, 1, 3, 8, 30]))) for _ in range(count)]


TEXTS = texts_of(150, 1)
QUERIES = [f"card unseen {text}" for text in texts_of(20, 2)]


def slow_bm25(texts, query, stem="english", stop_words=()):
    def terms(text):
        words = [word for word in text.split() if word not in stop_words]
        return words if stem == "none" else Stemmer.Stemmer(stem).stemWords(words)

    documents = list(map(terms, texts))
    mean, scores = sum(map(len, documents)) / len(documents), np.zeros(len(documents))
    for term in terms(query):
        holders = sum(term in document for document in documents)
        idf = math.log(1 + (len(documents) - holders + 0.5) / (holders + 0.5))
        for row, document in enumerate(documents):
            count = document.count(term)
            scores[row] += idf * count / (count + 1.5 * (0.25 + 0.75 * len(document) / mean))
    return scores


def all_scores(index, queries):
    hits = index.search(queries, len(index))
    return np.take_along_axis(hits.similarity, np.argsort(hits.position), 1)


def encoder(texts):
    return [[text.count("r"), text.count("a") - 2, 1] for text in texts]


@pytest.mark.parametrize(
    "options", [{}, {"stem": "none"}, {"stem": "french"}, {"stop_words": ["the", "running"]}]
)
def test_scores_follow_the_formula(options):
    expected = [slow_bm25(TEXTS, query, **options) for query in QUERIES]
    found = all_scores(Index.build(TEXTS, method="bm25", **options), QUERIES)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The word vectors")
@pytest.mark.parametrize(
    ("options", "weight"), [({"vectors": VECTORS}, 1), ({"encoder": encoder}, 0.4)]
)
def test_fusion_is_a_weighted_mean_of_z_scores(options, weight):
    def z_scores(scores):
        return (scores - scores.mean(axis=1, keepdims=True)) / scores.std(axis=1, keepdims=True)

    words = z_scores(np.array([slow_bm25(TEXTS, query) for query in QUERIES]))
    cosines = z_scores(all_scores(Index.build(TEXTS, method="embedding", **options), QUERIES))
    found = all_scores(Index.build(TEXTS, method="bm25+embedding", **options), QUERIES)
    np.testing.assert_allclose(found, (weight * words + cosines) / (weight + 1), atol=1e-4)


@pytest.mark.parametrize("method", ["bm25", "bm25+embedding"])
@pytest.mark.parametrize("k", [1, 4, 40])
def test_the_best_come_first_and_the_earlier_on_a_tie(method, k):
    index, queries = Index.build(TEXTS * 2, method=method), [*QUERIES, "rare3"]
    expected = np.argsort(-all_scores(index, queries), axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(index.search(queries, k).position, expected)


@pytest.mark.parametrize("seed", range(3))
def test_pruning_loses_no_hit_in_several_blocks(seed):
    index, queries = Index.build(texts_of(4500, seed), method="bm25"), [*QUERIES, "the", "the a a"]
    scores = all_scores(index, queries)
    for k in (1, 10, 300):
        hits, expected = index.search(queries, k), np.argsort(-scores, axis=1, kind="stable")[:, :k]
        np.testing.assert_array_equal(hits.position, expected)
        np.testing.assert_array_equal(hits.similarity, np.take_along_axis(scores, expected, 1))


def test_few_documents_have_their_common_terms_looked_up(monkeypatch):
    index = Index.build(texts_of(3000, 0), method="bm25")
    calls = count_calls(monkeypatch, bm25_search, "_search")
    index.search("the late card refund rare5", 5)
    assert 5 <= calls["_add_common"] < 200


@pytest.mark.parametrize("method", ["bm25", "bm25+embedding"])
def test_no_bit_depends_on_the_batch_the_threads_or_a_save(tmp_path, monkeypatch, method):
    index = Index.build(TEXTS, method=method, threads=1)
    expected = index.search(QUERIES).to_arrow()
    alone = [index.search(query).similarity[0] for query in QUERIES]
    np.testing.assert_array_equal(np.ravel(alone), expected["similarity"])
    monkeypatch.setattr("docsim.vectors.language._ENTRIES_PER_TASK", 50)
    monkeypatch.setattr(bm25_search, "_QUERIES_PER_TASK", 3)
    Index.build(TEXTS, method=method, threads=3).save(tmp_path / "x")
    for same in (Index.load(tmp_path / "x", threads=3), pickle.loads(pickle.dumps(index))):
        assert same.search(QUERIES).to_arrow() == expected


def test_saved_postings_are_used_unless_the_stemmer_has_changed(tmp_path, monkeypatch):
    Index.build(TEXTS, method="bm25").save(tmp_path / "x")
    built, weights = [], bm25_search.bm25_weights
    monkeypatch.setattr(bm25_search, "bm25_weights", lambda it: built.append(1) or weights(it))
    hits = Index.load(tmp_path / "x").search(QUERIES).to_arrow()
    assert not built
    monkeypatch.setattr(bm25_search, "STEMMER_VERSION", "another")
    assert Index.load(tmp_path / "x").search(QUERIES).to_arrow() == hits
    assert built


def test_a_query_of_unknown_words_scores_nothing():
    with pytest.warns(DocsimWarning, match="No known word in 2 of 3"):
        hits = Index.build(TEXTS, method="bm25").search(["zebra", "refunds", ""], 2)
    assert hits.known.tolist() == [False, True, False]
    assert not hits.similarity[[0, 2]].any()


def test_word_vectors_rank_what_shares_no_stem():
    index = Index.build(["The parcel is late.", "My card was declined."], method="bm25+embedding")
    hits = index.search("payment refused")
    assert (hits.position.tolist(), hits.known.tolist()) == ([[1, 0]], [True])


@pytest.mark.filterwarnings("ignore:.*WMD")
@pytest.mark.parametrize("candidates", [5, "all"])
def test_reranked_hits_keep_their_scores(candidates):
    index = Index.build(TEXTS, method="bm25", vectors=VECTORS)
    hits = index.search(QUERIES, 3, rerank="wmd", candidates=candidates)
    expected = np.take_along_axis(all_scores(index, QUERIES), hits.position, 1)
    np.testing.assert_array_equal(hits.similarity, expected)


def test_a_variant_keeps_the_language_unless_it_names_one():
    contents = contents_of(Index.build(["Die Häuser", "running"], method="bm25", stem="german"))
    assert index_of(contents.variant(method="bm25+embedding")).info()["stem"] == "german"
    assert index_of(contents.variant(method="tfidf")).info()["stem"] is None
    assert index_of(contents).search("Haus", threshold=0.01).position.tolist() == [[0, -1]]
    english = index_of(contents.variant(stem="english"))
    assert english.search("Haus runs", threshold=0.01).position.tolist() == [[1, -1]]


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("method", ["bm25", "bm25+embedding"])
def test_its_index_serves_dedupe_and_classify_too(messages, method):
    ranked, usual = (Index.build(messages[:30], method=name) for name in (method, "hybrid"))
    texts = [row["text"] for row in messages[25:35]]
    for by in ("jaccard", "hybrid"):
        found, expected = (docsim.pairs(texts, against=it, method=by) for it in (ranked, usual))
        assert len(found) >= 5
        assert found.to_arrow() == expected.to_arrow()
    found, expected = (
        docsim.KNNClassifier().fit(it).predict_proba(texts) for it in (ranked, usual)
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bm25", "stem": "klingon"}, "stem must be one of .*german.*none"),
        ({"method": "bm25", "stem": False}, "stem must be one of"),
        ({"stem": "english"}, r"applies to bm25 and bm25\+embedding only"),
        ({"method": "bm25", "encoder": encoder}, "does not apply to bm25"),
        ({"method": "bm25", "algorithm": "lsh"}, "always exact"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        Index.build(["oak"], **options)


def test_the_shell_says_how_it_stems(cli):
    Path("a.txt").write_text("Die Häuser\nrunning late\n", "utf-8")
    assert "stemmed as English" in cli("search", "a.txt", "runs", "--method", "bm25").stderr
    built = cli("index", "build", "a.txt", "-o", "x.docsim", "--method", "bm25", "--stem", "german")
    assert "german" in built.stderr
    found = json.loads(cli("search", "x.docsim", "Haus", "--threshold", 0.1, "--json").stdout)
    assert (found["stem"], [hit["id"] for hit in found["hits"]]) == ("german", [0])

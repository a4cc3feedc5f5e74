"""`rerank="soft"` against a slow reading of its definition, and where each re-ranker is refused."""

import math
import pickle
from collections import Counter

import numpy as np
import pytest

import docsim
from docsim import DocsimWarning, Index, UsageError
from docsim.index.index import contents_of
from tests.methods import SEARCHES

RANDOM = np.random.default_rng(5)
WORDS = [f"w{number}" for number in range(120)]
VECTORS = {word: RANDOM.normal(size=6) for word in WORDS[10:]}  # the first ten have none
TEXTS = [" ".join(RANDOM.choice(WORDS[:110], RANDOM.integers(3, 40))) for _ in range(150)] + [""]
QUERIES = ["w3 w50 w50", "w115 w20 nowhere", " ".join(WORDS[5:45]), *TEXTS[:16]]


def standard(scores):
    return (scores - np.mean(scores)) / (np.std(scores) or 1)


def match(a, b):
    if a == b or a not in VECTORS or b not in VECTORS:
        return float(a == b)
    cosine = VECTORS[a] @ VECTORS[b] / np.linalg.norm(VECTORS[a]) / np.linalg.norm(VECTORS[b])
    return max(0, (cosine - 0.3) / 0.7) ** 2


def soft_scores(query, rows, first):
    held = Counter(word for text in TEXTS for word in set(text.split()))
    size, mean = len(TEXTS), np.mean([len(text.split()) for text in TEXTS])
    covered, tfidf = np.zeros(len(rows)), np.zeros((len(rows), len(WORDS)))
    for place, words in enumerate(TEXTS[row].split() for row in rows):
        for asked in query.split():
            count = sum(match(asked, word) for word in words)
            idf = math.log(1 + (size - held[asked] + 0.5) / (held[asked] + 0.5))
            covered[place] += idf * count / (count + 1.5 * (0.25 + 0.75 * len(words) / mean))
        for word, count in Counter(words).items():
            idf = 1 + math.log((1 + size) / (1 + held[word]))
            tfidf[place, WORDS.index(word)] = (1 + math.log(count)) * idf
    tfidf /= np.maximum(np.linalg.norm(tfidf, axis=1, keepdims=True), 1e-9)
    fused, scores = standard(standard(covered) + standard(first)), []
    for place, cosines in enumerate(tfidf @ tfidf.T):
        peers = [it for it in np.argsort(-cosines, kind="stable") if it != place][:5]
        shares = cosines[peers] ** 2
        scores.append(fused[place] + 0.7 * (shares @ fused[peers]) / (shares.sum() or 1))
    return np.array(scores)


def build(method, **options):
    index = Index.build(
        TEXTS, method=method, vectors=None if method == "jaccard" else VECTORS, **options
    )
    contents_of(index).reranking_words = {"vectors": VECTORS}
    return index


@pytest.mark.filterwarnings("ignore:The word vectors")
@pytest.mark.parametrize(
    ("method", "options"), [*((it, {}) for it in SEARCHES), ("tfidf", {"metric": "manhattan"})]
)
@pytest.mark.parametrize("share", [1, 0.3, 0.01])
def test_soft_equals_its_definition(method, options, share):
    index, mask = build(method), np.arange(len(TEXTS))[::-1] % round(1 / share) == 0
    every = index.search(QUERIES[:3], len(TEXTS), **options)
    where = None if share == 1 else mask
    hits = index.search(QUERIES[:3], 10, rerank="soft", where=where, **options)
    for query, order in enumerate(every.position):
        kept = np.flatnonzero(mask[order])[:100]
        first = every.similarity if every.distance is None else -every.distance
        scores = soft_scores(QUERIES[query], order[kept], first[query, kept])
        places = [order[kept].tolist().index(row) for row in hits.position[query]]
        for found in (hits.score[query], scores[places]):
            np.testing.assert_allclose(found, np.sort(scores)[::-1][:10], atol=1e-3)
        assert hits.similarity[query].tolist() == every.similarity[query, kept[places]].tolist()


@pytest.mark.filterwarnings("ignore:The word vectors")
def test_scores_do_not_depend_on_threads_batches_or_copies(tmp_path):
    index = build("hybrid", threads=3)
    together = index.search(QUERIES, rerank="soft")
    index.save(tmp_path / "x")
    for copy in (Index.load(tmp_path / "x", threads=1), pickle.loads(pickle.dumps(index))):
        apart = [copy.search(query, rerank="soft").score[0] for query in QUERIES[::-1]]
        np.testing.assert_array_equal(apart[::-1], together.score)


def test_a_threshold_drops_scores_with_their_hits():
    hits = build("tfidf").search(QUERIES, rerank="soft", threshold=0.3)
    assert 0 < len(hits) < hits.position.size
    np.testing.assert_array_equal(np.isnan(hits.score), hits.position < 0)
    assert list(hits[0]) == ["query", "rank", "id", "similarity", "score", "text"]


@pytest.mark.parametrize("texts", [[], [""], ["oak"]])
def test_nothing_to_rerank(texts):
    index = Index.build(texts, method="bow")
    with pytest.warns(DocsimWarning, match="No known word"):
        assert len(index.search(["oak", ""], rerank="soft")) == 2 * len(texts)
    assert len(index.search([], rerank="soft")) == 0


@pytest.mark.parametrize("options", [{"candidates": "all"}, {"word_weights": "tfidf"}])
def test_the_options_of_wmd_are_refused(options):
    with pytest.raises(UsageError, match=f"{next(iter(options))}="):
        build("bow").search("w1", rerank="soft", **options)


def test_only_search_has_soft(cli):
    for call in (docsim.dedupe, docsim.pairs, docsim.evaluate):
        with pytest.raises(UsageError, match="only search has it"):
            call(TEXTS, rerank="soft")
    with pytest.raises(UsageError, match="only search has it"):
        docsim.KNNClassifier(rerank="soft").fit(["oak", "elm"], [0, 1])
    for command in ("dedupe", "pairs", "classify", "evaluate"):
        assert "only search has it" in cli(command, "a.csv", "--rerank", "soft", code=2).stderr
        assert "--rerank [wmd] " in cli(command, "--help").stdout
    assert "--rerank [wmd|soft] " in cli("search", "--help").stdout


def test_wmd_warns_of_queries_much_shorter_than_the_documents(recwarn):
    index = build("tfidf")
    index.search(TEXTS[:9], rerank="wmd")
    index.search("w50 w60", rerank="soft")
    assert not [it for it in recwarn if "much shorter" in str(it.message)]
    with pytest.warns(DocsimWarning, match='typically 2 against .*rerank="soft"'):
        index.search("w50 w60", rerank="wmd")

import numpy as np
import pytest

import docsim
from docsim.core.arrays import strings_from_list
from docsim.vectors.representation import Representation
from tests import oracles
from tests.texts import families, words

SURE = {"recall": 1 - 1e-9}
TEXTS = [text for text in families(3, count=200) if oracles.tokens(text)]
VOCABULARY = sorted({word for text in TEXTS for word in oracles.tokens(text)})
VECTORS = dict(zip(VOCABULARY, np.random.default_rng(0).normal(size=(999, 24)), strict=False))


def options_of(method):
    return {"method": method} | ({"vectors": VECTORS} if method in ("embedding", "hybrid") else {})


def cosines(method):
    _, rows = Representation(**options_of(method)).fit(strings_from_list(TEXTS))
    sparse = np.zeros((rows.size, rows.columns))
    sparse[np.repeat(np.arange(rows.size), np.diff(rows.indptr)), rows.indices] = rows.values
    matrix = np.hstack([sparse, rows.dense])
    return (matrix @ matrix.T).round(6).tolist()


@pytest.mark.parametrize("method", ["bow", "tfidf", "embedding", "hybrid"])
def test_equals_brute_force(method):
    scores, options = cosines(method), options_of(method) | SURE
    found = docsim.pairs(TEXTS, **options)
    assert list(zip(found.a, found.b, found.similarity, strict=True)) == oracles.pairs(scores, 0.9)
    assert len(found) > 100
    order = range(len(TEXTS))[::-1]
    for linkage, oracle in (
        ("direct", oracles.direct_linkage),
        ("connected", oracles.connected_linkage),
    ):
        result = docsim.dedupe(TEXTS, linkage=linkage, keep="last", **options)
        assert result.duplicate_of.tolist() == oracle(scores, 0.9, order)


def test_pairs_at_the_threshold_are_found_as_often_as_promised():
    stems = [f"p{pair}w" for pair in range(1000)]
    texts = [text for stem in stems for text in (words(0, 9, stem), words(1, 10, stem))]
    found = docsim.pairs(texts, method="bow")
    assert len(found) >= 990
    assert set(found.similarity) == {0.9}


def test_threshold_one_and_texts_without_words():
    texts = ["red kite", "kite red", "", "", "?!", "?!", "🙂"]
    result = docsim.dedupe(texts, method="tfidf", threshold=1)
    assert result.duplicate_of.tolist() == [-1, 0, -1, -1, -1, 4, -1]
    assert (result.summary["blank"], result.summary["shingle"]) == (2, None)
    assert len(docsim.dedupe([], method="tfidf")) == 0


def test_own_embeddings_decide_and_not_the_texts():
    rows = [
        {"text": "same", "vector": [1, 0], "stars": 1},
        {"text": "same", "vector": [0, 1], "stars": 1},
        {"text": "other", "vector": [4, 0.1], "stars": 5},
    ]
    result = docsim.dedupe(rows, embedding_column="vector", keep="max:stars")
    assert result.duplicate_of.tolist() == [2, -1, -1]


@pytest.mark.parametrize("options", [{"vectors": VECTORS}, {"method": "bow", "shingle": "word:2"}])
def test_options_of_another_method_are_refused(options):
    with pytest.raises(docsim.UsageError, match="applies to"):
        docsim.dedupe(TEXTS, **options)

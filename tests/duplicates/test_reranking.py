import numpy as np
import pytest

import docsim
from docsim.core.arrays import strings_from_list
from docsim.wmd.mover import WordMover
from tests import oracles
from tests.texts import families

TEXTS = [text for text in families(11, count=120) if oracles.tokens(text)]
VOCABULARY = sorted({word for text in TEXTS for word in oracles.tokens(text)})
VECTORS = dict(zip(VOCABULARY, np.random.default_rng(0).normal(size=(999, 8)), strict=False))
MATCHING = {"shingle": "word:1", "threshold": 0.6, "recall": 1 - 1e-9}
RERANKING = {"rerank": "wmd", "max_distance": 0.08, "vectors": VECTORS, **MATCHING}


@pytest.fixture(scope="module")
def distances():
    rows, columns = np.indices((len(TEXTS), len(TEXTS)))
    texts = WordMover(vectors=VECTORS).prepare(strings_from_list(TEXTS))
    return texts.distances(rows.ravel(), columns.ravel()).reshape(rows.shape)


@pytest.fixture(scope="module")
def scores(distances):
    return np.where(distances <= 0.08, oracles.jaccard_matrix(TEXTS, "word:1"), 0)


def test_a_pair_must_pass_both_measures(scores, distances):
    found = docsim.pairs(TEXTS, **RERANKING)
    assert list(zip(found.a, found.b, found.similarity, strict=True)) == oracles.pairs(scores, 0.6)
    assert 20 < len(found) < len(docsim.pairs(TEXTS, **MATCHING))
    assert found.to_arrow()["distance"].to_pylist() == pytest.approx(distances[found.a, found.b])


@pytest.mark.parametrize("linkage", ["direct", "connected"])
def test_linkage_follows_only_those_pairs(scores, distances, linkage):
    result = docsim.dedupe(TEXTS, linkage=linkage, keep="last", **RERANKING)
    oracle = oracles.direct_linkage if linkage == "direct" else oracles.connected_linkage
    assert result.duplicate_of.tolist() == oracle(scores, 0.6, range(len(TEXTS))[::-1])
    removed = np.flatnonzero(~result.kept)
    assert result.distance[removed] == pytest.approx(
        distances[removed, result.duplicate_of[removed]]
    )


def test_against(scores):
    result, across = docsim.dedupe(TEXTS[50:], against=TEXTS[:50], **RERANKING), scores[50:, :50]
    expected = np.where(across.max(axis=1) >= 0.6, across.argmax(axis=1), -1)
    assert result.duplicate_of.tolist() == expected.tolist()


def test_the_earliest_reference_wins_a_tie():
    options = RERANKING | {"vectors": {"a": [1, 0], "b": [0, 1]}}
    result = docsim.dedupe(["a b", "b a"], against=["b a", "a b"], **options)
    assert result.duplicate_of.tolist() == [0, 0]


@pytest.mark.parametrize(
    "options", [{"rerank": "wmd"}, {"max_distance": 1}, {"rerank": "wmd", "max_distance": -1}]
)
def test_rerank_and_its_distance_go_together(options):
    with pytest.raises(docsim.UsageError, match="max_distance"):
        docsim.dedupe(TEXTS, **options)

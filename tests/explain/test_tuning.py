import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import docsim
from docsim.explain.tuning import known_clusters
from docsim.explain.tuning.grid import assign_folds, count_pairs, rand_index
from tests.texts import SAMPLE, families, read_jsonl, words

SURE = {"recall": 1 - 1e-9}


@pytest.mark.parametrize(
    "options",
    [
        {"shingle": "word:2"},
        {"shingle": "char:3", "linkage": "connected"},
        {"shingle": "word:1", "keep": "longest"},
        {"method": "tfidf"},
    ],
)
def test_levels_are_what_dedupe_does(options):
    texts = families(5, count=200)
    found = docsim.tune(texts, **options, **SURE)
    assert len({level.removed for level in found.levels}) > 2
    for level in found.levels:
        result = docsim.dedupe(texts, threshold=level.threshold, **options, **SURE)
        assert level[1:3] == (result.summary["removed"], result.summary["clusters"])
        for example in level.examples:
            assert result.duplicate_of[example.removed_id] == example.kept_id
            assert result.similarity[example.removed_id] == example.similarity
            assert example.removed_text == texts[example.removed_id]
    at_threshold, far_below = found.chance([found.settings["threshold"], 0.1])
    assert at_threshold > 0.99 > far_below
    assert found.to_pandas()["kept"].iloc[-1] == result.summary["kept"]


@pytest.mark.parametrize(("linkage", "weakest"), [("direct", 9 / 11), ("connected", 5 / 15)])
def test_examples_show_what_a_chain_would_swallow(linkage, weakest):
    chain = [words(start, start + 9) for start in range(6)]
    (level,) = docsim.tune(chain, shingle="word:1", thresholds=[0.8], linkage=linkage).levels
    assert level.examples[0].similarity == weakest


def test_a_crowd_needs_no_room_for_its_pairs():
    texts = [f"{words(1, 19)} end{row}" for row in range(3000)] * 2
    found = docsim.tune(texts, shingle="word:1", thresholds=[0.95, 0.8], memory="100MB")
    assert [level.removed for level in found.levels] == [5999, 3000]


@pytest.mark.parametrize("texts", [[], [None, ""], ["one"]])
def test_nothing_to_remove(texts):
    assert {level.removed for level in docsim.tune(texts).levels} == {0}


def test_rand_index_is_that_of_scikit_learn():
    truth, noise = np.random.default_rng(0).integers(0, 30, (2, 300))
    found, folds = np.where(noise < 20, truth, noise), assign_folds(truth, 5, seed=1)
    assert len(set(zip(truth, folds, strict=True))) == 30
    counts = count_pairs(truth, found, folds).sum(axis=0)
    assert rand_index(counts) == pytest.approx(adjusted_rand_score(truth, found))


@pytest.mark.parametrize("linkage", ["direct", "connected"])
def test_each_trial_scores_as_dedupe_does(linkage):
    rows = read_jsonl(SAMPLE)[:150]
    truth = [row["label"] for row in rows]  # hard to match, so that scores differ
    found = docsim.tune(rows, cluster="label", linkage=linkage, thresholds=[0.75], keep="last")
    assert len(found.to_arrow()) == found.summary["tried"] == 10
    for method, shingle, _, threshold, score in found.trials:
        options = {"method": method, "shingle": shingle or "auto", "threshold": threshold}
        result = docsim.dedupe(rows, linkage=linkage, keep="last", **options, recall=0.9999)
        assert score == pytest.approx(adjusted_rand_score(truth, result.cluster))
    real = docsim.dedupe(rows, **found.settings)
    assert found.score == pytest.approx(adjusted_rand_score(truth, real.cluster))
    assert found.command is None


def pair(stem, shared, groups):
    """Two texts of ten words."""
    texts = [words(1, 10, stem), words(11 - shared, 20 - shared, stem)]
    return [{"text": text, "group": group} for text, group in zip(texts, groups, strict=True)]


def test_a_held_out_cluster_has_no_say():
    rows = pair("a", 9, "aa") + pair("b", 5, "bb")
    found = docsim.tune(rows, cluster="group", shingle="word:1")
    assert (found.score, found.summary["folds"]) == (1, 2)
    assert found.held_out_score == pytest.approx(adjusted_rand_score([0, 0, 1, 1], [0, 0, 1, 2]))


def test_a_sample_is_announced_and_the_whole_is_scored(monkeypatch):
    monkeypatch.setattr(known_clusters, "MAX_ROWS", 100)
    rows = [row for n in range(200) for row in pair(f"s{n}x", 2, [2 * n, 2 * n + 1])]
    rows += pair("a", 9, [-1, -1]) + pair("b", 9, [-2, -2]) + pair("c", 9, [None, None])
    with pytest.warns(docsim.DocsimWarning) as caught:
        found = docsim.tune(rows, cluster="group", shingle="word:1")
    told = " ".join(str(warning.message) for warning in caught)
    assert "empty in 2 of 406 rows" in told
    assert "100 of 404" in told
    assert (found.score, found.summary["removed"]) == (1, 3)


def test_a_set_method_refuses_what_dedupe_would():
    with pytest.raises(docsim.UsageError, match="hybrid only"):
        docsim.tune(pair("a", 9, "aa") + pair("b", 9, "bb"), cluster="group", method="bow", mix=0.5)


def test_own_embeddings_and_a_column_to_keep_by():
    rows = [
        {"text": "same", "group": n // 2, "vector": np.eye(3)[n // 2].tolist(), "votes": n}
        for n in range(6)
    ]
    found = docsim.tune(rows, cluster="group", embedding_column="vector", keep="max:votes")
    assert (found.score, found.settings["embedding_column"]) == (1, "vector")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thresholds": [70]}, "Did you mean 0.7"),
        ({"thresholds": []}, "empty"),
        ({"examples": -1}, "examples must"),
        ({"linkage": "single"}, "linkage must"),
        ({"cluster": "text", "method": "tfidf", "shingle": "word:1"}, "shingle.* applies"),
        ({"cluster": "text", "shingle": "word:1", "mix": 0.5}, "mix.* applies"),
        ({"cluster": "group", "memory": "lots"}, "must be a size"),
        ({"cluster": "group"}, "at least 2 clusters"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(docsim.DocsimError, match=message):
        docsim.tune(pair("a", 9, "aa"), **options)

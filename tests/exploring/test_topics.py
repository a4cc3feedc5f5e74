import pickle
import random
from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import docsim
from docsim.core.arrays import Rows
from docsim.exploring import communities, graph, refinement
from docsim.exploring.centres import Centres
from tests.exploring.corpora import themed
from tests.texts import SAMPLE, families, some_words

TEXTS, THEMES, LEXICONS = themed([120, 90, 60, 40])
WHOLE, VAGUE_THEMES, _ = themed([60] * 8, seed=1)
VAGUE = [" ".join(text.split()[:5]) for text in WHOLE]


@pytest.fixture(scope="module")
def found():
    return docsim.topics(TEXTS, method="tfidf")


def test_finds_the_themes_largest_first_and_names_them_by_their_words(found):
    assert found.topic.tolist() == THEMES
    assert found.sizes.tolist() == [it.size for it in found] == [120, 90, 60, 40]
    for name, lexicon in zip(found.names, LEXICONS, strict=True):
        assert len(set(name.split(", ")) & set(lexicon)) == 4


def test_the_table_has_a_row_for_each_document(found):
    table = found.to_arrow().to_pydict()
    assert list(table) == ["id", "topic", "name", "typicality"]
    assert (table["id"], table["topic"]) == (list(range(310)), THEMES)
    assert table["name"] == [found.names[theme] for theme in THEMES]


def test_typicality_is_the_cosine_with_the_centre_and_orders_the_examples(found):
    vectors = docsim.Index.build(TEXTS, method="tfidf").vectors.toarray()
    for topic in found:
        rows = np.flatnonzero(found.topic == topic.topic)
        centre = vectors[rows].mean(axis=0)
        cosines = vectors[rows] @ centre / np.linalg.norm(centre)
        assert found.typicality[rows] == pytest.approx(cosines, abs=1e-5)
        ranked = [TEXTS[row] for row in rows[np.argsort(-cosines)]]
        assert (topic.typical, topic.odd) == (ranked[:5], ranked[:-6:-1])


@pytest.mark.parametrize("n", [1, 2, 4, 7, 40, 310])
def test_gives_exactly_the_number_asked_for(n):
    found = docsim.topics(TEXTS, n, method="tfidf")
    assert len(found) == len(set(found.topic)) == len(set(found.names)) == n
    if n <= 4:  # then no theme is split
        assert len(set(zip(THEMES, found.topic, strict=True))) == 4


@pytest.mark.parametrize(
    ("n", "message"), [(0, "at least 1"), (2.5, "whole"), (1001, "at most 1,000"), (3, "are 2")]
)
def test_refuses_an_impossible_number(n, message):
    with pytest.raises(docsim.UsageError, match=message):
        docsim.topics(["red kite", "red kite", "grey heron"], n, method="tfidf")


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(1, 120), st.sampled_from([None, 1, 2, 5]))
@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_levels_nest_and_copies_stay_together(seed, count, n):
    texts = [*families(seed, count), "one", "two", "three", "four", "five"]
    main = docsim.topics(texts, n, method="tfidf", seed=seed)
    cluster = docsim.dedupe(texts).cluster
    assert (main.coarser.coarser, main.finer.finer) == (None, None)
    assert len(main) == (n or len(main))
    for level in (main.coarser, main, main.finer):
        assert level.sizes.tolist() == sorted(level.sizes, reverse=True)
        assert level.sizes.min() > 0
        assert len(set(zip(cluster, level.topic, strict=True))) == len(set(cluster))
        assert len(set(level.names)) == len(level)
        if above := level.coarser:
            parents = [level[topic].parent if topic >= 0 else -1 for topic in level.topic]
            assert parents == above.topic.tolist()


def test_the_levels_differ():
    found = docsim.topics(themed([40] * 9)[0], method="tfidf")
    assert (len(found.coarser), len(found)) == (3, 9)
    assert len(docsim.topics(TEXTS, 2, method="tfidf").finer) >= 4


@pytest.mark.parametrize("changed_words", [0, 1, 4])
def test_a_crowd_of_near_duplicates_makes_no_topic_and_no_name(changed_words):
    chance = random.Random(0)
    texts, themes, lexicons = themed([80, 60, 50, 50, 50], length=40)
    notice = [*texts[themes.index(1)].split(), *some_words(chance, 25).split()]

    def copy():
        words = notice.copy()
        for place in chance.sample(range(len(words)), changed_words):
            words[place] = chance.choice(notice)
        return " ".join(words)

    found = docsim.topics([*texts, *(copy() for _ in range(200))], method="tfidf")
    assert adjusted_rand_score(found.topic, [*themes, *[1] * 200]) == 1
    assert set(found.names[0].split(", ")) <= set(lexicons[1])


def test_documents_without_a_word_have_no_topic():
    with pytest.warns(docsim.DocsimWarning, match="2 of 312 documents have no known word"):
        found = docsim.topics(["", *TEXTS, None], method="tfidf")
    assert found.topic.tolist() == [-1, *THEMES, -1]
    assert found.to_arrow().to_pylist()[0] == {"id": 0} | dict.fromkeys(
        ["topic", "name", "typicality"]
    )


@pytest.mark.parametrize(("texts", "cause"), [([], "no documents"), (["", "?"], "known word")])
def test_nothing_to_group(texts, cause):
    with pytest.raises(docsim.DataError, match=cause):
        docsim.topics(texts, method="tfidf")


def test_texts_that_share_nothing():
    texts = some_words(random.Random(0), 30).split()
    assert len(docsim.topics(texts, method="tfidf")) == 1
    assert len(docsim.topics(texts, 3, method="tfidf")) == 3


def test_assigns_new_texts_at_each_level():
    texts, themes, _ = themed([150, 120, 90, 70])
    found = docsim.topics(texts[:330], method="tfidf")
    with pytest.warns(docsim.DocsimWarning, match="1 of 101"):
        new = found.assign([*texts[330:], "unknown"])
    assert new.topic.tolist() == [*themes[330:], -1]
    assert (new.names, new.sizes.tolist()) == (found.names, np.bincount(themes[330:]).tolist())
    assert [found.finer[topic].parent for topic in new.finer.topic[:-1]] == themes[330:]
    assert found.coarser.assign(texts[330:]).topic.tolist() == new.coarser.topic[:-1].tolist()
    assert found.assign([]).sizes.tolist() == [0] * 4


def test_a_text_of_the_corpus_is_assigned_its_own_topic():
    found = docsim.topics(VAGUE, 12, method="tfidf")
    assert found.assign(VAGUE).finer.to_arrow() == found.finer.to_arrow()


def test_frames_keep_their_index(found):
    frame = pd.DataFrame({"text": TEXTS}).sample(frac=1, random_state=0)
    result = docsim.topics(frame, method="tfidf")
    assert result.to_pandas().topic.sort_index().tolist() == THEMES
    assert result.assign(frame[:9]).to_pandas().index.equals(frame.index[:9])
    assert pd.DataFrame(found).columns.tolist() == list(docsim.Topic._fields)


@pytest.mark.parametrize("exact_rows", [0, 1000])
def test_threads_saving_and_pickling_change_nothing(tmp_path, monkeypatch, exact_rows):
    monkeypatch.setattr(graph, "EXACT_ROWS", exact_rows)
    docsim.Index.build(SAMPLE).save(tmp_path / "saved.docsim")
    found = docsim.topics(SAMPLE, threads=1)
    copy = pickle.loads(pickle.dumps(found))
    for other in (docsim.topics(SAMPLE, threads=3), docsim.topics(tmp_path / "saved.docsim"), copy):
        assert other.finer.to_arrow() == found.finer.to_arrow()
        assert list(other) == list(found)
    assert copy.assign("late parcel").to_arrow() == found.assign("late parcel").to_arrow()


@pytest.mark.parametrize(
    ("built", "asked", "used"),
    [
        ("tfidf", None, "tfidf"),
        ("jaccard", None, "hybrid"),
        ("bm25", None, "hybrid"),
        ("hybrid", "bow", "bow"),
    ],
)
def test_an_index_lends_its_method_if_that_has_vectors(built, asked, used):
    found = docsim.topics(docsim.Index.build(SAMPLE, method=built), method=asked)
    assert found.summary["method"] == used
    assert found.to_arrow() == docsim.topics(SAMPLE, method=used).to_arrow()


def test_own_vectors_decide_even_between_equal_texts():
    chance = np.random.default_rng(0)
    vectors = np.eye(3, 40)[[0] * 30 + [1] * 20 + [2] * 10] + chance.normal(0, 0.2, (60, 40))
    rows = [{"text": "a photo", "vector": vector.tolist()} for vector in vectors]
    assert len(docsim.topics(rows, embedding_column="vector")) > 1
    by_text = dict(zip(TEXTS, vectors, strict=False))
    found = docsim.topics(list(by_text), 3, encoder=lambda texts: [by_text[it] for it in texts])
    assert adjusted_rand_score(found.topic, [0] * 30 + [1] * 20 + [2] * 10) > 0.9


def test_shows_itself_with_texts_as_text():
    found = docsim.topics(["<b>kite</b> \x1b[31m hunts", "<b>kite</b> flies"], method="tfidf")
    assert "&lt;b&gt;kite" in found._repr_html_()
    assert "<b>" not in found._repr_html_()
    assert repr(found).startswith("Topics(documents=2, topics=1)\n  0  2  kite")


@pytest.mark.parametrize("seed", range(5))
def test_mergers_equal_a_search_of_all_pairs(seed, monkeypatch):
    monkeypatch.setattr(communities, "_PRIOR_LINK", 0)
    chance = np.random.default_rng(seed)
    links = np.triu(chance.random((25, 25)) ** 6)
    links = (links + links.T).astype(np.float32)
    groups = [[node] for node in range(25)]
    while len(groups) > 4:
        a, b = max(
            ((a, b) for a in groups for b in groups if a < b),
            key=lambda it: links[np.ix_(*it)].sum() / links[it[0]].sum() / links[it[1]].sum(),
        )
        groups = [a + b, *(it for it in groups if it not in (a, b))]
    centres = Centres.of(Rows.from_dense(np.eye(25)), np.arange(25), 25, 1)
    merged = communities._mergers(np.arange(25), centres, sparse.csr_array(links), 4)
    assert sorted(np.flatnonzero(merged == it).tolist() for it in range(4)) == sorted(
        map(sorted, groups)
    )


def test_a_node_follows_the_centres_against_neighbours_that_only_share_a_phrase():
    points = Rows.from_dense(np.eye(2)[[0] * 10 + [1] * 10])
    edges = np.kron(np.eye(2), np.ones((10, 10))) - np.eye(20)
    edges[0, 10:], start = 1.2, np.array([1] + [0] * 9 + [1] * 10)
    topic, centres = refinement.refined(start, points, sparse.csr_array(edges, dtype="f"), 1)
    assert topic.tolist() == [0] * 10 + [1] * 10
    assert centres.dense.tolist() == [[10, 0], [0, 10]]


def test_smoothing_and_consensus_mend_scattered_mistakes(monkeypatch):
    monkeypatch.setattr(refinement, "_TOPICS_AT_ONCE", 2)
    chance, truth = np.random.default_rng(0), np.repeat(np.arange(3), 30)
    noisy = [
        chance.permutation(3)[np.where(chance.random(90) < 0.2, chance.integers(3, size=90), truth)]
        for _ in range(9)
    ]
    edges = sparse.csr_array((truth == truth[:, None]) & (chance.random((90, 90)) < 0.4), dtype="f")
    assert adjusted_rand_score(truth, noisy[0]) < 0.8
    for mended in (refinement.smoothed(noisy[0], edges), refinement.consensus(noisy)):
        assert Counter(Counter(zip(truth, mended, strict=True)).values()) == {30: 3}


def test_one_text_in_many_orders_makes_no_topic():
    chance = random.Random(0)
    notice = [*TEXTS[0].split(), *some_words(chance, 25).split()]
    crowd = [" ".join(chance.sample(notice, 36)) for _ in range(15)]
    found = docsim.topics([*TEXTS, *crowd], method="tfidf")
    assert found.summary["near_duplicates"] == 0
    assert found.topic.tolist() == [*THEMES, *[THEMES[0]] * 15]


def test_outliers_without_edges_merge_before_large_topics():
    links = sparse.csr_array(np.array([[5000, 20, 0], [20, 5000, 0], [0, 0, 30]], "f"))
    directions = np.array([[1, 0], [0, 1], [0.8, 0.6]])
    centres = Centres(sparse.csr_array((3, 0), dtype="f"), directions, np.array([500, 500, 3]), 1)
    assert communities._mergers(np.arange(3), centres, links, 2).tolist() == [0, 1, 0]


def test_several_runs_depend_less_on_the_seed_than_one(monkeypatch):
    def agreement():
        found = [docsim.topics(VAGUE, 12, method="tfidf", seed=seed).topic for seed in range(5)]
        return np.mean([adjusted_rand_score(*pair) for pair in combinations(found, 2)])

    several = agreement()
    monkeypatch.setattr(communities, "_MOST_RUNS", 1)
    assert several > agreement()


def test_smoothing_mends_the_merged_communities(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 0)
    monkeypatch.setattr(communities, "_MOST_RUNS", 1)

    def score():
        found = docsim.topics(VAGUE, 8, method="tfidf")
        return adjusted_rand_score(found.topic, VAGUE_THEMES)

    smoothed = score()
    monkeypatch.setattr(refinement, "_ROUNDS", 0)
    assert smoothed > score()


@pytest.mark.parametrize("count", [30, 1000])
@pytest.mark.parametrize("has_names", [False, True])
def test_a_template_with_other_numbers_makes_no_topic(count, has_names):
    chance = random.Random(0)
    notice = "{} your order {} has shipped and will be with you on day {}, with the code X{}"
    crowd = [
        notice.format(some_words(chance, has_names), *(chance.randrange(10**9) for _ in range(3)))
        for _ in range(count)
    ]
    found = docsim.topics([*TEXTS, *crowd], method="tfidf")
    assert len(found) == 4
    assert adjusted_rand_score(found.topic[:310], THEMES) == 1
    assert has_names or found.summary["near_duplicates"] == count - 1


def test_a_graph_in_many_pieces_has_a_bounded_number_of_topics(monkeypatch):
    monkeypatch.setattr(communities, "MOST_TOPICS", 20)
    texts = [f"w{row // 2}x q{row}z" for row in range(200)]
    assert len(docsim.topics(texts, method="tfidf")) == 20


def test_an_assignment_is_a_whole_result(found):
    new = found.assign(TEXTS[:3]).assign([TEXTS[0]] * 9)
    assert (new[THEMES[0]].typical, new[THEMES[0]].odd) == ([TEXTS[0]], [])
    assert new.finer.summary == {
        "documents": 9,
        "blank": 0,
        "topics": len(found.finer),
        "method": "tfidf",
    }
    with pytest.raises(IndexError, match="-1 is none"):
        new[-1]

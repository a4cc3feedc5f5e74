"""The threshold of a search, and how its hits print."""

import numpy as np
import pytest

from docsim import Index, UsageError
from docsim.cli.commands.search import show_hits
from tests.methods import SEARCHES, SIMILARITIES


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in SEARCHES),
        ("tfidf", {"metric": "manhattan"}),
        ("hybrid", {"rerank": "wmd"}),
    ],
)
def test_a_threshold_drops_the_less_similar_hits_only(messages, method, options):
    index, queries = Index.build(messages[:40], method=method), messages[38:44]
    every = index.search(queries, 5, **options)
    threshold = np.sort(every.similarity.ravel())[15]
    hits = index.search(queries, 5, threshold=threshold, **options)
    expected = [row for row in every.to_arrow().to_pylist() if row["similarity"] >= threshold]
    assert 0 < len(hits) == len(expected) < 30
    ranks = {}
    for row in expected:
        row["rank"] = ranks[row["query"]] = ranks.get(row["query"], 0) + 1
    assert hits.to_arrow().to_pylist() == expected
    np.testing.assert_array_equal(hits.position < 0, np.isnan(hits.similarity))


@pytest.mark.parametrize("method", SIMILARITIES)
def test_a_copy_reaches_a_threshold_of_one(messages, method):
    hits = Index.build(messages[:40], method=method).search(messages[:40], 1, threshold=1)
    assert len(hits) == 40


@pytest.mark.parametrize(
    ("method", "threshold"), [("tfidf", 70), ("jaccard", "high"), ("bm25", float("nan"))]
)
def test_a_bad_threshold_is_refused(method, threshold):
    with pytest.raises(UsageError, match="threshold must be"):
        Index.build(["oak"], method=method).search("oak", threshold=threshold)


def test_every_view_shows_each_hit_under_its_own_query(capsys):
    index = Index.build(["oak elm", "fir ash", "fir"], method="bow")
    hits = index.search(["oak", "fir"], threshold=0.9)
    show_hits(hits, titled=True)
    first, second = capsys.readouterr().out.split("1: fir")
    assert "no hit reaches the threshold" in first
    assert "1.000" in second
    first, second = hits._repr_html_().split("Nearest to")[1:]
    assert "<td" not in first
    assert "<td" in second


def test_hits_print_as_a_table():
    rows = [{"id": "a", "text": "oak\n\x1b[2J"}, {"id": "long", "text": "elm " * 30}]
    assert repr(Index.build(rows, method="bow").search("elm")).splitlines() == [
        "Hits(queries=1, k=2, algorithm='exact')",
        "query  rank  id    similarity  text",
        f"    0     1  long       1.000  {'elm ' * 14}elm…",
        r"    0     2  a          0.000  oak \x1b[2J",
        "similarity: bow cosine",
    ]


def test_many_hits_print_in_a_screenful(messages):
    lines = str(Index.build(messages[:40], method="bm25").search(messages[:30])).splitlines()
    assert len(lines) == 24
    assert lines[-2:] == [
        "... and 280 more; to_pandas() lists all.",
        "similarity: BM25 score, with words stemmed as English",
    ]


def test_iterating_and_indexing_agree_with_the_length(messages):
    hits = Index.build(messages[:60], method="tfidf").search(messages[:60], 20, threshold=0.03)
    rows = hits.to_arrow(with_text=True).to_pylist()
    assert 256 < len(hits) == len(rows) < 1200
    assert list(hits) == rows
    assert [hits[0], hits[np.int64(300)], hits[-1], hits[-2]] == [
        rows[it] for it in (0, 300, -1, -2)
    ]
    assert (hits[5:50:7], hits[9:2]) == (rows[5:50:7], [])
    with pytest.raises(IndexError):
        hits[len(hits)]
    with pytest.raises(TypeError, match="indexed by number"):
        hits["id"]


FILLER = "The weather in the hills was mild and the day was long. " * 8
LONG = f"{FILLER}One card came by post. {FILLER}Then my card was declined at the till. {FILLER}"


def passage(query, text=LONG, **options):
    hits = Index.build([text, "the was in", "the was in at"], **options).search(query, where="id=0")
    return hits.to_arrow(with_passage=True)["passage"][0].as_py()


@pytest.mark.parametrize("method", SEARCHES)
def test_a_hit_shows_the_passage_that_matched(method, capsys):
    hits = Index.build([LONG, "the was in"], method=method).search("card declined at till", 1)
    show_hits(hits, titled=False)
    shown = hits.to_pandas(with_passage=True).passage[0]
    for view in (repr(hits), hits._repr_html_(), capsys.readouterr().out, shown):
        assert "…Then my card was declined at the till." in view
    assert hits[0]["text"] == LONG


def test_a_passage_is_found_by_stems_by_vectors_and_by_rare_words():
    assert passage("declining cards", method="bm25").startswith("…Then my card")
    text = f"It was in the hall. {'Nothing more. ' * 30}One card came by post."
    assert passage("the was in post", text, method="tfidf").endswith("by post.")
    vectors = {"refused": [1, 0.1], "declined": [1, 0], "the": [0, 1]}
    assert passage("refused", vectors=vectors).startswith("…Then my card")


def test_a_passage_without_a_match_or_a_sentence():
    assert passage("at", FILLER, method="bow") == FILLER[:199] + "…"
    assert passage("oak", "a\n oak", method="bow") == "a oak"
    for text in ("elm " * 500 + "oak" + " elm" * 500, "elm " * 500 + "oak", "木" * 500 + "oak"):
        shown = passage("oak", text, method="bow")
        assert shown.startswith("…")
        assert "oak" in shown
        assert len(shown) <= 200

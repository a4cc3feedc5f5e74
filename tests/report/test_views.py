import numpy as np
import pytest

import docsim
from docsim.neighbors import NeighborIndex
from tests.report.pages import HOSTILE, Parsed, hostile_rows
from tests.texts import SAMPLE, words

RESULTS = {
    "dedupe": docsim.dedupe,
    "pairs": docsim.pairs,
    "index": docsim.Index.build,
    "search": lambda rows: docsim.Index.build(rows).search(HOSTILE),
    "evaluate": lambda rows: docsim.evaluate(rows, method="tfidf", folds=2),
    "sample": lambda rows: docsim.sample(rows, 3, method="tfidf"),
    "compare": lambda rows: docsim.compare(rows[0]["text"], rows[-1]["text"]),
    "tune": lambda rows: docsim.tune(rows),
}


def shown(result):
    return Parsed(result._repr_html_())


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_view_shows_texts_and_they_stay_text(make):
    view = shown(make(hostile_rows()))
    assert f"{HOSTILE} kite" in view.texts(".mathjax_ignore")[0]
    assert view.texts("script") == view.texts("img") == []


def test_duplicates_show_their_weakest_matches():
    result = docsim.dedupe(SAMPLE)
    view, weakest = shown(result), np.argsort(result.similarity)[:5]
    assert view.texts(".name")[1::2] == result.ids.take(weakest).to_pylist()
    assert f"5 of {result.summary['removed']} removed rows" in view.texts(".note")[0]


def test_settings_that_are_objects_are_only_named():
    found = docsim.tune(["owl", "owl"], method="embedding", vectors={"owl": [1.0, 0.0]})
    assert "vectorsyour own" in shown(found).texts(".facts")[0]


def test_many_hits_are_cut_short():
    texts = [words(row, row + 5) for row in range(30)]
    view = shown(docsim.Index.build(texts, method="tfidf").search(texts, k=25))
    assert [body.split("1.000")[1][: len(texts[0])] for body in view.texts("tbody")] == texts[:5]
    assert "100 of 750 hits" in view.texts(".note")[-1]


def test_neighbors_as_a_table():
    index = NeighborIndex([[0, 0], [3, 4]], metric="euclidean")
    found = index.search([[3, 4]], k=2)
    rows = {"query": [0, 0], "rank": [1, 2], "position": [1, 0], "distance": [0, 5]}
    assert found.to_pandas().to_dict("list") == rows
    assert shown(found).texts("td") == ["0", "1", "1", "0.000", "0", "2", "0", "5.000"]
    assert shown(index.within([[9, 9]], 1)[0]).texts(".note") == ["No hits."]


def test_stats_and_empty_results():
    assert "documents2" in shown(docsim.stats(["a b", "c"])).texts(".tiles")[0]
    for result in (docsim.stats([]), docsim.pairs([]), docsim.Index.build([])):
        assert "documents0" in shown(result).texts(".tiles")[0]

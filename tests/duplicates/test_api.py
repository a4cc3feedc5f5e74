"""`dedupe` and `pairs` against brute force, however the work is split."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import docsim
from docsim.duplicates import candidates
from docsim.duplicates.verify import blocks
from tests import oracles
from tests.texts import families, words

SURE = {"recall": 1 - 1e-9}  # so that chance plays no part in a comparison with brute force
SETTINGS = [("word:1", 0.8), ("word:2", 0.5), ("char:5", 0.7)]


@pytest.fixture(params=["usual", "prefixes", "small jobs"], autouse=True)
def strategy(request, monkeypatch):
    """Force, on small inputs, the paths that large ones take."""
    if request.param == "prefixes":
        monkeypatch.setattr(blocks, "_PAIRS_PER_SHINGLE", -1)
        monkeypatch.setattr(blocks, "_COMPARISONS_PER_DOCUMENT", 0)
    if request.param == "small jobs":
        monkeypatch.setattr(candidates, "JOB_BYTES", 1)


@pytest.fixture(scope="module", params=range(len(SETTINGS)))
def case(request):
    shingle, threshold = SETTINGS[request.param]
    texts = families(request.param, count=200)
    options = {"shingle": shingle, "threshold": threshold, **SURE}
    return texts, oracles.jaccard_matrix(texts, shingle), options


def visiting_order(texts, keep):
    rows = range(len(texts))
    if keep in ("first", "last"):
        return rows if keep == "first" else rows[::-1]
    return sorted(rows, key=lambda row: len(texts[row] or "") * (1 if keep == "shortest" else -1))


def test_pairs(case):
    texts, scores, options = case
    found = docsim.pairs(texts, **options)
    expected = oracles.pairs(scores, options["threshold"])
    assert len(expected) > 100
    assert list(zip(found.a, found.b, found.similarity, strict=True)) == expected


@pytest.mark.parametrize("keep", ["first", "last", "longest", "shortest"])
@pytest.mark.parametrize("linkage", ["direct", "connected"])
def test_dedupe(case, linkage, keep):
    texts, scores, options = case
    result = docsim.dedupe(texts, linkage=linkage, keep=keep, **options)
    oracle = oracles.direct_linkage if linkage == "direct" else oracles.connected_linkage
    targets = oracle(scores, options["threshold"], visiting_order(texts, keep))
    assert result.duplicate_of.tolist() == targets
    expected = [scores[row][to] if to >= 0 else np.nan for row, to in enumerate(targets)]
    assert np.array_equal(result.similarity, expected, equal_nan=True)
    heads = [row if to < 0 else to for row, to in enumerate(targets)]
    assert result.cluster.tolist() == [list(dict.fromkeys(heads)).index(head) for head in heads]


@pytest.mark.parametrize("linkage", ["direct", "connected"])
def test_against(case, linkage):
    texts, scores, options = case
    reference, own = texts[:80], texts[80:]
    across = [
        (a, b - 80, score)
        for a, b, score in oracles.pairs(scores, options["threshold"])
        if a < 80 <= b
    ]
    found = docsim.pairs(own, against=reference, **options)
    assert list(zip(found.a, found.b, found.similarity, strict=True)) == across

    result = docsim.dedupe(own, against=reference, linkage=linkage, keep="last", **options)
    best = [min(((-s, a) for a, b, s in across if b == row), default=(0, -1)) for row in range(120)]
    assert result.duplicate_of.tolist() == [target for _, target in best]


def test_a_copy_names_the_best_row_kept_by_its_own_turn():
    middle = words(10, 109)
    texts = [words(0, 99), middle, words(14, 113), middle]
    result = docsim.dedupe(texts, shingle="word:1", threshold=0.8, **SURE)
    assert result.duplicate_of.tolist() == [-1, 0, -1, 2]


def test_a_frames_index_is_carried_over():
    frame = pd.DataFrame({"text": ["red kite", "blue heron", "red kite"]}, index=[2, 0, 1])
    with pytest.warns(docsim.DocsimWarning, match="positions, for .iloc"):
        table = docsim.dedupe(frame).to_pandas()
    assert frame.join(table)["kept"].tolist() == [True, True, False]
    with warnings.catch_warnings(action="error"):
        assert docsim.dedupe(frame.rename_axis("id")).to_pandas().loc[1, "duplicate_of"] == 2
        docsim.dedupe(frame.reset_index(drop=True)).to_pandas()


@pytest.mark.parametrize(
    "make", [dict, pd.DataFrame, pl.DataFrame, pa.table, lambda it: pa.table(it).to_pylist()]
)
def test_rows_in_another_order_are_not_filtered(make):
    columns = {"id": [7, 8, 9], "text": ["red kite", "red kite", "blue heron"]}
    result = docsim.dedupe(make(columns))
    with pytest.raises(docsim.UsageError, match="another order"):
        result.filter(make({name: column[::-1] for name, column in columns.items()}))
    for data in (columns, columns | {"id": ["7", "8", "9"]}, columns | {"id": [3, 2, 1]}):
        assert docsim.stats(result.filter(make(data))).distinct_texts == 2


def test_a_pandas_index_shows_another_order_too():
    texts = pd.Series(["red kite", "red kite", "blue heron"], index=["a", "b", "c"])
    result = docsim.dedupe(texts)
    with pytest.raises(docsim.UsageError, match="another order"):
        result.filter(texts.sort_values())
    assert result.filter(texts.reset_index(drop=True)).index.tolist() == [0, 2]
    shuffled = texts.set_axis([2, 0, 1])
    with pytest.warns(docsim.DocsimWarning, match="right if they were numbered anew"):
        assert len(docsim.dedupe(shuffled).filter(shuffled.reset_index(drop=True))) == 2


def test_odd_ids_and_names_can_be_filtered():
    texts = ["red kite", "red kite", "blue heron"]
    frame = pd.DataFrame({"id": [1, 2, 3], "text": texts, "column_names": 0})
    for data in (frame, pa.table({"id": [[1], [2], [3]], "text": texts})):
        assert len(docsim.dedupe(data).filter(data)) == 2
    assert len(docsim.dedupe(frame).filter(pd.Series([1, 2, 3], ["a", "columns", "c"]))) == 2


def test_a_list_can_be_the_reference_of_a_frame():
    with pytest.warns(docsim.DocsimWarning, match="second input lacks the column"):
        result = docsim.dedupe(pd.DataFrame({"note": ["a b", "c"]}), text="note", against=["A b"])
    assert result.duplicate_of.tolist() == [0, -1]


def test_even_the_misses_do_not_depend_on_how_work_is_split(monkeypatch):
    texts, options = families(7, count=400), {"shingle": "word:1", "threshold": 0.6, "recall": 0.05}
    found = docsim.pairs(texts, threads=3, memory="10MB", **options)
    assert len(found) < len(docsim.pairs(texts, **options | SURE))
    monkeypatch.undo()
    assert found.to_arrow() == docsim.pairs(texts, threads=1, **options).to_arrow()


def test_a_lazy_frame_and_a_bare_matrix_are_refused_with_a_remedy():
    frame = pl.DataFrame({"id": [1, 2], "text": ["red kite", "heron"]}).lazy()
    with pytest.raises(docsim.UsageError, match="Load the rows first"):
        docsim.dedupe(frame).filter(frame)
    texts, matrix = ["red kite", "heron"], np.ones((2, 3))
    for function in (docsim.dedupe, docsim.Index.build, docsim.tune, docsim.evaluate):
        with pytest.raises(docsim.UsageError, match="beside the texts"):
            function(texts, embedding_column=matrix)
    result = docsim.dedupe({"text": texts, "vector": matrix}, embedding_column="vector")
    assert result.kept.tolist() == [True, False]

"""The layout, the neighbours and the table of `explore`, and both commands in the shell."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from scipy.spatial import KDTree

import docsim
from tests.exploring.corpora import themed
from tests.texts import SAMPLE, read_jsonl, write_jsonl

TEXTS, THEMES, _ = themed([120, 90, 60, 40])
ADDED = ["x", "y", "topic", "name", "typicality", "neighbors"]


def points_of(result):
    return result.to_pandas()[["x", "y"]].to_numpy()


@pytest.fixture(params=["openTSNE", "scikit-learn"])
def each_library(request, monkeypatch):
    if request.param != "openTSNE":
        monkeypatch.setitem(sys.modules, "openTSNE", None)


@pytest.mark.filterwarnings("error")
def test_neighbours_lie_together(each_library):
    chain = [" ".join(f"w{it}" for it in range(row, row + 12, 2 + row % 2)) for row in range(300)]
    points = points_of(docsim.explore([*chain, "alone"], method="tfidf"))
    vectors = docsim.Index.build(chain, method="tfidf").vectors
    nearest = KDTree(points[:300]).query(points[:300], 2)[1][:, 1]
    assert ((vectors @ vectors.T).toarray()[np.arange(300), nearest] > 0).mean() > 0.95
    assert np.abs(points).max() == pytest.approx(1)


@pytest.mark.parametrize("count", [1, 2, 9, 10, 11, 25])
@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_every_document_has_a_place_of_its_own(each_library, count):
    points = points_of(docsim.explore([*TEXTS[:count], TEXTS[0], "", ""], method="tfidf"))
    assert np.isfinite(points).all()
    assert len(np.unique(points, axis=0)) == count + 3


def test_the_threads_change_nothing():
    tables = [docsim.explore(SAMPLE, threads=threads).to_arrow() for threads in (1, 3)]
    assert tables[0] == tables[1]
    assert tables[0].select(ADDED[2:5]) == docsim.topics(SAMPLE).to_arrow().drop_columns("id")


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_neighbours_are_the_nearest_documents_with_their_exact_cosines():
    texts = [*TEXTS, *TEXTS[:40], *[TEXTS[50]] * 30, ""]
    vectors = docsim.Index.build(texts, method="tfidf").vectors
    cosines = (vectors @ vectors.T).toarray()
    np.fill_diagonal(cosines, 0)
    table = docsim.explore(texts, method="tfidf").to_arrow()
    for own, listed in zip(cosines, table["neighbors"].to_pylist(), strict=True):
        similarities = [it["similarity"] for it in listed]
        assert similarities == pytest.approx(np.sort(own[own > 0])[:-21:-1], abs=1e-5)
        assert similarities == pytest.approx([own[it["id"]] for it in listed], abs=1e-5)


def test_the_map_gets_the_other_columns_and_the_clusters_of_dedupe():
    rows = [it | {"meta": {"size": len(it["text"])}} for it in read_jsonl(SAMPLE)]
    contents = docsim.explore(rows)._contents
    assert list(contents.columns) == ["label", "language", "cluster", "kind", "source", "meta.size"]
    kept = docsim.dedupe(rows).duplicate_of
    assert contents.cluster.tolist() == np.where(kept < 0, np.arange(326), kept).tolist()


def test_a_frame_keeps_its_index_and_its_columns():
    frame = pd.DataFrame({"name": range(310), "text": TEXTS}).sample(frac=1, random_state=0)
    with pytest.warns(docsim.DocsimWarning, match="the new one is 'name_2'"):
        found = docsim.explore(frame, method="tfidf", text="text").to_pandas()
    assert found.name.equals(frame.name)
    assert found.topic.sort_index().tolist() == THEMES


def test_topics_in_the_shell(cli):
    write_jsonl("texts.jsonl", TEXTS)
    found = docsim.topics(TEXTS, 3, method="tfidf")
    command = ["topics", "texts.jsonl", "--method", "tfidf", "-n", 3]
    result = cli(*command, "-o", "topics.parquet")
    assert pq.read_table("topics.parquet").to_pydict() == found.to_arrow().to_pydict()
    printed = [line.split(maxsplit=2) for line in result.stdout.splitlines()[2:]]
    assert [(int(a), int(b), c.strip()) for a, b, c in printed] == [
        (it.topic, it.size, it.name) for it in found
    ]
    assert "Found 3 topics in 310 documents" in result.stderr
    summary = json.loads(cli(*command, "--level", "finer", "--json").stdout)
    assert summary["topics"] == [it._asdict() for it in found.finer]
    assert found[1].odd[1][:40] in cli(*command, "--examples", 2).stdout
    assert len(list(map(json.loads, cli(*command, "-o", "-").stdout.splitlines()))) == 310


def test_explore_in_the_shell_writes_the_rows_as_they_came_and_the_page(cli):
    cli("explore", "-", "-o", "points.jsonl", "-o", "map.html", stdin=SAMPLE.read_bytes())
    rows = read_jsonl("points.jsonl")
    assert [{key: it[key] for key in it if key not in ADDED} for it in rows] == read_jsonl(SAMPLE)
    expected = docsim.explore(SAMPLE).to_arrow().select(ADDED).to_pylist()
    assert [{key: it[key] for key in ADDED} for it in rows] == expected
    assert Path("map.html").read_text("utf-8").startswith("<!doctype html>")


def test_an_index_gives_its_stored_columns_and_is_left_alone(cli):
    cli("index", "build", SAMPLE, "-o", "a.docsim", "--columns", "language")
    cli("explore", "a.docsim", "-o", "points.csv")
    with Path("points.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["id", "label", "language", "text", *ADDED]
    for wrong, message in [
        (["-o", "a.docsim/map.html"], "inside the index"),
        (["--text", "body", "-o", "map.html"], "--text does not apply to an index"),
        ([SAMPLE, "-o", "map.html"], "or one index"),
    ]:
        assert message in cli("explore", "a.docsim", *wrong, code=2).stderr


def test_a_failed_run_writes_nothing_and_no_output_replaces_the_input(cli):
    write_jsonl("texts.jsonl", TEXTS[:3])
    assert (
        "Ask for fewer" in cli("explore", "texts.jsonl", "-n", 4, "-o", "map.html", code=2).stderr
    )
    for command in ("topics", "explore"):
        cli(command, "texts.jsonl", "-o", "texts.jsonl", code=2)
    assert [path.name for path in Path().iterdir()] == ["texts.jsonl"]


def test_frames_keep_their_values():
    kinds = {"kind": pd.Categorical(list("aba")), "mixed": [1, "a", [2]]}
    frame = pd.DataFrame({"text": TEXTS[:3], **kinds}, index=[7, 7, 2])
    pd.testing.assert_frame_equal(docsim.explore(frame).to_pandas().drop(columns=ADDED), frame)
    lists = docsim.explore(pl.DataFrame({"text": TEXTS[:3], "tags": [["x"]] * 3})).to_pandas().tags
    assert list(map(list, lists)) == [["x"]] * 3


def test_a_picture_is_refused_with_the_right_ending(cli):
    assert ".html" in cli("explore", SAMPLE, "-o", "map.png", code=2).stderr

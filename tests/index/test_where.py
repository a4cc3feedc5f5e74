"""Stored columns, and searching among the documents that meet conditions."""

import datetime
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from docsim import DocsimWarning, Index, UsageError
from docsim.index.index import contents_of
from docsim.neighbors import exact
from tests.methods import COSINES, SEARCHES

pytestmark = pytest.mark.filterwarnings("ignore:The queries are much shorter")

HASHED = ("lsh", "sketch", "forest")
METRICS = ("euclidean", "manhattan", "minkowski", "hamming")
PLANS = [
    *((method, {}) for method in SEARCHES),
    *((method, {"algorithm": it}) for method in (*COSINES, "jaccard") for it in HASHED),
    *((method, {"metric": it}) for method in COSINES for it in METRICS),
    ("embedding", {"algorithm": "kdtree"}),
    ("embedding", {"algorithm": "lsh", "metric": "euclidean"}),
]


def masks(size):
    random = np.random.default_rng(size)
    for count in (1, 2, 7, size // 2, size):
        yield random.permutation(size) < count


@pytest.fixture(scope="module")
def texts(messages):
    return ["", *(row["text"] for row in messages[:150]), messages[3]["text"]]


@pytest.mark.parametrize(("method", "plan"), PLANS, ids=str)
def test_a_filtered_search_is_the_whole_ranking_without_the_others(texts, method, plan):
    index, queries = Index.build(texts, method=method), [texts[4], "refund my card", "parcel"]
    plan = plan | ({"p": 3} if plan.get("metric") == "minkowski" else {})
    every = index.search(queries, len(texts), **plan | {"algorithm": "exact"})
    for mask in masks(len(texts)):
        hits = index.search(queries, 5, where=mask, **plan)
        assert hits.algorithm == "exact"
        for query, order in enumerate(every.position):
            kept = np.flatnonzero(mask[order])[:5]
            assert hits.position[query].tolist() == order[kept].tolist()
            assert hits.similarity[query].tolist() == every.similarity[query, kept].tolist()
            if every.distance is not None:
                assert hits.distance[query].tolist() == every.distance[query, kept].tolist()


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "manhattan"])
def test_a_filtered_search_of_many_blocks_equals_numpy(metric, monkeypatch):
    monkeypatch.setattr(exact, "_BLOCK_CELLS", 1)
    vectors = np.random.default_rng(0).normal(size=(2020, 8)).astype(np.float32)
    points, queries = vectors[20:], vectors[:20]
    index = Index.build({"text": ["a"] * 2000, "v": points}, embedding_column="v")
    gaps = queries[:, None].astype(float) - points
    distances = {
        "cosine": -queries @ points.T / np.linalg.norm(points, axis=1),
        "euclidean": np.square(gaps).sum(axis=2),
        "manhattan": np.abs(gaps).sum(axis=2),
    }[metric]
    for mask in masks(2000):
        hits = index.search({"text": ["a"] * 20, "v": queries}, 3, where=mask, metric=metric)
        expected = np.argsort(np.where(mask, distances, np.inf))[:, : min(3, mask.sum())]
        np.testing.assert_array_equal(hits.position, expected)


@pytest.mark.filterwarnings("ignore:No WMD")
@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("candidates", [8, "all"])
def test_wmd_orders_the_best_that_qualify(texts, method, candidates):
    index, query = Index.build(texts, method=method), "the bank refused my card twice this week"
    order = index.search(query, len(texts)).position[0]
    every = index.search(query, len(texts), rerank="wmd", candidates="all")
    distances = dict(zip(every.position[0], np.nan_to_num(every.distance[0], nan=9), strict=True))
    for mask in (*masks(len(texts)), np.isin(np.arange(len(texts)), [0, 90])):
        shortlist = order[mask[order]][: None if candidates == "all" else candidates]
        hits = index.search(query, 5, where=mask, rerank="wmd", candidates=candidates)
        assert (
            hits.position[0].tolist() == sorted(shortlist, key=lambda it: (distances[it], it))[:5]
        )


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("rerank", [None, "soft", "wmd"])
def test_no_document_qualifies(method, rerank):
    index = Index.build(["oak", "elm"], method=method)
    with pytest.warns(DocsimWarning, match="No document meets"):
        assert list(index.search("oak", where="id>5", rerank=rerank)) == []


DAY = datetime.date
TABLE = {
    "id": ["a", "b", "c", "d"],
    "text": ["oak", "oak elm", "oak fir", "oak ash"],
    "label": ["x", "y", "x", None],
    "year": [9, 10, None, 100],
    "price": [0.1, 2.5, -3.0, None],
    "day": [DAY(2030, 12, 31), DAY(2031, 1, 1), DAY(2031, 2, 3), None],
    "at": [
        datetime.datetime(2031, 2, day, hour) for day, hour in [(2, 23), (3, 0), (3, 9), (4, 0)]
    ],
    "open": [True, False, None, True],
    "zip": ["01234", "1234", "SW1", None],
    "land": ["NA", "DE", None, "a=b"],
    "long": [2**60, 2**60 + 1, 2**60 + 2, 5],
}
STORED = list(TABLE)[3:]


@pytest.fixture(scope="module", params=["arrow", "csv"])
def table_index(request, tmp_path_factory):
    source = pa.table(TABLE | {"price": pa.array(TABLE["price"], pa.float32())})
    if request.param == "csv":
        source = tmp_path_factory.mktemp("where") / "table.csv"
        pd.DataFrame(TABLE, dtype=object).to_csv(source, index=False)
    return Index.build(source, method="bow", columns=",".join(STORED))


def found(index, where):
    return "".join(sorted(hit["id"] for hit in index.search("oak", where=where)))


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        *[("id=b", "b"), ("id!=b", "acd"), ("id>b", "cd"), ("label=x", "ac"), ("text=oak", "a")],
        *[("year>9", "bd"), ("year<=10", "ab"), ("year = 10.0", "b"), ("Year==1e2", "d")],
        *[("year=", "c"), ("year!=", "abd"), ("year!=9", "bcd"), ("label=", "d")],
        *[("price=0.1", "a"), ("price<-1", "c"), ("price>=0.1", "ab")],
        *[("day>=2031", "bc"), ("day=2031-02", "c"), ("day<2031-01-01", "a"), ("day>2030", "bc")],
        *[("at=2031-02-03", "bc"), ("at<=2031-02-03", "abc"), ("at>2031-02-03", "d")],
        *[("at>2031-02-03T08:00", "cd"), ("at<2031-02-03 10:00+02:00", "ab")],
        *[("open=true", "ad"), ("open=FALSE", "b"), ("zip=1234", "b"), ('zip<"1"', "a")],
        *[("land=NA", "a"), ("land=", "c"), ("land=a=b", "d"), ("land<E", "b")],
        *[(f"long={2**60 + 1}", "b"), (f"long>{2**60}", "bc"), (["year>=9", "label=x"], "a")],
        *[([True, False, False, True], "ad"), (pa.array([None, True, False, True]), "bd")],
        *[(pd.Series([None, True, True, False], dtype="boolean"), "bc"), ([], "abcd")],
    ],
    ids=str,
)
def test_conditions_mean_the_same_in_typed_and_in_text_files(table_index, where, ids):
    assert found(table_index, where) == ids


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("year", "takes COL=VALUE"),
        ("year=>3", "takes COL=VALUE"),
        ("year>", "needs a value"),
        ("colour=red", "no column 'colour'.*It has 'id', 'label', 'year', 'price'.*`columns=`"),
        ("year>soon", "'soon' is not a number"),
        ("zip>1000", "'SW1' is not a number"),
        ("day>3/2/2031", "is not a date"),
        ("day>2031-13", "is not a date"),
        ([True, False], r"shape \(2,\), but the index has 4"),
        ([0, 1, 2, 3], "a truth value for each document; got 0"),
        ({"year": 9}, "takes COL=VALUE"),
    ],
    ids=str,
)
def test_bad_conditions_are_refused(table_index, where, message):
    with pytest.raises(UsageError, match=message):
        table_index.search("oak", where=where)


def test_a_list_meets_a_condition_by_any_item():
    rows = {"sku": ["a", "b", "c"], "text": ["oak"] * 3, "tags": [["x", "y"], ["y"], []]}
    index = Index.build(rows, method="bow", id="sku", columns="tags")
    wheres = ["tags=y", ["tags=x", "tags=y"], "tags!=x", "tags=", "sku=b"]
    assert [found(index, where) for where in wheres] == ["ab", "a", "bc", "c", "b"]


def columns_of(index):
    return {name: it.to_pylist() for name, it in contents_of(index).collection.columns.items()}


@pytest.mark.parametrize("method", ["jaccard", "tfidf"])
def test_stored_columns_follow_their_documents_through_every_change(method, tmp_path):
    def rows(numbers, shift=0):
        return [{"id": n, "text": f"note {n}", "n": n + shift, "My Tag": f"t{n}"} for n in numbers]

    path, options = tmp_path / "x", {"method": method, "shingle": "word:1"}
    Index.build(rows(range(9)), columns=["n", "My Tag"], **options).save(path)
    for batch in ([9, 10], [11], [12], [], [13]):
        index = Index.load(path)
        index.add(rows(batch))
        index.save(path)
    assert columns_of(Index.load(path))["n"] == list(range(14))
    index.add(rows([3], 100), replace=True)
    index.remove([0, 10])
    with pytest.warns(DocsimWarning, match="stores the column '.*', but no new document"):
        index.add({"id": "late", "text": "note"})
    index.save(path)
    numbers = [1, 2, *range(4, 10), 11, 12, 13]
    expected = {"n": [*numbers, 103, None], "My Tag": [*(f"t{n}" for n in [*numbers, 3]), None]}
    for copy in (index, Index.load(path), pickle.loads(pickle.dumps(Index.load(path)))):
        assert columns_of(copy) == expected
        assert copy.info()["columns"] == ["n", "My Tag"]
        assert [hit["id"] for hit in copy.search("note", where="n>13")] == ["3"]


def test_numbers_that_are_added_as_text_still_compare_as_numbers():
    index = Index.build([{"id": "a", "text": "oak", "n": 10}], method="bow", columns="n")
    assert found(index, "n>9") == "a"
    index.add([{"id": "b", "text": "oak", "n": "9.5"}, {"id": "c", "text": "oak", "n": "8"}])
    assert found(index, "n>9") == "ab"


def test_an_index_without_columns_is_saved_as_before(tmp_path):
    Index.build(pa.table(TABLE), method="bow").save(tmp_path / "x")
    assert "columns" not in json.loads((tmp_path / "x" / "manifest.json").read_text())
    assert columns_of(Index.load(tmp_path / "x")) == {}


def test_hits_carry_the_stored_columns_and_keep_their_own():
    index = Index.build([{"text": "oak", "rank": "high", "n": 1}], method="bow", columns="rank, n")
    assert index.search("oak").to_arrow().to_pylist() == [
        {"query": 0, "rank": 1, "id": 0, "similarity": 1, "document.rank": "high", "n": 1}
    ]
    assert "high" in index._repr_html_()


@pytest.mark.parametrize(("columns", "message"), [("n", "no column 'n'"), ("id", "id anyway")])
def test_bad_columns_are_refused(columns, message):
    with pytest.raises(UsageError, match=message):
        Index.build(pa.table(TABLE), method="bow", columns=columns)


def index_of_column(values):
    rows = {"id": list("abc"), "text": ["oak"] * 3, "c": values}
    return Index.build(rows, method="bow", columns="c")


@pytest.mark.parametrize(
    ("values", "where"),
    [
        (["1/5/2031", "12/3/2030", "2/1/2031"], "c>=1/1/2031"),
        (["1/5/2031", "12/3/2030", "2/1/2031"], "c>=2031-01-01"),
        (["$5", "$100", "$20"], "c>$10"),
        (["1,000", "2,500", "900"], "c>1,000"),
    ],
)
def test_quantities_are_never_ordered_as_text(values, where):
    with pytest.raises(UsageError, match="cannot compare"):
        found(index_of_column(values), where)


def test_years_and_months_count_as_dates_beside_dates():
    index = index_of_column(["2019", "2020-05-01", "2021-03"])
    wheres = ["c<2020", "c=2021", "c>=2020-05"]
    assert [found(index, where) for where in wheres] == ["a", "c", "bc"]


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_lists_stay_lists_beside_single_values():
    index = index_of_column([["sale", "new"], [], ["new"]])
    index.add([{"id": "d", "text": "oak", "c": "sale"}, {"id": "e", "text": "oak", "c": ""}])
    assert (found(index, "c=sale"), index["a"]["c"]) == ("ad", ["sale", "new"])
    assert found(index_of_column([["sale", "new"], "sale", "[old"]), "c=sale") == "ab"


def test_a_shuffled_mask_is_warned_of():
    with pytest.warns(DocsimWarning, match="goes by position"):
        found(index_of_column([1, 2, 3]), pd.Series([True, False, False], index=[2, 0, 1]))


def test_a_condition_changes_no_guess_and_may_name_any_column(cli):
    Path("r.csv").write_text('id,review,"by,whom"\na,the oak fell,Elm Road\nb,an elm,Oak Lane\n')
    plain = json.loads(cli("search", "r.csv", "oak", "-k", 1).stdout)
    for where in ("review!=", "by,whom!="):
        hit = json.loads(cli("search", "r.csv", "oak", "-k", 1, "--where", where).stdout)
        assert plain.items() < hit.items()

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest

from docsim import DataError, DocsimWarning, Index, UsageError
from docsim.index.index import contents_of, editing, index_of
from docsim.lsh import minhash
from docsim.vectors import counts
from tests.methods import SEARCHES

LONG = " ".join(f"w{number}" for number in range(120))


def assert_same(ours, theirs):
    """Whatever is saved, and so whatever a search sees, is equal to the bit."""
    settings, arrays = contents_of(ours).state()
    other_settings, other_arrays = contents_of(theirs).state()
    history = {"rows_seen": 0, "segments": []}
    assert settings | history == other_settings | history
    assert (ours.ids, ours.labels) == (theirs.ids, theirs.labels)
    names = {name for name in arrays | other_arrays if not name.startswith("segments.")}
    for name in names:
        np.testing.assert_array_equal(arrays[name], other_arrays[name], name, strict=True)


@pytest.mark.parametrize("method", SEARCHES)
def test_adding_and_removing_give_one_build(messages, tmp_path, method):
    Index.build(messages[:40], method=method).save(tmp_path / "x")
    index = Index.load(tmp_path / "x")
    index.search("a search before the change leaves nothing stale")
    assert index.add(messages[40:70]) == 30
    assert_same(index, Index.build(messages[:70], method=method))
    assert index.remove(row["id"] for row in messages[10:50]) == 40
    assert_same(index, Index.build(messages[:10] + messages[50:70], method=method))


def test_build_save_load_in_a_new_process_and_add(messages, tmp_path):
    Index.build(messages[:40]).save(tmp_path / "x")
    script = f"import docsim; i = docsim.Index.load('x'); i.add({messages[40:60]!a}); i.save('x')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    index, whole = Index.load(tmp_path / "x"), Index.build(messages[:60])
    assert_same(index, whole)
    assert index.search(messages[60:70]).to_arrow() == whole.search(messages[60:70]).to_arrow()


def test_adding_reads_no_earlier_text(messages, tmp_path, monkeypatch):
    Index.build(messages[:40], shingle="word:2").save(tmp_path / "x")
    seen, tokenize = set(), counts.tokenize
    for module in (counts, minhash):
        monkeypatch.setattr(
            module, "tokenize", lambda t, rules: seen.update(t.to_pylist()) or tokenize(t, rules)
        )
    with editing(tmp_path / "x") as index:
        index.add([{"id": "new", "text": "only this", "label": "other"}])
    assert seen == {"only this"}


def test_an_auto_shingle_follows_the_documents_and_a_named_one_stays():
    index = Index.build(["short"], method="jaccard")
    with pytest.warns(DocsimWarning, match="now means word:5, not char:5"):
        index.add([LONG, LONG])
    assert_same(index, Index.build(["short", LONG, LONG], method="jaccard"))
    with pytest.warns(DocsimWarning, match="now means char:5"):
        index.remove([1, 2])
    assert_same(index, Index.build(["short"], method="jaccard"))
    named = Index.build(["short"], method="jaccard", shingle="char:5")
    named.add([LONG, LONG])
    assert named.info()["shingle"] == "char:5"


@pytest.mark.parametrize("method", SEARCHES)
def test_an_index_may_start_and_end_empty(messages, tmp_path, method):
    Index.build([], method=method).save(tmp_path / "x")
    with editing(tmp_path / "x") as index:
        index.add(messages[:5])
    assert_same(Index.load(tmp_path / "x"), Index.build(messages[:5], method=method))
    with editing(tmp_path / "x") as index:
        index.remove(index.ids)
    assert len(Index.load(tmp_path / "x")) == 0


def test_row_numbers_go_on_and_are_never_reused(tmp_path):
    index = Index.build(["oak", None, "elm"], method="bow")
    index.remove("2")
    index.save(tmp_path / "x")
    index = Index.load(tmp_path / "x")
    index.add(["fir"])
    assert (index.ids.to_pylist(), index.texts.to_pylist()) == ([0, 1, 3], ["oak", "", "fir"])


@pytest.mark.parametrize("kind", [int, str])
def test_documents_without_ids_get_free_ones(kind):
    index = Index.build([{"id": kind(7), "text": "oak"}], method="bow")
    with pytest.warns(DocsimWarning, match="count from 8"):
        index.add(["elm"])
    assert index.ids.to_pylist() == [kind(7), kind(8)]


def test_a_repeated_id_is_reported_or_replaced():
    index = Index.build([{"id": "a", "text": "oak"}, {"id": "b", "text": "elm"}], method="bow")
    with pytest.warns(DocsimWarning, match="repeated"):
        index.add([{"id": "a", "text": "fir"}])
    index.add([{"id": "a", "text": "yew"}], replace=True)
    assert (index.ids.to_pylist(), index.texts.to_pylist()) == (["b", "a"], ["elm", "yew"])
    assert index.search("yew", 1).position.tolist() == [[1]]
    with pytest.raises(UsageError, match="needs the ids"):
        index.add(["ash"], replace=True)


def test_labels_may_come_later_and_keep_their_type(tmp_path):
    index = Index.build(["oak"], method="bow")
    assert index.labels is None
    index.add([{"text": "elm", "label": 3}])
    with pytest.warns(DocsimWarning, match="1 of 1 new documents have none"):
        index.add(["fir"])
    with pytest.warns(DocsimWarning, match="1 of 2 new documents have none"):
        index.add([{"text": "ash", "label": "4.0"}, {"text": "box"}])
    index.save(tmp_path / "x")
    assert Index.load(tmp_path / "x").labels == pa.array([None, 3, None, 4, None])
    with pytest.warns(DocsimWarning, match="whole numbers and the new ones text; all are now text"):
        index.add([{"text": "yew", "label": "three"}])


def test_a_failed_change_leaves_the_index_as_it_was():
    rows = [{"id": "a", "text": "oak", "v": [1, 0]}]
    index = Index.build(rows, embedding_column="v")
    with pytest.raises(DataError, match=r"1 of these ids \('b'\)"):
        index.remove(["a", "b"])
    with pytest.raises(DataError, match="same model"):
        index.add([{"id": "a", "text": "elm", "v": [1, 2, 3]}], replace=True)
    assert_same(index, Index.build(rows, embedding_column="v"))


@pytest.mark.parametrize("built", SEARCHES)
def test_a_variant_answers_as_an_index_built_that_way(messages, built):
    contents = contents_of(Index.build(messages[:30], method=built))
    assert contents.variant(method=built, stop_words="none") is contents
    for options in (
        {"method": "jaccard"},
        {"method": "tfidf", "stop_words": "english"},
        {"method": "hybrid", "mix": 0.2},
    ):
        expected = Index.build(messages[:30], **options).search(messages[30:33]).to_arrow()
        assert index_of(contents.variant(**options)).search(messages[30:33]).to_arrow() == expected


def test_add_and_search_read_the_text_column_of_the_build(tmp_path):
    rows = [{"title": "oak shelf", "text": "in stock"}, {"title": "red lamp", "text": "sold out"}]
    Index.build(rows[:1], text="title", method="jaccard").save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    index.add(rows[1:])
    index.add(rows[1:], text="text")
    assert index.texts.to_pylist() == ["oak shelf", "red lamp", "sold out"]
    assert index.search(rows, 1).position.tolist() == [[0], [1]]


def test_add_reads_the_id_and_label_columns_of_the_build(tmp_path):
    row = {"text": "oak", "id": 1, "key": "a", "label": "tree", "team": "wood"}
    Index.build([row], id="key", label="team", method="jaccard").save(tmp_path / "index")
    index = Index.load(tmp_path / "index")
    index.add([row | {"key": "b"}])
    index.add([row | {"key": "c"}], label="label")
    elm = {"text": "elm", "key": "d", "label": "shrub"}
    for new, lacking in [(elm, "team"), ({"text": "ash", "id": "a"}, "key")]:
        with pytest.warns(DocsimWarning), pytest.raises(UsageError, match=f"from '{lacking}'"):
            index.add(iter([new]), replace=True)
    index.add([elm], label="label")
    assert index.ids.to_pylist() == ["a", "b", "c", "d"]
    assert index.labels.to_pylist() == ["wood", "wood", "tree", "shrub"]

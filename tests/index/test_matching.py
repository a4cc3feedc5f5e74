"""`match`, `in` and look-up give an oracle's answers, and read only what they need."""

import datetime
import pickle
import random

import numpy as np
import pytest

import docsim
from docsim import DocsimWarning, Index, UsageError
from docsim.core.arrays import strings_from_list
from docsim.index import blocks, collection, segments
from docsim.index.index import contents_of
from docsim.lsh.banding import Digests
from docsim.lsh.digest_table import DigestTable
from docsim.text.tokens import tokenize
from docsim.vectors.representation import Representation

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

WORDS = [f"{start}{end}" for start in ("ka", "lo", "mi", "nü", "东") for end in "bcdfghjk"]
ODD_TEXTS = ["", "  \n", "?!", "?!", "...", "kab", "kab kab kab kab kab kab"]


def some_text(chance, earlier):
    if chance.random() < 0.15:
        return chance.choice(ODD_TEXTS)
    if not earlier or chance.random() < 0.3:
        return " ".join(chance.choices(WORDS, k=chance.randint(1, 40)))
    return " ".join(
        [*chance.choice(earlier).split(), *chance.choices(WORDS, k=chance.randint(0, 2))]
    )


def shingle_set(text, shingle):
    unit, size = shingle.split(":")
    words = tokenize(strings_from_list([text])).words(0)
    units = tuple(words if unit == "word" else " ".join(words))
    if not units:
        return {text} if text.strip() else set()
    return {units[start : start + int(size)] for start in range(max(len(units) - int(size), 0) + 1)}


def brute_force(query, sets, shingle, threshold):
    asked = shingle_set(query, shingle)
    scores = [len(asked & it) / max(len(asked | it), 1) for it in sets]
    found = [(position, score) for position, score in enumerate(scores) if score >= threshold]
    return sorted(found, key=lambda it: -it[1])


@pytest.mark.parametrize("shingle", ["word:2", "char:5"])
@pytest.mark.parametrize("seed", range(3))
def test_any_series_of_changes_answers_as_the_oracles(tmp_path, monkeypatch, seed, shingle):
    monkeypatch.setattr(blocks, "_SHORT_BLOCK", 0)
    chance, rows, numbers = random.Random(seed), [], iter(range(10_000))

    def new_rows(count):
        texts = [it["text"] for it in rows]
        return [{"id": f"d{next(numbers)}", "text": some_text(chance, texts)} for _ in range(count)]

    rows += new_rows(30)
    index = Index.build(rows, method="jaccard", shingle=shingle)
    expected_count = found_count = 0
    for _ in range(25):
        change = chance.choice(["add"] * 5 + ["replace", "remove", "save", "load", "pickle"])
        new, gone = new_rows(chance.choice([1, 1, 2, 9])), chance.choice(rows)
        if change in ("add", "replace"):
            if change == "replace":
                new[0]["id"] = rows.pop(rows.index(gone))["id"]
            index.add(new, replace=change == "replace")
            rows += new
        elif change == "remove":
            index.remove(rows.pop(rows.index(gone))["id"])
        elif change == "pickle":
            index = pickle.loads(pickle.dumps(index))
        else:
            index.save(tmp_path / "x")
            index = Index.load(tmp_path / "x") if change == "load" else index
        by_id = {it["id"]: it for it in rows}
        for id in (gone["id"], new[-1]["id"], rows[-1]["id"]):
            assert (id in index) == (id in by_id)
            assert id not in by_id or index[id] == by_id[id]
        sets = [shingle_set(it["text"], shingle) for it in rows]
        for threshold in (0.05, 0.5, 0.7, 0.85, 1.0):
            query = some_text(chance, [it["text"] for it in rows])
            hits = index.match(query, threshold=threshold)
            found = list(zip(hits.position[0].tolist(), hits.similarity[0].tolist(), strict=True))
            expected = brute_force(query, sets, shingle, threshold)
            assert (bool(hits), hits.known[0]) == (bool(found), bool(query.strip()))
            assert [(it["id"], it["text"]) for it in hits] == [
                (rows[position]["id"], rows[position]["text"]) for position, _ in found
            ]
            # Hashing may miss a match, but then it is one that dedupe misses too.
            assert found == [it for it in expected if threshold < 0.7 or it in found]
            expected_count, found_count = expected_count + len(expected), found_count + len(found)
            if threshold >= 0.7:
                pairs = docsim.pairs([query], against=index, threshold=threshold).to_arrow()
                theirs = zip(pairs["a"].to_pylist(), pairs["similarity"].to_pylist(), strict=True)
                assert {it["id"]: it["similarity"] for it in hits} == dict(theirs)
                removed = docsim.dedupe([query], against=index, threshold=threshold)
                assert removed.kept.tolist() == [not hits]
    assert found_count >= 0.99 * expected_count > 100


@pytest.mark.parametrize("size", [0, 1, 2, 3, 200, 5000])
def test_a_table_finds_what_a_scan_of_the_digests_does(size):
    chance = np.random.default_rng(size)
    values = np.array([0, 1, 2, 2**31, 2**32 - 2, 2**32 - 1], np.uint32)
    sketches = chance.integers(2**64, size=(size, 8), dtype=np.uint64)
    digests = Digests(
        np.ones((size, 2), np.uint64), chance.choice(values[::2], (size, 3)), sketches
    )
    table = DigestTable(digests)
    for _ in range(50):
        keys, sketch = chance.choice(values, 3), chance.integers(2**64, size=8, dtype=np.uint64)
        limit = int(chance.choice([240, 256, 512]))
        is_close = np.unpackbits((sketches ^ sketch).view(np.uint8), axis=1).sum(axis=1) <= limit
        expected = np.flatnonzero((digests.keys == keys).any(axis=1) & is_close).tolist()
        assert sorted(table.near(keys.astype(np.uint64) << 32 | 77, sketch, limit)) == expected


@pytest.mark.parametrize("text", ["", "?!", "oak", " ".join(WORDS)])
def test_one_text_gets_the_keys_and_the_sketch_of_a_batch(text):
    digester = contents_of(Index.build(["oak"], method="jaccard")).collection.digester
    texts = strings_from_list([text])
    keys, sketch = digester.keys_and_sketch(texts, digester.shingle.hashes(tokenize(texts)))
    _, (expected_keys,), (expected_sketch,) = digester.digest(texts)
    assert [(keys >> 32).tolist(), sketch.tolist()] == [
        expected_keys.tolist(),
        expected_sketch.tolist(),
    ]


def test_match_takes_odd_texts_and_checks_its_threshold():
    index = Index.build(["oak \ufffd elm", "<b>Fir</b> tree"], method="jaccard", normalize="loose")
    assert [it["id"] for it in index.match("oak \ud800 elm", threshold=np.float32(1))] == [0]
    assert [it["id"] for it in index.match({"text": "fir <i>tree</i>"}, threshold=1)] == [1]
    for threshold in (0.0, 1.5, float("nan"), True, "0.8", [0.8]):
        with pytest.raises(UsageError, match="threshold"):
            index.match("oak", threshold=threshold)
    index.remove([0, 1])
    assert not index.match("oak")
    assert not index.match("oak", threshold=0.1)
    assert 0 not in index


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("method", ["jaccard", "hybrid"])
def test_a_service_never_reads_the_whole_index(messages, tmp_path, monkeypatch, method, is_loaded):
    rows = [it | {"n": number} for number, it in enumerate(messages[:310])]
    index = Index.build(rows[:300], method=method, columns="n")
    if is_loaded:
        index.save(tmp_path / "x")
        index = Index.load(tmp_path / "x")

    def serve(row):
        index.match(row["text"])
        index.add(row, replace=True)
        assert "absent" not in index
        assert index[row["id"]] == row
        assert index[rows[7]["id"]] == rows[7]
        assert row["id"] in [hit["id"] for hit in index.match(row["text"])]
        assert row["id"] in repr(index.match(row["text"]))
        index.add(["A document without an id"])

    def refusing_many(function, size):
        def call(first, *rest):
            assert size(first) <= 20
            return function(first, *rest)

        return call

    serve(rows[300])
    for owner, name in [(collection.Collection, "texts"), (collection.Collection, "digests")]:
        monkeypatch.setattr(owner, name, property(lambda _: pytest.fail("joined")))
    monkeypatch.setattr(segments.Segments, "whole", property(lambda _: pytest.fail("joined")))
    monkeypatch.setattr(Representation, "fit_features", lambda *_, **__: pytest.fail("fitted"))
    for owner, name, size in [
        (blocks, "DigestTable", lambda it: len(it.keys)),
        (blocks, "word_counts", len),
        (segments, "_keys", len),
        (segments, "python_values", len),
    ]:
        monkeypatch.setattr(owner, name, refusing_many(getattr(owner, name), size))
    for row in rows[301:308]:
        serve(row)


def test_blocks_stay_few_and_are_seldom_merged(monkeypatch):
    monkeypatch.setattr(blocks, "_SHORT_BLOCK", 32)
    (one,) = grown = contents_of(Index.build(["oak"], method="jaccard")).collection.blocks
    merged = 0
    for count in range(2, 2000):
        grown = blocks.with_block(grown, one)
        merged += len(grown[-1])
        assert sum(map(len, grown)) == count
        assert len(grown) <= np.log2(count) + 1
    assert merged <= 2 * count * np.log2(count)


def test_the_auto_shingle_follows_single_additions():
    chance, texts = random.Random(0), ["oak"]
    index, chosen = Index.build(texts, method="jaccard"), set()
    for _ in range(40):
        texts.append("oak " * chance.choice([0, 60, 99, 101, 150, 150]))
        index.add(texts[-1:])
        chosen.add(shingle := index.info()["shingle"])
        assert shingle == Index.build(texts, method="jaccard").info()["shingle"]
    assert len(chosen) == 2


@pytest.mark.parametrize(
    "ids",
    [
        [7, -7, None, 0, 7, 2**63 - 1, -(2**63)],
        [2**64 - 1, 7, 2**63],
        ["7", None, "07", "", "é", "7", "None"],
        [1.5, 7.0, None, 1.5],
        [True, False],
        [datetime.date(2031, 2, 3), None, datetime.date(2031, 2, 4)],
    ],
)
def test_ids_are_compared_as_text(ids):
    rows = [{"id": id, "text": f"text {number}"} for number, id in enumerate(ids * 3)]
    index = Index.build(rows[:-2], method="jaccard")
    index.add(rows[-2:])
    spelled = [it if it is None else docsim.io.arrow.as_text(it) for it in ids]
    others = ["7", "07", "+7", " 7", "\u0667", "-0", "7.0", "", "None", "true", "-1", "9" * 5000]
    for id in {*filter(None, spelled), *others, str(2**64 + 7), "\ud800"}:
        assert (id in index) == (id in spelled)
        if id in spelled:
            assert index[id]["text"] == f"text {spelled.index(id)}"
    assert index.remove(ids[0]) == 3 * ids.count(ids[0])


def test_ids_with_one_key_are_told_apart(monkeypatch):
    monkeypatch.setattr(segments, "_keys", lambda ids: np.zeros(len(ids), np.uint64))
    index = Index.build([{"id": id, "text": id} for id in "abc"], method="jaccard")
    assert (index["b"]["text"], "d" in index) == ("b", False)


@pytest.mark.parametrize("values", [(1, 2.5), (1, "x"), (["a"], None), (["a"], "b"), (None, 3)])
def test_a_document_has_its_columns_in_the_types_of_the_whole(values):
    rows = [{"id": id, "text": "oak", "c": values[id > 7]} for id in range(9)]
    index = Index.build(rows[:8], method="jaccard", columns="c")
    index.add(rows[8])
    found = [index[id]["c"] for id in range(9)]
    whole = contents_of(index).collection.columns["c"]
    assert repr(found) == repr(whole.to_pylist())
    assert index.match("oak").to_arrow()["c"].combine_chunks() == whole


def test_documents_without_ids_count_on_from_the_greatest_of_any_segment():
    index = Index.build([{"id": id, "text": "oak"} for id in "abcd9"], method="jaccard")
    index.add({"id": "40", "text": "elm"})
    with pytest.warns(DocsimWarning, match="count from 41"):
        index.add(["fir"])
    assert index[41]["text"] == "fir"

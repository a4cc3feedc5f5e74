from collections import Counter
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.core.arrays import strings_from_list
from docsim.errors import DataError, UsageError
from docsim.text.hashes import Hashes, Shingle
from docsim.vectors import counts as counting
from docsim.vectors.counts import Counts, Vocabulary, count_hashes, count_terms, count_words
from docsim.vectors.language import load_stop_words
from tests.texts import split_words

TEXTS = st.lists(st.text("abÉ é,中7🙂", max_size=25), max_size=12)


def as_counters(counts):
    words, (indptr, indices, values, *_) = counts.vocabulary.words.to_pylist(), counts.rows
    return [
        {words[indices[entry]]: values[entry] for entry in range(start, stop)}
        for start, stop in pairwise(indptr)
    ]


def assert_same(ours, theirs):
    for mine, other in zip(ours.rows, theirs.rows, strict=True):
        np.testing.assert_array_equal(mine, other)
    np.testing.assert_array_equal(ours.vocabulary.hashes, theirs.vocabulary.hashes)
    assert ours.vocabulary.words.equals(theirs.vocabulary.words)


@settings(max_examples=40)
@given(TEXTS)
def test_counts_are_those_of_the_tokens(texts):
    counts = count_words(strings_from_list(texts))
    assert as_counters(counts) == list(map(Counter, split_words(texts)))
    hashes = counts.vocabulary.hashes
    assert (hashes[1:] > hashes[:-1]).all()
    for start, stop in pairwise(counts.rows.indptr):
        assert (np.diff(counts.rows.indices[start:stop]) > 0).all()


@settings(max_examples=40)
@given(TEXTS, TEXTS)
def test_joining_and_picking_give_what_counting_afresh_does(first, second):
    parts = [count_words(strings_from_list(texts)) for texts in (first, second)]
    both = Counts.concatenate(parts)
    assert_same(both, count_words(strings_from_list(first + second)))
    assert_same(both.take(np.arange(len(first), both.rows.size)), parts[1])


def test_batches_and_threads_make_no_difference(monkeypatch):
    random = np.random.default_rng(1)
    texts = strings_from_list(" ".join(map(str, random.zipf(1.3, n))) for n in range(150))
    whole = count_words(texts, threads=1)
    monkeypatch.setattr(counting, "_BATCH_BYTES", 700)
    assert_same(count_words(texts, threads=3), whole)


def test_missing_texts_and_slices():
    texts = pa.array(["skipped", "oak oak", None, "elm"], pa.large_string())[1:]
    assert as_counters(count_words(texts)) == [{"oak": 2}, {}, {"elm": 1}]


def test_rows_times_columns_may_pass_32_bits():
    size = 70_000
    rows = count_hashes(Hashes(np.arange(size, dtype=np.uint64), np.arange(size + 1))).rows
    np.testing.assert_array_equal(rows.indices, np.arange(size))
    assert (rows.values == 1).all()


def test_other_terms_can_be_counted():
    counts = count_terms(strings_from_list(["a b a b", "b a"]), Shingle("word", 2).hashes)
    assert counts.vocabulary.words is None
    assert sorted(counts.rows.values[:2]) == [1, 2]
    assert sorted(counts.document_frequencies()) == [1, 2]


def test_stop_words_follow_the_text_rules(tmp_path):
    file = tmp_path / "stop.txt"
    file.write_text("\ufeff# not these\nTHE\nÜber isn't\n", encoding="utf-8")
    texts = strings_from_list(["The oak isn't über these"])
    for option, left in [
        (file, {"oak", "these"}),
        (["The", "OAK"], {"isn", "t", "über", "these"}),
        ("english", {"oak", "t", "über"}),
        ("none", {"the", "oak", "isn", "t", "über", "these"}),
    ]:
        counts = count_words(texts, stop_hashes=load_stop_words(option).hashes)
        assert set(counts.vocabulary.words.to_pylist()) == set(as_counters(counts)[0]) == left


def test_bad_stop_words_are_refused(tmp_path):
    with pytest.raises(UsageError, match="no file german"):
        load_stop_words("german")
    with pytest.raises(UsageError, match="list of words"):
        load_stop_words([1, 2])
    (tmp_path / "stop.txt").write_bytes("für".encode("cp1252"))
    with pytest.raises(DataError, match="not UTF-8"):
        load_stop_words(tmp_path / "stop.txt")


@given(st.sets(st.integers(0, 40)), st.lists(st.integers(0, 40)))
def test_a_vocabulary_finds_each_hash_or_none(known, sought):
    known, sought = (np.array(it, np.uint64) << np.uint64(58) for it in (sorted(known), sought))
    columns = {value: column for column, value in enumerate(known)}
    assert Vocabulary(known, None).find(sought).tolist() == [columns.get(it, -1) for it in sought]

"""Inputs that trip up other tools, and their right results."""

import tracemalloc

import numpy as np
import pytest

import docsim
from tests.texts import words

SETTINGS = {"shingle": "word:5", "threshold": 0.8}


def dedupe(texts, **options):
    return docsim.dedupe(texts, **SETTINGS | options)


def pairs(texts, **options):
    found = docsim.pairs(texts, **SETTINGS | options)
    return list(zip(found.a.tolist(), found.b.tolist(), found.similarity.tolist(), strict=True))


def test_short_texts_neither_merge_nor_vanish():
    assert dedupe(["red kite", "blue heron", "red kite"]).duplicate_of.tolist() == [-1, -1, 0]


def test_blank_rows_stay_and_symbols_match_only_themselves():
    result = dedupe(["", "   ", None, float("nan"), "nan", "?!", "🙂", "🚲", "🙂"])
    assert result.duplicate_of.tolist() == [-1] * 8 + [6]
    assert result.summary["blank"] == 4


@pytest.mark.parametrize(("shingle", "expected"), [("word:5", 23 / 33), ("word:3", 27 / 33)])
def test_chinese_is_split_into_characters(shingle, expected):
    text = "市立图书馆本周六上午九点开放新的儿童阅览室欢迎家长带孩子前来参观"
    texts = [text, text.replace("九", "十")]
    assert pairs(texts, shingle=shingle, threshold=0.5) == [(0, 1, expected)]


@pytest.mark.parametrize(
    "texts",
    [
        ["القطار يصل صباحا", "البحر هادئ اليوم", "今天下雨", "火车晚点"],
        ["काम", "कीमा", "कुल", "कूल"],
        ["17;42;905", "63;8;114", "1;742;905"],
    ],
)
def test_unrelated_texts_of_any_script_make_no_pairs(texts):
    assert pairs(texts) == []


def test_case_spacing_and_unicode_form_do_not_count():
    texts = ["Crème  Brûlée", "cre\u0300me\u00a0bru\u0302le\u0301e"]
    assert pairs(texts) == [(0, 1, 1.0)]
    assert dedupe(texts).filter(texts) == ["Crème  Brûlée"]


def test_a_pair_just_under_the_threshold_is_never_reported():
    texts = [words(0, 92), words(10, 103)]
    assert pairs(texts, threshold=0.7) == [(0, 1, 0.79)]
    assert not any(pairs(texts, seed=seed) for seed in range(40))


@pytest.mark.parametrize(("recall", "least", "most"), [(0.99, 990, 1000), (0.5, 500, 950)])
def test_pairs_at_the_threshold_are_found_as_often_as_promised(recall, least, most):
    stems = [f"p{pair}w" for pair in range(1000)]
    texts = [text for stem in stems for text in (words(0, 93, stem), words(10, 103, stem))]
    found = pairs(texts, recall=recall)
    assert least <= len(found) <= most
    assert {(a % 2, b - a, score) for a, b, score in found} == {(0, 1, 0.8)}


def test_threshold_one_means_equal_sets():
    texts = ["a b a b a", "b a b a b", "a b a b c"]
    assert pairs(texts, shingle="word:2", threshold=1.0) == [(0, 1, 1.0)]


@pytest.mark.parametrize("threshold", [0, -1, 80, float("nan"), float("inf"), "0.8", True])
def test_impossible_thresholds_are_refused(threshold):
    with pytest.raises(docsim.UsageError, match="above 0 and at most 1") as refusal:
        dedupe(["a"], threshold=threshold)
    assert ("Did you mean 0.8?" in str(refusal.value)) == (threshold == 80)


def test_a_chain_is_swallowed_only_by_connected_linkage():
    texts = [words(10 * link, 10 * link + 103) for link in range(11)]
    assert np.flatnonzero(dedupe(texts).kept).tolist() == [0, 2, 4, 6, 8, 10]
    connected = dedupe(texts, linkage="connected")
    assert connected.duplicate_of.tolist() == [-1] + [0] * 10
    assert connected.similarity[[1, 2, 10]].tolist() == [90 / 110, 80 / 120, 0.0]


def test_the_best_row_stays_and_the_earlier_on_a_tie():
    rows = [{"text": "oak shelf", "quality": quality} for quality in (2, 9, 9)]
    assert dedupe(rows, keep="max:quality").duplicate_of.tolist() == [1, -1, 1]


def test_only_the_reference_is_matched():
    texts = [words(5, 108), words(500, 603), words(500, 603)]
    result = dedupe(texts, against=[words(0, 103)])
    assert result.duplicate_of.tolist() == [0, -1, -1]
    assert result.similarity[0] == 95 / 105


NOTICE = words(0, 198)
CROWD = 50_000


@pytest.mark.parametrize("linkage", ["direct", "connected"])
@pytest.mark.parametrize("ending", ["end", "end{}"])
def test_a_crowd_of_copies_is_one_cluster(linkage, ending):
    result = dedupe([f"{NOTICE} {ending.format(row)}" for row in range(CROWD)], linkage=linkage)
    assert result.duplicate_of[0] == -1
    assert not result.duplicate_of[1:].any()
    assert result.summary["clusters"] == 1


def test_a_crowd_against_a_crowd():
    texts = [f"{NOTICE} end{row}" for row in range(12_000)]
    result = dedupe(texts[5_999:], against=texts[:6_000])
    assert result.duplicate_of.tolist() == [5_999] + [0] * 6_000


def test_a_shared_template_is_no_reason_to_remove():
    template = words(0, 119)
    texts = [f"{template} {words(0, 49, f'r{row}w')}" for row in range(CROWD)]
    assert dedupe(texts).kept.all()


def test_one_huge_text_takes_memory_in_proportion():
    huge = words(0, 1_999_999)
    texts = ["red kite", huge, "red kite", huge + " end"]
    dedupe(texts[::2])  # compiling is not what is measured
    tracemalloc.start()
    try:
        result = dedupe(texts, threads=1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.duplicate_of.tolist() == [-1, -1, 0, 1]
    assert peak < 2_000_000 * 128 * 4 / 2  # half of one shingles-by-hashes matrix

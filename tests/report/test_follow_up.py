"""Near misses, and the call that a report says to make next."""

import pickle
import shlex
from itertools import combinations
from pathlib import Path

import pytest

import docsim
from docsim.duplicates.reporting import near_misses
from tests.report.pages import Parsed, page_of
from tests.report.test_duplicates import listed
from tests.texts import families, split_words, words, write_jsonl

NEAR = [words(0, 19), words(100, 119), words(5, 24), words(0, 19)]


def near(result):
    found = result._examples.near_misses
    return found() if callable(found) else found


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_the_best_near_misses_are_those_of_brute_force():
    texts = families(5, vocabulary=200)
    result = docsim.dedupe(texts, shingle="word:1")
    sets = [set(text) for text in split_words(texts)]
    kept = [row for row, stays in enumerate(result.kept) if stays and sets[row]]
    exact = {
        (a, b): len(sets[a] & sets[b]) / len(sets[a] | sets[b]) for a, b in combinations(kept, 2)
    }
    found = {(it.first.row, it.second.row): it.similarity for it in near(result).matches}
    assert found == pytest.approx({pair: exact[pair] for pair in found})
    assert list(found.values()) == sorted(found.values(), reverse=True)
    # A row is listed with its nearest only.
    close = {row for pair, similarity in exact.items() if similarity > 0.5 for row in pair}
    assert set() < close <= {row for pair in found for row in pair}


@pytest.mark.parametrize("method", ["jaccard", "exact", "containment", "tfidf", "bow"])
def test_every_method_has_near_misses(method, tmp_path):
    page = page_of(docsim.dedupe(NEAR, method=method), tmp_path)
    assert listed(page, near=True) == [((0, NEAR[0]), (2, NEAR[2]))]
    options = {"method": method, "against": [NEAR[1], NEAR[0]]}
    page = page_of(docsim.dedupe([NEAR[2], words(6, 25, "x"), NEAR[0]], **options), tmp_path)
    assert listed(page, near=True) == [((1, NEAR[0]), (0, NEAR[2]))]


def test_a_sample_is_called_one(monkeypatch, tmp_path):
    monkeypatch.setattr(near_misses, "MAX_ROWS", 2)
    assert "a random 2 of the 3 rows" in page_of(docsim.dedupe(NEAR), tmp_path).texts("main")[0]


def test_near_misses_are_never_those_of_other_texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts, path = list(NEAR), write_jsonl("texts.jsonl", NEAR)
    results = [docsim.dedupe(texts), docsim.dedupe(path)]
    monkeypatch.chdir(tmp_path.parent)
    assert all(near(result).matches for result in results)
    results += [pickle.loads(pickle.dumps(results[0])), docsim.dedupe(iter(NEAR))]
    texts.reverse()
    (tmp_path / path).unlink()
    monkeypatch.setattr(near_misses, "_MAX_HELD_BYTES", 10)
    for result in [*results, docsim.dedupe(NEAR)]:
        assert "no longer at hand" in page_of(result, tmp_path).texts("main")[0]


def test_rows_that_share_an_id_take_no_answer(tmp_path):
    rows = [{"id": id, "text": text} for id, text in zip("aabc", "xxyy", strict=True)]
    with pytest.warns(docsim.DocsimWarning, match="id"):
        page = page_of(docsim.dedupe(rows), tmp_path)
    assert [text[:13] for text in page.texts(".answer")] == ["To answer, bo", "SameDifferent"]


def test_the_next_call_repeats_what_was_given(cli, tmp_path):
    words = [write_jsonl("it's $mine.jsonl", NEAR), "--report", "r.html", "--threshold", "0.8"]
    cli("dedupe", *words)
    (command,) = Parsed(Path("r.html").read_text("utf-8")).texts("pre")
    assert shlex.split(command)[:-1] == ["docsim", "dedupe", *words, "--decisions"]
    (call,) = page_of(docsim.dedupe(NEAR, threshold=0.8, against=NEAR[:1]), tmp_path).texts("pre")
    assert call.startswith("docsim.dedupe(documents, threshold=0.8, against=against, decisions='")


@pytest.mark.parametrize("method", ["jaccard", "learned"])
@pytest.mark.parametrize("rule", [{"key": "c"}, {"within": "c"}, {"decisions": [(0, 1, False)]}])
def test_what_a_rule_keeps_apart_is_no_near_miss(method, rule):
    rows = [{"text": words(0, 19 + row), "c": row} for row in range(2)]
    assert near(docsim.dedupe(rows, method=method, threshold=1)).matches
    assert not near(docsim.dedupe(rows, method=method, threshold=1, **rule)).matches


@pytest.mark.parametrize("against", [False, True])
def test_the_learned_method_gives_reasons_on_both_tabs(against, tmp_path):
    texts = [
        "The red kite hunts voles at dawn in 1999, says the warden of the moor",
        "A red kite hunts at dawn in 2004, as the old warden of the moor says",
    ]
    sides = (texts[::-1], {"against": texts[:1]}) if against else ([*texts, texts[0]], {})
    page = page_of(docsim.dedupe(sides[0], method="learned", threshold=1, **sides[1]), tmp_path)
    removed, missed = page.texts(".reasons")
    assert removed == "For: the words are the same"
    assert "their numbers conflict" in missed.partition("Against: ")[2]

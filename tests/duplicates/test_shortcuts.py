"""Shortcuts that lose no match. Only the work that they save shows that they are in use."""

import numpy as np
import pytest

import docsim
from docsim.duplicates import bands
from docsim.duplicates.verify import blocks, sweep
from tests.texts import words
from tests.work import count_calls

OPTIONS = {"shingle": "word:1", "threads": 1}


@pytest.fixture
def calls(monkeypatch):
    """In verification, `match` is called for each candidate and `_similarity` for exact checks."""
    return count_calls(monkeypatch, sweep, "_run")


def on_template(count, shared, own, stem="own"):
    """Texts with `shared` words in common, and `own` words that no other has."""
    return [f"{words(1, shared)} {words(1, own, f'{stem}{row}x')}" for row in range(count)]


def test_copies_are_verified_once(calls):
    texts = [words(1, 20)] * 50 + [words(1, 21)] * 50
    assert len(docsim.pairs(texts, **OPTIONS)) == 100 * 99 // 2
    assert calls["_similarity"] == 1


def test_the_sketch_filter_keeps_distant_texts_out_of_verification(calls):
    texts = on_template(150, 10, 12)  # similarity 0.29: many share a band key, none a sketch
    assert len(docsim.pairs(texts, **OPTIONS)) == 0
    assert calls["_insert"] < 10


def test_the_sketch_filter_spares_exact_checks_within_a_group(calls, monkeypatch):
    monkeypatch.setattr(bands, "_link_buckets", _join_whole_buckets(bands._link_buckets))
    assert len(docsim.pairs(on_template(150, 10, 12), **OPTIONS)) == 0
    assert calls["match"] > 30
    assert calls["_similarity"] < calls["match"] / 10


def _join_whole_buckets(link_buckets):
    return lambda filed, sketches, _limit, edges: link_buckets(filed, sketches, 512, edges)


def test_an_oversized_bucket_skips_the_quadratic_sketch_filter():
    sketches = np.random.default_rng(0).integers(2**63, size=(3000, 8), dtype=np.uint64)
    keys = np.zeros(3000, np.uint32)

    def links(rows):
        entries = bands.collisions([keys], np.arange(len(keys)) < rows)
        return bands.link_buckets(entries, sketches, 10, 0)

    assert len(links(100)) == 0
    assert len(links(3000)) == 2999


def test_prefix_filtering_spares_texts_on_one_template(calls, monkeypatch):
    monkeypatch.setattr(blocks, "_PAIRS_PER_SHINGLE", 1)  # so that a small group is enough
    texts = on_template(100, 20, 6)  # similarity 0.625
    assert len(docsim.pairs([*texts, texts[0] + " more"], **OPTIONS)) == 1
    assert calls["_insert"] > 80
    assert calls["match"] < 100


@pytest.mark.parametrize("linkage", ["direct", "connected"])
def test_near_copies_take_one_exact_check_each(calls, linkage):
    result = docsim.dedupe(on_template(60, 30, 1), linkage=linkage, **OPTIONS)
    assert result.summary["kept"] == 1
    assert calls["_similarity"] == 59


def test_one_of_equivalent_references_stands_for_all(calls, monkeypatch):
    monkeypatch.setattr(blocks, "_COMPARISONS_PER_DOCUMENT", 5)  # so that a small group is enough
    texts, references = on_template(30, 30, 1), on_template(30, 30, 1, "reference")
    result = docsim.dedupe(texts, against=references, **OPTIONS)
    assert result.to_arrow()["duplicate_of"].to_pylist() == [0] * 30
    assert calls["_similarity"] == 30

import pickle
import random
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import ot
import pytest
from gensim.models import KeyedVectors
from scipy.spatial.distance import cdist

from docsim.core.arrays import strings_from_list
from docsim.errors import DocsimWarning, UsageError
from docsim.methods import MAX_WORDS
from docsim.wmd import mover as mover_module
from docsim.wmd import simplex
from docsim.wmd.mover import WordMover


def measure(mover, one, other, limit=None):
    return mover.prepare(strings_from_list([one, other])).distances([0], [1], limit)[0]


def by_pot(vectors, one, other, weight=lambda _word: 1):
    sides = []
    for text in (one, other):
        counts = Counter(text.split())
        masses = np.array([count * weight(word) for word, count in counts.items()], float)
        points = np.array([vectors[word] for word in counts], float)
        sides.append((masses / masses.sum(), points / np.linalg.norm(points, axis=1)[:, None]))
    (supply, sources), (demand, sinks) = sides
    distance, log = ot.emd2(supply, demand, cdist(sources, sinks), log=True)
    assert log["warning"] is None  # at its limit of steps, POT gives what it has so far
    return distance


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ("cat", "cat cat", 0),
        ("cat", "kitten", 0.632456),
        ("cat cat car", "kitten", 0.719779),
        ("cat cat cat car", "cat car car car", 0.707107),
    ],
)
def test_known_distances(pets, one, other, expected):
    assert measure(pets, one, other) == pytest.approx(expected, abs=1e-6)


def test_an_unknown_word_is_left_out_and_reported(pets):
    with pytest.warns(DocsimWarning, match="1 unknown of the 3 words.*qqq"):
        assert measure(pets, "cat qqq", "kitten") == pytest.approx(0.632456, abs=1e-6)


@pytest.mark.parametrize("text", ["qqq", "", None, "?!"])
def test_a_text_with_no_known_word_has_no_distance(pets, text):
    with pytest.warns(DocsimWarning) as caught:
        assert np.isnan(measure(pets, "cat", text))
    assert "1 of 2 documents: no known word" in str(caught[-1].message)


def test_the_longest_text_is_measured_and_a_longer_one_reported():
    angles = np.linspace(0, 1, MAX_WORDS + 1)
    vectors = {f"w{n}": [np.cos(angle), np.sin(angle)] for n, angle in enumerate(angles)}
    texts = ["w0", " ".join(list(vectors)[:-1]), " ".join(vectors)]
    collection = WordMover(vectors=vectors).prepare(strings_from_list(texts))
    with pytest.warns(DocsimWarning, match="1 of 3 documents: too long.*4,000 distinct words"):
        longest, longer = collection.distances([0, 0], [1, 2])
    assert longest == pytest.approx(np.mean(2 * np.sin(angles[:-1] / 2)), abs=1e-6)
    assert np.isnan(longer)


def test_a_solver_that_reaches_its_limit_says_so(pets, monkeypatch):
    monkeypatch.setattr(simplex, "PIVOTS_PER_WORD", 0)
    with pytest.warns(DocsimWarning, match="solver reached its limit"):
        assert np.isnan(measure(pets, "cat car", "kitten"))


def test_agrees_with_pot_and_gensim(vectors, random_texts):
    texts = random_texts(120, 1, 400, seed=1)
    left, right = np.arange(60), np.arange(60, 120)
    collection = WordMover(vectors=vectors).prepare(texts)
    found = collection.distances(left, right)
    pairs = list(zip(texts[:60].to_pylist(), texts[60:].to_pylist(), strict=True))
    assert found == pytest.approx([by_pot(vectors, *pair) for pair in pairs], abs=1e-6)
    assert np.array_equal(found, collection.distances(right, left))
    keyed = KeyedVectors(10)
    keyed.add_vectors(list(vectors), list(vectors.values()))
    by_gensim = [keyed.wmdistance(one.split(), other.split()) for one, other in pairs]
    assert found == pytest.approx(by_gensim, abs=1e-6)


def test_tied_and_degenerate_problems_agree_with_pot():
    """Few directions and small counts: tied costs, equal and opposite words, degenerate flows."""
    chance = random.Random(0)
    directions = [corner for corner in product([-1, 0, 1], repeat=3) if any(corner)]
    for _ in range(80):
        corners = chance.choices(directions, k=chance.randint(1, 12))
        vectors = {f"w{word}": chance.choice(corners) for word in range(40)}
        lengths = chance.choices([1, 2, 3, 4, 6, 12, 30, 60], k=2)
        one, other = (" ".join(chance.choices(list(vectors), k=length)) for length in lengths)
        found = measure(WordMover(vectors=vectors), one, other)
        assert found == pytest.approx(by_pot(vectors, one, other), abs=1e-6)


@pytest.mark.parametrize("spread", [1e-5, 1e-3, 0.2, 0.4])
def test_close_words_lose_no_precision(spread):
    chance = np.random.default_rng(2)
    table = chance.normal(size=300) + spread * chance.normal(size=(40, 300))
    vectors = {f"w{n}": vector for n, vector in enumerate(table.astype(np.float32))}
    one, other = " ".join(list(vectors)[:17]), " ".join(list(vectors)[17:])
    found = measure(WordMover(vectors=vectors), one, other)
    assert found == pytest.approx(by_pot(vectors, one, other), abs=2e-6)


def test_tfidf_weights_come_from_the_collection(vectors, random_texts):
    texts = random_texts(30, 3, 40, seed=3)
    strings = texts.to_pylist()
    held = Counter(word for text in strings for word in set(text.split()))
    collection = WordMover(vectors=vectors, word_weights="tfidf").prepare(texts)
    expected = [
        by_pot(vectors, strings[0], text, lambda word: np.log(31 / (1 + held[word])) + 1)
        for text in strings
    ]
    assert collection.distances([0] * 30, range(30)) == pytest.approx(expected, abs=1e-6)


def test_stop_words_are_not_unknown_words():
    mover = WordMover(vectors={"cat": [1, 0], "the": [0, 1]}, stop_words="english")
    with warnings.catch_warnings(action="error"):
        assert measure(mover, "The cat", "a cat") == 0


def test_a_limit_rejects_exactly_what_lies_beyond_it(vectors, random_texts):
    collection = WordMover(vectors=vectors).prepare(random_texts(40, 1, 80, seed=4))
    left, right = np.triu_indices(40)
    exact = collection.distances(left, right)
    for limit in [0, *np.sort(exact)[45::100], np.nextafter(exact[1], 0), 2, np.inf]:
        expected = np.where(exact <= limit, exact, np.inf)
        assert np.array_equal(collection.distances(left, right, limit), expected)


def test_threads_tasks_and_pickling_change_nothing(vectors, random_texts, monkeypatch):
    collection = WordMover(vectors=vectors).prepare(random_texts(30, 1, 60, seed=5))
    left, right = np.triu_indices(30)
    expected = collection.distances(left, right, threads=1)
    monkeypatch.setattr(mover_module, "_CELLS_PER_TASK", 5000)
    copy = pickle.loads(pickle.dumps(collection))
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda n: copy.distances(left, right, threads=n), [1, 2, 3]):
            assert np.array_equal(found, expected)


def test_no_pairs(pets):
    assert len(pets.prepare(strings_from_list([])).distances([], [])) == 0


def test_unknown_word_weights_are_refused():
    with pytest.raises(UsageError, match="count, tfidf"):
        WordMover(word_weights="bm25")


@pytest.mark.parametrize("stop_words", [None, "english"])
@pytest.mark.parametrize("word_weights", ["count", "tfidf"])
def test_obama_is_nearer_to_the_president_than_the_band_is(stop_words, word_weights):
    texts = [
        "The President greets the press in Chicago",
        "Obama speaks to the media in Illinois",
        "The band gave a concert in Japan",
    ]
    mover = WordMover(stop_words=stop_words, word_weights=word_weights)
    obama, band = mover.prepare(strings_from_list(texts)).distances([0, 0], [1, 2])
    assert obama < band

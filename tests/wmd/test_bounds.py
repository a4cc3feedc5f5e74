"""Each lower bound changes no distance, so these tests count the work that it saves."""

import numpy as np
import pytest

from docsim.wmd import simplex
from docsim.wmd.bags import UNIT_TOTAL
from docsim.wmd.mover import WordMover
from docsim.wmd.pairs import solve_pairs
from docsim.wmd.search import Searcher
from docsim.wmd.simplex import NO_LIMIT

LEFT, RIGHT = np.arange(100), np.arange(100, 200)


@pytest.fixture(scope="module")
def texts(vectors, random_texts):
    return WordMover(vectors=vectors).prepare(random_texts(200, 20, 60, seed=0))


@pytest.fixture(scope="module")
def bags(texts):
    return texts._bags()


@pytest.fixture(scope="module")
def exact(bags):
    return solve_pairs(bags, LEFT, RIGHT, NO_LIMIT)[0]


@pytest.fixture(scope="module")
def centroid_bounds(bags):
    vectors = bags.entries.vectors.astype(float)
    centroids = np.array(
        [masses @ vectors[words] / masses.sum() for words, masses in map(bags.bag, range(200))]
    )
    return np.linalg.norm(centroids[LEFT] - centroids[RIGHT], axis=1)


def test_centroids_reject_a_pair_before_any_costs_are_computed(bags, centroid_bounds):
    totals, _ = solve_pairs(bags, LEFT, RIGHT, 1)
    assert totals / UNIT_TOTAL == pytest.approx(centroid_bounds, abs=2e-4)


def test_dual_prices_spare_nearly_all_solves_beyond_the_limit(bags, exact, monkeypatch):
    monkeypatch.setattr(simplex, "PIVOTS_PER_WORD", 0)  # every solve gives up, which marks it
    limit = int(np.quantile(exact, 0.2))
    is_solved = solve_pairs(bags, LEFT, RIGHT, limit)[0] == simplex.GAVE_UP
    assert is_solved[exact <= limit].all()
    assert is_solved[exact > limit].sum() <= 8


def test_the_dual_ascent_stops_once_it_passes_the_limit(bags, exact, centroid_bounds):
    gaps = exact - centroid_bounds * UNIT_TOTAL
    stopped_early = 0
    for pair in np.argsort(-gaps)[:20]:
        low, high = (
            solve_pairs(bags, LEFT[[pair]], RIGHT[[pair]], int(exact[pair] - share * gaps[pair]))
            for share in (0.9, 0.2)
        )
        stopped_early += low[0][0] < high[0][0] < exact[pair]
    assert stopped_early >= 5


@pytest.fixture
def measured(monkeypatch):
    """The rows that a search computes costs for, each with its total or bound."""
    totals, measure = {}, Searcher._measure

    def spy(self, query, rows, best):
        found = measure(self, query, rows, best)
        totals.update(zip(rows.tolist(), found.tolist(), strict=True))
        return found

    monkeypatch.setattr(Searcher, "_measure", spy)
    return totals


def test_the_relaxed_distance_spares_most_texts_their_costs(vectors, random_texts, measured):
    texts = WordMover(vectors=vectors).prepare(random_texts(300, 5, 12, seed=0))
    texts.nearest(random_texts(1, 8, 8, seed=1), 3)
    assert 3 <= len(measured) < 100


def test_dual_prices_spare_most_candidates_a_solve(texts, bags, random_texts, measured):
    query = random_texts(200, 20, 60, seed=0)[:1]  # the first of the texts
    texts.nearest(query, 3, np.arange(200)[None])
    exact, _ = solve_pairs(bags, np.zeros(200, np.int64), np.arange(200), NO_LIMIT)
    assert len(measured) == 200
    assert 3 <= sum(total == exact[row] for row, total in measured.items()) < 30

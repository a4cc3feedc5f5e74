from collections import Counter

import pytest

from docsim.core.arrays import strings_from_list
from docsim.wmd import simplex
from docsim.wmd.mover import WordMover


def flow_of(mover, source, target):
    return mover.prepare(strings_from_list([source, target])).flow(0, 1)


def test_shared_weight_stays_and_the_rest_moves(pets):
    flow = flow_of(pets, "Cat cat cat car, qqq", "cat car car car")
    assert [move[:3] for move in flow.moves] == [
        ("cat", "car", 0.5),
        ("car", "car", 0.25),
        ("cat", "cat", 0.25),
    ]
    assert flow.distance == pytest.approx(0.707107, abs=1e-6)
    assert (flow.unknown, flow.problem) == (["qqq"], None)


def test_equal_texts_move_nothing(pets):
    assert flow_of(pets, "cat", "cat cat")[:2] == (0, [("cat", "cat", 1, 0)])


@pytest.mark.parametrize("seed", range(4))
def test_a_flow_has_the_weights_of_both_texts_and_costs_the_distance(vectors, random_texts, seed):
    one, other = random_texts(2, 31, 200, seed).to_pylist()
    flow = flow_of(WordMover(vectors=vectors), one, other)
    for side, words in enumerate([one.split(), other.split()]):
        moved = Counter()
        for move in flow.moves:
            moved[move[side]] += move.weight
        shares = {word: count / len(words) for word, count in Counter(words).items()}
        assert dict(moved) == pytest.approx(shares, abs=1e-6)
    assert sum(move.weight * move.distance for move in flow.moves) == pytest.approx(flow.distance)


def test_a_flow_says_why_there_is_none(pets, monkeypatch):
    distance, moves, unknown, problem = flow_of(pets, "cat", "qqq")
    assert (distance, moves, unknown) == (None, [], ["qqq"])
    assert problem.startswith("the second text has no known word")
    monkeypatch.setattr(simplex, "PIVOTS_PER_WORD", 0)
    assert "solver" in flow_of(pets, "cat car", "kitten").problem


def test_the_default_vectors_pair_words_by_meaning():
    flow = flow_of(
        WordMover(stop_words="english"),
        "Obama speaks to the media in Illinois",
        "The President greets the press in Chicago",
    )
    assert {move.source: move.target for move in flow.moves} == {
        "obama": "president",
        "speaks": "greets",
        "media": "press",
        "illinois": "chicago",
    }

import numpy as np
import pytest

from docsim.core.arrays import strings_from_list
from docsim.wmd.mover import WordMover

PETS = {"cat": [1, 0], "kitten": [0.8, 0.6], "car": [0, 1]}


@pytest.fixture
def pets():
    return WordMover(vectors=PETS)


@pytest.fixture(scope="session")
def vectors():
    """1,500 words in a few clusters, so that distances vary as they do in language."""
    chance = np.random.default_rng(0)
    table = chance.normal(size=(12, 10))[chance.integers(12, size=1500)]
    table += 0.6 * chance.normal(size=table.shape)
    return {f"w{number}": vector for number, vector in enumerate(table.astype(np.float32))}


@pytest.fixture(scope="session")
def random_texts():
    """Make texts whose words follow Zipf's law, with lengths spread evenly on a log scale."""

    def make(count, shortest, longest, seed):
        chance = np.random.default_rng(seed)
        shares = 1 / np.arange(3, 1503)
        lengths = chance.permutation(np.geomspace(shortest, longest, count).round().astype(int))
        drawn = (chance.choice(1500, length, p=shares / shares.sum()) for length in lengths)
        return strings_from_list(" ".join(f"w{word}" for word in words) for words in drawn)

    return make

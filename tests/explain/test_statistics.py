import numpy as np
import pytest
from datasketch import HyperLogLogPlusPlus

import docsim
from docsim.explain.statistics import PRECISION, QUANTILES, STANDARD_ERROR, Lengths, registers_of
from tests.texts import families


def test_registers_are_those_of_datasketch():
    chance = np.random.default_rng(0)
    hashes = chance.integers(0, 2**64, 30_000, np.uint64)
    hashes >>= chance.integers(0, 64, len(hashes), np.uint64)
    oracle = HyperLogLogPlusPlus(PRECISION, hashfunc=int)
    for value in hashes:
        oracle.update(value)
    assert np.array_equal(registers_of(hashes), oracle.reg)


@pytest.mark.parametrize("count", [1000, 400_000])
def test_distinct_counts_are_within_their_error(count):
    found = docsim.stats([str(number) for number in range(count)] + ["0"] * 900)
    assert found.documents == found.words == count + 900
    assert found.distinct_texts == pytest.approx(count, rel=4 * STANDARD_ERROR)
    assert found.distinct_words == pytest.approx(count, rel=4 * STANDARD_ERROR)


@pytest.mark.parametrize(("most", "tolerance"), [(2049, 0), (10**9, 0.001)])
def test_quantiles(most, tolerance):
    values, lengths = np.random.default_rng(1).integers(0, most, 1001), Lengths()
    for part in np.array_split(values, 3):
        lengths.add(part)
    found = lengths.describe()
    assert (found["min"], found["max"]) == (values.min(), values.max())
    for name, percent in QUANTILES.items():
        true = np.percentile(values, percent, method="inverted_cdf")
        assert true * (1 - tolerance) <= found[name] <= true


def test_counts():
    texts = families(1)
    filled = [text for text in texts if text and text.strip()]
    found = docsim.stats(texts)
    assert (found.documents, found.blank) == (len(texts), len(texts) - len(filled))
    assert found.characters == sum(map(len, filled))
    assert found.lengths["characters"]["mean"] == found.characters / len(filled)
    table = found.to_pandas().set_index("statistic")["value"]
    assert table["max_characters"] == max(map(len, filled))


@pytest.mark.parametrize("texts", [[], [None, " "]])
def test_no_text(texts):
    found = docsim.stats(texts)
    assert (found.distinct_texts, found.lengths["words"]["median"]) == (0, None)
    assert found.to_arrow()["value"][0].as_py() == len(texts)

from datetime import date

import pyarrow as pa
import pytest

import docsim


def survivor(values, keep):
    rows = [{"text": "oak shelf", "rank": value} for value in values]
    return docsim.dedupe(rows, keep=keep).kept.tolist().index(True)


@pytest.mark.parametrize(
    ("values", "lowest", "highest"),
    [
        ([5, 2, 9, 2, 9], 1, 2),
        (["10", "9", "9.5"], 1, 0),
        ([None, 3, -1], 2, 1),
        ([None, None], 0, 0),
        ([2**60 + 1, 2**60 + 99, 2**60], 2, 1),
        ([str(2**70 + 1), str(2**70 + 2)], 0, 1),
        ([1.0, float("inf"), float("-inf")], 2, 1),
        (["2031-02-03", "", "2031-02-03T09:00:00+10:00", "2031-11-01"], 2, 3),
        ([date(2031, 2, 3), date(2030, 1, 1)], 1, 0),
    ],
)
def test_columns_rank_as_numbers_or_dates_with_missing_ones_last(values, lowest, highest):
    assert survivor(values, "min:rank") == lowest
    assert survivor(values, "max:rank") == highest


def test_nanoseconds_count():
    moments = pa.array([2**60 + 1, 2**60 + 2, None], pa.timestamp("ns"))
    table = pa.table({"text": ["oak shelf"] * 3, "when": moments})
    assert docsim.dedupe(table, keep="max:when").kept.tolist() == [False, True, False]


def test_length_counts_characters_not_bytes():
    texts = ["oak shelf……", "oak shelf..."]
    assert docsim.dedupe(texts, keep="longest").kept.tolist() == [False, True]


def test_other_values_are_refused():
    with pytest.raises(docsim.DataError, match="good"):
        survivor(["good", "bad"], "max:rank")


@pytest.mark.parametrize("keep", ["best", "max", "max:", "first:rank", None])
def test_unknown_rules_are_refused(keep):
    with pytest.raises(docsim.UsageError, match="max:COL"):
        survivor([1], keep)

import math
import random
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import docsim
from tests.texts import SAMPLE, read_jsonl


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


def test_a_later_rule_breaks_ties(cli):
    rows = "a,{0},1,2020-01-01\nb,{0},2,2021-01-01\nc,{0},1,2020-06-01\n".format("oak shelf")
    Path("keep.csv").write_text(f"id,text,prio,date\n{rows}")
    cli("dedupe", "keep.csv", "--keep", "min:prio", "--keep", "max:date", "-o", "kept.jsonl")
    assert [row["id"] for row in read_jsonl("kept.jsonl")] == ["c"]


# Each rule as a sort key of a row and its position.
KEYS = {
    "longest": lambda row, _: -len(row["text"]),
    "shortest": lambda row, _: len(row["text"]),
    "max:n": lambda row, _: math.inf if row["n"] is None else -row["n"],
    "min:n": lambda row, _: math.inf if row["n"] is None else row["n"],
    'order:source=web, "a,b",7': lambda row, _: {"web": 0, "a,b": 1, "7.0": 2}.get(
        row["source"], 3
    ),
    "last": lambda _, position: -position,
    "first": lambda _, position: position,
}


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@given(st.integers(0, 1000), st.lists(st.sampled_from(list(KEYS)), min_size=1, max_size=4))
def test_a_chain_orders_as_sorting_by_its_keys(seed, rules):
    chance = random.Random(seed)
    rows = [
        {
            "text": f"shelf {chance.choice('abc') * 9}{'!' * chance.randrange(3)}",
            "n": chance.choice([None, 1, 2]),
            "source": chance.choice(["web", "a,b", "7.0", "other", None]),
        }
        for _ in range(20)
    ]
    order = sorted(range(20), key=lambda at: [KEYS[rule](rows[at], at) for rule in rules])
    best = {rows[at]["text"].rstrip("!"): at for at in reversed(order)}
    result = docsim.dedupe(rows, keep=rules, memory=chance.choice([None, "1MB"]))
    assert np.flatnonzero(result.kept).tolist() == sorted(best.values())


def test_rules_that_can_do_nothing_are_named():
    with pytest.warns(docsim.DocsimWarning, match="no row has 'wikki' in 'rank'"):
        assert survivor(["web", "wiki", "blog"], "order:rank=wikki,blog") == 2
    with pytest.warns(docsim.DocsimWarning, match="leaves no tie for 'max:rank'"):
        assert survivor([1, 2], ["first", "max:rank"]) == 0


@pytest.mark.parametrize("keep", ["order:rank", "order:=a", "order:rank=", [], ["first", "best"]])
def test_a_wrong_rule_is_refused(keep):
    with pytest.raises(docsim.UsageError, match="order:COL=a,b,c; got"):
        survivor([1, 2], keep)


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_tune_passes_a_chain_on():
    rules = ["order:label=billing,delivery", "longest"]
    found = docsim.tune(SAMPLE, cluster="cluster", shingle="word:1", keep=rules)
    assert found.settings["keep"] == rules
    assert "--keep order:label=billing,delivery --keep longest" in found.command
    assert docsim.dedupe(SAMPLE, **found.settings).summary["removed"] == found.summary["removed"]

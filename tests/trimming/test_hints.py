"""The least length of a cut, and the hints that point to it and to a fitting unit."""

import json
import re
from pathlib import Path

import pytest

import docsim
from tests import oracles
from tests.clusters import dask_cluster
from tests.texts import read_jsonl, write_jsonl
from tests.trimming.oracle import kept_tokens, units_of
from tests.trimming.test_cuts import random_texts

pytestmark = pytest.mark.filterwarnings("ignore:.* cannot be found")

CASES = Path(__file__).parent.parent / "cases" / "datasets"
NOTICE = "We use cookies here"


def options_in(result):
    return [hint["options"] for hint in result.summary["hints"]]


def test_the_summary_points_to_a_length_that_spares_the_ends_of_sentences(cli):
    command = ["trim", CASES / "wrapped.jsonl", "--unit", "line", "-o", "out.jsonl"]
    advice = re.search(r"Try +(.*): 2 cut lines have under 4 words", cli(*command).stderr)[1]
    assert ["said." in row["text"] for row in read_jsonl("out.jsonl")] == [True, False, False]
    assert "Try" not in cli(*command, *advice.split()).stderr
    assert read_jsonl("out.jsonl") == read_jsonl(CASES / "wrapped.jsonl")
    result = docsim.trim(CASES / "wrapped.jsonl", unit="line")
    assert "min_words=4: 2 cut lines" in repr(result)
    assert "min_words=4: 2 cut lines" in result._repr_html_()
    assert options_in(docsim.trim(CASES / "wrapped.jsonl", unit="line", min_words=1)) == []


def test_texts_without_blank_lines_are_pointed_to_lines(cli):
    command = ["trim", CASES / "c4.jsonl", "--unit", "paragraph", "--report", "r.html"]
    hint = "--unit line: the texts have no blank lines"
    assert hint in cli(*command).stderr
    assert hint in Path("r.html").read_text("utf-8")
    summary = json.loads(cli(*command, "--unit", "line", "--json").stdout)
    assert (summary["cuts"], summary["hints"]) == (2, [])


@pytest.mark.parametrize(
    ("texts", "unit", "expected"),
    [
        ([f"a\r\n{NOTICE}"] * 2, "paragraph", ["line"]),
        ([f"a{n}\nb{n}" for n in range(20)] + ["c\n\nd"], "paragraph", ["line"]),
        (["a\nb\n\nc", "d\ne"], "paragraph", []),
        (["\na b\n", "c\r\n\r\n", None], "paragraph", ["words:10"]),
        (["a b", "c d"], "line", ["words:10"]),
        ([NOTICE] * 2, "line", []),
        (["a\nb", "c\nd"], "line", []),
        (["", None], "paragraph", []),
    ],
)
def test_a_unit_is_hinted_at_only_where_it_fits(texts, unit, expected):
    assert options_in(docsim.trim(texts, unit=unit)) == [{"unit": it} for it in expected]


@pytest.mark.parametrize("unit", ["line", "paragraph"])
@pytest.mark.parametrize("seed", range(6))
def test_it_equals_the_oracle(unit, seed):
    texts, min_words = random_texts(seed, 150), 2 + seed // 2
    against = random_texts(seed, 200)[140:] if seed % 2 else None
    result = docsim.trim(texts, unit=unit, min_words=min_words, against=against)
    expected = kept_tokens(texts, unit, against=against, min_words=min_words)
    assert [oracles.tokens(text or "") for text in result.texts] == expected
    assert result.summary["units_cut"] > 0
    longest = [max(map(len, units_of(text, unit)), default=0) for text in texts]
    assert result.summary["too_short"] == sum(0 < it < min_words for it in longest)
    every, long = (docsim.trim(texts, unit=unit, min_words=it).summary for it in (None, 4))
    count = every["units_cut"] - long["units_cut"]
    assert every["hints"][0]["reason"].startswith(f"{count:,} cut {unit}s have")


@pytest.mark.parametrize(
    ("text", "left"),
    [
        (f"{NOTICE}\nsaid.\n{NOTICE} too\n", "said.\n"),
        ("他说。\n版权所有，翻印必究。\n", "他说。\n"),
    ],
)
def test_a_short_line_stays_beside_the_cuts(text, left):
    result = docsim.trim([text, text], unit="line", min_words=4, drop_empty=True)
    assert result.texts == [text, left]


def test_references_and_rows_without_a_long_line_are_counted(cli):
    write_jsonl("test.jsonl", ["a b\nc d", NOTICE])
    write_jsonl("train.jsonl", ["a b", NOTICE])
    options = ["--against", "test.jsonl", "--unit", "line", "--min-words", 3]
    said = cli("trim", "train.jsonl", *options).stderr
    assert "1 reference has no line of at least 3 words" in said
    assert "1 document with no line of at least 3 words" in said


@pytest.mark.integration
def test_dask_gives_the_same_cuts_and_hints(tmp_path):
    texts = [text or "" for text in random_texts(3, 90)]
    files = [write_jsonl(tmp_path / f"{at}.jsonl", texts[at::3]) for at in range(3)]
    with dask_cluster(tmp_path, 1) as client:
        for inputs, options in (
            (files, {"unit": "line"}),
            (files[1:], {"unit": "line", "min_words": 3, "against": files[0]}),
            (CASES / "c4.jsonl", {"unit": "paragraph"}),
        ):
            here, there = (docsim.trim(inputs, scheduler=it, **options) for it in (None, client))
            assert here.summary["hints"] or here.summary["cuts"]
            assert there.to_arrow() == here.to_arrow()
            assert there.summary | {"seconds": 0} == here.summary | {"seconds": 0}


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"min_words": 3}, "for lines and paragraphs, and the unit words:50"),
        ({"min_words": 0, "unit": "line"}, "at least 1"),
        ({"min_words": 2.5, "unit": "line"}, "whole number"),
    ],
)
def test_bad_lengths_are_refused(options, told):
    with pytest.raises(docsim.UsageError, match=told):
        docsim.trim(["a"], **options)

"""The decision `keep`, and what a run says that its decisions changed."""

import random
from pathlib import Path

import numpy as np
import pytest

import docsim
from tests.texts import families, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linkage": "connected", "keep": "last"},
        {"linkage": "average", "key": "key"},
        {"within": "block", "conflicts": "check", "work_dir": True},
        {"method": "exact"},
        {"method": "tfidf"},
        {"method": "learned"},
        {"method": "containment"},
        {"method": "containment", "against": True},
        {"against": True},
    ],
)
def test_the_changes_are_those_from_a_run_without_decisions(options, tmp_path):
    chance, texts = random.Random(0), families(2, count=40)
    rows = [
        {"text": text, "key": chance.choice([None, None, None, at]), "block": at % 7 == 0}
        for at, text in enumerate(texts + texts[:20] * 2)
    ]
    options = options | {"text": "text"}
    options |= {"against": rows[:15]} if "against" in options else {}
    options |= {"work_dir": tmp_path} if "work_dir" in options else {}
    before = docsim.dedupe(rows, **options).duplicate_of
    *parted, kept = chance.sample(np.flatnonzero(before >= 0).tolist(), 9)
    stayed = [it for it in np.flatnonzero(before < 0).tolist() if it % 7 and it not in before]
    decisions = [(int(before[row]), row, False) for row in parted]
    if "key" not in options and stayed:
        decisions.append((1, stayed[-1], True))
    only_pairs = docsim.dedupe(rows, decisions=decisions, **options).duplicate_of
    result = docsim.dedupe(rows, decisions=[*decisions, (None, kept, "keep")], **options)
    after, only_pairs[kept] = result.duplicate_of, -1
    assert after.tolist() == only_pairs.tolist()
    assert np.isnan(result.similarity[kept])
    assert result.summary["changed_by_decisions"] == {
        "kept": sum((before >= 0) & (after < 0)),
        "removed": sum((before < 0) & (after >= 0)),
        "moved": sum((before >= 0) & (after >= 0) & (before != after)),
    }


def test_keep_takes_one_known_id_and_overrules_same_aloud():
    texts = ["red kite"] * 3
    assert docsim.dedupe(texts, decisions=[(1, "", " KEEP")]).kept.tolist() == [True, True, False]
    for decision, message in [((0, 1, "keep"), "takes one id"), (("", 7, "keep"), "no row of")]:
        with pytest.raises(docsim.DataError, match=message):
            docsim.dedupe(texts, decisions=[decision])
    with pytest.warns(docsim.DocsimWarning, match="decision 2: this row stays"):
        assert docsim.dedupe(texts, decisions=[(0, 1, True), ("", 1, "keep")]).kept[1]
    assert len(docsim.pairs(texts, decisions=[("", 1, "keep")])) == 3


def test_a_review_and_a_seen_index_carry_a_keep(cli):
    rows = [{"id": id, "text": "the red kite hunts"} for id in "abc"]
    Path("page.csv").write_text("a,b,duplicate\n,b,keep\n")
    command = write_jsonl("in.jsonl", rows), "--decisions", "all.csv"
    assert "0 same and 0 different" in cli("review", *command, "--add", "page.csv").output
    assert docsim.review(rows, decisions="all.csv").decisions == [("", "b", "keep")]
    docsim.dedupe([{"id": "old", "text": rows[0]["text"]}], seen="seen")
    cli("dedupe", *command, "--seen", "seen", "-o", "out.jsonl", "--report", "r.html")
    assert docsim.dedupe("out.jsonl").ids.to_pylist() == ["b"]
    assert "would have gone</b>: <bdi>b</bdi>" in Path("r.html").read_text("utf-8")

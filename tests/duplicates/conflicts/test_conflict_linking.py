"""The check beside a slow oracle, and under every method and option."""

import gzip
import json
from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import docsim
from docsim.duplicates.conflicts import check, linking
from docsim.duplicates.conflicts.records import Judge
from docsim.methods import method_names
from tests import embedded, oracles
from tests.duplicates.test_spilling import shrink
from tests.texts import questions, words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

# The stars rank the rows in some tests, and are a description beside a long text in the others.
CHECKED = {"text": "question", "conflicts": "check"}
MATCHING = {"shingle": "word:2", "threshold": 0.6, "recall": 1 - 1e-9, **CHECKED}
ROWS = [{name: it for name, it in row.items() if name != "stars"} for row in questions(0)]


def said(row):
    return {name: row[name].lower() for name in ("answer", "option") if row[name]}


def conflict(a, b):
    return any(said(b).get(name, value) != value for name, value in said(a).items())


def scores_of(rows):
    return oracles.jaccard_matrix([row["question"] for row in rows], "word:2")


def direct_linkage(rows, order):
    """Each row joins the most similar kept row whose cluster it has no conflict with."""
    scores, clusters, targets, seen = scores_of(rows), {}, {}, {}
    for row in order:
        if (first := seen.setdefault(json.dumps(rows[row]), row)) != row:
            targets[row] = first if targets[first] < 0 else targets[first]
            continue
        options = sorted(
            (-scores[row][kept], kept)
            for kept, members in clusters.items()
            if scores[row][kept] >= 0.6 and not any(conflict(rows[row], rows[it]) for it in members)
        )
        targets[row] = options[0][1] if options else -1
        clusters.setdefault(options[0][1] if options else row, []).append(row)
    return [targets[row] for row in range(len(rows))]


def require_no_conflict_in_a_cluster(rows, result):
    clusters = defaultdict(list)
    for row, target in enumerate(result.duplicate_of.tolist()):
        assert target < 0 or result.kept[target]
        clusters[row if target < 0 else target].append(rows[row])
    assert not any(conflict(*pair) for own in clusters.values() for pair in combinations(own, 2))
    kept = [
        json.dumps(row).lower() for row, is_kept in zip(rows, result.kept, strict=True) if is_kept
    ]
    assert len(set(kept)) == len(kept)


@pytest.mark.parametrize("keep", ["first", "last", "max:stars"])
@pytest.mark.parametrize("seed", range(6))
def test_direct_linkage_keeps_what_the_oracle_keeps(seed, keep):
    rows = questions(seed)
    plain = [{name: it for name, it in row.items() if name != "stars"} for row in rows]
    ranks = {"first": lambda at: at, "last": lambda at: -at}
    order = sorted(range(len(rows)), key=ranks.get(keep, lambda at: -rows[at]["stars"]))
    given = plain if keep in ranks else rows
    result = docsim.dedupe(given, keep=keep, **MATCHING)
    assert result.kept.tolist() == [target < 0 for target in direct_linkage(plain, order)]
    require_no_conflict_in_a_cluster(plain, result)

    removed, scores = np.flatnonzero(~result.kept), np.array(scores_of(rows))
    assert (
        result.similarity[removed].tolist()
        == scores[removed, result.duplicate_of[removed]].tolist()
    )
    ignored = docsim.dedupe(given, keep=keep, **MATCHING | {"conflicts": "ignore"})
    assert result.summary["held_back"] == np.count_nonzero(result.kept & ~ignored.kept) > 20


def test_pairs_are_the_matches_without_a_conflict():
    matches = oracles.pairs(scores_of(ROWS), 0.6)
    expected = [(a, b, score) for a, b, score in matches if not conflict(ROWS[a], ROWS[b])]
    found = docsim.pairs(ROWS, **MATCHING)
    assert list(zip(found.a, found.b, found.similarity, strict=True)) == expected
    assert found.summary["held_back"] == len(matches) - len(expected) > 0


@pytest.mark.parametrize("method", method_names("dedupe"))
def test_against_a_reference_a_row_goes_if_one_match_has_no_conflict(method):
    reference, rows = ROWS[:60], ROWS[60:]
    options = CHECKED | {"against": reference, "method": method}
    matches = docsim.pairs(rows, **options | {"conflicts": "ignore"})
    allowed = {
        (a, b)
        for a, b in zip(matches.a.tolist(), matches.b.tolist(), strict=True)
        if not conflict(reference[a], rows[b])
    }
    result, found = docsim.dedupe(rows, **options), docsim.pairs(rows, **options)
    removals = {(target, row) for row, target in enumerate(result.duplicate_of) if target >= 0}
    assert removals <= set(zip(found.a, found.b, strict=True)) <= allowed
    assert {row for _, row in removals} == set(found.b)
    assert {b for a, b in allowed if reference[a]["question"] == rows[b]["question"]} <= set(
        found.b
    )
    assert result.summary["held_back"] > 0


LINKAGES = ["direct", "connected", "average"]
RUNS = [
    *(
        ({"method": name}, linkage)
        for name in method_names("dedupe")
        for linkage in (LINKAGES[:1] if name == "containment" else LINKAGES)
    ),
    ({"encoder": embedded.encoder}, "direct"),
    *(({"rerank": "wmd", "max_distance": 0.5}, linkage) for linkage in LINKAGES[:2]),
]


@pytest.mark.parametrize(("options", "linkage"), RUNS)
def test_no_cluster_holds_a_conflict(options, linkage):
    result = docsim.dedupe(ROWS, linkage=linkage, **CHECKED, **options)
    require_no_conflict_in_a_cluster(ROWS, result)
    assert min(result.summary["held_back"], result.summary["removed"]) > 20


def test_a_chain_is_followed_up_to_a_conflict():
    ends = [(0, "Iron"), (8, None), (16, "Iron"), (24, "Ice"), (32, None)]
    vocabulary = ROWS[0]["question"].split() + ROWS[0]["question"][::-1].split()
    rows = [{"question": " ".join(vocabulary[at : at + 40]), "answer": it} for at, it in ends]
    result = docsim.dedupe(rows, linkage="connected", **MATCHING)
    assert result.duplicate_of.tolist() == [-1, 0, 0, -1, 3]


def test_keys_blocks_and_decisions_overrule_the_check():
    cells = [("Iron", "k", "x"), ("Ice", "k", "x"), ("Oak", None, "x"), ("Oak", None, "y")]
    rows = [{"question": words(0, 30), "answer": a, "code": b, "shop": c} for a, b, c in cells]

    def targets(names, **options):
        own = [{name: row[name] for name in ("question", "answer", *names)} for row in rows]
        return docsim.dedupe(own, **options).duplicate_of.tolist()

    assert targets([]) == [-1, -1, -1, 2]
    assert targets(["code"], key="code") == [-1, 0, -1, 2]
    assert targets(["shop"], within="shop") == [-1, -1, -1, -1]
    assert targets([], decisions=[(0, 1, True), (2, 3, False)]) == [-1, 0, -1, -1]


@pytest.mark.parametrize("linkage", ["direct", "connected"])
def test_blocks_give_what_each_gives_alone(linkage):
    rows = questions(1)
    result = docsim.dedupe(rows, within="stars", linkage=linkage, **MATCHING)
    for stars in range(3):
        own = [at for at, row in enumerate(rows) if row["stars"] == stars]
        alone = docsim.dedupe([rows[at] for at in own], linkage=linkage, **MATCHING)
        assert result.kept[own].tolist() == alone.kept.tolist()


@pytest.mark.parametrize("options", [{}, {"linkage": "connected"}, {"against": ROWS[:40]}])
def test_the_answer_depends_on_neither_the_container_nor_the_memory(tmp_path, monkeypatch, options):
    options = options | MATCHING
    expected = docsim.dedupe(ROWS, **options)
    shards = [write_jsonl(tmp_path / f"{at}.jsonl", ROWS[at : at + 50]) for at in (0, 50, 100)]
    packed, frame = tmp_path / "rows.jsonl.gz", pd.DataFrame(ROWS)
    packed.write_bytes(gzip.compress(b"".join(path.read_bytes() for path in shards)))
    frame.to_csv(tmp_path / "rows.csv", index=False)
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=16)

    def require_same(documents, **more):
        result = docsim.dedupe(documents, **options, **more)
        assert result.duplicate_of.tolist() == expected.duplicate_of.tolist()
        assert result.summary["held_back"] == expected.summary["held_back"] > 0

    for given in (
        shards,
        packed,
        frame,
        iter(ROWS),
        tmp_path / "rows.csv",
        tmp_path / "rows.parquet",
    ):
        require_same(given, threads=1)
    shrink(monkeypatch)
    monkeypatch.setattr(check, "JOB_BYTES", 2000)
    require_same(packed, memory="300MB")
    for _ in range(2):  # the second run resumes
        require_same(shards, memory="300MB", work_dir=tmp_path / "work")


def test_bad_rows_that_are_skipped_do_not_shift_the_fields(tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text(
        "".join(json.dumps(row) + "\n" + "{broken\n" * (at % 7 == 3) for at, row in enumerate(ROWS))
    )
    result = docsim.dedupe(path, on_error="skip", **MATCHING)
    assert result.duplicate_of.tolist() == docsim.dedupe(ROWS, **MATCHING).duplicate_of.tolist()


def test_an_index_checks_the_text_and_warns_of_the_rest():
    dose = "Take {} mg with a glass of water before every meal"
    index = docsim.Index.build([dose.format(10)])
    rows = [{"title": dose.format(mg), "brand": "Acme"} for mg in (10, 15)]
    with pytest.warns(docsim.DocsimWarning, match="index"):
        assert docsim.dedupe(rows, against=index).duplicate_of.tolist() == [0, -1]
    assert docsim.dedupe(rows, against=index, conflicts="ignore").duplicate_of.tolist() == [0, 0]


def test_a_crowd_that_shares_a_text_takes_linear_work(monkeypatch):
    calls, compare = [], Judge.conflict
    monkeypatch.setattr(Judge, "conflict", lambda *a, **k: calls.append(1) or compare(*a, **k))
    count = 3000
    rows = [{"question": "Which is right?", "A": f"Gate {at}", "B": at % 5} for at in range(count)]
    copies = [row | {"A": row["A"].upper(), "B": None} for row in rows[::10]]
    with pytest.warns(docsim.DocsimWarning, match=f"over {linking.MAX_RIVALS} others"):
        result = docsim.dedupe(rows + copies, threads=1)
    assert result.duplicate_of.tolist() == [-1] * count + list(range(0, count, 10))
    assert len(calls) < 10 * count

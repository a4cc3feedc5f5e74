import csv
import itertools
import json
import random

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster
from scipy.cluster.hierarchy import linkage as scipy_linkage

import docsim
from docsim import DataError, DocsimWarning, UsageError
from docsim.cluster.constraints import plain_key
from tests.texts import words

METHODS = ["jaccard", "exact", "containment", "learned", "tfidf"]
LINKAGES = ["direct", "connected", "average"]
WORDS = {"shingle": "word:1", "threshold": 0.6, "recall": 0.9999}
TITLE = "Grazing and the regrowth of upland heather over twenty summers in the northern hills"

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def kept(rows, **options):
    return np.flatnonzero(docsim.dedupe(rows, **options).kept).tolist()


@pytest.mark.parametrize("method", METHODS)
def test_the_cases(method):
    parts = [
        {"text": f"{TITLE}. Part I", "doi": "10.5555/a.101"},
        {"text": f"{TITLE}. Part II", "doi": "10.5555/a.102"},
        {"text": f"{TITLE}. Part I", "doi": "10.5555/a.103"},
    ]
    assert kept(parts, method=method, key="doi") == [0, 1, 2]
    unlike = [
        {"text": TITLE, "doi": "10.5555/A.101"},
        {"text": words(0, 20), "doi": "https://doi.org/10.5555/a.101"},
    ]
    result = docsim.dedupe(unlike, method=method, key="doi")
    assert result.duplicate_of.tolist() == [-1, 0]
    assert result.similarity[1] < 0.1
    assert result.summary["key"] == "doi"
    reports = [{"text": TITLE, "reporter": name} for name in ("u1", "u2", "u1")]
    assert kept(reports, method=method, within="reporter") == [0, 1]
    for linkage in LINKAGES:
        options = {"method": method, "linkage": linkage, "keep": "first"}
        assert kept([TITLE] * 3, decisions=[(0, 2, False)], **options) == [0, 2]
        # The copy of a row goes with it.
        assert kept([words(0, 20), TITLE, TITLE], decisions=[(0, 1, True)], **options) == [0]


def random_case(seed):
    """Rows with chains, copies, blanks, keys and blocks, and decisions that are consistent."""
    chance = random.Random(seed)
    rows = []
    for _ in range(chance.randint(2, 24)):
        start = chance.choice([0, 1, 2, 3, 5, 7, 40, 41, 80])
        text = chance.choice([words(start, start + 11)] * 12 + [""])
        key = chance.choice([None] * chance.randint(1, 6) + ["a", "b", "c"])
        rows.append(
            {"text": text, "key": key, "block": chance.choice("xxxy"), "n": chance.random()}
        )
    decisions = []
    for _ in range(chance.randint(0, 5)):
        decisions.append((*chance.sample(range(len(rows)), 2), chance.random() < 0.4))
        if is_contradictory(rows, decisions):
            decisions.pop()
    return rows, decisions


def same_sets(size, decisions):
    sets = [{row} for row in range(size)]
    for a, b, same in decisions:
        if same:
            joined = sets[a] | sets[b]
            sets = [joined if row in joined else own for row, own in enumerate(sets)]
    return sets


def may_share(rows, members, decisions):
    return (
        len({rows[row]["key"] for row in members} - {None}) <= 1
        and len({rows[row]["block"] for row in members}) == 1
        and not any(not same and {a, b} <= set(members) for a, b, same in decisions)
    )


def is_contradictory(rows, decisions):
    return not all(may_share(rows, own, decisions) for own in same_sets(len(rows), decisions))


def jaccard(a, b):
    a, b = set(a["text"].split()), set(b["text"].split())
    return len(a & b) / len(a | b) if a and b else 0


@pytest.mark.parametrize("linkage", LINKAGES)
@pytest.mark.parametrize("method", METHODS)
def test_constraints_hold_and_nothing_more_could_be_joined(method, linkage):
    for seed in range(60 if method == "jaccard" else 12):
        rows, decisions = random_case(seed)
        options = WORDS if method == "jaccard" else {"method": method}
        result = docsim.dedupe(
            rows,
            key="key",
            within="block",
            decisions=decisions,
            linkage=linkage,
            keep=["first", "max:n"][seed % 2],
            **options,
        )
        heads = np.where(result.kept, np.arange(len(rows)), result.duplicate_of)
        assert result.kept[heads].all()
        clusters = [set(np.flatnonzero(heads == head).tolist()) for head in heads]
        assert all(may_share(rows, members, decisions) for members in clusters)
        assert all(heads[a] == heads[b] for a, b, same in decisions if same)
        for a, b in itertools.combinations(range(len(rows)), 2):
            similarity = jaccard(rows[a], rows[b])
            must = similarity == 1 or rows[a]["key"] == rows[b]["key"] is not None
            if method == "jaccard" and similarity >= 0.6:
                must |= linkage == "connected"
                must |= linkage == "direct" and result.kept[[a, b]].all()
            if must and heads[a] != heads[b] and (linkage, similarity) != ("direct", 1):
                assert not may_share(rows, clusters[a] | clusters[b], decisions), (seed, a, b)
        for row in np.flatnonzero(~result.kept) if method == "jaccard" else ():
            assert result.similarity[row] == pytest.approx(jaccard(rows[row], rows[heads[row]]))


@pytest.mark.parametrize("linkage", LINKAGES)
def test_within_is_a_run_for_each_block(linkage):
    for seed in range(30):
        rows, _ = random_case(seed)
        result = docsim.dedupe(rows, within="block", linkage=linkage, **WORDS)
        for block in {row["block"] for row in rows}:
            own = np.flatnonzero([row["block"] == block for row in rows])
            alone = docsim.dedupe([rows[row] for row in own], linkage=linkage, **WORDS)
            expected = np.where(alone.kept, -1, own[alone.duplicate_of])
            assert result.duplicate_of[own].tolist() == expected.tolist()


def expected_pairs(rows, decisions, is_match):
    sets, found = same_sets(len(rows), decisions), []
    for a, b in itertools.combinations(range(len(rows)), 2):
        is_tied = b in sets[a] or (rows[a]["key"] and rows[a]["key"] == rows[b]["key"])
        is_apart = any(
            not same and ((x in sets[a] and y in sets[b]) or (y in sets[a] and x in sets[b]))
            for x, y, same in decisions
        )
        if (is_tied or is_match(a, b)) and may_share(rows, [a, b], []) and not is_apart:
            found.append((a, b))
    return found


def test_pairs_equal_brute_force():
    for seed in range(40):
        rows, decisions = random_case(seed)
        found = docsim.pairs(rows, key="key", within="block", decisions=decisions, **WORDS)
        pairs = list(zip(found.a.tolist(), found.b.tolist(), strict=True))
        assert pairs == expected_pairs(
            rows, decisions, lambda a, b, rows=rows: jaccard(rows[a], rows[b]) >= 0.6
        )
        assert found.similarity == pytest.approx([jaccard(rows[a], rows[b]) for a, b in pairs])


@pytest.mark.parametrize("method", METHODS)
def test_constraints_hold_against_a_reference(method):
    options = {**(WORDS if method == "jaccard" else {"method": method}), "within": "block"}
    for seed in range(40 if method == "jaccard" else 12):
        (reference, _), (rows, _) = random_case(seed), random_case(seed + 1000)
        free = docsim.pairs(rows, against=reference, **options)
        matches = set(zip(free.a.tolist(), free.b.tolist(), strict=True))
        assert all(reference[a]["block"] == rows[b]["block"] for a, b in matches)
        blocked = docsim.dedupe(rows, against=reference, **options)
        assert set(np.flatnonzero(~blocked.kept)) == {b for _, b in matches}

        result = docsim.dedupe(rows, against=reference, key="key", **options)
        for a, own in enumerate(reference):
            members = [own, *(rows[b] for b in np.flatnonzero(result.duplicate_of == a))]
            assert may_share(members, range(len(members)), [])
        keys = {(row["key"], row["block"]) for row in reference if row["key"]}
        assert not any(
            result.kept[b] for b, row in enumerate(rows) if (row["key"], row["block"]) in keys
        )


@pytest.mark.parametrize("method", METHODS)
def test_decisions_against_a_reference_name_it_first(method):
    reference, rows = [words(0, 20), TITLE, TITLE], [TITLE, words(50, 70), words(0, 20)]
    result = docsim.dedupe(
        rows, against=reference, method=method, decisions=[(1, 0, False), (0, 1, True)]
    )
    assert result.duplicate_of.tolist() == [-1, 0, 0]


def test_average_linkage_equals_scipy():
    for seed in range(20):
        chance = random.Random(seed)
        lexicon = words(0, 399).split()
        centres = [chance.sample(lexicon, 200) for _ in range(3)]
        texts = [
            " ".join(chance.sample(chance.choice(centres), chance.randint(120, 190)))
            for _ in range(25)
        ]
        rows = [{"text": text} for text in texts + texts[:3]]
        distances = [1 - jaccard(a, b) for a, b in itertools.combinations(rows, 2)]
        expected = fcluster(scipy_linkage(distances, "average"), 0.3501, "distance")
        found = docsim.dedupe(rows, linkage="average", **WORDS | {"threshold": 0.6499}).cluster
        assert (found[:, None] == found).tolist() == (expected[:, None] == expected).tolist()


def test_a_row_without_a_key_joins_the_most_similar():
    rows = [(words(0, 11), "a"), (words(3, 14), "b"), (words(2, 13), None)]
    rows = [{"text": text, "key": key} for text, key in rows]
    for linkage in LINKAGES:
        result = docsim.dedupe(rows, key="key", linkage=linkage, **WORDS)
        assert result.duplicate_of.tolist() == [-1, -1, 1]


def test_a_crowd_with_its_own_keys_stays():
    rows = [{"text": f"{words(0, 30)} n{row}", "key": row or None} for row in range(20_000)]
    result = docsim.dedupe(rows, key="key", memory="400MB")
    assert np.flatnonzero(~result.kept).tolist() == [1]


@pytest.mark.parametrize(
    ("value", "key"),
    [
        *(
            (f"{prefix}10.5555/Ab.1", "10.5555/ab.1")
            for prefix in ("", " ", "doi:", "DOI: ", "http://dx.doi.org/", "doi.org/", "info:doi/")
        ),
        ("https://doi.org/10.5555%2Fab.1", "10.5555/ab.1"),
        ("10.5555/S11%2816%29-3", "10.5555/s11(16)-3"),
        ("10.5555/ab.1. ", "10.5555/ab.1"),
        ("10.5555/ab.1 [doi]", "10.5555/ab.1"),
        ("\u00a0Ab\t", "Ab"),
        ("007", "007"),
        (12.0, "12"),
        *((value, "") for value in (None, float("nan"), " ", "NA", "n/a", "NULL", "-", "?")),
    ],
)
def test_spellings_of_a_key(value, key):
    assert plain_key(value) == key


def test_within_takes_several_columns_and_missing_values_are_equal():
    cells = [("a", 1), ("a", 2), ("b", 1), (" a", 1), (None, 1), ("", 1)]
    rows = [{"text": TITLE, "x": x, "y": y} for x, y in cells]
    assert kept(rows, within=["x", "y"]) == [0, 1, 2, 4]


def test_doubtful_keys_are_reported():
    rows = [{"text": words(30 * row, 30 * row + 9), "lang": "en", "no": None} for row in range(25)]
    with pytest.warns(DocsimWarning, match="25 different texts have the 'lang' of row 0.*within"):
        docsim.dedupe(rows, key="lang")
    with pytest.warns(DocsimWarning, match="No row has a key"):
        docsim.dedupe(rows, key="no")
    with pytest.warns(DocsimWarning, match="decision 1: rows with one key are marked different"):
        assert kept(rows[:2], key="lang", decisions=[(0, 1, False)]) == [0, 1]


@pytest.mark.parametrize(
    ("decisions", "message"),
    [
        (
            [(0, 1, True), (1, 2, True), (2, 0, False)],
            "decision 3: .* by decision 2 and decision 1",
        ),
        ([(1, 1, False)], "decision 1: .* but are one row"),
        ([(0, 1, True), (1, 3, True)], "decision 1 and decision 2: .* differ in their key"),
        ([(0, 4, True)], "decision 1: .* in a column of `within=`"),
        ([(0, 9, True)], "decision 1: no row of the input has the id '9'"),
    ],
)
def test_contradictions_are_refused_with_their_places(decisions, message):
    cells = [("a", 1), (None, 1), (None, 1), ("b", 1), (None, 2)]
    rows = [{"text": TITLE, "k": key, "b": block} for key, block in cells]
    with pytest.raises(DataError, match=message):
        docsim.dedupe(rows, key="k", within="b", decisions=decisions)


def test_an_index_has_no_columns():
    with pytest.raises(UsageError, match="An index holds no columns"):
        docsim.dedupe([{"text": TITLE, "k": 1}], against=docsim.Index.build([TITLE]), key="k")


def test_the_shell(cli, tmp_path):
    rows = [{"id": name, "text": TITLE, "doi": "", "user": "u"} for name in "abc"]
    (tmp_path / "in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (tmp_path / "d.csv").write_text("a,b,duplicate\na,c,no\na,b,\n")
    flags = ["in.jsonl", "--decisions", "d.csv", "--key", "doi", "--within", "user"]
    said = cli("dedupe", *flags, "--clusters", "c.csv").stderr
    assert "key doi, within user, 1 decision" in said
    with (tmp_path / "c.csv").open() as file:
        assert [row["duplicate_of"] for row in csv.DictReader(file)] == ["", "a", ""]
    assert "holds the --decisions" in cli("pairs", *flags, "-o", "d.csv", code=2).stderr
    assert "takes no --key" in cli("dedupe", "in.jsonl", "--key", "doi", "--stream", code=2).stderr
    (tmp_path / "d.csv").write_text("a,b,duplicate\na,c,no\nc,a,yes\n")
    said = cli("dedupe", *flags, "-o", "out.jsonl", code=1).stderr
    assert "d.csv, line 2" in said
    assert "d.csv, line 3" in said
    assert not (tmp_path / "out.jsonl").exists()

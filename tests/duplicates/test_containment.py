"""`method="containment"` beside a slow oracle, and its cases."""

import json
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest

import docsim
from docsim.core.spill import SpillBuffer
from docsim.duplicates import candidates
from docsim.duplicates.methods.containment import matcher, shingling
from docsim.io import Corpus
from tests import oracles
from tests.duplicates.test_workspace import KILLED_WHILE_VERIFYING
from tests.texts import families, words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore:.*(too short to judge|removed row)")


def is_judged(text, shingle):
    unit, size = shingle.split(":")
    tokens = oracles.tokens(text)
    length = sum(0.5 if token[0] == "字" else 1 for token in tokens)
    has_words = length >= 8 and (unit == "char" or len(tokens) >= int(size))
    return has_words and len(oracles.shingles(text, shingle)) >= 9 - int(size)


def containment_matrix(texts, shingle):
    sets = [oracles.shingles(text, shingle) if is_judged(text, shingle) else None for text in texts]
    plain = [oracles.shingles(text, "word:999") for text in texts]
    return [
        [
            len(a & b) / min(len(a), len(b)) if a and b else float(bool(x) and x == y)
            for b, y in zip(sets, plain, strict=True)
        ]
        for a, x in zip(sets, plain, strict=True)
    ]


def nested_texts(seed):
    """Families of edited texts, with parts of them and texts that join many."""
    chance, texts = random.Random(seed), families(seed, count=70)
    for _ in range(30):
        joined = " ".join(text or "" for text in chance.sample(texts[:70], chance.choice([2, 25])))
        part = joined.split()[chance.randint(0, 9) :][: chance.choice([7, 8, 12, 900])]
        texts.append(" ".join(part))
    chance.shuffle(texts)
    return texts


def listed(found):
    return list(zip(found.a.tolist(), found.b.tolist(), found.similarity.tolist(), strict=True))


@pytest.fixture(params=[False, True], ids=["whole", "in pieces"])
def resources(request, monkeypatch):
    if not request.param:
        return {}
    monkeypatch.setattr(shingling, "CACHED_TEXT_BYTES", 700)
    monkeypatch.setattr(matcher, "CACHED_TEXT_BYTES", 700)
    monkeypatch.setattr(candidates, "JOB_BYTES", 500)
    return {"memory": "100MB"}


SETTINGS = [
    (0, "word:5", 0.7),
    (1, "word:1", 0.5),
    (2, "char:4", 0.8),
    (3, "word:10", 1.0),
    (4, "word:2", 0.1),
]


@pytest.mark.parametrize(("seed", "shingle", "threshold"), SETTINGS)
def test_one_corpus_equals_the_oracle(seed, shingle, threshold, resources):
    texts = nested_texts(seed)
    scores = containment_matrix(texts, shingle)
    options = {"method": "containment", "shingle": shingle, "threshold": threshold, **resources}
    expected = oracles.pairs(scores, threshold)
    assert len(expected) > 20
    assert listed(docsim.pairs(texts, **options)) == expected
    order = sorted(range(len(texts)), key=lambda row: -len(texts[row] or ""))
    for linkage in ("direct", "connected"):
        result = docsim.dedupe(texts, linkage=linkage, **options)
        targets = getattr(oracles, f"{linkage}_linkage")(scores, threshold, order)
        assert result.duplicate_of.tolist() == targets
        for row in np.flatnonzero(~result.kept):
            assert result.similarity[row] == scores[row][targets[row]]
    short = [
        row for row, text in enumerate(texts) if scores[row][row] and not is_judged(text, shingle)
    ]
    assert result.summary["too_short_ids"] == short


@pytest.mark.parametrize(("seed", "shingle", "threshold"), SETTINGS)
def test_against_equals_the_oracle(seed, shingle, threshold, resources):
    texts, size = nested_texts(seed), 40
    scores = containment_matrix(texts, shingle)
    options = {"method": "containment", "shingle": shingle, "threshold": threshold, **resources}
    expected = [(a, b - size, s) for a, b, s in oracles.pairs(scores, threshold) if a < size <= b]
    found = docsim.pairs(texts[size:], against=texts[:size], **options)
    assert len(expected) > 10
    assert listed(found) == expected
    result = docsim.dedupe(texts[size:], against=texts[:size], **options)
    best = {b: a for a, b, _ in sorted(expected, key=lambda pair: (pair[2], -pair[0]))}
    assert result.duplicate_of.tolist() == [best.get(row, -1) for row in range(len(texts) - size)]
    references = result.summary["references"]
    assert references == found.summary["references"]
    rows = np.bincount([a for a, _, _ in expected])
    assert [(it["id"], it["rows"]) for it in references["items"]] == [
        (a, count) for a, count in enumerate(rows) if count
    ]


def test_a_passage_inside_a_long_row_goes():
    result = docsim.dedupe([words(0, 999)], against=[words(400, 419)], method="containment")
    assert (result.duplicate_of.tolist(), result.similarity.tolist()) == ([0], [1.0])
    assert (result.summary["shingle"], result.summary["threshold"]) == ("word:5", 0.7)


def test_a_short_reference_is_named_and_matches_only_its_copies():
    rows = [
        f"{words(0, 30)} yes {words(40, 50)}",
        "Yes!",
        f"{words(0, 6)} and so on",
        "",
        "ha " * 5 + words(0, 9),
    ]
    references = [
        {"id": id, "text": text} for id, text in enumerate(["yes", words(0, 6), "", "ha " * 40], 7)
    ]
    with pytest.warns(UserWarning, match="3 references are too short.*: 7, 8, 10.*under 8 words"):
        result = docsim.dedupe(rows, against=references, method="containment")
    assert result.kept.tolist() == [True, False, True, True, True]
    assert result.summary["references"]["too_short_ids"] == [7, 8, 10]


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("市立图书馆本周六上午九点开放新的儿童阅览室", "市立图书馆本周六上午"),
        ("ห้องสมุดประชาชนจะเปิดห้องอ่านหนังสือสำหรับเด็ก", "ห้องสมุดประชาชน"),
        (
            "يصل القطار صباحا إلى المحطة الكبيرة في وسط المدينة القديمة",
            "يصل القطار صباحا إلى المحطة",
        ),
    ],
)
def test_any_script(text, short):
    rows = [f"{words(0, 50)} {text} {words(60, 99)}"]
    assert docsim.pairs(rows, against=[short, text], method="containment").a.tolist() == [1]
    assert docsim.dedupe([short, text, *rows], method="containment").kept.tolist() == [1, 0, 1]


def test_the_longest_stays_unless_told():
    texts = [words(10, 29), words(0, 99)]
    assert docsim.dedupe(texts, method="containment").duplicate_of.tolist() == [1, -1]
    assert docsim.dedupe(texts, method="containment", keep="first").duplicate_of.tolist() == [-1, 0]


@pytest.mark.parametrize("texts", [[], [""], ["yes"], [words(0, 20)]])
def test_nothing_to_match(texts):
    with warnings.catch_warnings(action="ignore"):
        assert docsim.dedupe(texts, method="containment").kept.all()
        assert docsim.dedupe(texts, against=[words(50, 70)], method="containment").kept.all()
        assert docsim.dedupe([words(50, 70)], against=texts, method="containment").kept.all()


def test_the_summary_names_the_files_of_both_sides(tmp_path):
    one, two, three = (words(start, start + 19) for start in (100, 200, 300))
    tests = [
        write_jsonl(tmp_path / "a.jsonl", [three, one]),
        write_jsonl(tmp_path / "b.jsonl", [two]),
    ]
    inputs = [
        write_jsonl(tmp_path / "x.jsonl", [words(0, 50), f"{one} {words(0, 50)} {two}"]),
        write_jsonl(tmp_path / "y.jsonl", [f"{words(0, 50)} {two}"]),
    ]
    found = docsim.dedupe(inputs, against=tests, method="containment").summary["references"]
    a, b, x, y = map(str, [*tests, *inputs])
    assert found["items"] == [
        {"id": 1, "file": a, "position": 1, "rows": 1, "found_in": [x]},
        {"id": 0, "file": b, "position": 2, "rows": 2, "found_in": [x, y]},
    ]
    assert [(it["file"], it["documents"], it["found"]) for it in found["files"]] == [
        (a, 2, 1),
        (b, 1, 1),
    ]


def test_the_input_is_read_once_and_only_its_matches_are_stored(tmp_path, monkeypatch):
    texts = [words(0, 999, f"r{row}x") for row in range(30)] + [words(0, 999)]
    train, test = write_jsonl(tmp_path / "train.jsonl", texts), [words(400, 419)]
    passes, stored = [], []
    batches, append = Corpus.batches, SpillBuffer.append
    monkeypatch.setattr(
        Corpus, "batches", lambda it, **how: passes.append(it.size) or batches(it, **how)
    )
    monkeypatch.setattr(
        SpillBuffer, "append", lambda it, b: stored.append(b.nbytes) or append(it, b)
    )
    assert docsim.dedupe(train, against=test, method="containment").summary["removed"] == 1
    assert passes.count(train.stat().st_size) == 1
    assert sum(stored) == len(texts[-1]) + len(test[0])


def test_a_killed_run_resumes_with_its_matches(cli):
    texts = nested_texts(8)
    inputs = write_jsonl("train.jsonl", texts[40:]), "--against", write_jsonl("t.jsonl", texts[:40])
    command = ["dedupe", *inputs, "--method", "containment", "--json"]
    killed = [sys.executable, "-c", KILLED_WHILE_VERIFYING, *command, "--work-dir", "w"]
    subprocess.run(killed, check=False)
    resumed, fresh = cli(*command, "--work-dir", "w"), cli(*command)
    assert "Resuming" in resumed.stderr
    first, second = (json.loads(said.stdout) | {"seconds": 0} for said in (resumed, fresh))
    assert first == second | {"settings": second["settings"] | {"work_dir": "w"}}
    assert first["references"]["found"]


def test_an_index_is_a_reference(tmp_path):
    texts = nested_texts(5)
    index = docsim.Index.build(texts[:40], method="jaccard")
    index.save(tmp_path / "index")
    expected = listed(docsim.pairs(texts[40:], against=texts[:40], method="containment"))
    for against in (index, tmp_path / "index"):
        assert listed(docsim.pairs(texts[40:], against=against, method="containment")) == expected


def test_jaccard_suggests_containment_for_unlike_lengths():
    with pytest.warns(UserWarning, match="containment"):
        docsim.dedupe([words(0, 999)], against=[words(400, 419)])
    with warnings.catch_warnings(action="error"):
        docsim.dedupe([words(100, 130)], against=[words(400, 419)])


def test_tune_counts_what_dedupe_removes():
    texts = nested_texts(6)
    tuning = docsim.tune(texts, method="containment", thresholds=[0.3, 0.7, 1])
    for level in tuning.levels:
        result = docsim.dedupe(texts, method="containment", threshold=level.threshold)
        assert level.removed == result.summary["removed"]
    assert tuning.settings == {"method": "containment", "shingle": "word:5", "threshold": 0.7}
    assert docsim.tune(texts, method="containment", keep="first").settings["keep"] == "first"


@pytest.mark.parametrize("method", ["containment", "jaccard", "tfidf"])
def test_tune_against_counts_what_dedupe_removes(method):
    texts = nested_texts(7)
    options = {"against": texts[:40], "method": method, "recall": 0.9999}
    levels = docsim.tune(texts[40:], thresholds=[0.5, 0.8, 1], **options).levels
    assert levels[0].removed > levels[-1].removed
    for level in levels:
        result = docsim.dedupe(texts[40:], threshold=level.threshold, **options)
        assert level.removed == result.summary["removed"]
        for example in level.examples:
            assert result.duplicate_of[example.removed_id] == example.kept_id
            assert example.removed_text.strip("… ") in (texts[40 + example.removed_id])


def test_tune_shows_the_passage_and_names_short_references(cli):
    write_jsonl("train.jsonl", [words(2000, 2020), words(0, 999)])
    write_jsonl("test.jsonl", [{"id": "q0", "text": "yes"}, {"id": "q1", "text": words(400, 419)}])
    command = ["tune", "train.jsonl", "--against", "test.jsonl", "--method", "containment"]
    said = cli(*command, "--json")
    (example,) = json.loads(said.stdout)["levels"][-1]["examples"]
    assert (example["kept_id"], example["removed_id"]) == ("q1", 1)
    assert example["removed_text"] == f"… {words(400, 419)} …"
    assert "too short to judge by containment: 'q0'" in said.stderr
    with pytest.raises(docsim.UsageError, match="takes no"):
        docsim.tune("train.jsonl", against="test.jsonl", cluster="id")


def test_tune_finds_excerpts_in_known_clusters():
    rows = [
        {"text": words(start, end, stem), "group": stem}
        for stem in "abcdef"
        for start, end in ((10, 25), (0, 300), (200, 220))
    ]
    tuning = docsim.tune(rows, cluster="group", method="containment")
    assert tuning.score == tuning.trials[0].score == 1


def test_short_copies_on_both_sides_do_not_multiply():
    result = docsim.dedupe(["N/A"] * 60_000, against=["n/a"] * 60_000, method="containment")
    items = result.summary["references"]["items"]
    assert (len(items), {item["rows"] for item in items}) == (60_000, {60_000})


@pytest.mark.parametrize(
    ("normalize", "kept"), [("strict", [1, 1, 0]), ("standard", [0, 1, 0]), ("loose", [0, 0, 0])]
)
def test_the_text_rules_decide_what_is_inside(normalize, kept):
    question = "Zoë has x + 3 crêpes and José has x + 5 éclairs so who has more"
    markup = "<b>Zoe</b> has x + 3 crepes and Jose has x + 5 eclairs so who has more"
    rows = [
        f"{words(0, 40, stem)} {text} {words(50, 90, stem)}"
        for stem, text in zip("abc", [question.replace("+", "-"), markup, question], strict=True)
    ]
    options = {"method": "containment", "normalize": normalize}
    assert docsim.dedupe(rows, against=[question], **options).kept.tolist() == kept
    found = docsim.pairs([question, *rows], **options)
    assert (found.b - 1).tolist() == [row for row in range(3) if not kept[row]]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("keep", ["first", "last", "longest"])
def test_the_best_of_many_holders_equals_the_oracle(seed, keep):
    """Long texts hold parts of one footer, so a short text has many matches and many ties."""
    chance, footer = random.Random(seed), words(0, 24).split()

    def text(row):
        part = footer[chance.choice([0, 0, 1, 4]) : chance.choice([14, 22, 25, 25])]
        part[chance.randrange(len(part))] += chance.choice(["", "", "x", f"y{row}"])
        return " ".join([*part, words(1, chance.choice([0, 0, 3, 40, 60]), f"r{row}x")])

    texts, threshold = list(map(text, range(120))), chance.choice([0.5, 0.7, 0.9])
    scores, rows = containment_matrix(texts, "word:2"), list(range(len(texts)))
    longest = sorted(rows, key=lambda row: -len(texts[row]))
    order = {"first": rows, "last": rows[::-1], "longest": longest}[keep]
    options = {"shingle": "word:2", "threshold": threshold, "keep": keep}
    result = docsim.dedupe(texts, method="containment", **options)
    assert result.duplicate_of.tolist() == oracles.direct_linkage(scores, threshold, order)


def test_a_reference_is_found_only_within_its_block():
    tests = [{"text": words(400, 419), "site": site} for site in "abc"]
    rows = [{"text": words(0, 999), "site": site} for site in "bd"]
    options = {"against": tests, "method": "containment", "within": "site"}
    result = docsim.dedupe(rows, **options)
    assert result.duplicate_of.tolist() == [1, -1]
    for summary in (result.summary, docsim.pairs(rows, **options).summary):
        assert [(it["id"], it["rows"]) for it in summary["references"]["items"]] == [(1, 1)]

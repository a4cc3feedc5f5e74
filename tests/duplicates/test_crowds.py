"""Very many alike documents: under constraints, and where all their pairs are held."""

import random
from collections import Counter

import pytest

import docsim
from docsim.duplicates.verify import crowds, sweep
from docsim.execution import workspace
from tests.texts import words
from tests.work import count_calls

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
OPTIONS = {"text": "text", "threads": 1}


def edited(seed, count):
    """Rows with edits of one text, from slight to heavy, and on some of them a key."""
    chance, rows = random.Random(seed), []
    for row in range(count):
        text = words(1, 24).split()
        for _ in range(chance.choice([1, 1, 1, 2, 6])):
            at, new = chance.randrange(len(text)), [f"u{row}", f"v{chance.randrange(4)}"]
            text[at : at + chance.randrange(2)] = chance.sample(new, chance.randrange(3))
        key = f"k{chance.randrange(count)}" if chance.random() < 0.6 else ""
        rows.append({"text": " ".join(text), "key": key, "part": chance.randrange(2)})
    return rows


@pytest.mark.parametrize("seed", range(20))
def test_the_shortcut_gives_the_matches_of_a_plain_sweep(monkeypatch, seed):
    chance, rows = random.Random(seed), edited(seed, 150)
    apart = [(*chance.sample(range(150), 2), False) for _ in range(40)]
    options = OPTIONS | {
        "shingle": chance.choice(["word:1", "word:2", "char:4"]),
        "keep": chance.choice(["first", "last", "longest"]),
        "linkage": ["direct", "connected"][seed % 2],
    }
    options |= [
        {"key": "key"},
        {"key": "key", "within": "part"},
        {"key": "key", "decisions": [it for it in apart if rows[it[0]]["key"] == ""]},
        {"decisions": apart, "linkage": "connected"},
        {"key": "key", "against": edited(seed + 100, 150), "linkage": "direct"},
    ][seed % 5]
    monkeypatch.setattr(sweep, "_STEPS_PER_CALL", 4)
    monkeypatch.setattr(crowds, "_CROWD", 10**9)
    expected = docsim.dedupe(rows, **options).to_arrow()
    searches, search = [], crowds._search
    monkeypatch.setattr(crowds, "_CROWD", chance.choice([5, 15]) if seed % 5 != 3 else 40)
    monkeypatch.setattr(crowds, "_search", lambda *given: searches.append(1) or search(*given))
    assert docsim.dedupe(rows, **options).to_arrow() == expected
    assert searches


@pytest.mark.parametrize("linkage", ["direct", "connected"])
@pytest.mark.parametrize("rule", ["key", "within", "decisions"])
def test_a_rule_on_half_of_one_cluster_takes_linear_work(monkeypatch, rule, linkage):
    monkeypatch.setattr(crowds, "_CROWD", 5)
    monkeypatch.setattr(sweep, "_STEPS_PER_CALL", 4)
    counts = count_calls(monkeypatch, sweep, "_run"), count_calls(monkeypatch, crowds, "_search")

    def work(size):
        marks = [f"k{row}" * (row % 2) for row in range(size)]
        rows = [{"text": f"{words(1, 20)} u{row}", "mark": it} for row, it in enumerate(marks)]
        apart = [(row, row + 1, False) for row in range(0, size // 2, 2)]
        given = {rule: apart if rule == "decisions" else "mark"}
        for calls in counts:
            calls.clear()
        result = docsim.dedupe(rows, **OPTIONS, **given, shingle="word:1", linkage=linkage)
        assert result.kept.sum() == {"key": size // 2, "within": size // 2 + 1}.get(rule, 2)
        return sum(counts, Counter())["may_join"]

    assert work(160) < 6 * work(40)


@pytest.mark.parametrize(
    "run",
    [
        lambda texts, **options: docsim.dedupe(texts, linkage="average", **options),
        lambda texts, **options: docsim.pairs(texts, **options),
        lambda texts, **options: docsim.pairs(texts[:1] * len(texts), **options),
        lambda texts, **options: docsim.pairs(texts[::2], against=texts[1::2], **options),
    ],
)
def test_pairs_that_may_pass_the_memory_are_warned_of(monkeypatch, run):
    monkeypatch.setattr(workspace, "BASE_MEMORY", 20_000_000)
    texts = [f"{words(1, 20)} u{row}" for row in range(400)]
    with pytest.warns(docsim.DocsimWarning) as caught:
        run(texts, memory="24MB")
    (message,) = [str(it.message) for it in caught if "Memory" in str(it.message)]
    assert "may pass the limit of 24" in message
    assert "pairs of alike documents" in message


def test_pairs_that_fit_are_not_warned_of(recwarn):
    texts = [f"{words(1, 20)} u{row}" for row in range(200)]
    docsim.dedupe(texts, linkage="average", memory="500MB")
    assert not [it for it in recwarn if "Memory" in str(it.message)]


def test_the_pairs_of_jobs_in_hand_add_up():
    sizes = []
    budget = workspace.PairBudget(100, lambda size, _purpose: sizes.append(size))
    with budget.holding(10, 3), budget.holding(20, 3):
        pass
    budget.require(1, 3)
    assert sizes == [30, 90, 3]

"""What the shipped model takes for a duplicate, and the promises of `score_pairs`."""

import json
import random
import subprocess
import sys

import numpy as np
import pytest

from docsim.core.arrays import strings_from_list
from docsim.errors import DataError
from docsim.learned import PairModel, adapt, cluster_pairs, next_questions, score_pairs
from docsim.learned.context import INPUTS
from docsim.learned.features import FEATURES
from docsim.learned.model import SHIPPED, shipped_model
from docsim.learned.records import _MIN_SIMILARITY
from tests.texts import CASES, SAMPLE, families

ABSTRACT = (
    "Mosses on city walls dry out within hours and recover within minutes. We sampled forty walls "
    "in three towns over two summers and measured how quickly photosynthesis returned after rain. "
    "Cushions on north faces recovered faster than those in full sun, and older mortar held water "
    "for longer. Shade and mortar together explained most of the variation between species."
)
TITLE = "Desiccation tolerance of mosses on urban walls"
CITATIONS = [
    (TITLE, "Author, Alpha and Writer, Beta", "Journal of Examples", "2019", "101-109", ABSTRACT),
    (
        "Lichens as a record of air quality",
        "Writer, Beta",
        "Journal of Examples",
        "2017",
        "33-41",
        "",
    ),
    ("Seed banks of railway verges", "Author, Alpha", "Placeholder Letters", "2019", "7-15", ""),
    (TITLE, "Author A, Writer B", "J Examples", "2019", "101-9", ""),
]


def score(texts, **options):
    return score_pairs(strings_from_list(texts), **{"threads": 1} | options)


def score_records(records, has_fields):
    fields = {
        str(name): strings_from_list(column)
        for name, column in enumerate(zip(*records, strict=True))
    }
    return score([", ".join(record) for record in records], fields=fields if has_fields else {})


def texts_of(path):
    return [json.loads(line)["text"] for line in path.read_bytes().splitlines()]


def pairs_of(scored, places=slice(None)):
    return np.column_stack([scored.first[places], scored.second[places]])


def test_of_tickets_on_a_template_only_the_repeated_one_goes():
    scored = score(texts_of(CASES / "template.jsonl"))
    assert cluster_pairs(scored).tolist() == [0, 1, 2, 0]
    different, same = scored.reasons(np.array([0, 3]), np.array([1, 0]))
    assert "each has words that the other lacks" in different[1]
    assert "one only adds words to the other" in same[0]


@pytest.mark.parametrize("has_fields", [False, True])
@pytest.mark.parametrize("issues_per_year", [1, 4, 12])
def test_editorials_all_stay(has_fields, issues_per_year):
    records = []
    for number in range(30):
        volume, page = number // issues_per_year, 1 + number * 47 % 600
        numbers = (str(1990 + volume), str(11 + volume), f"{page}-{page + 2}")
        records.append(("Editorial", "Author, A.", "Journal of Examples", *numbers))
    scored = score_records(records, has_fields)
    assert cluster_pairs(scored).tolist() == list(range(30))
    assert "their numbers conflict" in scored.reasons([0], [29])[0][1]


@pytest.mark.parametrize("has_fields", [False, True])
def test_a_citation_matches_without_its_abstract_and_with_initials(has_fields):
    assert cluster_pairs(score_records(CITATIONS, has_fields)).tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize(
    ("one", "other", "is_duplicate"),
    [
        (ABSTRACT, ABSTRACT.replace("e", "c", 9), True),
        ("Acme Phone 13 128GB Blue", "Phone 13 (128 GB) - blue, Acme", True),
        ("Acme Phone 13 128GB Blue", "Acme Phone 14 256GB Blue", False),
        ("How do I reset my password?", "How do I delete my account?", False),
        ("今天北京的天气非常好，我们去公园散步吧", "今天北京天气非常好，我们去公园散步", True),
        ("今天北京的天气非常好", "明天上海的会议取消了", False),
    ],
)
def test_two_texts_alone(one, other, is_duplicate):
    assert (score([one, other]).measure([0], [1])[1][0] > 0) == is_duplicate


@pytest.mark.parametrize("language", ["ru", "el", "ar", "hi", "ko", "th", "ja", "zh"])
def test_a_damaged_copy_is_found_in_any_script(language):
    rows = map(json.loads, SAMPLE.read_bytes().splitlines())
    texts = [row["text"] for row in rows if row["language"] == language]
    before = cluster_pairs(score(texts)).tolist()
    damaged = "".join(letter for place, letter in enumerate(texts[0]) if place % 20 != 19)
    after = cluster_pairs(score([*texts, damaged])).tolist()
    assert after[-1] == 0
    assert len(set(after)) >= len(set(before)) > 1


def test_two_long_texts_with_one_vocabulary_but_other_phrases_stay():
    vocabulary, chance = " ".join(texts_of(SAMPLE)[:60]).split(), random.Random(0)
    texts = [" ".join(chance.choices(vocabulary, k=2000)) for _ in range(2)]
    assert cluster_pairs(score(texts)).tolist() == [0, 1]


def test_a_cluster_larger_than_the_neighbour_lists_is_found():
    chance, body = random.Random(0), " ".join(texts_of(SAMPLE)[:8])
    texts = [f"{body} {''.join(chance.choices('abcdefghijk', k=7))}" for _ in range(100)]
    assert len(set(cluster_pairs(score(texts + texts_of(SAMPLE)[8:]))[:100])) == 1


@pytest.mark.parametrize("texts", [[], [None], ["", " ", None], ["one"], ["🙂", "🚲"]])
def test_blanks_and_lone_texts_match_nothing(texts):
    for options in [{}, {"references": len(texts) // 2}, {"blocks": np.zeros(len(texts), int)}]:
        scored = score(texts, **options)
        assert cluster_pairs(scored, adapt(scored, [], [])).tolist() == list(range(len(texts)))
        assert len(next_questions(scored)) == 0


def test_copies_match_for_certain_and_change_no_other_score():
    texts = [*texts_of(SAMPLE)[:60], "🙂"]
    plain, crowded = score(texts), score(texts + texts[:1] * 500 + ["🙂"])
    is_added = crowded.second >= len(texts)
    assert crowded.probability[is_added].tolist() == [1] * 501
    assert np.array_equal(crowded.log_odds[~is_added], plain.log_odds)
    assert cluster_pairs(crowded).tolist() == [*cluster_pairs(plain), *[0] * 500, 60]


def test_threads_and_batches_change_nothing(monkeypatch):
    expected = score(families(1))
    monkeypatch.setattr("docsim.learned.paging._PAIRS_PER_BATCH", 7)
    monkeypatch.setattr("docsim.learned.candidates._TEXTS_PER_BATCH", 5)
    monkeypatch.setattr("docsim.learned.terms._BATCH_BYTES", 100)
    found = score(families(1), threads=3)
    for name in ("first", "second", "features", "log_odds"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    assert np.array_equal(found.measure(found.second, found.first)[1], found.log_odds)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("references", "block_count"), [(None, 3), (50, 1), (50, 3)])
def test_references_and_blocks_lose_no_sure_match(seed, references, block_count):
    texts = families(seed)
    blocks = np.random.default_rng(seed).integers(-1, block_count - 1, len(texts))
    scored = score(texts, references=references, blocks=blocks if block_count > 1 else None)
    first, second = np.triu_indices(len(texts), 1)
    is_allowed = blocks[first] == blocks[second]
    if references:
        is_allowed &= (first < references) & (second >= references)
    places = scored.find(np.column_stack([first, second]))
    assert places[is_allowed & (places >= 0)].tolist() == list(range(len(scored.first)))
    log_odds = scored.measure(first, second)[1]
    if references:
        numbers = scored.texts.clip(0)
        features = scored._judge.examiner.records.views[0].features(numbers[first], numbers[second])
        is_allowed &= (features[:, 0] >= _MIN_SIMILARITY) | np.isposinf(log_odds)
        for level in (0, 1000):
            assert {*second[is_allowed & (log_odds > level)]} == {
                *scored.second[scored.log_odds > level]
            }
    else:
        clusters, is_copy = cluster_pairs(scored), np.isposinf(log_odds)
        assert np.array_equal((clusters[first] == clusters[second])[is_copy], is_allowed[is_copy])


def test_a_corpus_with_few_duplicates_needs_more_evidence():
    texts = texts_of(SAMPLE)
    unique = [texts[row] for row in np.unique(cluster_pairs(score(texts)))]
    halves = [text.split() for text in unique[:2]]
    doubtful = " ".join(halves[0][: len(halves[0]) * 2 // 3] + halves[1][len(halves[1]) * 2 // 3 :])
    rare, common = (
        score([doubtful, *unique, *copies]).measure([0], [1])[1][0]
        for copies in ([], [" ".join(text.split()[::2]) + f" {text[:60]}" for text in unique[2:]])
    )
    assert rare + 0.5 < common


def test_answers_and_keys_bind():
    scored = score(["same text"] * 3 + ["something else", "quite unlike"])
    assert cluster_pairs(scored, pairs=[[0, 2], [4, 3]], answers=[False, True]).tolist() == [
        0,
        0,
        2,
        3,
        3,
    ]
    assert cluster_pairs(scored, keys=np.array([1, 2, -1, 2, -1])).tolist() == [0, 1, 0, 1, 4]


def test_a_few_answers_teach_what_counts_as_a_duplicate():
    originals = list(dict.fromkeys(texts_of(SAMPLE)))
    originals = [originals[row] for row in np.unique(cluster_pairs(score(originals)))][:60]
    texts = [f"{text} Version {version}." for text in originals for version in (1, 2)]
    scored, truth = score(texts), np.arange(len(texts)) // 2
    assert len(set(cluster_pairs(scored))) < 70
    pairs = np.empty((0, 2), int)
    for _ in range(10):  # this user holds that no two versions are duplicates
        pairs = np.vstack(
            [pairs, pairs_of(scored, next_questions(scored, pairs, [False] * len(pairs)))]
        )
    assert len(np.unique(pairs, axis=0)) == 10
    assert (truth[pairs[:, 0]] == truth[pairs[:, 1]]).sum() >= 5
    assert len(set(cluster_pairs(scored, adapt(scored, pairs, [False] * 10)))) > 110
    assert adapt(scored, [], []) == pytest.approx(scored.probability)


def test_no_question_has_a_known_answer():
    texts = texts_of(CASES / "template.jsonl")
    scored = score([*texts, texts[0]])
    # Row 4 is a copy of row 0, so 3 = 0 and 3 != 1 settle (0, 1) as well.
    places = next_questions(scored, [[3, 4], [3, 1]], [True, False], skipped=[[2, 1]], n=10)
    assert sorted(pairs_of(scored, places).tolist()) == [[0, 2], [2, 3]]


@pytest.mark.parametrize(
    ("name", "inputs"), [("prior", FEATURES), ("one_table", INPUTS), ("two_tables", INPUTS)]
)
def test_a_network_is_monotone_and_its_contributions_add_up(name, inputs):
    model = getattr(shipped_model(), name)
    features = np.random.default_rng(0).normal(model.center, model.scale, (200, len(inputs)))
    features = features.astype(np.float32)
    log_odds = model.log_odds(features)
    for column, feature in enumerate(inputs):
        raised = features + np.eye(len(inputs), dtype=np.float32)[column]
        assert ((model.log_odds(raised) - log_odds) * feature.direction >= -1e-4).all()
    sums = [model.contributions(row).sum() for row in features]
    assert sums == pytest.approx(log_odds - model.log_odds(model.center[None]), abs=1e-3)


def test_a_model_is_plain_numbers_for_these_features(tmp_path):
    shipped_model().save(path := tmp_path / "model.json")
    for loaded, shipped in zip(PairModel.load(path), shipped_model(), strict=True):
        assert np.array_equal(loaded.hidden_weights, shipped.hidden_weights)
    assert SHIPPED.stat().st_size < 10**6
    path.write_text(path.read_text().replace('"similarity"', '"other"'))
    with pytest.raises(DataError, match="other features"):
        PairModel.load(path)


def test_predicting_needs_no_scikit_learn():
    code = (
        "import sys; from docsim import learned; from docsim.core.arrays import *;"
        "learned.score_pairs(strings_from_list(['a b', 'a c', 'a c']));"
        "assert not {'sklearn', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

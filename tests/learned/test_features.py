"""The kernels behind candidates and features, against sets and lists."""

import json
import math
import random
import re
from collections import Counter
from itertools import combinations, groupby, pairwise, product

import numpy as np
import pytest

from docsim.core.arrays import strings_from_list
from docsim.learned import candidates, overlaps
from docsim.learned.features import COLUMNS
from docsim.learned.paging import Pager
from docsim.learned.records import read_records
from docsim.learned.terms import GRAMS, HASH_SHIFT, KINDS, MAX_GRAMS
from tests.texts import SAMPLE, families, split_words, words


def profile(texts):
    return read_records(strings_from_list(texts)).views[0]


def named(profiles, first=0, second=1):
    return dict(
        zip(COLUMNS, profiles.features(np.array([first]), np.array([second]))[0], strict=True)
    )


def distinct_texts(seed, **options):
    return [
        text
        for text in dict.fromkeys(map(" ".join, split_words(families(seed, **options))))
        if text
    ]


def slow_terms(text):
    parts = [int(part) if part.isdigit() else part for part in re.findall(r"\d+|[^\d ]+", text)]
    padded = f" {text} "
    grams = [padded[start : start + 4] for start in range(max(len(padded) - 3, 1))]
    tokens = text.split()
    codes = [it for it in tokens if len(it) >= 3 and re.search(r"\d", it)]
    codes += [one + other for one, other in pairwise(tokens) if re.search(r"\d", one + other)]
    return {"word": parts, "word_pair": list(pairwise(parts)), "gram": grams, "code": codes}


def slow_features(one, other, weigh):
    found, cosines = {}, []
    for kind in one:
        a, b = set(one[kind]), set(other[kind])
        for prefix, size in [
            ("", len),
            ("weighted_", lambda terms, k=kind: sum(weigh(k, t) for t in terms)),
        ]:
            found[f"{prefix}{kind}_jaccard"] = size(a & b) / max(size(a | b), 1)
            found[f"{prefix}{kind}_containment"] = size(a & b) / max(min(size(a), size(b)), 1)
        cosines.append(size(a & b) / max(size(a) * size(b), 1) ** 0.5)
    found["similarity"] = (cosines[0] + cosines[2]) / 2
    sides = []
    for own, theirs in [(one, other), (other, one)]:
        unshared = set(own["word"]) - set(theirs["word"])
        letters = [word for word in unshared if isinstance(word, str)]
        is_own = [pair not in theirs["word_pair"] for pair in dict.fromkeys(own["word_pair"])]
        runs = [len(list(run)) for key, run in groupby(is_own) if key]
        count = max(min(len(is_own) // 8, 10), 1)
        cuts = pairwise(section * len(is_own) // count for section in range(count + 1))
        sections = [sum(is_own[start:end]) / max(end - start, 1) for start, end in cuts]
        sides.append(
            {
                "own_words": math.log1p(len(letters)),
                "own_word_weight": math.log1p(sum(weigh("word", word) for word in letters) / 255),
                "own_numbers": math.log1p(len(unshared) - len(letters)),
                "own_passage_share": sum(run for run in runs if run >= 8) / max(len(is_own), 1),
                "longest_own_run": math.log1p(max(runs, default=0)),
                "own_opening": sum(is_own[:8]) / 8,
                "unevenness": np.std(sections),
                "most_different_section": max(sections),
            }
        )
    for name in sides[0]:
        found[f"lesser_{name}"], found[f"greater_{name}"] = sorted(side[name] for side in sides)
    return found


@pytest.mark.parametrize("seed", range(3))
def test_text_features_equal_the_oracle(seed):
    texts = distinct_texts(seed, count=40, longest=20)
    terms, profiles = list(map(slow_terms, texts)), profile(texts)
    frequencies = Counter((kind, term) for own in terms for kind in own for term in set(own[kind]))

    def weigh(kind, term):
        return math.ceil(
            255 * (1 - math.log(max(frequencies[kind, term] - 1, 1), len(texts) + 1)) ** 2
        )

    for first, second in combinations(range(len(texts)), 2):
        expected, found = (
            slow_features(terms[first], terms[second], weigh),
            named(profiles, first, second),
        )
        # Terms are counted in a hash table, where a few collide and so weigh a little less.
        for name, value in expected.items():
            tolerance = 0.03 if "weight" in name or name == "similarity" else 1e-5
            assert found[name] == pytest.approx(value, abs=tolerance), name


def test_sketches_of_long_texts_estimate_the_overlap():
    texts = [words(1000, 1999), words(1000, 3999)]
    one, other = (set(slow_terms(text)["gram"]) for text in texts)
    found = named(profile(texts))
    assert found["gram_jaccard"] == pytest.approx(len(one & other) / len(one | other), abs=0.1)
    assert found["gram_containment"] > 0.95


def test_a_misread_text_is_aligned_and_a_rearranged_one_is_not():
    vocabulary = " ".join(
        json.loads(line)["text"] for line in SAMPLE.read_bytes().splitlines()[:1]
    ).split()[:40]
    text, swapped = " ".join(vocabulary), " ".join(vocabulary[20:] + vocabulary[:20])
    misread = "".join("q" if place % 9 == 8 else letter for place, letter in enumerate(text))
    profiles = profile([text, misread, swapped])
    same, scanned, moved = (named(profiles, 0, other) for other in range(3))
    assert same["aligned_gram_share"] == same["aligned_sections"] == 1
    assert scanned["gram_jaccard"] < 0.5 < 0.9 < moved["gram_jaccard"]
    assert scanned["aligned_gram_share"] == pytest.approx(scanned["gram_jaccard"], abs=0.05)
    assert moved["aligned_sections"] < 0.2 < 0.8 < scanned["aligned_sections"]


@pytest.mark.parametrize(
    ("one", "other", "are_alike"),
    [
        ("Journal", "J", True),
        ("therapeutics", "ther", True),
        ("receive", "recieve", True),
        ("журнал", "жур", True),
        ("1989", "89", True),
        ("109", "9", True),
        ("007", "7", True),
        ("٢٠١٩", "2019", True),
        ("1989", "1990", False),
        ("15", "5", False),
        ("I", "II", False),
        ("grey", "blue", False),
        ("Katherine", "Catherine", True),
        ("Anna", "Emma", False),
        ("AK3 7PT", "AK37PT", True),
        ("06 12 34 56 78", "0612345678", True),
        ("1.5 mg", "15 mg", False),
        ("1/12/2020", "11/2/2020", False),
        ("UCL", "University College London", True),
        ("UCL", "Kings College London", False),
    ],
)
def test_variants_are_not_a_texts_own_words(one, other, are_alike):
    found = named(profile([f"both {one}", f"both {other}"]))
    assert (found["greater_own_words"] + found["greater_own_numbers"] == 0) == are_alike


def test_a_variant_is_found_anywhere_in_a_list_of_any_length():
    chance = random.Random(0)
    for count, their_count in product([0, 1, 2, 7, 8, 9, 30], repeat=2):
        ours = ["".join(chance.choices("abcdefg", k=9)) for _ in range(count)]
        theirs = ["".join(chance.choices("mnopqrs", k=9)) for _ in range(their_count)]
        found = named(profile([" ".join([*ours, "hilt"]), " ".join([*theirs, "hlit"])]))
        own = [found["lesser_own_words"], found["greater_own_words"]]
        assert own == pytest.approx(np.log1p(sorted([count, their_count])))


def test_terms_that_share_a_slot_are_found():
    """So many words crowd even the largest table."""
    size = overlaps._MAX_SLOTS // 8
    profiles = profile([words(0, size), words(size // 2, 2 * size)])
    values, offsets = profiles.terms.values >> HASH_SHIFT, profiles.terms.offsets
    one, other = (set(values[offsets[at] : offsets[at + 1]]) for at in (0, KINDS))
    assert named(profiles)["word_jaccard"] == np.float32(len(one & other) / len(one | other))


def test_a_repetitive_text_keeps_the_least_grams_of_its_parts():
    parts = [words(start, start + 12) + " zzz " for start in range(1000, 1200, 12)]
    texts = ["zzz " + "".join(parts), "zzz " + "".join(parts) * 50]
    terms = profile([f"{text}{parts[0]}" for text in texts]).terms
    once, often = (terms.values[terms.offsets[at] :][:MAX_GRAMS] for at in (GRAMS, KINDS + GRAMS))
    assert len(often) == MAX_GRAMS
    assert (once >> HASH_SHIFT).tolist() == (often >> HASH_SHIFT).tolist()


def test_two_texts_that_propose_each_other_are_compared_once(monkeypatch):
    compared = []

    def spy(terms, first, second):
        compared.extend(zip(first.tolist(), second.tolist(), strict=True))
        return overlaps.similarities(terms, first, second)

    monkeypatch.setattr(candidates, "similarities", spy)
    lists = profile([f"all share this {words(it, it + 3)}" for it in range(12)]).neighbors
    assert sorted(compared) == list(combinations(range(12), 2))
    assert (lists.entries >= 0).sum() == 2 * len(compared)


@pytest.mark.parametrize(
    ("one", "other", "is_swap"),
    [
        ("flat 14A", "flat 14C", True),
        ("fund II", "fund III", True),
        ("size M", "size L", True),
        ("model XL-330", "model XL-350", True),
        ("flat 14A", "flat 14", False),
        ("model XL-330", "model xl330", False),
        ("grey coat", "blue coat", False),
    ],
)
def test_a_marker_for_another_is_a_swap(one, other, is_swap):
    assert (named(profile([f"both {one}", f"both {other}"]))["marker_swap"] > 0) == is_swap


def test_a_term_is_as_rare_in_a_block_as_in_those_texts_alone():
    ours, theirs = distinct_texts(1, count=20), distinct_texts(2, count=30)
    blocks = np.repeat([7, 3], [len(ours), len(theirs)])
    together = read_records(strings_from_list(ours + theirs), blocks=blocks).views[0]
    pairs = np.triu_indices(len(ours), 1)
    assert together.features(*pairs) == pytest.approx(profile(ours).features(*pairs), abs=0.03)


def test_neighbours_and_context_equal_brute_force():
    texts = distinct_texts(5, count=40)[: candidates.NEIGHBORS + 6]
    profiles, size = profile(texts), len(texts)
    everything = profiles.features(*np.divmod(np.arange(size**2), size)).reshape(size, size, -1)
    similarity = everything[..., COLUMNS["similarity"]] * (1 - np.eye(size))
    nearest = -np.sort(-similarity)[:, : candidates.NEIGHBORS]
    assert profiles.neighbors.similarities == pytest.approx(nearest)
    for pair in combinations(range(size), 2):
        score, found = similarity[pair], dict(zip(COLUMNS, everything[pair], strict=True))
        others = [
            np.sort(np.delete(similarity[row], pair))[::-1][: candidates.NEIGHBORS - 1]
            for row in pair
        ]
        for name, measure in {
            "rank": lambda own, score: math.log1p((own > score).sum()),
            "lead_over_best": lambda own, score: score - own[0],
            "lead_over_next": lambda own, score: score - max(own[own <= score], default=score),
            "lead_over_fifth": lambda own, score: score - own[4],
            "lead_over_last": lambda own, score: score - own[-1],
            "widest_gap_below": lambda own, score: max(
                -np.diff([score, *own[own <= score]]), default=0
            ),
        }.items():
            expected = sorted(measure(own, score) for own in others)
            assert [found[f"lesser_{name}"], found[f"greater_{name}"]] == pytest.approx(
                expected, abs=1e-5
            )


def test_rare_words_find_a_partner_far_away_in_a_crowd():
    random = np.random.default_rng(0)
    texts = [
        f"{words(0, 40)} {random.integers(10**6)} {random.integers(10**6)}" for _ in range(400)
    ]
    nearest = profile(texts + [f"{text} again" for text in texts]).neighbors.entries[:, 0]
    assert nearest.tolist() == [*range(400, 800), *range(400)]


@pytest.mark.parametrize("block_count", [1, 2])
def test_lsh_finds_a_partner_that_the_index_has_no_budget_for(block_count, monkeypatch):
    monkeypatch.setattr(candidates, "_POSTINGS_PER_TEXT", 0)
    random, size = np.random.default_rng(0), 300
    texts = [" ".join(random.choice(words(1000, 1999).split(), 15)) for _ in range(size)]
    terms = profile(texts + [f"{text} again" for text in texts]).terms
    rows = np.arange(2 * size)
    everything = candidates.BlockedTexts(rows, rows % size % block_count)
    found = candidates.find_neighbors(terms, everything, everything, Pager()).entries[:size]
    assert (found == rows[size:, None]).any(axis=1).mean() > 0.95
    assert (everything.blocks[found] == everything.blocks[:size, None])[found >= 0].all()
    assert all(len({*own}) == len(own) for own in (row[row >= 0].tolist() for row in found))

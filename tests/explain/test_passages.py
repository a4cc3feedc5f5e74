import random
from collections import Counter
from itertools import pairwise

import pytest

from docsim.explain.passages import find_all_passages, find_passages
from docsim.text.spans import locate_tokens
from tests.texts import split_words


def differing(a, b):
    return tuple(
        [text[start:end] for start, end, shared in passages if not shared]
        for text, passages in zip((a, b), find_passages(a, b), strict=True)
    )


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("Caf\u00e9, \ufb01ne Stra\u00dfe!", "cafe\u0301 FINE stras\u00adse", ([], [])),
        ("\U0001f600 one red, big owl", "one grey owl", (["red, big"], ["grey"])),
        ("我们明天去北京开会", "我们今天去北京开会", (["明"], ["今"])),
        ("a x b y c z d", "a 1 b 2 c 3 d", (["x", "y", "z"], ["1", "2", "3"])),
        ("one two three. Four five six", "four five six, one two three", ([], [])),
        ("add \u00bd cup", "add 1 cup", (["\u00bd"], [])),
        ("(owl)", "[kite]", (["(owl)"], ["[kite]"])),
        ("a \ud800 b c", "a b d", (["c"], ["d"])),
        ("?!", "?!", ([], [])),
        ("?!", "??", (["?!"], ["??"])),
        ("", "owl", ([], ["owl"])),
        ("", "", ([], [])),
    ],
)
def test_differences(a, b, expected):
    assert differing(a, b) == expected


def test_each_span_holds_its_token():
    rng = random.Random(1)
    alphabet = "ab E1_-.\u00df\u00ad\u0301\u0323"
    alphabet += "\u4e00\u304b\u3099\uff76\uff9e\u1100\u1161\u0e01\u0e34\ufb01"
    texts = ["".join(rng.choices(alphabet, k=rng.randrange(30))) for _ in range(300)]
    _, starts, ends, offsets = locate_tokens(texts)
    for row, (text, words) in enumerate(zip(texts, split_words(texts), strict=True)):
        pieces = [text[starts[token] : ends[token]] for token in range(*offsets[row : row + 2])]
        assert split_words(pieces) == [[word] for word in words]


def test_passages_cover_both_texts_and_share_the_same_words():
    rng = random.Random(2)
    pairs = []
    for _ in range(200):
        words = rng.choices("abcdefgh"[: rng.randint(1, 8)], k=rng.randrange(150))
        edited = [rng.choice("axyz") if rng.random() < 0.2 else word for word in words]
        cut = rng.randrange(len(words) + 1)
        pairs.append((" ".join(words), " ".join(edited[cut:] + edited[: cut // 2])))
    for pair, found in zip(pairs, find_all_passages(pairs), strict=True):
        assert found == find_passages(*pair)
        shared = []
        for text, passages in zip(pair, found, strict=True):
            assert "".join(text[start:end] for start, end, _ in passages) == text
            assert all(one.shared != other.shared for one, other in pairwise(passages))
            shared.append(Counter(" ".join(text[s:e] for s, e, same in passages if same).split()))
        assert shared[0] == shared[1]


def test_a_huge_repetitive_text():
    half = "tick tock " * 100_000
    assert differing(f"a {half}b {half}c", f"x {half}y {half}z") == (list("abc"), list("xyz"))


def test_no_pairs():
    assert find_all_passages([]) == []

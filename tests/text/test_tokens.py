import sys
import unicodedata

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.core.arrays import strings_from_pieces
from docsim.text.tokens import tokenize
from tests import oracles
from tests.texts import split_words

# Letters that compose, marks that reorder, characters that expand, and ones that vanish.
AWKWARD = (
    "aeAJ <=_1ßẞİǰΐᾳωΣςёеи"
    "\u0301\u0308\u030c\u0316\u0323\u0338\u0342\u0345\u0344\u0306"
    "\u1100\u1161\u11a8가각ㄱㅏｶﾞか\u3099゛字々"
    "नड\u093c\u094d\u095cযে\u09be\u09bcொெ\u0bbeා\u0dd9\u0dca"
    "ا\u064e\u0651\u0654ﷺก\u0e38\u0e48ำ\u0f71\u0f73\u0f72ဥ\u102e\u1037\u103a"
    "\u00ad\u200d\u034f\ufe0f\u200b\u00a0´½ﬁ™㍿🙂𝐀"
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Snake_case, don't; 3.14", "snake case don t 3 14"),
        ("Cre\u0300me\u00a0BRÛLÉE", "crème brûlée"),
        ("Straße ﬁn ＡＢ①", "strasse fin ab1"),
        ("co\u00adop\ufeffera\u200dtion", "cooperation"),
        ("काम कीमा", "काम कीमा"),
        ("GPU很快ですABC", "gpu 很 快 で す abc"),
        ("ที่นี่", "ที่ นี่"),
        ("한국어 문장", "한국어 문장"),
        ("\u0301a \u0301", "a"),
        ("?! 🙂", ""),
    ],
)
def test_rules(text, expected):
    assert split_words([text]) == [expected.split()]


@settings(max_examples=400)
@given(st.lists(st.text(AWKWARD, max_size=8) | st.text(max_size=30), max_size=12))
def test_equals_the_oracle(texts):
    assert split_words(texts) == [oracles.tokens(text) for text in texts]


def test_every_character_that_normalisation_touches():
    characters = [
        character
        for character in map(chr, range(sys.maxunicode + 1))
        if unicodedata.decomposition(character)
        or unicodedata.combining(character)
        or character.casefold() != character
    ]
    texts = [f"a{c} {c}\u0301 {unicodedata.normalize('NFD', c)}" for c in characters] + characters
    assert split_words(texts) == [oracles.tokens(text) for text in texts]


def test_output_may_be_far_longer_than_input():
    texts = ["ﷺ" * 500, "end"]
    assert split_words(texts) == [oracles.tokens(text) for text in texts]


def test_a_slice_with_a_null_that_hides_bytes():
    _, offsets, data = pa.array(["a", "hidden", "c"], pa.large_string()).buffers()
    masked = pa.Array.from_buffers(pa.large_string(), 3, [pa.py_buffer(b"\x05"), offsets, data])
    tokens = tokenize(masked[1:])
    assert [tokens.words(0), tokens.words(1)] == [[], ["c"]]


def test_broken_bytes_separate():
    chance = np.random.default_rng(0)
    pieces = [b"a\xed\xa0\xbeb\xc0\x80c\xf0\x9f", *(chance.bytes(9) for _ in range(300))]
    tokens = tokenize(strings_from_pieces(pieces))
    expected = [oracles.tokens(piece.decode(errors="replace")) for piece in pieces]
    assert [tokens.words(row) for row in range(tokens.size)] == expected

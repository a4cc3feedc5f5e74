"""The strict, loose and Turkish rules: their tokens, and the places of those."""

import random
import sys
import unicodedata

import pytest

from docsim.core.arrays import strings_from_list
from docsim.text.rules import STANDARD, VERSION_1, TextRules
from docsim.text.spans import locate_tokens
from docsim.text.tokens import tokenize
from tests import oracles
from tests.text.test_tokens import AWKWARD
from tests.texts import split_words

STRICT, LOOSE, SYMBOLS = TextRules("strict"), TextRules("loose"), TextRules(symbols=True)
every_rule = pytest.mark.parametrize(
    "rules", [STANDARD, VERSION_1, STRICT, LOOSE, SYMBOLS], ids=str
)
FAMILY = "👨\u200d👩\u200d👧"
PIECES = [
    *AWKWARD,
    *"Iiı\u0307ŁøéñЙ\u0640\u05b8שׁ🇩🇪👍🏽\ufeff+-&;>\t\x00\x7f~",
    *("<i>", "</i>", "<p>", "<br />", '<a href="é">', "&amp;", "&lt;", "&eacute;", "&#x301;"),
    *("&fjlig;", "&nbsp;", "Plain ASCII words, (long) enough: x+=1 ", FAMILY),
]


def random_texts(pieces, count=3000):
    chance = random.Random(0)
    return ["".join(chance.choices(pieces, k=chance.randint(0, 12))) for _ in range(count)]


@pytest.mark.parametrize(
    ("rules", "text", "expected"),
    [
        (STANDARD, "İZMİR İÇİN ILIK ılık I\u0307zmi\u0307r", "izmir için ilik ilik izmir"),
        (VERSION_1, "İZMİR ILIK ılık", "i\u0307zmi\u0307r ilik ılık"),
        (STRICT, "Solve x+3>=7, my_Var", "Solve x + 3 > = 7 , my _ Var"),
        (STRICT, "2³ ﬁn Cre\u0300me İı", "2³ ﬁn Crème İı"),
        (STRICT, f"ok😍😡{FAMILY}👍🏽🇩🇪🇫🇷❤\ufe0f", f"ok 😍 😡 {FAMILY} 👍🏽 🇩🇪 🇫🇷 ❤\ufe0f"),
        (STRICT, "\ufeff很快。\u00a0\t", "很 快 。"),
        (SYMBOLS, "Good！😍❤\ufe0f", "good ! 😍 ❤"),
        (LOOSE, "Crème Łódź Việt ά ёж", "creme lodz viet α еж"),
        (LOOSE, "ذَهَبَ الولـــد שָׁלוֹם", "ذهب الولد שלום"),
        (LOOSE, "काम कीमा ที่นี่ がぱ 한국", "काम कीमा ที่ นี่ が ぱ 한국"),
        (LOOSE, "CO<sub>2</sub> in <I>Bryum</I> &amp; moss", "co2 in bryum moss"),
        (LOOSE, "a<br/>b<p class=x hidden>c<!-- <b>no</b> -->d<td nowrap>e", "a b cd e"),
        (LOOSE, "<!DOCTYPE html><jats:p>H<jats:sub>2</jats:sub>O</jats:p>", "h2o"),
        (LOOSE, "caf&eacute; &#67;&#x41;T &lt;b&gt; &#0; &#99999999;", "cafe cat b"),
        (LOOSE, "a < b and c > d, a<b and c>d", "a b and c d a b and c d"),
        (LOOSE, "List<String> <a@example.org> <urn:a>", "list string a example org urn a"),
        (LOOSE, "?a=1&copy=2 &notit; R&D", "a 1 copy 2 notit r d"),
    ],
)
def test_examples(rules, text, expected):
    assert split_words([text], rules) == [expected.split()]


@every_rule
def test_tokens_equal_the_oracle(rules):
    texts = random_texts(PIECES)
    assert split_words(texts, rules) == [oracles.tokens(text, rules) for text in texts]


@pytest.mark.parametrize("rules", [STRICT, LOOSE], ids=str)
def test_every_character_that_decomposes_or_combines(rules):
    characters = map(chr, range(min(sys.maxunicode, 0x1F000)))
    texts = [
        f"a{c} {c}\u0301 {unicodedata.normalize('NFD', c)}"
        for c in characters
        if c.isascii() or unicodedata.decomposition(c) or unicodedata.combining(c)
    ]
    assert split_words(texts, rules) == [oracles.tokens(text, rules) for text in texts]


def test_markup_ends_with_its_text_in_a_slice():
    texts = strings_from_list(["<p>skipped", "a<i", ">b&amp", None, ";c<p>d"])[1:]
    tokens = tokenize(texts, LOOSE)
    assert list(map(tokens.words, range(4))) == [["a", "i"], ["b", "amp"], [], ["c", "d"]]


def places(texts, rules):
    _, starts, ends, offsets = locate_tokens(texts, rules)
    return [
        [text[starts[token] : ends[token]] for token in range(offsets[row], offsets[row + 1])]
        for row, text in enumerate(texts)
    ]


@pytest.mark.parametrize(
    ("rules", "text", "expected"),
    [
        (STANDARD, "I\u0307ZMİR, ılık", "I\u0307ZMİR ılık"),
        (STRICT, f"x=\u0338e\u0301{FAMILY}🇩🇪🇫🇷\ud800", f"x =\u0338 e\u0301 {FAMILY} 🇩🇪 🇫🇷 \ud800"),
        (LOOSE, "cafe\u0301, ذَهَبَ", "cafe\u0301 ذَهَبَ"),
        (LOOSE, "<p>é CO<sub>2</sub>&nbsp;&Eacute;t&eacute;</p>", "é CO<sub>2 &Eacute;t&eacute;"),
    ],
)
def test_places(rules, text, expected):
    assert places(["字<p>", text], rules)[1] == expected.split()


@every_rule
def test_each_place_holds_its_token(rules):
    # The iota subscript folds to a letter, past which other marks move: no span could hold them.
    texts = random_texts([piece for piece in PIECES if piece != "\u0345"])
    for text, pieces in zip(texts, places(texts, rules), strict=True):
        for token, piece in zip(oracles.tokens(text, rules), pieces, strict=True):
            # A character that expands, such as ½, lies in the places of several tokens.
            assert token in "".join(oracles.tokens(piece, rules)), ascii(text)

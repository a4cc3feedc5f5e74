"""Which two values of a field are spellings of one, and which say something else."""

import random

import pytest

from docsim.duplicates.conflicts.values import Value, agree, are_related, contains

SPELLINGS = {
    "case": [("Ice Floats", "ICE FLOATS"), ("Straße", "STRASSE"), ("ΟΔΟΣ", "οδος")],
    "spacing": [("ice  floats\n", " ice floats"), ("data base", "database"), ("5mg", "5 mg")],
    "accents": [("Café", "cafe"), ("Łódź", "Lodz"), ("Cafe\u0301", "Café"), ("ＡＢＣ１", "abc1")],
    "punctuation": [
        ("Use low heat.", "use low heat"),
        ("don’t", "don't"),
        ("“Ebb” — and flow", '"Ebb" - and flow'),
        ("e-mail", "email"),
        ("U.S.A.", "USA"),
        ("Salt & pepper", "salt and pepper"),
        ("冰浮在水上。", "冰浮在水上"),
        ("a+b", "a + b"),
    ],
    "numbers": [
        ("1,000", "1000"),
        ("5.0", "5"),
        ("0.50", ".5"),
        ("−5", "-5"),
        ("x = -5", "x=-5"),
        ("1000000.00", "1000000"),
        ("1,000,000.50", "1000000.50"),
    ],
    "dates": [
        ("2020-01-05", "2020/1/5"),
        ("2020-01-05", "5 Jan 2020"),
        ("January 5, 2020", "5 jan 2020"),
        ("2020-01-05 00:00:00", "2020-01-05"),
    ],
    "phones": [
        ("(555) 123-4567", "555.123.4567"),
        ("020 7946 0958", "02079460958"),
        ("+44 113 496 0000", "0113 496 0000"),
    ],
    "links": [("https://www.example.org/", "example.org")],
    "typos": [
        ("harbour", "harbor"),
        ("recieve", "receive"),
        ("The ferry leaves the harbour at dawn", "The ferry leaves the harbiur at dawn"),
    ],
    "an ending": [
        ("The ferry leaves the harbour at dawn", "The ferry leaves the harbour at dawn. Thanks")
    ],
}
DIFFERENCES = {
    "words": [
        ("carbon monoxide", "carbon dioxide"),
        (
            "The gas that the engine gives off is monoxide",
            "The gas that the engine gives off is dioxide",
        ),
        ("nitrate", "nitrite"),
        ("Austria", "Australia"),
        ("Niger", "Nigeria"),
        ("cat", "cart"),
        ("typical", "atypical"),
        ("dog bites man", "man bites dog"),
        ("York", "New York"),
        ("A", "B"),
    ],
    "numbers": [
        ("10", "5"),
        ("Take 10 mg with a glass of water", "Take 5 mg with a glass of water"),
        ("1.5", "15"),
        ("1,5", "15"),
        ("1 2", "12"),
        ("100", "1000"),
        ("1/2", "2/1"),
        ("123456", "123465"),
        ("The ferry takes on cars at gate", "The ferry takes on cars at gate 4"),
        ("12345.6789", "1234.56789"),
        ("1000000.50", "100000050"),
        ("10²", "102"),
        ("1.2.3", "1.20.3"),
    ],
    "numerals": [("Henry VII", "Henry VIII"), ("Part XXIII", "Part XXVIII"), ("I, II", "III")],
    "signs": [
        ("-5", "5"),
        ("−5", "5"),
        ("-.5", ".5"),
        ("10^-3", "10^3"),
        ("A+", "A-"),
        ("A-", "A"),
    ],
    "signs beside other marks": [("–5", "5"), ("-$5", "$5"), ("1e-5", "1e5"), ("-x", "x")],
    "symbols": [("C++", "C#"), ("C", "C++"), ("$5", "€5"), ("5%", "5"), ("x < 5", "x > 5")],
    "struck symbols": [("x ≠ 5", "x = 5"), ("∈", "∉")],
    "formulas": [("a*(b+c)", "a*b+c"), ("a != b", "a = b"), ("x+y", "x-y")],
    "marks of mathematics": [
        ("[0, 1)", "(0, 1]"),
        ("f'(x)", "f''(x)"),
        ("5!", "5"),
        ("12 - 5", "12 : 5"),
    ],
    "dates": [("2020-01-05", "2020-05-01"), ("5 Jan 2020", "5 Jun 2020")],
    "phones": [("(555) 123-4567", "(555) 123-4576")],
    "negation": [
        ("safe", "not safe"),
        ("The ferry does carry milk to the island", "The ferry does not carry milk to the island"),
        ("The ferry could carry milk to the island", "The ferry couldn't carry milk to the island"),
        ("下列说法中正确的是", "下列说法中不正确的是"),
    ],
    "negation at one end": [
        ("All birds can fly over the sea", "Not all birds can fly over the sea"),
        ("The council decided that it would", "The council decided that it would not"),
        ("是哺乳类的动物", "不是哺乳类的动物"),
    ],
    "CJK": [
        ("一年中白天最长的节气是", "一年中白天最短的节气是"),
        ("かき", "かぎ"),
        ("사과", "사자"),
    ],
    "Hindi and Thai": [("काम", "कीमा"), ("कुल", "कूल"), ("दिन", "दीन"), ("ไม่", "ไม้")],
    "emoji": [("👍", "👎"), ("well done 👍", "well done 👎"), (":)", ":("), ("?", "!")],
}
NAMES = [
    ("12 Mill Rd", "12 Mill Road"),
    ("Okafor, Ada", "Ada Okafor"),
    ("A. Okafor", "Adaeze Okafor"),
]


def verdicts(pairs, **options):
    """Each pair's verdict, which must be the same both ways."""
    found = {}
    for pair in pairs:
        a, b = map(Value, pair)
        found[pair] = agree(a, b, 0.7, **options)
        assert agree(b, a, 0.7, **options) == found[pair]
    return found


def prose(seed, count):
    chance = random.Random(seed)
    return ["".join(chance.choices("abcdefghiklmnoprstu", k=6)) for _ in range(count)]


@pytest.mark.parametrize("kind", SPELLINGS)
def test_spellings_of_one_value_agree(kind):
    for are_names in (False, True):
        assert verdicts(SPELLINGS[kind], are_names=are_names) == dict.fromkeys(
            SPELLINGS[kind], True
        )


@pytest.mark.parametrize("kind", DIFFERENCES)
def test_values_that_say_something_else_do_not(kind):
    pairs = DIFFERENCES[kind]
    for are_names in (False, True):
        assert verdicts(pairs, are_names=are_names) == dict.fromkeys(pairs, False)


def test_only_names_may_be_abbreviated_or_inverted():
    assert all(verdicts(NAMES, are_names=True).values())
    assert not any(verdicts(NAMES).values())
    others = [("B", "Blue"), ("12 Mill Rd", "14 Mill Road"), ("Ada Okafor", "Okafor Ada")]
    assert not any(verdicts(others, are_names=True).values())


@pytest.mark.parametrize("count", [60, 400])
def test_long_values_agree_if_they_are_similar(count):
    words, others = prose(0, count), prose(1, count)
    text, half = " ".join(words), " ".join(words[: count // 2] + others[count // 2 :])
    edited = " ".join([*words[:20], "however", *words[21:]])
    alike = [(text, edited), (text, text.upper()), (text, ", ".join(words))]
    assert all(verdicts(alike).values())
    assert not any(verdicts([(text, half), (text, " ".join(others)), (text, words[0])]).values())
    assert agree(Value(text), Value(half), 0.3)


@pytest.mark.parametrize("cells", ["#.", ["0 ", "0 ", "8 "]])
def test_grids_with_the_same_few_word_pairs_must_be_equal(cells):
    a, b = ("Solve this: " + "".join(random.Random(it).choices(cells, k=600)) for it in (0, 1))
    assert verdicts([(a, b), (a, a.upper() + "\n")]) == {(a, b): False, (a, a.upper() + "\n"): True}


def test_another_number_makes_another_exercise_but_not_another_article():
    exercise, article = (" ".join(prose(0, count)) for count in (60, 400))
    for text, expected in ((exercise, False), (article, True)):
        assert agree(Value(f"{text} 12 apples"), Value(f"{text} 15 apples"), 0.7) == expected


def test_a_value_contains_whole_words_only():
    whole, text = Value("The ferry carries milk and post."), " ".join(prose(0, 200))
    assert contains(Value("carries MILK"), whole, 0.7)
    assert not contains(Value("carries post"), whole, 0.7)
    assert not contains(Value("err"), whole, 0.7)
    assert contains(Value(text), Value(text[:350]), 0.7)
    assert not contains(Value(text), Value(" ".join(prose(1, 50))), 0.7)


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ("J Mar Biol", "Journal of Marine Biology", True),
        ("Tides of the north", "Tides of the north: a survey of nine harbours", True),
        ("Marine Biology", "Applied Optics", False),
        ("12", "123", False),
    ],
)
def test_related_values_share_half_of_their_words(a, b, expected):
    assert are_related(Value(a), Value(b)) == are_related(Value(b), Value(a)) == expected


def test_a_long_run_of_digits_is_compared_without_backtracking():
    digits = "1234567890" * 15
    assert not any(verdicts([(f"{digits}.5", f"{digits}.6"), (f"{digits}x", digits)]).values())


def test_any_two_strings_have_one_verdict_and_each_agrees_with_itself():
    pieces = [*"aZé5 0.,-−+/&'\"()^=\0\n\u0301\ud800²½٣字कि👍", "jan", "2020", "1,000", "İ", "ß"]
    chance = random.Random(0)
    texts = ["".join(chance.choices(pieces, k=chance.randint(0, 6))) for _ in range(3000)]
    verdicts(zip(texts, reversed(texts), strict=True), are_names=True)
    for text in texts:
        a, b = Value(text), Value(text)
        assert agree(a, b, 0.7)
        assert are_related(a, b)
        assert contains(a, b, 0.7)

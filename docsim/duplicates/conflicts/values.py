"""When two values of a field agree: as spellings of one short value, or as near copies of a text.

In a short value every word counts, since one word or number decides what it says: "monoxide" for
"dioxide", or 10 for 5. So it may differ only in how its words are spelled.
"""

import re
import unicodedata
from functools import cached_property

import numpy as np

from docsim.core.arrays import Array, strings_from_list
from docsim.io.columns.content import MAX_SHORT_LENGTH
from docsim.io.columns.fields import UNSPACED
from docsim.text.hashes import Shingle, hash_words
from docsim.text.markup import find_markup, replace_markup
from docsim.text.rules import TextRules, fold
from docsim.text.tokens import Tokens, tokenize_plain

Words = tuple[str, ...]

_LOOSE = TextRules("loose")
_PAIRS = Shingle("word", 2)
_PUNCTUATION = r"""\s.,;:!?'"`()\[\]{}_\\\-\u00a1\u00ab\u00bb\u00bf\u2010-\u2027\u3001-\u3011"""
_SYMBOLS = r"+*/^<>=%#$&@|~\u00a2-\u00a5\u20a0-\u20bf"
_DIGITS = r"\d+(?:\.\d+){2,}|(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?|(?<![\w.])\.\d+"
_VERSION = r"(?<![^\W\d])[^\W\d]+\d+(?:\.\d+)+"
_WORD = rf"{_VERSION}|{_DIGITS}|{UNSPACED}|[^\d{_PUNCTUATION}{_SYMBOLS}{UNSPACED[1:-1]}]+"
_IN_PROSE = re.compile(rf"{_WORD}|[{_SYMBOLS}]|(?<![\w)-])-(?=[^\s-])|(?<=\w)-$")
_IN_FORMULA = re.compile(rf"{_WORD}|[^\s.,'\"]")
_NUMBER = re.compile(rf"(?=[\d.])(?:{_DIGITS})")
_OPERATOR = re.compile(
    r"[+*^<>=]|\de-\d|\b[a-z]\s*-\s*[a-z]\b|\b[a-z]'+\(|\d!($|\s+[a-z])|\d\s+:\s+\d"
    r"|\[[-\d.,\s]+\)|\([-\d.,\s]+\]"
)
_PLAIN_NUMBER = re.compile(r"([\d,]*)(?:\.(\d+))?")
_PHONE = re.compile(r"(?:\+\d{1,3} )?(\+?\(?\d{1,5}\)?(?:[ .-]\(?\d{3,8}\)?){2,3})")
_APOSTROPHE = re.compile(r"'(?!'*\()")  # and not the prime of a derivative
_SCHEME = re.compile(r"^(https?://)?(www\.)?|(?<=[a-z]{2})/$")
_SENTENCE_END = re.compile(r"[.!?]\s|[\n\u3002\uff01\uff1f]")
# Folding would lose the stroke of a negated symbol, and the raising of an exponent.
_RAISED = re.compile("[\u00b2\u00b3\u00b9\u2070-\u207b]+")
_BEFORE_FOLDING = str.maketrans({"\u0338": "~", "\u2212": "-", "\u2013": "-", "\u2019": "'"})
_ISO_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([t ]00:00(:00)?z?)?")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MIN_MISSPELT_LETTERS = 5
_MIN_SENTENCE_WORDS = 6
_MIN_PASSAGE_WORDS = 3
_MAX_ABBREVIATION = 4
_MIN_SHARE = 0.7  # of a value that is left once the sentences at one end are dropped
_MAX_LENGTH_FOR_NUMBERS = 1000  # up to this length a text with other numbers is another exercise
_MAX_LENGTH_PER_PAIR = 30  # prose has about 7; a grid or a maze has too few pairs to be known by
_MIN_GIST_SHARE = 0.5


class Value:
    """One value of a field. Its forms are computed when a comparison first needs them."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.is_short = len(text) <= MAX_SHORT_LENGTH

    @cached_property
    def words(self) -> Words:
        """The value's words, numbers and symbols, without case, accents or punctuation."""
        text = self.text.strip()
        if not text.isascii():
            text = unicodedata.normalize("NFD", _RAISED.sub(r"^\g<0>", text))
            text = fold(text.translate(_BEFORE_FOLDING), _LOOSE)
        text = text.lower()
        if date := _ISO_DATE.fullmatch(text):
            return tuple(str(int(number)) for number in date.groups()[:3])
        if phone := _PHONE.fullmatch(text):
            return (re.sub(r"\D", "", phone[1]).lstrip("0"),)
        pattern = _IN_FORMULA if self.is_short and _OPERATOR.search(text) else _IN_PROSE
        text = _SCHEME.sub("", _APOSTROPHE.sub("", text).replace("'", "^"))
        words = tuple(map(_plain_word, filter(None, pattern.findall(text))))
        return _as_date(words) or words or ("".join(text.split()) or " ",)

    @cached_property
    def plain(self) -> str:
        """The value's text without case, and with single spaces."""
        return " ".join(self.text.casefold().split())

    @cached_property
    def without_markup(self) -> "Value":
        if "<" not in self.text and "&" not in self.text:
            return self
        texts = strings_from_list([self.text])
        return Value(replace_markup(texts, find_markup(texts))[0].as_py())

    @cached_property
    def key(self) -> str:
        """A string that is equal for values that differ only in spacing, or as `words` allows."""
        if not self.is_short:
            return self.plain
        return "".join(f"{word} " if _is_number(word) else word for word in self.words)

    @cached_property
    def numbers(self) -> Words:
        return tuple(word for word in self.words if _is_number(word))

    @cached_property
    def tokens(self) -> Tokens:
        """The value's tokens under the loose text rules, by which long values are compared."""
        return tokenize_plain(strings_from_list([self.text]), _LOOSE)

    @cached_property
    def word_pairs(self) -> Array:
        """The distinct hashes of the value's pairs of adjacent words."""
        return _PAIRS.sets(self.tokens).values


def agree(a: Value, b: Value, threshold: float, *, are_names: bool = False) -> bool:
    """Whether two values say the same. Long ones need a Jaccard similarity of `threshold`.

    Values that `are_names` may also abbreviate a word, or put the surname first.

    >>> pairs = [("1,000.0", "1000"), ("Colour", "color"), ("10 mg", "5 mg"), ("C++", "C#")]
    >>> [agree(Value(a), Value(b), 0.7) for a, b in pairs]
    [True, True, False, False]
    """
    if a.is_short and b.is_short:
        return a.key == b.key or (a.numbers == b.numbers and _is_respelled(a, b, are_names))
    length, shared = max(len(a.text), len(b.text)), _shared_pairs(a, b)
    distinct = len(a.word_pairs) + len(b.word_pairs) - shared
    if distinct * _MAX_LENGTH_PER_PAIR < length:
        return a.plain == b.plain
    if shared < threshold * distinct:
        return False
    return length > _MAX_LENGTH_FOR_NUMBERS or not _have_other_numbers(a, b)


def has_other_passage(a: Value, b: Value) -> bool:
    """Whether two long values are alike but for one passage, or for the question that ends them.

    That is how a passage with another question looks, or a dialogue with another last reply.
    """
    if a.is_short or b.is_short:
        return False
    ours, theirs = (hash_words(it.tokens).values for it in (a, b))
    for _ in range(2):  # drop the common start, and then the common end
        size = min(len(ours), len(theirs))
        same = int(np.append(ours[:size] != theirs[:size], True).argmax())
        ours, theirs = ours[same:][::-1], theirs[same:][::-1]
    shorter, longer = sorted((ours, theirs), key=len)
    if len(shorter) >= _MIN_PASSAGE_WORDS and np.isin(shorter, longer).mean() < _MIN_GIST_SHARE:
        return True
    first, second = (Value(_last_question(it.text)) for it in (a, b))
    return bool(len(longer) and first.text and second.text) and not agree(first, second, 1)


def _last_question(text: str) -> str:
    """Return the short question that ends a text, or "" if there is none."""
    *earlier, last = _SENTENCE_END.split(text.rstrip()[-MAX_SHORT_LENGTH:].replace("\uff1f", "?"))
    return last if earlier and last.endswith("?") else ""


def contains(a: Value, b: Value, threshold: float) -> bool:
    """Whether the longer of two values holds the shorter: all of a short one, or most of it."""
    shorter, longer = sorted((a, b), key=lambda value: len(value.text))
    if shorter.is_short:
        return f" {' '.join(shorter.words)} " in f" {' '.join(longer.words)} "
    return _shared_pairs(a, b) >= threshold * max(1, len(shorter.word_pairs))


def are_related(a: Value, b: Value) -> bool:
    """Whether half the words of the shorter value are in the other, in full or abbreviated."""
    shorter, longer = sorted((set(a.words), set(b.words)), key=len)
    found, needed = len(shorter & longer), _MIN_GIST_SHARE * len(shorter)
    if found < needed and a.is_short and b.is_short:
        found += sum(any(_start_alike(x, y) for y in longer - shorter) for x in shorter - longer)
    return found >= needed or a.key == b.key


def _start_alike(a: str, b: str) -> bool:
    return a.isalpha() and (a.startswith(b) or b.startswith(a) or _is_misspelt(a, b, True))


def _is_number(word: str) -> bool:
    return word[-1].isdigit() or not word.strip("ivx")


def _plain_word(word: str) -> str:
    """Spell a number without separators and padding zeros, and `&` as a word."""
    if not (word[-1].isdigit() and (number := _PLAIN_NUMBER.fullmatch(word))):
        return "and" if word == "&" else word
    whole, fraction = number[1].replace(",", "").lstrip("0"), (number[2] or "").rstrip("0")
    return f"{whole or 0}.{fraction}".rstrip(".")


def _as_date(words: Words) -> Words:
    """Return the year, month and day of a date such as "5 Jan 2020"; else nothing."""
    numbers = sorted((word for word in words[:3] if word.isdigit()), key=len, reverse=True)
    if len(words) != 3 or len(numbers) != 2 or len(numbers[0]) != 4:
        return ()
    name = next(word for word in words if not word.isdigit())
    months = [at for at, month in enumerate(_MONTHS, 1) if len(name) > 2 and month.startswith(name)]
    return (numbers[0], str(months[0]), numbers[1]) if months else ()


def _is_respelled(a: Value, b: Value, are_names: bool) -> bool:
    """Whether two short values differ only in typos, or in a brief sentence at one end."""
    a, b = (a, b) if len(a.words) <= len(b.words) else (b, a)
    if (size := len(a.words)) < len(b.words):
        if size < _MIN_SHARE * len(b.words) or a.words not in (b.words[:size], b.words[-size:]):
            return False
        cuts = (found.end() for found in _SENTENCE_END.finditer(b.text))
        return any(Value(it).words == a.words for at in cuts for it in (b.text[:at], b.text[at:]))
    if are_names and size < 4 and a.words == b.words[::-1] and ("," in a.text) != ("," in b.text):
        return True
    unequal = [(x, y) for x, y in zip(a.words, b.words, strict=True) if x != y]
    may_abbreviate, spelled = are_names and len(unequal) < size, f"{a.text} {b.text}".lower()
    return len(unequal) <= (size + 1) // 2 and all(
        _is_misspelt(x, y, size >= _MIN_SENTENCE_WORDS)
        or (may_abbreviate and _abbreviates(x, y, spelled))
        for x, y in unequal
    )


def _is_misspelt(a: str, b: str, in_sentence: bool) -> bool:
    """Whether two words of an alphabet differ by one inner letter: added, or swapped with the next.

    A replaced letter often makes another word, as "nitrite" is, and so passes only in a sentence.
    """
    a, b = (a, b) if len(a) <= len(b) else (b, a)
    if len(a) < _MIN_MISSPELT_LETTERS or a[0] != b[0] or len(b) > len(a) + 1:
        return False
    at = next((at for at, letter in enumerate(a) if letter != b[at]), len(a))
    if at == len(a) or not (a + b).isalpha() or max(a + b) >= "\u0590":
        return False
    if len(a) < len(b):
        return a[at:] == b[at + 1 :]
    is_swapped = a[at : at + 2] == b[at : at + 2][::-1] and a[at + 2 :] == b[at + 2 :]
    return is_swapped or (in_sentence and a[at + 1 :] == b[at + 1 :])


def _abbreviates(a: str, b: str, text: str) -> bool:
    """Whether one word is a few letters of the other, as "Rd" is of "Road".

    One with vowels may be a word of its own, and so needs a full stop or a house number in `text`.
    """
    a, b = sorted((a, b), key=len)
    if len(a) > _MAX_ABBREVIATION or len(b) < max(2 * len(a), _MAX_ABBREVIATION) or a[0] != b[0]:
        return False
    letters = iter(b)
    is_marked = set(a[1:]).isdisjoint("aeiouy") or f"{a}." in text or text[0].isdigit()
    return is_marked and all(letter in letters for letter in a)


def _have_other_numbers(a: Value, b: Value) -> bool:
    ours, theirs = ({*map(_plain_word, _NUMBER.findall(it.text))} for it in (a, b))
    return bool(ours - theirs and theirs - ours)


def _shared_pairs(a: Value, b: Value) -> int:
    return len(np.intersect1d(a.word_pairs, b.word_pairs, assume_unique=True))

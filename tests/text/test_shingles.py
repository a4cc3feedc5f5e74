from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from docsim import UsageError
from docsim.core.arrays import strings_from_list
from docsim.text.hashes import Shingle, choose_shingle, fingerprint, hash_words, parse_shingle
from docsim.text.tokens import tokenize
from tests import oracles
from tests.texts import words

TEXTS = st.lists(
    st.lists(st.sampled_from(["a", "ab", "é", "字", "𐐨", "abcdefgh", "abcdefghi"]), min_size=1).map(
        " ".join
    ),
    min_size=1,
    max_size=6,
)


@given(TEXTS, st.sampled_from(["word:1", "word:2", "word:5", "char:1", "char:3", "char:12"]))
def test_sets_overlap_as_the_oracles_do(texts, shingle):
    values, offsets = parse_shingle(shingle).sets(tokenize(strings_from_list(texts)))
    ours = [values[start:end].tolist() for start, end in pairwise(offsets)]
    theirs = [oracles.shingles(text, shingle) for text in texts]
    assert all(members == sorted(set(members)) for members in ours)
    assert [[len(set(a) & set(b)) for a in ours] for b in ours] == [
        [len(a & b) for a in theirs] for b in theirs
    ]


def test_similar_words_get_distinct_hashes():
    text = words(0, 99_999) + " " + words(0, 99_999, "a0long0shared0stem")
    assert len(set(hash_words(tokenize(strings_from_list([text]))).values.tolist())) == 200_000


def test_fingerprints():
    texts = strings_from_list(
        ["Red kite!", "red  KITE", "red kit e", "?!", "?!", "!?", " \ufeff", ""]
    )
    prints = [tuple(row) for row in fingerprint(texts, tokenize(texts)).tolist()]
    assert [prints.index(row) for row in prints] == [0, 0, 2, 3, 3, 5, 6, 6]
    assert prints[6] == (0, 0)


@pytest.mark.parametrize(
    ("lengths", "unit"),
    [
        ([99], "char"),
        ([100], "word"),
        ([98, 101], "char"),
        ([0, 0, 0, 100], "word"),
        ([], "char"),
        ([100] * 4_999 + [1] * 5_001 + [100] * 100, "char"),
    ],
)
@pytest.mark.parametrize("batch", [700, 20_000])
def test_auto_follows_the_median_of_the_first_texts(lengths, unit, batch):
    texts = strings_from_list("a " * length for length in lengths)
    batches = (texts[start : start + batch] for start in range(0, len(texts), batch))
    assert choose_shingle(batches) == Shingle(unit, 5)


@pytest.mark.parametrize("option", ["word", "word:0", "line:3", "char:-1", "5", 5, "word:1000"])
def test_bad_shingles_are_refused(option):
    with pytest.raises(UsageError, match="word:N"):
        parse_shingle(option)

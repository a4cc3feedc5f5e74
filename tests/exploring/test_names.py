"""Names in several scripts. The texts are model-written."""

import numpy as np
import pytest

from docsim.core.arrays import strings_from_list
from docsim.exploring import names
from docsim.text.rules import STANDARD

OTHERS = ["the parcel is late", "my parcel was lost", "a parcel for you"]


def terms_of(texts, others=OTHERS):
    topic = np.repeat([0, 1], [len(texts), len(others)])
    strings, none = strings_from_list([*texts, *others]), np.empty(0, np.uint64)
    return (
        names.TopicNamer(strings, np.ones(len(topic)), STANDARD, none)
        .names(topic, 2)[0]
        .split(", ")
    )


@pytest.mark.parametrize(
    ("term", "texts"),
    [
        (
            "exchange rate",
            ["The exchange rate is bad", "which exchange rate?", "an exchange rate of 2"],
        ),
        ("top-up", ["my top-up failed", "auto top-up", "top-up limit"]),
        (
            "Bank of England",
            ["the Bank of England cut", "Bank of England says", "a Bank of England note"],
        ),
        ("Straße", ["Die Straße ist zu", "in der Straße", "STRASSE gesperrt"]),
        ("σεισμός", ["ισχυρός σεισμός", "σεισμός χθες", "νέος σεισμός"]),
        ("奥运会", ["今年的奥运会很精彩", "他参加了奥运会。", "奥运会在夏天举行"]),
        ("パスワード", ["パスワードを忘れた", "新しいパスワードです", "パスワードが違う"]),
        ("ฟุตบอล", ["เขาชอบฟุตบอลมาก", "ฟุตบอลโลก", "ดูฟุตบอลกัน"]),
        ("كرة القدم", ["أحب كرة القدم", "مباراة كرة القدم اليوم", "كرة القدم ممتعة"]),
        ("क्रिकेट", ["आज क्रिकेट है", "क्रिकेट मैच", "मुझे क्रिकेट पसंद"]),
    ],
)
def test_the_first_term_is_the_shared_word_or_phrase_as_it_is_written(term, texts):
    terms = terms_of(texts)
    assert terms[0] == term
    assert not [other for other in terms[1:] if other in term]


def test_a_phrase_stops_at_punctuation_and_at_the_end_of_a_text():
    assert terms_of(["kite, heron"] * 3) in (["kite", "heron"], ["heron", "kite"])
    assert terms_of(["kite", "kite", "kite"]) == ["kite"]


def test_leaves_out_numbers_stop_words_and_other_forms_of_a_word():
    assert terms_of(["the refund; 2024", "the refund. 2024", "refunds: 2024", "refunds"]) in (
        ["refund"],
        ["refunds"],
    )
    assert terms_of(["123", "4567"]) == ["topic 0"]


def test_a_word_of_every_topic_comes_after_a_rarer_one_of_this():
    assert terms_of(["parcel; kite", "parcel; kite", "parcel"])[0] == "kite"


def test_a_sample_stands_for_its_topics(monkeypatch):
    monkeypatch.setattr(names, "_SAMPLED", 200)
    topic = np.random.default_rng(0).permutation(np.repeat([-1, 0, 1, 2], [50, 1900, 95, 5]))
    rows, weights = names.sample_for_names(topic, 1)
    assert np.bincount(topic[rows]).tolist() == [190, 20, 5]
    assert np.bincount(topic[rows], weights) == pytest.approx([1900, 95, 5])

"""`--normalize` in duplicate search, on every path that tokenises."""

import json
import random

import pytest

import docsim
from docsim.execution.executor import Executor
from docsim.text.rules import TextRules
from tests import oracles
from tests.texts import read_jsonl, words, write_jsonl

UNLIKE_IF_STRICT = [
    ("Solve x + 3 = 7", "Solve x - 3 = 7"),
    ("a < b", "a >= b"),
    ("2³", "23"),
    ("/aBcD", "/AbCd"),
    ("what a day 😍", "what a day 😡"),
]
ALIKE_IF_LOOSE = [
    ("ذهب الولد إلى المدرسة", "ذَهَبَ الوَلَدُ إِلَى المَدْرَسَةِ"),
    ("ذهب الولد إلى المدرسة", "ذهـب الولـــد إلى المدرسـة"),
    ("CO<sub>2</sub> in <i>Bryum</i> &amp; moss", "CO2 in Bryum & moss"),
]
TURKISH = [
    "İzmir için ılık bir gün",
    "İZMİR İÇİN ILIK BİR GÜN",
    "I\u0307zmir ic\u0327in ılık bir gün",
]
PLAIN = "the cafe on the corner sells creme brulee and tea to all who come by at noon"
FANCY = "The <b>café</b> on the corner sells crème brûlée and téa to àll who cöme by at nóon"


def kept(texts, **options):
    return docsim.dedupe(list(texts), threshold=1, **options).kept.tolist()


@pytest.mark.parametrize("shingle", ["char:5", "word:2"])
@pytest.mark.parametrize("pair", UNLIKE_IF_STRICT)
def test_strict_keeps_what_differs_in_case_or_symbols(pair, shingle):
    assert kept(pair, shingle=shingle) == [True, False]
    assert kept(pair, shingle=shingle, normalize="strict") == [True, True]


@pytest.mark.parametrize("method", ["jaccard", "tfidf", "hybrid"])
@pytest.mark.parametrize("pair", ALIKE_IF_LOOSE)
def test_loose_ignores_vowel_marks_and_html(pair, method):
    assert kept(pair, method=method) == [True, True]
    assert kept(pair, method=method, normalize="loose") == [True, False]


def test_turkish_matches_in_either_case():
    assert docsim.pairs(TURKISH).similarity.tolist() == [1, 1, 1]


@pytest.mark.parametrize("normalize", ["strict", "loose"])
@pytest.mark.parametrize("shingle", ["char:3", "word:1"])
def test_pairs_equal_the_oracle(normalize, shingle):
    chance, pieces = random.Random(1), ["ab ", "Ab ", "áb ", "cd", "+", "-", "<i>", "&amp;", "😍"]
    texts = ["".join(chance.choices(pieces, k=chance.randint(0, 6))) for _ in range(80)]
    found = docsim.pairs(texts, shingle=shingle, threshold=0.6, recall=0.9999, normalize=normalize)
    expected = oracles.pairs(oracles.jaccard_matrix(texts, shingle, TextRules(normalize)), 0.6)
    assert list(zip(found.a, found.b, found.similarity, strict=True)) == expected


def test_containment():
    texts, options = [f"{words(0, 30)} {FANCY}"], {"method": "containment", "against": [PLAIN]}
    assert kept(texts, **options) == [True]
    assert kept(texts, **options, normalize="loose") == [False]


def test_word_movers_distance():
    options = {"shingle": "char:1", "threshold": 0.3, "rerank": "wmd", "max_distance": 2}
    pair = [PLAIN, " ".join(reversed(FANCY.split()))]
    assert docsim.pairs(pair, **options).distance[0] > 0.1
    assert docsim.pairs(pair, **options, normalize="loose").distance[0] == pytest.approx(0)


@pytest.mark.parametrize("how", [[], ["--stream", "--memory", "20MB"]], ids=["whole", "stream"])
def test_the_command_line(cli, how):
    write_jsonl("in.jsonl", [PLAIN, FANCY])
    result = cli("dedupe", "in.jsonl", "-o", "out.jsonl", "--normalize", "loose", "--json", *how)
    assert json.loads(result.stdout)["normalize"] == "loose"
    assert read_jsonl("out.jsonl") == [{"text": PLAIN}]


def test_a_run_resumes_only_under_the_same_rules(tmp_path, monkeypatch):
    path, identities = write_jsonl(tmp_path / "in.jsonl", [PLAIN]), []
    monkeypatch.setattr(Executor, "begin", lambda _, identity: identities.append(identity))
    for normalize in ("loose", "loose", "strict"):
        docsim.dedupe(path, normalize=normalize)
    assert identities[0] == identities[1] != identities[2]


def test_the_safety_net_sees_what_the_rules_see():
    rows = [{"text": "one text", "answer": answer} for answer in (PLAIN, FANCY)]
    with pytest.warns(docsim.DocsimWarning, match="differs from its kept row in 'answer'"):
        docsim.dedupe(rows, text="text")
    assert docsim.dedupe(rows, text="text", normalize="loose").summary["warnings"] == []


def test_the_report_marks_what_counts(tmp_path):
    texts = [f"{words(0, 30)} x {sign} 3" for sign in "+-"]
    docsim.dedupe(texts, normalize="strict").save_report(tmp_path / "report.html")
    assert "<mark>+</mark>" in (tmp_path / "report.html").read_text("utf-8")


def test_refusals():
    with pytest.raises(docsim.UsageError, match="strict"):
        docsim.dedupe(["a"], normalize="stict")
    with pytest.raises(docsim.UsageError, match="does not apply to exact"):
        docsim.dedupe(["a"], method="exact", normalize="loose")

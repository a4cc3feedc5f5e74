import json

import numpy as np
import pytest

import docsim
from tests.texts import SAMPLE, families, read_jsonl

pytestmark = pytest.mark.filterwarnings("ignore:The word vectors")

VECTORS = {"owl": [1.0, 0.0], "kite": [0.6, 0.8], "hunts": [0.0, 1.0]}


def compare(a, b, **options):
    return docsim.compare(a, b, vectors=VECTORS, **options)


def test_every_measure_by_hand():
    found = compare("Owl hunts.", "kite hunts, kite", shingle="word:1")
    assert (found.jaccard, found.a_in_b, found.b_in_a) == (1 / 3, 0.5, 0.5)
    assert found.bow == pytest.approx(10**-0.5, abs=1e-6)
    assert 0 < found.tfidf < found.bow
    assert found.hybrid == pytest.approx(0.6 * found.tfidf + 0.4 * found.embedding, abs=1e-5)
    assert found.wmd == pytest.approx(0.8**0.5 / 2 + 0.4**0.5 / 6, abs=1e-4)
    assert found.moves[0][:2] == ("owl", "kite")
    assert found.passages_a == [(0, 3, False), (3, 10, True)]
    assert found.to_pandas().set_index("measure")["value"]["jaccard"] == 1 / 3


def test_containment_has_a_direction():
    found = compare("a b", "a b c d", shingle="word:1")
    assert (found.a_in_b, found.b_in_a) == (1, 0.5)


@pytest.mark.parametrize("shingle", ["char:5", "word:2"])
def test_jaccard_is_that_of_pairs(shingle):
    texts = families(3, count=40)
    found = docsim.pairs(texts, shingle=shingle, threshold=0.3)
    assert len(found) > 10
    for a, b, similarity in list(zip(found.a, found.b, found.similarity, strict=True))[:10]:
        assert compare(texts[a], texts[b], shingle=shingle).jaccard == similarity


@pytest.mark.parametrize("method", ["tfidf", "hybrid"])
def test_with_a_corpus_cosines_are_those_of_pairs(method):
    texts = [row["text"] for row in read_jsonl(SAMPLE)]
    found = docsim.pairs(texts, method=method)
    weakest = found.similarity.argmin()
    compared = docsim.compare(texts[found.a[weakest]], texts[found.b[weakest]], corpus=texts)
    assert getattr(compared, method) == pytest.approx(found.similarity[weakest], abs=2e-6)


def test_texts_that_the_corpus_lacks_join_it():
    found = compare("owl hunts", "kite hunts", corpus=["hunts", "hunts", None])
    assert "5 documents" in found.notes[0]
    assert found.tfidf < compare("owl hunts", "kite hunts").tfidf


@pytest.mark.parametrize(
    ("a", "b", "jaccard"), [("", "", 0), (" ", "owl", 0), ("?!", "?!", 1), ("?!", "!?", 0)]
)
def test_texts_without_words(a, b, jaccard):
    found = compare(a, b)
    assert (found.jaccard, found.tfidf, found.wmd) == (jaccard, None, None)
    assert any(note.startswith("No WMD") for note in found.notes)
    json.dumps(found.summary, allow_nan=False)


def test_a_path_is_a_file_and_a_string_is_a_text(tmp_path):
    (path := tmp_path / "a.html").write_text("<p>Owl <b>hunts</b></p>")
    assert compare(path, "owl hunts").jaccard == 1
    assert compare(str(path), "owl hunts").a == str(path)
    for bad, message in [(tmp_path / "b.txt", "no such file"), (tmp_path, "folder")]:
        with pytest.raises(docsim.DataError, match=message):
            compare(bad, "owl")
    with pytest.raises(docsim.UsageError, match="b must be a string"):
        compare("owl", None)


def test_the_shared_terms_add_up_to_the_cosines():
    result = docsim.compare("oak oak elm fir <b>", "elm oak ash b", corpus=["elm", "elm b"])
    assert [it.term for it in result.terms] == ["oak", "b", "elm"]
    assert [it.bow for it in result.terms] == pytest.approx(np.array([1, 0.5, 0.5]) / 7**0.5, 1e-4)
    assert sum(it.tfidf for it in result.terms) == pytest.approx(result.tfidf, abs=1e-5)
    assert "Shared terms" in result._repr_html_()
    assert docsim.compare("oak", "").terms == []


@pytest.mark.parametrize("method", ["hybrid", "bm25", "jaccard"])
def test_an_index_as_the_corpus_brings_its_settings(method):
    texts = ["The Café is shut", "the cafe is open", "a shut door", "open the door"]
    settings = {"normalize": "loose", "shingle": "word:1"}
    settings |= {} if method == "jaccard" else {"stop_words": "english"}
    settings |= {"mix": 0.2} if method == "hybrid" else {}
    index = docsim.Index.build(texts, method=method, **settings)
    for given in ({}, {"mix": 0.6, "stop_words": "none", "shingle": "char:3"}):
        expected = docsim.compare(texts[0], "a new cafe", corpus=texts, **settings | given)
        assert docsim.compare(texts[0], "a new cafe", corpus=index, **given) == expected

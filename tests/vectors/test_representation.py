import json
import pickle
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.core.arrays import strings_from_list
from docsim.errors import DataError, DocsimWarning, UsageError
from docsim.vectors import weights
from docsim.vectors.embeddings import as_embeddings
from docsim.vectors.representation import FittedRepresentation, Representation
from docsim.vectors.state import State
from tests.methods import COSINES

WORDS = ["ash", "elm", "fir", "oak", "yew", "box", "qqq"]
TABLE = dict(zip(WORDS[:-1], np.random.default_rng(1).normal(size=(6, 4)), strict=True))
TEXTS = st.lists(st.lists(st.sampled_from(WORDS), max_size=6).map(" ".join), min_size=1, max_size=6)


def written_out(rows):
    sparse = np.zeros((rows.size, rows.columns))
    sparse[np.repeat(np.arange(rows.size), np.diff(rows.indptr)), rows.indices] = rows.values
    return np.hstack([sparse, rows.dense])


def unit(vector):
    return vector / (np.linalg.norm(vector) or 1)


def by_the_book(method, corpus, text):
    """A text's vector over every word there is, seen in the corpus or not."""

    def weighted(text):
        counts = Counter(text.split())
        if method == "bow":
            return unit(np.array([counts[word] for word in WORDS], float))
        held = np.array([sum(word in other.split() for other in corpus) for word in WORDS])
        tf = [1 + np.log(counts[word]) if counts[word] else 0 for word in WORDS]
        return unit(tf * (np.log((1 + len(corpus)) / (1 + held)) + 1))

    def mean(text):
        return unit(weighted(text)[:-1] @ np.array(list(TABLE.values())))

    means = np.array([mean(other) for other in corpus])
    center = means.sum(axis=0) / (means.any(axis=1).sum() + 10)
    dense = unit(mean(text) - center) * mean(text).any()
    share = {"bow": 1, "tfidf": 1, "embedding": 0, "hybrid": 0.6}[method]
    return unit(np.concatenate([share**0.5 * weighted(text), (1 - share) ** 0.5 * dense]))


@pytest.mark.filterwarnings("ignore:The word vectors")
@pytest.mark.parametrize("method", COSINES)
@settings(max_examples=15)
@given(corpus=TEXTS, queries=TEXTS)
def test_cosines_follow_the_formulas(method, corpus, queries):
    model, rows = Representation(method=method, vectors=TABLE).fit(strings_from_list(corpus))
    fitted, asked = written_out(rows), written_out(model.transform(strings_from_list(queries)))
    expected = [
        [by_the_book(method, corpus, query) @ by_the_book(method, corpus, text) for text in corpus]
        for query in queries
    ]
    np.testing.assert_allclose(asked @ fitted.T, expected, atol=1e-5)
    for length in np.linalg.norm(np.vstack([fitted, asked]), axis=1):
        assert length == 0 or length == pytest.approx(1, abs=1e-6)
    np.testing.assert_array_equal(written_out(model.transform(strings_from_list(corpus))), fitted)


def test_tfidf_is_scikit_learns():
    from sklearn.feature_extraction.text import TfidfVectorizer

    corpus = ["oak oak oak elm", "elm fir", "", "yew oak fir fir"]
    theirs = TfidfVectorizer(sublinear_tf=True).fit_transform(corpus).toarray()
    ours = written_out(Representation(method="tfidf").fit(strings_from_list(corpus))[1])
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-6)


@pytest.mark.parametrize("method", COSINES)
def test_a_text_of_unknown_words_is_zero(method):
    model, _ = Representation(method=method, vectors=TABLE).fit(strings_from_list(["oak", "elm"]))
    assert not written_out(model.transform(strings_from_list(["qqq", "", "?!"]))).any()


def test_two_near_copies_stay_alike_though_centred():
    texts = [
        "My parcel has not arrived at my door yet",
        "My parcel has not arrived at the door yet",
    ]
    first, second = Representation(method="embedding").fit(strings_from_list(texts))[1].dense
    assert first @ second > 0.9


def test_without_centring_the_cosine_is_that_of_the_vectors():
    chosen = Representation(method="embedding", vectors={"a": [1, 0], "b": [4, 3]}, center=False)
    first, second = chosen.fit(strings_from_list(["a", "b"]))[1].dense
    assert first @ second == pytest.approx(0.8)


def test_blocks_and_threads_make_no_difference(monkeypatch):
    random = np.random.default_rng(2)
    texts = strings_from_list(" ".join(random.choice(WORDS, 9)) for _ in range(40))
    whole = Representation(vectors=TABLE).fit(texts, threads=1)[1]
    monkeypatch.setattr(weights, "_ENTRIES_PER_TASK", 11)
    monkeypatch.setattr(weights, "_COLUMNS_PER_BLOCK", 2)
    pieces = Representation(vectors=TABLE).fit(texts, threads=3)[1]
    np.testing.assert_array_equal(written_out(pieces), written_out(whole))


@pytest.mark.parametrize("vectors", [None, TABLE])
@pytest.mark.parametrize("method", COSINES)
def test_a_model_survives_saving_and_pickling(method, vectors):
    chosen = Representation(method=method, vectors=vectors, stop_words=["elm"], mix=0.3)
    model, _ = chosen.fit(strings_from_list(["oak elm", "fir oak yew"]))
    queries = strings_from_list(["elm oak box", "fir"])
    state = State(json.loads(json.dumps(model.state().settings)), model.state().arrays)
    for copy in (FittedRepresentation.from_state(state), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(
            written_out(copy.transform(queries)), written_out(model.transform(queries))
        )


def test_an_encoder_gives_the_dense_part_and_never_sees_a_blank():
    class Encoder:
        def encode(self, texts):
            return [{"oak": [3, 0], "oak elm": [4, 3]}[text] for text in texts]

    texts = strings_from_list(["oak", " ", "oak elm"])
    model, rows = Representation(method="embedding", encoder=Encoder()).fit(texts)
    np.testing.assert_allclose(rows.dense, [[1, 0], [0, 0], [0.8, 0.6]], atol=1e-7)
    assert model.transform(strings_from_list([""])).dense.tolist() == [[0, 0]]
    hybrid = written_out(Representation(encoder=Encoder().encode).fit(texts)[1])
    tfidf = written_out(Representation(method="tfidf").fit(texts)[1])
    assert hybrid[0] @ hybrid[2] == pytest.approx(0.6 * tfidf[0] @ tfidf[2] + 0.4 * 0.8)


@pytest.mark.parametrize(
    "column",
    [
        np.array([[1, 2], [3, 4]]),
        pa.array([[0, 0], [1, 2], [3, 4]])[1:],
        pa.chunked_array([[[1, 2]], [[3, 4]]], pa.list_(pa.float32(), 2)),
        pa.array(["[1, 2]", " [3.0,4e0]"]),
    ],
)
def test_embeddings_come_in_many_forms(column):
    assert as_embeddings(column, 2, "Column 'v'").tolist() == [[1, 2], [3, 4]]


def test_a_missing_embedding_is_zero_and_reported():
    with pytest.warns(DocsimWarning, match="no vector for 1 of 2"):
        assert as_embeddings(pa.array([None, [1, 2]]), 2, "v").tolist() == [[0, 0], [1, 2]]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.array([[1, 2], [3]]), "row 1: 1 numbers, where earlier rows have 2"),
        (pa.array([[1, 2], [3, None]]), "row 1: the vector holds a null"),
        (pa.array(["[1]", "oak"]), "row 1: expected a list"),
        (pa.array([1.5, 2.5]), "row 0: expected a list"),
        ([[1, 2]], "1 vectors for 2 texts"),
        (None, "one vector a text"),
    ],
)
def test_bad_embeddings_are_refused(column, message):
    with pytest.raises(DataError, match=message):
        as_embeddings(column, 2, "v")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "jaccard"},
        {"mix": 60},
        {"mix": float("nan")},
        {"encoder": 7},
        {"method": "tfidf", "embedding_column": "v"},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(UsageError):
        Representation(**options)

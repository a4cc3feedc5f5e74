"""Search by example, and the documents and vectors that an index hands out."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans

import docsim
from docsim import DataError, DocsimWarning, Index, UsageError
from tests.methods import COSINES, SEARCHES


def scores_of(index, text):
    hits, scores = index.search(text, len(index)), np.empty(len(index))
    scores[hits.position[0]] = hits.similarity[0]
    return (scores - scores.mean()) / scores.std() if "bm25" in index.method else scores


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((it, {}) for it in SEARCHES),
        ("tfidf", {"metric": "manhattan"}),
        ("bm25", {"rerank": "wmd"}),
    ],
)
def test_one_example_is_its_text_without_itself(messages, method, options):
    index, row = Index.build(messages[:60], method=method), messages[7]
    expected = list(index.search(row["text"], 6, **options))
    assert expected[0]["id"] == row["id"]
    hits = index.search(like=row["id"], k=5, **options)
    assert list(hits) == [hit | {"rank": hit["rank"] - 1} for hit in expected[1:]]


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("texts", [None, ["refund my card", "late parcel"]])
def test_several_parts_are_blended(messages, method, texts):
    index, ids = Index.build(messages[:60], method=method), [row["id"] for row in messages]
    a, b, c, d = (scores_of(index, messages[row]["text"]) for row in (1, 9, 20, 33))
    mask = np.arange(60) % 7 > 0
    hits = index.search(texts, 8, like=[ids[1], ids[9]], unlike=[ids[20], ids[33]], where=mask)
    mask[[1, 9, 20, 33]] = False
    for query, text in enumerate(texts or [None]):
        liked = [a, b, *([scores_of(index, text)] if text else [])]
        blend = np.mean(liked, axis=0) - (c + d) / 4
        assert mask[hits.position[query]].all()
        for found in (hits.similarity[query], blend[hits.position[query]]):
            np.testing.assert_allclose(found, np.sort(blend[mask])[::-1][:8], atol=1e-5)


def test_examples_bring_their_stored_embeddings():
    rows = {"text": list("abcd"), "v": [[1, 0], [0, 1], [1, 0.9], [1, -0.8]]}
    index = Index.build(rows, embedding_column="v")
    assert index.search(like=0).position.tolist() == [[3, 2, 1]]
    assert index.search(like=[0, 1]).position.tolist() == [[2, 3]]
    assert index.search(like=index.ids[2], unlike="0").position.tolist() == [[1, 3]]
    assert len(index.search(like=index.ids)) == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, UsageError, "nothing to search for"),
        ({"unlike": 0}, UsageError, "nothing to search for"),
        ({"like": [0, 7]}, DataError, r"no document with 1 of these ids \('7'\)"),
        ({"like": 0, "unlike": 0}, UsageError, "both"),
        ({"like": [0, 1], "rerank": "soft"}, UsageError, "Leave `rerank=` out"),
        ({"like": 0, "unlike": 1, "metric": "euclidean"}, UsageError, "Leave `metric=` out"),
    ],
)
def test_bad_examples_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        Index.build(["oak", "elm", "fir"], method="bow").search(**options)


def test_documents_are_found_by_id():
    index = Index.build([{"id": 7, "text": "oak", "label": "x", "n": 1}], method="bow", columns="n")
    assert [id in index for id in (7, "7", index.ids[0], 0, None)] == [True] * 3 + [False] * 2
    assert index["7"] == {"id": 7, "label": "x", "n": 1, "text": "oak"}
    index.add(index[7] | {"id": 8})
    index.remove(7)
    assert (7 in index, index[8]["text"]) == (False, "oak")
    with pytest.raises(KeyError):
        index[7]


def test_an_index_is_still_no_list_of_documents():
    index = Index.build(["oak", "elm"], method="bow")
    with pytest.raises(TypeError):
        list(index)
    assert np.array([index, index], object).tolist() == [index, index]
    for call in (docsim.dedupe, Index.build, index.search):
        with pytest.raises(UsageError, match="got Index"):
            call(index)


@pytest.mark.parametrize("method", COSINES)
def test_dot_products_of_vectors_are_the_similarities(messages, method):
    index, query = Index.build(messages[:60], method=method), "my zyxwv card was refused"
    dots, again = index.vectors @ index.transform(query).T, index.transform(index.texts)
    assert isinstance(dots, np.ndarray) == (method == "embedding")
    dots = dots if method == "embedding" else dots.toarray()
    np.testing.assert_allclose(dots.ravel(), scores_of(index, query), atol=1e-5)
    assert abs(again - index.vectors).max() < 1e-6
    KMeans(2, n_init=1, random_state=0).fit(index.vectors)


def test_vectors_cannot_change_the_index():
    index = Index.build(["oak", "elm"], method="tfidf")
    index.vectors.data[:] = 0
    assert index.search("oak").similarity[0, 0] == 1
    assert not Index.build(["oak"], method="bm25+embedding").vectors.flags.writeable


@pytest.mark.parametrize("method", ["jaccard", "bm25"])
def test_some_methods_have_no_vectors(method):
    index = Index.build(["oak"], method=method)
    for call in (lambda: index.vectors, lambda: index.transform("oak")):
        with pytest.raises(UsageError, match="has no vectors"):
            call()


@pytest.mark.parametrize("threshold", [None, 0.2, 1])
def test_match_finds_every_near_duplicate(messages, threshold):
    rows = [row["text"] for row in messages] + ["?!", ""] + [messages[0]["text"]] * 12
    index, queries = Index.build(rows, method="bm25"), [*rows[:40], "?!", "unheard of", ""]
    with pytest.warns(DocsimWarning, match="No known word"):
        every = Index.build(rows, method="jaccard").search(queries, 400, threshold=threshold or 0.7)
    with pytest.warns(DocsimWarning, match="no known word"):
        matches = [index.match(text, threshold=threshold) for text in queries]
    for hits, expected in zip(matches, every.position, strict=True):
        assert hits.position[0].tolist() == expected[expected >= 0].tolist()
    assert len(matches[0]) > 12
    assert not matches[-2]
    with pytest.raises(UsageError, match="one text"):
        index.match(queries)


@pytest.mark.parametrize("labels", [[5, 6], ["r1", "r2"]])
def test_a_row_of_a_frame_is_one_query(labels):
    frame = pd.DataFrame({"id": ["a", "b"], "text": ["oak", "elm"], "n": [1, 2]}, index=labels)
    index = Index.build(frame, method="bow")
    for row in (frame.iloc[1], frame.iloc[1].to_dict()):
        assert [(it["query"], it["id"]) for it in index.search(row, 1)] == [("b", "b")]
    for column in (frame["text"], frame.set_index("id")["text"], frame["text"].rename(None)):
        assert index.search(column, 1).position.tolist() == [[0], [1]]


def test_a_row_with_unusual_columns_is_one_query():
    frame = pd.DataFrame({"complaint": ["the oak fell down", "an elm is ill"], "year": [1, 2]})
    with pytest.warns(DocsimWarning, match="taking the text from column 'complaint'"):
        assert Index.build(frame, method="bow").search(frame.iloc[1], 1).position.tolist() == [[1]]


@pytest.mark.filterwarnings("error")
def test_positions_that_look_like_a_frame_s_labels_are_warned_of():
    frame = pd.DataFrame({"text": ["oak", "elm", "fir"]})
    shuffled, plain = frame.iloc[[2, 0, 1]], Index.build(frame, method="bow")
    plain.search(frame).to_pandas()
    with pytest.warns(DocsimWarning, match="so id is a position, for .iloc"):
        Index.build(shuffled, method="bow").search("oak").to_pandas()
    with pytest.warns(DocsimWarning, match="so query is a position"):
        plain.search(shuffled).to_pandas()
    hits = Index.build(shuffled.rename_axis("id"), method="bow").search("oak", 1)
    assert hits.to_pandas().id.tolist() == [0]


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        (["billing", "content"], "examples"),
        (["en", "id"], None),
        (["a", "b"], 0),
        (["title", "body"], None),
    ],
)
def test_a_series_of_texts_with_any_labels_is_many_documents(labels, name):
    series, index = (
        pd.Series(["oak", "elm"], labels, name=name),
        Index.build(["oak", "elm"], method="bow"),
    )
    hits = index.search(series, 1)
    assert (hits.position.tolist(), index.add(series)) == ([[0], [1]], 2)
    assert np.array([hits, hits], object).shape == (2,)

import json
from pathlib import Path

import numpy as np
import pytest

from docsim import Index
from docsim.errors import DocsimWarning
from docsim.wmd.mover import WordMover


@pytest.mark.parametrize("method", ["hybrid", "tfidf"])
@pytest.mark.parametrize("word_weights", ["count", "tfidf"])
def test_hits_are_the_nearest_candidates(vectors, random_texts, method, word_weights):
    texts, queries = random_texts(150, 2, 30, seed=1), random_texts(5, 5, 30, seed=2)
    index = Index.build(texts.to_pylist(), method=method, vectors=vectors)
    collection = WordMover(vectors=vectors, word_weights=word_weights).prepare(texts)
    plain = index.search(queries.to_pylist(), 150)
    similarities = np.take_along_axis(plain.similarity, np.argsort(plain.position), axis=1)
    for candidates, rows in [(12, plain.position[:, :12]), ("all", None), (999, None)]:
        options = {"rerank": "wmd", "candidates": candidates, "word_weights": word_weights}
        hits = index.search(queries.to_pylist(), 4, **options)
        expected = collection.nearest(queries, 4, rows)
        assert np.array_equal(hits.position, expected.rows)
        assert np.array_equal(hits.distance, expected.distances)
        assert hits.similarity == pytest.approx(np.take_along_axis(similarities, hits.position, 1))


def test_changes_and_saving_reach_the_distance(pets, tmp_path):
    def found(index):
        hits = index.search("the cat", rerank="wmd", candidates="all")
        return [index.texts[row].as_py() for row in hits.position[0]], hits.distance[0].tolist()

    index = Index.build(["car", "a kitten"], vectors=pets.vectors, stop_words="english")
    assert found(index)[0] == ["a kitten", "car"]
    index.add(["cat"])
    assert found(index)[0] == ["cat", "a kitten", "car"]
    index.remove([1])
    index.save(tmp_path / "pets.docsim")
    assert found(Index.load(tmp_path / "pets.docsim")) == found(index)
    assert found(index)[1] == pytest.approx([0, 2**0.5])


def test_documents_with_their_own_embeddings_still_have_words(pets):
    def encoder(texts):
        return [[1, len(text)] for text in texts]

    index = Index.build(["car", "kitten"], encoder=encoder, vectors=pets.vectors)
    assert index.search("cat", rerank="wmd").position.tolist() == [[1, 0]]


@pytest.mark.parametrize("candidates", [None, "all"])
def test_a_word_without_a_vector_is_unknown_though_a_document_has_it(pets, candidates):
    index = Index.build(["car", "qqq", "cat"], method="tfidf", vectors=pets.vectors)
    with pytest.warns(DocsimWarning):
        hits = index.search(["qqq", "cat"], rerank="wmd", candidates=candidates)
    assert hits.known.tolist() == [False, True]
    assert hits.position.tolist() == [[1, 0, 2], [2, 0, 1]]
    assert np.isnan(hits.distance).tolist() == [[True] * 3, [False, False, True]]


@pytest.mark.parametrize("candidates", [None, "all"])
def test_an_empty_index_or_no_queries(pets, candidates):
    options = {"rerank": "wmd", "candidates": candidates}
    index = Index.build(["cat"], vectors=pets.vectors)
    assert len(index.search([], **options).to_arrow()) == 0
    index.remove([0])
    assert len(index.search("cat", **options).to_arrow()) == 0


@pytest.fixture
def search(cli):
    Path("pets.vec").write_text("cat 1 0\nkitten 0.8 0.6\ncar 0 1\n")
    Path("pets.csv").write_text("id,text\na,car\nb,kitten\nc,cat cat car\n")
    return lambda *arguments: cli("search", *arguments, "--vectors", "pets.vec", "--rerank", "wmd")


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("candidates", ["10", "all"])
@pytest.mark.parametrize("method", ["hybrid", "jaccard"])
def test_the_command_reports_distances(cli, search, method, candidates, saved):
    source = ["pets.csv", "--method", method]
    if saved:
        cli("index", "build", *source, "-o", "pets.docsim")
        source = ["pets.docsim"]
    result = search(*source, "the kitten", "--candidates", candidates, "--stop-words", "english")
    hits = [json.loads(line) for line in result.stdout.splitlines()]
    assert list(hits[0]) == ["query", "rank", "id", "similarity", "distance"]
    assert [hit["id"] for hit in hits] == ["b", "c", "a"]
    assert [hit["distance"] for hit in hits] == pytest.approx([0, 0.719779, 0.894427], abs=1e-6)
    assert f"WMD of {candidates} candidates" in result.stderr
    assert "unknown" not in result.stderr


@pytest.mark.parametrize("candidates", ["10", "all"])
def test_a_query_with_no_known_word_is_flagged_in_valid_json(search, candidates):
    result = search("pets.csv", "qqq", "--candidates", candidates, "--json")
    summary = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (summary["unknown"], summary["rerank"]) == (1, "wmd")
    assert [hit["distance"] for hit in summary["hits"]] == [None] * 3
    assert "no known word" in result.stderr


def test_options_are_refused_before_anything_is_read(cli):
    result = cli("search", "missing.csv", "cat", "--candidates", "all", code=2)
    assert "applies only with --rerank" in result.stderr

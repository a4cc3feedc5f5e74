"""Where wordllama and gensim have no wheel, a plain install goes without them."""

import json
import pickle
import sys
from pathlib import Path

import pytest

import docsim
from docsim.vectors.words import default_vectors
from tests.texts import SAMPLE

NEW = SAMPLE.with_name("new.jsonl")
REMEDY = "pip install wordllama"


@pytest.fixture
def uninstall(monkeypatch):
    def hide():
        for package in ("wordllama", "gensim"):
            monkeypatch.setitem(sys.modules, package, None)
        default_vectors.cache_clear()

    return hide


@pytest.mark.parametrize("method", ["jaccard", "exact", "containment", "learned", "tfidf"])
def test_dedupe_is_whole(cli, uninstall, method):
    def outputs(name):
        files = ["-o", f"{name}.jsonl", "--clusters", f"{name}.csv", "--report", f"{name}.html"]
        cli("dedupe", SAMPLE, "--method", method, *files)
        return [Path(file).read_bytes() for file in files[1:4:2]]

    expected = outputs("with")
    uninstall()
    assert outputs("without") == expected


@pytest.mark.parametrize(
    "command",
    [
        ["search", NEW, "card"],
        ["index", "build", NEW, "-o", "new.docsim"],
        ["topics", NEW],
        ["explore", NEW, "-o", "map.csv"],
        ["sample", NEW, "-n", "3"],
        ["classify", NEW, NEW],
        ["evaluate", NEW, NEW],
        ["dedupe", NEW, "--method", "embedding"],
    ],
    ids=lambda command: command[0],
)
def test_a_command_that_needs_word_vectors_offers_remedies_that_work(cli, uninstall, command):
    uninstall()
    message = cli(*command, code=1).stderr
    assert REMEDY in message
    assert "--method tfidf" in message
    cli(*command, "--method", "tfidf")


def test_reranking_asks_for_word_vectors(cli, uninstall):
    uninstall()
    command = ["search", NEW, "card", "--method", "tfidf", "--rerank", "wmd"]
    assert REMEDY in cli(*command, code=1).stderr
    Path("words.vec").write_text("card 1 0\nparcel 0 1\n")
    cli(*command, "--vectors", "words.vec")


def test_an_index_made_elsewhere_says_what_it_lacks(cli, uninstall):
    cli("index", "build", NEW, "-o", "new.docsim")
    uninstall()
    assert REMEDY in cli("search", "new.docsim", "card", code=1).stderr


def test_compare_gives_the_other_measures(uninstall):
    texts = "the red kite hunts", "a red kite waits"
    whole = docsim.compare(*texts, method="learned")
    uninstall()
    found = docsim.compare(*texts, method="learned")
    assert (found.embedding, found.hybrid, found.wmd) == (None, None, None)
    assert (found.tfidf, found.learned) == (whole.tfidf, whole.learned)
    assert sum(REMEDY in note for note in found.notes) == 1


def test_tune_tries_the_other_methods(cli, uninstall):
    uninstall()
    result = cli("tune", SAMPLE, "--cluster", "cluster", "--json")
    assert "embedding and hybrid are not tried" in result.stderr
    assert json.loads(result.stdout)["score"] > 0.9


def test_gensim_is_asked_for_by_name(cli, uninstall):
    uninstall()
    Path("words.kv").write_bytes(pickle.dumps("words"))
    for command in (
        ["vectors", "train", NEW, "-o", "words.vec"],
        ["search", NEW, "card", "--vectors", "words.kv"],
    ):
        assert "needs gensim" in cli(*command, code=2).stderr

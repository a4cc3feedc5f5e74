import json

import pytest

import docsim
from docsim.lsh.minhash import JaccardDigester
from tests.texts import SAMPLE, families, read_jsonl, write_jsonl

TEXTS = families(5, count=200)
OLD, NEW = TEXTS[:100], TEXTS[100:]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("index") / "old.docsim"
    docsim.Index.build(OLD, method="tfidf").save(path)
    return path


@pytest.mark.parametrize("method", ["jaccard", "tfidf", "bow"])
def test_an_index_answers_as_its_documents_do(saved, method):
    expected = docsim.dedupe(NEW, against=OLD, method=method).to_arrow()
    assert not all(expected["kept"].to_pylist())
    for index in (saved, docsim.Index.load(saved)):
        assert docsim.dedupe(NEW, against=index, method=method).to_arrow() == expected


def test_only_the_input_is_hashed(saved, monkeypatch):
    digest, counts = JaccardDigester.digest, []
    monkeypatch.setattr(
        JaccardDigester,
        "digest",
        lambda self, texts: counts.append(len(texts)) or digest(self, texts),
    )
    docsim.dedupe(NEW[:7], against=saved, threshold=0.9)
    assert counts == [7]


@pytest.mark.parametrize("options", [{"threshold": 0.4}, {"shingle": "word:2"}, {"seed": 2}])
def test_options_beyond_the_stored_hashes_hash_again_and_say_so(saved, options):
    with pytest.warns(docsim.DocsimWarning, match="hashed again"):
        found = docsim.pairs(NEW, against=saved, **options)
    assert found.to_arrow() == docsim.pairs(NEW, against=OLD, **options).to_arrow()


def test_the_input_is_read_by_the_columns_that_the_index_remembers(cli):
    write_jsonl("old.jsonl", [{"key": "o", "text": "same", "note": "red kite"}])
    write_jsonl("new.jsonl", [{"key": "n", "text": "blue heron", "note": "Red kite!"}])
    columns = ["--text", "note", "--id", "key"]
    cli("index", "build", "old.jsonl", *columns, "--method", "jaccard", "-o", "old.docsim")
    command = ["pairs", "new.jsonl", "--against", "old.docsim"]
    assert json.loads(cli(*command).stdout) == {"a": "o", "b": "n", "similarity": 1.0}
    assert cli(*command, "--text", "text").stdout == ""


def test_a_daily_batch_from_the_shell(cli):
    new = SAMPLE.with_name("new.jsonl")
    cli("index", "build", SAMPLE, "--method", "jaccard", "-o", "seen.docsim")
    cli("dedupe", new, "--against", "seen.docsim", "-o", "fresh.jsonl")
    assert 18 <= len(read_jsonl("fresh.jsonl")) < 24
    cli("index", "add", "seen.docsim", "fresh.jsonl")
    assert cli("dedupe", new, "--against", "seen.docsim").stdout == ""
    assert "is a saved index" in cli("dedupe", "seen.docsim", code=2).stderr
    assert (
        "one index"
        in cli("pairs", new, "--against", "seen.docsim", "--against", new, code=2).stderr
    )
    refusal = cli(
        "dedupe", new, "--against", "seen.docsim", "-o", "seen.docsim/manifest.json", code=2
    )
    assert "inside the index" in refusal.stderr


@pytest.mark.parametrize(
    ("against", "warning"),
    [
        ([], "holds no text"),
        (["", None], "holds no text"),
        (["raw/*.gz", "other/*"], "taken as texts"),
        (["tset.jsonl"], "taken as texts"),
        ([str(SAMPLE), "notes"], "taken as texts"),
        (SAMPLE, "match themselves"),
        (SAMPLE.as_uri(), "match themselves"),
    ],
)
def test_a_reference_that_cannot_be_meant_gets_a_warning(against, warning):
    with pytest.warns(docsim.DocsimWarning, match=warning):
        docsim.dedupe(SAMPLE, against=against)


def test_a_mistyped_alternative_is_not_guessed_at():
    reference = [{"prompt": "red kite", "text": "other"}]
    with pytest.raises(docsim.UsageError, match="no column"):
        docsim.dedupe([{"question": "red kite"}], against=reference, text="question|promt")

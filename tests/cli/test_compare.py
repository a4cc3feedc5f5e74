import json
from pathlib import Path

import pytest

from tests.texts import SAMPLE


def test_texts_and_their_reasons(cli):
    output = cli("compare", "The red kite \x1b hunts.", "the grey kite hunts").stdout
    assert "A  text, 21 characters" in output
    assert "A  The [red] kite \\x1b hunts." in output
    assert "B  the [grey] kite hunts" in output
    assert ["red", "grey", "0.250"] in [line.split()[:3] for line in output.splitlines()]


def test_a_file_and_standard_input(cli):
    Path("a.txt").write_text("One heron\nwaits.\n")
    output = cli("compare", "a.txt", "-", stdin="one heron waits").stdout
    assert "A  file a.txt" in output
    assert "B  standard input" in output
    assert "no words differ" in output
    cli("compare", "-", "-", code=2)


@pytest.mark.parametrize("name", ["b.txt", "my notes.md", "drafts/final", "README", "Entwürfe/b"])
def test_a_mistyped_name_is_not_a_text(cli, name):
    Path("a.txt").write_text("One heron waits.")
    assert "no such file" in cli("compare", "a.txt", name, code=1).stderr
    assert json.loads(cli("compare", "a.txt", name, "--texts", "--json").stdout)["file_a"] is None


@pytest.mark.parametrize("text", ["owl", "3.14", "It ends. Really.", "and/or so", "word " * 2000])
def test_what_is_no_name_is_a_text(cli, text):
    assert json.loads(cli("compare", text, text, "--json").stdout)["jaccard"] == 1


def test_a_column_is_refused_since_files_are_compared_whole(cli):
    Path("a.jsonl").write_text('{"body": "One heron waits."}')
    refusal = cli("compare", "a.jsonl", "a.jsonl", "--text", "body", code=2).stderr
    assert "--text applies to --corpus only" in refusal
    cli("compare", "a.jsonl", "a.jsonl", "--encoding", "latin-1")


def test_a_near_miss_is_not_rounded_up_to_a_match(cli):
    output = cli("compare", "a b", "a b c", "--shingle", "word:1").stdout
    assert ["jaccard", "0.666"] in [line.split()[:2] for line in output.splitlines()]


def test_json_has_null_for_what_cannot_be_measured(cli):
    found = json.loads(cli("compare", "", "owl", "--json").stdout)
    assert (found["jaccard"], found["wmd"], found["hybrid"]) == (0, None, None)
    assert found["passages_b"] == [{"start": 0, "end": 3, "shared": False}]
    assert "No WMD" in cli("compare", "", "owl").stdout


def test_shared_terms_are_listed_and_an_index_is_a_corpus(cli):
    cli("index", "build", SAMPLE, "-o", "sample.docsim")
    texts = ["compare", "My card was declined", "my card is fine", "--corpus"]
    shown = cli(*texts, "sample.docsim").stdout
    assert shown == cli(*texts, SAMPLE).stdout
    assert shown.partition("Shared terms")[2].splitlines()[3].split()[::2] == ["card", "0.250"]
    assert "one index" in cli(*texts, "sample.docsim", "--corpus", SAMPLE, code=2).stderr
    assert "no index" in cli(*texts, "sample.docsim", "--text", "body", code=2).stderr

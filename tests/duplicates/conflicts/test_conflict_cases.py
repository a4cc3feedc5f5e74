"""Files whose records share a text and yet say something else, and their right results."""

import json

import pytest

import docsim
from tests.texts import CASES, read_jsonl, words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

RECORDS, CHATS = CASES / "records", CASES / "chats"
NESTED = CHATS / "nested-turns.jsonl"


def targets(documents, **options):
    return docsim.dedupe(documents, **options).duplicate_of.tolist()


@pytest.mark.parametrize(
    ("name", "by_text_alone"),
    [("mcq.csv", [-1, 0, 0]), ("mcq-zh.csv", [-1, 0, -1, -1]), ("qa-fields.jsonl", [-1, 0])],
)
def test_other_options_or_another_answer_keep_a_question(name, by_text_alone):
    result = docsim.dedupe(RECORDS / name)
    assert result.kept.all()
    assert result.summary["held_back"] == sum(target >= 0 for target in by_text_alone)
    assert targets(RECORDS / name, conflicts="ignore") == by_text_alone


def test_the_shell_writes_the_rows_that_it_holds_back(cli, tmp_path):
    result = cli("dedupe", RECORDS / "mcq.csv", "-o", "clean.csv")
    assert (tmp_path / "clean.csv").read_bytes() == (RECORDS / "mcq.csv").read_bytes()
    assert "--conflicts ignore" in result.output
    assert "Whales are fish" in result.output
    for flags, counts in (([], (2, 0)), (["--conflicts", "ignore"], (0, 2))):
        summary = json.loads(cli("dedupe", RECORDS / "mcq.csv", "--json", *flags).stdout)
        assert (summary["held_back"], summary["removed"]) == counts


def test_named_texts_are_checked_only_on_request():
    path, named = RECORDS / "nli.jsonl", ["premise", "hypothesis"]
    assert targets(path, text=named, conflicts="check") == [-1, -1, -1, -1, 0]
    assert targets(path, text=named) == [-1, 0, 0, 0, 0]
    assert targets(path, text=named, conflicts="ignore") == [-1, 0, 0, 0, 0]
    assert targets(path) == [-1, -1, -1, -1, 0]


@pytest.mark.parametrize("conflicts", [None, "ignore"])
def test_a_category_is_not_the_text(conflicts):
    with pytest.warns(docsim.DocsimWarning, match="comparing the whole record"):
        assert targets(RECORDS / "firms.csv", conflicts=conflicts) == [-1] * 6


@pytest.mark.parametrize(
    "name",
    [
        "anthropic_image_b64",
        "anthropic_tool_use",
        "gemini_fileData",
        "openai_input_audio",
        "openai_toolname",
        "reasoning_key",
        "trl_toolargs_dict",
    ],
)
def test_a_part_of_any_shape_tells_two_chats_apart(name):
    path = CHATS / f"{name}.jsonl"
    assert targets(path) == [-1, -1]
    assert targets(path, conflicts="ignore") == [-1, 0]
    assert targets(read_jsonl(path) * 2) == [-1, -1, 0, 1]


@pytest.mark.parametrize("text", [None, "question", "question[user].content"])
@pytest.mark.parametrize("conflicts", [None, "check", "ignore"])
def test_turns_in_nested_lists_are_the_text(text, conflicts):
    assert targets(NESTED, text=text, conflicts=conflicts) == [-1, 0, -1]


@pytest.mark.parametrize("conflicts", [None, "check", "ignore"])
def test_copies_of_a_file_in_other_repositories_go(tmp_path, conflicts):
    contents = [words(1, 80), "import os", words(1, 81), "import os", words(1, 80)]
    places = ["src/tide.py", "setup.py", "vendor/moon.py", "lib/start.py", "old/ebb.py"]
    rows = [
        {"content": content, "path": path, "repo_name": f"harbour/{path[:3]}"}
        for content, path in zip(contents, places, strict=True)
    ]
    result = docsim.dedupe(write_jsonl(tmp_path / "code.jsonl", rows), conflicts=conflicts)
    assert result.duplicate_of.tolist() == [-1, -1, 0, 1, 0]
    assert result.summary["conflicts"] == (conflicts or "ignore")


@pytest.mark.parametrize("name", ["text", "content", "body", "review"])
def test_a_whole_document_is_checked_only_on_request(name):
    rows = [{name: "The ferry was late again today.", "label": it} for it in ("angry", "calm")]
    assert targets(rows) == [-1, 0]
    assert targets(rows, conflicts="check") == [-1, -1]


def test_a_leak_is_a_leak_whatever_its_answer():
    test, train = ([row] for row in read_jsonl(RECORDS / "qa-fields.jsonl"))
    assert targets(train, against=test, method="containment") == [0]
    assert targets(train, against=test, method="containment", conflicts="check") == [-1]
    assert targets(train, against=test) == [-1]


def test_an_unknown_choice_is_refused():
    with pytest.raises(docsim.UsageError, match=r"check.*ignore"):
        docsim.dedupe(["a red kite"], conflicts="maybe")

"""Containment against several files: each is checked, and each names its own rows."""

import json
import re
import shlex
from itertools import permutations
from pathlib import Path

import pytest

import docsim
from tests.clusters import dask_cluster
from tests.report.pages import page_of
from tests.texts import words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

CASES = Path(__file__).parent.parent / "cases" / "datasets"
QUESTION, PROBLEM, PLAIN = (words(0, 9, stem) for stem in "qpt")
COMMAND = ["dedupe", "--method", "containment", "--json"]


def around(passage):
    return f"{words(0, 60, passage[0] + 'x')} {passage} {words(0, 60, passage[0] + 'y')}"


def against(files):
    return [word for file in files for word in ("--against", file)]


def advice_in(said):
    values = re.search(r"set --text to (?:each of )?(.*)\.", said)[1].split(", ")
    return [word for value in values for word in ("--text", *shlex.split(value))]


@pytest.mark.parametrize("names", list(permutations(["a_plain.jsonl", "b_qa.jsonl"])))
def test_a_leaked_question_is_warned_of_in_either_order(cli, names):
    command = [*COMMAND, CASES / "train.jsonl", *against(CASES / name for name in names)]
    said = cli(*command).stderr
    assert "b_qa.jsonl in --against join 'question', 'answer'" in said
    again = cli(*command, *advice_in(said))
    (item,) = json.loads(again.stdout)["references"]["items"]
    assert (item["id"], Path(item["file"]).name, again.stderr) == (0, "b_qa.jsonl", "")


@pytest.mark.parametrize(
    "row",
    [
        lambda text: {"text": text},
        lambda text: {"text": text, "question": "What is this page about?"},
        lambda text: {"instruction": f"Write about {text[:2]} now", "output": text},
        lambda text: {"messages": [{"role": "assistant", "content": text}]},
    ],
)
def test_the_advice_fits_the_columns_of_every_file(cli, row):
    write_jsonl("train.jsonl", [row(around(it)) for it in (QUESTION, PROBLEM, PLAIN, "other")])
    files = [
        write_jsonl("qa.jsonl", [{"question": QUESTION, "answer": words(0, 40, "a")}]),
        write_jsonl("maths.jsonl", [{"solution": words(0, 40, "s"), "problem": PROBLEM}]),
        write_jsonl("plain.jsonl", [{"body": PLAIN}]),
    ]
    for order in permutations(files):
        command = [*COMMAND, "train.jsonl", *against([*order, write_jsonl("none.jsonl", [])])]
        first = cli(*command)
        again = cli(*command, *advice_in(first.stderr))
        assert [json.loads(it.stdout)["removed"] for it in (first, again)] == [1, 3]
        assert "may stay" not in again.stderr


def test_only_columns_that_docsim_joined_are_warned_of(cli):
    write_jsonl("test.jsonl", [{"question": QUESTION, "answer": words(0, 40, "a")}])
    write_jsonl("same.jsonl", [{"question": around(QUESTION), "answer": "It is so."}])
    write_jsonl("other.jsonl", [{"title": "A page", "page": around(QUESTION)}])
    command = [*COMMAND, "--against", "test.jsonl"]
    assert advice_in(cli(*command, "same.jsonl", "--seed", 1).stderr) == ["--text", "question"]
    assert cli(*command, "same.jsonl", "--text", "question", "--text", "answer").stderr == ""
    said = cli(*command, "other.jsonl", "--text", "title", "--text", "page").stderr
    assert json.loads(cli(*command, "other.jsonl", *advice_in(said)).stdout)["removed"] == 1


def test_where_no_option_would_work_a_copy_is_advised(cli):
    write_jsonl("test.jsonl", [{"question": QUESTION, "answer": words(0, 40, "a")}])
    write_jsonl("odd.jsonl", [{"text": PLAIN, "content": "A note on it."}])
    write_jsonl("own.jsonl", [{"text": "A caption.", "content": around(QUESTION)}])
    command = [*COMMAND, "own.jsonl", "--text", "content", *against(["test.jsonl", "odd.jsonl"])]
    assert "give --against a copy without the other columns" in cli(*command).stderr


@pytest.mark.integration
@pytest.mark.parametrize("ids", [False, True])
def test_a_reference_without_an_id_has_its_own_files_row(cli, tmp_path, ids):
    write_jsonl("train.jsonl", [around(QUESTION), around(PLAIN)])
    rows = [{"id": "x", "text": PROBLEM}, {"id": "y", "text": PLAIN}] if ids else [PROBLEM, PLAIN]
    files = [write_jsonl("a.jsonl", rows), write_jsonl("b.jsonl", [QUESTION, "Why?"])]
    said = cli("dedupe", "train.jsonl", "--method", "containment", *against(files)).stderr
    assert "id 0 of b.jsonl, in 1 row" in said
    assert "too short to judge by containment: 1 of b.jsonl." in said
    options = {"against": list(map(Path, files)), "method": "containment"}
    result = docsim.dedupe("train.jsonl", **options)
    references = result.summary["references"]
    assert [(it["id"], it["file"], it["position"]) for it in references["items"]] == [
        ("y" if ids else 1, "a.jsonl", 1),
        (0, "b.jsonl", 2),
    ]
    assert result.duplicate_of.tolist() == [2, 1]
    assert result.to_arrow()["duplicate_of"].to_pylist() == ([None, "y"] if ids else [2, 1])
    assert docsim.pairs("train.jsonl", **options).summary["references"] == references
    page = page_of(result, tmp_path)
    assert "References: 1 of b.jsonl" in page.texts("p")
    assert "0 of b.jsonl" in page.texts("bdi")
    with dask_cluster(tmp_path, 1) as client:
        remote = docsim.dedupe("train.jsonl", scheduler=client, **options)
    assert remote.summary["references"] == references

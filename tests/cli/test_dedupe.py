import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import docsim
from tests.texts import SAMPLE, read_jsonl, words, write_jsonl

ROWS = [
    {"id": "a", "text": words(0, 103)},
    {"id": "b", "text": "blue heron"},
    {"id": "c", "text": words(5, 108)},
    {"id": "d", "text": ""},
]


def test_every_row_is_kept_or_removed_with_its_reason(cli):
    lines = Path(write_jsonl("in.jsonl", ROWS)).read_text().splitlines(keepends=True)
    result = cli(
        *("dedupe", "in.jsonl", "--shingle", "word:5", "-o", "clean.jsonl"),
        *("--removed", "removed.jsonl", "--clusters", "clusters.jsonl"),
    )
    assert Path("clean.jsonl").read_text() == lines[0] + lines[1] + lines[3]
    assert Path("removed.jsonl").read_text() == lines[2]
    kept = {"kept": True, "duplicate_of": None, "similarity": None}
    assert read_jsonl("clusters.jsonl") == [
        {"id": "a", "cluster": 0, **kept},
        {"id": "b", "cluster": 1, **kept},
        {"id": "c", "cluster": 0, "kept": False, "duplicate_of": "a", "similarity": 95 / 105},
        {"id": "d", "cluster": 2, **kept},
    ]
    assert result.stdout == ""
    assert "Kept 3 of 4 documents: removed 1 duplicate in 1 cluster" in result.stderr
    assert "word:5" in result.stderr


def test_json_summary(cli):
    summary = json.loads(cli("dedupe", write_jsonl("in.jsonl", ROWS), "--json").stdout)
    assert summary.pop("seconds") >= 0
    assert summary.pop("settings")["inputs"] == ["in.jsonl"]
    counts = {"documents": 4, "kept": 3, "removed": 1, "duplicate_of": {"in.jsonl": 1}}
    assert summary == {
        "version": docsim.__version__,
        "inputs": [{"file": "in.jsonl", **counts}],
        "warnings": [],
        "documents": 4,
        "kept": 3,
        "removed": 1,
        "clusters": 1,
        "blank": 1,
        "skipped": 0,
        "method": "jaccard",
        "shingle": "word:5",
        "threshold": 0.7,
        "conflicts": "ignore",
        "held_back": 0,
        "held_back_example": None,
    }


@pytest.mark.parametrize(
    ("texts", "kept"), [([], 0), (["a"], 1), (["a", "b", "c"], 3), (["a", "a", "a"], 1)]
)
def test_edge_sizes_give_valid_outputs(cli, texts, kept):
    cli("dedupe", write_jsonl("in.jsonl", texts), "-o", "out.jsonl", "--clusters", "clusters.csv")
    header, *rows = Path("clusters.csv").read_text().splitlines()
    assert header == "id,cluster,kept,duplicate_of,similarity"
    assert (len(rows), len(read_jsonl("out.jsonl"))) == (len(texts), kept)
    cli("pairs", "in.jsonl", "-o", "pairs.csv")
    assert Path("pairs.csv").read_text().splitlines()[0] == "a,b,similarity"


def test_pipes_and_gzip_give_the_same_rows(cli):
    Path("in.jsonl.gz").write_bytes(gzip.compress(SAMPLE.read_bytes()))
    cli("dedupe", "in.jsonl.gz", "-o", "out.jsonl.gz")
    piped = cli("dedupe", "-", stdin=SAMPLE.read_bytes()).stdout_bytes
    assert piped == gzip.decompress(Path("out.jsonl.gz").read_bytes())
    assert 250 < piped.count(b"\n") < 300


def test_against_names_the_references_ids(cli):
    write_jsonl("old.jsonl", [{"id": 70, "text": "red kite"}, {"id": 71, "text": "Blue heron!"}])
    write_jsonl("in.jsonl", ROWS)
    table = cli("dedupe", "in.jsonl", "--against", "old.jsonl", "--clusters", "-").stdout
    assert [json.loads(row)["duplicate_of"] for row in table.splitlines()] == [None, 71, None, None]
    pairs = cli("pairs", "in.jsonl", "--against", "old.jsonl").stdout
    assert json.loads(pairs) == {"a": 71, "b": "b", "similarity": 1.0}


def test_a_reference_may_name_its_columns_otherwise(cli):
    write_jsonl("old.jsonl", ["red kite"])
    write_jsonl("in.jsonl", [{"note": "Red kite!", "text": "x"}])
    result = cli("pairs", "in.jsonl", "--text", "note", "--against", "old.jsonl")
    assert json.loads(result.stdout) == {"a": 0, "b": 0, "similarity": 1.0}
    assert "old.jsonl lacks the column 'note', so its text is taken from 'text'" in result.stderr


def test_a_reference_with_some_of_the_joined_columns_is_not_read_by_another(cli):
    write_jsonl("old.jsonl", [{"subject": "red kite", "text": "seen at dawn"}])
    write_jsonl("in.jsonl", [{"subject": "red kite", "body": "seen at dawn"}])
    command = ["pairs", "in.jsonl", "--against", "old.jsonl", "--text", "subject", "--text"]
    assert "'body|OTHER'" in cli(*command, "body", code=2).stderr
    result = cli(*command, "body|text")
    assert json.loads(result.stdout) == {"a": 0, "b": 0, "similarity": 1.0}
    assert "Warning" not in result.stderr


def test_a_table_that_goes_to_a_pipe_as_jsonl_is_announced(cli):
    Path("in.csv").write_text("id,text\n1,red kite\n")
    assert "add --format csv" in cli("dedupe", "in.csv").stderr
    result = cli("dedupe", "in.csv", "--format", "csv")
    assert result.stdout == "id,text\n1,red kite\n"
    assert "JSONL" not in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--threshold", "80"], "Did you mean 0.8?"),
        (["--threshold", "nan"], "threshold must be"),
        (["--recall", "1"], "below 1"),
        (["--shingle", "5"], "word:N"),
        (["--sheet", "Jan", "--sheet", "Feb"], "one sheet"),
        (["--threads", "0"], "at least 1"),
        (["--seed", "-1"], "seed must be"),
        (["--memory", "lots"], "such as 512MB"),
        (["--memory", "4"], "such as 4GB"),
        (["--against", "test1.jsonl", "test2.jsonl"], "an input or a reference"),
        (["-", "--against", "-"], "cannot be both"),
        (["--work-dir", "memory://work"], "on this machine"),
        (["--keep", "max:stars"], "stars"),
        (["--json", "--clusters", "-"], "standard output"),
        (["--against", "out.jsonl"], "never changed"),
    ],
)
def test_bad_usage_exits_2_and_writes_nothing(cli, options, message):
    write_jsonl("out.jsonl", ["earlier"])
    result = cli("dedupe", write_jsonl("in.jsonl", ROWS), "-o", "out.jsonl", *options, code=2)
    assert message in result.stderr
    assert read_jsonl("out.jsonl") == [{"text": "earlier"}]


def test_a_new_process_gives_the_same_answer_and_loads_no_other_big_library(cli, tmp_path):
    report = ["--report", tmp_path / "report.html"]
    command = ["dedupe", SAMPLE, "--clusters", "-", "--recall", "0.1", *report]
    expected = cli(*command).stdout  # which also compiles the kernels
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "docsim", *command, "--threads", "3"],
        env={**os.environ, "PYTHONHASHSEED": "7"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert process.stdout == expected
    loaded = {line.split("|")[-1].strip() for line in process.stderr.splitlines()}
    assert "llvmlite" in loaded
    assert not loaded & {
        "numba",
        "scipy",
        "pandas",
        "sklearn",
        "gensim",
        "datasketch",
        "ot",
        "rich",
    }


def test_metadata_beside_shards_is_no_document_and_stale_shards_are_named(cli):
    Path("in").mkdir()
    write_jsonl("in/a.jsonl", ["red kite"])
    Path("in/dataset_info.json").write_text('{"description": "Birds of prey, by the dozen"}')
    for _ in range(2):
        told = cli("dedupe", "in", "-o", "out/", "--removed", "out/gone.jsonl").stderr
        assert "Kept 1 of 1" in told
        assert "leaving out 1 other file (dataset_info.json)" in told
        assert "also holds" not in told
    Path("out/dataset_info.json").write_text("{}")
    assert "also holds gone.jsonl, which" in cli("dedupe", "in", "-o", "out/").stderr


def test_a_stream_into_a_file_warns_that_ctrl_c_loses_it(cli):
    command, row = ["dedupe", "-", "--stream", "--memory", "1MB"], '{"text": "red kite"}\n'
    assert "not after Ctrl-C" in cli(*command, "-o", "out.jsonl", stdin=row).stderr
    assert "Ctrl-C" not in cli(*command, stdin=row).stderr


def test_the_summary_names_the_limit_of_the_reranker(cli):
    write_jsonl("in.jsonl", ["the red kite flew", "the red kite flew"])
    printed = cli("dedupe", "in.jsonl", "--rerank", "wmd", "--max-distance", "0.25").stderr
    assert "Word Mover's Distance of at most 0.25" in " ".join(printed.split())

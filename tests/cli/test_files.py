"""The command line on files as people have them."""

import errno
import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from docsim.io.formats import jsonl

TEXTS = ["the café by the river", "a shelf of solid oak", "the café by the river"]
LINES = "".join(json.dumps({"text": text}) + "\n" for text in TEXTS).encode()


def summary(result):
    return json.loads(result.stdout)


def test_kept_records_are_not_respelled(cli):
    line = b'{"id":9007199254740993,"zip":"00420","day":"2031-02-03","p":1.10,"text":"oak shelf"}\n'
    Path("a.jsonl").write_bytes(line + line.replace(b"993", b"995"))
    cli("dedupe", "a.jsonl", "-o", "b.jsonl", "--clusters", "c.jsonl")
    assert Path("b.jsonl").read_bytes() == line
    assert json.loads(Path("c.jsonl").read_text().splitlines()[1])["duplicate_of"] == 2**53 + 1

    rows = b"id,zip,day,p,text\r\n9007199254740993,00420,2031-02-03,1.10,oak shelf\r\n"
    Path("a.csv").write_bytes(rows + b"2,,,,oak shelf\r\n")
    cli("dedupe", "a.csv", "-o", "b.csv")
    assert Path("b.csv").read_bytes() == rows

    table = pa.table({"zip": pa.array([420, 1], pa.int16()), "text": ["oak shelf"] * 2})
    pq.write_table(table, "a.parquet")
    cli("dedupe", "a.parquet", "-o", "b.parquet")
    assert pq.read_table("b.parquet") == table[:1]


def test_other_fields_may_change_from_row_to_row(cli):
    others = [{"x": 1}, {"x": "one", "y": [{}]}, {"x": {"z": None}}]
    rows = (json.dumps(other | {"text": text}) for other, text in zip(others, TEXTS, strict=True))
    Path("a.jsonl").write_text("\n".join(rows))
    assert summary(cli("dedupe", "a.jsonl", "--json"))["kept"] == 2


def test_a_lone_surrogate(cli):
    line = b'{"text":"torn \\ud83e page"}\n'
    Path("a.jsonl").write_bytes(2 * line)
    assert summary(cli("dedupe", "a.jsonl", "-o", "b.jsonl", "--json"))["clusters"] == 1
    assert Path("b.jsonl").read_bytes() == line
    cli("dedupe", "a.jsonl")
    cli("pairs", "a.jsonl")


def test_one_record_a_line_and_no_more(cli):
    content = '\ufeff{"text":"one\u2028two"}\r\n\r\n{"text":"three"}\r\n\r\n'
    Path("a.jsonl").write_bytes(content.encode())
    assert summary(cli("dedupe", "a.jsonl", "--json"))["documents"] == 2


def test_a_huge_quoted_cell(cli):
    cell = ("some, words\n" * 25_000)[:300_000]
    Path("a.csv").write_bytes(f'id,text\n1,"{cell}"\n2,short\n'.encode())
    cli("dedupe", "a.csv", "-o", "b.jsonl")
    assert [json.loads(line)["text"] for line in Path("b.jsonl").read_text().splitlines()] == [
        cell,
        "short",
    ]


def test_words_for_nothing_are_text(cli):
    Path("a.csv").write_text("id,text\n1,NA\n2,null\n3,None\n4,NA\n")
    result = summary(cli("dedupe", "a.csv", "--json"))
    assert (result["blank"], result["removed"]) == (0, 1)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_excels_csv(cli, encoding):
    rows = ["Survey;", ";", "ID; Text ", *(f"{n};{text}" for n, text in enumerate(TEXTS))]
    Path("a.csv").write_bytes("".join(f"{row}\r\n" for row in rows).encode(encoding))
    result = cli("dedupe", "a.csv", "-o", "b.csv")
    assert Path("b.csv").read_bytes().decode(encoding).splitlines() == rows[:-1]
    assert "--delimiter" in result.stderr


def test_broken_json(cli):
    Path("a.jsonl").write_bytes(2 * LINES + b'{"text": oops}\n' + LINES)
    assert "a.jsonl, line 7" in cli("dedupe", "a.jsonl", "-o", "b.jsonl", code=1).stderr
    assert [path.name for path in Path().iterdir()] == ["a.jsonl"]
    result = cli("dedupe", "a.jsonl", "-o", "b.jsonl", "--on-error", "skip", "--json")
    assert (summary(result)["documents"], summary(result)["skipped"]) == (9, 1)
    assert result.stderr.count("line 7") == 1
    assert Path("b.jsonl").read_bytes().splitlines() == LINES.splitlines()[:2]


def test_a_cut_off_gzip(cli):
    Path("a.jsonl.gz").write_bytes(gzip.compress(LINES)[:-12])
    assert "a.jsonl.gz, line " in cli("dedupe", "a.jsonl.gz", "-o", "b.jsonl", code=1).stderr
    assert not Path("b.jsonl").exists()


@pytest.mark.parametrize("content", ["side,state\n" + "left,on\n" * 9, "width,height\n1,2\n"])
def test_doubt_about_the_text_column(cli, content):
    Path("a.csv").write_text(content)
    first, second = content.split()[0].split(",")
    message = cli("dedupe", "a.csv", code=2).stderr
    assert f"'{first}', '{second}'" in message
    assert "--text" in message
    cli("dedupe", "a.csv", "--text", first, "--text", second)


@pytest.mark.parametrize("output", ["a.jsonl", "./d/../a.jsonl", "soft.jsonl", "hard.jsonl"])
@pytest.mark.parametrize("flag", ["-o", "--clusters"])
def test_an_input_is_never_an_output(cli, output, flag):
    Path("a.jsonl").write_bytes(LINES)
    Path("d").mkdir()
    Path("soft.jsonl").symlink_to("a.jsonl")
    Path("hard.jsonl").hardlink_to("a.jsonl")
    assert "is the input" in cli("dedupe", "a.jsonl", flag, output, code=2).stderr
    assert Path("a.jsonl").read_bytes() == LINES


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_leaves_the_earlier_output(cli, monkeypatch, failure, code):
    def fail(write, *_rest):
        write(b"half" * 100_000)
        assert Path("b.jsonl").read_text() == "earlier"  # as a kill would leave it
        raise failure

    monkeypatch.setattr(jsonl, "write_lines", fail)
    Path("a.jsonl").write_bytes(LINES)
    Path("b.jsonl").write_text("earlier")
    cli("dedupe", "a.jsonl", "-o", "b.jsonl", code=code)
    assert Path("b.jsonl").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["a.jsonl", "b.jsonl"]


def test_standard_input_and_output(cli):
    assert (
        cli("dedupe", "-", "-o", "-", stdin=LINES).stdout_bytes.splitlines()
        == LINES.splitlines()[:2]
    )
    table = "text\na\na\n"
    assert cli("dedupe", "-", "-o", "-", "--format", "csv", stdin=table).stdout == "text\na\n"
    assert "--format" in cli("dedupe", "-", stdin=table, code=1).stderr
    Path("a.jsonl").write_bytes(LINES)
    assert cli("dedupe", "a.jsonl", "-o", "-", "--format", "csv").stdout.startswith("text\n")


def test_reading_flags(cli):
    Path("a.dat").write_bytes("k1:ä\nk2:ä\n".encode("cp850"))
    flags = [
        "--format=csv",
        "--encoding=cp850",
        "--delimiter=:",
        "--no-header",
        "--text=2",
        "--id=1",
    ]
    result = cli("pairs", "a.dat", *flags, "-o", "b.jsonl")
    assert json.loads(Path("b.jsonl").read_text()) == {"a": "k1", "b": "k2", "similarity": 1}
    assert "Warning" not in result.stderr
    assert "larger" in cli("pairs", "a.dat", *flags, "--max-record-size=3", code=1).stderr


def test_names_in_messages_do_nothing_to_the_terminal(cli):
    Path("a.jsonl").write_text(json.dumps({"\x1b[2J[bold]": 1, "b": 2}))
    assert "\x1b" not in cli("dedupe", "a.jsonl", code=2).stderr


def test_a_closed_pipe_ends_quietly_and_little_is_imported(tmp_path):
    (tmp_path / "a.csv").write_text("id,text\n" + "".join(f"{n},text {n}\n" for n in range(99)))
    source, sink = os.pipe()
    os.close(source)
    command = [sys.executable, "-X", "importtime", "-m", "docsim", "dedupe", "a.csv", "-o", "-"]
    done = subprocess.run(command, cwd=tmp_path, stdout=sink, stderr=subprocess.PIPE, text=True)
    os.close(sink)
    assert done.returncode == 0
    assert "Traceback" not in done.stderr
    assert "Broken" not in done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pyarrow" in imported
    assert not imported & {"pandas", "fsspec"}

import csv
import gzip
import json
import os
import pickle
import stat
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from docsim.errors import DataError, DocsimWarning, UsageError
from docsim.io import Corpus, Outputs

TABLE = pa.table({"id": [1, None], "similarity": [0.5, float("nan")], "kept": [True, False]})


def write(path, table):
    with Outputs([path], []) as outputs:
        outputs.write_table(path, table)
    return Path(path)


def test_tables_as_json_are_valid():
    table = TABLE.append_column("50%", [['"\n', None]]).append_column(
        "near", [[[float("inf")], []]]
    )
    expected = [
        {"id": 1, "similarity": 0.5, "kept": True, "50%": '"\n', "near": [None]},
        {"id": None, "similarity": None, "kept": False, "50%": None, "near": []},
    ]
    assert json.loads(write("a.json", table).read_text()) == expected
    assert list(map(json.loads, write("a.jsonl", table).read_text().splitlines())) == expected
    assert json.loads(write("a.json", table[:0]).read_text()) == []


def test_formulas_stay_text_in_our_tables():
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1"]
    safe = ["plain", "-5", "a=b", "é", ""]
    table = pa.table({"id": risky + safe, "n": [-1] * 12})
    with pytest.warns(DocsimWarning, match="leading apostrophe") as caught:
        path = write("a.csv", table)
    assert len(caught) == 1
    with path.open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["id", "n"], *([cell, "-1"] for cell in [f"'{r}" for r in risky] + safe)]


def test_json_gains_columns_without_being_respelled(put, rewrite):
    put("a.jsonl", '{"text":"a","p":1.10}\n{ }\n')
    extra = pa.table({"neighbors": [[1], []]})
    assert rewrite("a.jsonl", "b.jsonl", extra=extra).read_text() == (
        '{"text":"a","p":1.10, "neighbors": [1]}\n{"neighbors": []}\n'
    )


@pytest.mark.parametrize("target", ["json", "jsonl", "csv", "parquet", "xlsx"])
@pytest.mark.parametrize("source", ["txt", "json", "csv", "parquet", "xlsx"])
def test_columns_can_be_added_between_any_formats(read, rewrite, source, target):
    rewrite(["a", "b", "c"], f"a.{source}")
    rewrite(f"a.{source}", f"b.{target}", drop=[1], extra=pa.table({"guess": list("xyz")}))
    reading = read(f"b.{target}", columns=["guess"])
    assert (reading.texts, reading.columns) == (["a", "c"], {"guess": ["x", "z"]})


def test_many_files_become_one(put, rewrite):
    lines = (
        put("a.jsonl", '{"text":"a"}'),
        put("b.jsonl", '\ufeff{"text":"é"}\n'.encode("utf-16-le")),
    )
    assert rewrite(lines, "c.jsonl").read_bytes() == '{"text":"a"}\n{"text":"é"}\n'.encode()
    kinds = put("a.jsonl", '"a"'), put("b.jsonl", '{"text": "b"}')
    assert rewrite(kinds, "c.jsonl").read_text() == '{"text": "a"}\n{"text": "b"}\n'
    alike = put("a.csv", "text;n\r\na;1"), put("b.csv", "Text;N\r\nb;2\r\n")
    assert rewrite(alike, "c.csv").read_bytes() == b"text;n\r\na;1\nb;2\r\n"
    unlike = "a.csv", put("b.csv", "m,Text\n2,b\n")
    assert rewrite(unlike, "c.csv").read_text() == "text,n,m\na,1,\nb,,2\n"


@pytest.mark.parametrize(
    ("paths", "error"),
    [
        (["b.csv", "./b.csv"], "the same"),
        (["-", "-"], "the same"),
        (["b.cvs"], "cannot tell the format"),
        (["missing/b.csv"], "no folder"),
        (["a.txt/"], "the input"),
    ],
)
def test_refusals_come_before_the_work(put, paths, error):
    with pytest.raises((UsageError, DataError), match=error):
        Outputs(paths, [Corpus(put("a.txt", "a"), {})])


def test_outputs_appear_together_or_not_at_all(put):
    put("old.csv", "earlier")

    def interrupted():
        with Outputs(["old.csv", "new.csv"], []) as outputs:
            outputs.write_table("old.csv", TABLE)
            outputs.write_table("new.csv", TABLE)
            assert not Path("new.csv").exists()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"old.csv": "earlier"}


def test_a_replaced_file_keeps_its_permissions_and_links(put):
    Path(put("real.csv", "earlier")).chmod(0o600)
    Path("link.csv").symlink_to("real.csv")
    assert write("link.csv", TABLE).is_symlink()
    assert Path("real.csv").read_text().startswith("id,similarity,kept\n1,0.5,true\n")
    assert stat.S_IMODE(Path("real.csv").stat().st_mode) == 0o600


def test_devices_and_pipes_are_written_in_place():
    assert write(os.devnull, TABLE).is_char_device()
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    assert write("pipe", TABLE).is_fifo()
    assert os.read(reader, 1000).count(b"\n") == 2
    os.close(reader)


def test_a_closed_pipe_does_not_lose_the_other_outputs():
    source, sink = os.pipe()

    def run():
        with Outputs([f"/dev/fd/{sink}", "a.csv"], []) as outputs:
            with outputs.open(f"/dev/fd/{sink}") as file:
                os.close(source)
                file.write(b"lost")
            outputs.write_table("a.csv", TABLE)

    with pytest.raises(BrokenPipeError):
        run()
    os.close(sink)
    assert Path("a.csv").exists()


@pytest.mark.parametrize(("format", "line"), [("jsonl", '{"text":"b"}\n'), ("csv", '"b"\n')])
def test_a_stream_is_written_batch_by_batch(put, block_size, capfd, format, line):
    block_size(13)
    corpus = Corpus(put("a.jsonl", '{"text":"a"}\n{"text":"b"}\n{"text":"c"}\n'), {})
    seen = []

    def kept():
        for batch in corpus.batches(once=True):
            yield batch, np.array([batch.texts[0].as_py() != "c"])
            seen.append(capfd.readouterr().out)

    with Outputs(["-"], [corpus], format=format) as outputs:
        outputs.write_stream("-", corpus, kept())
    assert seen[1:] == [line, ""]


def test_records_do_nothing_to_a_terminal(put, rewrite, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    corpus = Corpus(put("a.txt", "a\x1b[2J\x9b\u202eé\r\n"), {})
    with Outputs(["-"], [corpus], format="txt") as outputs:
        outputs.write_kept("-", corpus, np.array([True]))
    assert capsys.readouterr().out == "a\\u001b[2J\\u009b\\u202eé\r\n"


def test_a_table_called_txt_keeps_its_columns(put, rewrite):
    put("a.txt", "id,text\n1,a\n")
    assert rewrite("a.txt", "b.txt", format="csv").read_text() == "id,text\n1,a\n"


def test_a_reserved_file_can_be_written_again_but_not_too_late():
    with Outputs(["a.txt.gz"], []) as outputs:
        reserved = pickle.loads(pickle.dumps(outputs.reserve("a.txt.gz")))
        for content in (os.urandom(1000), b"second"):
            with reserved.open() as file:
                file.write(content)
        assert not Path("a.txt.gz").exists()
    assert gzip.decompress(Path("a.txt.gz").read_bytes()) == b"second"
    with pytest.raises(DataError, match=r"a\.txt\.gz: cannot be written"), reserved.open():
        pass
    assert [path.name for path in Path().iterdir()] == ["a.txt.gz"]

"""Reading a table of decisions, and finding the rows that it names."""

import pandas as pd
import pyarrow as pa
import pytest

from docsim.cluster.decisions import read_decisions, resolve_rows
from docsim.errors import DataError

ROWS = [("1", "2", True), ("2", "3", False), ("1", "3", None)]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("d.csv", b'a,b,duplicate,text_a\n1,2,Yes,"x\ny"\n2,3,n,z\n1,3,,\n'),
        ("d.csv", b"\xef\xbb\xbfA;B;Duplicate\r\n1;2;WAHR\r\n2;3;FALSE\r\n1;3;\r\n;;\r\n"),
        ("d.txt", "a\tb\tduplicate\r\n1\t2\t1\r\n2\t3\t0.0\r\n1\t3\t \r\n".encode("utf-16")),
        (
            "d.jsonl",
            b'{"a":1,"b":"2","duplicate":true}\n{"a":2.0,"b":3,"duplicate":"no"}\n{"a":1,"b":3}\n',
        ),
    ],
)
def test_files(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert [decision[:3] for decision in read_decisions(tmp_path / name)] == ROWS


def test_objects_and_workbooks(tmp_path):
    rows = [(1, 2.0, True), (2, 3.0, False), (1, 3.0, None)]
    frame = pd.DataFrame(rows, columns=["a", "b", "duplicate"])
    frame.to_excel(tmp_path / "d.xlsx", index=False)
    for source in (rows, frame, frame.to_dict("records"), str(tmp_path / "d.xlsx")):
        assert [decision[:3] for decision in read_decisions(source)] == ROWS


@pytest.mark.parametrize("content", ["", "a,b,duplicate\n"])
def test_no_decisions_yet(tmp_path, content):
    (tmp_path / "d.csv").write_text(content)
    assert read_decisions(tmp_path / "d.csv") == read_decisions([]) == []


@pytest.mark.parametrize(
    ("content", "error"),
    [
        ("a,b,duplicate\n1,2,y\n1,3,maybe\n", "line 3: 'maybe' is no answer"),
        ("a,b,duplicate\n1,,y\n", "line 2: the id 'b' is missing"),
        ("a,b,same\n1,2,y\n", "no column 'duplicate'.* takes the columns a, b and duplicate"),
    ],
)
def test_unreadable_decisions_are_refused(tmp_path, content, error):
    (tmp_path / "d.csv").write_text(content)
    with pytest.raises(DataError, match=error):
        read_decisions(tmp_path / "d.csv")


@pytest.mark.parametrize("ids", [[8, 7], [8.0, 7.0], ["8", "7"], ["8.0", " 7"]])
def test_ids_compare_as_text(ids):
    column = pa.array(ids, pa.large_string() if isinstance(ids[0], str) else None)
    decisions = read_decisions([(7, "8", True), ("8.0", 7.0, False)])
    assert resolve_rows(decisions, column).tolist() == [[1, 0], [0, 1]]


def test_an_id_as_it_stands_comes_before_its_other_spellings():
    ids = pa.array(["=x", "'@y", "@y", "1.0", "1"], pa.large_string())
    decisions = read_decisions([("'=x", "'@y", True), ("1", "1.0", True)])
    assert resolve_rows(decisions, ids).tolist() == [[0, 1], [4, 3]]


def test_unknown_and_repeated_ids_are_refused():
    ids = pa.array(["x", "y", "y"])
    with pytest.raises(DataError, match=r"1: no row of the input has the id 'q'.\n.*2: 2 rows"):
        resolve_rows(read_decisions([("x", "q", True), ("x", "y", False)]), ids)
    assert resolve_rows(read_decisions([("r", "x", True)]), ids, pa.array(["q", "r"])).tolist() == [
        [1, 0]
    ]

import datetime
import decimal
import errno
import json
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.errors import DataError, UsageError

TEXT = st.text(st.sampled_from('ab ,"\n\t\x1b=<>&é今🙂'), max_size=12).map("x{}".format)
TABLE = pa.table(
    {
        "id": pa.array([7, 8, 9], pa.uint16()),
        "text": pa.array(["a", None, "c"]).dictionary_encode(),
        "view": pa.array(["a", "b", "c"], pa.string_view()),
        "meta": [{"body": "p", "n": [1]}, None, {"body": "r", "n": []}],
        "day": pa.array([0, 1, 2], pa.timestamp("ms", "UTC")),
        "price": [decimal.Decimal("1.10")] * 3,
    },
    metadata={"origin": "test"},
)


def workbook(name, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


@pytest.mark.parametrize("format", ["parquet", "arrow", "xlsx", "csv.gz", "tsv.xz", "json.zst"])
@settings(max_examples=8)
@given(texts=st.lists(TEXT, max_size=4))
def test_conversion_round_trips(put, read, rewrite, format, texts):
    rows = [{"id": f"00{n}", "text": text} for n, text in enumerate(texts)]
    put("a.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
    assert read(rewrite("a.jsonl", f"b.{format}")).texts == texts
    rewrite(f"b.{format}", f"c.{format}", drop=[0])
    back = rewrite(f"c.{format}", "d.jsonl").read_bytes().splitlines()
    assert list(map(json.loads, back)) == rows[1:]


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("drop", [[1], [0, 1, 2]])
def test_parquet_keeps_its_schema(read, rewrite, drop, hold):
    pq.write_table(TABLE, "a.parquet", row_group_size=2, compression="zstd")
    assert read("a.parquet").texts == ["a", None, "c"]
    assert read("a.parquet", text="meta.body").texts == ["p", None, "r"]
    kept = pq.read_table(rewrite("a.parquet", "b.parquet", drop=drop, hold=hold))
    assert kept.schema.equals(pq.read_schema("a.parquet"), check_metadata=True)
    assert kept.to_pylist() == [row for n, row in enumerate(TABLE.to_pylist()) if n not in drop]


@pytest.mark.parametrize("format", ["arrow", "csv", "jsonl", "xlsx", "txt"])
def test_any_column_can_be_converted(read, rewrite, format):
    other = TABLE.set_column(1, "text", pa.array(["d", "e", "f"]).dictionary_encode())
    pq.write_table(pa.concat_tables([TABLE, other]), "a.parquet", row_group_size=3)
    assert read(rewrite("a.parquet", f"b.{format}", drop=[1])).texts == list("acdef")


def test_arrow_streams_are_read(read):
    with pa.ipc.new_stream("a.arrow", TABLE.schema) as writer:
        writer.write_table(TABLE)
    assert read("a.arrow").ids == [7, 8, 9]


@pytest.mark.parametrize("size", [10, 10_000])
def test_changing_json_fields_become_columns(put, rewrite, block_size, size):
    block_size(size)
    rows = [
        {"text": "a", "n": 1, "x": 1, "o": {"p": 1}, "e": {}},
        {"text": "b", "n": 2.5, "x": "two", "o": {"q": "r"}, "late": True},
    ]
    put("a.jsonl", "\n".join(map(json.dumps, rows)))
    assert pq.read_table(rewrite("a.jsonl", "b.parquet")).to_pydict() == {
        "text": ["a", "b"],
        "n": [1, 2.5],
        "x": ["1", "two"],
        "o": [{"p": 1, "q": None}, {"p": None, "q": "r"}],
        "e": ["{}", None],
        "late": [None, True],
    }
    lines = rewrite("a.jsonl", "b.csv").read_text().splitlines()
    assert lines[:2] == ["text,n,x,o,e,late", '"a","1","1","{""p"": 1}","{}",']


@pytest.mark.parametrize("format", ["parquet", "arrow", "xlsx"])
def test_damaged_files_are_refused_by_name(put, read, rewrite, format):
    whole = rewrite(["a", "b"], f"a.{format}").read_bytes()
    for content in (whole[: len(whole) // 2], b"", b"text\na\n"):
        with pytest.raises(DataError, match=f"b.{format}"):
            read(put(f"b.{format}", content))


def test_bytes_that_are_not_text_are_a_bad_row(read):
    pq.write_table(pa.table({"text": pa.array([b"a", b"\xff"]).view(pa.string())}), "a.parquet")
    with pytest.raises(DataError, match="row 2"):
        read("a.parquet")
    assert read("a.parquet", on_error="skip").texts == ["a"]


def test_a_workbook_as_people_lay_it_out(read, rewrite):
    day = datetime.datetime(2031, 2, 3, 4, 5)
    table = [[" ID", "Text", "when"], [1, "first", day], [], [2, 42, "soon"], [3, None, True]]
    rows = [["Report"], [], *([None, *row] for row in table)]
    reading = read(workbook("a.xlsx", Notes=[["Read this first"]], Data=rows))
    assert (reading.texts, reading.ids) == (["first", "42", None], [1, 2, 3])
    assert reading.warned("'Data'", "'Notes'")
    assert reading.warned("row 3 as the header")
    kept = openpyxl.load_workbook(rewrite("a.xlsx", "b.xlsx", drop=[2]))["Data"]
    assert list(map(list, kept.values)) == [table[0], table[1], table[3]]


def test_text_stays_text_in_a_workbook(read, rewrite):
    texts = ["=1+1", "<r><t>x</t></r>", "http://example.org", "007", "a\r\nb", "_x000D_", " a "]
    rewrite({"id": [2**53 + 1] * len(texts), "text": texts}, "a.xlsx")
    assert read("a.xlsx").texts == texts
    assert read("a.xlsx").ids[0] == str(2**53 + 1)
    assert {cell.data_type for cell in openpyxl.load_workbook("a.xlsx").active["B"]} == {"s"}


def test_a_workbook_never_cuts_a_text_short(rewrite):
    with pytest.raises(DataError, match="32,767"):
        rewrite(["x" * 40_000], "a.xlsx")
    assert not list(Path().iterdir())


@pytest.mark.parametrize("format", ["parquet", "arrow", "jsonl", "txt"])
@pytest.mark.parametrize("rows", [6, 3000])
def test_few_or_many_rows_may_go(read, rewrite, format, rows):
    texts = [f"t{row}" for row in range(rows)]
    kinds = pa.array(list("xyz") * (rows // 3)).dictionary_encode()
    pq.write_table(pa.table({"text": texts, "kind": kinds}), "a.parquet")
    assert read(rewrite("a.parquet", f"b.{format}", drop=range(0, rows, 2))).texts == texts[1::2]


def test_sparks_far_dates_are_kept(rewrite):
    table = pa.table({"text": ["a"], "until": [datetime.datetime(9999, 12, 31)]})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert pq.read_table(rewrite("a.parquet", "b.parquet")) == table


def test_a_page_that_fails_its_checksum_is_refused(put, read):
    options = {"compression": "none", "write_statistics": False, "write_page_checksum": True}
    pq.write_table(pa.table({"text": ["oak shelf"]}), "a.parquet", **options)
    with pytest.raises(DataError, match="damaged"):
        read(put("b.parquet", Path("a.parquet").read_bytes().replace(b"oak", b"elm")))


@pytest.mark.parametrize("format", ["jsonl", "csv", "xlsx"])
def test_times_that_python_cannot_hold_become_text(read, rewrite, format):
    far, span = pa.array([3_000_000], pa.date32()), pa.array([90], pa.duration("s"))
    rewrite(pa.table({"text": ["a"], "far": far, "span": span}), f"a.{format}")
    assert read(f"a.{format}", text=["far", "span"]).texts == ["10183-09-21\n0:01:30"]


def test_a_full_disk_under_a_workbook_is_explained(rewrite, monkeypatch):
    def fail(*_arguments, **_options):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(zipfile.ZipFile, "write", fail)
    with pytest.raises(DataError, match=r"work files in .*: No space left.*TMPDIR"):
        rewrite(["a"], "a.xlsx")


def test_a_sheet_can_be_named(read):
    workbook("a.xlsx", Jan=[["id", "text"], [1, "kite"]], Feb=[["id", "text"], [2, "heron"]])
    assert read("a.xlsx").warned("'Jan', and not 'Feb'", "--sheet")
    chosen = read("a.xlsx", sheet="Dec|feb")
    assert (chosen.texts, chosen.warnings) == (["heron"], [])
    with pytest.raises(UsageError, match=r"no sheet 'Mar'\. Its sheets are 'Jan', 'Feb'"):
        read("a.xlsx", sheet="Mar")

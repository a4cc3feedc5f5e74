import csv
import io
import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.errors import DataError
from docsim.io import Corpus, Outputs

CELL = st.text(st.sampled_from('ab ,;\t"\n\r\1é今'), max_size=25)
TEXTS = ["The café, at last", 'She said "no"; twice', "Two lines\nof text"]
ROWS = [["id", "text", "kind"], *([str(n), text, "x"] for n, text in enumerate(TEXTS, 1))]


def spelled(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


@settings(max_examples=50)
@given(
    st.lists(st.tuples(CELL, CELL), max_size=6),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(4, 100),
)
def test_round_trip(put, read, rewrite, block_size, cells, delimiter, quoting, size):
    block_size(size)
    rows = [
        ["other", "id", "text"],
        *([other, str(n), text] for n, (other, text) in enumerate(cells)),
    ]
    put("a.csv", spelled(rows, delimiter=delimiter, quoting=quoting))
    assert read("a.csv").texts == [text for _, text in cells]
    kept = spelled(rows[:1] + rows[2:], delimiter=delimiter, quoting=quoting)
    assert rewrite("a.csv", "b.csv", drop=[0]).read_bytes() == kept.encode()
    lines = rewrite("a.csv", "b.jsonl").read_bytes().splitlines()
    assert [list(json.loads(line).values()) for line in lines] == rows[1:]


CLEAN = spelled(ROWS)


@pytest.mark.parametrize(
    ("content", "announced"),
    [
        (CLEAN, None),
        ("\ufeff" + CLEAN, None),
        (CLEAN.encode("utf-16"), None),
        (CLEAN.encode("utf-32"), None),
        (CLEAN.encode("utf-16-be"), "--encoding"),
        (CLEAN.encode("cp1252"), "cp1252"),
        (CLEAN.encode("mac-roman"), "mac-roman"),
        (CLEAN.replace("\r\n", "\r"), None),
        (CLEAN.replace("\r\n", "\r\r\n"), None),
        (CLEAN.replace("\r\n", ",,\r\n"), None),
        (CLEAN.replace("id,text", "ID, Text "), None),
        (CLEAN.replace('text",x', 'text" ,x'), None),
        (spelled(ROWS, delimiter=";"), "--delimiter"),
        (spelled(ROWS, delimiter="\t").encode("utf-16"), "--delimiter"),
        (spelled(ROWS, delimiter="\1", quoting=csv.QUOTE_ALL).replace("\1", ", "), None),
        ("sep=;\r\n" + spelled(ROWS, delimiter=";"), None),
        ("Summary\n\n" + CLEAN, "line 3 as the header"),
        ("Tickets, by day\nExported: today\n" + spelled(ROWS, delimiter=";"), "line 3"),
        ("Details,,More\n" + CLEAN, "line 2 as the header"),
        ("Title,Tickets,2031\n" + CLEAN, "line 2 as the header"),
    ],
)
def test_saved_in_other_ways(put, read, rewrite, content, announced):
    reading = read(put("a.csv", content))
    assert (reading.texts, reading.ids) == (TEXTS, ["1", "2", "3"])
    assert reading.warned(announced) if announced else not reading.warnings
    as_bytes = content.encode() if isinstance(content, str) else content
    assert rewrite("a.csv", "b.csv").read_bytes() == as_bytes


def test_empty_rows_are_not_documents(put, read):
    assert read(put("a.csv", '\nid,text\n\n1,a\n,\n"",""\n  \n2,\n,b\n')).texts == ["a", "", "b"]


@pytest.mark.parametrize(
    ("content", "texts", "flag"),
    [
        ('text\na, b\nc, d\n""\n"e\nf"\n', ["a, b", "c, d", "", "e\nf"], None),
        (
            "The first of them\nThe second of them\n",
            ["The first of them", "The second of them"],
            "--header",
        ),
        (
            "ham,see you at six\nspam,win a prize now\nham,on my way\n",
            ["see you at six", "win a prize now", "on my way"],
            "--header",
        ),
        (
            "1,comment,it was very good\n2,review,not for me\n",
            ["it was very good", "not for me"],
            "--header",
        ),
        (
            ",Beschreibung\n0,das ist gut\n1,das ist schlecht\n",
            ["das ist gut", "das ist schlecht"],
            "--text",
        ),
        (
            "No,What did you think of it?\n1,it was good\n2,it was bad\n",
            ["it was good", "it was bad"],
            "--text",
        ),
        (
            "msg,type\nhello to you,text\nsee this one,image\n",
            ["hello to you", "see this one"],
            "--text",
        ),
        ("word\napple\npear\n", ["apple", "pear"], "--no-header"),
    ],
)
def test_headers_and_their_absence(put, read, content, texts, flag):
    reading = read(put("a.csv", content))
    assert reading.texts == texts
    assert reading.warned(flag) if flag else not reading.warnings


def test_guesses_can_be_overridden(put, read):
    assert read(put("a.csv", "id,text\n1,a\n"), header=False, text="2").texts == ["text", "a"]
    assert read(put("a.csv", "what do you say\nno\n"), header=True).texts == ["no"]
    assert read(put("a.csv", "id:text\n1:a,b\n"), delimiter=":").texts == ["a,b"]
    assert read(put("a.csv", b"text\n\xe4\n"), encoding="cp1251").texts == ["д"]
    assert read(put("a.txt", "id,text\n1,a\n"), format="csv").texts == ["a"]


@pytest.mark.parametrize(
    "texts",
    [['"Stop" he said', "b"], ['"It began', "and went on", 'and ended"'], ['"open', 'a 5" disk']],
)
def test_tsv_without_quoting(put, read, texts):
    put("a.tsv", "id\ttext\n" + "".join(f"{n}\t{text}\n" for n, text in enumerate(texts)))
    assert read("a.tsv").texts == texts


def test_late_quotes_that_swallow_tsv_rows_are_reported(put, read):
    put("a.tsv", "id\ttext\n" + "1\ta\n" * 200 + '2\t"It began\n3\tand ended"\n')
    assert read("a.tsv").warned("line 202", "look like rows")


@pytest.mark.parametrize(
    ("row", "message"),
    [("2,a,b", "3 cells"), ("2", "1 cell "), ('2,"open', "quote is never closed")],
)
def test_bad_rows(put, read, row, message):
    put("a.csv", f'id,text\n1,"two\nlines"\n{row}\n3,"c"\n')
    with pytest.raises(DataError, match=f"a.csv, line 4: .*{message}"):
        read("a.csv")
    reading = read("a.csv", on_error="skip")
    assert (reading.texts, reading.skipped) == (["two\nlines", "c"], 1)


def test_a_row_may_lack_cells_that_are_not_wanted(put, read):
    reading = read(put("a.csv", "text,note\na,x\nb\n"))
    assert reading.texts == ["a", "b"]
    assert reading.warned("line 3", "fewer cells")


def test_added_columns_leave_the_users_cells_alone(put, rewrite):
    put("a.csv", 'Report\r\ntext;prediction;x\r\n=1+1;"a";1;;\r\né;b\r\n'.encode("cp1252"))
    extra = pa.table({"prediction": ["=A1", "é;"], "neighbors": [[1, 2], None]})
    assert rewrite("a.csv", "b.csv", extra=extra).read_bytes().decode("cp1252") == (
        "Report\r\ntext;prediction;x;prediction_2;neighbors\r\n"
        '=1+1;"a";1;\'=A1;[1, 2]\r\n'
        'é;b;;"é;";\r\n'
    )


def test_plain_text_is_a_document_a_line(put, read, rewrite):
    put("a.txt", '\ufeffone, "two"\r\n\r\nthree\u2028four\tfive\rsix')
    assert read("a.txt").texts == ['one, "two"', "three\u2028four\tfive", "six"]
    assert rewrite("a.txt", "b.txt", drop=[1]).read_bytes() == '\ufeffone, "two"\r\nsix'.encode()


def test_excels_unicode_text_is_a_table(put, read):
    put("a.txt", spelled(ROWS, delimiter="\t").encode("utf-16"))
    assert read("a.txt").texts == TEXTS
    assert len(read("a.txt", format="txt").texts) == 5


def test_rows_of_units_and_totals_are_pointed_out(put, read):
    reading = read(put("a.csv", "id,text,size\n,,kg\n1,a\0,2\nTotal,,2\n"))
    assert reading.texts == ["", "a\0", ""]
    assert reading.warned("line 2", "units")
    assert reading.warned("line 4", "totals")


@pytest.mark.parametrize(
    ("name", "content", "format", "expected"),
    [
        ("a.csv", "id,text\n1,a\n", "tsv", "id\ttext\n1\ta\n"),
        ("a.tsv", "id\ttext\n1\ta\n", "csv", "id,text\n1,a\n"),
        ("a.csv", "id\ttext\n1\t a\n", "tsv", "id\ttext\n1\t a\n"),
        ("a.csv", '"text"\n"a"\n', "jsonl", '{"text": "a"}\n'),
    ],
)
def test_the_format_of_standard_output_is_not_forced_on_a_table(
    put, capfd, name, content, format, expected
):
    corpus = Corpus(put(name, content), {"format": format})
    with Outputs(["-"], [corpus], format=format) as outputs:
        outputs.write_kept("-", corpus, np.ones(len(corpus.read()), bool))
    assert capfd.readouterr().out == expected

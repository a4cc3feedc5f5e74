import json
import math

import polars
import pyarrow as pa
import pytest

from docsim.errors import DataError, DocsimWarning, UsageError
from docsim.io import Corpus, as_numbers
from docsim.io.columns.selection import ColumnNames
from docsim.io.formats import jsonl
from tests.texts import CASES

PROSE = "a few words here"


@pytest.mark.parametrize(
    ("row", "announced"),
    [
        ({"title": "some other words", "text": PROSE}, False),
        ({"id": "x", "Body": PROSE, "lang": "en"}, False),
        ({"n": 1, "Beschreibung": PROSE, "lang": "de"}, True),
        ({"n": 1, "meta": {"body": PROSE}}, True),
    ],
)
def test_the_text_is_found(put, read, row, announced):
    reading = read(put("a.jsonl", json.dumps(row)))
    assert reading.texts == [PROSE]
    assert reading.warned("--text") == announced


@pytest.mark.parametrize(
    "row", [{"title": "a", "body": "b"}, {"left": PROSE, "right": PROSE}, {"a": 1, "b": 2}]
)
def test_doubt_lists_the_columns(put, read, row):
    with pytest.raises(UsageError, match=rf"columns are {', '.join(map(repr, row))}\. .*`text=`"):
        read(put("a.jsonl", json.dumps(row)))


def test_a_missing_column_is_named(put, read):
    with pytest.raises(UsageError, match=r"no column 'key'.*'text'.*`id=`"):
        read(put("a.csv", "text\na\n"), id="key")


def test_labels(put, read):
    put("a.csv", "text,class,topic\na, café ,x\nb,cafe\u0301,X\nc,,y\n")
    assert read("a.csv").labels is None
    assert read("a.csv", labels=True, label="class").labels == ["café", "café", None]
    assert read("a.csv", labels=True, label="topic").warned("'x' and 'X'")
    with pytest.raises(UsageError, match="`label=`"):
        read("a.csv", labels=True)


@pytest.mark.parametrize("ids", [[3, 1, 3], ["c", "a", "c"], [0.5, 1.0, 0.5]])
def test_repeated_ids_get_a_warning(read, ids):
    assert read({"id": ids, "text": list("xyz")}).warned("1 id is repeated", str(ids[0]))
    (warning,) = read({"id": [*ids[:2], None, None], "text": list("wxyz")}).warnings
    assert "2 of 4 rows have no id" in warning


def test_numbers():
    cells = pa.array([" 2 ", "1e3", "12,5", "1970-01-02", "", "n/a", None])
    numbers = as_numbers(cells, "score").tolist()
    assert numbers[:4] == [2, 1000, 12.5, 86400]
    assert all(map(math.isnan, numbers[4:]))
    assert as_numbers(pa.array([1, 2, 3], pa.int8())[1:], "score").tolist() == [2, 3]
    for doubtful in ("1,234", "high"):
        with pytest.raises(DataError, match=f"'score'.*{doubtful}"):
            as_numbers(pa.array([doubtful]), "score")
    assert as_numbers(pa.array(["1.200", "950"]), "score").tolist() == [1.2, 950]
    with pytest.raises(DataError, match="ask"):
        as_numbers(pa.array(["1.200", "unknown, ask"]), "score")
    with pytest.raises(DataError, match=r"1\.200"):
        as_numbers(pa.array(["1.200", "12,5"]), "score")


def test_a_name_with_alternatives_serves_inputs_that_differ(put, read):
    put("d/a.csv", "key,body,note\n1,kite,x\n")
    put("d/b.jsonl", '{"no": "2", "Note": "heron"}')
    put("d/c.csv", "key,body,body|note\n3,x,owl\n")
    reading = read("d", text="body|note", id="key|no")
    assert (reading.texts, reading.ids) == (["kite", "heron", "owl"], ["1", "2", "3"])


@pytest.mark.parametrize(
    ("row", "id", "announced"),
    [
        ({"_id": {"$oid": "5f"}}, "5f", False),
        ({"_id": {"$oid": "5f"}, "id": 7}, 7, False),
        ({"_id": {"shop": 1, "item": 2}}, 0, True),
        ({"uuid": "u", "doc_id": 7}, 0, True),
        ({"user": {"id": 7}, "topic": {"name": "x"}}, 0, False),
    ],
)
def test_the_id_is_found_or_the_doubt_is_told(put, read, row, id, announced):
    reading = read(put("a.jsonl", json.dumps(row | {"text": "a"})), labels=True)
    assert reading.ids == [id]
    assert reading.warned("could be the id", "`id=`") == bool(reading.warnings) == announced


@pytest.mark.parametrize("name", ["id", "uuid", "label"])
@pytest.mark.parametrize("form", ["objects", "lines", "lines with escaped keys"])
def test_fields_that_come_late_or_go_are_pointed_out(
    put, read, monkeypatch, block_size, name, form
):
    block_size(2000)
    monkeypatch.setattr(jsonl, "_SAMPLE_BYTES", 1)
    rows = [{"text": "a"}] * 300 + [{name: 5, "é" if "escaped" in form else "e": 1}]
    lines = put("a.jsonl", "\n".join(map(json.dumps, rows)))
    source, place = (rows, "item 300") if form == "objects" else (lines, "line 301")
    reading = read(source, labels=True)
    assert (reading.ids[-1], reading.labels) == (300, None)
    assert reading.warned(place, f"has the field {name!r}")
    assert reading.warned(place, "no field 'text'")


def test_a_remembered_column_is_missed_only_where_there_is_a_choice(recwarn):
    remembered = ColumnNames(text=("question",))
    Corpus(["a"], {}, remembered=remembered).read()
    assert not recwarn
    with pytest.warns(DocsimWarning, match="lacks the column 'question'.*`text=`"):
        Corpus([{"text": "a", "n": 1}], {}, remembered=remembered).read()


@pytest.mark.parametrize("options", [{"header": 0}, {"delimiter": 44}, {"encoding": 8}])
def test_options_of_the_wrong_type_are_refused(read, options):
    with pytest.raises(UsageError, match=next(iter(options))):
        read(["a"], **options)


@pytest.mark.parametrize("form", ["dictionaries", "jsonl", "json", "arrow", "pandas", "polars"])
def test_a_name_leads_through_lists(put, read, form):
    def turn(content, *words):
        return {"role": "user", "content": content, "parts": [{"word": word} for word in words]}

    chats = [[turn("kite", "a", "b"), turn(None), turn("heron", "c")], [], None, [turn("owl")]]
    rows = [{"body": PROSE, "log": {"turns": turns}} for turns in chats]
    table = pa.Table.from_pylist(rows)
    source = {
        "dictionaries": rows,
        "jsonl": put("a.jsonl", "\n".join(map(json.dumps, rows))),
        "json": put("a.json", json.dumps(rows)),
        "arrow": table,
        "pandas": table.to_pandas(),
        "polars": polars.from_arrow(table),
    }[form]
    assert read(source, text="log.turns.content").texts == ["kite\nheron", None, None, "owl"]
    assert read(source, text="log.turns.parts.word").texts == ["a\nb\nc", None, None, None]
    assert read(source).texts == [PROSE] * 4
    assert read(source, columns=["log.turns.role"]).columns["log.turns.role"][3] == ["user"]
    with pytest.raises(DataError, match="holds a list"):
        read(source, text="log.turns.parts")


def test_plain_turns_beside_turns_with_parts_are_not_lost(put, read):
    turns = [{"content": [{"text": "kite"}, {"image": "a.png"}]}, {"content": "heron"}]
    rows = [{"turns": turns}, {"turns": turns[1:]}]
    for source in (rows, put("a.jsonl", "\n".join(map(json.dumps, rows)))):
        reading = read(source, text="turns.content.text")
        assert (reading.texts, reading.warnings) == (["kite\nheron", "heron"], [])


@pytest.mark.parametrize(
    ("name", "start"), [("spam_like.csv", "message number 0"), ("s140_like.csv", "Why is the sky")]
)
def test_nearly_empty_columns_and_dates_are_no_text(read, name, start):
    assert read(CASES / name).texts[0].startswith(start)


@pytest.mark.parametrize(
    "aside",
    [
        "Monday, March 3rd 2031 at 2:15 PM CET",
        "Montag, 3. März 2031 um 14:15 Uhr",
        '{"name": "search the web for a page"}',
    ],
)
def test_times_and_json_do_not_compete_with_prose(read, aside):
    assert read([{"a": aside, "b": PROSE}]).texts == [PROSE]


def test_keywords_are_no_ids(read):
    reading = read(CASES / "wos_id.csv")
    assert reading.ids == [0, 1, 2]
    assert reading.warned("'ID' holds keywords", "--id")
    assert read(CASES / "wos_id.csv", id="ID").ids == ["GROWTH; MODEL"] * 3
    titles = ["The red kite", "A grey heron"]
    assert read({"id": titles, "text": ["a", "b"]}).ids == titles


def test_a_placeholder_is_never_taken_silently(read):
    rows = [{"sku": f"A{n}", "description": "None available yet"} for n in range(5)]
    assert read(rows).warned("'description', in which most of the first rows are alike")
    chats = [{"title": "New chat", f"node{n}": {"parts": [PROSE]}} for n in range(5)]
    with pytest.raises(UsageError, match="several columns that could be the text"):
        read(chats)

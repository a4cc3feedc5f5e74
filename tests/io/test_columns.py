import json
import math

import pyarrow as pa
import pytest

from docsim.errors import DataError, UsageError
from docsim.io import as_numbers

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
    "row", [{"question": "a", "answer": "b"}, {"left": PROSE, "right": PROSE}, {"a": 1, "b": 2}]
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
    assert not read({"id": [*ids[:2], None, None], "text": list("wxyz")}).warnings


def test_numbers():
    cells = pa.array([" 2 ", "1e3", "12,5", "1970-01-02", "", "n/a", None])
    numbers = as_numbers(cells, "score").tolist()
    assert numbers[:4] == [2, 1000, 12.5, 86400]
    assert all(map(math.isnan, numbers[4:]))
    assert as_numbers(pa.array([1, 2, 3], pa.int8())[1:], "score").tolist() == [2, 3]
    for doubtful in ("1,234", "high"):
        with pytest.raises(DataError, match=f"'score'.*{doubtful}"):
            as_numbers(pa.array([doubtful]), "score")

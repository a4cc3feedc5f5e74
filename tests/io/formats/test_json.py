import gzip
import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.errors import DataError, UsageError

TEXT = st.text(st.sampled_from('ab "\\/\n\r\t\0é\u2028今🙂{}[],:'), max_size=30)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=5,
)
ROWS = st.lists(st.fixed_dictionaries({"other": VALUES, "text": TEXT | st.none()}), max_size=6)


@settings(max_examples=40)
@given(ROWS, st.booleans(), st.sampled_from(["\n", "\r\n", "\r", "\n \n"]), st.integers(4, 200))
def test_lines_round_trip(put, read, rewrite, block_size, rows, escaped, ending, size):
    block_size(size)
    lines = [json.dumps(row, ensure_ascii=escaped) for row in rows]
    put("a.jsonl", "".join(line + ending for line in lines))
    assert read("a.jsonl").texts == [row["text"] for row in rows]
    kept = "".join(line + ending.removesuffix(" \n") for line in lines[1:])
    assert rewrite("a.jsonl", "b.jsonl", drop=[0]).read_bytes() == kept.encode()


@settings(max_examples=40)
@given(ROWS, st.sampled_from([None, 2]), st.integers(4, 200))
def test_lists_round_trip(put, read, rewrite, block_size, rows, indent, size):
    block_size(size)
    content = json.dumps(rows, indent=indent, ensure_ascii=False)
    assert read(put("a.json", content)).texts == [row["text"] for row in rows]
    assert rewrite("a.json", "b.json").read_bytes() == content.encode()
    lines = rewrite("a.json", "b.jsonl", drop=[0]).read_bytes().splitlines()
    assert json.dumps(list(map(json.loads, lines))) == json.dumps(rows[1:])
    assert json.dumps(json.loads(rewrite("b.jsonl", "c.json").read_bytes())) == json.dumps(rows[1:])


def test_scanner_accepts_what_python_accepts(put, read):
    seed = r'{"a":[1,-0.5e+3,true,null,{"b":[]},{}],"text":"x\u00e9\ud83d\ude42\n\\ word","c":NaN}'
    choose, lines, expected = random.Random(0), [seed], [json.loads(seed)["text"]]
    for _ in range(8_000):
        line = list(seed)
        for _ in range(choose.randint(1, 2)):
            at = choose.randrange(len(line))
            line[at : at + choose.randint(0, 2)] = choose.choice([*'{}[]",:\\01-+.eEud \t', ""])
        lines.append("".join(line))
        try:
            text = json.loads(lines[-1]).get("text")
        except ValueError:
            continue
        expected.append(text and text.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
    reading = read(put("a.jsonl", "\n".join(lines)), text="text", on_error="skip")
    assert reading.texts == expected
    assert reading.skipped == len(lines) - len(expected) > 2000


@pytest.mark.parametrize("odd", ["", '{"text":"x","text":"y"}', r'{"t\u0065xt":"y"}'])
def test_values_are_the_same_on_the_slow_path(put, read, odd):
    lines = ['{"id":1,"text":1.10}', '{"id":-22,"text":true}', '{"text":NaN}', r'{"text":"\udc00"}']
    reading = read(put("a.jsonl", "\n".join([*lines, odd])))
    assert reading.texts == ["1.10", "true", None, "\ufffd", *["y"] * bool(odd)]
    assert reading.ids[:3] == [1, -22, None]


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([9007199254740993, -5], None),
        ([2**63 - 1, -(2**63)], None),
        ([2**64 - 1, 1], None),
        (["007", None], None),
        ([1.5, 2.0], None),
        ([2**70, 1], [str(2**70), "1"]),
        ([1, "b"], ["1", "b"]),
        ([9007199254740993, 0.5], ["9007199254740993", "0.5"]),
    ],
)
@pytest.mark.parametrize("size", [10, 1000])
def test_ids_keep_their_type(put, read, block_size, ids, expected, size):
    block_size(size)
    put("a.jsonl", "".join(json.dumps({"id": id, "text": "a"}) + "\n" for id in ids))
    assert read("a.jsonl").ids == (expected or ids)


def test_nested_and_joined_fields(put, read):
    rows = [
        {"meta": {"body": "b", "v": [1, 2.5]}, "title": "t", "x": {"body": "no"}},
        {"meta": None, "title": "u", "body": "no"},
        {"meta": [{"body": "listed"}], "a.b": "dotted"},
    ]
    put("a.jsonl", "\n".join(map(json.dumps, rows)))
    reading = read("a.jsonl", text=["title", "meta.body"], columns=["meta.v", "a.b"])
    assert reading.texts == ["t\nb", "u", "listed"]
    assert reading.columns == {"meta.v": [[1, 2.5], None, None], "a.b": [None, None, "dotted"]}


def test_a_named_field_may_first_appear_late(put, read):
    put("a.jsonl", '{"text":"a"}\n' * 500 + '{"text":"b","quality":3}')
    assert read("a.jsonl", columns=["quality"]).columns["quality"][-2:] == [None, 3]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.json", '{"text": "a"}\n{"text": "b"}\n'),
        ("a.jsonl", '[{"text": "a"},\n {"text": "b"},\n]'),
        ("a.json", '["a", "b"]'),
        ("a.jsonl", '"a"\n"b"\n'),
        ("a.json", '{"version": [1], "data": [{"text": "a"}, {"text": "b"}], "next": null}'),
        ("a.json", '{\n "data": [\n  {"text": "a"},\n  {"text": "b"}\n ]\n}\n'),
        ("a.json", '{"by": [{"name": "Al"}], "data": [{"text": "a"}, {"text": "b"}]}'),
        ("a.csv", '{"text": "a"}\n{"text": "b"}\n'),
        ("a", '{"text": "a"}\n{"text": "b"}\n'),
    ],
)
def test_shapes_of_json(put, read, rewrite, name, content):
    assert read(put(name, content)).texts == ["a", "b"]
    assert read(rewrite(name, "b.json", drop=[0])).texts == ["b"]
    assert read(rewrite(name, "b.jsonl", drop=[1])).texts == ["a"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"text":"a"}\n\n{"text":"b"', "line 3: not valid JSON"),
        ("a.jsonl", 'oops\n{"text":"a"}', "line 1: not valid JSON"),
        ("a.jsonl", '{"text":"a"}\r\n[1]', "line 2: the record is not a JSON object"),
        ("a.jsonl", '{"text":"a"}\n{"text":["b"]}', "line 2: 'text' holds a list"),
        ("a.jsonl", '{"text":"a"}\n{"text":"b"}{"text":"c"}', "line 2: not valid JSON"),
        ("a.jsonl", '{"text":"é é"}\n'.encode() + b'{"text":"\xff"}', "line 2: not valid utf-8"),
        ("a.json", '[\n{"text":"a"},\n{"text":\nb}\n]', "line 3: not valid JSON"),
        ("a.json", '[\n{"text":"a"},\n{"text":"b', "line 3: the JSON list is never closed"),
        ("a.json", '[\n{"text":"a"}\n]\n[{"text":"b"}]', "line 3: more follows"),
    ],
)
def test_bad_rows_stop_or_are_skipped(put, read, name, content, message):
    with pytest.raises(DataError, match=f"{name}, {message}"):
        read(put(name, content))
    reading = read(name, on_error="skip")
    assert (len(reading.texts), reading.skipped) == (1, 1)
    assert reading.warned(message)


def test_objects_spread_over_lines_are_refused(put, read):
    with pytest.raises(DataError, match="jq -c"):
        read(put("a.jsonl", '{\n  "text": "a"\n}\n{\n  "text": "b"\n}\n'))


def test_records_without_fields_are_refused(put, read):
    with pytest.raises(UsageError, match="`text=`"):
        read(put("a.jsonl", "{}\n{}\n"))


def test_nesting_is_limited(put, read):
    def nested(depth):
        return put("a.jsonl", '{"text":"a","x":' + "[" * depth + "]" * depth + "}")

    assert read(nested(199)).texts == ["a"]
    for depth in (200, 1_000_000):
        with pytest.raises(DataError, match=r"line 1: .* 200 levels"):
            read(nested(depth))


@pytest.mark.parametrize("size", [16, 1 << 20])
def test_record_size_is_limited(put, read, block_size, size):
    block_size(size)
    put("a.jsonl", '{"text":"a"}\n{"text":"' + "x" * 500 + '"}\n{"text":"b"}\noops')
    with pytest.raises(DataError, match=r"line 2: .*`max_record_size=`"):
        read("a.jsonl", max_record_size=100)
    reading = read("a.jsonl", max_record_size=100, on_error="skip")
    assert (reading.texts, reading.skipped) == (["a", "b"], 2)
    assert reading.warned("line 4")


@pytest.mark.parametrize(("name", "start"), [("a.jsonl", b'{"text":"'), ("a.csv", b'text\n"')])
def test_a_compressed_giant_is_refused_before_its_end(put, read, name, start):
    # Reading to the end would find the damage instead.
    put(name + ".gz", gzip.compress(start) + gzip.compress(b"x" * (1 << 20)) * 50 + b"damage")
    with pytest.raises(DataError, match="larger than 5 MB"):
        read(name + ".gz", max_record_size="5MB")


def test_a_record_without_the_text_field_is_pointed_out(put, read):
    reading = read(put("a.jsonl", '{"text":"a"}\n{"text":null}\n{"body":"c"}\n{"body":"d"}\n'))
    assert reading.texts == ["a", None, None, None]
    assert len(reading.warnings) == 1
    assert reading.warned("line 3", "no field 'text'")

"""Trimmed rows keep all but the text that was cut, in every format and container."""

import gzip
import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest

import docsim
from tests.texts import read_jsonl, write_jsonl
from tests.trimming.test_cuts import random_texts

TEXTS = ["one two three", "mine one two three end", "One two three.", None]
TRIMMED = ["one two three", "mine  end", "", None]
UNIT = ("--unit", "words:3")

# What lies between « and » is cut.
FILES = {
    "spelling.jsonl": (
        '{"text":"caf\\u00e9 two three", "n":1.50}\r\n'
        '{ "x":{"text":1e3} , "text" : "\\ud83d\\ude00\\/\\\\ «café\\ntwo three» \\u00E9"}\r\n'
        '{"text":"old","te\\u0078t":"\\ud800 x «café two three»","id":null}'
    ),
    "list.json": '{"data": [\n {"text": "a b c"},\n {"text": "x\\t«a b c»"}\n], "v": 1}',
    "strings.jsonl": '"a b c"\n"«a b c» \\"y\\""\n',
    "cells.csv": 'id;text;n\r\n1;a b c;01\r\n2;"x ""y"";\n«""a"" b c» z";"02"\r\n3;w «a b c»;\r\n',
    "cells.tsv": "text\tn\na b c\t1\nx «a b c»\t2\n",
    "lines.txt": "a b c\r\né «a b c» y\r\n«a b c»\r\nlast «a b c»",
    "labelled.txt": "ham\tw x y a b c\nham\tp q r «a b c»\nspam\t«a b c» s t u\nham\tk l m n o\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_every_other_byte_stays(cli, name, encoding):
    parts = FILES[name].replace("»", "«").split("«")
    Path(name).write_bytes("".join(parts).encode(encoding))
    cli("trim", name, *UNIT, "-o", f"out-{name}")
    assert Path(f"out-{name}").read_bytes() == "".join(parts[::2]).encode(encoding)


@pytest.mark.parametrize("name", ["ascii.jsonl", "in.csv", "in.parquet", "in.xlsx"])
def test_files_get_the_cuts_that_texts_do(tmp_path, name):
    texts = [f'{random.Random(at).choice("😀xé")}"{it}.' for at, it in enumerate(random_texts(5))]
    texts = [text.replace("\r", "") for text in texts]
    frame, path = pd.DataFrame({"id": range(len(texts)), "text": texts}), tmp_path / name
    if name == "ascii.jsonl":
        write_jsonl(path, frame.to_dict("records"))
    else:
        getattr(frame, f"to_{path.suffix[1:].replace('xlsx', 'excel')}")(path, index=False)
    result, expected = docsim.trim(path, unit="words:3"), docsim.trim(texts, unit="words:3").texts
    assert result.texts == expected != texts
    result.write(tmp_path / f"out-{name}")
    again = docsim.trim(tmp_path / f"out-{name}", unit="words:999").texts
    assert [text or "" for text in again] == expected


def test_a_cell_is_quoted_if_it_would_be_misread(cli):
    Path("in.csv").write_text('text\n中文字\n中文字\n中文字 "x y\n')
    cli("trim", "in.csv", *UNIT, "-o", "out.csv")
    assert Path("out.csv").read_text() == 'text\n中文字\n""\n" ""x y"\n'


@pytest.mark.parametrize(
    "type", [pa.string(), pa.string_view(), pa.binary(), pa.dictionary(pa.int8(), pa.string())]
)
@pytest.mark.parametrize("nested", [False, True])
def test_a_table_keeps_its_schema(cli, type, nested):
    def table(texts):
        column = pa.array(texts, type)
        if nested:
            column = pa.StructArray.from_arrays([pa.array(range(4)), column], ["n", "body"])
        return pa.table({"n": pa.array(range(4), pa.uint8()), "doc": column}, metadata={"a": "b"})

    with pa.ipc.new_file("in.arrow", table(TEXTS).schema) as writer:
        writer.write_table(table(TEXTS))
    cli("trim", "in.arrow", *UNIT, "--text", "doc.body" if nested else "doc", "-o", "out.arrow")
    written = pa.ipc.open_file("out.arrow").read_all()
    assert written.schema.equals(table(TEXTS).schema, check_metadata=True)
    assert written.to_pylist() == table(TRIMMED).to_pylist()


def test_partitions_stay_in_their_folders(cli):
    for year, texts in ((2020, TEXTS[:1]), (2021, TEXTS[1:])):
        Path(f"in/year={year}").mkdir(parents=True)
        parquet.write_table(pa.table({"text": texts}), f"in/year={year}/part.parquet")
    cli("trim", "in", *UNIT, "-o", "out/")
    assert parquet.read_table("out")["text"].to_pylist() == TRIMMED


def test_text_files_keep_their_encoding(cli):
    def contents(text):
        return {"a.txt": b"a b c\r\n", "b.md": text.encode("utf-16"), "c.txt": text[1:].encode()}

    Path("in").mkdir()
    for name, content in contents("é\r\na b c\r\n").items():
        Path("in", name).write_bytes(content)
    Path("in/d.txt.gz").write_bytes(gzip.compress(b"d a b c"))
    cli("trim", "in", *UNIT, "--drop-empty", "-o", "out/")
    written = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    assert gzip.decompress(written.pop("d.txt.gz")) == b"d "
    assert written == {name: it for name, it in contents("é\r\n\r\n").items() if name != "c.txt"}


def test_empty_rows_are_dropped_only_on_request(cli):
    lines = Path(write_jsonl("in.jsonl", TEXTS)).read_bytes()
    kept = cli("trim", "-", *UNIT, stdin=lines)
    assert [json.loads(line)["text"] for line in kept.stdout.splitlines()] == TRIMMED
    assert "1 row with no text left, kept" in kept.stderr
    summary = json.loads(
        cli("trim", "in.jsonl", *UNIT, "--drop-empty", "-o", "o.jsonl", "--json").stdout
    )
    assert [row["text"] for row in read_jsonl("o.jsonl")] == [*TRIMMED[:2], None]
    assert (summary["trimmed"], summary["emptied"], summary["dropped"]) == (2, 1, 1)


def test_skipped_rows_do_not_shift_the_cuts(cli):
    Path("in.jsonl").write_text('{"text": "a b c"}\nbroken\n{"text": "x a b c"}\n')
    cli("trim", "in.jsonl", *UNIT, "--on-error", "skip", "--skipped", "bad.jsonl", "-o", "o.jsonl")
    assert read_jsonl("o.jsonl") == [{"text": "a b c"}, {"text": "x "}]
    assert [row["record"] for row in read_jsonl("bad.jsonl")] == ["broken"]


def ris(title):
    return f"TY  - JOUR\nTI  - {title}\nAB  - {title} a b c\nER  - \n\n"


CHAT = json.dumps({"note": "a b c", "messages": [{"role": "user", "content": "Hi there"}]}) + "\n"
SPELLED = json.dumps({"note": "a b c", "chat": '[{"role": "user", "content": "Hi"}]'}) + "\n"


@pytest.mark.parametrize(
    ("files", "refused", "told", "remedy"),
    [
        ({"a.jsonl": CHAT * 2}, "-o o.jsonl", "rewrite 'messages'", "--text note"),
        ({"a.jsonl": CHAT * 2}, "-o o.jsonl --text messages.content", "--text", "--text note"),
        ({"a.jsonl": SPELLED * 2}, "-o o.jsonl --text chat", "rewrite 'chat'", "--text note"),
        ({"a.csv": "p,q\nx,a b c\ny,a b c\n"}, "-o o.csv --text p --text q", "each", "--text q"),
        ({"a.ris": ris("X") + ris("Y")}, "-o o.jsonl", "abstract", "--text abstract"),
        ({"a.ris": ris("X") + ris("Y")}, "-o o.ris --text abstract", ".jsonl", "--text abstract"),
        ({"a.html": "<p>a b c</p>", "b.html": "<p>x a b c</p>"}, "-o o/", ".jsonl", ""),
        ({"a.txt": "__label__x a b c\n__label__y d a b c\n"}, "-o o.txt", ".jsonl", ""),
    ],
)  # fmt: skip
def test_other_texts_are_refused_with_a_remedy_that_works(cli, files, refused, told, remedy):
    for name, content in files.items():
        Path(name).write_text(content)
    assert told in cli("trim", *files, *UNIT, *refused.split(), code=2).stderr
    assert sorted(path.name for path in Path().iterdir()) == list(files)
    cli("trim", *files, *UNIT, *remedy.split(), "-o", "o.jsonl")
    assert ["a b c" in str(row) for row in read_jsonl("o.jsonl")] == [True, False]


def test_an_input_is_never_an_output(cli):
    write_jsonl("in.jsonl", TEXTS)
    for flag in ("-o", "--cuts"):
        assert (
            "inputs are never changed" in cli("trim", "in.jsonl", flag, "in.jsonl", code=2).stderr
        )


@pytest.mark.parametrize(
    "make",
    [
        list,
        tuple,
        lambda texts: np.array(texts, object),
        lambda texts: [{"text": text, "n": 1} for text in texts],
        lambda texts: {"text": list(texts), "n": [1] * len(texts)},
        lambda texts: pd.Series(texts, index=list("dcba")[: len(texts)], name="body"),
        lambda texts: pd.DataFrame({"text": texts, "n": 1}, index=[7] * len(texts)),
        lambda texts: pd.DataFrame({"text": pd.Categorical(texts)}),
        lambda texts: pl.DataFrame({"text": texts, "n": 1}),
        lambda texts: pl.Series("body", texts),
        lambda texts: pa.table({"text": texts}),
        lambda texts: pa.chunked_array([texts[:1], texts[1:]]),
    ],
)
def test_apply_gives_a_trimmed_copy_of_the_same_type(make):
    data = make(TEXTS)
    trimmed = docsim.trim(data, unit="words:3").apply(data)
    assert type(trimmed) is type(data)
    for found, expected in ((trimmed, make(TRIMMED)), (data, make(TEXTS))):
        assert (
            found == expected if isinstance(data, pa.ChunkedArray) else str(found) == str(expected)
        )


def test_apply_and_write_refuse_other_data(tmp_path):
    result = docsim.trim(iter(TEXTS), unit="words:3", drop_empty=True)
    assert result.texts == result.apply(TEXTS) == [*TRIMMED[:2], None]
    with pytest.raises(docsim.DataError, match="not the texts"):
        result.apply(TEXTS[::-1])
    with pytest.raises(docsim.UsageError, match="in memory"):
        result.write(tmp_path / "out.jsonl")
    result = docsim.trim(write_jsonl(tmp_path / "in.jsonl", TEXTS))
    write_jsonl(tmp_path / "in.jsonl", TEXTS[:2])
    with pytest.raises(docsim.DataError, match="Run trim again"):
        result.write(tmp_path / "out.jsonl")


def test_a_run_that_cuts_nothing_suggests_smaller_units(cli):
    Path("mail.csv").write_text('text\n"Hello\n\nSent by phone"\n"Bye\n\nSent by phone"\n')
    assert "--unit paragraph" in cli("trim", "mail.csv").stderr
    said = cli("trim", "mail.csv", "--unit", "paragraph").stderr
    assert "Trimmed 1 of 2" in said
    assert [line.split()[1] for line in said.splitlines() if "Try" in line] == ["--min-words"]

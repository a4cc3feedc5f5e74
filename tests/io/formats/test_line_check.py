import gzip
import io
import pickle
import re
import sqlite3
import subprocess
import sys
import tarfile
import textwrap
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from docsim.errors import DataError, UsageError

PROSE = (
    "The river rose in the night, and by morning the lower field was gone. Nobody had moved the "
    "sheep, so we took the boat out before breakfast. It was slow work, and the dog would not sit "
    "still. By noon we had them all on the bank, wet and cross, and the rain had started again. "
)
CODE = "import os\n\ndef size(path):\n    found = os.stat(path)\n    return found.st_size\n"


def zipped(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "<a/>")
    return content.getvalue()


def tarred():
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.txt"))
    return gzip.compress(content.getvalue())


def database():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("create table a (text)")
        return connection.serialize()


REFUSED = {
    "SQLite": database(),
    "Word document": zipped("word/document.xml"),
    "zip archive": zipped("a.txt"),
    "tar archive": tarred(),
    "Word 97": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
    + bytes(600)
    + "WordDocument".encode("utf-16-le"),
    "pickle": pickle.dumps(["oak", "elm"]),
    "7z": b"7z\xbc\xaf\x27\x1c\x00\x04",
    "RAR": b"Rar!\x1a\x07\x01\x00",
    "PDF": b"%PDF-1.7\n1 0 obj\n",
    "XML": b"<rows>\n  <row>oak</row>\n</rows>\n",
    "Python dictionaries": b"{'text': 'oak'}\n{'text': 'elm'}\n",
    "subtitles": b"WEBVTT\n\n00:01.000 --> 00:02.000\nYes.\n",
    "FASTA": b">a\nACGTACGTACGT\nACGT\n>b\nACGTACGTACGT\n",
    "CoNLL": b"-DOCSTART- -X- O O\n\nOaks NNS B-NP O\n",
    "email": b"From: a@example.org\nSubject: Oak\n\nHello.\n",
    "spread over several lines": b'{\n  "text": "oak"\n}\n',
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refused_by_its_right_name(put, read, kind):
    for source in (put("a.txt", REFUSED[kind]), io.BytesIO(REFUSED[kind])):
        with pytest.raises(DataError, match=kind):
            read(source)


def test_the_remedy_for_python_dictionaries_works(put, read):
    with pytest.raises(DataError) as refusal:
        read(put("a.jsonl", "{'text': \"it's\", 'seen': True}\n\n{'text': 'elm'}\n"))
    program = re.search(r'python -c "(.*)"', str(refusal.value))[1]
    run = subprocess.run(
        [sys.executable, "-c", program], input=Path("a.jsonl").read_bytes(), capture_output=True
    )
    assert read(put("b.jsonl", run.stdout)).texts == ["it's", "elm"]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (textwrap.fill(PROSE * 2, 60), "wrapped"),
        (CODE, "source code"),
        ("Oaks NNS O\ngrow VBP O\n\nElms NNS O\ndie VBP O\n", "CoNLL"),
        ("Title: Oak\nYear: 2020\n\nTitle: Elm\nYear: 2020\n", "records of several lines"),
        ("Row the boat\nDown the stream\n\n" * 3, "paragraphs"),
    ],
)
def test_doubtful_lines_get_a_warning(put, read, content, kind):
    assert read(put("a.txt", content)).warned(kind, "--format files")
    assert not read("a.txt", format="txt").warnings


def test_code_is_never_advised_to_be_read_as_lines(put, read):
    with pytest.raises(UsageError, match="source code") as refusal:
        read(put("a.code", CODE))
    assert "txt" not in str(refusal.value)


@pytest.mark.parametrize(
    "content",
    [
        PROSE.replace(". ", ".\n"),
        PROSE.replace(". ", ".\n\n"),
        "<p>Oak shelf</p>\n<p>Elm desk</p>\n<p>Ash stool</p>\n",
        "From here it is a mile\nPT is short for part time\n@desk thanks (really)\n",
        "Where is my card?\tWo ist meine Karte?\nIt was declined.\tSie wurde abgelehnt.\n" * 2,
    ],
)
def test_ordinary_lines_are_read_in_silence(put, read, content):
    reading = read(put("a.txt", content))
    assert (reading.texts, reading.warnings) == (list(filter(None, content.split("\n"))), [])


def test_json_lines_called_txt_are_read_as_json(put, read, rewrite):
    content = '{"id": 1, "text": "oak"}\n{"id": 2, "text": "elm"}\n'
    assert read(put("a.txt", content)).texts == ["oak", "elm"]
    assert rewrite("a.txt", "b.txt").read_text() == content


def test_a_table_that_starts_like_json_can_be_read_as_told(put, read):
    put("a.tsv", '{"a": 1}\toak\n')
    assert read("a.tsv", delimiter="tab", header=False, text="2").texts == ["oak"]

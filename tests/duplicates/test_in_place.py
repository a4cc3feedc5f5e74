"""Texts that stay in their files give what stored texts give."""

import csv
import gzip
import io
import json
import os
import random
from types import SimpleNamespace

import numpy as np
import pytest

import docsim
from docsim.duplicates import pipeline
from docsim.duplicates.api import Destinations, run_dedupe
from docsim.duplicates.run import Run
from docsim.duplicates.stores import in_place
from docsim.errors import DataError
from docsim.execution import workspace
from docsim.io import Paths
from docsim.io.formats import streams as stream
from docsim.methods import MethodSpec
from docsim.options import RunOptions
from tests.texts import words

pytestmark = pytest.mark.filterwarnings("ignore")

ROWS = 120
OPTIONS = {"shingle": "word:2", "on_error": "skip", "max_record_size": 3000}


def some_texts(ending='é "ü"'):
    chance = random.Random(1)
    return [
        f"{words(1, 25, f't{chance.randrange(60)}x')} {row % 3} {ending}" for row in range(ROWS)
    ]


def json_lines(texts, end="\n"):
    rows = ({"id": row, "text": text} for row, text in enumerate(texts))
    return "".join(json.dumps(row, ensure_ascii=False) + end for row in rows)


def table(texts):
    csv.writer(file := io.StringIO()).writerows([("id", "text"), *enumerate(texts)])
    return file.getvalue()


def with_bad_rows():
    lines = json_lines([*some_texts()[:-2], None, ""]).encode().splitlines(keepends=True)
    for at, bad in {20: b"{broken\n", 40: b" \n\n", 60: b"x" * 9000 + b"\n", 80: b"\xff\n"}.items():
        lines.insert(at, bad)
    return b"".join(lines)


LINES = json_lines(some_texts()).encode()
FILES = {
    "plain.jsonl": LINES,
    "marked.jsonl": json_lines(some_texts(), "\r\n").rstrip().encode("utf-8-sig"),
    "bad.jsonl": with_bad_rows(),
    "list.json": json.dumps({"data": [{"text": it} for it in some_texts()]}, indent=1).encode(),
    "quoted.csv": table(some_texts("one,\ntwo é")).encode("utf-8-sig"),
    "lines.txt": "\n".join(some_texts()).encode(),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (stream, in_place):
        monkeypatch.setattr(module, "BLOCK_SIZE", 2048)


def written(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in files]


def outcome(paths, ending, **options):
    """All that a run gives, and the number of rows whose texts stayed in place."""
    files = [paths[0].with_name(f"{name}{ending}") for name in ("kept", "removed")]
    options |= OPTIONS
    source = Paths(list(map(str, paths)))
    result = run_dedupe(source, RunOptions(**options), Destinations(*map(str, files)))
    spec = MethodSpec.of("dedupe", options)
    with Run(source, spec, RunOptions(**options), row_paths=[str(files[0])]) as run:
        rows = pipeline.hash_rows(run).rows
        texts = [rows.texts(np.arange(0, len(result), step)).to_pylist() for step in (1, 7)]
    assert result.summary["removed"] > 10
    places = rows.stored[-1].places
    given = result.to_arrow().to_pylist(), texts, [file.read_bytes() for file in files]
    return given, places.count if places else 0


def rows_in_place(monkeypatch, paths, ending, **options):
    given, count = outcome(paths, ending, **options)
    monkeypatch.setattr(in_place, "_MAX_FILES", 0)
    assert outcome(paths, ending, **options) == (given, 0)
    return count


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("is_converted", [False, True])
def test_each_format(tmp_path, monkeypatch, name, is_converted):
    paths = written(tmp_path, {name: FILES[name]})
    assert rows_in_place(monkeypatch, paths, ".tsv" if is_converted else paths[0].suffix) == ROWS


@pytest.mark.parametrize("is_bare", [False, True])
def test_conversations_and_their_fields(tmp_path, monkeypatch, is_bare):
    def turns(row, text):
        return [
            {"role": "user", "content": text},
            {"role": "assistant", "x": [row % 2], "text": "Yes"},
        ]

    chats = (turns(row, text[:-8]) for row, text in enumerate(some_texts()))
    lines = [json.dumps(chat if is_bare else {"messages": chat}) for chat in chats]
    paths = written(tmp_path, {"a.jsonl": "\n".join([*lines[:9], "{broken", *lines[9:]]).encode()})
    summary = run_dedupe(paths[0], RunOptions(**OPTIONS), Destinations()).summary
    assert summary["held_back"] > 10
    assert rows_in_place(monkeypatch, paths, ".jsonl") == ROWS


def test_several_files(tmp_path, monkeypatch):
    files = {"a.jsonl": FILES["marked.jsonl"], "b.jsonl": b"", "c.jsonl": FILES["bad.jsonl"]}
    assert rows_in_place(monkeypatch, written(tmp_path, files), ".jsonl", threads=1) == 2 * ROWS


def test_long_runs_of_rows_are_written_in_parts(tmp_path, monkeypatch):
    paths = written(tmp_path, {"a.jsonl": LINES})
    expected = outcome(paths, ".jsonl")
    monkeypatch.setattr(stream, "_WRITE_BYTES", 300)
    assert outcome(paths, ".jsonl") == expected


def test_writes_end_on_aligned_offsets_of_the_output(monkeypatch):
    monkeypatch.setattr(stream, "_WRITE_BYTES", 8)
    pieces = []
    write = stream.encoding_writer(SimpleNamespace(write=lambda it: pieces.append(bytes(it))), [])
    for data in (b"abc", b"0123456789012345", b"", b"uvwxyz"):
        write(data)
    assert list(filter(None, pieces)) == [b"abc", b"01234", b"56789012", b"345", b"uvwxy", b"z"]


def test_places_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "BASE_MEMORY", 100_000_000)
    paths = written(tmp_path, {"a.jsonl": LINES})
    assert rows_in_place(monkeypatch, paths, ".jsonl", memory=100_010_000) == ROWS


def test_texts_are_stored_from_where_a_file_turns_out_not_to_be_utf8(tmp_path, monkeypatch):
    early = [words(1, 200, f"e{row}x") for row in range(2800)]  # longer than what is sampled
    content = json_lines([*early, *some_texts("déjà vu à côté, très tôt")]).encode("cp1252")
    monkeypatch.setattr(stream, "BLOCK_SIZE", 1 << 16)
    paths = written(tmp_path, {"late.jsonl": content})
    assert 0 < rows_in_place(monkeypatch, paths, ".jsonl") <= len(early)


@pytest.mark.parametrize("content", [gzip.compress(LINES), LINES.decode().encode("utf-16")])
def test_other_bytes_than_those_read_are_of_no_use(tmp_path, monkeypatch, content):
    assert rows_in_place(monkeypatch, written(tmp_path, {"a.jsonl": content}), ".jsonl") == 0


def change_before(monkeypatch, stage, path, content, keeps_time=False):
    def changing(*arguments, **options):
        status = path.stat()
        path.write_bytes(content)
        if keeps_time:
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        return original(*arguments, **options)

    original = getattr(pipeline, stage)
    monkeypatch.setattr(pipeline, stage, changing)


@pytest.mark.parametrize(
    ("stage", "content", "keeps_time"),
    [
        ("find_candidates", LINES[:500], False),
        ("find_candidates", LINES + LINES, False),
        ("find_candidates", LINES[::-1], True),
        ("Duplicates", LINES + LINES, False),
    ],
    ids=["cut", "grown", "unnoticed", "before writing"],
)
def test_a_file_that_changes_is_refused(tmp_path, monkeypatch, stage, content, keeps_time):
    (path,) = written(tmp_path, {"a.jsonl": LINES})
    change_before(monkeypatch, stage, path, content, keeps_time)
    with pytest.raises(DataError, match=r"a\.jsonl changed during the run"):
        run_dedupe(path, RunOptions(**OPTIONS), Destinations(str(tmp_path / "kept.jsonl")))
    assert list(tmp_path.iterdir()) == [path]


def test_a_run_that_writes_no_rows_reads_its_file_once(tmp_path, monkeypatch):
    (path,) = written(tmp_path, {"a.jsonl": LINES})
    expected = pairs_in(path)
    change_before(monkeypatch, "find_candidates", path, b"")
    assert pairs_in(path) == expected != []


def pairs_in(path):
    return docsim.pairs(path, **OPTIONS).to_arrow().to_pylist()

import pickle
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from docsim.io import Corpus
from tests.file_makers import put_all, tree

ROWS = [
    {"text": "oak shelf", "lang": "a/b =ü", "year": 2031},
    {"text": "elm table", "lang": "en", "year": 2030},
    {"text": "oak shelf", "lang": "en", "year": 2032},
    {"text": "ash chair", "lang": None, "year": None},
]


@pytest.fixture
def data():
    pq.write_to_dataset(pa.Table.from_pylist(ROWS), "data", partition_cols=["lang", "year"])
    return "data"


def rows_of(path):
    return sorted(pq.read_table(path).to_pylist(), key=lambda row: row["year"] or 0)


@pytest.mark.parametrize("name", ["data", "data/**/*.parquet", "data/lang=*"])
def test_partitions_are_columns(cli, data, name):
    cli("dedupe", name, "-o", "out.parquet", "--keep", "max:year")
    assert rows_of("out.parquet") == [ROWS[3], ROWS[1], ROWS[2]]


def test_a_glob_into_one_partition(rewrite, data):
    assert rows_of(rewrite("data/lang=en/year=2030/*.parquet", "out.parquet")) == [ROWS[1]]


def test_a_partition_can_be_the_label(read, data):
    assert read(data, labels=True, label="lang").labels == [None, "a/b =ü", "en", "en"]


def test_shards_for_workers_have_the_columns(data):
    wholes = Corpus(data, {}, columns=["year"]).whole_shards()
    shards = pickle.loads(pickle.dumps([part for whole in wholes for part in whole.split(1)]))
    years = [next(shard.batches()).columns["year"][0].as_py() for shard in shards]
    assert years == [None, 2031, 2030, 2032]


def test_a_mirror_has_the_files_as_they_were(rewrite, data):
    assert list(tree(rewrite(data, "out"))) == list(tree(data))
    assert {tuple(pq.read_schema(f"out/{name}").names) for name in tree("out")} == {("text",)}


@pytest.mark.parametrize(
    ("suffix", "content", "joined"),
    [
        (
            "jsonl",
            '{"text":"a","p":1.10}\n',
            '{"text":"a","p":1.10, "m": "01"}\n{"text":"a","p":1.10, "m": "12"}\n',
        ),
        ("csv", "text;p\na;1.10\n", "text;p;m\na;1.10;01\na;1.10;12\n"),
    ],
)
def test_lines_keep_their_bytes(rewrite, suffix, content, joined):
    put_all("in", {f"m={month}/a.{suffix}": content for month in ("01", "12")})
    assert rewrite("in", f"out.{suffix}").read_text() == joined
    assert tree(rewrite("in", "out")) == tree("in")
    assert pq.read_table(rewrite("in", "out.parquet"))["m"].to_pylist() == ["01", "12"]


def test_a_column_of_the_file_wins(rewrite):
    put_all("in", {"m=1/a.csv": "text,m\na,one\n", "m=2/a.csv": "text\nb\n"})
    assert rewrite("in", "out.csv").read_text().split() == ["text,m", "a,one", "b,2"]


@pytest.mark.parametrize("name", ["run=3", "run=3/a.csv", "run=3/*.csv"])
def test_a_folder_that_only_looks_like_a_partition(rewrite, name):
    put_all("run=3", {"a.csv": "text\na\n"})
    assert rewrite(name, "out.csv").read_text() == Path("run=3/a.csv").read_text()

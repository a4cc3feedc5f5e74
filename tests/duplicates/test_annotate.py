"""`--annotate`, its Python forms, and the summary's counts by input."""

import csv
import json
import pickle
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import docsim
from docsim.duplicates import run
from docsim.duplicates.annotations import COLUMNS, Annotations, Clusters
from docsim.io import Corpus, Paths
from docsim.io.outputs import read_table
from tests.texts import families, read_jsonl, words, write_jsonl

KITE, HERON = "the red kite hunts at dawn", "a grey heron waits by the weir"


def verdicts(duplicate_of, first_own):
    """Each row's cluster and its size, the slow way."""
    own = -len(duplicate_of) - 1 if first_own is None else first_own
    heads = [own + row if target < 0 else target for row, target in enumerate(duplicate_of)]
    numbers = {head: number for number, head in enumerate(dict.fromkeys(heads))}
    return [numbers[head] for head in heads], [heads.count(head) for head in heads]


@given(st.integers(0, 10_000), st.integers(0, 30), st.sampled_from([None, 0, 4]))
def test_any_slice_of_any_part_has_the_clusters_of_the_whole(seed, size, first_own):
    chance = random.Random(seed)
    kept = [row for row in range(size) if chance.random() < 0.6]
    choices = range(5) if first_own is None else [*range(first_own), *(first_own + k for k in kept)]
    targets = [-1 if row in kept or not choices else chance.choice(choices) for row in range(size)]
    duplicate_of = np.array(targets, np.int64)
    similarity, ids = np.where(duplicate_of < 0, np.nan, 0.75), pa.array(range(100, 140))
    files = [("a", size // 2), ("empty", 0), ("b", size - size // 2)]
    whole = Annotations.of(
        Clusters.of(duplicate_of, first_own), duplicate_of, similarity, ids, files
    )
    expected = list(
        zip(
            [target < 0 for target in targets],
            *verdicts(targets, first_own),
            [None if target < 0 else 100 + target for target in targets],
            [None if target < 0 else 0.75 for target in targets],
            [name for name, count in files for _ in range(count)],
            strict=True,
        )
    )
    first, start, stop, last = sorted(chance.randint(0, size) for _ in range(4))
    part = pickle.loads(pickle.dumps(whole.part(first, last - first)))
    for table, rows in (
        (whole.slice(0, size), expected),
        (part.slice(start - first, stop - start), expected[start:stop]),
    ):
        assert [tuple(row.values()) for row in table.to_pylist()] == rows


def test_only_rows_with_duplicates_are_held():
    result = docsim.dedupe([words(10 * row, 10 * row + 9) for row in range(500)] + [words(0, 9)])
    assert result._annotations().clusters.rows.tolist() == [0, 500]


@pytest.fixture
def shards(cli):
    Path("in").mkdir()
    rows = [{"id": f"r{at}", "text": text, "n": at} for at, text in enumerate(families(3, 90))]
    write_jsonl("in/a.jsonl", rows[:50])
    write_jsonl("in/b.jsonl", [])
    pq.write_table(pa.Table.from_pylist(rows[50:]), "in/c.parquet")
    return rows


def table_in(*paths):
    with Corpus(Paths(paths), {"text": "text"}) as corpus:
        return read_table(corpus)


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("format", ["jsonl", "json", "csv", "tsv.gz", "parquet", "arrow", "xlsx"])
def test_every_row_gets_its_verdict_in_any_table_format(cli, shards, format):
    cli("dedupe", "in", "--annotate", f"all.{format}", "--clusters", "clusters.parquet")
    found, clusters = table_in(f"all.{format}"), pq.read_table("clusters.parquet").to_pydict()
    assert found.column_names == ["id", "text", "n", *COLUMNS]

    def column(name, kind):
        return [None if it in (None, "") else kind(it) for it in found[name].to_pylist()]

    assert column("n", int) == list(range(90))
    assert column("docsim_kept", lambda it: str(it).lower() == "true") == clusters["kept"]
    assert column("docsim_cluster", int) == clusters["cluster"]
    assert column("docsim_cluster_size", int) == [
        *map(clusters["cluster"].count, clusters["cluster"])
    ]
    assert column("docsim_duplicate_of", str) == clusters["duplicate_of"]
    assert column("docsim_similarity", float) == pytest.approx(clusters["similarity"])
    assert column("docsim_file", str) == ["in/a.jsonl"] * 50 + ["in/c.parquet"] * 40
    assert 10 < clusters["kept"].count(False) < 80


def test_a_folder_mirrors_the_shards_even_when_memory_is_short(cli, shards):
    cli("dedupe", "in", "--annotate", "all.parquet")
    cli("dedupe", "in", "--annotate", "out/", "-o", "kept/", "--memory", "1MB")
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "a.jsonl",
        "b.jsonl",
        "c.parquet",
    ]
    mirrored = read_jsonl("out/a.jsonl") + pq.read_table("out/c.parquet").to_pylist()
    assert mirrored == pq.read_table("all.parquet").to_pylist()
    assert list(read_jsonl("kept/a.jsonl")[0]) == ["id", "text", "n"]


def test_records_keep_their_own_bytes(cli):
    lines = [
        b' {"text":"%s", "x":1.50 } \r\n' % KITE.encode(),
        b"{ }\n",
        b'{"text":"%s"}' % KITE.encode(),
    ]
    Path("a.jsonl").write_bytes(b"".join(lines))
    cli("dedupe", "a.jsonl", "--annotate", "b.jsonl")
    assert Path("b.jsonl").read_bytes().startswith(lines[0][:-5] + b', "docsim_kept": true, ')
    assert [it["docsim_duplicate_of"] for it in read_jsonl("b.jsonl")] == [None, None, 0]
    Path("a.csv").write_bytes(f'id;text\r\n=1+1;"{KITE}"\r\nb;{KITE}\r\n'.encode())
    cli("dedupe", "a.csv", "--annotate", "b.csv")
    assert Path("b.csv").read_bytes().decode().split("\r\n")[1:] == [
        f'=1+1;"{KITE}";true;0;2;;;a.csv',
        f"b;{KITE};false;0;2;'=1+1;1.0;a.csv",
        "",
    ]


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize("last", [f"{KITE},x\n", f"{KITE},x", f"{KITE}\n"])
def test_a_short_row_or_an_open_last_line_gets_its_cells_in_place(cli, last):
    Path("a.csv").write_text(f'text,note\n"{HERON}\n",y\n{last}')
    cli("dedupe", "a.csv", "--annotate", "b.csv")
    rows = list(csv.reader(Path("b.csv").read_text().splitlines(keepends=True)))
    assert [row[:4] for row in rows[1:]] == [
        [f"{HERON}\n", "y", "true", "0"],
        [KITE, "x" * ("x" in last), "true", "1"],
    ]


def test_a_column_of_the_same_name_stays(cli):
    write_jsonl("a.jsonl", [{"text": KITE, "docsim_kept": "mine"}])
    assert "'docsim_kept_2'" in cli("dedupe", "a.jsonl", "--annotate", "b.csv").stderr
    (row,) = csv.DictReader(Path("b.csv").read_text().splitlines())
    assert (row["docsim_kept"], row["docsim_kept_2"]) == ("mine", "true")


def test_an_output_without_room_for_columns_is_refused_before_the_work(cli):
    record = f"TY  - JOUR\nTI  - {KITE}\nER  - \n\n"
    Path("a.ris").write_text(record * 2)
    for output in ("out/", "b.ris"):
        assert "columns" in cli("dedupe", "a.ris", "--annotate", output, code=2).stderr
    assert "--annotate" in cli("dedupe", "a.ris", "--annotate", "b.csv", "--stream", code=2).stderr
    assert [path.name for path in Path().iterdir()] == ["a.ris"]
    cli("dedupe", "a.ris", "--annotate", "b.csv", "-o", "kept.ris")
    assert Path("kept.ris").read_text() == record


def test_the_summary_says_which_inputs_duplicate_which(cli):
    write_jsonl("train.jsonl", [KITE, HERON, KITE])
    write_jsonl("test.jsonl", [HERON, "an owl calls", "an owl calls", KITE])
    inputs = json.loads(cli("dedupe", "train.jsonl", "test.jsonl", "--json").stdout)["inputs"]
    assert [tuple(it.values()) for it in inputs] == [
        ("train.jsonl", 3, 2, 1, {"train.jsonl": 1}),
        ("test.jsonl", 4, 1, 3, {"train.jsonl": 2, "test.jsonl": 1}),
    ]
    shown = cli("dedupe", "train.jsonl", "test.jsonl").stderr
    assert "test.jsonl: kept 1 of 4; duplicates: 2 of train.jsonl, 1 of its own" in shown
    write_jsonl("owls.jsonl", ["an owl calls"])
    against = "--against", "train.jsonl", "--against", "owls.jsonl"
    (only,) = json.loads(cli("dedupe", "test.jsonl", *against, "--json").stdout)["inputs"]
    assert only["duplicate_of"] == {"train.jsonl": 2, "owls.jsonl": 2}


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
def test_counts_by_input_are_those_of_the_rows(cli, monkeypatch):
    monkeypatch.setattr(run, "MAX_NAMED_INPUTS", 2)
    texts = families(5, 200)
    paths = [Path(write_jsonl(f"{at}.jsonl", texts[20 * at : 20 * at + 20])) for at in range(10)]
    result = docsim.dedupe(paths, keep="longest")
    for at, facts in enumerate(result.summary["inputs"]):
        targets = result.duplicate_of[20 * at : 20 * at + 20]
        counts = Counter(f"{target // 20}.jsonl" for target in targets if target >= 0)
        assert (facts["kept"], facts["removed"]) == (20 - counts.total(), counts.total())
        assert list(facts["duplicate_of"].values()) == sorted(counts.values(), reverse=True)[:2]
        assert facts["duplicate_of"].items() <= counts.items()
    assert "and 4 more, which lost fewer" in cli("dedupe", *paths).stderr


@pytest.mark.parametrize("make", [list, pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_python_data_is_annotated_in_its_own_type(make):
    data = make([{"id": 7, "text": KITE}, {"id": 8, "text": HERON}, {"id": 9, "text": KITE}])
    annotated = docsim.dedupe(data).annotate(data)
    assert type(annotated) is type(data)
    table = pa.Table.from_pylist(annotated) if make is list else pa.table(annotated)
    assert table.column_names == ["id", "text", *COLUMNS]
    assert table["docsim_duplicate_of"].to_pylist() == [None, None, 7]


def test_annotate_goes_by_position_and_refuses_other_rows():
    frame = pd.DataFrame({"id": ["a", "b", "c"], "text": [KITE, HERON, KITE]}, index=[5, 5, 1])
    result = docsim.dedupe(frame)
    assert result.annotate(frame)["docsim_kept"].tolist() == [True, True, False]
    assert list(frame) == ["id", "text"]
    for other, cause in ((frame[::-1], "another order"), (frame[:2], "2 rows"), ("a.csv", "write")):
        with pytest.raises(docsim.UsageError, match=cause):
            result.annotate(other)


def test_write_gives_the_file_of_the_shell(cli):
    write_jsonl("a.jsonl", [KITE, HERON, KITE])
    cli("dedupe", "a.jsonl", "--annotate", "shell.jsonl")
    docsim.dedupe("a.jsonl").write("python.jsonl", annotate=True)
    assert Path("python.jsonl").read_bytes() == Path("shell.jsonl").read_bytes()

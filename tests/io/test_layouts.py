import datetime
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from docsim.errors import DataError
from docsim.io import arrow
from docsim.io.formats import arrow as tables
from docsim.io.storage.pipes import Replay

TEXTS = [np.random.default_rng(row).bytes(50).hex() for row in range(1000)]
SIZE = sum(map(len, TEXTS))
WORDS = ["oak", "oak", None, "elm", "elm", "ash"]


def save(table, name="a.arrow"):
    with pa.ipc.new_stream(name, table.schema) as stream:
        stream.write_table(table)
    return name


@pytest.mark.parametrize("shape", [str, str.encode, lambda it: [it], lambda it: {"body": it}])
def test_views_are_written_once(rewrite, shape):
    frame = pl.DataFrame({"text": "a", "more": list(map(shape, TEXTS))})
    frame.write_ipc("a.arrow")
    assert rewrite("a.arrow", "b.arrow", drop=range(0, 1000, 10)).stat().st_size < 2 * SIZE
    assert pl.read_ipc("b.arrow").equals(frame.filter(np.arange(1000) % 10 > 0))
    assert pa.ipc.open_file("b.arrow").schema == pa.ipc.open_file("a.arrow").schema


def test_a_large_dictionary_is_written_once(read, rewrite, monkeypatch):
    monkeypatch.setattr(arrow, "_LARGE_DICTIONARY", SIZE // 2)
    monkeypatch.setattr(tables, "BLOCK_SIZE", SIZE // 10)
    save(pa.table({"text": pa.array(TEXTS).dictionary_encode()}))
    assert rewrite("a.arrow", "b.parquet", drop=range(600)).stat().st_size < SIZE // 2
    assert read("b.parquet").texts == TEXTS[600:]


@pytest.mark.parametrize("type", [pa.string(), pa.string_view()])
def test_slices_are_spooled_without_the_whole(type):
    table = pa.table({"text": pa.array(TEXTS, type)}, metadata={"origin": "test"})
    parts = [*table.to_batches(10), pa.concat_tables([table[:5], table[7:9]]), table[:0]]
    replay = Replay(iter(parts))
    assert list(replay) == list(replay) == parts
    assert all(part.schema.metadata == table.schema.metadata for part in replay)
    assert replay._offsets[-1] < 2 * SIZE < len(pickle.dumps(parts))


def test_a_replayed_item_is_held_once():
    size = 20 << 20
    replay = Replay(iter([bytes(size)]))
    list(replay)
    tracemalloc.start()
    try:
        assert list(map(len, replay)) == [size]
        assert tracemalloc.get_traced_memory()[1] < 1.5 * size
    finally:
        tracemalloc.stop()
        replay.close()


@pytest.mark.parametrize(
    "column",
    [
        pc.run_end_encode(pa.array(WORDS)),
        pa.array(WORDS).dictionary_encode("encode"),
        pl.Series(WORDS, dtype=pl.Categorical).to_arrow(compat_level=pl.CompatLevel.newest()),
    ],
    ids=["runs", "null in a dictionary", "dictionary of views"],
)
def test_encoded_columns_go_to_parquet(read, rewrite, column):
    assert read(save(pa.table({"text": column}))).texts == WORDS
    assert read(rewrite("a.arrow", "b.parquet", drop=[0, 3])).texts == ["oak", None, "elm", "ash"]


def test_categories_keep_their_order_and_unused_values(rewrite):
    kinds = pd.Categorical(["low", "high"], ["low", "middle", "high"], ordered=True)
    pd.DataFrame({"text": ["a", "b"], "kind": kinds}).to_parquet("a.parquet")
    assert pd.read_parquet(rewrite("a.parquet", "b.parquet", drop=[0]))["kind"].dtype == kinds.dtype


def test_joined_categories_may_outnumber_their_index_type(rewrite):
    for name, texts in {"a": TEXTS[:100], "b": TEXTS[100:200]}.items():
        pd.DataFrame({"text": pd.Categorical(texts)}).to_parquet(f"{name}.parquet")
    joined = rewrite([Path("a.parquet"), Path("b.parquet")], "c.parquet")
    assert pq.read_table(joined)["text"].to_pylist() == TEXTS[:200]


@pytest.mark.parametrize("name", ["id", "label"])
def test_an_id_or_label_that_is_not_utf8_is_a_bad_row(read, name):
    column = pa.array([b"x", b"\xff"]).view(pa.string())
    pq.write_table(pa.table({"text": ["a", "b"], name: column}), "a.parquet")
    with pytest.raises(DataError, match=f"row 2: '{name}'"):
        read("a.parquet", labels=True)
    assert read("a.parquet", labels=True, on_error="skip").texts == ["a"]


def test_tensors_and_lists_of_views_become_plain_lists():
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2))
    assert arrow.plain_array(tensors).type == pa.list_(pa.float64(), 2)
    views = pa.array([["a"], ["b"]], pa.list_(pa.string_view()))
    assert arrow.plain_array(views).take([1]).to_pylist() == [["b"]]


def test_times_in_nanoseconds_are_times_in_a_workbook(rewrite):
    when, span = datetime.datetime(2031, 2, 3, 4, 5), datetime.timedelta(seconds=90)
    times = pa.array([when], pa.timestamp("ns")), pa.array([span], pa.duration("ns"))
    rewrite(pa.table([["a"], *times], ["text", "when", "span"]), "a.xlsx")
    rewrite(pd.DataFrame({"text": ["a", "b"], "when": [when, pd.NaT]}), "b.xlsx")
    assert list(openpyxl.load_workbook("a.xlsx").active.values)[1] == ("a", when, span)
    assert list(openpyxl.load_workbook("b.xlsx").active.values)[1:] == [("a", when), ("b", None)]


def test_views_within_a_struct_go_to_parquet(rewrite):
    rows = [{"text": "kite", "turns": [{"say": "a"}], "meta": {"by": "b"}}] * 4
    pl.DataFrame(rows).write_ipc("a.arrow")
    assert pl.read_parquet(rewrite("a.arrow", "b.parquet", drop=[1])).to_dicts() == rows[1:]

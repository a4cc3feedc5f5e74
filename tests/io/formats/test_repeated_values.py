import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest

from docsim.io import Corpus
from docsim.io.formats import arrow
from docsim.io.formats import parquet as repeated_values

ROWS, LONG = 3000, "oak shelf " * 1000
LIMIT = 1 << 20


def nested(kind, values):
    offsets = pa.array(np.r_[0, np.arange(ROWS)], pa.int32())  # the first row is empty
    return {
        "flat": lambda: values,
        "struct": lambda: pa.StructArray.from_arrays([pa.array(range(ROWS)), values], ["n", "s"]),
        "list": lambda: pa.ListArray.from_arrays(offsets, values),
        "map": lambda: pa.MapArray.from_arrays(offsets, pa.array(["k"] * ROWS), values),
    }[kind]()


@pytest.mark.parametrize("kind", ["flat", "struct", "list", "map"])
@pytest.mark.parametrize("stored", ["dictionary", "dictionary type", "delta"])
def test_a_long_value_that_repeats_is_decoded_a_little_at_a_time(monkeypatch, kind, stored):
    monkeypatch.setattr(repeated_values, "_MAX_DECODED", LIMIT)
    monkeypatch.setattr(arrow, "BLOCK_SIZE", LIMIT)
    indices = pa.array([None, *range(200), *[200] * (ROWS - 201)], pa.int32())
    values = pa.DictionaryArray.from_arrays(indices, [*map(str, range(200)), LONG])
    values = values if stored == "dictionary type" else values.dictionary_decode()
    table = pa.table({"text": list(map(str, range(ROWS))), "more": nested(kind, values)})
    options = {}
    if stored == "delta":
        path = {"struct": ".s", "list": ".list.element", "map": ".key_value.value"}.get(kind, "")
        options = {"use_dictionary": False, "column_encoding": {f"more{path}": "DELTA_BYTE_ARRAY"}}
    parquet.write_table(table, "a.parquet", **options)

    before, rows = pa.total_allocated_bytes(), []
    with Corpus("a.parquet", {}, threads=1) as corpus:
        for batch in corpus.batches():
            assert pa.total_allocated_bytes() - before < ROWS * len(LONG) / 2
            assert len(batch) < ROWS / 4
            rows += batch.records.table().to_pylist()
    assert rows == parquet.read_table("a.parquet").to_pylist()


def test_one_long_value_does_not_make_the_batches_small(monkeypatch):
    monkeypatch.setattr(repeated_values, "_MAX_DECODED", 10 * len(LONG))
    parquet.write_table(pa.table({"text": [LONG, *map(str, range(ROWS))]}), "a.parquet")
    assert list(map(len, Corpus("a.parquet", {}).batches())) == [ROWS + 1]

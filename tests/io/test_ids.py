import numpy as np
import pyarrow as pa
import pytest

from docsim.io import Corpus, join_ids, take


@pytest.mark.parametrize(
    "values", [[9, 5, 6, 7], ["skip", "a", "", "é"], [9, 5, None, 7], [0.5] * 4]
)
def test_take(values):
    array = pa.array(values, pa.large_string() if "a" in values else None)[1:]
    taken = take(array, np.array([2, -1, 0, 1, 2]))
    assert taken.type == array.type
    assert taken.to_pylist() == [values[3], None, *values[1:]]


def test_ids_of_differing_types_are_reconciled():
    assert join_ids([None, None], 3).to_pylist() == [0, 1, 2]
    assert join_ids([pa.nulls(1), pa.array([1], pa.int8()), pa.array([300])], 3).to_pylist() == [
        None,
        1,
        300,
    ]
    assert join_ids([pa.array([-1]), pa.array([2**64 - 1], pa.uint64())], 2).to_pylist() == [
        "-1",
        str(2**64 - 1),
    ]


@pytest.mark.parametrize("kind", [pa.int32(), pa.large_string()])
def test_taking_from_a_slice_with_nulls(kind):
    array = pa.array([None if n % 3 == 0 else n for n in range(30)]).cast(kind)[5:]
    rows = np.array([24, 1, -1, 0, 7, 7, 11])
    assert take(array, rows) == array.take(pa.array(rows, mask=rows < 0))


def test_taking_from_a_buffer_that_is_longer_than_its_values():
    array = pa.Array.from_buffers(pa.int64(), 1, [None, pa.py_buffer(bytes(12))])
    assert take(array, np.array([0])).to_pylist() == [0]


def test_ids_that_are_binary_views_can_be_taken():
    table = pa.table({"id": pa.array([b"a", b"b"], pa.binary_view()), "text": ["oak", "elm"]})
    with Corpus(table, {}) as corpus:
        assert take(corpus.read().ids, np.array([1])).to_pylist() == [b"b"]

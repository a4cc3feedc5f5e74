import numpy as np
import pyarrow as pa
import pytest

from docsim.io import join_ids, take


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

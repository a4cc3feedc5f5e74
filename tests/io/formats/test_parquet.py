import io
from datetime import UTC, datetime
from decimal import Decimal

import polars
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest

from docsim.io.formats.parquet import write_parquet

ROWS = range(3000)
TABLE = pa.table(
    {
        "text": [None if row % 11 == 0 else f"é{row}" * (row % 40) for row in ROWS],
        "kind": pa.array([f"k{row % 3}" for row in ROWS]).dictionary_encode(),
        "nested": [{"scores": [row / 7] * (row % 3), "fine": row % 2 == 0} for row in ROWS],
        "when": [datetime(2031, 2, 3, row % 24, tzinfo=UTC) for row in ROWS],
        "price": [Decimal(row).scaleb(-2) for row in ROWS],
        **{f"n{column}": [row - 1500 for row in ROWS] for column in range(14)},
    },
    metadata={"origin": "test"},
)


@pytest.mark.parametrize("compression", ["snappy", "none"])
@pytest.mark.parametrize(("rows", "group"), [(3000, 150), (3000, 3000), (2, 1), (0, 1)])
def test_the_file_is_the_one_arrow_writes_in_one_go(compression, rows, group):
    table, spliced, plain = TABLE[:rows], io.BytesIO(), io.BytesIO()
    groups = [table[start : start + group] for start in range(0, rows, group)]
    write_parquet(spliced, table.schema, groups, compression, 2)
    with parquet.ParquetWriter(plain, table.schema, compression=compression) as writer:
        for part in groups:
            writer.write_table(part)
    assert spliced.getvalue() == plain.getvalue()
    assert polars.read_parquet(spliced.getvalue())["text"].to_list() == table["text"].to_pylist()

"""How large Parquet rows can get once they are decoded.

A value that repeats is stored once, so a row group of a few kB can stand for gigabytes.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from docsim.io.arrow import byte_size, leaf_types, leaves, value_sizes
from docsim.io.storage.files import BLOCK_SIZE

_MAX_DECODED = 8 * BLOCK_SIZE  # for each column, if every row had its longest value
_ROWS_OF_UNKNOWN_SIZE = 256
_PROBED_ROWS = 32


def safe_row_count(reader: Any, stream: Any, group: int, rows: int) -> int:
    """How many rows of a group to decode at a time: `rows`, unless repeated values are long."""
    facts = reader.metadata.row_group(group)
    types = [leaf for field in reader.schema_arrow for leaf in leaf_types(field.type)]
    for index, type in zip(range(facts.num_columns), types, strict=False):
        column = facts.column(index)
        if column.physical_type != "BYTE_ARRAY" or pa.types.is_dictionary(type):
            continue  # these stay small in memory too
        values_in_a_row = max(1, column.num_values // facts.num_rows)
        if rows * values_in_a_row * column.total_uncompressed_size <= _MAX_DECODED:
            continue
        if "DELTA_BYTE_ARRAY" in column.encodings:  # each value may repeat the one before
            rows = min(rows, _ROWS_OF_UNKNOWN_SIZE)
        if any("DICTIONARY" in encoding for encoding in column.encodings):
            longest = _longest_in_dictionary(reader, stream, group, index)
            rows = min(rows, _MAX_DECODED // max(1, values_in_a_row * longest))
    return max(1, rows)


def gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Batches that turn out to be small, joined again up to so many rows."""
    held: list[pa.RecordBatch] = []
    count = size = 0
    for batch in batches:
        held.append(batch)
        count, size = count + len(batch), size + byte_size(batch)
        if count >= rows or 4 * size >= BLOCK_SIZE:
            yield pa.concat_batches(held) if len(held) > 1 else batch
            held, count, size = [], 0, 0
    if held:
        yield pa.concat_batches(held)


def _longest_in_dictionary(reader: Any, stream: Any, group: int, index: int) -> int:
    """Read as a dictionary, a column's first value comes with all the others."""
    import pyarrow.parquet as parquet

    probe = parquet.ParquetReader()
    probe.open(
        stream,
        metadata=reader.metadata,
        read_dictionary=[index],
        buffer_size=1 << 16,
        pre_buffer=False,
    )
    # Damage is left for the reading itself to name.
    with suppress(pa.ArrowInvalid):
        for batch in probe.iter_batches(_PROBED_ROWS, [group], [index], use_threads=False):
            for leaf in leaves(batch.column(0)):
                if pa.types.is_dictionary(leaf.type) and len(leaf.dictionary):
                    return int(value_sizes(leaf.dictionary).max())
    return 0

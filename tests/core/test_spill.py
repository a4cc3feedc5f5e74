import random
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest

from docsim import DataError
from docsim.core.spill import SpillBuffer


def budgeted(room):
    def reserve(size):
        nonlocal room
        room -= size
        return room >= 0

    return SpillBuffer(reserve, tempfile.TemporaryFile)


@pytest.mark.parametrize("make", [budgeted, SpillBuffer.temporary])
@pytest.mark.parametrize("room", [1, 700, 10**6])
def test_reads_between_appends_agree_with_bytes(make, room):
    chance, oracle, chunks = random.Random(room), b"", []
    kinds = [bytes, bytearray, memoryview, lambda it: np.frombuffer(it, np.int16).reshape(-1, 2)]
    with closing(make(room)) as buffer:
        for _ in range(100):
            chunk = chance.randbytes(4 * chance.randrange(12))
            assert buffer.append(chance.choice(kinds)(chunk)) == len(oracle)
            chunks.append((len(oracle), len(chunk)))
            oracle += chunk
            assert buffer.size == len(oracle)
            start, size = chance.choice(chunks)
            assert buffer.read(start, size) == oracle[start : start + size]
            start, stop = sorted(chance.randint(0, len(oracle)) for _ in range(2))
            assert buffer.read_across(start, stop - start) == oracle[start:stop]
        with ThreadPoolExecutor(4) as pool:
            assert b"".join(pool.map(lambda chunk: buffer.read(*chunk), chunks)) == oracle


def test_chunks_in_memory_are_not_copied():
    array = np.arange(10)
    buffer = SpillBuffer.holding(array)
    assert buffer.is_in_memory
    assert np.shares_memory(array, np.frombuffer(buffer.read_across(8, 16), np.uint8))


def test_the_file_of_an_earlier_run_is_read():
    buffer = SpillBuffer(lambda _size: False, lambda: BytesIO(b"abcdef"))
    assert buffer.read(2, 3) == b"cde"
    assert not buffer.is_in_memory
    with pytest.raises(DataError, match="cut short"):
        buffer.read(4, 3)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full disk")
@pytest.mark.parametrize(
    ("make", "remedy"), [(budgeted, "work_dir"), (SpillBuffer.temporary, "TMPDIR")]
)
def test_a_failure_of_work_files_is_explained(monkeypatch, make, remedy):
    full = partial(open, "/dev/full", "r+b")
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_options: full())
    buffer = make(1)
    with pytest.raises(DataError, match=f"No space left.*{remedy}"):
        buffer.append(b"too much")
    with suppress(DataError):
        buffer.close()

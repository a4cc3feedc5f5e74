"""Calling kernels through their C interface, compiled with and without the shortcut."""

import subprocess
import sys
import threading
from http import HTTPStatus
from typing import NamedTuple

import numba
import numpy as np
import pytest

from docsim.core.arrays import read_only, strings_from_list
from docsim.core.kernels import compiler
from docsim.core.kernels.jit import Kernel, subroutine
from docsim.errors import UsageError
from docsim.text import hashes
from docsim.text.tokens import tokenize

GRID = np.arange(1, 25).reshape(4, 6)


@pytest.fixture(autouse=True, params=["shortcut", "public"])
def _compiling_afresh(request, tmp_path, monkeypatch):
    """Under `public`, compile as with a release of Numba whose internals we do not know."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    if request.param == "public":
        monkeypatch.setattr(compiler, "USES_SHORTCUT", False)
        monkeypatch.delitem(compiler._OPTIONS, "pipeline_class", raising=False)
    elif not compiler.USES_SHORTCUT:
        pytest.skip("this Numba has no shortcut")
    compiler._translated.cache_clear()
    yield
    compiler._translated.cache_clear()


def test_numbers_go_in_and_come_out_unchanged():
    numbers = (True, -(2**63), np.uint64(2**64 - 1), 0.1, np.float32(0.1), np.int8(-3), np.False_)
    returned = Kernel(lambda numbers: numbers)(numbers)
    assert returned == numbers
    assert list(map(type, returned)) == [bool, int, int, float, float, int, bool]
    assert Kernel(lambda number: number + 1)(HTTPStatus.OK) == 201
    assert (Kernel(lambda: None)(), Kernel(lambda: 0)()) == (None, 0)


def weighed(grid):
    total = 0
    for row in range(grid.shape[0]):
        for column in range(grid.shape[1]):
            total += grid[row, column] * (10 * row + column)
    return total, grid.size, grid.itemsize


def test_one_kernel_reads_arrays_of_any_layout_as_python_does():
    unaligned = np.frombuffer(b" " + GRID.tobytes(), GRID.dtype, offset=1).reshape(GRID.shape)
    grids = [GRID, GRID.T, GRID[::-2, 1::2], GRID[:0], unaligned, GRID.astype(np.int32), GRID > 9]
    assert list(map(Kernel(weighed), grids)) == list(map(weighed, grids))


@subroutine
def difference(pair):
    return pair.a - pair.b[0].large


def test_named_tuples_and_records_are_read_by_name():
    records = np.array([(1, 2.5)], np.dtype([("small", "i4"), ("large", "f8")], align=True))
    orders = [NamedTuple("Pair", [(name, object) for name in names]) for names in ("ab", "ba")]
    run = Kernel(lambda pair: difference(pair))
    assert [run(order(a=10, b=records)) for order in orders] == [7.5, 7.5]
    with pytest.raises(TypeError, match="laid out as in C"):
        run(orders[0](10, records.astype([("small", "i4"), ("large", "f8")])))


def clear(values):
    values[0] = 0


@pytest.mark.parametrize("values", [read_only(np.ones(1)), np.ones(1, ">f8"), np.ones(1, object)])
def test_an_array_that_the_code_would_misuse_is_refused(values):
    run = Kernel(clear)
    run(np.ones(1))
    with pytest.raises(numba.errors.NumbaError):
        run(values)
    assert values[0] == 1


def test_an_error_in_a_kernel_is_raised_and_not_printed(capfd):
    run = Kernel(lambda step: len(range(0, 9, step)))
    assert run(3) == 3
    with pytest.raises(RuntimeError, match="failed"):
        run(0)
    assert capfd.readouterr().err == ""


def test_instructions_give_the_same_hashes():
    tokens = tokenize(strings_from_list(["Words of every length, up to internationalisation"]))
    expected = hashes.hash_words(tokens)
    values, offsets = np.zeros(tokens.offsets[-1], np.uint64), np.zeros(2, np.int64)
    Kernel(hashes._hash_words.function)(tokens.data, tokens.offsets, values, offsets)
    assert values[: offsets[1]].tolist() == expected.values.tolist()


def count_until_stopped(flags):
    flags[0] = 1
    for _ in range(10**10):
        flags[flags[0] + 1] += 1  # the index keeps LLVM from holding the flags in registers
        if flags[1]:
            return True
    return False


def test_other_threads_run_during_a_kernel():
    flags, stopped, run = np.zeros(3, np.int64), [], Kernel(count_until_stopped)
    thread = threading.Thread(target=lambda: stopped.append(run(flags)))
    thread.start()
    while not flags[0] and thread.is_alive():
        pass
    flags[1] = 1
    thread.join()
    assert stopped == [True]


NEEDS_A_HELPER = """
import math, sys
from docsim.core.kernels.jit import kernel

@kernel
def scale(number):
    return math.ldexp(number, 3)

print(scale(1.0), "numba" in sys.modules)
"""


def test_cached_code_that_calls_a_helper_of_numba_loads_it(tmp_path):
    (tmp_path / "run.py").write_text(NEEDS_A_HELPER)
    runs = [subprocess.check_output([sys.executable, tmp_path / "run.py"]) for _ in range(2)]
    assert [run.split() for run in runs] == [[b"8.0", b"True"]] * 2


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(UsageError, match="NUMBA_DISABLE_JIT"):
        Kernel(clear)(np.ones(1))


def test_kernels_work_where_numba_must_count_references(monkeypatch):
    monkeypatch.delitem(compiler._OPTIONS, "_nrt")
    assert Kernel(weighed)(GRID) == weighed(GRID)

import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from docsim.core.arrays import Rows, read_only
from docsim.core.grouping import _sort_by_digit
from docsim.core.kernels.precompile import format_signature, listed_signatures, parse_signature
from tests.kernel_calls import all_kernels

REMEDY = "run `python -m tests.kernel_calls`"
NUMBERS = np.zeros((4, 4), np.float32)


@pytest.mark.parametrize(
    "value",
    [
        *(True, 1, 0.5, None, np.uint8(1), (1, 2), (1, NUMBERS), ()),
        *(NUMBERS, NUMBERS.T, NUMBERS[::2, ::2], NUMBERS > 0, read_only(NUMBERS)),
        np.zeros(2, np.dtype([("small", np.int32), ("large", np.float64)], align=True)),
        Rows(NUMBERS[0], NUMBERS[1], NUMBERS[2], 4, NUMBERS),
    ],
)
def test_a_signature_reads_back_as_the_types_that_numba_gives(value):
    arguments = (numba.typeof(value),)
    assert parse_signature(format_signature(_sort_by_digit, arguments)) == (
        _sort_by_digit,
        arguments,
    )


def test_no_kernel_is_left_out_of_the_list():
    listed = {parse_signature(signature)[0] for signature in listed_signatures()}
    assert not all_kernels() - listed, f"reach these from tests/kernel_calls.py, and {REMEDY}"


def test_the_list_has_the_types_that_kernels_are_called_with(tmp_path):
    command = [sys.executable, "-m", "tests.kernel_calls", tmp_path / "list"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    called = {line.split("\t")[0] for line in (tmp_path / "list").read_text().splitlines()[1:]}
    assert called == set(listed_signatures()), REMEDY

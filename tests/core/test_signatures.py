import subprocess
import sys
from pathlib import Path

import pytest

from docsim.core.kernels.precompile import listed_signatures, parse_signature
from tests.kernel_calls import all_kernels

REMEDY = "run `python -m tests.kernel_calls`"
LOAD_ALL = """
import sys
from docsim.core.kernels import cache, precompile

assert all(cache.load(*precompile.parse_signature(it))[0] for it in precompile.listed_signatures())
assert "numba" not in sys.modules
"""


def test_no_kernel_is_left_out_of_the_list():
    listed = {parse_signature(signature)[0] for signature in listed_signatures()}
    assert not all_kernels() - listed, f"reach these from tests/kernel_calls.py, and {REMEDY}"


@pytest.mark.integration
def test_the_list_has_the_types_in_use_and_all_load_without_numba(tmp_path):
    command = [sys.executable, "-m", "tests.kernel_calls", tmp_path / "list"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    called = {line.split("\t")[0] for line in (tmp_path / "list").read_text().splitlines()[1:]}
    assert called == set(listed_signatures()), REMEDY
    subprocess.run([sys.executable, "-c", LOAD_ALL], check=True)

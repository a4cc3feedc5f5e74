"""Kernels under a release of Numba whose internals we do not know."""

import importlib
import sys

import numba
import pytest

from docsim.core.kernels import jit
from tests.core.test_code_cache import KERNEL, STEPS


@pytest.fixture(autouse=True)
def _unknown_release(monkeypatch):
    monkeypatch.setattr(jit, "USES_INTERNALS", False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")


def test_code_is_cached_until_any_file_of_the_package_changes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "core" / "kernels" / "jit.py"))
    monkeypatch.setattr(jit, "_installation_stamp", jit._installation_stamp.__wrapped__)
    (tmp_path / "scaling.py").write_text(KERNEL)

    def run(shift):
        (tmp_path / "steps.py").write_text(STEPS.format(factor=2, shift=shift))
        importlib.invalidate_caches()
        scale = importlib.import_module("scaling").scale
        result = scale(4), bool(scale.stats.cache_hits)
        del sys.modules["scaling"], sys.modules["steps"]
        return result

    assert [run(0), run(0), run(1)] == [(8, False), (8, True), (10, False)]


def test_a_kernel_works_with_nowhere_to_cache():
    names = {"__name__": "homeless", "kernel": jit.kernel}
    exec("@kernel\ndef double(x): return 2 * x", names)
    assert names["double"](4) == 8

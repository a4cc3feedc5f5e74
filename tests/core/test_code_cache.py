import importlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import llvmlite
import numpy as np
import pytest

from docsim.cli.terminal import Terminal
from docsim.core.kernels import cache
from docsim.core.monitor import watching

STEPS = """
from docsim.core.kernels.jit import subroutine

FACTOR = {factor}

@subroutine
def shift(number):
    return number + {shift}
"""
KERNEL = """
from docsim.core.kernels.jit import kernel
from steps import FACTOR, shift

@kernel
def scale(number):
    return FACTOR * shift(number)
"""
READER = """
from docsim.core.kernels.jit import kernel, subroutine

@subroutine
def _item(values, place):
    return values[place]

@kernel
def scale(values):
    return _item(values, len(values))
"""
# The kernel reads past this view, but within the array behind it.
FIRST_FOUR = np.arange(8)[:4]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Install a release of two modules, and call its kernel as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    (tmp_path / "scaling.py").write_text(KERNEL)

    def run(number, *, factor=2, shift=0):
        (tmp_path / "steps.py").write_text(STEPS.format(factor=factor, shift=shift))
        importlib.invalidate_caches()
        try:
            with watching(Terminal()):
                result = importlib.import_module("scaling").scale(number)
        finally:
            sys.modules.pop("scaling", None)
            sys.modules.pop("steps", None)
        return result, "Compiling" in capsys.readouterr().err

    return run


def test_only_the_first_run_of_a_signature_compiles(run):
    results = [run(4), run(0.25), run(4), run(0.25)]
    assert results == [(8, True), (0.5, True), (8, False), (0.5, False)]


def test_an_upgrade_of_another_file_replaces_the_code(run, tmp_path):
    assert [run(4), run(4, factor=3), run(4, factor=3, shift=1)] == [
        (8, True),
        (12, True),
        (15, True),
    ]
    assert len(list(tmp_path.glob("__pycache__/*"))) == 1


def test_code_with_and_without_bounds_checks_is_cached_apart(run, tmp_path, monkeypatch):
    (tmp_path / "scaling.py").write_text(READER)
    monkeypatch.delenv("NUMBA_BOUNDSCHECK", raising=False)
    assert run(FIRST_FOUR) == (4, True)
    with monkeypatch.context() as checked:
        checked.setenv("NUMBA_BOUNDSCHECK", "1")
        with pytest.raises(RuntimeError, match="out of bounds"):
            run(FIRST_FOUR)
    assert len(list(tmp_path.glob("__pycache__/*"))) == 2
    assert run(FIRST_FOUR)[0] == 4


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="for `make test-bounds`")
def test_the_checked_run_catches_a_read_out_of_bounds(run, tmp_path):
    (tmp_path / "scaling.py").write_text(READER)
    with pytest.raises(RuntimeError, match="out of bounds"):
        run(FIRST_FOUR)


DAMAGE = {
    "empty": lambda _: b"",
    "cut off": lambda content: content[:100],
    "zeros": lambda content: content[:200] + bytes(300) + content[500:],
    "one bit": lambda content: content[:400] + bytes([content[400] ^ 1]) + content[401:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again(run, tmp_path, damage):
    run(4)
    (file,) = tmp_path.glob("__pycache__/*")
    assert file.stat().st_size > 500
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [run(4), run(4)] == [(8, True), (8, False)]


@pytest.mark.parametrize("difference", ["processor", "LLVM"])
def test_machines_that_share_a_folder_keep_each_others_code(run, monkeypatch, difference):
    run(4)
    with monkeypatch.context() as other:
        if difference == "LLVM":
            other.setattr(llvmlite, "__version__", "0.1")
        else:
            other.setattr(cache, "processor", lambda: ("generic", ""))
        # A constant may differ too, as the width of the registers does.
        assert [run(4, factor=3), run(4, factor=3)] == [(12, True), (12, False)]
    assert run(4) == (8, False)


def test_a_processor_that_llvm_cannot_name_keeps_its_features(monkeypatch):
    for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(cache.binding, "get_host_cpu_name", lambda: "generic")
    features = SimpleNamespace(flatten=lambda: "+avx2")
    monkeypatch.setattr(cache.binding, "get_host_cpu_features", lambda: features)
    assert cache.processor.__wrapped__() == ("generic", "+avx2")
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    assert cache.processor.__wrapped__() == ("generic", "")


def test_releases_that_share_a_named_folder_keep_each_others_code(run, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "shared"))
    assert [run(4), run(4, factor=3), run(4)] == [(8, True), (12, True), (8, False)]


def test_a_newly_named_folder_starts_empty(run, tmp_path, monkeypatch):
    run(4)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "new"))
    assert run(4) == (8, True)


@pytest.mark.parametrize("folder", ["", "named"])
def test_code_is_read_from_an_image_that_cannot_be_written(run, tmp_path, monkeypatch, folder):
    monkeypatch.setenv("NUMBA_CACHE_DIR", folder and str(tmp_path / folder))
    run(4)
    # Permissions would not stop root.
    monkeypatch.setattr("docsim.core.kernels.cache._is_writable", lambda _: False)
    assert [run(4), run(0.25), run(0.25)] == [(8, False), (0.5, True), (0.5, True)]


def test_a_full_disk_only_costs_the_cache(run, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert [run(4), run(4)] == [(8, True), (8, True)]


def test_with_nowhere_to_cache_a_kernel_works_and_says_what_to_set(capsys, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    names = {"__name__": "homeless"}  # code without a file has no folder
    exec("from docsim.core.kernels.jit import kernel\n@kernel\ndef double(x): return 2 * x", names)
    with watching(Terminal()):
        assert names["double"](4) == 8
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err

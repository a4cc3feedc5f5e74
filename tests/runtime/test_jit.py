import importlib

from docsim.cli.terminal import Terminal
from docsim.runtime.monitor import watching

MODULE = """
from docsim.runtime.jit import kernel

@kernel
def double(number):
    return 2 * number
"""


def test_only_a_first_run_tells_of_compiling(tmp_path, capsys, monkeypatch):
    (tmp_path / "doubling.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("doubling")
    for notices in (1, 0):
        with watching(Terminal()):
            assert (module.double(4), module.double(0.5)) == (8, 1.0)
        assert capsys.readouterr().err.count("Compiling") == notices
        importlib.reload(module)


def test_with_nowhere_to_cache_a_kernel_works_and_says_what_to_set(capsys):
    names = {}
    exec(MODULE, names)  # Numba finds no folder for code without a file
    with watching(Terminal()):
        assert names["double"](4) == 8
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err

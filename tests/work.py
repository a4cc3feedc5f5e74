"""Counting the work of compiled code, to test shortcuts that change no result."""

from collections import Counter
from types import FunctionType

from docsim.core.kernels.jit import Subroutine


def count_calls(monkeypatch, module, kernel):
    """Run a module's kernel as plain Python, and count the calls of each subroutine by name."""
    calls = Counter()
    monkeypatch.setattr(module, kernel, _interpreted(getattr(module, kernel), calls))
    return calls


def _interpreted(compiled, calls):
    function = compiled.function
    names = function.__globals__ | {"count_ones": lambda word: int(word).bit_count()}
    for name in function.__code__.co_names:
        if (
            isinstance(used := names.get(name), Subroutine)
            and "types" not in used.__kernel_options__
        ):
            names[name] = _interpreted(names[name], calls)
    plain = FunctionType(function.__code__, names)

    def counted(*arguments):
        calls[function.__name__] += 1
        return plain(*arguments)

    return counted

"""What every layer runs on.

Compiled code is made with `kernels`. Data travels as `arrays` and `rows`, is ordered by `sorting`,
and leaves through `frames`. `threads` and `memory` are the machine's resources, `monitor` carries
warnings and progress, `checks` refuses bad options, and `lazy` keeps imports quick.

Names of a package that load on first use.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, homes: Mapping[str, str], modules: Sequence[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`.

    `homes` has each name's module within it; `modules` are those that are public themselves.
    """

    def load(name: str) -> Any:
        if name in modules:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return load, lambda: sorted([*sys.modules[package].__all__, *modules])

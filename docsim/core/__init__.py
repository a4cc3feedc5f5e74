"""What every layer runs on.

Data travels as flat `arrays` and `edges`, and overflows to disk through `spill`. `grouping` and
`topk` are the shared algorithms, and `kernels` compiles hot loops. `resources` has the machine's
threads and memory, and `monitor` carries warnings and progress.

`import docsim` runs this file, so it holds only `lazy_names` and imports nothing heavy.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, homes: Mapping[str, str], modules: Sequence[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a `__getattr__` and a `__dir__` that import a package's names on first use.

    `homes` maps each name to its module within the package. `modules` lists the public submodules.
    """

    def load(name: str) -> Any:
        if name in modules:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return load, lambda: sorted([*sys.modules[package].__all__, *modules])

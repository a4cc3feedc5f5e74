"""Work that is put off or left out: values, names and patterns that load on first use.

`functools.cached_property` does not suit objects that threads share. Under Python 3.11 all
instances share one lock, so a thread waits for work on another object; under later releases each
thread repeats the work.

`import docsim` runs this file, so it imports nothing heavy.
"""

import re
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from importlib import import_module
from threading import Lock
from typing import TYPE_CHECKING, Any, AnyStr, ClassVar, TypeVar, cast, dataclass_transform

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
Class = TypeVar("Class", bound=type)

_in_progress: dict[tuple[int, Hashable], Lock] = {}  # by a cache's identity and the key


def fill_once(cache: dict[Key, Value], key: Key, compute: Callable[[], Value]) -> Value:
    """Return `cache[key]`, computed if it is missing. Threads that need it meanwhile wait."""
    if key not in cache:
        with _in_progress.setdefault(task := (id(cache), key), Lock()):
            try:
                if key not in cache:
                    cache[key] = compute()
            finally:
                _in_progress.pop(task, None)
    return cache[key]


class lazy(cached_property[Value]):  # noqa: N801 (a decorator)
    """A `cached_property` that one thread computes, while only those that need it wait."""

    if not TYPE_CHECKING:  # the inherited signatures hold

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return fill_once(vars(instance), self.attrname, lambda: self.func(instance))


class Caching:
    """An object that can be pickled and copied while other threads fill its caches.

    Its `lazy` values are left out, except those that `_pickled` names.
    """

    _pickled: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).copy().items()
            if name in self._pickled or not isinstance(getattr(type(self), name, None), lazy)
        }


def deferred(make: Callable[..., Value], *arguments: Any) -> Value:
    """Stand in for `make(*arguments)`, which is called when a public attribute is first used."""
    return cast(Value, _Deferred(partial(make, *arguments)))


def lazy_pattern(pattern: AnyStr, flags: int = 0) -> re.Pattern[AnyStr]:
    """Return a regular expression that is compiled when one of its methods is first used."""
    return deferred(re.compile, pattern, flags)


class _Deferred:
    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return vars(self).setdefault(name, getattr(self._make(), name))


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


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def light_dataclass(cls: Class) -> Class:
    """Make a dataclass that is compared by identity, and that only the type checker keeps frozen.

    Python compiles each method of a dataclass on import. This has one, and a frozen one six.
    """
    dataclass(eq=False, repr=False)(cls)
    return cls

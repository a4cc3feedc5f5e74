"""Values that are computed on first use, in objects that threads share.

`functools.cached_property` does not suit these. Under Python 3.11 all instances share one lock, so
a thread waits for work on another object; under later releases each thread repeats the work.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from importlib import import_module
from threading import Lock
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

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


class LazyModule:
    """A module that is imported when one of its public names is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)

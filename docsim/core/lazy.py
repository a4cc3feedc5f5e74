"""Values that are computed on first use, in objects that threads share.

`functools.cached_property` does not suit these. Under Python 3.11 all instances share one lock, so
a thread waits for work on another object; under later releases each thread repeats the work.
"""

import re
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from threading import Lock
from typing import TYPE_CHECKING, Any, AnyStr, ClassVar, TypeVar, cast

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

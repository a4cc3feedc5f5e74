"""How the library tells its caller what is going on, without printing.

Code anywhere calls `warn` and `stage`. By default a warning is a `DocsimWarning` and progress goes
nowhere; the command line puts its own `Monitor` in place with `watching`. `ordered_map` hands the
monitor on to its threads.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from docsim.errors import DocsimWarning, with_keywords

Advance = Callable[[float], None]
"""A callback that adds an amount to a stage's progress."""

_LIBRARY_MODULES = ("docsim.", "contextlib", "functools")  # ours, and the wrappers that we use


class Monitor:
    """The receiver of warnings and progress. This default issues warnings and drops progress."""

    def warn(self, message: str) -> None:
        warnings.warn(with_keywords(message), DocsimWarning, stacklevel=_depth_of_caller())

    def stage(self, name: str, total: float | None) -> AbstractContextManager[Advance]:
        """Return a context for a long step, which yields the callback for its progress."""
        return nullcontext(lambda _amount: None)

    def compiling(self, signature: str, *, will_be_cached: bool) -> None:
        """Take note that a kernel is not in the cache, so the user is about to wait."""


class WarningCollector(Monitor):
    """A monitor that collects warnings in a list, for the caller to sort or pass on."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        self.warnings.append(message)


class _Muted(Monitor):
    """A monitor that drops warnings and passes progress to an outer monitor."""

    def __init__(self, outer: Monitor) -> None:
        self._outer = outer

    def warn(self, message: str) -> None:
        pass

    def stage(self, name: str, total: float | None) -> AbstractContextManager[Advance]:
        return self._outer.stage(name, total)

    def compiling(self, signature: str, *, will_be_cached: bool) -> None:
        self._outer.compiling(signature, will_be_cached=will_be_cached)


_monitor: ContextVar[Monitor] = ContextVar("monitor", default=Monitor())  # noqa: B039 (stateless)


def warn(message: str) -> None:
    """Report a guess, a skipped row or a reached limit."""
    _monitor.get().warn(message)


def stage(name: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """Mark a step that may take long: `with stage("Reading", size) as advance: ...`."""
    return _monitor.get().stage(name, total)


def compiling(signature: str, *, will_be_cached: bool) -> None:
    _monitor.get().compiling(signature, will_be_cached=will_be_cached)


@contextmanager
def watching(monitor: Monitor) -> Iterator[None]:
    """Send the warnings and progress of a block to `monitor`."""
    token = _monitor.set(monitor)
    try:
        yield
    finally:
        _monitor.reset(token)


def muted() -> AbstractContextManager[None]:
    """Drop the warnings of a block that repeats work already reported on. Progress goes on."""
    return watching(_Muted(_monitor.get()))


def _depth_of_caller() -> int:
    """Return the `stacklevel` that points a warning at the user's line instead of ours."""
    depth, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARY_MODULES):
        depth, frame = depth + 1, frame.f_back
    return depth

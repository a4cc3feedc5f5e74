"""On a first run, other processes compile the later stages while the command runs the first."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING

from docsim.cli.terminal import Terminal

if TYPE_CHECKING:
    from docsim.core.kernels.precompile import CompileWorkers

_MAX_WORKERS = 2  # each takes 200 MB, and more would only wait for the largest kernel
_MAX_WAIT_SECONDS = 30
_VECTOR_FLAGS = ("--encoder", "--embedding-column")


class FirstRunTerminal(Terminal):
    """Starts workers when a kernel is first missed. They only save time: any of them may fail."""

    def __init__(self, arguments: Sequence[str]) -> None:
        super().__init__()
        self._arguments = arguments
        self._has_missed = False
        self._workers: CompileWorkers | None = None

    def compiling(self, signature: str, *, will_be_cached: bool) -> None:
        super().compiling(signature, will_be_cached=will_be_cached)
        if will_be_cached and not self._has_missed:
            self._has_missed = True
            with suppress(OSError):
                self._start_workers(signature)
        outcome = self._workers.outcomes.get(signature) if self._workers else None
        if outcome and not outcome.cancel():  # a worker is at it
            with suppress(TimeoutError):
                outcome.result(_MAX_WAIT_SECONDS)

    def close(self) -> None:
        if self._workers:
            self._workers.close()

    def _start_workers(self, missed: str) -> None:
        from docsim.core.kernels.precompile import CompileWorkers, listed_signatures

        others = [it for it in listed_signatures(job_name(self._arguments)) if it != missed]
        if others and (processes := _spare_cores(self._arguments)):
            self._workers = CompileWorkers(others, processes)


def job_name(arguments: Sequence[str]) -> str:
    """The command and its method, such as `dedupe/exact`, which predict the kernels it will use."""
    method = _value_of("--method", arguments)
    if method is None and any(_value_of(flag, arguments) for flag in _VECTOR_FLAGS):
        method = "embedding"
    return f"{arguments[0]}/{method}" if method else arguments[0]


def _spare_cores(arguments: Sequence[str]) -> int:
    from docsim.core.resources import thread_count

    if _value_of("--memory", arguments):  # the bound has no room for workers
        return 0
    threads = _value_of("--threads", arguments) or ""
    cores = min(int(threads), thread_count(None)) if threads.isdecimal() else thread_count(None)
    return max(0, min(cores - 1, _MAX_WORKERS))


def _value_of(flag: str, arguments: Sequence[str]) -> str | None:
    words = [word for argument in arguments for word in argument.split("=", 1)]
    return dict(pairwise(words)).get(flag)

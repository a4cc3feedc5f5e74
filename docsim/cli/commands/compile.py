"""Compiling kernels ahead: all by `docsim compile`, and a command's later ones on its first run."""

import gc
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import pairwise
from typing import TYPE_CHECKING

import click

from docsim.cli.terminal import Terminal, say
from docsim.core.monitor import stage
from docsim.errors import DocsimError

if TYPE_CHECKING:
    from docsim.core.kernels.precompile import CompileWorkers

_MAX_DEFAULT_PROCESSES = 8  # each takes 300 MB
_MAX_WORKERS = 2  # each takes 200 MB, and more would only wait for the largest kernel
_MAX_WAIT_SECONDS = 30
_VECTOR_FLAGS = ("--encoder", "--embedding-column")


@click.command("compile")
@click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help=f"Kernels to compile at once.  [default: one a core, up to {_MAX_DEFAULT_PROCESSES}]",
)
def compile(threads: int | None) -> None:
    """Compile every kernel now, for an image or a cluster.

    Otherwise each command compiles what it needs when it first runs. The code is cached beside the
    package, or in NUMBA_CACHE_DIR if that is set, and serves only this kind of processor.

    \b
    Examples:
      docsim compile --threads 4
      NUMBA_CACHE_DIR=/shared/kernels docsim compile
    """
    from docsim.core.kernels.cache import processor, read
    from docsim.core.kernels.precompile import CompileWorkers, listed_signatures, parse_signature
    from docsim.core.resources import thread_count

    start = time.perf_counter()
    signatures = listed_signatures()
    missing = [it for it in signatures if not read(*parse_signature(it))]
    processes = min(threads or min(thread_count(None), _MAX_DEFAULT_PROCESSES), len(missing))
    with (
        closing(CompileWorkers(missing, processes)) as workers,
        stage("Compiling", len(missing)) as advance,
    ):
        for signature in reversed(missing):
            if problem := workers.outcomes[signature].result():
                raise DocsimError(f"could not compile {signature.partition(' ')[0]}: {problem}")
            if not read(*parse_signature(signature)):
                raise DocsimError(
                    "could not save compiled code. "
                    "Set NUMBA_CACHE_DIR to a writable folder on a disk with room."
                )
            advance(1)
    say(
        f"{len(signatures)} kernels are ready for the processor {processor()[0]}: "
        f"compiled {len(missing)} ({time.perf_counter() - start:.1f} s)"
    )


class FirstRunTerminal(Terminal):
    """A terminal that starts compile workers at the first cache miss.

    The workers compile the command's later kernels. They only save time, so any of them may fail.
    """

    def __init__(self, arguments: Sequence[str]) -> None:
        super().__init__()
        self._arguments = arguments
        self._has_missed, self._gc_thresholds = False, gc.get_threshold()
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
            gc.set_threshold(*self._gc_thresholds)

    def _start_workers(self, missed: str) -> None:
        from docsim.core.kernels.precompile import (
            COMPILING_GC_THRESHOLD,
            CompileWorkers,
            listed_signatures,
        )

        others = [it for it in listed_signatures(job_name(self._arguments)) if it != missed]
        if others and (processes := _spare_cores(self._arguments)):
            self._workers = CompileWorkers(others, processes)
            gc.set_threshold(COMPILING_GC_THRESHOLD)


def job_name(arguments: Sequence[str]) -> str:
    """Return the command with its method, such as `dedupe/exact`. That predicts its kernels."""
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

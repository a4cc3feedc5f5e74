"""Compiling kernels before their first call: the list of signatures, and worker processes.

A kernel learns its argument types from its first call. A signature is the kernel and those
types as one line of text, so that any process can compile it sooner. `python -m tests.kernel_calls`
writes the list of signatures in use.

The workers are processes, since Numba compiles under a global lock. A worker runs this module: it
reads a signature, compiles it into the cache, and answers with an empty line or an error. It ends
with its input, so it outlives a killed parent by one kernel at most.
"""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any, cast

from docsim.core.kernels.cache import build

LIST = Path(__file__).with_name("signatures.txt")


def listed_signatures(job: str | None = None) -> list[str]:
    """Return all signatures, or those of a job such as `dedupe/exact`, roughly in order of use."""
    rows = [line.split("\t") for line in LIST.read_text("utf-8").splitlines()[1:]]
    return [signature for signature, *jobs in rows if job is None or job in jobs]


def parse_signature(signature: str) -> tuple[Any, str]:
    """Return the kernel and the types of a signature, importing the kernel's module."""
    path, _, types = signature.strip().partition(" ")
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"docsim.{module}"), name), types


class CompileWorkers:
    """Processes that compile signatures, from the last to the first, until closed.

    Each of `outcomes` resolves to an error message, which is empty if all went well. Cancel one to
    take it off the queue.
    """

    def __init__(self, signatures: Iterable[str], processes: int) -> None:
        self.outcomes: dict[str, Future[str]] = {signature: Future() for signature in signatures}
        self._queue = list(self.outcomes)
        self._lock = threading.Lock()
        self._processes: list[subprocess.Popen[str]] = []
        self._feeders: list[threading.Thread] = []
        try:
            for _ in range(processes):
                self._start_worker()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Kill the workers. This is safe, because cache files are written atomically."""
        for process in self._processes:
            process.kill()
        for feeder in self._feeders:
            feeder.join()

    def _start_worker(self) -> None:
        # The worker must find the modules that we found, and none in the working folder.
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**environment, "OPENBLAS_NUM_THREADS": "1"},  # its idle threads spin at first
            encoding="ascii",
            errors="replace",
        )
        self._processes.append(process)
        feeder = threading.Thread(target=self._feed, args=[process], daemon=True)
        feeder.start()
        self._feeders.append(feeder)

    def _feed(self, process: "subprocess.Popen[str]") -> None:
        with suppress(OSError), process:
            while signature := self._take():
                self.outcomes[signature].set_result(_ask(process, signature))

    def _take(self) -> str | None:
        with self._lock:
            while self._queue:
                signature = self._queue.pop()
                if self.outcomes[signature].set_running_or_notify_cancel():
                    return signature
        return None


def _ask(process: "subprocess.Popen[str]", signature: str) -> str:
    """Have a worker compile a signature, and return its error message, empty on success."""
    requests, answers = cast(IO[str], process.stdin), cast(IO[str], process.stdout)
    with suppress(OSError):
        requests.write(signature + "\n")
        requests.flush()
        if answer := answers.readline():
            return answer.strip()
    return "the process that compiled it ended early, perhaps for lack of memory"


def _serve() -> None:
    gc.set_threshold(200_000)  # most of what the compiler makes lives on
    answers, sys.stdout = sys.stdout, sys.stderr
    for signature in sys.stdin:
        answer = ""
        try:
            build(*parse_signature(signature))
        except Exception as error:
            answer = " ".join(f"{type(error).__name__}: {error}".split())
        answers.write(answer.encode("ascii", "replace").decode() + "\n")
        answers.flush()
    os._exit(0)  # freeing the compiler's objects one by one is slow


if __name__ == "__main__":
    _serve()

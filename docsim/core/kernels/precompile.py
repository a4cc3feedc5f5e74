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
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import IO, Any, cast

from docsim.core.kernels.cache import build, read

LIST = Path(__file__).with_name("signatures.txt")
COMPILING_GC_THRESHOLD = 2_000_000  # most of what the compiler makes lives on
_ENDED = "the process that compiled it ended early, perhaps for lack of memory"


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
    take it off the queue. If a later process cannot start, the earlier ones end with their input.
    """

    def __init__(self, signatures: Sequence[str], processes: int) -> None:
        self._processes = [_start_worker() for _ in range(processes)]
        self._idle = list(self._processes)
        self._pool = ThreadPoolExecutor(max(1, processes))
        self.outcomes = {it: self._pool.submit(self._ask, it) for it in reversed(signatures)}

    def close(self) -> None:
        """Kill the workers. This is safe, because cache files are written atomically."""
        for process in self._processes:
            process.kill()
        self._pool.shutdown(cancel_futures=True)
        for process in self._processes:
            process.communicate()

    def _ask(self, signature: str) -> str:
        process, answer = self._idle.pop(), b""
        with suppress(OSError):
            cast(IO[bytes], process.stdin).write(f"{signature}\n".encode())
            answer = cast(IO[bytes], process.stdout).readline()
        self._idle.append(process)
        return answer.decode(errors="replace").strip() if answer else _ENDED


def _start_worker() -> "subprocess.Popen[bytes]":
    # The worker must find the modules that we found, and none in the working folder. The idle
    # threads of OpenBLAS would spin at first.
    variables = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    command, environment = [sys.executable, "-P", "-m", __name__], os.environ | variables
    return subprocess.Popen(command, 0, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment)


def _serve() -> None:
    gc.set_threshold(COMPILING_GC_THRESHOLD)
    answers, sys.stdout = sys.stdout, sys.stderr
    for signature in sys.stdin:
        answer = ""
        try:
            if not read(*(wanted := parse_signature(signature))):
                build(*wanted)
        except Exception as error:
            answer = " ".join(f"{type(error).__name__}: {error}".split())
        print(ascii(answer)[1:-1], file=answers, flush=True)
    os._exit(0)  # freeing the compiler's objects one by one is slow


if __name__ == "__main__":
    _serve()

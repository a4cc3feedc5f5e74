"""Running a reader of PDF, Word or Excel files in a process of its own, within limits.

Their libraries are native code, which a small file can make loop, allocate without bound, or abort.
One process serves all threads in turn, and is replaced when it ends. It is started with
`subprocess`, since `multiprocessing` would import the user's script again, and refuses to start in
a Dask worker. The modules that it runs import nothing heavy, so that it starts quickly.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar, cast

from docsim.core.resources import format_size, parse_size
from docsim.errors import DataError, DocsimError
from docsim.options import MAX_RECORD_SIZE

# What reading a file may take: a base, more for each of its bytes, and a ceiling.
BASE_MEMORY, MEMORY_PER_BYTE, MAX_MEMORY = 256e6, 1000, 2e9
BASE_SECONDS, SECONDS_PER_BYTE, MAX_SECONDS = 10, 60e-6, 600

_CHECK_SECONDS = 0.01
_MAX_KEPT_MEMORY = 200e6  # a process that holds more after a file is replaced
_OUT_OF_MEMORY, _OUT_OF_TIME = 71, 72  # exit codes
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_READY = b"docsim is ready\n"
Value = TypeVar("Value")


class LimitError(DataError):
    """Reading a file takes more than it may."""


class Allowance(NamedTuple):
    """The bytes of memory and the seconds of processor time that reading one file may take."""

    memory: float
    seconds: float


def limit_factor(max_record_size: int) -> float:
    """Return how many times `--max-record-size` was raised, which raises other limits alike."""
    return max(1, max_record_size / parse_size("", MAX_RECORD_SIZE))


def read_isolated(read: Callable[..., Value], data: bytes, max_size: int, *more: Any) -> Value:
    """Return `read(data, max_size, *more)`, and raise a `LimitError` if it takes too much."""
    allowance = Allowance(
        limit_factor(max_size) * min(BASE_MEMORY + MEMORY_PER_BYTE * len(data), MAX_MEMORY),
        limit_factor(max_size) * min(BASE_SECONDS + SECONDS_PER_BYTE * len(data), MAX_SECONDS),
    )
    reader = _readers.setdefault(os.getpid(), _ReaderProcess())  # a fork must not share the pipes
    return cast(Value, reader.call(read, (data, max_size, *more), allowance))


class _ReaderProcess:
    """The process that reads files for this one. It is started when it is first needed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: Any = None
        self._can_start = True

    def call(self, read: Callable[..., Any], arguments: Any, allowance: Allowance) -> Any:
        with self._lock:  # also without a process, since PDFium is not thread-safe
            if not self._start():
                from docsim.core.monitor import warn

                warn(
                    f"Python cannot be started again as {sys.executable!r}, so PDF, Word and Excel "
                    "files are read with no limit on memory or time."
                )
                return read(*arguments)
            is_spent = True
            try:
                _send((read, arguments, allowance), self._process.stdin)
                value, error, is_spent = pickle.load(self._process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                raise LimitError(_cause(self._process.wait(), allowance)) from None
            finally:
                if is_spent:
                    self.stop()
        if error:
            raise error
        return value

    def _start(self) -> bool:
        """Start the process unless it is running, and return whether it is."""
        if self._process and self._process.poll() is None:
            return True
        self.stop()
        if self._can_start and sys.executable and not getattr(sys, "frozen", False):
            command = [
                sys.executable,
                "-c",
                _PROGRAM,
                *(str(Path(it).absolute()) for it in sys.path),
            ]
            pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
            try:
                with suppress(OSError):
                    self._process = subprocess.Popen(command, -1, None, pipe, pipe, nowhere)
                    # A `sitecustomize` may print first.
                    self._can_start = any(line.endswith(_READY) for line in self._process.stdout)
                    return self._can_start
            except BaseException:  # such as Ctrl-C
                self.stop()
                raise
        return False

    def stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:  # which closes the pipes, and waits
                process.kill()


_readers: dict[int, _ReaderProcess] = {}
atexit.register(lambda: _readers.get(os.getpid(), _ReaderProcess()).stop())


def _cause(exit_code: int, allowance: Allowance) -> str:
    limits = {
        _OUT_OF_MEMORY: f"{format_size(allowance.memory)} of memory",
        _OUT_OF_TIME: f"{allowance.seconds:.0f} seconds",
    }
    if exit_code not in limits:
        return "this file crashed its reader, so it is damaged or needs more memory than there is"
    return (
        f"reading this file takes more than {limits[exit_code]}, the limit for its size (a larger "
        "`--max-record-size` raises the limit in proportion)"
    )


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    """Answer the calls that arrive on standard input, until it is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get among the answers
    answers.write(_READY)
    answers.flush()
    watchdog = _Watchdog()
    with suppress(EOFError):
        while True:
            _send(watchdog.run(*pickle.load(sys.stdin.buffer)), answers)


class _Watchdog:
    """A thread that ends this process when a call exceeds its allowance.

    An `rlimit` would not hold on macOS, and lets PDFium go on without what it failed to allocate.
    """

    def __init__(self) -> None:
        self._is_running = threading.Event()
        self._limits = Allowance(0, 0)
        threading.Thread(target=self._watch, daemon=True).start()

    def run(self, read: Callable[..., Any], arguments: Any, allowance: Allowance) -> Any:
        """Return a call's value, its error, and whether this process should be replaced."""
        memory, seconds = allowance
        self._limits = Allowance(_used_memory() + memory, time.process_time() + seconds)
        self._is_running.set()
        value, error = None, None
        try:
            value = read(*arguments)
        except DocsimError as refusal:
            error = refusal
        except MemoryError:
            os._exit(_OUT_OF_MEMORY)
        except BaseException as fault:  # a panic in Rust is no `Exception`
            error = DataError(f"this file cannot be read ({fault!r:.200})")
        self._is_running.clear()
        return value, error, _used_memory() > _MAX_KEPT_MEMORY

    def _watch(self) -> None:
        while self._is_running.wait():
            memory, seconds = _used_memory(), time.process_time()
            if memory > self._limits.memory:
                os._exit(_OUT_OF_MEMORY)
            if seconds > self._limits.seconds:
                os._exit(_OUT_OF_TIME)
            time.sleep(_CHECK_SECONDS)


def _used_memory() -> int:
    """Return the bytes that this process holds: on macOS their peak, and on Windows 0."""
    if sys.platform == "win32":
        return 0
    import resource

    with suppress(OSError):  # on Linux the peak starts at that of the parent
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * resource.getpagesize()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak

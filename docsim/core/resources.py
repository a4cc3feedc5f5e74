"""The machine's resources: spreading work over its cores, and measuring its memory.

Kernels release the GIL, so plain threads are enough.
"""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from numbers import Integral
from pathlib import Path
from typing import TypeVar

from docsim.errors import UsageError

Item = TypeVar("Item")
Result = TypeVar("Result")

_PREFIXES = ["", "k", "m", "g", "t"]
_SIZE = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?\s*")
_ASSUMED_FREE_BYTES = 4 << 30
# For cgroup v2 and v1: the tree, the limit, the use, and the part of the use that is only cache.
_CGROUP_FILES = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


def thread_count(threads: int | None) -> int:
    """Return the checked `threads` option or, for None, the cores this process may use."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(threads, Integral) or threads < 1:
        raise UsageError(
            f"threads must be a whole number of at least 1; got {threads!r}. "
            "Leave it out to use every core."
        )
    return int(threads)


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int | None
) -> Iterator[Result]:
    """Map `work` over `items` on threads, in order, reading only a few items ahead."""
    threads = thread_count(threads)
    if threads == 1:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="docsim")
    running: deque[Future[Result]] = deque()
    is_interrupted = False
    try:
        for item in items:
            running.append(pool.submit(copy_context().run, work, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except KeyboardInterrupt:  # a kernel may run, or compile, for many seconds yet
        is_interrupted = True
        raise
    finally:
        pool.shutdown(wait=not is_interrupted, cancel_futures=True)


def map_slices(
    work: Callable[[slice], Result], batches: Sequence[slice], threads: int | None
) -> Iterator[Result]:
    """Map `work` over short tasks like `ordered_map`, but start no thread for a single one."""
    if len(batches) <= 1 and (threads is None or thread_count(threads)):
        return map(work, batches)
    return ordered_map(work, batches, threads)


def slices(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def parse_size(option: str, size: int | str) -> int:
    """Return the bytes in `4096`, `"256MB"` (powers of 1000) or `"4GiB"` (powers of 1024)."""
    match = _SIZE.fullmatch(str(size).lower())
    if match:
        number, prefix, binary = match.groups(default="")
        if count := int(float(number) * (1024 if binary else 1000) ** _PREFIXES.index(prefix)):
            return count
    raise UsageError(f"{option} must be a size such as 512MB or 4GB; got {size!r}.")


def parse_memory(size: int | str) -> int:
    """Return the `memory` option in bytes. Raise if it is so small that a unit must be missing."""
    count = parse_size("memory", size)
    if count < 10_000:
        raise UsageError(f"memory of {size} is only {count:,} bytes. Give a size such as 4GB.")
    return count


def format_size(count: float) -> str:
    """Format a number of bytes to three digits, as in `188 MB`."""
    power = 0
    while count >= 999.5 and power < len(_PREFIXES) - 1:
        count, power = count / 1000, power + 1
    return f"{count:.3g} {_PREFIXES[power].upper()}B"


def free_memory(root: Path = Path("/")) -> int:
    """Return the bytes free on the machine or, if that is less, in this process's container."""
    return max(0, min([_free_on_machine(root), *_free_in_cgroups(root)]))


def _free_on_machine(root: Path) -> int:
    with suppress(OSError, KeyError):
        return 1024 * _read_counters(root / "proc/meminfo")["MemAvailable:"]
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return _ASSUMED_FREE_BYTES


def _free_in_cgroups(root: Path) -> Iterator[int]:
    """Yield the bytes left under each cgroup limit that applies to this process."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controller, name in (line.split(":", 2) for line in memberships):
        if controller not in _CGROUP_FILES:
            continue
        tree, limit, use, cache = _CGROUP_FILES[controller]
        group = Path(name.lstrip("/"))
        for folder in (root / tree / level for level in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such level here, or "max": no limit
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield free + _read_counters(folder / "memory.stat").get(cache, 0)


def _read_counters(path: Path) -> dict[str, int]:
    """Read a Linux file of `name number` lines."""
    return {words[0]: int(words[1]) for words in map(str.split, path.read_text().splitlines())}

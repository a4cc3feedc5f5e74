"""The shell's redirects of a running command, so that it can be spelled again."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from docsim.options import for_shell

_MAX_PATH = 1024  # of F_GETPATH


def redirects(*, reads: bool, prints: bool) -> tuple[str, str]:
    """Return the redirects to put after the command, and a remark on any that are unknown.

    `reads` and `prints` say whether it uses standard input and output. Call this before it does.
    """
    streams = [("<", sys.stdin, "read from standard input")] * reads
    streams += [(">", sys.stdout, "wrote to standard output")] * prints
    spelled, unknown = "", []
    for sign, stream, deed in streams:
        if path := _file_of(stream):
            spelled += f" {sign} {for_shell([path])}"
        elif not stream.isatty():
            unknown.append(deed)
    remark = f"The run {' and '.join(unknown)}, so add the same pipe or redirect to this command."
    return spelled, remark if unknown else ""


def _file_of(stream: TextIO) -> str | None:
    """Return the file that a stream uses from its start, if the system tells.

    A file that is appended to, or that others have written to, must not be named after a `>`.
    """
    with suppress(ImportError, OSError, ValueError):
        import fcntl

        number = stream.fileno()
        status = os.fstat(number)
        if not stat.S_ISREG(status.st_mode) or os.lseek(number, 0, os.SEEK_CUR):
            return None
        if fcntl.fcntl(number, fcntl.F_GETFL) & os.O_APPEND:
            return None
        if request := getattr(fcntl, "F_GETPATH", None):  # macOS
            path = Path(os.fsdecode(fcntl.fcntl(number, request, bytes(_MAX_PATH)).split(b"\0")[0]))
        else:
            path = Path(f"/proc/self/fd/{number}").readlink()
        if os.path.samestat(status, path.stat()):
            return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    return None

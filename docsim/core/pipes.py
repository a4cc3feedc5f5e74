"""Telling that the reader of a pipe has gone, as `head` does when it has its lines."""

import errno
import sys

_IS_WINDOWS = sys.platform == "win32"


def is_closed_pipe(error: BaseException) -> bool:
    """Windows says "invalid argument", as it does of a bad file name, but then names the file."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (is_invalid and _IS_WINDOWS)

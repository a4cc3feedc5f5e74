"""The `docsim` program, which is also `python -m docsim`."""

import atexit
import os
import sys
from contextlib import suppress

from docsim.cli import main


def run() -> None:
    """Run the command line, and end the process without freeing its objects one by one."""
    status = None

    @atexit.register  # the first to be registered runs last, after threads and clean-ups
    def leave() -> None:
        if isinstance(status, int):
            with suppress(OSError, ValueError, AttributeError):  # left for Python to report
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    try:
        main()
    except SystemExit as end:
        status = end.code
        raise


if __name__ == "__main__":
    run()

"""The `docsim` program, which is also `python -m docsim`."""

import atexit
import gc
import os
import sys
from contextlib import suppress


def run() -> None:
    """Run the command line, and end the process without freeing its objects one by one."""
    # Imports and compilation make objects that live on, so searching them for garbage is a waste.
    gc.set_threshold(200_000)
    status = None

    @atexit.register  # the first to be registered runs last, after threads and clean-ups
    def leave() -> None:
        if isinstance(status, int):
            with suppress(OSError, ValueError, AttributeError):  # left for Python to report
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    from docsim.cli import main

    try:
        main()
    except SystemExit as end:
        status = end.code
        raise


if __name__ == "__main__":
    run()

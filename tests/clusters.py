"""A Dask cluster on loopback, started as users start one."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

from distributed import Client

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def _dask(*arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    # In another folder, so that a relative path cannot work by luck.
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd="/") as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def dask_cluster(folder, workers):
    """A client of `dask scheduler` and some one-thread `dask worker` processes."""
    contact = folder.absolute() / "scheduler.json"
    contact.unlink(missing_ok=True)
    with ExitStack() as running:
        running.enter_context(_dask("scheduler", "--port", 0, "--scheduler-file", contact))
        for _ in range(workers):
            worker = _dask("worker", "--scheduler-file", contact, "--nthreads", 1, "--no-nanny")
            running.enter_context(worker)
        client = running.enter_context(Client(scheduler_file=str(contact), set_as_default=False))
        client.wait_for_workers(workers, timeout=120)
        yield client

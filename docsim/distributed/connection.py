"""Reaching a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from docsim.errors import DataError, UsageError
from docsim.runtime.monitor import warn

try:
    from distributed import Client, KilledWorker, LocalCluster
    from distributed.client import FutureCancelledError
except ImportError:
    raise UsageError("scheduler needs Dask. Install docsim with its extra `distributed`.") from None

_SECONDS_TO_CONNECT = 10


@contextmanager
def connect(scheduler: Any, workers: int) -> Iterator[Client]:
    """A client of `local` (which starts so many one-thread workers), an address, or the user's."""
    with ExitStack() as started:
        if isinstance(scheduler, Client):
            client = scheduler
        elif scheduler == "local":
            cluster = started.enter_context(_start_cluster(workers))
            client = started.enter_context(Client(cluster, set_as_default=False))
        else:
            client = started.enter_context(_join(scheduler))
        if not client.nthreads():
            warn("The scheduler has no workers yet; waiting for one.")
        try:
            yield client
        except (KilledWorker, FutureCancelledError) as error:
            raise DataError(f"The cluster could not finish the run: {error}") from error


def _start_cluster(workers: int) -> LocalCluster:
    try:
        return LocalCluster(
            host="127.0.0.1",
            n_workers=workers,
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except AssertionError as error:
        # Interrupted as it starts, Dask trips over closing the half-made cluster.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def _join(address: Any) -> Client:
    if not isinstance(address, str):
        raise UsageError(f"scheduler must be local, an address or a Dask Client; got {address!r}.")
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except ValueError as error:
        raise UsageError(
            f"scheduler must be local or an address such as tcp://HOST:8786; got {address!r}."
        ) from error
    except OSError as error:
        raise DataError(
            f"No Dask scheduler answers at {address}. Start `dask scheduler`, or use local."
        ) from error

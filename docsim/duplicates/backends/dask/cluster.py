"""Reaching a Dask cluster, and one run's use of it."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from pkgutil import resolve_name
from typing import Any
from weakref import WeakSet

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError

from docsim.core.monitor import stage, warn
from docsim.duplicates.backends.dask.local_cluster import local_client
from docsim.errors import DataError, UsageError
from docsim.version import __version__

_SECONDS_TO_CONNECT = 10


class Cluster:
    """Hands out work, and remembers it, so that a run that fails can take it all back."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._futures: WeakSet[Future] = WeakSet()

    @property
    def threads(self) -> int:
        return sum(self._client.nthreads().values())

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        # Not pure: the same path may hold other text in another run.
        self._futures.add(future := self._client.submit(function, *arguments, pure=False))
        return future

    def send(self, value: Any) -> Future:
        """A large value that many tasks need. Unlike a scattered one, it outlives a worker."""
        try:
            pickled = cloudpickle.dumps(value)
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise UsageError(
                f"Your encoder or word vectors cannot be sent to the workers ({error}). "
                "Give an object that can be pickled, or leave `--scheduler` out."
            ) from error
        return self.submit(pickle.loads, pickled)

    def compute(self, collection: Any) -> Future:
        self._futures.add(future := self._client.compute(collection))
        return future

    def gather(self, name: str, futures: Sequence[Future]) -> list[Any]:
        """The futures' results, with a progress bar. Of several errors, the earliest is raised."""
        self.wait(name, futures)
        return list(self.fetch(futures))

    def wait(self, name: str, futures: Sequence[Future]) -> None:
        """Show progress until all are done, or one has failed."""
        with stage(name, len(futures)) as advance:
            for future in as_completed(futures, loop=self._client.loop):
                if future.status != "finished":
                    break
                advance(1)

    def fetch(self, futures: Sequence[Future]) -> Iterator[Any]:
        """The futures' results one at a time, so that the client need not hold them all."""
        return (future.result() for future in futures)

    def release(self) -> None:
        """Drop all tasks and results, which a notebook's last traceback would else keep alive."""
        for future in list(self._futures):
            future.release()


@contextmanager
def connect(scheduler: Any, workers: int) -> Iterator[Cluster]:
    """The cluster of `local` (which starts so many workers), of an address or of a `Client`."""
    with _client_of(scheduler, workers) as client:
        cluster = Cluster(client)
        if not cluster.threads:
            warn("The scheduler has no workers yet; waiting for one.")
        _require_this_version(client)
        try:
            yield cluster
        except (KilledWorker, CancelledError, ClosedClientError) as error:
            raise DataError(f"The cluster could not finish the run: {error}") from error
        finally:
            cluster.release()


def _client_of(scheduler: Any, workers: int) -> Any:
    """A context manager that gives a `Client`, and closes only one that it made."""
    if isinstance(scheduler, Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise UsageError("The Client given as `--scheduler` is closed or asynchronous.")
        return nullcontext(scheduler)
    if scheduler == "local":
        return local_client(workers)
    refusal = UsageError(
        "`--scheduler` must be local, an address such as tcp://HOST:8786, or in Python a Dask "
        f"Client; got {scheduler!r}."
    )
    if not isinstance(scheduler, str) or not scheduler:
        raise refusal
    try:
        return Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except ValueError as error:
        raise refusal from error
    except OSError as error:
        raise DataError(
            f"No Dask scheduler answers at {scheduler}. Start one there, with its workers, or use "
            "`--scheduler local`."
        ) from error


def _require_this_version(client: Client) -> None:
    # Asked by a function of Python's own, which a worker without docsim can unpickle.
    answers = client.run(resolve_name, "docsim.version:__version__", on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, ImportError) or (isinstance(answer, str) and answer != __version__):
            found = f"docsim {answer}" if isinstance(answer, str) else "no docsim"
            raise DataError(
                f"The worker at {worker} has {found}. Install docsim {__version__} everywhere."
            )

"""One run's use of a Dask client."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakSet

from distributed import Client, Future, as_completed

from docsim.runtime.monitor import stage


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

    def compute(self, collection: Any) -> Future:
        self._futures.add(future := self._client.compute(collection))
        return future

    def gather(self, name: str, futures: Sequence[Future]) -> list[Any]:
        """The futures' results, with a progress bar. Of several errors, the earliest is raised."""
        with stage(name, len(futures)) as advance:
            for future in as_completed(futures, loop=self._client.loop):
                if future.status != "finished":
                    break
                advance(1)
            return [future.result() for future in futures]

    def release(self) -> None:
        """Drop all tasks and results, which a notebook's last traceback would else keep alive."""
        for future in list(self._futures):
            future.release()

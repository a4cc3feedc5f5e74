"""A run's use of a Dask cluster: connecting, submitting tasks, and reading corpora in shards.

Dask schedules, shuffles and retries. Nothing is scattered, and each task reads what it needs from
shared storage, so the result of a lost worker can be computed again.
"""

import logging
import os
import pickle
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain, cycle, product
from multiprocessing import resource_tracker
from operator import attrgetter
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from weakref import WeakSet

import cloudpickle
import dask
import numpy as np

# Older releases of Dask use this without importing it, and hang when a worker hands over texts.
import pyarrow.fs  # noqa: F401
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed
from distributed.client import ClosedClientError

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.monitor import WarningCollector, stage, warn, watching
from docsim.core.resources import slices
from docsim.errors import DataError, UsageError
from docsim.io import Batch, Corpus, Shard
from docsim.io.shards import RepeatedWarnings, SkippedRow
from docsim.version import __version__

_SECONDS_TO_CONNECT = 10
# Shards are large enough to hide a task's overhead, and many enough to keep all workers busy.
_SHARD_BYTES = (4_000_000, 128_000_000)
_SHARDS_PER_THREAD = 8
_TASKS_PER_MESSAGE = 128  # since Dask warns of a large one
_MAX_BUNDLE = 16  # of results, in one task's memory or one request


class TaskReport(NamedTuple):
    """A task's warnings and, if it read a shard, its counts of good and bad rows."""

    warnings: list[str]
    rows: int = 0
    skipped: int = 0
    bad_rows: Sequence[SkippedRow] = ()


class TaskOutput(NamedTuple):
    """A task's value, which can stay on its worker, and its report for the client."""

    value: Any
    report: TaskReport


class ShardedCorpus(NamedTuple):
    """A corpus that workers have read. Shard `i` holds rows `starts[i]` to `starts[i + 1]`."""

    corpus: Corpus
    shards: list[Shard]
    starts: Array
    skipped: int

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    def locate(self, rows: Array) -> Iterator[tuple[int, Array, slice]]:
        """Yield each shard that holds some of the ascending `rows`.

        An item is the shard's number, its rows counted from its own start, and their slice of
        `rows`. Rows outside the corpus are ignored.
        """
        cuts = np.searchsorted(rows, self.starts).tolist()
        for number, places in enumerate(map(slice, cuts, cuts[1:])):
            if places.start < places.stop:
                yield number, rows[places] - self.starts[number], places


def _nothing(*_arguments: Any) -> None:
    return None


class Cluster:
    """Submits a run's tasks, and tracks their futures so that `release` can drop them all."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._futures: WeakSet[Future] = WeakSet()

    @property
    def threads(self) -> int:
        return sum(self._client.nthreads().values())

    def submit(self, function: Callable[..., Any], *arguments: Any, **placing: Any) -> Future:
        """Start a task. A future among the arguments is replaced by its result."""
        # Not pure: the same path may hold other text in another run.
        future = self._client.submit(function, *arguments, pure=False, **placing)
        self._futures.add(future)
        return future

    def map(
        self, function: Callable[..., Any], calls: Iterable[Sequence[Any]], priority: int = 0
    ) -> list[Future]:
        """Start a task for each list of arguments, at far less cost than one by one."""
        if not (columns := list(zip(*calls, strict=True))):
            return []
        futures: list[Future] = self._client.map(
            function,
            *columns,
            pure=False,
            priority=priority,
            batch_size=_TASKS_PER_MESSAGE,
            fifo_timeout="0ms",
        )
        self._futures.update(futures)
        return futures

    def spread(
        self, function: Callable[..., Any], calls: Iterable[Sequence[Any]], priority: int = 0
    ) -> list[Future]:
        """Start a task for each list of arguments, on the workers in turn.

        Dask itself would queue tasks that need data from everywhere on the worker that has most.
        It may still move them, as from a worker that is lost or busy.
        """
        threads = self._client.nthreads()
        turns = sorted((turn, worker) for worker in threads for turn in range(threads[worker]))
        places = [{"workers": [worker], "allow_other_workers": True} for _, worker in turns]
        placed = zip(calls, cycle(places or [{}]))
        return [self.submit(function, *call, priority=priority, **place) for call, place in placed]

    def submit_reporting(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Start a task whose result is a `TaskOutput`, for `pick` and `relay_warnings`."""
        return self.submit(_run_reporting, function, *arguments)

    def pick(
        self, function: Callable[..., Any], outputs: Sequence[Future], *arguments: Any
    ) -> list[Future]:
        """Apply `function` to the value of each `TaskOutput`, so that only its result travels."""
        return self.map(_apply_to_value, [(function, output, *arguments) for output in outputs])

    def bundles(self, futures: Sequence[Future]) -> list[dict[int, Future]]:
        """Group finished futures by worker, so that one task can take several without a transfer.

        A bundle maps positions in `futures` to their futures.
        """
        holders, places = self._client.who_has(futures), dict[Any, list[int]]()
        for place, future in enumerate(futures):
            places.setdefault(min(holders.get(future.key, ()), default=place), []).append(place)
        return [
            {place: futures[place] for place in own[some]}
            for own in places.values()
            for some in slices(len(own), _MAX_BUNDLE)
        ]

    def send(self, value: Any) -> Future:
        """Upload a large value for many tasks. Unlike a scattered one, it outlives a worker."""
        try:
            pickled = cloudpickle.dumps(value)
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise UsageError(
                f"Your encoder or word vectors cannot be sent to the workers ({error}). "
                "Give an object that can be pickled, or leave `--scheduler` out."
            ) from error
        return self.submit(pickle.loads, pickled)

    def wait(self, name: str, futures: Sequence[Future]) -> None:
        """Show progress until all futures are done, or one has failed."""
        with stage(name, len(futures)) as advance:
            for future in as_completed(futures, loop=self._client.loop):
                if future.status != "finished":
                    break
                advance(1)

    def fetch(self, futures: Sequence[Future]) -> Iterator[Any]:
        """Yield the futures' results one at a time, so that the client need not hold them all."""
        return (future.result() for future in futures)

    def stream(self, name: str, futures: Sequence[Future]) -> Iterator[Any]:
        """Yield the futures' results in order while later ones still run, showing progress."""
        fetched = 0
        with stage(name, len(futures)) as advance:
            for _ in as_completed(futures, loop=self._client.loop):
                advance(1)
                while fetched < len(futures) and futures[fetched].done():
                    yield futures[fetched].result()
                    fetched += 1
            yield from self.fetch(futures[fetched:])  # which were done, but lost with a worker

    def gather(self, name: str, futures: Sequence[Future]) -> list[Any]:
        """Return the futures' results, showing progress. Of several errors, raise the earliest."""
        self.wait(name, futures)
        if any(future.status != "finished" for future in futures):
            return list(self.fetch(futures))
        requests = slices(len(futures), _MAX_BUNDLE)
        return [result for some in requests for result in self._client.gather(futures[some])]

    def relay_warnings(self, name: str, outputs: Sequence[Future]) -> None:
        """Wait for tasks of `submit_reporting`, and repeat each distinct warning on the client."""
        reports = self.map(attrgetter("report"), zip(outputs), priority=1)
        warn_once_each(self.gather(name, reports))

    def read(
        self,
        name: str,
        tasks: Mapping[Corpus, Any],
        extract: Callable[[Any], Any] = _nothing,
        receive: Callable[[Corpus, Any], None] = _nothing,
    ) -> Iterator[tuple[ShardedCorpus, list[Future]]]:
        """Cut each corpus into shards, and run its task on every shard's batches.

        A task is a function of an iterator of batches, or a future of one. Each corpus is yielded
        with its shards' `TaskOutput` futures, just after its warnings and skipped rows are relayed.
        While the workers read, `receive` gets what `extract` takes from each value, in order.
        """
        shards = {corpus: self._split(corpus) for corpus in tasks}
        outputs = {it: self.map(_read_shard, product([tasks[it]], shards[it])) for it in tasks}
        extracts = self.map(_extract, product([extract], chain(*outputs.values())), priority=1)
        arriving = map(pickle.loads, self.stream(name, extracts))
        owners = (corpus for corpus in tasks for _ in shards[corpus])
        reports_of: dict[Corpus, list[TaskReport]] = {corpus: [] for corpus in tasks}
        for corpus, (part, report) in zip(owners, arriving, strict=True):
            receive(corpus, part)
            reports_of[corpus].append(report)
        for corpus, reports in reports_of.items():
            starts = offsets_from_sizes(np.array([report.rows for report in reports]))
            skipped = sum(report.skipped for report in reports)
            warn_once_each(reports)
            corpus.skips.add([row for report in reports for row in report.bad_rows])
            corpus.skips.finish(skipped, has_rows=bool(starts[-1]))
            yield ShardedCorpus(corpus, shards[corpus], starts, skipped), outputs[corpus]

    def release(self) -> None:
        """Drop all tasks and results, which a notebook's last traceback would keep alive."""
        for future in list(self._futures):
            future.release()

    def _split(self, corpus: Corpus) -> list[Shard]:
        """Cut a corpus into shards. The last inputs' are small, so that workers end together."""
        threads, left, shards = max(1, self.threads), corpus.size or 0, []
        even_share = left // (_SHARDS_PER_THREAD * threads)
        for whole in corpus.whole_shards():
            share = min(even_share, left // (2 * threads)) if threads > 1 else even_share
            size = int(np.clip(1.1 * share, *_SHARD_BYTES))  # to cut no sliver off an even input
            shards += whole.split(size)
            left -= whole.size or 0
        return shards


def warn_once_each(reports: Sequence[TaskReport]) -> None:
    """Repeat each distinct warning of some tasks on the client."""
    repeats = RepeatedWarnings()
    for message in dict.fromkeys(message for report in reports for message in report.warnings):
        repeats.warn(message.partition(": ")[2] or message, message)  # after its place


def _run_reporting(function: Callable[..., Any], *arguments: Any) -> TaskOutput:
    with watching(collector := WarningCollector()):
        value = function(*arguments)
    return TaskOutput(value, TaskReport(collector.warnings))


def _read_shard(task: Callable[[Iterator[Batch]], Any], shard: Shard) -> TaskOutput:
    sizes = []

    def batches() -> Iterator[Batch]:
        for batch in shard.batches():
            sizes.append(len(batch))
            yield batch

    value, report = _run_reporting(task, batches())
    return TaskOutput(value, TaskReport(report.warnings, sum(sizes), shard.skipped, shard.bad_rows))


def _apply_to_value(function: Callable[..., Any], output: TaskOutput, *arguments: Any) -> Any:
    return function(output.value, *arguments)


def _extract(function: Callable[[Any], Any], output: TaskOutput) -> bytes:
    # As one string, since Dask would measure and send each of many small arrays by itself.
    return pickle.dumps((function(output.value), output.report), pickle.HIGHEST_PROTOCOL)


@contextmanager
def connect(scheduler: Any, workers: int) -> Iterator[Cluster]:
    """Connect to an address or a `Client`, or for `local` start a cluster of `workers`."""
    with _open_client(scheduler, workers) as client:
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


def _open_client(scheduler: Any, workers: int) -> Any:
    """Return a context manager that gives a `Client`, and leaves the user's own open."""
    if isinstance(scheduler, Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise UsageError("The Client given as `--scheduler` is closed or asynchronous.")
        return nullcontext(scheduler)
    if scheduler == "local":
        return _local_client(workers)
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
    # The function is from the standard library, so that a worker without docsim can unpickle it.
    answers = client.run(resolve_name, "docsim.version:__version__", on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, ImportError) or (isinstance(answer, str) and answer != __version__):
            found = f"docsim {answer}" if isinstance(answer, str) else "no docsim"
            raise DataError(
                f"The worker at {worker} has {found}. Install docsim {__version__} everywhere."
            )


@contextmanager
def _local_client(workers: int) -> Iterator[Client]:
    """Start one-thread workers on loopback. They leave no process, file or setting behind."""
    with ExitStack() as started:
        started.enter_context(_restoring_environment())
        scratch = TemporaryDirectory(prefix="docsim-", dir=dask.config.get("temporary-directory"))
        folder = started.enter_context(scratch)

        def start() -> Client:
            cluster = LocalCluster(
                host="127.0.0.1",
                n_workers=workers,
                threads_per_worker=1,
                local_directory=folder,
                dashboard_address=None,
                # Even without a dashboard the scheduler serves HTTP, by default on every address.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "local_directory": folder},
                silence_logs=logging.CRITICAL,
            )
            started.enter_context(cluster)
            return started.enter_context(Client(cluster, set_as_default=False))

        # Dask cannot close a half-made cluster, so Ctrl-C lets this thread finish first.
        with ThreadPoolExecutor(1, initializer=_block_interrupts) as starter:
            client = starter.submit(start).result()
        yield client


def _block_interrupts() -> None:
    """Block SIGINT in this thread. Workers inherit that, and so print no traceback on Ctrl-C."""
    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # which would unblock the signal if it started later
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


@contextmanager
def _restoring_environment() -> Iterator[None]:
    """Restore the variables, such as OMP_NUM_THREADS, that Dask sets here for its workers."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)

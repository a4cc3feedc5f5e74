"""The executor: where a run's tasks go, on this machine's threads or to a Dask cluster.

The stages of a command are the same on both, and so is the answer. Dask is imported only if the
options name a scheduler.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from docsim.core.monitor import muted
from docsim.core.resources import ordered_map, thread_count
from docsim.errors import UsageError
from docsim.execution.context import Inputs
from docsim.execution.workspace import BASE_MEMORY, Workspace, default_memory
from docsim.io import Corpus, Shard, join_ids, warn_of_repeated_ids
from docsim.io.destinations import is_stream
from docsim.options import RunOptions

if TYPE_CHECKING:
    from docsim.execution.dask_cluster import Cluster

Value = TypeVar("Value")

CLIENT_MEMORY = BASE_MEMORY + 300_000_000
"""The memory budget of a Dask client. Beyond it, the client keeps row metadata on its disk."""


class Executor(ExitStack):
    """The processors and the storage of one run. As a context manager, it releases them on exit.

    `local_only` maps each feature that cannot run on Dask to whether the run uses it.

    Attributes:
        is_distributed: whether the tasks go to Dask.
        threads: how many this process may use, and how many workers `local` starts.
        memory: the bytes that this process may use for matches and pairs.
        workspace: this process's buffers and work files.
        cluster: the Dask cluster, once `begin` has connected to it. None on threads.
    """

    def __init__(self, options: RunOptions, local_only: Mapping[str, bool] | None = None) -> None:
        super().__init__()
        memory, work_dir = options.memory, options.work_dir
        self._scheduler, self.is_distributed = options.scheduler, options.scheduler is not None
        if self.is_distributed and find_spec("distributed") is None:
            raise UsageError(
                "`--scheduler` needs Dask. Install docsim with its extra `distributed`."
            )
        self._require_local(local_only or {})
        limits = {"`--memory`": memory is not None, "`--work-dir`": work_dir is not None}
        self._require_local(limits, "Leave it or `--scheduler` out.")
        self.threads = thread_count(options.threads)
        self.workspace = Workspace(CLIENT_MEMORY if self.is_distributed else memory, work_dir)
        self.memory = default_memory() if self.is_distributed else self.workspace.memory
        self.cluster: Cluster | None = None
        self.enter_context(self.workspace)

    def require_readable(self, inputs: Inputs) -> None:
        """Raise if workers could not read the inputs. All must find a file by the same name."""
        self._require_local({"An index as `--against`": inputs.index is not None})
        self._require_local({"Reading a pipe or a Python object": inputs.fingerprint() is None})

    def require_writable(self, paths: Iterable[str | None]) -> None:
        """Raise if workers could not write rows to these paths."""
        if self.is_distributed:
            to_pipe = any(path and is_stream(path) for path in paths)
            self._require_local({"Writing rows to a pipe (name a file with -o)": to_pipe})

    def begin(self, identity: Any) -> None:
        """Connect to the cluster, or claim the work folder.

        A killed run's stages are resumed only if its `identity` (JSON) was equal.
        """
        self.workspace.begin(identity)
        if self.is_distributed:
            from docsim.execution.dask_cluster import connect

            self.cluster = self.enter_context(connect(self._scheduler, self.threads))

    def expect(self, size: int, purpose: str) -> None:
        """Warn if `size` bytes that cannot spill exceed `--memory`, which Dask runs do not have."""
        if not self.is_distributed:
            self.workspace.expect(size, purpose)

    def apply_to_texts(
        self, function: Callable[[Iterable[pa.Array]], Value], corpus: Corpus
    ) -> Value:
        """Call `function` with a corpus's batches of texts, here or on one worker."""
        if self.cluster is None:
            return function(batch.texts for batch in corpus.batches(threads=1))
        future = self.cluster.submit(_apply_to_shards, function, corpus.whole_shards())
        value: Value = future.result()
        return value

    def apply_to_each(
        self, function: Callable[[Iterable[pa.Array]], Value], shards: Sequence[Shard]
    ) -> list[Value]:
        """Call `function` with each shard's batches of texts, and report nothing of their rows."""
        alone = [[replace(shard)] for shard in shards]  # copies, since reading resets the counts
        if self.cluster is None:
            return list(ordered_map(lambda it: _apply_to_shards(function, it), alone, self.threads))
        futures = [self.cluster.submit(_apply_to_shards, function, it) for it in alone]
        return list(self.cluster.fetch(futures))

    def _require_local(
        self, features: Mapping[str, bool], remedy: str = "Leave `--scheduler` out."
    ) -> None:
        """Raise if the run is distributed and uses one of the named features.

        The default remedy does not offer to drop the feature, since that could remove other rows.
        """
        for feature, is_used in features.items():
            if is_used and self.is_distributed:
                raise UsageError(f"{feature} does not run distributed. {remedy}")


def _apply_to_shards(
    function: Callable[[Iterable[pa.Array]], Value], shards: Sequence[Shard]
) -> Value:
    with muted():  # the full pass that follows reports on the rows
        return function(batch.texts for shard in shards for batch in shard.batches())


@contextmanager
def rereading(*corpora: Corpus) -> Iterator[None]:
    """Wrap a second pass over some corpora, and raise if one changed during the run.

    The check also follows a failed pass, since the change is then the likely cause, but not Ctrl-C.
    """
    try:
        yield
    except KeyboardInterrupt:
        corpora = ()
        raise
    finally:
        for corpus in corpora:
            corpus.require_unchanged()


def collect_ids(parts: Iterable[pa.Array | None], rows: int) -> pa.Array:
    """Join the ids of a corpus's batches, and warn if some are repeated or missing."""
    ids = join_ids(list(parts), rows)
    warn_of_repeated_ids(ids)
    return ids

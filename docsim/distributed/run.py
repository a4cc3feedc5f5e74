"""A duplicate search whose reading, hashing, grouping, verifying and writing run on workers."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

# First, since it explains a missing Dask.
from docsim.distributed.connection import connect  # isort: skip

from docsim.distributed import tasks
from docsim.distributed.remote import Remote, gather
from docsim.duplicates.jaccard import jaccard_criteria, jaccard_digester
from docsim.duplicates.options import Matching
from docsim.duplicates.run import Run
from docsim.errors import UsageError
from docsim.io import Corpus, Outputs, Shard, write_mirrored
from docsim.io.files import is_url
from docsim.io.writers.staging import is_stream
from docsim.runtime.arrays import Array

# Shards are large enough to hide a task's overhead, and many enough to keep all workers busy.
_SHARD_BYTES = (4_000_000, 128_000_000)
_SHARDS_A_THREAD = 8


class DistributedRun(Run):
    """Inputs and outputs must lie where the client and every worker find them by one name."""

    has_texts = False

    def __init__(self, scheduler: Any, documents: Any, matching: Matching, **options: Any) -> None:
        refused = {
            f"The method {matching.method}": matching.method != "jaccard",
            "rerank": matching.max_distance is not None,
            "memory (set Dask's own limit on its workers)": options.get("memory") is not None,
            "work_dir": options.get("work_dir") is not None,
        }
        _refuse(refused)
        super().__init__(documents, matching, **options)
        self._scheduler = scheduler
        try:
            unshared = any(corpus.fingerprint() is None for corpus in self.inputs.corpora)
            _refuse(
                {
                    "An index as the reference": self.inputs.index is not None,
                    "Reading a pipe or a Python object": unshared,
                }
            )
        except UsageError:
            self._resources.close()
            raise

    def outputs(
        self, *, records: list[Any], tables: list[Any], other: Sequence[Any] = ()
    ) -> Outputs:
        to_pipe = any(path and is_stream(path) for path in records)
        _refuse({"Writing rows to a pipe (name a file with -o)": to_pipe})
        return super().outputs(records=records, tables=tables, other=other)

    def write_rows(self, outputs: Outputs, path: str, rows: Array) -> None:
        wholes, submit = self.inputs.corpus.whole_shards(), self._client.submit
        place = path if is_url(path) else str(Path(path).expanduser().absolute())
        self.inputs.corpus.require_unchanged()
        if outputs.is_folder(path):
            parts = self._parts[0]
            sizes = np.bincount(
                [part.index for part in parts], self.hashed.shard_sizes[-len(parts) :]
            )
            masks = np.split(rows, np.cumsum(sizes).astype(np.int64)[:-1])
            futures = [
                submit(write_mirrored, place, whole, mask, pure=False)
                for whole, mask in zip(wholes, masks, strict=True)
            ]
        else:
            format, clean = self._format, not self.hashed.input.skipped
            futures = [
                submit(tasks.write_file, place, format, wholes, rows, clean=clean, pure=False)
            ]
        gather("Writing", futures)

    @cached_property
    def hashed(self) -> Remote:
        own, *reference = self._parts
        choice = (tasks.choose_shingle_of, self._parts[-1])
        shingle = self._shingle or self._client.submit(*choice, pure=False).result()
        return Remote(
            self._client,
            own,
            reference[0] if reference else None,
            jaccard_digester(shingle, self.matching),
            jaccard_criteria(self.matching),
            self._keep,
        )

    @cached_property
    def _client(self) -> Any:
        return self._resources.enter_context(connect(self._scheduler, self._threads))

    @cached_property
    def _parts(self) -> list[list[Shard]]:
        """The shards of the input, and of the reference if there is one."""
        return [self._split(corpus) for corpus in self.inputs.corpora]

    def _split(self, corpus: Corpus) -> list[Shard]:
        threads = max(1, sum(self._client.nthreads().values()))
        even_share = (corpus.size or 0) // (_SHARDS_A_THREAD * threads)
        return corpus.shards(int(np.clip(even_share, *_SHARD_BYTES)))


def _refuse(features: dict[str, bool]) -> None:
    for feature, is_used in features.items():
        if is_used:
            raise UsageError(f"{feature} does not run distributed. Leave it or the scheduler out.")

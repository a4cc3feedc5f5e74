"""What a report needs to take answers: near misses, earlier decisions and the next call."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.duplicates.backends import HashedRows
from docsim.duplicates.methods.known import ScoredRows
from docsim.duplicates.reporting.calls import python_call
from docsim.duplicates.reporting.excerpts import with_further
from docsim.duplicates.results import Duplicates, NearMisses
from docsim.duplicates.row_arrays import windows
from docsim.duplicates.run import Run
from docsim.errors import DocsimError
from docsim.execution.context import absolute_paths
from docsim.io import Paths
from docsim.methods import MethodSpec
from docsim.options import RunOptions

_MAX_HELD_BYTES = 100_000_000  # of text in memory, which a result would keep from being freed
_NOT_REPEATED = ("against", "skipped", "work_dir")


def with_follow_up(
    result: Duplicates,
    run: Run,
    hashed: HashedRows,
    documents: Any,
    options: Mapping[str, Any],
    *,
    at_once: bool,
) -> Duplicates:
    """Near misses wait until a page is made, unless they are wanted `at_once` or are free."""
    near: NearMisses | DeferredSearch | None
    if at_once or isinstance(hashed, ScoredRows):
        from docsim.duplicates.reporting.near_misses import find_near_misses

        near = find_near_misses(result.kept, run, hashed)
    else:
        near = DeferredSearch.of(result.kept, run, hashed, documents, options)
    decisions, call = run.inputs.rules.answered, python_call(documents, options)
    return with_further(result, near_misses=near, decisions=decisions, next_call=call)


@dataclass(frozen=True)
class DeferredSearch:
    """A search for near misses that hashes the input again. Most results never need one."""

    kept: Array
    documents: Any
    against: Any
    spec: MethodSpec
    options: RunOptions
    checksum: int

    @staticmethod
    def of(
        kept: Array, run: Run, hashed: HashedRows, documents: Any, options: Mapping[str, Any]
    ) -> "DeferredSearch | None":
        """None if an input cannot be read twice, or is too large to hold on to."""
        sources = [documents, options.get("against")]
        sides = zip(run.inputs.corpora, (hashed.input, hashed.reference), strict=False)
        for number, (corpus, rows) in enumerate(sides):
            assert rows is not None
            if corpus.fingerprint():
                sources[number] = Paths(absolute_paths(sources[number]))
            elif (
                corpus.files
                or isinstance(sources[number], Iterator)
                or np.sum(rows.sizes) > _MAX_HELD_BYTES
            ):
                return None
        repeated = {name: value for name, value in options.items() if name not in _NOT_REPEATED}
        repeated["decisions"] = run.inputs.rules.answered
        documents, against = sources
        return DeferredSearch(
            kept, documents, against, run.spec, cast(RunOptions, repeated), _checksum(hashed)
        )

    def __call__(self) -> NearMisses | None:
        """None if the input has changed or gone."""
        from docsim.duplicates.reporting.near_misses import find_near_misses

        try:
            with muted(), Run(self.documents, self.spec, self.options, against=self.against) as run:
                hashed = run.hash()
                is_same = _checksum(hashed) == self.checksum
                return find_near_misses(self.kept, run, hashed) if is_same else None
        except (DocsimError, OSError):
            return None

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result does not take its whole input along."""
        return type(None), ()


def _checksum(hashed: HashedRows) -> int:
    sides = (side for side in (hashed.reference, hashed.input) if side is not None)
    runs = (side.fingerprints[window] for side in sides for window in windows(len(side.sizes)))
    return hash(tuple(zlib.crc32(np.ascontiguousarray(run).data) for run in runs))

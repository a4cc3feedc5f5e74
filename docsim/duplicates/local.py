"""Grouping and verifying on this machine's threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from docsim.duplicates.components import components
from docsim.duplicates.evidence import Criteria, Evidence
from docsim.duplicates.groups import link_band
from docsim.duplicates.hashed import Inventory, Outcome
from docsim.duplicates.jobs import Job
from docsim.duplicates.store import Store
from docsim.duplicates.workspace import Workspace
from docsim.runtime.arrays import Array, strings_from_pieces
from docsim.runtime.monitor import stage
from docsim.runtime.threads import ordered_map
from docsim.text.shingles import Shingle


@dataclass
class Local(ABC):
    """What all methods share of a `Hashed` on one machine."""

    input_store: Store
    reference_store: Store | None
    criteria: Criteria
    workspace: Workspace
    threads: int

    @property
    def input(self) -> Inventory:
        return self.input_store.inventory

    @property
    def reference(self) -> Inventory | None:
        return self.reference_store.inventory if self.reference_store else None

    @property
    def shingle(self) -> Shingle | None:
        return None

    def group(self, taking_part: Array) -> Array:
        rows = np.flatnonzero(taking_part)
        return self.workspace.stage("groups", lambda: self._group(rows))["groups"]

    def verify(
        self, work: Callable[[Evidence, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        return ordered_map(lambda job: work(self.evidence(job), job), jobs, self.threads)

    @abstractmethod
    def evidence(self, job: Job) -> Evidence:
        """What the method needs to verify a job."""

    def texts(self, rows: Array) -> pa.Array:
        pieces = []
        for store in self._stores:
            size = len(store.sketches)
            pieces += store.texts(rows[(rows >= 0) & (rows < size)])
            rows = rows - size
        return strings_from_pieces(pieces)

    @property
    def _stores(self) -> list[Store]:
        return [store for store in (self.reference_store, self.input_store) if store]

    def _group(self, rows: Array) -> Mapping[str, Array]:
        sketches = _joined([store.sketches for store in self._stores])
        bands = self.input_store.bands

        def link(band: int) -> Array:
            keys = _joined([store.band_keys(band) for store in self._stores])
            edges = link_band(keys, rows, sketches, self.criteria.sketch_limit)
            advance(1)
            return edges

        with stage("Grouping", bands) as advance:
            return {
                "groups": components(len(sketches), ordered_map(link, range(bands), self.threads))
            }


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

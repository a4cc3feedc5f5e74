"""What the stages need of hashed documents, wherever those are held."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import pyarrow as pa

from docsim.duplicates.evidence import Evidence
from docsim.duplicates.jobs import Job
from docsim.runtime.arrays import Array
from docsim.text.shingles import Shingle

Outcome = TypeVar("Outcome")


class Inventory(NamedTuple):
    """The little that is known of each row of a corpus without looking at its text again."""

    fingerprints: Array
    sizes: Array  # bytes of text
    scores: Array  # see `KeepRule.scores`
    ids: pa.Array
    skipped: int


class Hashed(Protocol):
    """An input, and perhaps a reference. Rows count through the reference and then the input."""

    @property
    def input(self) -> Inventory: ...

    @property
    def reference(self) -> Inventory | None: ...

    @property
    def shingle(self) -> Shingle | None:
        """The shingle in use, if the method has one."""

    def group(self, taking_part: Array) -> Array:
        """Each row's group (see `groups`), given a mask of the rows to look at."""

    def verify(
        self, work: Callable[[Evidence, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        """Do `work` for each job, in order."""

    def texts(self, rows: Array) -> pa.Array:
        """The texts of some ascending rows. A missing text is empty."""

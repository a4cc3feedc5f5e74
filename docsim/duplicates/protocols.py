"""The interfaces between the pipeline, a method and a row store.

The pipeline hands a `RowReader` to the method's `Matcher`. The matcher has it read and hash the
inputs into a `RowStore`, and returns a `PairFinder` over that store. The reader and the store have
one implementation for threads and one for Dask, and no method depends on which it gets.

Everywhere, rows are numbered through the reference, if there is one, and then the input.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from docsim.cluster.constraints import Constraints
from docsim.core.arrays import Array
from docsim.core.edges import Edges
from docsim.duplicates.candidates import Copies, Job, KeepRule
from docsim.duplicates.stores.base import (
    DigestedTexts,
    Hasher,
    Outcome,
    RowBatch,
    RowStore,
    Scanner,
    VectorReader,
    Work,
)
from docsim.duplicates.verify.blocks import Block
from docsim.execution.context import Inputs
from docsim.execution.executor import Executor
from docsim.lsh.banding import Bands
from docsim.methods import MethodSpec
from docsim.text.hashes import Shingle

if TYPE_CHECKING:
    from docsim.index.contents import Contents
    from docsim.vectors.representation import Representation

Reasons = tuple[list[str], list[str]]
"""The evidence for a pair being one document and the evidence against, in words."""


class PairFinder(ABC):
    """Finds the groups of rows that may match, and scores the pairs within them.

    Attributes:
        rows: the store that it works on.
        shingle: the shingle in use, if the method has one.
        vector_weight: the memory that one document's vector takes, in bytes of text.
        scored_pairs: the candidate pairs with their scores, if `group` has listed them all.
    """

    rows: RowStore
    shingle: Shingle | None = None
    vector_weight = 0
    scored_pairs: Edges | None = None

    @abstractmethod
    def group(self, copies: Copies) -> Array:
        """Return each row's group, named by its lowest row. No match crosses two groups.

        Only distinct documents need be grouped. It is called at most once.
        """

    @abstractmethod
    def verify(self, work: Work[Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        """Build each job's block, and yield the outcome of `work` on it, in order."""

    def sketches(self, rows: Array) -> Array | None:
        """Return the sketches of some ascending rows, or None if this process has none."""
        return None

    def without_decisions(self, constraints: Constraints | None) -> "PairFinder | None":
        """Return a finder that has not learned from decisions, or None if this one never does."""
        return None

    def reasons(self, firsts: Array, seconds: Array) -> list[Reasons] | None:
        """Explain each pair of rows, or return None if the method gives no reasons."""
        return None

    def field_values(self, rows: Array) -> dict[str, list[str]]:
        """Return some rows' values in each field, if the method compares fields one by one."""
        return {}

    def field_weights(self) -> list[dict[str, Any]]:
        """Return each field's `name`, `weight` and `agreement`, the weightiest first."""
        return []


@dataclass
class Matcher(ABC):
    """A method, set up for one run. `index` is the reference, if that is an index."""

    spec: MethodSpec
    index: "Contents | None"

    columns: Sequence[str] = ()
    """The columns that the method reads beside the text."""

    representation: "Representation | None" = None
    """How the method makes vectors, if it does. Word Mover's Distance then uses its words."""

    def __post_init__(self) -> None:  # noqa: B027 (some methods have nothing to check)
        """Check the options, and load the files that they name."""

    @staticmethod
    def bands(spec: MethodSpec) -> Bands | None:
        """Plan the LSH bands for a threshold and recall. Returns None if it uses no bands."""
        return None

    @abstractmethod
    def prepare(self, reader: "RowReader") -> PairFinder:
        """Read and hash the inputs, and return the finder of their pairs."""

    def tightened(self, block: Any, spec: MethodSpec) -> Block:
        """Return one of its own blocks at a higher threshold, so that `tune` hashes only once."""
        tightened: Block = block._replace(threshold=spec.threshold)
        return tightened


@dataclass
class RowReader(ABC):
    """Reads a run's inputs into a row store, by `hash` or else by `store` and `hash_stored`.

    In both hashing methods, `indexed` is the reference if that is an index.
    """

    inputs: Inputs
    executor: Executor
    keep: KeepRule

    @abstractmethod
    def hash(
        self, hasher: Hasher, indexed: DigestedTexts | None, scanner: Scanner | None = None
    ) -> tuple[RowStore, "BandKeys"]:
        """Read and hash the inputs in one pass.

        A `scanner` reads the input in the hasher's place, and only the texts it needs are stored.
        """

    @abstractmethod
    def store(self, read_vectors: VectorReader | None) -> Sequence["StoredCorpus"]:
        """Read the inputs without hashing, for a method that must first fit a model to them.

        Returns the reference, unless there is none or it is an index, and then the input.
        """

    @abstractmethod
    def hash_stored(
        self, hasher: Hasher, indexed: DigestedTexts | None, *, keep_vectors: bool
    ) -> tuple[RowStore, "BandKeys"]:
        """Hash the stored rows in a last pass. Their vectors are dropped unless `keep_vectors`."""


class BandKeys(Protocol):
    """The LSH band keys and the sketches of all rows."""

    def group(self, taking_part: Array, sketch_limit: int) -> Array:
        """Return each row's component, where rows with a shared key and close sketches are linked.

        Only the rows set in the mask `taking_part` are linked. It is called at most once.
        """

    def sketches(self, rows: Array) -> Array | None:
        """Return the sketches of some ascending rows, or None if this process has none."""


class Mergeable(Protocol):
    """A statistic of some batches, which can be merged with that of other batches."""

    def merge(self, other: Self, /) -> Self: ...


Statistic = TypeVar("Statistic", bound=Mergeable)


class StoredCorpus(Protocol):
    """The texts and vectors of an input or a reference, for any number of passes.

    A pass's `name` labels its progress. Workers get `work` pickled.
    """

    def summarize(self, name: str, work: Callable[[RowBatch], Statistic]) -> Statistic:
        """Return the merged statistics of all batches. An empty corpus has one empty batch."""

    def embed(
        self, name: str, work: Callable[[RowBatch, int], Array], *, in_turn: bool = False
    ) -> None:
        """Replace the stored vectors by `work(batch, threads)`.

        With `in_turn`, each process calls `work` for one batch at a time.
        """

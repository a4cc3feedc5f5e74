"""Where the work runs. The stages are the same on threads and on Dask, and so is the answer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from os import PathLike
from typing import Any, NamedTuple, Protocol, TypedDict, TypeVar

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import NO_DIGESTS, RuleColumns
from docsim.core.arrays import Array, string_buffers
from docsim.core.monitor import muted
from docsim.duplicates.backends.passes import StoredCorpus, VectorBatch
from docsim.duplicates.candidates import Copies, Job
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.row_arrays import RowArray
from docsim.duplicates.scans import RowScan, Scanner
from docsim.duplicates.verify.blocks import Block, Criteria
from docsim.execution.context import Inputs
from docsim.io import Batch, Corpus, Outputs
from docsim.io.columns.others import InputColumns, RowValues
from docsim.lsh.banding import Digests
from docsim.text.hashes import Shingle
from docsim.text.rules import TextRules

Outcome = TypeVar("Outcome")


class ResourceOptions(TypedDict, total=False):
    """The keywords that say what one machine may use. None means not given."""

    threads: int | None
    memory: int | str | None
    work_dir: str | PathLike[str] | None


class RowMetadata(NamedTuple):
    """What is known of each row of a corpus without looking at its text again."""

    fingerprints: RowArray
    sizes: RowArray  # bytes of text
    scores: RowArray  # see `KeepRule.scores`
    ids: pa.Array
    skipped: int
    scan: RowScan | None = None
    rule_digests: RowArray = NO_DIGESTS  # see `RuleColumns.digests`


class DigestedTexts(NamedTuple):
    """Documents that need no hashing, such as those of an index."""

    texts: pa.Array
    digests: Digests
    ids: pa.Array
    vectors: Array | None = None  # for a `VectorHasher`


class Hasher(Protocol):
    """What a method does to texts, if it needs to know nothing else. Workers get it pickled."""

    @property
    def criteria(self) -> Criteria: ...

    @property
    def shingle(self) -> Shingle | None: ...

    @property
    def bands(self) -> int:
        """The number of band keys in a digest."""

    @property
    def growth(self) -> int:
        """A block's peak memory for each byte of its texts."""

    def digest(self, texts: pa.Array) -> Digests: ...

    def block(self, texts: pa.Array, threads: int) -> Block: ...


class VectorHasher(Hasher, Protocol):
    """A `Hasher` of stored rows, which is given their vectors too."""

    @property
    def needs_vectors(self) -> bool:
        """Whether a block cannot do without them. If it can, they are let go after hashing."""

    @property
    def vector_weight(self) -> int:
        """The bytes of text that would weigh on a block as a document's vector does."""

    def digest_rows(self, batch: VectorBatch) -> Digests: ...

    def block(self, texts: pa.Array, threads: int, vectors: Array | None = None) -> Block: ...


VectorReader = Callable[[Batch], Array]
"""Gives the vectors that a batch's rows bring with them. Workers get it pickled."""


class HashedRows(Protocol):
    """An input, and perhaps a reference. Rows count through the reference and then the input."""

    @property
    def input(self) -> RowMetadata: ...

    @property
    def reference(self) -> RowMetadata | None: ...

    @property
    def shingle(self) -> Shingle | None:
        """The shingle in use, if the method has one."""

    @property
    def working_memory(self) -> int:
        """The bytes that this process may use to sort some of the rows."""

    @property
    def vector_weight(self) -> int:
        """As that of a `VectorHasher`, or else 0."""

    def group(self, copies: Copies) -> Array:
        """Each row's group (see `candidates`). Only distinct documents are looked at."""

    def verify(
        self, work: Callable[[Block, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        """Do `work` for each job, in order."""

    def texts(self, rows: Array) -> pa.Array:
        """The texts of some ascending rows. A missing text is empty."""

    def other_columns(self, rows: Array, columns: Sequence[InputColumns]) -> list[RowValues]:
        """Their values in some ascending rows. `columns` are the input's, then the reference's."""

    def write_rows(self, outputs: Outputs, path: str, rows: Array) -> None:
        """Write the input's records where `rows` is set."""


class StoredInputs(Protocol):
    """Inputs that have been read, and not yet hashed."""

    @property
    def corpora(self) -> Sequence[StoredCorpus]:
        """The reference, unless there is none or it is an index, and then the input."""

    def hash(self, hasher: VectorHasher, indexed: DigestedTexts | None) -> HashedRows:
        """The last pass. `indexed` is the reference, if that is an index."""


class Backend(AbstractContextManager[Any], Protocol):
    """The processors and the storage of one run, which it gives back on exit."""

    threads: int
    memory: int
    holds_texts: bool
    """Whether texts can be had without reading the inputs again."""

    def require_readable(self, inputs: Inputs) -> None:
        """Refuse inputs that it cannot work on."""

    def require_writable(self, paths: Sequence[str | None]) -> None:
        """Refuse places that it cannot write rows to."""

    def begin(self, identity: Any) -> None:
        """Start work. What a killed run left counts only if its `identity` (JSON) is the same."""

    def choose_shingle(self, corpus: Corpus, rules: TextRules) -> Shingle:
        """The shingle that `auto` means for a corpus."""

    def hash(
        self,
        inputs: Inputs,
        hasher: Hasher,
        indexed: DigestedTexts | None,
        scanner: Scanner | None = None,
    ) -> HashedRows:
        """Read and hash the inputs. `indexed` is the reference, if that is an index.

        A `scanner` reads the input in the hasher's place, and only the texts it needs are stored.
        """

    def store(self, inputs: Inputs, read_vectors: VectorReader | None) -> StoredInputs:
        """Read the inputs, for a method that needs some passes over them before it can hash."""


def digest_batch(
    batch: Batch, hasher: Hasher | None, keep: KeepRule, rules: RuleColumns, scanner: Scanner | None
) -> tuple[Digests, RowMetadata]:
    """All that the first pass takes from a batch. Its `ids` are None without an id column.

    Without a hasher, the fingerprints are left to a later pass.
    """
    if hasher is None:
        digests, scan = Digests.of_fingerprints(np.zeros((len(batch), 2), np.uint64)), None
    elif scanner is None:
        digests, scan = hasher.digest(batch.texts), None
    else:
        fingerprints, scanned = scanner(batch.texts)
        digests = Digests.of_fingerprints(fingerprints)
        scan = scanned.in_file(batch.records.source.name)
    sizes, scores = np.diff(string_buffers(batch.texts)[1]), keep.scores(batch.texts, batch.columns)
    rule_digests = rules.digests(batch.columns)
    return digests, RowMetadata(
        digests.fingerprints, sizes, scores, batch.ids, 0, scan, rule_digests
    )


def pick_texts(batches: Iterable[Batch], rows: Array) -> list[bytes]:
    """The texts of some ascending rows, in UTF-8. It reads no more batches than it needs."""
    texts: list[bytes] = []
    start = 0
    with muted():
        for batch in batches:
            data, offsets = string_buffers(batch.texts)
            own = rows[len(texts) : np.searchsorted(rows, start + len(batch))] - start
            texts += [data[offsets[row] : offsets[row + 1]].tobytes() for row in own]
            start += len(batch)
            if len(texts) == len(rows):
                break
    return texts

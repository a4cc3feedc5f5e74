"""Trimming on one machine, within a memory budget."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.monitor import muted, stage
from docsim.core.resources import ordered_map, thread_count
from docsim.duplicates.backends.disk import BASE_MEMORY, Workspace
from docsim.execution.context import Inputs
from docsim.io import Corpus, join_ids, warn_of_repeated_ids
from docsim.io.storage.files import BLOCK_SIZE
from docsim.trimming.cuts import CUT, Findings, find_cuts, join_cuts
from docsim.trimming.repeats import (
    PARTITIONS,
    PEAK_BYTES_PER_WINDOW,
    PairsInParts,
    RepeatRule,
    Unit,
    UnitCounts,
    find_repeats,
    join_pairs,
)

_BYTES_PER_PAIR = 16
_MEMORY_PER_THREAD = 32 * BLOCK_SIZE  # for a batch of short words and its windows
_MIN_WINDOWS_PER_PASS = 1 << 20
_WINDOWS_PER_TASK = 1 << 14


class Shuffle:
    """Blocks of pairs that are written one by one, and read back one part of all at a time."""

    def __init__(self, workspace: Workspace, name: str, blocks: Iterable[PairsInParts]) -> None:
        """`blocks` is not used if a killed run has left them in the workspace."""
        self._buffer = workspace.spill_buffer(name, name)

        def write() -> dict[str, Array]:
            offsets, start = [], 0
            for block in blocks:
                self._buffer.append(block.pairs)
                offsets.append(start + block.offsets)
                start += len(block.pairs)
            return {"offsets": np.array(offsets, np.int64)}

        self._offsets = workspace.stage(name, write)["offsets"]

    def size(self, part: int) -> int:
        return int(np.diff(self._offsets[:, part : part + 2]).sum()) if len(self._offsets) else 0

    def read(self, first: int, stop: int) -> Iterator[Array]:
        """What each block holds of the parts from `first` up to `stop`."""
        for start, end in self._offsets[:, [first, stop]].tolist() if len(self._offsets) else ():
            if start < end:
                data = self._buffer.read(start * _BYTES_PER_PAIR, (end - start) * _BYTES_PER_PAIR)
                yield np.frombuffer(data, np.int64).reshape(-1, 2)


def find_on_threads(
    inputs: Inputs, unit: Unit, min_count: int, workspace: Workspace, threads: int | None
) -> Findings:
    """Read the inputs, and the input once more, to place its cuts."""
    # The workspace keeps half of the room for what it stores, and this is for the work in hand.
    room = max(0, workspace.memory - BASE_MEMORY) // 2
    threads = min(thread_count(threads), max(2, room // _MEMORY_PER_THREAD))
    reader = _FirstReading(inputs)

    def hash_batch(batch: tuple[int, pa.Array]) -> tuple[int, PairsInParts, UnitCounts]:
        return batch[0], *unit.windows(batch[1], batch[0])

    # 1. Hash every window, and store it by the partition of its hash.
    def hashed() -> Iterator[PairsInParts]:
        for row, windows, tally in ordered_map(hash_batch, batches, threads):
            tallies.append((row, tally))
            yield windows

    batches, tallies = reader.batches(), list[tuple[int, UnitCounts]]()
    windows = Shuffle(workspace, "windows", hashed())
    for batch in batches:  # only a resumed run has any left, and it still needs their ids and sizes
        tallies.append((batch[0], hash_batch(batch)[2]))
    ids, reference_ids = reader.ids, reader.reference_ids
    first_row, row_starts = len(reference_ids or ()), offsets_from_sizes(np.array(reader.sizes))

    # 2. Find each partition's repeats, and store them by the batch that they lie in.
    rule = RepeatRule(unit.width, min_count, None if reference_ids is None else first_row)
    per_pass = max(_MIN_WINDOWS_PER_PASS, room // threads // PEAK_BYTES_PER_WINDOW)
    found = _repeats(windows, rule, row_starts, per_pass, workspace, threads)
    repeats = Shuffle(workspace, "repeats", found)

    # 3. Merge each batch's repeats into cuts.
    def cut_batch(batch: tuple[int, pa.Array]) -> Array:
        row, texts = batch
        first = int(np.searchsorted(row_starts, row, "right")) - 1
        stop = min(int(np.searchsorted(row_starts, row + len(texts))), len(row_starts) - 1)
        return find_cuts(texts, row, join_pairs(repeats.read(first, stop)), unit)

    with muted(), stage("Cutting", inputs.corpus.size) as advance:
        again = _numbered(inputs.corpus, first_row, advance)
        cuts = join_cuts(ordered_map(cut_batch, again, threads))
    workspace.expect(3 * len(cuts) * CUT.itemsize + ids.nbytes, "for the ids and the cuts")
    own = UnitCounts.total(tally for row, tally in tallies if row >= first_row)
    theirs = UnitCounts.total(tally for row, tally in tallies if row < first_row)
    return Findings(cuts, ids, reference_ids, own, theirs, sum(it.skipped for it in inputs.corpora))


class _FirstReading:
    """The texts of the reference and then of the input. It notes their ids on the way."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.sizes: list[int] = []  # the rows of each batch
        self.ids: pa.Array
        self.reference_ids: pa.Array | None = None

    def batches(self) -> Iterator[tuple[int, pa.Array]]:
        """Each batch's first row, and its texts."""
        row = 0
        for texts in self._texts():
            self.sizes.append(len(texts))
            yield row, texts
            row += len(texts)

    def _texts(self) -> Iterator[pa.Array]:
        if self._inputs.index is not None:
            texts = (collection := self._inputs.index.collection).texts
            self.reference_ids = collection.ids
            yield from (texts[it] for it in slices_by_weight(string_buffers(texts)[1], BLOCK_SIZE))
        for corpus in reversed(self._inputs.corpora):
            parts, rows = [], 0
            with stage("Hashing", corpus.size) as advance:
                for batch in corpus.batches():
                    parts.append(batch.ids)
                    rows += len(batch)
                    yield batch.texts
                    advance(batch.size)
            self.ids = join_ids(parts, rows)
            warn_of_repeated_ids(self.ids)
            if corpus is self._inputs.reference:
                self.reference_ids = self.ids


def _repeats(
    windows: Shuffle,
    rule: RepeatRule,
    row_starts: Array,
    per_pass: int,
    workspace: Workspace,
    threads: int,
) -> Iterator[PairsInParts]:
    """The repeats of each partition. One that outgrows `per_pass` is read in several passes."""

    def search(task: tuple[int, int, int]) -> PairsInParts:
        part, number, passes = task
        blocks = windows.read(part, part + 1)
        if passes > 1:
            blocks = (block[(block[:, 0] >> 16 & 0xFFFF) % passes == number] for block in blocks)
        own = join_pairs(blocks)
        workspace.expect(len(own) * PEAK_BYTES_PER_WINDOW // 2, "for a passage that repeats often")
        return find_repeats(own, rule, row_starts)

    passes = [-(-windows.size(part) // per_pass) for part in range(PARTITIONS)]
    tasks = [(part, number, count) for part, count in enumerate(passes) for number in range(count)]
    is_small = windows.size(0) < _WINDOWS_PER_TASK  # so that threads would only wait for each other
    with stage("Finding repeats", len(tasks)) as advance:
        for found in ordered_map(search, tasks, 1 if is_small else threads):
            yield found
            advance(1)


def _numbered(
    corpus: Corpus, row: int, advance: Callable[[float], None]
) -> Iterator[tuple[int, pa.Array]]:
    corpus.require_unchanged()
    for batch in corpus.batches():
        yield row, batch.texts
        row += len(batch)
        advance(batch.size)
    corpus.require_unchanged()

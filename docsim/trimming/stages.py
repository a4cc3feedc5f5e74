"""The stages of trimming, on threads within a memory budget and on Dask.

1. Hash every window of units, and partition the windows by their hash.
2. Find the repeats in each partition, and regroup them by the rows that they lie in.
3. Read the input again, and merge each text's repeats into cuts.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.monitor import muted, stage
from docsim.core.resources import ordered_map
from docsim.execution.context import Inputs
from docsim.execution.executor import Executor, collect_ids, rereading
from docsim.execution.workspace import Workspace
from docsim.io import Batch, Corpus, Shard
from docsim.io.storage.files import BLOCK_SIZE
from docsim.trimming.cuts import CUT, Findings, find_cuts, join_cuts
from docsim.trimming.repeats import (
    PARTITIONS,
    PEAK_BYTES_PER_WINDOW,
    ROW_SHIFT,
    PairsInParts,
    RepeatRule,
    Unit,
    UnitCounts,
    find_repeats,
    join_pairs,
)
from docsim.version import __version__

if TYPE_CHECKING:
    from docsim.execution.dask_cluster import Cluster, TaskOutput

_BYTES_PER_PAIR = 16
_MEMORY_PER_THREAD = 32 * BLOCK_SIZE  # for a batch of short words and its windows
_MIN_WINDOWS_PER_PASS = 1 << 20
_MIN_WINDOWS_FOR_THREADS = 1 << 14  # in a partition; with fewer, threads only wait for each other
_WINDOWS_PER_DASK_TASK = 16_000_000


def find_passages(inputs: Inputs, unit: Unit, min_count: int, executor: Executor) -> Findings:
    """Find the passages to cut. The input is read twice, and the reference once."""
    executor.require_readable(inputs)
    known = inputs.fingerprint()
    executor.begin(known and [__version__, "trim", known, repr(unit), min_count])
    if executor.cluster is None:
        return _find_on_threads(inputs, unit, min_count, executor)
    return _find_on_dask(inputs, unit, min_count, executor.cluster)


def _find_on_threads(inputs: Inputs, unit: Unit, min_count: int, executor: Executor) -> Findings:
    workspace = executor.workspace
    threads = min(executor.threads, max(2, workspace.share // _MEMORY_PER_THREAD))
    reader = _FirstReading(inputs)

    def hash_batch(batch: tuple[int, pa.Array]) -> tuple[int, PairsInParts, UnitCounts]:
        row, texts = batch
        return row, *unit.windows(texts, row)

    # 1. Hash every window, and store it by the partition of its hash.
    def hashed() -> Iterator[PairsInParts]:
        for row, windows, tally in ordered_map(hash_batch, batches, threads):
            tallies.append((row, tally))
            yield windows

    batches, tallies = reader.batches(), list[tuple[int, UnitCounts]]()
    windows = Shuffle(workspace, "windows", hashed())
    for row, texts in batches:  # only a resumed run has any left, and needs their ids and sizes
        tallies.append((row, unit.windows(texts, row)[1]))
    ids, reference_ids = reader.ids, reader.reference_ids
    first_row, row_starts = len(reference_ids or ()), offsets_from_sizes(np.array(reader.sizes))

    # 2. Find each partition's repeats, and store them by the batch that they lie in.
    rule = RepeatRule(unit.width, min_count, None if reference_ids is None else first_row)
    per_pass = max(_MIN_WINDOWS_PER_PASS, workspace.share // threads // PEAK_BYTES_PER_WINDOW)
    found = _search_windows(windows, rule, row_starts, per_pass, workspace, threads)
    repeats = Shuffle(workspace, "repeats", found)

    # 3. Merge each batch's repeats into cuts.
    def cut_batch(batch: tuple[int, pa.Array]) -> Array:
        row, texts = batch
        first = int(np.searchsorted(row_starts, row, "right")) - 1
        stop = min(int(np.searchsorted(row_starts, row + len(texts))), len(row_starts) - 1)
        return find_cuts(texts, row, join_pairs(repeats.read(first, stop)), unit)

    with muted(), rereading(inputs.corpus), stage("Cutting", inputs.corpus.size) as advance:
        again = _read_again(inputs.corpus, first_row, advance)
        cuts = join_cuts(ordered_map(cut_batch, again, threads))
    workspace.expect(3 * len(cuts) * CUT.itemsize + ids.nbytes, "for the ids and the cuts")
    own = UnitCounts.total(tally for row, tally in tallies if row >= first_row)
    theirs = UnitCounts.total(tally for row, tally in tallies if row < first_row)
    return Findings(cuts, ids, reference_ids, own, theirs, sum(it.skipped for it in inputs.corpora))


class Shuffle:
    """An external shuffle: blocks of pairs are written in turn, and read back part by part."""

    def __init__(self, workspace: Workspace, name: str, blocks: Iterable[PairsInParts]) -> None:
        """Write the blocks, unless a killed run has left them in the workspace."""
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
        """Return the number of pairs in one part of all blocks."""
        return int(np.diff(self._offsets[:, part : part + 2]).sum()) if len(self._offsets) else 0

    def read(self, first: int, stop: int) -> Iterator[Array]:
        """Yield what each block holds of the parts from `first` up to `stop`."""
        for start, end in self._offsets[:, [first, stop]].tolist() if len(self._offsets) else ():
            if start < end:
                data = self._buffer.read(start * _BYTES_PER_PAIR, (end - start) * _BYTES_PER_PAIR)
                yield np.frombuffer(data, np.int64).reshape(-1, 2)


class _FirstReading:
    """Reads the texts of the reference and then of the input, and collects their ids."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.sizes: list[int] = []  # the rows of each batch
        self.ids: pa.Array
        self.reference_ids: pa.Array | None = None

    def batches(self) -> Iterator[tuple[int, pa.Array]]:
        """Yield each batch's first row, and its texts."""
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
            self.ids = collect_ids(parts, rows)
            if corpus is self._inputs.reference:
                self.reference_ids = self.ids


def _search_windows(
    windows: Shuffle,
    rule: RepeatRule,
    row_starts: Array,
    per_pass: int,
    workspace: Workspace,
    threads: int,
) -> Iterator[PairsInParts]:
    """Yield each partition's repeats. One that outgrows `per_pass` is read in several passes."""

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
    is_small = windows.size(0) < _MIN_WINDOWS_FOR_THREADS
    with stage("Finding repeats", len(tasks)) as advance:
        for found in ordered_map(search, tasks, 1 if is_small else threads):
            yield found
            advance(1)


def _read_again(
    corpus: Corpus, row: int, advance: Callable[[float], None]
) -> Iterator[tuple[int, pa.Array]]:
    """Yield each batch's first row, counting from `row`, and its texts."""
    corpus.require_unchanged()
    for batch in corpus.batches():
        yield row, batch.texts
        row += len(batch)
        advance(batch.size)


def _find_on_dask(inputs: Inputs, unit: Unit, min_count: int, cluster: "Cluster") -> Findings:
    # 1. Hash every window. They stay on the workers.
    tasks = dict.fromkeys(reversed(inputs.corpora), partial(_hash_shard, unit))
    hashed, sides, ids, tallies = [], [], [], []
    for side, outputs in cluster.read("Hashing", tasks):
        facts = list(cluster.fetch(cluster.pick(attrgetter("ids", "tally"), outputs)))
        ids.append(collect_ids((part for parts, _ in facts for part in parts), side.rows))
        tallies.append(UnitCounts.total(tally for _, tally in facts))
        hashed += outputs
        sides.append(side)
    reference_ids, own = ids[0] if inputs.reference else None, sides[-1]
    starts = offsets_from_sizes(np.concatenate([np.diff(side.starts) for side in sides]))

    # 2. Find each partition's repeats, by the shard that they lie in.
    rule = RepeatRule(unit.width, min_count, None if reference_ids is None else len(reference_ids))
    count = max(cluster.threads, 1 + sum(it.units for it in tallies) // _WINDOWS_PER_DASK_TASK)
    picked = (
        cluster.map(_pick_windows, zip(hashed, repeat(parts), starts, strict=False))
        for parts in np.array_split(np.arange(PARTITIONS), min(count, PARTITIONS))
    )
    repeats = cluster.spread(_search_partitions, ((it, rule, starts) for it in picked))

    # 3. Merge each shard's repeats into cuts.
    cuts = []
    for number, shard in enumerate(own.shards, len(hashed) - len(own.shards)):
        its_repeats = cluster.map(_join_part, zip(repeats, repeat(number)))
        cuts.append(cluster.submit(_cut_shard, shard, int(starts[number]), unit, its_repeats))
    del hashed, outputs, picked, repeats, its_repeats  # so that workers can drop them
    with rereading(inputs.corpus):
        found = join_cuts(cluster.gather("Cutting", cuts))
    skipped = sum(side.skipped for side in sides)
    theirs = UnitCounts.total(tallies[:-1])
    return Findings(found, ids[-1], reference_ids, tallies[-1], theirs, skipped)


class _WindowedShard(NamedTuple):
    """A shard's windows, with rows counted from its own first. It stays on its worker."""

    windows: list[PairsInParts]
    ids: list[pa.Array | None]
    tally: UnitCounts


def _hash_shard(unit: Unit, batches: Iterable[Batch]) -> _WindowedShard:
    windows, ids, tallies, rows = [], [], [], 0
    for batch in batches:
        found, tally = unit.windows(batch.texts, rows)
        windows.append(found)
        ids.append(batch.ids)
        tallies.append(tally)
        rows += len(batch)
    return _WindowedShard(windows, ids, UnitCounts.total(tallies))


def _join_part(blocks: Sequence[PairsInParts], part: int) -> Array:
    """Join what each block holds of one part."""
    return join_pairs(pairs[offsets[part] : offsets[part + 1]] for pairs, offsets in blocks)


def _pick_windows(shard: "TaskOutput", parts: Array, first_row: int) -> list[Array]:
    """Return a shard's windows in each of some partitions, with their places in the whole run."""
    shift = np.array([0, first_row << ROW_SHIFT])
    return [_join_part(shard.value.windows, part) + shift for part in parts]


def _search_partitions(
    picked: Sequence[list[Array]], rule: RepeatRule, starts: Array
) -> list[PairsInParts]:
    return [find_repeats(join_pairs(part), rule, starts) for part in zip(*picked, strict=True)]


def _cut_shard(shard: Shard, row: int, unit: Unit, parts: Sequence[Array]) -> Array:
    repeats, cuts = join_pairs(parts), []
    repeats = repeats[np.argsort(repeats[:, 0], kind="stable")]
    rows = repeats[:, 0] >> ROW_SHIFT
    with muted():
        for batch in shard.batches() if len(repeats) else ():
            first, stop = np.searchsorted(rows, [row, row + len(batch)])
            cuts.append(find_cuts(batch.texts, row, repeats[first:stop], unit))
            row += len(batch)
    return join_cuts(cuts)

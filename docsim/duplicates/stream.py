"""`dedupe --stream`: each row is passed on at once, unless it resembles one passed on before.

One Bloom filter a band remembers the kept rows in fixed memory, so there is no exact check.
"""

import math
import mmap
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.core.monitor import warn
from docsim.core.resources import format_size, ordered_map, parse_memory
from docsim.errors import UsageError
from docsim.execution.context import RunContext
from docsim.execution.workspace import BASE_MEMORY
from docsim.io import Batch, Corpus, Paths, Shard
from docsim.io.destinations import is_stream
from docsim.io.formats.source import Records
from docsim.lsh.banding import Bands, sufficient_bands
from docsim.lsh.minhash import CACHED_TEXT_BYTES, JaccardDigester
from docsim.methods import MethodSpec
from docsim.options import RunOptions
from docsim.text.hashes import Shingle, choose_shingle, parse_shingle
from docsim.text.rules import STANDARD, TextRules, is_blank

_DEFAULT_MEMORY = "1GB"
_SHINGLE_OF_BLANKS = Shingle("char", 5)  # blank texts have no shingles, so this is arbitrary
FALSE_ALARMS = 1e-4
"""The share of unrelated documents that a full filter takes for duplicates."""
_MAX_HASHES = 512
# A key sets one bit in each word of one block, so that it costs one cache miss.
_BLOCK_WORDS = 8
_BLOCK_BYTES = 8 * _BLOCK_WORDS
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def filter_stream(documents: Paths, output: str | None, options: RunOptions) -> dict[str, Any]:
    """Write the rows that pass the filter to `output`, and return the run's summary."""
    with RunContext(options) as context:
        spec = MethodSpec.of("dedupe", vars(options))
        stream = _StreamFilter(spec, options)
        corpus = context.open_inputs(documents).corpus
        outputs = context.claim_outputs(records=[output], endless=True)
        if stream.shingle is None and corpus.fingerprint() is not None:
            stream.shingle = choose_shingle((batch.texts for batch in corpus.batches()), spec.rules)
        warn(stream.error_rates())
        if output and not is_stream(output) and corpus.fingerprint() is None:
            warn(
                f"{output} appears only when the input ends, and not after Ctrl-C. To keep each "
                "row at once, redirect standard output instead. That is uncompressed, and a table "
                "goes there as JSONL unless `--format` says otherwise."
            )
        outputs.write_stream(output or os.devnull, corpus, stream.sift(corpus))
    filters = stream.filters
    return {
        "documents": filters.kept + filters.removed,
        "kept": filters.kept,
        "removed": filters.removed,
        "clusters": None,
        "blank": filters.blank,
        "skipped": corpus.skipped,
        "method": spec.method.name,
        "shingle": stream.shingle and str(stream.shingle),
        **spec.rules.summary(),
        "threshold": spec.threshold,
        "seconds": context.seconds,
        "conflicts": "check" if stream.checks_conflicts else "ignore",
        "held_back": None if stream.checks_conflicts else 0,
        "held_back_example": None,
        "warnings": None,
    }


class _StreamFilter:
    """The Bloom filters of one run, with its shingle and its warnings."""

    def __init__(self, spec: MethodSpec, options: RunOptions) -> None:
        if not spec.method.streams:
            raise UsageError(f"`--stream` works with jaccard only, not with {spec.method.name}.")
        self._spec, self._threads, self._conflicts = spec, options.threads, options.conflicts
        self.checks_conflicts = False
        self.shingle = parse_shingle(spec.shingle)
        budget = parse_memory(options.memory or _DEFAULT_MEMORY)
        self._size = max(budget - BASE_MEMORY, budget // 2)
        bands = plan_stream_bands(spec.threshold, spec.recall)
        self.filters = BandFilters(bands, self._size, spec.rules)

    def sift(self, corpus: Corpus) -> Iterator[tuple[Batch, Array]]:
        """Yield each batch with the mask of its rows that pass."""
        filters, shard, digest = self.filters, None, None
        for batch in corpus.batches(once=True):
            if shard is None or shard.source is not batch.records.source:
                shard = corpus.shard_of(batch.records.source)
                digest = self._field_digester(shard, batch)
            self.shingle = self.shingle or _shingle_of_first_text(batch, self._spec.rules)
            shingle, was_over = self.shingle or _SHINGLE_OF_BLANKS, filters.is_over_capacity
            salts = digest(batch.records) if digest else None
            yield batch, filters.admit(batch.texts, shingle, self._spec.seed, self._threads, salts)
            if filters.is_over_capacity and not was_over:
                warn(
                    f"Past the capacity of {filters.capacity:,} documents: ever more unrelated "
                    "ones will be removed. Raise `--memory`."
                )

    def _field_digester(self, shard: Shard, first: Batch) -> Callable[[Records], Array] | None:
        """Return a function that hashes each record's fields, if conflicts count in an input."""
        if self._conflicts == "ignore" or not (self._conflicts or shard.selection.is_partial):
            return None
        from docsim.duplicates.conflicts.check import reader_of
        from docsim.duplicates.conflicts.records import Record
        from docsim.io.contents import packed

        reader = reader_of(shard, self._spec.method, self._conflicts, first.records)
        assert reader is not None
        if not self.checks_conflicts:
            self.checks_conflicts = True
            warn(
                "`--stream` cannot compare two records, so a row goes only if its fields equal "
                "those of a kept row, one long text aside. `--conflicts ignore` goes by the texts."
            )
        return lambda records: np.array(
            [Record(packed(content)).digest() for content in reader.read(records)], np.uint64
        )

    def error_rates(self) -> str:
        levels = (self._spec.threshold - step for step in (0, 0.1, 0.2, 0.3))
        chance = self.filters.bands.probability
        chances = ", ".join(f"{chance(at):.1%} at {at:.2f}" for at in levels if at > 0)
        return (
            "`--stream` cannot verify or name matches. By its similarity to a kept row, a row's "
            f"chance of removal is {chances}. Filters of {format_size(self._size)} hold "
            f"{self.filters.capacity:,} documents, by when 1 in {1 / FALSE_ALARMS:,.0f} "
            "unrelated rows is removed too."
        )


def _shingle_of_first_text(batch: Batch, rules: TextRules) -> Shingle | None:
    """Choose the shingle from the first text, since a pipe may never bring a whole sample."""
    for row, text in enumerate(batch.texts):
        if not is_blank(text.as_py() or ""):
            shingle = choose_shingle([batch.texts[row : row + 1]], rules)
            warn(f"Going by the first text, the shingle is {shingle}; `--shingle` names another.")
            return shingle
    return None


def plan_stream_bands(threshold: float, recall: float) -> Bands:
    """Return the longest bands within `_MAX_HASHES`. Nothing verifies what they propose."""
    plans = sufficient_bands(threshold, recall)
    return [plan for plan in plans if plan.hashes <= max(_MAX_HASHES, plans[0].hashes)][-1]


class BandFilters:
    """A blocked Bloom filter for each band, holding the band keys of the kept documents."""

    def __init__(self, bands: Bands, size: int, rules: TextRules = STANDARD) -> None:
        self.bands, self._rules = bands, rules
        self.kept = self.removed = self.blank = 0
        blocks = max(1, min(size // (bands.bands * _BLOCK_BYTES), 2**32 - 1))
        # Unlike NumPy's huge pages, these are taken only as they are used.
        pages = mmap.mmap(-1, bands.bands * blocks * _BLOCK_BYTES)
        self._filters = np.frombuffer(pages, np.uint64).reshape(bands.bands, blocks, _BLOCK_WORDS)
        self.capacity = int(blocks * _greatest_load(FALSE_ALARMS / bands.bands))

    @property
    def is_over_capacity(self) -> bool:
        return self.kept - self.blank > self.capacity

    def admit(
        self,
        texts: pa.Array,
        shingle: Shingle,
        seed: int,
        threads: int | None,
        salts: Array | None = None,
    ) -> Array:
        """Return the mask of the texts to keep, and add them. A blank or unseen text is kept.

        Texts with different uint64 `salts` do not resemble each other.
        """
        digester = JaccardDigester(shingle, self.bands, seed, self._rules)
        pieces = slices_by_weight(string_buffers(texts)[1], CACHED_TEXT_BYTES)
        hashed = ordered_map(
            lambda rows: digester.full_keys(texts[rows]), pieces, threads if len(pieces) > 1 else 1
        )
        keep = np.ones(len(texts), bool)
        for rows, (fingerprints, keys) in zip(pieces, hashed, strict=True):
            blank = np.asarray(~fingerprints.any(axis=1))
            keys = keys if salts is None else keys ^ salts[rows, None]
            _admit(self._filters, keys, blank, keep[rows])
            self.blank += int(blank.sum())
        self.kept += int(keep.sum())
        self.removed += int((~keep).sum())
        return keep


def _greatest_load(false_alarms: float) -> float:
    """Return the mean number of keys a block at which the false-positive rate is `false_alarms`."""
    keys = np.arange(200)
    log_factorials = np.array([math.lgamma(count + 1) for count in keys])
    loads = np.arange(0.1, 60, 0.1)[:, None]
    poisson = np.exp(keys * np.log(loads) - loads - log_factorials)
    chances = poisson @ (1 - (63 / 64) ** keys) ** _BLOCK_WORDS
    return float(loads[chances <= false_alarms].max(initial=0.1))


@kernel
def _admit(filters: Array, keys: Array, blank: Array, keep: Array) -> None:
    for row in range(len(keys)):
        if blank[row]:
            continue
        for setting in (False, True):  # look in every band, and only then add to them
            for band in range(len(filters)):
                key = keys[row, band]
                block = (key >> np.uint64(32)) * np.uint64(filters.shape[1]) >> np.uint64(32)
                choices, missing = folded_product(key, _MIXER), np.uint64(0)
                for word in range(_BLOCK_WORDS):
                    bit = np.uint64(1) << (choices >> np.uint64(6 * word) & np.uint64(63))
                    missing |= bit & ~filters[band, block, word]
                    if setting:
                        filters[band, block, word] |= bit
                keep[row] &= setting or missing != 0
            if not keep[row]:
                break

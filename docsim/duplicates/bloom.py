"""A filter for endless input: one Bloom filter a band, in fixed memory, with no exact check."""

import math
import mmap

import numpy as np
import pyarrow as pa

from docsim.duplicates.copies import is_blank
from docsim.lsh.banding import Bands, sufficient_bands
from docsim.lsh.digests import CACHED_TEXT_BYTES, JaccardDigester
from docsim.runtime.arrays import Array, slices_by_weight, string_buffers
from docsim.runtime.intrinsics import folded_product
from docsim.runtime.jit import kernel
from docsim.runtime.threads import ordered_map
from docsim.text.shingles import Shingle

FALSE_ALARMS = 1e-4
"""At its capacity, the filter takes this share of unrelated documents for duplicates."""

# Nothing checks what the bands propose, so they are as long, and their curve as steep, as these
# hashes allow.
_MOST_HASHES = 512
# A key sets one bit in each word of one block, so that it costs one cache miss.
_BLOCK_WORDS = 8
_BLOCK_BYTES = 8 * _BLOCK_WORDS
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def plan_stream_bands(threshold: float, recall: float) -> Bands:
    plans = sufficient_bands(threshold, recall)
    return [plan for plan in plans if plan.hashes <= max(_MOST_HASHES, plans[0].hashes)][-1]


class BandFilters:
    """Remembers the band keys of the documents it keeps."""

    def __init__(self, bands: Bands, size: int) -> None:
        self.bands = bands
        self.kept = self.removed = self.blank = 0
        blocks = max(1, min(size // (bands.bands * _BLOCK_BYTES), 2**32 - 1))
        # Unlike NumPy's huge pages, these are taken only as they are used.
        pages = mmap.mmap(-1, bands.bands * blocks * _BLOCK_BYTES)
        self._filters = np.frombuffer(pages, np.uint64).reshape(bands.bands, blocks, _BLOCK_WORDS)
        self.capacity = int(blocks * _greatest_load(FALSE_ALARMS / bands.bands))

    @property
    def is_over_capacity(self) -> bool:
        return self.kept - self.blank > self.capacity

    def admit(self, texts: pa.Array, shingle: Shingle, seed: int, threads: int | None) -> Array:
        """Which of the next texts are kept: the blank ones, and those unlike all kept so far."""
        digester = JaccardDigester(shingle, self.bands, seed)
        pieces = slices_by_weight(string_buffers(texts)[1], CACHED_TEXT_BYTES)
        hashed = ordered_map(
            lambda rows: digester.full_keys(texts[rows]), pieces, threads if len(pieces) > 1 else 1
        )
        keep = np.ones(len(texts), bool)
        for rows, (fingerprints, keys) in zip(pieces, hashed, strict=True):
            blank = is_blank(fingerprints)
            _admit(self._filters, keys, blank, keep[rows])
            self.blank += int(blank.sum())
        self.kept += int(keep.sum())
        self.removed += int((~keep).sum())
        return keep


def _greatest_load(false_alarms: float) -> float:
    """The mean number of keys a block at which a new key seems present with this chance."""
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

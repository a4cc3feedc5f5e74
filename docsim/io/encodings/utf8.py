"""Checking UTF-8 a block at a time. Beyond ASCII, Arrow's check took a tenth of a whole run."""

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.jit import kernel
from docsim.core.kernels.simd import BLOCK_BYTES, at_least_mask

# Blocks overlap by the longest character, so that each one starting in a step is seen whole.
_STEP = BLOCK_BYTES - 4
_CONTINUATIONS = np.uint64(((1 << _STEP) - 1) << 3)
_LEADS = np.uint64((1 << _STEP + 3) - 1)
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


def is_utf8(data: Array) -> bool:
    """Whether some bytes are whole, valid UTF-8."""
    if len(data) < 1 << 16:  # not worth compiling for
        try:
            data.tobytes().decode()
        except UnicodeDecodeError:
            return False
        return True
    # The kernel cannot judge the first and last bytes, so it gets those again with zeros around.
    zeros = np.zeros(BLOCK_BYTES, np.uint8)
    start = np.concatenate([zeros[:3], data[: BLOCK_BYTES - 3]])
    end = np.concatenate([data[-2 * BLOCK_BYTES :], zeros, zeros])
    return all(_is_valid_inside(read_only(part)) for part in (start, data, end))


@kernel
def _is_valid_inside(data: Array) -> bool:
    """Judge the bytes from the fourth on, as far as whole blocks reach."""
    faults = np.uint64(0)
    for at in range(0, len(data) - BLOCK_BYTES + 1, _STEP):
        beyond_ascii, leads = at_least_mask(data, at, 0x80), at_least_mask(data, at, 0xC0)
        if beyond_ascii:
            of_three, of_four = at_least_mask(data, at, 0xE0), at_least_mask(data, at, 0xF0)
            expected = leads << _ONE | of_three << _TWO | of_four << _THREE
            faults |= (expected ^ (beyond_ascii & ~leads)) & _CONTINUATIONS
            # Overlong forms, surrogates, and code points past U+10FFFF.
            next_90, next_a0 = at_least_mask(data, at, 0x90), at_least_mask(data, at, 0xA0)
            next_90, next_a0 = next_90 >> _ONE, next_a0 >> _ONE
            faults |= _LEADS & (
                leads & ~at_least_mask(data, at, 0xC2)
                | of_three & ~at_least_mask(data, at, 0xE1) & ~next_a0
                | at_least_mask(data, at, 0xED) & ~at_least_mask(data, at, 0xEE) & next_a0
                | of_four & ~at_least_mask(data, at, 0xF1) & ~next_90
                | at_least_mask(data, at, 0xF4) & next_90
                | at_least_mask(data, at, 0xF5)
            )
    return bool(faults == 0)

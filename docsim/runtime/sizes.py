"""Amounts of bytes, as people write them."""

import re

from docsim.errors import UsageError

_PREFIXES = ["", "k", "m", "g", "t"]
_SIZE = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(?:([kmgt])(i?))?b?\s*")


def parse_size(option: str, size: int | str) -> int:
    """Bytes in `4096`, `"256MB"` (powers of 1000) or `"4GiB"` (powers of 1024)."""
    match = _SIZE.fullmatch(str(size).lower())
    if match:
        number, prefix, binary = match.groups(default="")
        if count := int(float(number) * (1024 if binary else 1000) ** _PREFIXES.index(prefix)):
            return count
    raise UsageError(f"{option} must be a size such as 512MB or 4GB; got {size!r}.")


def parse_memory(size: int | str) -> int:
    """The option `memory`, in which a small number is a unit left out."""
    count = parse_size("memory", size)
    if count < 10_000:
        raise UsageError(f"memory of {size} is only {count:,} bytes. Give a size such as 4GB.")
    return count


def format_size(count: float) -> str:
    """`188 MB`, to three digits."""
    power = 0
    while count >= 999.5 and power < len(_PREFIXES) - 1:
        count, power = count / 1000, power + 1
    return f"{count:.3g} {_PREFIXES[power].upper()}B"

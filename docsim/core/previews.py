"""Users' texts as a terminal may show them: plain, and on one line."""

import re

# Control characters, direction overrides and lone surrogates.
_UNSAFE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text with whatever a terminal would act on spelled out, as in `\\x1b`."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def preview(text: str | None, width: int = 80) -> str:
    """The start of a text on one line."""
    line = " ".join((text or "")[: 20 * width].split())
    return printable(line if len(line) <= width else line[: width - 1] + "…")

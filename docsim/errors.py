"""What docsim raises and warns, how its messages are written, and the checks that raise them.

A message gives the place, the cause and the remedy. It names an option as a flag in backquotes,
such as `--on-error skip`: the shell's users see that flag, and Python's see the keyword. It quotes
a user's text through `preview` or `printable`.
"""

import errno
import math
import re
import sys
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

_OPTION = re.compile(r"`(--([a-z-]+)(?: (\w+))?)`")
_SWITCHES = {
    "header": "header=True",
    "no-header": "header=False",
    "regress": "regress=True",
    "label-names": "label_names=True",
}
# Control characters, direction overrides and lone surrogates.
_UNSAFE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_IS_WINDOWS = sys.platform == "win32"


class DocsimError(Exception):
    """Base of every error docsim raises on purpose."""

    def __str__(self) -> str:
        return with_keywords(super().__str__())


class DataError(DocsimError, ValueError):
    """An input cannot be read, or an output cannot be written. Exit code 1."""


class MissingInputError(DataError):
    """No file has an input's name. The command line adds what the word may have been meant as."""

    name = ""


class UsageError(DocsimError, ValueError):
    """An option is wrong, missing or at odds with another. Exit code 2."""


class DocsimWarning(UserWarning):
    """A warning that something was guessed, skipped or limited, although the run went on."""


def is_closed_pipe(error: BaseException) -> bool:
    """Return whether an error means that a pipe's reader has gone, as `head` does.

    Windows reports that as "invalid argument". It says so of a bad file name too, but then names
    the file.
    """
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (is_invalid and _IS_WINDOWS)


def option_named(keyword: str) -> str:
    """Return an option's keyword as messages write it: a flag in backquotes."""
    return f"`--{keyword.replace('_', '-')}`"


def with_flags(message: str) -> str:
    """Rewrite a message for the shell, with its options as bare flags."""
    return _OPTION.sub(r"\1", message)


def with_keywords(message: str) -> str:
    """Rewrite a message for Python, with its options as keyword arguments."""

    def keyword(option: re.Match[str]) -> str:
        _, flag, value = option.groups()
        argument = flag.replace("-", "_") + (f'="{value}"' if value else "=")
        return f"`{_SWITCHES.get(flag, argument)}`"

    return _OPTION.sub(keyword, message)


def printable(text: str) -> str:
    """Escape whatever a terminal would act on in a text, as in `\\x1b`."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def preview(text: str | None, width: int = 80) -> str:
    """Return the start of a text on one line, safe for a terminal."""
    line = " ".join((text or "")[: 20 * width].split())
    return printable(line if len(line) <= width else line[: width - 1] + "…")


def described(value: object) -> str:
    """Return a wrong value for a message: its `repr` if that is a short line, or else its type."""
    text = repr(value)
    is_short = isinstance(value, str) or (len(text) <= 80 and "\n" not in text)
    return text if is_short else f"a value of type {type(value).__name__}"


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{option} must be one of {', '.join(choices)}; got {described(value)}.")


def require_count(option: str, value: Any, *, least: int = 1) -> int:
    """Return a value as an `int`, or raise if it is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(
            f"{option} must be a whole number of at least {least}; got {described(value)}."
        )
    return int(value)


def require_number(option: str, value: Any, need: str, allowed: Callable[[float], bool]) -> float:
    """Return a value as a `float`, or raise if it is not `allowed`, which `need` puts in words."""
    if not isinstance(value, Real) or not allowed(float(value)):
        raise UsageError(f"{option} must be {need}; got {described(value)}.")
    return float(value)


def require_positive(option: str, value: Any) -> float:
    """Return a value as a `float`, or raise if it is not finite and above 0."""
    return require_number(option, value, "a finite number above 0", lambda x: 0 < x < math.inf)


def require_recall(recall: Any) -> float:
    """Return `recall` as a `float`, or raise if it is not strictly between 0 and 1."""
    return require_number("recall", recall, "above 0 and below 1", lambda x: 0 < x < 1)


def require_seed(seed: Any) -> int:
    """Return `seed` as an `int`, or raise if it does not fit 32 unsigned bits."""
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise UsageError(f"seed must be a whole number from 0 to {2**32 - 1}; got {seed!r}.")
    return int(seed)


def require_embedding_column(name: object) -> None:
    if not isinstance(name, str | None):
        raise UsageError(
            "embedding_column must be a column's name. Pass a matrix beside the texts, as in "
            '{"text": texts, "vector": matrix}, and name that column.'
        )

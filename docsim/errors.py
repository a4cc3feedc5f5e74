"""What docsim raises and warns. A message gives the place, the cause and the remedy.

It names an option as a flag in backquotes, such as `--on-error skip`. The shell's users see that
flag, and Python's see the keyword.

Checks of options. Those of numbers return the value as a plain `int` or `float`.

Users' texts as a terminal may show them: plain, and on one line.

Telling that the reader of a pipe has gone, as `head` does when it has its lines.
"""

import errno
import math
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar, cast

_OPTION = re.compile(r"`(--([a-z-]+)(?: (\w+))?)`")
_SWITCHES = {"header": "header=True", "no-header": "header=False", "regress": "regress=True"}


class DocsimError(Exception):
    """Base of every error docsim raises on purpose."""

    def __str__(self) -> str:
        return with_keywords(super().__str__())


class DataError(DocsimError, ValueError):
    """An input cannot be read, or an output cannot be written. Exit code 1."""


class UsageError(DocsimError, ValueError):
    """An option is wrong, missing or at odds with another. Exit code 2."""


class DocsimWarning(UserWarning):
    """The run went on, but something was guessed, skipped or limited."""


def option_named(keyword: str) -> str:
    """How a message names the option with this keyword."""
    return f"`--{keyword.replace('_', '-')}`"


def with_flags(message: str) -> str:
    """A message for the shell."""
    return _OPTION.sub(r"\1", message)


def with_keywords(message: str) -> str:
    """A message for Python."""

    def keyword(option: re.Match[str]) -> str:
        _, flag, value = option.groups()
        argument = flag.replace("-", "_") + (f'="{value}"' if value else "=")
        return f"`{_SWITCHES.get(flag, argument)}`"

    return _OPTION.sub(keyword, message)


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an option's choices."""
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{option} must be one of {', '.join(choices)}; got {value!r}.")


Options = TypeVar("Options")


def require_keywords(function: str, given: Iterable[str], declared: type) -> None:
    """Refuse a keyword that the `TypedDict` of a function's `**options` does not declare."""
    for name in given:
        if name not in declared.__annotations__:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def declared_in(declared: type[Options], given: Mapping[str, Any]) -> Options:
    """Those of a call's keywords that a `TypedDict` declares, and that are not None."""
    names = (name for name in given if name in declared.__annotations__)
    return cast(Options, {name: given[name] for name in names if given[name] is not None})


def require_count(option: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{option} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def require_number(option: str, value: Any, need: str, allowed: Callable[[float], bool]) -> float:
    """`need` says in words what is `allowed`."""
    if not isinstance(value, Real) or not allowed(float(value)):
        raise UsageError(f"{option} must be {need}; got {value!r}.")
    return float(value)


def require_positive(option: str, value: Any) -> float:
    return require_number(option, value, "a finite number above 0", lambda x: 0 < x < math.inf)


def require_recall(recall: Any) -> float:
    return require_number("recall", recall, "above 0 and below 1", lambda x: 0 < x < 1)


def require_seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise UsageError(f"seed must be a whole number from 0 to {2**32 - 1}; got {seed!r}.")
    return int(seed)


def require_embedding_column(name: object) -> None:
    if not isinstance(name, str | None):
        raise UsageError(
            "embedding_column must be a column's name. Pass a matrix beside the texts, as in "
            '{"text": texts, "vector": matrix}, and name that column.'
        )


# Control characters, direction overrides and lone surrogates.
_UNSAFE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text with whatever a terminal would act on spelled out, as in `\\x1b`."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def preview(text: str | None, width: int = 80) -> str:
    """The start of a text on one line."""
    line = " ".join((text or "")[: 20 * width].split())
    return printable(line if len(line) <= width else line[: width - 1] + "…")


_IS_WINDOWS = sys.platform == "win32"


def is_closed_pipe(error: BaseException) -> bool:
    """Windows says "invalid argument", as it does of a bad file name, but then names the file."""
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or (is_invalid and _IS_WINDOWS)

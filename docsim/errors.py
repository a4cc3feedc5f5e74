"""What docsim raises and warns. A message gives the place, the cause and the remedy.

It names an option as a flag in backquotes, such as `--on-error skip`. The shell's users see that
flag, and Python's see the keyword.
"""

import re
from collections.abc import Collection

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

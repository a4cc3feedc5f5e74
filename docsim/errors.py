"""What docsim raises and warns. A message gives the place, the cause and the remedy."""

from collections.abc import Collection


class DocsimError(Exception):
    """Base of every error docsim raises on purpose."""


class DataError(DocsimError, ValueError):
    """An input cannot be read, or an output cannot be written. Exit code 1."""


class UsageError(DocsimError, ValueError):
    """An option is wrong, missing or at odds with another. Exit code 2."""


class DocsimWarning(UserWarning):
    """The run went on, but something was guessed, skipped or limited."""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an option's choices."""
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{option} must be one of {', '.join(choices)}; got {value!r}.")

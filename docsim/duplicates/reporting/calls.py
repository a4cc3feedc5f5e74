"""The call that a user makes next, with decisions, spelled so that it can be pasted."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from docsim.methods import MethodSpec
from docsim.options import Unset

_MAX_VALUE_LENGTH = 500


class NextCall(NamedTuple):
    """A shell command or a Python call, around the name of a decisions file."""

    before: str
    after: str

    def with_file(self, name: str) -> str:
        """`name` must need no quoting."""
        return f"{self.before}{name}{self.after}"


def python_call(documents: Any, options: Mapping[str, Any]) -> NextCall:
    """A call of `dedupe`. What has no short literal, such as a frame, appears as a variable."""
    defaults = {field.name: field.default for field in fields(MethodSpec)}
    arguments = [_paths(documents) or "documents"]
    for name, value in options.items():
        default = defaults.get(name)
        is_default = type(value) is type(default) and value == default
        if (
            value is not None
            and not is_default
            and not isinstance(value, Unset)
            and name != "decisions"
        ):
            literal = _paths(value) if name == "against" else _literal(value)
            arguments.append(f"{name}={literal or name}")
    return NextCall(f"docsim.dedupe({', '.join(arguments)}, decisions='", "')")


def _paths(value: Any) -> str | None:
    return _literal(value) if isinstance(value, str | os.PathLike) else None


def _literal(value: Any) -> str | None:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    items = value if type(value) in (list, tuple) else [value]
    is_plain = all(type(item) in (str, int, float, bool) for item in items)
    return repr(value) if is_plain and len(repr(value)) <= _MAX_VALUE_LENGTH else None

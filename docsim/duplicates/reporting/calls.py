"""The call that a user makes next, with decisions, spelled so that it can be pasted."""

import os
from typing import Any, NamedTuple

from docsim.options import RunOptions

_MAX_VALUE_LENGTH = 500


class NextCall(NamedTuple):
    """A shell command or a Python call, around the name of a decisions file."""

    before: str
    after: str
    remark: str = ""  # what the user must add to it

    def with_file(self, name: str) -> str:
        """Return the call with a decisions file, whose `name` must need no quoting."""
        return f"{self.before}{name}{self.after}"


def python_call(documents: Any, options: RunOptions) -> NextCall:
    """Spell a call of `dedupe` or `link` with the options that were given, but for `decisions`.

    A value without a short literal, such as a frame, appears as a variable.
    """
    function, arguments, given = "dedupe", [_paths(documents) or "documents"], options.given()
    if options.links:
        right = given.pop("against")
        function, arguments = "link", [_paths(documents) or "left", _paths(right) or "right"]
    for name, value in given.items():
        if name != "decisions":
            literal = _paths(value) if name == "against" else _literal(value)
            arguments.append(f"{name}={literal or name}")
    return NextCall(f"docsim.{function}({', '.join(arguments)}, decisions='", "')")


def _paths(value: Any) -> str | None:
    return _literal(value) if isinstance(value, str | os.PathLike) else None


def _literal(value: Any) -> str | None:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    items = value if type(value) in (list, tuple) else [value]
    is_plain = all(type(item) in (str, int, float, bool) for item in items)
    return repr(value) if is_plain and len(repr(value)) <= _MAX_VALUE_LENGTH else None

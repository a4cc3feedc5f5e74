"""The Python reference: a page for each public name, which autodoc fills from its docstrings."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from typing import Any

import docsim

MODULES = ["docsim", "docsim.neighbors", "docsim.lsh", "docsim.plot"]
PUBLIC = {
    name: f"{module}.{name}" for module in MODULES[::-1] for name in import_module(module).__all__
}


def _heading(text: str, line: str) -> str:
    return f"{text}\n{line * len(text)}\n\n"


def _role(member: Any) -> str:
    if isinstance(member, property | cached_property):
        return "property"
    return "method" if callable(member) else "attribute"


def _class_directive(name: str, kind: type) -> str:
    """Document the members that docsim defines, but for fields that the docstring lists."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("docsim")]
    fields = {field for base in ours for field in inspect.get_annotations(base)}
    members = fields.union(*map(vars, ours))
    members -= fields & set(re.findall(r"(\w+)(?=(?:, \w+)*:)", kind.__doc__))
    # A function makes each of these, so their constructors are not public.
    is_result = dataclasses.is_dataclass(kind) or issubclass(kind, tuple) or kind is docsim.Review
    text = f".. autoclass:: {name}{'()' if is_result else ''}\n"
    if issubclass(kind, Exception):
        text += "   :show-inheritance:\n"
    for member in sorted(members):
        if not member.startswith(("_", "set_")):  # scikit-learn adds the latter
            text += f"\n   .. auto{_role(getattr(kind, member, None))}:: {member}\n"
    return text


def pages() -> Iterator[tuple[str, str]]:
    """Yield the file name and the text of each name's page, and of their index."""
    index, names = _heading("Python", "="), []
    for module in map(import_module, MODULES):
        index += _heading(module.__name__, "-") + f".. automodule:: {module.__name__}\n\n"
        index += ".. list-table::\n\n"
        for short_name in sorted(module.__all__, key=str.swapcase):  # functions first
            name, value = f"{module.__name__}.{short_name}", getattr(module, short_name)
            is_class = inspect.isclass(value)
            # The suffix keeps `Split` and `split` apart where file names ignore case.
            names.append(page := f"{name}-class" if is_class else name)
            index += f"   * - :py:obj:`~{name}`\n     - {inspect.getdoc(value).splitlines()[0]}\n"
            body = _class_directive(name, value) if is_class else f".. autofunction:: {name}\n"
            yield f"{page}.rst", _heading(name, "=") + body
        index += "\n"
    yield "index.rst", index + "\n   ".join([".. toctree::", ":hidden:\n", *names]) + "\n"


def link_names(_app: Any, _what: str, _name: str, value: Any, _options: Any, lines: list[str]):
    """Link the public names that a docstring quotes, unless they are its own arguments."""
    own = (
        inspect.signature(value).parameters
        if callable(value) and not inspect.isclass(value)
        else ()
    )

    def link(quoted: re.Match[str]) -> str:
        name, members = quoted.groups()
        if name not in PUBLIC or name in own:
            return quoted[0]
        return f":py:obj:`{name}{members} <{PUBLIC[name]}{members}>`"

    lines[:] = [re.sub(r"(?<![:`])`(\w+)((?:\.\w+)?)`", link, line) for line in lines]

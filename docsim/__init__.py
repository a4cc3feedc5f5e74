"""Find near-duplicate and similar documents.

Names load on first use, so importing docsim costs almost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from docsim.errors import DataError, DocsimError, DocsimWarning, UsageError

if TYPE_CHECKING:
    pass

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DocsimError",
    "DocsimWarning",
    "UsageError",
]

_HOMES: dict[str, str] = {}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'docsim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)

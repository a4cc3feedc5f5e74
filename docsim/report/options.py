"""Checked before any work starts. Loads nothing heavy."""

import os
import re

from docsim.errors import UsageError

_PAGE_NAME = re.compile(r".*\.html?(\.\w+)?|-|/dev/.+", re.IGNORECASE | re.DOTALL)


def require_page_name(path: str | os.PathLike[str] | None) -> None:
    """Refuse a name that a browser would not open, and that may well be a data file's."""
    if path is not None and not _PAGE_NAME.fullmatch(os.fspath(path)):
        raise UsageError(f"{path}: a report is a web page, so end its name in .html.")

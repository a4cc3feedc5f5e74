"""A record's content: the named values that can show two records to be different."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

MAX_SHORT_LENGTH = 200
"""The most characters of a short value. Every word counts in one, and it is no evidence alone."""


class Kind(IntEnum):
    """How two values of a field are compared."""

    TEXT = 0  # they conflict unless one is another spelling or a near copy of the other
    CODE = 1  # they conflict unless they are equal, case and spacing aside
    DETAIL = 2  # as TEXT, unless a long text or an identifier shows the records to be one
    GIST = 3  # they conflict only if they are unrelated, and no identifier says otherwise
    BODY = 4  # they never conflict, since the method judges them
    COUNT = 5  # the lengths of two lists, which conflict unless one may contain the other
    MARK = 6  # as CODE, unless an identifier shows the records to be one


class Content(NamedTuple):
    """The fields of one record that are not bookkeeping. A missing value is left out."""

    values: list[tuple[str, Kind, str]]
    """Each field's name, kind and value. The first field that conflicts is the one reported."""
    identifier: str = ""
    """A DOI or a Message-ID. Records that share one and have a like `heading` match."""
    heading: str = ""
    parts: Sequence[str] = ()
    """The fields that the text is made of, in order, to compare records in different layouts."""

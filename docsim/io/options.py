"""The options of reading, checked and in the form that the formats take them."""

import codecs
from collections.abc import Iterable
from typing import Any, Self, get_args

from docsim.core.lazy import light_dataclass
from docsim.core.resources import parse_size
from docsim.errors import UsageError, require_choice
from docsim.io.formats.table import format_named
from docsim.options import MAX_RECORD_SIZE, OnError, Reading

DEFAULT_RECORD_SIZE = parse_size("`--max-record-size`", MAX_RECORD_SIZE)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


@light_dataclass
class Settings:
    """The options of reading, checked and with the defaults filled in."""

    text: tuple[str, ...]
    id: str | None
    label: str | None
    format: str | None
    encoding: str | None
    delimiter: str | None
    header: bool | None
    sheet: str | None
    skip: bool
    max_record_size: int

    @classmethod
    def of(cls, options: Reading) -> Self:
        text, limit = options.get("text"), options.get("max_record_size")
        on_error = options.get("on_error") or "stop"
        require_choice("on_error", on_error, get_args(OnError))
        if not isinstance(header := options.get("header"), bool | None):
            # To pandas, header=0 means that there is one.
            raise UsageError(f"header must be True, False or None; got {header!r}.")
        is_one = isinstance(text, str) or not isinstance(text, Iterable)
        names: Any = () if text is None else (text,) if is_one else text
        return cls(
            text=tuple(map(str, names)),
            id=_name(options.get("id")),
            label=_name(options.get("label")),
            format=format_named(options.get("format")),
            encoding=_encoding(options.get("encoding")),
            delimiter=_delimiter(options.get("delimiter")),
            header=header,
            sheet=_name(options.get("sheet")),
            skip=on_error == "skip",
            max_record_size=parse_size(
                "`--max-record-size`", DEFAULT_RECORD_SIZE if limit is None else limit
            ),
        )


def _name(name: object) -> str | None:
    return None if name is None else str(name)


def _encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "a".encode(name)  # unlike lookup, this refuses codecs that are not for text
        return codecs.lookup(name).name
    except (LookupError, TypeError, ValueError):
        raise UsageError(
            f"encoding must be a name such as utf-8, utf-16 or cp1252; got {name!r}."
        ) from None


def _delimiter(name: str | None) -> str | None:
    if name is None:
        return None
    delimiter = _DELIMITER_NAMES.get(str(name).lower(), str(name))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise UsageError(f"delimiter must be one ASCII character, or `tab`; got {name!r}.")
    return delimiter

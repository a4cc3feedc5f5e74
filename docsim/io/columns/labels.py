"""Cleaning labels, and matching their spellings and types across inputs."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.core.lazy import lazy_pattern
from docsim.core.monitor import warn
from docsim.io.arrow import array_from_values, as_text, as_type, is_missing, join_arrays

_NUMBER = lazy_pattern(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")


def tidy_labels(labels: pa.Array) -> pa.Array:
    """Remove invisible differences: strip text labels and apply NFC. Blank ones become null."""
    if labels.type != pa.large_string():
        return labels
    values = labels.to_pylist()
    tidy = {
        label: unicodedata.normalize("NFC", label or "").strip() or None for label in set(values)
    }
    if all(label == tidied for label, tidied in tidy.items()):
        return labels
    return strings_from_list([tidy[label] for label in values])


def first_padded(labels: pa.Array) -> int | None:
    """Return the first row whose label has spaces around it, or `None`."""
    values = labels.to_pylist() if labels.type == pa.large_string() else []
    return next((row for row, label in enumerate(values) if label and label != label.strip()), None)


def warn_of_similar_labels(labels: pa.Array) -> None:
    """Warn of labels that differ only in case, Unicode form, a final full stop or a final `.0`."""
    if labels.type != pa.large_string():
        return
    first: dict[str, str] = {}
    twins = []
    for label in filter(None, dict.fromkeys(labels.to_pylist())):
        key = unicodedata.normalize("NFKC", label).casefold().strip().rstrip(".")
        key = re.sub(r"(?<=\d)\.0+$", "", key)  # one format's 1.0 is another's 1
        if first.setdefault(key, label) != label:
            twins.append(f"{first[key][:40]!r} and {label[:40]!r}")
    if twins:
        pair, *others = twins
        more = others[0] if len(others) == 1 else f"{len(others):,} more such pairs"
        warn(f"The labels {pair} count as two" + (f", and so do {more}." if others else "."))


def join_labels(inputs: Sequence[pa.Array]) -> pa.Array:
    """Concatenate the labels of several inputs, so that a CSV's `TRUE` equals a JSON's `true`."""
    text = pa.large_string()
    known = join_arrays([labels for labels in inputs if labels.type != text])
    typed = [conform_labels(labels, known) if labels.type == text else labels for labels in inputs]
    return join_arrays(inputs if any(labels.type == text for labels in typed) else typed)


def conform_labels(labels: pa.Array, known: pa.Array) -> pa.Array:
    """Convert labels to the type of the `known` ones, if just one side is text.

    CSV has no types, so its `TRUE` and `1.0` stand for the `true` and `1` of other formats. The
    labels are returned unchanged if the text does not parse as the other side's type.
    """
    is_text = labels.type == pa.large_string()
    if is_text == (known.type == pa.large_string()):
        return labels
    texts, type = (labels, known.type) if is_text else (known, labels.type)
    try:
        meanings = {text: _parse(text, type) for text in dict.fromkeys(texts.to_pylist()) if text}
    except ValueError:
        return labels
    values = labels.to_pylist()
    if is_text:
        typed = array_from_values([meanings.get(text) for text in values])
        with suppress(pa.ArrowException):  # 2.5 cannot be an integer, but stays a number
            return as_type(typed, type)
        return typed
    if not meanings:
        return labels
    spellings = {value: text for text, value in meanings.items()}
    spellings |= {value: text for text, value in meanings.items() if text == as_text(value)}
    return strings_from_list(
        [None if is_missing(value) else spellings.get(value, as_text(value)) for value in values]
    )


def _parse(text: str, type: pa.DataType) -> Any:
    """Parse a label as a value of an Arrow type, or raise `ValueError`."""
    if pa.types.is_boolean(type) and text.lower() in ("true", "false"):
        return text.lower() == "true"
    is_whole = pa.types.is_integer(type)
    is_number = (is_whole or pa.types.is_floating(type)) and _NUMBER.fullmatch(text)
    if is_number and math.isfinite(float(text)):
        exact = Decimal(text)
        return int(exact) if is_whole and exact == int(exact) else float(text)
    if pa.types.is_date(type):
        return datetime.date.fromisoformat(text)
    if pa.types.is_timestamp(type):
        return datetime.datetime.fromisoformat(text)
    raise ValueError(text)

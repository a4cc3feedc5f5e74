"""Labels as people type them."""

import unicodedata

import pyarrow as pa

from docsim.io.values import array_from_strings
from docsim.runtime.monitor import warn


def tidy_labels(labels: pa.Array) -> pa.Array:
    """Without differences that nobody can see: padding, and how accents are stored."""
    if labels.type != pa.large_string():
        return labels
    values = labels.to_pylist()
    tidy = {
        label: unicodedata.normalize("NFC", label or "").strip() or None for label in set(values)
    }
    if all(label == tidied for label, tidied in tidy.items()):
        return labels
    return array_from_strings([tidy[label] for label in values])


def first_padded(labels: pa.Array) -> int | None:
    """The first row whose label has spaces around it."""
    values = labels.to_pylist() if labels.type == pa.large_string() else []
    return next((row for row, label in enumerate(values) if label and label != label.strip()), None)


def warn_of_similar_labels(labels: pa.Array) -> None:
    if labels.type != pa.large_string():
        return
    first: dict[str, str] = {}
    for label in filter(None, dict.fromkeys(labels.to_pylist())):
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if first.setdefault(key, label) != label:
            warn(f"The labels {first[key][:40]!r} and {label[:40]!r} count as two.")
            return

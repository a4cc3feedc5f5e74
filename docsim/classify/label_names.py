"""The labels' own names as training examples, for `--label-names`."""

import re
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.classify.data import LabelledRows, examples_of_texts
from docsim.classify.labels import lists_of
from docsim.classify.options import Options
from docsim.core.monitor import muted, warn
from docsim.errors import DataError, UsageError
from docsim.io import Corpus, Documents, array_from_values
from docsim.io.arrow import is_string_type
from docsim.io.columns.labels import tidy_labels
from docsim.io.columns.selection import ColumnNames
from docsim.io.inputs import path_names
from docsim.options import Reading

_BETWEEN_WORDS = re.compile(r"[_./-]+(?=\w)|(?<=[a-z])(?=[A-Z])")
_MAX_WORDS = 6  # in the median name of a list


def spelled(name: str) -> str:
    """Return a label's name as a text.

    >>> spelled("card_arrival"), spelled("rec.sport.hockey"), spelled("LostParcel")
    ('card arrival', 'rec sport hockey', 'Lost Parcel')
    """
    return _BETWEEN_WORDS.sub(" ", name).strip()


def spelled_list(names: Sequence[Any]) -> list[Any]:
    """Spell a list of names. Raise if it is rather a list of texts that lack their labels."""
    words = [len(name.split()) for name in names if isinstance(name, str)]
    if words and median(words) > _MAX_WORDS:
        raise UsageError(
            f"The training rows have no labels, and at {median(words):.0f} words each they are too "
            "long to be labels' names. Give their labels too, or only the names."
        )
    return [spelled(name) if isinstance(name, str) else name for name in names]


def reading_of_list(source: Any, reading: Reading) -> Reading:
    """Return how to read a file that has one column. For anything else, `reading` stays.

    The columns that the user has named are then those of the other input.
    """
    path, *others = path_names(source) or [""]
    if others or not Path(path).is_file():
        return reading
    plain = {name: it for name, it in reading.items() if name not in ColumnNames._fields}
    if not Path(path).suffix:
        plain.setdefault("format", "txt")
    try:
        with muted(), Corpus(source, plain) as corpus:
            shard = corpus.shard(0)
    except (UsageError, DataError):  # the real reading reports it
        return reading
    if len(shard.column_names) != 1:
        return reading
    plain["text"] = column = shard.column_names[0]
    if shard.source.format in ("csv", "tsv", "xlsx") and "header" not in plain:
        plain["header"] = True
        if column != "label":
            remedy = "If it is a name, add a first row that says label."
            warn(f"{path}: taking {column!r:.40} for a header. {remedy}")
    return plain


def as_name_list(documents: Documents) -> Documents:
    """Label each document with its own text, if the documents are one column without labels."""
    if documents.labels is not None or len(documents.column_names) != 1:
        return documents
    names = tidy_labels(documents.texts)
    texts = array_from_values(spelled_list(names.to_pylist()))
    return Documents(texts, documents.ids, names, {}, False, label_column="label")


def with_names(train: LabelledRows, options: Options) -> LabelledRows:
    """Return the rows, followed by an example for each label's name.

    Those have no id, and the input position -1. They replace any row that is only its label's
    name, as the rows of a list of names are.
    """
    labels = train.labels.flatten() if train.is_multilabel else train.labels
    if not is_string_type(labels.type):
        raise UsageError("`--label-names` needs labels that are words, and these are not text.")
    if train.examples.texts is None or (options.embedding_column and options.encoder is None):
        raise UsageError(
            "`--label-names` needs a vector for each name, which your own vectors do not give. "
            "Use texts, with `--encoder` if you like."
        )
    text_of = {name: spelled(name) for name in sorted(set(labels.to_pylist()))}
    labels, texts = (array_from_values(list(it)) for it in (text_of, text_of.values()))
    given = train.labels.to_pylist()
    if train.is_multilabel:
        labels = lists_of(np.eye(len(labels), dtype=bool), labels)
        given = [it[0] if len(it) == 1 else None for it in given]
    rows = zip(train.examples.texts.to_pylist(), given, strict=True)
    others = np.flatnonzero([label is None or text != text_of[label] for text, label in rows])
    ids, positions = pa.nulls(len(labels), train.ids.type), np.full(len(labels), -1)
    names = LabelledRows(examples_of_texts(texts, options), ids, labels, positions)
    return train.take(others).plus(names)

"""The labels' own names as training examples, for `--label-names`."""

import re

import numpy as np
import pyarrow as pa

from docsim.classify.data import LabelledRows, examples_of_texts
from docsim.classify.labels import lists_of
from docsim.classify.options import Options
from docsim.errors import UsageError
from docsim.io import Documents, array_from_values
from docsim.io.arrow import is_string_type
from docsim.io.columns.labels import tidy_labels

_BETWEEN_WORDS = re.compile(r"[_./-]+(?=\w)|(?<=[a-z])(?=[A-Z])")


def spelled(name: str) -> str:
    """Return a label's name as a text.

    >>> spelled("card_arrival"), spelled("rec.sport.hockey"), spelled("LostParcel")
    ('card arrival', 'rec sport hockey', 'Lost Parcel')
    """
    return _BETWEEN_WORDS.sub(" ", name).strip()


def as_name_list(documents: Documents) -> Documents:
    """Label each document with its own text, if the documents are one column without labels."""
    if documents.labels is not None or len(documents.column_names) != 1:
        return documents
    names = tidy_labels(documents.texts)
    texts = array_from_values([spelled(name or "") for name in names.to_pylist()])
    return Documents(texts, documents.ids, names, {}, False, label_column="label")


def name_examples(train: LabelledRows, options: Options) -> LabelledRows | None:
    """Return an example for each label's name, unless a row is that example already.

    They have no id, and the input position -1. Returns None if there are none.
    """
    labels = train.labels.flatten() if train.is_multilabel else train.labels
    if not is_string_type(labels.type):
        raise UsageError("`--label-names` needs labels that are words, and these are not text.")
    if train.examples.texts is None or (options.embedding_column and options.encoder is None):
        raise UsageError(
            "`--label-names` needs a vector for each name, which your own vectors do not give. "
            "Use texts, with `--encoder` if you like."
        )
    names = set(labels.to_pylist())
    if not train.is_multilabel:
        rows = zip(train.examples.texts.to_pylist(), labels.to_pylist(), strict=True)
        texts_of = {name: spelled(name) for name in names}
        names -= {name for text, name in rows if text == texts_of[name]}
    if not names:
        return None
    labels = array_from_values(sorted(names))
    texts = array_from_values([spelled(name) for name in sorted(names)])
    if train.is_multilabel:
        labels = lists_of(np.eye(len(names), dtype=bool), labels)
    ids = pa.nulls(len(names), train.ids.type)
    examples = examples_of_texts(texts, options)
    return LabelledRows(examples, ids, labels, np.full(len(names), -1))

"""The rows that a model learns from or predicts: texts or vectors, with ids and labels."""

from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from docsim.classify.labels import is_list_column, is_unlabelled, label_lists, spells_lists
from docsim.classify.options import Options
from docsim.core.arrays import Array
from docsim.core.monitor import muted, warn
from docsim.duplicates.api import dedupe
from docsim.duplicates.results import Duplicates
from docsim.errors import DataError, UsageError
from docsim.io import Documents, as_numbers
from docsim.io.arrow import as_text, join_arrays, number_array
from docsim.io.columns.fields import listed
from docsim.options import Normalization
from docsim.text.rules import is_blank
from docsim.vectors.embeddings import as_embeddings, encode

# Stricter than `dedupe`'s default, which in short texts also joins independent wordings.
_DUPLICATE_THRESHOLD = 0.8

_MAX_TARGET = 1e100  # so that sums of squared errors stay finite


class Instances(NamedTuple):
    """The inputs of a model: texts, the user's own vectors, or both.

    `vectors` has one row for each text. Without texts it may also be a SciPy CSR matrix.
    """

    texts: pa.Array | None
    vectors: Any = None

    @property
    def size(self) -> int:
        return int(self.vectors.shape[0]) if self.texts is None else len(self.texts)

    def take(self, rows: Array | slice) -> "Instances":
        texts = self.texts
        if texts is not None:
            texts = texts[rows] if isinstance(rows, slice) else texts.take(number_array(rows))
        return Instances(texts, None if self.vectors is None else self.vectors[rows])

    def plus(self, more: "Instances") -> "Instances":
        texts = None if self.texts is None else join_arrays([self.texts, more.texts])
        if self.vectors is None:
            return Instances(texts)
        from scipy import sparse

        if sparse.issparse(self.vectors):
            return Instances(texts, sparse.vstack([self.vectors, more.vectors], format="csr"))
        added = more.vectors.toarray() if sparse.issparse(more.vectors) else more.vectors
        return Instances(texts, np.vstack([self.vectors, added]))

    def groups(self, options: Options) -> Array:
        """Return each row's group number. Near-duplicate texts, or equal vectors, share one."""
        if self.texts is not None:
            return find_duplicates(self.texts, None, options).cluster
        numbers: dict[bytes, int] = {}
        groups = [numbers.setdefault(key, len(numbers)) for key in self._vector_bytes()]
        return np.array(groups, np.int64)

    def _vector_bytes(self) -> list[bytes]:
        matrix = self.vectors
        if isinstance(matrix, np.ndarray):
            return [row.tobytes() for row in matrix]
        spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
        return [matrix.indices[span].tobytes() + matrix.data[span].tobytes() for span in spans]


def find_duplicates(texts: pa.Array, against: pa.Array | None, options: Options) -> Duplicates:
    """Find the near-duplicates that would leak a label from training to testing."""
    normalize, threads = cast(Normalization, options.rules.normalize), options.threads
    with muted():  # its warnings are about removals, and nothing is removed
        return dedupe(
            texts,
            threshold=_DUPLICATE_THRESHOLD,
            against=against,
            normalize=normalize,
            threads=threads,
        )


class NoLabelColumnError(UsageError):
    """The rows have no label column. `evaluate` catches it to add a remedy for Python."""


class LabelledRows(NamedTuple):
    """The rows that are usable for training or testing. `rows` holds their input positions."""

    examples: Instances
    ids: pa.Array
    labels: pa.Array
    rows: Array

    @staticmethod
    def of(
        examples: Instances,
        documents: Documents,
        role: str,
        *,
        regress: bool,
        multilabel: bool | None = None,
    ) -> "LabelledRows":
        """Check the labels, and drop with a warning the rows that lack a label or a text.

        `role` names the rows in messages: `training` or `test`. `multilabel` says whether each row
        has a list of labels. By default that is inferred from the labels.
        """
        ids, labels = documents.ids, documents.labels
        if not examples.size:
            raise DataError(f"There are no {role} rows.")
        if labels is None:
            among = f" among {listed(documents.column_names)}" if documents.column_names else ""
            raise NoLabelColumnError(
                f"The {role} rows have no label column{among}. Name it with `--label`."
            )
        if multilabel is None:
            multilabel = not regress and (is_list_column(labels) or spells_lists(labels))
        if multilabel:
            labels = label_lists(labels.to_pylist(), role)
        elif is_list_column(labels):
            why = (
                "`--regress` predicts one number" if regress else "the training rows have one each"
            )
            raise DataError(f"A {role} row must have one label, not a list of them, since {why}.")
        elif pa.types.is_nested(labels.type):
            raise DataError(
                f"A {role} row must have a label or a list of labels, not an object. "
                "Name a field within it by `--label`."
            )
        if regress:
            labels = _numbers_to_predict(labels, documents.label_column)
        usable = np.array([not is_unlabelled(label) for label in labels.to_pylist()])
        _warn_of_left_out(~usable, ids, role, "no label")
        if examples.texts is not None and examples.vectors is None:
            blank = np.array([is_blank(text or "") for text in examples.texts.to_pylist()])
            _warn_of_left_out(blank & usable, ids, role, "no text")
            usable &= ~blank
        if not usable.any():
            raise DataError(f"No {role} row has both a text and a label. Check their columns.")
        whole = LabelledRows(examples, ids, labels, np.arange(examples.size))
        return whole if usable.all() else whole.take(np.flatnonzero(usable))

    @property
    def is_multilabel(self) -> bool:
        return is_list_column(self.labels)

    def plus(self, more: "LabelledRows") -> "LabelledRows":
        return LabelledRows(
            self.examples.plus(more.examples),
            join_arrays([self.ids, more.ids]),
            join_arrays([self.labels, more.labels]),
            np.concatenate([self.rows, more.rows]),
        )

    def take(self, rows: Array) -> "LabelledRows":
        chosen = number_array(rows)
        return LabelledRows(
            self.examples.take(rows),
            self.ids.take(chosen),
            self.labels.take(chosen),
            self.rows[rows],
        )


def examples_of(documents: Documents, embeddings: Any, options: Options) -> Instances:
    """Return the texts of documents, with any vectors from `embeddings` or the encoder."""
    if embeddings is not None:
        origin = f"Column {options.embedding_column!r}"
        return Instances(documents.texts, as_embeddings(embeddings, len(documents), origin))
    return examples_of_texts(documents.texts, options)


def examples_of_texts(texts: pa.Array, options: Options) -> Instances:
    """Return texts with the encoder's vectors, if there is an encoder."""
    if options.encoder is None:
        return Instances(texts)
    return Instances(texts, encode(options.encoder, texts, threads=options.threads))


def _numbers_to_predict(labels: pa.Array, column: str | None) -> pa.Array:
    numbers = as_numbers(labels, column)
    is_finite = np.isfinite(numbers)
    if (largest := np.abs(numbers[is_finite]).max(initial=0)) > _MAX_TARGET:
        raise DataError(
            f"The numbers to predict must be at most {_MAX_TARGET:g} in size; got {largest:g}. "
            "Rescale them, or drop such rows."
        )
    return number_array(numbers, is_finite)


def _warn_of_left_out(left_out: Array, ids: pa.Array, role: str, cause: str) -> None:
    if left_out.any():
        first = as_text(ids[int(left_out.argmax())].as_py())[:40]
        warn(
            f"Leaving out {left_out.sum():,} of {len(ids):,} {role} rows, which have {cause} "
            f"(the first has the id {first})."
        )

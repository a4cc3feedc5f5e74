"""Examples with their ids and labels, and from labels to targets."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.classify.examples import Examples
from docsim.classify.options import Options
from docsim.errors import DataError, UsageError
from docsim.io import Documents, array_from_values, as_numbers
from docsim.io.columns import listed
from docsim.io.values import as_text, is_missing, number_array
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import warn
from docsim.text.characters import is_blank
from docsim.vectors.embeddings import as_embeddings, encode

_LEAST_CLASSES_TO_DOUBT = 20
_LARGEST_NUMBER = 1e100  # so that sums of squared errors stay finite


class NoLabelColumnError(UsageError):
    """So that `evaluate` can add a remedy that only Python has."""


class Labelled(NamedTuple):
    """The rows that can teach or test. `rows` holds their positions among all."""

    examples: Examples
    ids: pa.Array
    labels: pa.Array
    rows: Array

    @staticmethod
    def of(examples: Examples, documents: Documents, role: str, *, regress: bool) -> "Labelled":
        """Leave out, and report, rows without a label or without anything to go by."""
        ids, labels = documents.ids, documents.labels
        if not examples.size:
            raise DataError(f"There are no {role} rows.")
        if labels is None:
            among = f" among {listed(documents.column_names)}" if documents.column_names else ""
            raise NoLabelColumnError(
                f"The {role} rows have no label column{among}. Name it with `--label`."
            )
        if pa.types.is_nested(labels.type):
            raise DataError(f"A {role} row must have one label, not a list or an object of them.")
        if regress:
            labels = _numbers_to_predict(labels, documents.label_column)
        usable = np.array([not is_unlabelled(label) for label in labels.to_pylist()])
        _report(~usable, ids, role, "no label")
        if examples.texts is not None and examples.vectors is None:
            blank = np.array([is_blank(text or "") for text in examples.texts.to_pylist()])
            _report(blank & usable, ids, role, "no text")
            usable &= ~blank
        if not usable.any():
            raise DataError(f"No {role} row has both a text and a label. Check their columns.")
        whole = Labelled(examples, ids, labels, np.arange(examples.size))
        return whole if usable.all() else whole.take(np.flatnonzero(usable))

    def take(self, rows: Array) -> "Labelled":
        chosen = number_array(rows)
        return Labelled(
            self.examples.take(rows),
            self.ids.take(chosen),
            self.labels.take(chosen),
            self.rows[rows],
        )


def examples_of(documents: Documents, embeddings: Any, options: Options) -> Examples:
    """The texts, with the user's own vectors of them as a matrix."""
    if embeddings is not None:
        origin = f"Column {options.embedding_column!r}"
        return Examples(documents.texts, as_embeddings(embeddings, len(documents), origin))
    if options.encoder is not None:
        return Examples(documents.texts, encode(options.encoder, documents.texts))
    return Examples(documents.texts)


def is_unlabelled(label: Any) -> bool:
    return is_missing(label) or (isinstance(label, str) and not label.strip())


def number_classes(labels: pa.Array) -> tuple[pa.Array, Array]:
    """The distinct labels in order, and the place of each label among them."""
    values = labels.to_pylist()
    examples = dict(zip(values, range(len(values)), strict=True))
    places = {label: place for place, label in enumerate(sorted(examples))}
    if len(places) > max(_LEAST_CLASSES_TO_DOUBT, len(values) // 2):
        warn(
            f"{len(values):,} rows have {len(places):,} different labels. If these are amounts, "
            "add `--regress` (or use KNNRegressor); if they are not labels, choose another column."
        )
    names = labels.take(number_array(np.array([examples[label] for label in places])))
    return names, np.array([places[label] for label in values])


def match_classes(names: pa.Array, labels: pa.Array) -> tuple[pa.Array, Array]:
    """Like `number_classes`, after the known `names`. They compare as text, so "7" finds 7."""
    known, values = names.to_pylist(), labels.to_pylist()
    places = {_spelled(name): place for place, name in enumerate(known)}
    if new := {_spelled(label): label for label in values if _spelled(label) not in places}:
        shown = ", ".join(repr(name[:40]) for name in list(new)[:5])
        warn(f"No training row has {len(new):,} of the test labels ({shown}), so none gets them.")
        places |= {name: place for place, name in enumerate(new, len(known))}
        names = array_from_values([*known, *new.values()])
    return names, np.array([places[_spelled(label)] for label in values])


def _numbers_to_predict(labels: pa.Array, column: str | None) -> pa.Array:
    numbers = as_numbers(labels, column)
    is_finite = np.isfinite(numbers)
    if (largest := np.abs(numbers[is_finite]).max(initial=0)) > _LARGEST_NUMBER:
        raise DataError(
            f"The numbers to predict must be at most {_LARGEST_NUMBER:g} in size; got {largest:g}. "
            "Rescale them, or drop such rows."
        )
    return number_array(numbers, is_finite)


def _spelled(label: Any) -> str:
    return as_text(int(label) if isinstance(label, float) and label.is_integer() else label)


def _report(left_out: Array, ids: pa.Array, role: str, cause: str) -> None:
    if left_out.any():
        first = as_text(ids[int(left_out.argmax())].as_py())[:40]
        warn(
            f"Leaving out {left_out.sum():,} of {len(ids):,} {role} rows, which have {cause} "
            f"(the first has the id {first})."
        )

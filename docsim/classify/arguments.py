"""How the estimators read X and y, in the many forms that scikit-learn allows."""

import os
from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from docsim.classify.data import Instances, LabelledRows, examples_of_texts
from docsim.classify.label_names import spelled_list
from docsim.classify.labels import COLLECTIONS, is_list_column, is_unlabelled, label_lists, lists_of
from docsim.classify.model import with_files_loaded
from docsim.classify.options import Options
from docsim.classify.training_set import TrainingSet
from docsim.core.arrays import Array
from docsim.errors import DataError, UsageError
from docsim.index.reading import has_other_numbers, read_texts
from docsim.io import Documents, array_from_values
from docsim.io.arrow import are_strings, is_missing, number_array
from docsim.io.columns.labels import warn_of_similar_labels


def as_training_set(
    estimator: Any, X: Any, y: Any, options: Options, *, regress: bool
) -> tuple[TrainingSet, Array | None]:
    """Read X and y as a training set.

    Also returns the y of its rows, or None if it has labels' names, which y lacks.
    """
    options = with_files_loaded(options)
    if options.label_names and y is None and not isinstance(X, str | os.PathLike):
        y = cells_of(X)
        X = spelled_list(y)
    examples = as_examples(estimator, X, options, fitting=True)
    documents, y, columns = _as_documents(estimator, examples, y, regress)
    multilabel = is_list_column(documents.labels)
    train = LabelledRows.of(examples, documents, "training", regress=regress, multilabel=multilabel)
    training_set = TrainingSet(
        train, options, regress, None, documents, columns, ids_mislead=has_other_numbers(X)
    )
    return training_set.named(), None if options.label_names else y[train.rows]


def as_rows_like(
    estimator: Any, known: TrainingSet, X: Any, y: Any, role: str
) -> tuple[LabelledRows, Documents]:
    """Read more rows, which must be of the same kind as those of a training set."""
    examples = as_examples(estimator, X, known.options, fitting=False)
    documents, _, columns = _as_documents(estimator, examples, y, known.regress)
    if None not in (columns, known.label_columns) and columns != known.label_columns:
        raise DataError(f"y has {columns} columns, and the model's had {known.label_columns}.")
    multilabel = known.train.is_multilabel
    rows = LabelledRows.of(examples, documents, role, regress=known.regress, multilabel=multilabel)
    return rows, documents


def _as_documents(
    estimator: Any, examples: Instances, y: Any, regress: bool
) -> tuple[Documents, Array, int | None]:
    y, labels, columns = as_targets(estimator, y, examples.size, regress=regress)
    ids = number_array(np.arange(examples.size))
    return Documents(examples.texts, ids, labels, {}, False, label_column="y"), y, columns


def as_examples(estimator: Any, X: Any, options: Options, *, fitting: bool) -> Instances:
    """Read X as texts if it holds any, and else as a matrix. It must be of the fitted kind."""
    if isinstance(X, str | bytes | os.PathLike):
        remedy = ", or Index.build(path) to learn from a file" if fitting else ""
        raise UsageError(
            f"X must be a list of texts, not one text or path; got {X!r:.60}. Pass [text]{remedy}."
        )
    X = _listed(X)
    had_texts = not fitting and not hasattr(estimator, "n_features_in_")
    texts = _as_texts(X, expected=had_texts)
    if not fitting and had_texts != (texts is not None):
        kind = "texts" if had_texts else "vectors"
        raise DataError(f"The model was fitted on {kind}, so X must be {kind}, too.")
    if texts is None:
        matrix = validate_data(estimator, X, accept_sparse="csr", reset=fitting)
        return Instances(None, matrix)
    forget_columns(estimator)
    return examples_of_texts(read_texts(texts, options.threads), options)


def forget_columns(estimator: Any) -> None:
    """Drop the columns that scikit-learn noted in an earlier fit on a matrix. Texts have none."""
    for name in ("n_features_in_", "feature_names_in_"):
        vars(estimator).pop(name, None)


def as_targets(
    estimator: Any, y: Any, size: int, *, regress: bool
) -> tuple[Array, pa.Array, int | None]:
    """Return y in NumPy, in Arrow with nulls, and its width if it is an indicator matrix."""
    if y is None:
        name = type(estimator).__name__
        raise UsageError(f"{name} requires y to be passed, but the target y is None.")
    y = y.toarray() if hasattr(y, "toarray") else _listed(y)
    if regress:
        return *_as_labels(y, size, regress=True), None
    if (matrix := _as_indicators(y)) is not None:
        require_equally_many(size, len(matrix))
        columns = matrix.shape[1]
        return matrix, lists_of(matrix != 0, number_array(np.arange(columns))), columns
    if _holds_lists(y):
        lists = label_lists(cells_of(y), "training")
        require_equally_many(size, len(lists))
        return np.zeros(size, np.int64), lists, None
    return *_as_labels(y, size, regress=False), None


def cells_of(column: Any) -> list[Any]:
    return list(column.to_pylist() if hasattr(column, "to_pylist") else column)


def require_equally_many(rows: int, labels: int) -> None:
    if rows != labels:
        raise DataError(f"X has {rows:,} rows and y has {labels:,}; they must be equally many.")


def _as_indicators(y: Any) -> Array | None:
    """Return y as a matrix of 0 and 1, or None if it is not one. Other 2-D arrays are refused."""
    try:
        matrix = np.asarray(y)
    except ValueError:  # lists of different lengths
        return None
    if matrix.ndim != 2 or matrix.shape[1] < 2:
        return None
    if matrix.dtype.kind in "biufO" and set(matrix.ravel().tolist()) <= {0, 1}:
        return np.array(matrix.tolist()) if matrix.dtype == object else matrix
    if isinstance(y, list | tuple):
        return None
    raise DataError(
        f"y has {matrix.shape[1]} columns, so it must hold only 0 and 1, with a column for each "
        "label. Or give a list of labels for each row."
    )


def _holds_lists(y: Any) -> bool:
    """Return whether y has lists of labels. To scikit-learn, lists of one are just a column."""
    if isinstance(y, pa.Array | pa.ChunkedArray):
        return is_list_column(y)
    if isinstance(y, list | tuple):
        if all(isinstance(cell, list | tuple | np.ndarray) and len(cell) == 1 for cell in y):
            return False
    elif np.asarray(y).ndim != 1 or np.asarray(y).dtype != object:
        return False
    return any(isinstance(cell, COLLECTIONS) for cell in y)


def _as_labels(y: Any, size: int, *, regress: bool) -> tuple[Array, pa.Array]:
    """Read a y with one label a row, and return it in NumPy and in Arrow."""
    given = y.to_pylist() if hasattr(y, "to_pylist") else y
    # NumPy would turn the numbers in a list into text, if there is any text among them.
    cells = given.to_list() if hasattr(given, "to_list") else given
    values = np.asarray(cells, object).ravel().tolist()
    values = [
        None if is_unlabelled(it) else it.item() if isinstance(it, np.generic) else it
        for it in values
    ]
    y = column_or_1d(np.asarray(given), warn=True)
    require_equally_many(size, len(y))
    present = [it for it in values if it is not None]
    if 0 < len(present) < size and all(isinstance(it, int | float) for it in present):
        # A missing label would make floats or objects of the rest. Fill it; its row is dropped.
        y = np.array([present[0] if it is None else it for it in values])
    if size and y.dtype.kind in "cf" and (y.dtype.kind == "c" or not np.isfinite(y).all()):
        check_array(y, ensure_2d=False, input_name="y")  # raises scikit-learn's usual error
    kinds = set(map(_label_kind, present))
    if not regress and len(kinds) > 1:
        raise DataError(f"y mixes {' and '.join(sorted(kinds))}. Give labels of one type.")
    labels = array_from_values(values)
    warn_of_similar_labels(labels)
    return y, labels


def _listed(values: Any) -> Any:
    """Turn an iterator or a view into a list, since NumPy would take it for one object."""
    is_lazy = isinstance(values, Iterator | KeysView | ValuesView | ItemsView)
    return list(values) if is_lazy else values


def _label_kind(label: Any) -> str:
    if isinstance(label, str):
        return "texts"
    return "truth values" if isinstance(label, bool) else "numbers"


def _as_texts(X: Any, *, expected: bool) -> Any:
    """Return X as one column of texts, or None if it holds numbers.

    `expected` says that the model was fitted on texts, which decides a column without any.
    """
    if isinstance(X, pa.Array | pa.ChunkedArray) or are_strings(X):
        return X
    if hasattr(X, "tocsr"):
        return None
    cells = np.asarray(X, object if isinstance(X, list | tuple) else None)
    if cells.shape == (0,):
        return []
    is_column = cells.shape[1:] in ((), (1,))
    # pandas makes floats of a column that has no text at all.
    if expected and is_column and all(map(is_missing, cells.flat)):
        return [None] * cells.size
    if cells.dtype.kind not in "OUST":
        return None
    if cells.ndim == 1 and any(isinstance(it, list | tuple | dict | np.ndarray) for it in cells):
        raise DataError(
            "X must be texts, or rows of equally many numbers, not a column of lists or objects. "
            "Give each text as one string, or stack the vectors into a matrix."
        )
    if not any(isinstance(cell, str | bytes) for cell in cells.flat):
        are_texts = cells.ndim == 1 and (expected or all(map(is_missing, cells)))
        return cells.tolist() if are_texts else None
    if not is_column:
        raise DataError(
            f"X must be one column of texts, or numbers alone; got the shape {cells.shape} with "
            "text in it. Pick the text column, or join the columns."
        )
    return cells.ravel().tolist()

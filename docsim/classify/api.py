"""`docsim.evaluate`, and the forms in which it takes its data."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from docsim.classify.data import NoLabelColumnError
from docsim.classify.evaluation import Evaluator, TestRows, read_test
from docsim.classify.options import Options, methods_to_compare
from docsim.classify.results import Evaluation
from docsim.classify.training_set import TrainingSet, is_fitted_model
from docsim.errors import UsageError, option_named, require_count
from docsim.execution.context import RunContext
from docsim.index.reading import has_other_numbers
from docsim.io import writes_skipped
from docsim.io.arrow import is_missing
from docsim.io.columns.selection import ColumnNames
from docsim.io.inputs import in_few_words, path_names
from docsim.options import (
    FOLDS,
    Algorithm,
    Candidates,
    ClassifyMethod,
    ClassifyMetric,
    Columns,
    Data,
    EncoderSource,
    FilePath,
    Normalization,
    OnError,
    Reading,
    Reranker,
    RunOptions,
    Size,
    StopWords,
    VectorSource,
    VoteKernel,
    VoteWeights,
    WordWeighting,
)


@writes_skipped
def evaluate(
    train: Data,
    test: Data | None = None,
    y: Any = None,
    *,
    regress: bool | None = None,
    folds: int = FOLDS,
    compare: str | Sequence[str] = (),
    k: int | Literal["all", "auto"] | None = None,
    weights: VoteWeights | None = None,
    kernel: VoteKernel | None = None,
    bandwidth: float | Literal["variable", "auto"] | None = None,
    method: ClassifyMethod | None = None,
    mix: float | None = None,
    shingle: str | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    encoder: EncoderSource | None = None,
    embedding_column: str | None = None,
    metric: ClassifyMetric | None = None,
    algorithm: Algorithm | None = None,
    rerank: Reranker | None = None,
    candidates: Candidates | None = None,
    word_weights: WordWeighting | None = None,
    prototypes: bool | None = None,
    precision: float | None = None,
    label_names: bool | None = None,
    seed: int | None = None,
    normalize: Normalization | None = None,
    text: Columns | None = None,
    id: str | None = None,
    label: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
) -> Evaluation:
    """Fit a model on labelled documents and score it on others, or else by cross-validation.

    Args:
        train: rows with a text and a label: a path, a list of rows, a frame, a table or an index.
            Or a pair `(X, y)` as for `KNNClassifier.fit`, or a fitted model, which stays as it is.
        test: more such rows, or such a pair. Without them each fold of `train` is predicted from
            the others, with settings chosen afresh, and with duplicates in one fold.
        y: the labels of the X before it, as in `evaluate(X, y)` and `evaluate(model, X, y)`.
        regress: whether the labels are numbers to predict. By default not, unless an index says so.
        folds: the number of folds, without `test`.
        compare: methods to score side by side, `wmd` among them; or `all`.
        embedding_column: a column of your own document vectors.
        seed: the seed of folds, samples and hash functions.
        label: the label column. It is found if not given.

    The other options of the model are as for `KNNClassifier`, and those of reading as for `dedupe`.

    >>> rows = [{"text": f"{item} {fault}", "label": fault}
    ...         for fault in ("late", "broken") for item in ("lamp", "desk", "sofa", "oven")]
    >>> evaluate(rows, [{"text": "a broken chair", "label": "broken"}])
    Evaluation(tested=1, accuracy=1.000, macro_f1=1.000)
    >>> evaluate([row["text"] for row in rows], [row["label"] for row in rows], folds=4)
    Evaluation(tested=8, accuracy=1.000, macro_f1=1.000)
    """
    options = RunOptions.of(locals())
    context = RunContext(options)
    # An option that is given at its default still overrules what an index has saved.
    values = {field.name: getattr(options, field.name, None) for field in fields(Options)}
    given = {name: value for name, value in values.items() if value is not None}
    reading = options.reading
    methods, folds = methods_to_compare(options.compare), require_count("folds", folds, least=2)
    if not reading.keys() & set(ColumnNames._fields) or y is not None:
        train, test = _paired(train, test, y)
    try:
        training_set, estimator = _read_train(train, given, reading, regress)
        if test is None:
            training_set.warn_of_unused(reading, ColumnNames._fields)
            tested = None
        elif isinstance(test, _Pair):
            from docsim.classify.arguments import as_rows_like

            estimator = estimator or _estimator(training_set.regress)
            rows, _ = as_rows_like(estimator, training_set, test.X, test.y, "test")
            tested = TestRows(rows, has_other_numbers(test.X))
        else:
            tested = read_test(training_set, test, reading)
    except NoLabelColumnError as error:
        remedy = "Or give texts and labels as a pair (X, y)."
        raise UsageError(f"{error.args[0]} {remedy}") from None
    source = in_few_words(path_names(train if test is None else test))
    return Evaluator(training_set, tested, folds).evaluate(methods, source, context)


@dataclass(frozen=True)
class _Pair:
    """Texts or vectors, and their labels, as the estimators take them."""

    X: Any
    y: Any


def _paired(train: Any, test: Any, y: Any) -> tuple[Any, Any]:
    """Return the training and the test rows, with each X and its y as a `_Pair`."""
    if y is not None:
        train, test = (_Pair(train, y), None) if test is None else (train, _Pair(test, y))
    elif _is_array(test) and not _is_pair(test) and _can_be_x(train):
        return _Pair(train, test), None
    train, test = (_Pair(*it) if _is_pair(it) else it for it in (train, test))
    return train, test


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple) and len(data) == 2 and _can_be_x(data[0])


def _can_be_x(data: Any) -> bool:
    """Return whether data is a frame, a column of texts or a matrix of numbers."""
    if hasattr(type(data), "columns") or hasattr(data, "tocsr"):
        return True
    first = _first_cell(data) if _is_array(data) else None
    is_row = isinstance(first, list | np.ndarray) and np.asarray(first).dtype.kind in "biuf"
    return is_row or isinstance(first, str)


def _is_array(data: Any) -> bool:
    """Return whether data is a column or a matrix of values, as against rows with named fields."""
    if hasattr(data, "tocsr"):
        return True
    if not (isinstance(data, list | tuple | pa.Array | pa.ChunkedArray) or hasattr(data, "dtype")):
        return False
    return not isinstance(_first_cell(data), Mapping | os.PathLike)


def _first_cell(column: Any) -> Any:
    cells = (it.as_py() if isinstance(it, pa.Scalar) else it for it in column)
    return next((cell for cell in cells if not is_missing(cell)), None)


def _read_train(
    train: Any, given: dict[str, Any], reading: Reading, regress: bool | None
) -> tuple[TrainingSet, Any]:
    """Return the training set, and the estimator that read it, if any did."""
    if isinstance(train, _Pair):
        from docsim.classify.arguments import as_training_set

        estimator = _estimator(regress := bool(regress))
        read, _ = as_training_set(estimator, train.X, train.y, Options(**given), regress=regress)
        return read, estimator
    if not hasattr(type(train), "fit"):
        return TrainingSet.of(train, given, reading, regress=regress), None
    if not is_fitted_model(train):
        raise UsageError(
            f"train must be labelled rows, or a fitted KNNClassifier or KNNRegressor; got a "
            f"{type(train).__name__} that is another kind or is not fitted."
        )
    training_set: TrainingSet = train._training_set.with_model(train._model)
    free = {name: given.pop(name) for name in ("threads", "seed") if name in given}
    changed = [*given, *["regress"] * (regress not in (None, training_set.regress))]
    if changed:
        raise UsageError(
            f"{option_named(changed[0])} does not apply to a fitted model. Fit one with it, or "
            "give the training rows in the model's place."
        )
    return replace(training_set, options=replace(training_set.options, **free)), train


def _estimator(regress: bool) -> Any:
    from docsim.classify.estimators import KNNClassifier, KNNRegressor  # loads scikit-learn

    return KNNRegressor() if regress else KNNClassifier()

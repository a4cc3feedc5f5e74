"""`docsim.evaluate`: scoring on held-out rows or by cross-validation, and checking labels."""

import json
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from docsim.classify import metrics
from docsim.classify.data import LabelledRows, NoLabelColumnError, examples_of, find_duplicates
from docsim.classify.labels import match_classes, match_label_sets
from docsim.classify.model import Trainer, vote
from docsim.classify.options import Options, methods_to_compare
from docsim.classify.predictions import Predictions, warn_of_no_votes
from docsim.classify.results import Evaluation, PredictedRows
from docsim.classify.training_set import TrainingSet
from docsim.core.arrays import Array
from docsim.core.grouping import first_with_same
from docsim.core.monitor import muted
from docsim.errors import DataError, UsageError, require_count
from docsim.execution.context import RunContext
from docsim.index.reading import read_documents
from docsim.io import writes_skipped
from docsim.io.arrow import number_array, numbers_of
from docsim.io.columns.labels import conform_labels
from docsim.io.columns.selection import ColumnNames
from docsim.io.formats.conversion import json_value
from docsim.io.inputs import in_few_words, path_names
from docsim.options import (
    FOLDS,
    SHOWN_NEIGHBORS,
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

_MAX_CHECKED, _MAX_CHECKED_UNDER_WMD = 20_000, 1000  # training labels
_MAX_CELLS = 1 << 24  # in the checked rows' matrix of tallies, or of neighbours
_SUSPECT_MARGIN = -0.6  # the probability of a row's label, less that of the likeliest
_SUSPECTS_IN_SUMMARY = 10


@writes_skipped
def evaluate(
    train: Data,
    test: Data | None = None,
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
        test: more such rows. Without them each fold of `train` is predicted from the others, with
            settings chosen afresh, and with duplicates in one fold.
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
    """
    options = RunOptions.of(locals())
    context = RunContext(options)
    # An option that is given at its default still overrules what an index has saved.
    values = {field.name: getattr(options, field.name, None) for field in fields(Options)}
    given = {name: value for name, value in values.items() if value is not None}
    reading = options.reading
    methods, folds = methods_to_compare(compare), require_count("folds", folds, least=2)
    try:
        training_set = TrainingSet.of(train, given, reading, regress=regress)
        if test is None:
            training_set.warn_of_unused(reading, ColumnNames._fields)
        evaluator = Evaluator(training_set, test, reading, folds)
    except NoLabelColumnError as error:
        remedy = 'Or pass two lists as one: {"text": texts, "label": labels}.'
        raise UsageError(f"{error.args[0]} {remedy}") from None
    source = in_few_words(path_names(train if test is None else test))
    return evaluator.evaluate(methods, source, context)


class Evaluator:
    """Tests a training set's model on other rows, or by cross-validation if `test` is None."""

    def __init__(self, training_set: TrainingSet, test: Any, reading: Reading, folds: int) -> None:
        self._training_set, self._has_test = training_set, test is not None
        self._names, self._targets = training_set.encoded_labels
        self._fold_count = folds
        self._test = training_set.train if test is None else _read_test(training_set, test, reading)
        if self._names is None:
            self._truth = numbers_of(self._test.labels)
        else:
            match = match_label_sets if self._test.is_multilabel else match_classes
            self._names, self._truth = match(self._names, self._test.labels)

    @cached_property
    def trainer(self) -> Trainer:
        """The trainer of the model on all the training rows."""
        return self._training_set.fit()

    def evaluate(self, methods: Sequence[str], source: str, context: RunContext) -> Evaluation:
        """Score the model, and any other `methods` to compare it with.

        `source` names the tested rows, and `context` times the run.
        """
        training_set, model = self._training_set, self.trainer.model
        predictions, curve = self._predict(training_set.options)
        warn_of_no_votes(
            predictions.has_votes, f"they get the {training_set.fallback}", self._test.rows
        )
        duplicate_of = self._duplicates()
        is_new = duplicate_of < 0
        suspects, findings = _check_labels(self.trainer, training_set.train, self._names)
        summary = {
            **self._score(predictions),
            "trained": len(training_set.train.rows),
            "tested": len(self._truth),
            "folds": None if self._has_test else int(self._folds.max()) + 1,
            "unknown": int(np.count_nonzero(~predictions.has_votes)),
            "settings": model.describe(),
            "duplicates": int(np.count_nonzero(~is_new)),
            "without_duplicates": self._score(predictions, is_new) if is_new.any() else None,
            **self._details(predictions),
            **findings,
            "prototypes": curve,
            "comparison": [self._compare(method, predictions) for method in methods],
            "seconds": context.seconds,
        }
        return Evaluation(
            json.loads(json_value(summary)),  # labels can be dates
            PredictedRows(self._test, self._truth, predictions, training_set.train, self._names),
            training_set.train.ids.take(number_array(duplicate_of, ~is_new)),
            suspects,
            source,
        )

    @cached_property
    def _folds(self) -> Array:
        groups, seed = self.trainer.groups, self._training_set.options.seed
        return _assign_folds(groups, self._targets.classes, self._fold_count, seed)

    def _splits(self, options: Options) -> Iterator[tuple[Trainer, Array | None, Array]]:
        """Yield each split's trainer, its training rows (None for all), and its test rows."""
        examples, targets = self._training_set.train.examples, self._targets
        if self._has_test:
            is_own = options is self._training_set.options
            trainer = self.trainer if is_own else Trainer(examples, targets, options)
            yield trainer, None, np.arange(len(self._truth))
            return
        for fold in range(self._folds.max() + 1):
            seen, asked = np.flatnonzero(self._folds != fold), np.flatnonzero(self._folds == fold)
            yield Trainer(examples.take(seen), targets.take(seen), options), seen, asked

    def _predict(self, options: Options) -> tuple[Predictions, list[dict[str, Any]] | None]:
        """Predict every test row. Also returns the first split's `_prototype_curve`, if any."""
        parts, order, curve = [], [], None
        if options.rerank and not self._has_test:
            _warn_of_wmd_omissions(self._training_set.train, options)
        for trainer, seen, asked in self._splits(options):
            with nullcontext() if self._has_test else muted():
                votes = trainer.model.votes(self._test.examples.take(asked))
                parts.append(Predictions.of(trainer.model, votes, SHOWN_NEIGHBORS, seen))
            order.append(asked)
            if trainer.steps and curve is None:
                with muted():
                    curve = self._prototype_curve(trainer, asked)
        predictions = Predictions.concatenate(parts).take(np.argsort(np.concatenate(order)))
        if self._test.is_multilabel:  # labels that only test rows have are never predicted
            untaught = self._truth.shape[1] - self._targets.count
            answers = np.pad(predictions.answers, [(0, 0), (0, untaught)])
            predictions = predictions._replace(answers=answers)
        return predictions, curve

    def _prototype_curve(self, trainer: Trainer, asked: Array) -> list[dict[str, Any]]:
        """Return the accuracy after each step of prototype selection, and with all examples."""
        model, curve = trainer.model, []
        queries = model.project(self._test.examples.take(asked))
        everything = np.arange(len(model.targets.classes))
        for positions in (*trainer.steps, everything):
            votes = vote(trainer.model_of(positions).search, queries, model.settings)
            answers = model.targets.predict(votes, model.settings)
            accuracy = float(np.mean(answers == self._truth[asked]))
            share = len(positions) / len(everything)
            curve.append({"size": len(positions), "share": share, "accuracy": accuracy})
        return curve

    def _score(self, predictions: Predictions, rows: Any = slice(None)) -> dict[str, Any]:
        truth, answers = self._truth[rows], predictions.answers[rows]
        if self._names is None:
            return metrics.score_numbers(truth, answers)
        score = metrics.score_label_sets if self._test.is_multilabel else metrics.score_classes
        return score(truth, answers, predictions.certainties[rows])

    def _details(self, predictions: Predictions) -> dict[str, Any]:
        if self._names is None:
            return {}
        names, truth, answers = self._names.to_pylist(), self._truth, predictions.answers
        confidences = predictions.certainties * predictions.has_votes
        return {
            "classes": metrics.class_table(names, truth, answers),
            "confusions": metrics.commonest_confusions(names, truth, answers),
            "coverage": metrics.coverage_table(metrics.are_right(truth, answers), confidences),
        }

    def _duplicates(self) -> Array:
        """Return, for each test row, the training row that it duplicates, or -1."""
        if self._has_test:
            texts, train = self._test.examples.texts, self._training_set.train.examples.texts
            return find_duplicates(texts, train, self._training_set.options).duplicate_of
        firsts = first_with_same(self.trainer.groups, self.trainer.groups.max() + 1)
        return np.where(firsts == np.arange(len(firsts)), -1, firsts)

    def _compare(self, method: str, own: Predictions) -> dict[str, Any]:
        options = self._training_set.options
        if method == (options.rerank or options.method):
            return {"method": method, **self._score(own)}
        predictions, _ = self._predict(options.for_method(method))
        return {"method": method, **self._score(predictions)}


def _read_test(training_set: TrainingSet, test: Any, reading: Reading) -> LabelledRows:
    options, (names, _) = training_set.options, training_set.encoded_labels
    column = options.embedding_column if options.encoder is None else None
    documents, embeddings = read_documents(
        test, reading, column, options.threads, remembered=training_set.remembered
    )
    multilabel = training_set.train.is_multilabel
    if names is not None and documents.labels is not None and not multilabel:
        documents = replace(documents, labels=conform_labels(documents.labels, names))
    examples = examples_of(documents, embeddings, options)
    return LabelledRows.of(
        examples, documents, "test", regress=training_set.regress, multilabel=multilabel
    )


def _warn_of_wmd_omissions(train: LabelledRows, options: Options) -> None:
    """Warn of what WMD leaves out, once for all the rows rather than for each fold."""
    from docsim.wmd.mover import WordMover

    mover = WordMover(vectors=options.vectors, stop_words=options.stop_words, rules=options.rules)
    mover.prepare(train.examples.texts, threads=options.threads).report()


def _assign_folds(groups: Array, classes: Array, folds: int, seed: int) -> Array:
    """Return each row's fold, stratified by class. Whole groups are dealt out in turn."""
    firsts = np.unique(groups, return_index=True)[1]
    if len(firsts) < 2:
        raise DataError("Cross-validation needs two or more different texts. Give test rows.")
    shuffled = np.random.default_rng(seed).permutation(len(firsts))
    # Classes go in the order in which they turn up, so that their names do not matter.
    turns = first_with_same(classes, classes.max() + 1)[firsts[shuffled]]
    order = shuffled[np.argsort(turns, kind="stable")]
    return np.asarray((np.argsort(order) % folds)[groups])


def _check_labels(
    trainer: Trainer, train: LabelledRows, names: pa.Array | None
) -> tuple[PredictedRows, dict[str, Any]]:
    """Find the training labels that leave-one-out shows to be likely wrong.

    Returns those rows, and figures for the summary. Both are empty for numbers.
    """
    model, targets = trainer.model, trainer.model.targets
    if targets.is_regression:
        nothing, no_predictions = np.empty(0, np.int64), Predictions.of(model, [], SHOWN_NEIGHBORS)
        return PredictedRows(train.take(nothing), np.empty(0), no_predictions, train, None), {}
    voting = model.settings.voting
    most = _MAX_CHECKED_UNDER_WMD if model.options.rerank else _MAX_CHECKED
    width = max(voting.neighbors_needed(len(train.rows)), targets.count)
    rows, votes = trainer.left_out(min(most, 1 + _MAX_CELLS // width))
    own, margins = targets.label_margins(targets.probabilities(votes, model.settings), rows)
    # Duplicates are left out together, so a class of one group can get no votes.
    has_others = _groups_per_class(targets.classes, trainer.groups)[targets.classes[rows]] > 1
    can_be_checked = votes.has_votes & has_others
    suspected = np.flatnonzero(can_be_checked & (margins < _SUSPECT_MARGIN))
    suspected = suspected[np.argsort(margins[suspected], kind="stable")]
    predictions = Predictions.of(model, [votes.take(suspected)], SHOWN_NEIGHBORS)
    suspects = PredictedRows(train.take(rows[suspected]), own[suspected], predictions, train, names)
    listed = suspects.table(with_text=False).drop_columns("neighbors")
    error = None
    if targets.is_single_label:
        is_wrong = targets.classes[votes.neighbors[:, 0]] != own
        error = metrics.mean_or_none(is_wrong[votes.has_votes])
    return suspects, {
        "nearest_error": error,
        "bayes_error": None if error is None else metrics.bayes_range(error, targets.count),
        "labels_checked": len(rows),
        "suspects": len(suspected),
        "likeliest_suspects": listed.slice(0, _SUSPECTS_IN_SUMMARY).to_pylist(),
    }


def _groups_per_class(classes: Array, groups: Array) -> Array:
    pairs = np.unique(classes * np.int64(len(groups)) + groups)
    return np.bincount(pairs // len(groups))

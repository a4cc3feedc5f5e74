"""Scoring a model on held-out rows, or by cross-validation."""

import json
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from docsim.classify import metrics
from docsim.classify.abstention import PrecisionCurve
from docsim.classify.data import LabelledRows, examples_of, find_duplicates
from docsim.classify.labels import match_classes, match_label_sets
from docsim.classify.model import Trainer, vote
from docsim.classify.options import Options
from docsim.classify.predictions import Predictions, warn_of_no_votes
from docsim.classify.results import Evaluation, PredictedRows
from docsim.classify.suspects import check_labels
from docsim.classify.training_set import TrainingSet
from docsim.core.arrays import Array
from docsim.core.grouping import first_with_same
from docsim.core.monitor import muted
from docsim.errors import DataError, UsageError
from docsim.execution.context import RunContext
from docsim.index.reading import ids_mislead, read_documents
from docsim.io.arrow import number_array, numbers_of
from docsim.io.columns.labels import conform_labels
from docsim.io.formats.conversion import json_value
from docsim.options import (
    SHOWN_NEIGHBORS,
    Reading,
)


class TestRows(NamedTuple):
    """Labelled rows to test a model on."""

    rows: LabelledRows
    ids_mislead: bool  # as for `TrainingSet`


class Evaluator:
    """Tests a training set's model on other rows, or by cross-validation if `test` is None."""

    def __init__(self, training_set: TrainingSet, test: TestRows | None, folds: int) -> None:
        self._training_set, self._has_test = training_set, test is not None
        self._names, self._targets = training_set.encoded_labels
        self._fold_count = folds
        if test is None and training_set.names == len(training_set.train.rows):
            raise UsageError("Names alone cannot be cross-validated. Give labelled test rows.")
        self._test, self._ids_mislead = test or (training_set.labelled, training_set.ids_mislead)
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
        predictions, is_answered, curve = self._predict(training_set.options)
        warn_of_no_votes(
            predictions.has_votes, f"they get the {training_set.fallback}", self._test.rows
        )
        duplicate_of = self._duplicates()
        is_new = duplicate_of < 0
        suspects, findings = check_labels(self.trainer, training_set.train, self._names)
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
            **self._promise(predictions, is_answered),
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
            is_answered if training_set.options.precision else None,
            (self._ids_mislead, training_set.ids_mislead),
        )

    @cached_property
    def _folds(self) -> Array:
        """Each example's fold. The labels' names have -1, and so are in every training part."""
        size, seed = len(self._truth), self._training_set.options.seed
        groups = np.unique(self.trainer.groups[:size], return_inverse=True)[1]
        folds = _assign_folds(groups, self._targets.classes[:size], self._fold_count, seed)
        return np.pad(folds, (0, self._training_set.names), constant_values=-1)

    def _splits(self, options: Options) -> Iterator[tuple[Trainer, Array | None, Array]]:
        """Yield each split's trainer, its training rows (None for all), and its test rows."""
        examples, targets = self._training_set.train.examples, self._targets
        names = self._training_set.names
        if self._has_test:
            is_own = options is self._training_set.options
            trainer = self.trainer if is_own else Trainer(examples, targets, options, names=names)
            yield trainer, None, np.arange(len(self._truth))
            return
        for fold in range(self._folds.max() + 1):
            seen, asked = np.flatnonzero(self._folds != fold), np.flatnonzero(self._folds == fold)
            yield (
                Trainer(examples.take(seen), targets.take(seen), options, names=names),
                seen,
                asked,
            )

    def _predict(self, options: Options) -> tuple[Predictions, Array, list[dict[str, Any]] | None]:
        """Predict every test row.

        Also returns which rows reach their model's least confidence, and the first split's
        `_prototype_curve`, if any.
        """
        parts, order, curve = [], [], None
        least = np.zeros(len(self._truth))
        if options.rerank and not self._has_test:
            _warn_of_wmd_omissions(self._training_set.train, options)
        for trainer, seen, asked in self._splits(options):
            with nullcontext() if self._has_test else muted():
                votes = trainer.model.votes(self._test.examples.take(asked))
                parts.append(Predictions.of(trainer.model, votes, SHOWN_NEIGHBORS, seen))
            order.append(asked)
            least[asked] = trainer.model.settings.min_confidence or 0
            if trainer.steps and curve is None:
                with muted():
                    curve = self._prototype_curve(trainer, asked)
        predictions = Predictions.concatenate(parts).take(np.argsort(np.concatenate(order)))
        if self._test.is_multilabel:  # labels that only test rows have are never predicted
            untaught = self._truth.shape[1] - self._targets.count
            answers = np.pad(predictions.answers, [(0, 0), (0, untaught)])
            predictions = predictions._replace(answers=answers)
        return predictions, predictions.are_answered(least), curve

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
        is_right = metrics.are_right(truth, answers)
        return {
            "classes": metrics.class_table(names, truth, answers),
            "confusions": metrics.commonest_confusions(names, truth, answers),
            "coverage": metrics.coverage_table(is_right, confidences),
            "precision_curve": PrecisionCurve.of(
                is_right, confidences, predictions.has_votes
            ).points(),
        }

    def _promise(self, predictions: Predictions, is_answered: Array) -> dict[str, Any]:
        """Return how the precision that was asked for holds on the test rows, if one was."""
        if not self._training_set.options.precision:
            return {}
        is_right = metrics.are_right(self._truth, predictions.answers)
        precision = metrics.mean_or_none(is_right[is_answered])
        return {"answered": float(is_answered.mean()), "precision": precision}

    def _duplicates(self) -> Array:
        """Return, for each test row, the training row that it duplicates, or -1."""
        train, test = self._training_set.labelled.examples, self._test.examples
        if self._has_test and train.texts is not None:
            return find_duplicates(test.texts, train.texts, self._training_set.options).duplicate_of
        if self._has_test:
            groups = train.plus(test).groups(self._training_set.options)
            firsts = first_with_same(groups, groups.max() + 1)[train.size :]
            return np.where(firsts < train.size, firsts, -1)
        firsts = first_with_same(self.trainer.groups, self.trainer.groups.max() + 1)[: train.size]
        return np.where(firsts == np.arange(len(firsts)), -1, firsts)

    def _compare(self, method: str, own: Predictions) -> dict[str, Any]:
        options = self._training_set.options
        if method == (options.rerank or options.method):
            return {"method": method, **self._score(own)}
        predictions, *_ = self._predict(options.for_method(method))
        return {"method": method, **self._score(predictions)}


def read_test(training_set: TrainingSet, test: Any, reading: Reading) -> TestRows:
    """Read test rows from a corpus, with labels and embeddings like those of the training set."""
    if training_set.train.examples.texts is None:
        raise UsageError("The model was fitted on vectors, so give the test rows as X and y.")
    options, (names, _) = training_set.options, training_set.encoded_labels
    column = options.embedding_column if options.encoder is None else None
    documents, embeddings = read_documents(
        test, reading, column, options.threads, remembered=training_set.remembered
    )
    multilabel = training_set.train.is_multilabel
    if names is not None and documents.labels is not None and not multilabel:
        documents = replace(documents, labels=conform_labels(documents.labels, names))
    examples = examples_of(documents, embeddings, options)
    rows = LabelledRows.of(
        examples, documents, "test", regress=training_set.regress, multilabel=multilabel
    )
    return TestRows(rows, ids_mislead(test, documents))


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

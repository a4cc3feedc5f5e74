"""The classifier that `model` names, and how unsure it is of each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from docsim.classify.data import Instances, examples_of_texts
from docsim.classify.model import Model
from docsim.classify.training_set import TrainingSet, is_fitted_model
from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.exploring.sample.earlier import EarlierRows, own_embeddings
from docsim.index.contents import Contents
from docsim.io import Corpus, take
from docsim.options import RunOptions

_FOR_TRAINING = ("encoder", "vectors", "stop_words", "normalize", "seed")


@dataclass(frozen=True, eq=False)
class Classifier:
    """A fitted model of labels, with its training rows."""

    training_set: TrainingSet
    model: Model

    @staticmethod
    def of(source: Any, options: RunOptions, column: str | None) -> "Classifier":
        """Take a fitted estimator, load an index with labels, or train on an open corpus.

        `column` is the one that holds the input's own vectors, if any.
        """
        model = None
        if hasattr(type(source), "predict"):
            if not is_fitted_model(source):
                raise UsageError(
                    f"`--model` must be a fitted KNNClassifier; got {type(source).__name__}, which "
                    "is another kind or is not fitted. Fit one, or give the labelled rows."
                )
            training_set, model = source._training_set, source._model
        else:
            names = ("threads", *(_FOR_TRAINING if isinstance(source, Corpus) else ()))
            given = {name: it for name, it in options.given().items() if name in names}
            if column and isinstance(source, Corpus):
                given["embedding_column"] = column
            training_set = TrainingSet.of(source, given, {}, regress=None)
            saved = training_set.options
            # An index holds the vectors of an encoder that is a function, but not the function.
            if saved.embedding_column and not (saved.encoder or column) and options.encoder:
                given["encoder"] = options.encoder
                training_set = TrainingSet.of(source, given, {}, regress=None)
        _require_suitable(training_set, column)
        return Classifier(training_set, model or training_set.fit().model)

    @property
    def training_rows(self) -> EarlierRows:
        texts, vectors = self.training_set.train.examples
        return EarlierRows(texts, vectors if self.model.options.embedding_column else None)

    def doubts(self, contents: Contents, rows: Array) -> Array:
        """Return how unsure the model is of some documents, from 0 to 1.

        That is 1 less the margin between the probabilities of the two likeliest labels. With lists
        of labels it is the margin between having and lacking the most doubtful one.
        """
        targets, parts = self.model.targets, [np.empty(0)]
        assert not targets.is_regression
        for votes in self.model.votes(self._instances(contents, rows)) if len(rows) else ():
            chances = targets.probabilities(votes, self.model.settings)
            if targets.is_single_label:
                second, first = np.sort(np.pad(chances, [(0, 0), (1, 0)]))[:, -2:].T
                margins = first - second
            else:
                margins = np.abs(2 * chances - 1).min(axis=1, initial=1)
            parts.append(np.where(votes.has_votes, 1 - margins, 1))
        return np.concatenate(parts)

    def _instances(self, contents: Contents, rows: Array) -> Instances:
        texts, options = take(contents.collection.texts, rows), self.model.options
        own = own_embeddings(contents) if options.embedding_column else None
        return examples_of_texts(texts, options) if own is None else Instances(texts, own[rows])


def _require_suitable(training_set: TrainingSet, column: str | None) -> None:
    options = training_set.options
    if training_set.regress:
        raise UsageError(
            "`--model` takes a classifier, and this model predicts numbers. To continue from its "
            "training rows, give them to `--against`."
        )
    if training_set.train.examples.texts is None:
        raise UsageError(
            "This model was fitted on a matrix, and so cannot read documents. Fit it on texts, or "
            "give `--model` the labelled rows, with their vectors in `--embedding-column`."
        )
    if options.embedding_column and options.encoder is None and not column:
        raise UsageError(
            f"The model has its vectors from the column {options.embedding_column!r}. Name the "
            "input's with `--embedding-column`."
        )

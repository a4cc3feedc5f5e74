"""The scikit-learn estimators `KNNClassifier` and `KNNRegressor`."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from docsim.classify.arguments import (
    as_examples,
    as_rows_like,
    as_training_set,
    cells_of,
    forget_columns,
    require_equally_many,
)
from docsim.classify.data import Instances
from docsim.classify.labels import is_unlabelled, label_lists
from docsim.classify.model import Model
from docsim.classify.options import Options, checked_confidence
from docsim.classify.predictions import explain, warn_of_no_votes
from docsim.classify.training_set import TrainingSet, saved_with
from docsim.classify.voting import NO_VOTES, Hyperparameters, NeighborWeights
from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError, require_count
from docsim.index.index import Index
from docsim.index.snapshot import is_index
from docsim.old_pickles import support_old_pickles
from docsim.options import (
    SEED,
    SHOWN_NEIGHBORS,
    Algorithm,
    Candidates,
    ClassifyMethod,
    ClassifyMetric,
    EncoderSource,
    FilePath,
    Normalization,
    Reranker,
    StopWords,
    VectorSource,
    VoteKernel,
    VoteWeights,
    WordWeighting,
)


class _KNN(BaseEstimator):  # type: ignore[misc]
    """The parameters and methods that `KNNClassifier` and `KNNRegressor` share."""

    _regress: bool
    _model: Model
    # For the pickles of releases that lacked these parameters.
    normalize: str | None = None
    precision: float | None = None
    label_names: bool = False

    def __init__(
        self,
        *,
        k: int | Literal["all", "auto"] = "auto",
        weights: VoteWeights = "auto",
        kernel: VoteKernel = "gaussian",
        bandwidth: float | Literal["variable", "auto"] = "auto",
        method: ClassifyMethod = "auto",
        mix: float | None = None,
        shingle: str = "auto",
        vectors: VectorSource | None = None,
        stop_words: StopWords | None = None,
        encoder: EncoderSource | None = None,
        metric: ClassifyMetric | None = None,
        algorithm: Algorithm = "auto",
        rerank: Reranker | None = None,
        candidates: Candidates | None = None,
        word_weights: WordWeighting | None = None,
        prototypes: bool = False,
        seed: int = SEED,
        threads: int | None = None,
        normalize: Normalization | None = None,
        precision: float | None = None,
        label_names: bool = False,
    ) -> None:
        self.k, self.weights, self.kernel, self.bandwidth = k, weights, kernel, bandwidth
        self.method, self.mix, self.shingle = method, mix, shingle
        self.vectors, self.stop_words, self.encoder = vectors, stop_words, encoder
        self.metric, self.algorithm = metric, algorithm
        self.rerank, self.candidates, self.word_weights = rerank, candidates, word_weights
        self.prototypes, self.seed, self.threads = prototypes, seed, threads
        self.normalize, self.precision, self.label_names = normalize, precision, label_names

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from texts or a matrix `X` with labels `y`, or from an index with labels alone.

        With `label_names`, `X` alone may also be a list of names.
        """
        for name in ("settings_", "_indicator_type"):
            self.__dict__.pop(name, None)  # a failed fit must not leave an old model usable
        options = Options(**self.get_params(deep=False))
        if not (isinstance(X, Index) or is_index(X)):
            training_set, y = as_training_set(self, X, y, options, regress=self._regress)
            return self._fit(training_set, self._labels_of(training_set) if y is None else y)
        if y is not None:
            raise UsageError("An index brings its own labels. Leave y out.")
        training_set = TrainingSet.of(X, options.given(), {}, regress=self._regress)
        forget_columns(self)
        return self._fit(training_set, self._labels_of(training_set))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add examples to those that the model has, or fit it if it has none.

        The settings stay until the examples have doubled, and are then chosen again. A call takes
        time for all the examples, so add many at once. Changed parameters apply only after `fit`.
        """
        if not hasattr(self, "settings_"):
            return self.fit(X, y)
        known = self._training_set.with_model(self._model)
        training_set = known.plus(*as_rows_like(self, known, X, y, "training"))
        y, before = self._labels_of(training_set), getattr(self, "classes_", np.empty(0)).dtype
        return self._fit(training_set, y.astype(before) if before.kind in "mM" else y)

    def kneighbors(
        self, X: Any, k: int | None = None, *, n_neighbors: int | None = None
    ) -> tuple[Array, Array]:
        """Return the distances and training positions of each query's `k` nearest examples.

        Both have shape (queries, k), nearest first. By default `k` is the number that vote;
        `n_neighbors` is scikit-learn's name for it. A place that WMD cannot fill is NaN and -1, and
        a label's name has the position -1 too.
        """
        if n_neighbors is not None:
            if k is not None:
                raise UsageError("k and n_neighbors are the same thing. Give one of them.")
            k = require_count("n_neighbors", n_neighbors)
        examples, search = self._examples(X), self._model.search
        k = self.settings_["k"] if k is None else require_count("k", k)
        members, distances = search.nearest(self._model.project(examples), k)
        positions = self._training_set.train.rows[search.positions[members]]
        return distances, np.where(np.isnan(distances), -1, positions)

    def explain(
        self, X: Any, *, show_neighbors: int = SHOWN_NEIGHBORS, min_confidence: float | None = None
    ) -> pa.Table:
        """Return the columns that `docsim classify` adds, with the text of each neighbour.

        At least `show_neighbors` of the heaviest voters are listed, and for a class as many more as
        it takes to elect it. Where none votes, the prediction is null, as it is under
        `min_confidence` or the model's `precision`. `docsim.show` displays the table.
        """
        examples, shown = self._examples(X), require_count("show_neighbors", show_neighbors)
        least = checked_confidence(min_confidence, regress=self._regress)
        if self._training_set.ids_mislead:
            warn("The neighbours' ids are positions in the training rows, for .iloc and not .loc.")
        return explain(
            self._training_set,
            self._model,
            examples,
            show_neighbors=shown,
            min_confidence=least,
            with_text=True,
        ).table

    def save(self, path: FilePath) -> None:
        """Write the texts, labels and settings as an index, which `load` and the shell can open."""
        check_is_fitted(self, "settings_")
        if self._training_set.train.examples.texts is None:
            raise UsageError("An index holds texts, and this model has only vectors. Pickle it.")
        self._training_set.save(self._model, path)

    @classmethod
    def load(
        cls, path: FilePath, *, encoder: EncoderSource | None = None, threads: int | None = None
    ) -> Self:
        """Load the model of a saved index with labels, with the parameters that it was saved with.

        `encoder` and `threads` are as for `Index.load`.
        """
        index = Index.load(path, encoder=encoder, threads=threads)
        saved = saved_with(index)
        if saved.get("regress", cls._regress) != cls._regress:
            other = "KNNClassifier" if cls._regress else "KNNRegressor"
            raise UsageError(f"{path} holds a {other}. Load it as one, or fit this model on it.")
        model = cls(**saved.get("options", {}), encoder=encoder, threads=threads).fit(index)
        options = model._training_set.options  # copied from the index, so that a clone has them
        model.vectors, model.encoder = options.vectors, options.encoder
        model.normalize = options.rules.summary().get("normalize", model.normalize)
        return model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def _labels_of(self, training_set: TrainingSet) -> Array:
        """Return the labels as a y. For lists it is empty, and has the type of indicators."""
        if training_set.train.is_multilabel:
            return np.empty(0, getattr(self, "_indicator_type", np.int64))
        return np.asarray(training_set.train.labels.to_pylist())

    def _fit(self, training_set: TrainingSet, y: Array) -> Self:
        if y.dtype.kind == "f" and not (self._regress or training_set.train.is_multilabel):
            check_classification_targets(y)
        trainer = training_set.fit()
        self._note_labels(y, training_set)
        self._training_set, self._model = training_set, trainer.model
        self.settings_ = trainer.model.describe()
        self.prototypes_ = training_set.train.rows[trainer.steps[-1]] if trainer.steps else None
        return self

    def _note_labels(self, y: Array, training_set: TrainingSet) -> None:
        """Set the attributes that describe the training labels, such as `classes_`."""

    def _examples(self, X: Any) -> Instances:
        check_is_fitted(self, "settings_")
        return as_examples(self, X, self._model.options, fitting=False)

    def _votes(self, examples: Instances) -> Iterable[NeighborWeights]:
        """Return the batches of votes, of which there is at least one."""
        return self._model.votes(examples) if examples.size else [NO_VOTES]

    def _predict(self, X: Any) -> Array:
        """Return the encoded answer of each query: a class, indicators or a number."""
        examples = self._examples(X)
        return self._answer(examples, self._model.targets.predict, self._training_set.fallback)

    def _answer(
        self,
        examples: Instances,
        answer: Callable[[NeighborWeights, Hyperparameters], Array],
        fallback: str,
    ) -> Array:
        """Apply `answer` to each batch of votes, and warn of queries that get the `fallback`."""
        answers, has_votes = [], []
        for votes in self._votes(examples):
            answers.append(answer(votes, self._model.settings))
            has_votes.append(votes.has_votes)
        warn_of_no_votes(np.concatenate(has_votes), f"they get the {fallback}")
        return np.concatenate(answers)


class KNNClassifier(ClassifierMixin, _KNN):  # type: ignore[misc]
    """Predicts the label with the most weight among a text's nearest neighbours.

    Whatever is left at `auto` is chosen by leave-one-out on the training set. Of labels with equal
    weight, that of the nearer neighbour wins. docs/reference/classification.md has the formulas.

    For several labels a row, `y` is an indicator matrix or has a list of labels for each row, and
    `predict` answers in the same form.

    Args:
        k: how many neighbours vote: a number, `all` or `auto`.
        weights: what a vote weighs: `uniform`, `rank`, `distance`, `parzen`, `ridge` or `auto`.
        kernel: the kernel of `parzen`: `gaussian`, `epanechnikov`, `triangular` or `box`.
        bandwidth: the bandwidth of `parzen`: a distance, `variable` for the distance of neighbour
            k + 1, or `auto`.
        method: `jaccard`, `bow`, `tfidf`, `embedding` or `hybrid`; or `auto` for a learned mix of
            words, word pairs, runs of characters and word vectors, with supervised term weights.
        mix: the share of TF-IDF in `hybrid`. It is chosen if not given.
        shingle: what `jaccard` compares: `word:N`, `char:N` or `auto`.
        vectors: word vectors: a file, a folder, a mapping or gensim's `KeyedVectors`.
        stop_words: the words to leave out: `english`, `none`, a file or a list.
        encoder: a sentence encoder: its name on Hugging Face, its folder, a model or a function.
        metric: the distance between your own vectors: `cosine`, `euclidean`, `manhattan` or
            `hamming`. The default is `euclidean` for a dense matrix, and else `cosine`.
        algorithm: how neighbours are found, as for `Index.search`.
        rerank, candidates, word_weights: re-ranking by WMD, as for `Index.search`.
        prototypes: whether to keep only the examples that STOLP needs to classify the rest.
        seed: the seed of samples and hash functions.
        threads: how many threads to use; by default one a core.
        normalize: the text rules: `standard` (the default), `strict` or `loose`.
        precision: the share of answers that must be right, such as 0.95. The model then abstains
            below the confidence at which leave-one-out expects that.
        label_names: whether each label's name is one more example.

    Attributes:
        classes_: the labels, in order.
        settings_: the settings in use, given or chosen.
        prototypes_: the training positions of the prototypes, or None.

    >>> texts = ["My card was declined.", "I was charged twice.", "The parcel is late."]
    >>> model = KNNClassifier().fit(texts, ["billing", "billing", "delivery"])
    >>> model.predict(["Where is my parcel?"]).tolist()
    ['delivery']
    """

    _regress = False
    classes_: Array
    _places: Array | None = None  # of the taught labels in `classes_`, if that has others too

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Add examples to those that the model has, or fit it if it has none.

        The settings stay until the examples have doubled, and are then chosen again. A call takes
        time for all the examples, so add many at once. Changed parameters apply only after `fit`.

        Any call may bring new labels, so `classes` is needed only to give labels a place in
        `classes_` before they have examples.
        """
        declared = [] if self._places is None else [self.classes_]
        declared += [] if classes is None else [np.asarray(cells_of(classes))]
        if classes is not None and np.ndim(given := np.asarray(y, object)) == 1:
            labels = [it for it in given if np.isscalar(it) and not is_unlabelled(it)]
            if len({isinstance(it, str) for it in (*labels, *declared[-1])}) > 1:
                raise DataError("classes and y mix texts and numbers. Give labels of one type.")
        super().partial_fit(X, y)
        if declared and not self._training_set.train.is_multilabel:
            taught = self.classes_
            self.classes_ = np.unique(np.concatenate([taught, *declared]))
            self._places = np.searchsorted(self.classes_, taught)
        return self

    def predict(self, X: Any, *, min_confidence: float | None = None) -> Array:
        """Return each query's label. One with no known word gets the commonest, with a warning.

        With `min_confidence`, or else the model's `precision`, the result is an array of objects,
        with None for each query that is too doubtful or has no known word.
        """
        check_is_fitted(self, "settings_")
        least = checked_confidence(min_confidence, regress=False)
        least = self._model.settings.min_confidence if least is None else least
        if least is None:
            return self._as_labels(self._predict(X))
        parts = [(*self._model.decide(it), it.has_votes) for it in self._votes(self._examples(X))]
        answers, confidences, has_votes = map(np.concatenate, zip(*parts, strict=True))
        warn_of_no_votes(has_votes, "they get no prediction")
        labels = self._as_labels(answers)
        is_time = labels.dtype.kind in "mM"  # `astype` would make integers of nanoseconds
        labels = np.fromiter(labels, object) if is_time else labels.astype(object)
        labels[~has_votes | (confidences < least)] = None
        return labels

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy if every row is answered. A list of labels must be exactly right."""
        predicted = self._as_labels(self._predict(X))
        if predicted.ndim > 1 or not self._training_set.train.is_multilabel:
            return float(accuracy_score(y, predicted, sample_weight=sample_weight))
        truth = label_lists(cells_of(y), "test").to_pylist()
        require_equally_many(len(predicted), len(truth))
        is_right = [set(a or ()) == set(b) for a, b in zip(truth, predicted, strict=True)]
        return float(np.average(is_right, weights=sample_weight))

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each of `classes_`, in shape (queries, classes).

        They are calibrated by leave-one-out, unless all the settings of a vote other than `ridge`
        were given, or there were too few examples; then they are the shares of the vote. They
        tend to equal for a query that is unlike every example. With several labels a row, each
        label has a probability of its own, as in scikit-learn's `OneVsRestClassifier`.
        """
        examples, targets = self._examples(X), self._model.targets
        assert not targets.is_regression
        taught = self._answer(examples, targets.probabilities, "labels' frequencies")
        if self._places is None:
            return taught
        probabilities = np.zeros((len(taught), len(self.classes_)))
        probabilities[:, self._places] = taught
        return probabilities

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _as_labels(self, answers: Array) -> Array:
        """Convert encoded answers to the form that y had."""
        if not self._training_set.train.is_multilabel:
            return np.asarray(
                self.classes_[answers if self._places is None else self._places[answers]]
            )
        if self._training_set.label_columns == len(self.classes_):
            return answers.astype(self._indicator_type)
        return np.fromiter((self.classes_[row].tolist() for row in answers), object, len(answers))

    def _note_labels(self, y: Array, training_set: TrainingSet) -> None:
        names, targets = training_set.encoded_labels
        self.__dict__.pop("_places", None)
        if names is not None and training_set.train.is_multilabel:
            self.classes_, self._indicator_type = np.array(names.to_pylist()), y.dtype
            return
        self.classes_ = y[np.unique(targets.classes, return_index=True)[1]]


class KNNRegressor(RegressorMixin, _KNN):  # type: ignore[misc]
    """Predicts the weighted mean of the numbers of a text's nearest neighbours.

    The parameters and `settings_` are those of `KNNClassifier`, but `prototypes`, `precision` and
    `label_names` do not apply.

    >>> texts = ["A superb film.", "Superb acting.", "A dull plot.", "Dull and far too long."]
    >>> KNNRegressor(k=2).fit(texts, [9, 9, 2, 2]).predict(["superb"]).round(1).tolist()
    [9.0]
    """

    _regress = True

    def predict(self, X: Any) -> Array:
        """Return each query's number. One with no known word gets the mean, with a warning."""
        return self._predict(X)


support_old_pickles(__name__)

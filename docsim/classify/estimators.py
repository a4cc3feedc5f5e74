"""`docsim.KNNClassifier` and `docsim.KNNRegressor`."""

from typing import Any, Self

import numpy as np
import pyarrow as pa
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from docsim.classify.estimator_inputs import as_examples, as_labels, forget, forget_columns
from docsim.classify.examples import Examples
from docsim.classify.labelled import Labelled
from docsim.classify.lesson import Lesson, saved_with
from docsim.classify.model import Model, loaded
from docsim.classify.options import SHOWN_NEIGHBORS, Options
from docsim.classify.predictions import Predictions, warn_of_no_votes
from docsim.errors import UsageError
from docsim.index.index import Index
from docsim.index.snapshot import PathLike, is_index
from docsim.io import Documents
from docsim.io.values import number_array
from docsim.runtime.arrays import Array
from docsim.runtime.checks import require_count


class _KNN(BaseEstimator):  # type: ignore[misc]
    _regress: bool
    _model: Model[Any]

    def __init__(
        self,
        *,
        k: int | str = "auto",
        weights: str = "auto",
        kernel: str = "gaussian",
        bandwidth: float | str = "auto",
        method: str = "auto",
        mix: float | None = None,
        shingle: str = "auto",
        vectors: Any = None,
        stop_words: Any = None,
        encoder: Any = None,
        metric: str | None = None,
        algorithm: str = "auto",
        rerank: str | None = None,
        candidates: int | str | None = None,
        word_weights: str | None = None,
        prototypes: bool = False,
        seed: int = 1,
        threads: int | None = None,
    ) -> None:
        self.k, self.weights, self.kernel, self.bandwidth = k, weights, kernel, bandwidth
        self.method, self.mix, self.shingle = method, mix, shingle
        self.vectors, self.stop_words, self.encoder = vectors, stop_words, encoder
        self.metric, self.algorithm = metric, algorithm
        self.rerank, self.candidates, self.word_weights = rerank, candidates, word_weights
        self.prototypes, self.seed, self.threads = prototypes, seed, threads

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from texts or a matrix, and their labels; or from an index with labels, alone."""
        forget(self, "settings_")  # a failed fit must not pair new labels with an old model
        options = Options(**self.get_params(deep=False))
        if isinstance(X, Index) or is_index(X):
            if y is not None:
                raise UsageError("An index brings its own labels. Leave y out.")
            lesson = Lesson.of(X, options.given(), {}, regress=self._regress)
            forget_columns(self)
            y = lesson.train.labels.to_pylist()
        else:
            examples = as_examples(self, X, options, fitting=True)
            y, labels = as_labels(self, y, examples.size, regress=self._regress)
            ids = number_array(np.arange(examples.size))
            documents = Documents(examples.texts, ids, labels, {}, False, label_column="y")
            train = Labelled.of(examples, documents, "training", regress=self._regress)
            lesson = Lesson(train, loaded(options), self._regress, None, documents)
            y = y[train.rows]
        self._note_labels(np.asarray(y), lesson)
        training = lesson.learn()
        self._lesson, self._model = lesson, training.model
        self.settings_ = training.model.describe()
        self.prototypes_ = lesson.train.rows[training.steps[-1]] if training.steps else None
        return self

    def kneighbors(self, X: Any, k: int | None = None) -> tuple[Array, Array]:
        """The distances and training positions of the `k` nearest, by default of all that vote.

        Both have shape (queries, k), nearest first. A place that WMD cannot fill is NaN and -1.
        """
        examples, finder = self._examples(X), self._model.finder
        k = self.settings_["k"] if k is None else require_count("k", k)
        members, distances = finder.nearest(self._model.project(examples), k)
        positions = self._lesson.train.rows[finder.positions[members]]
        return distances, np.where(np.isnan(distances), -1, positions)

    def explain(self, X: Any, *, show_neighbors: int = SHOWN_NEIGHBORS) -> pa.Table:
        """The columns that `docsim classify` adds, with the text of each neighbour.

        At least `show_neighbors` of the heaviest voters are listed, and for a class as many more as
        it takes to elect it. Where none votes, the prediction is null.
        """
        examples, shown = self._examples(X), require_count("show_neighbors", show_neighbors)
        made = Predictions.of(self._model, self._model.ballots(examples), shown)
        names, _ = self._lesson.answers
        columns = made.columns(self._lesson.train, names, answered=made.is_cast, with_text=True)
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def save(self, path: PathLike) -> None:
        """Write the texts, labels and settings as an index, which `load` and the shell can open."""
        check_is_fitted(self, "settings_")
        if self._lesson.train.examples.texts is None:
            raise UsageError("An index holds texts, and this model has only vectors. Pickle it.")
        self._lesson.save(self._model, path)

    @classmethod
    def load(cls, path: PathLike, *, encoder: Any = None, threads: int | None = None) -> Self:
        """The model of a saved index with labels, with the parameters that it was saved with."""
        index = Index.load(path, encoder=encoder, threads=threads)
        saved = saved_with(index)
        if saved.get("regress", cls._regress) != cls._regress:
            other = "KNNClassifier" if cls._regress else "KNNRegressor"
            raise UsageError(f"{path} holds a {other}. Load it as one, or fit this model on it.")
        model = cls(**saved.get("options", {}), encoder=encoder, threads=threads).fit(index)
        model.vectors = model._lesson.options.vectors  # the index's own, for a clone to have too
        return model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def _note_labels(self, y: Array, lesson: Lesson) -> None:
        """Keep what the estimator needs of the labels of the lesson's rows."""

    def _examples(self, X: Any) -> Examples:
        check_is_fitted(self, "settings_")
        return as_examples(self, X, self._model.options, fitting=False)

    def _answer(self, examples: Examples, answer: Any, nothing: Array, fallback: str) -> Array:
        answers, is_cast = [nothing], [np.empty(0, bool)]
        for ballots in self._model.ballots(examples):
            answers.append(answer(ballots))
            is_cast.append(ballots.is_cast)
        warn_of_no_votes(np.concatenate(is_cast), f"they get the {fallback}")
        return np.concatenate(answers)


class KNNClassifier(ClassifierMixin, _KNN):  # type: ignore[misc]
    """Predicts the label with the most weight among a text's nearest neighbours.

    Whatever is left at `auto` is chosen by leave-one-out on the training set. Of labels with equal
    weight, that of the nearer neighbour wins. docs/classification.md has the formulas.

    Args:
        k: how many neighbours vote: a number, `all` or `auto`.
        weights: `uniform`, `rank`, `distance`, `parzen`, `ridge` or `auto`.
        kernel: of `parzen`: `gaussian`, `epanechnikov`, `triangular` or `box`.
        bandwidth: of `parzen`: a distance, `variable` for that of neighbour k + 1, or `auto`.
        method: one of `Index.build`'s, or `auto` for a learned mix of words, word pairs, runs of
            characters and word vectors, with terms weighted by what they tell of the label.
        mix, shingle, vectors, stop_words, encoder: as for `Index.build`.
        metric: between your own vectors: `cosine`, `euclidean`, `manhattan` or `hamming`. The
            default is `euclidean` for a dense matrix, and else `cosine`.
        algorithm, rerank, candidates, word_weights: as for `Index.search`.
        prototypes: whether to keep only the examples that STOLP needs to classify the rest.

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

    def predict(self, X: Any) -> Array:
        """The label of each query. One with no known word gets the commonest, with a warning."""
        examples, nothing = self._examples(X), np.empty(0, np.int64)
        winners = self._answer(examples, self._model.targets.winners, nothing, "commonest label")
        return np.asarray(self.classes_[winners])

    def predict_proba(self, X: Any) -> Array:
        """The probability of each of `classes_`, in shape (queries, classes).

        They are calibrated by leave-one-out, unless all the settings of a vote other than `ridge`
        were given, or there were too few examples; then they are the shares of the vote.
        """
        examples, model = self._examples(X), self._model
        _, voting, sharpness, _ = model.settings
        return self._answer(
            examples,
            lambda ballots: model.targets.probabilities(ballots, voting, sharpness),
            np.empty((0, len(self.classes_))),
            "labels' frequencies",
        )

    def _note_labels(self, y: Array, lesson: Lesson) -> None:
        if y.dtype.kind == "f":
            check_classification_targets(y)
        self.classes_ = y[np.unique(lesson.answers[1].classes, return_index=True)[1]]


class KNNRegressor(RegressorMixin, _KNN):  # type: ignore[misc]
    """Predicts the weighted mean of the numbers of a text's nearest neighbours.

    The parameters and `settings_` are those of `KNNClassifier`, but `prototypes` does not apply.

    >>> texts = ["A superb film.", "Superb acting.", "A dull plot.", "Dull and far too long."]
    >>> KNNRegressor(k=2).fit(texts, [9, 9, 2, 2]).predict(["superb"]).round(1).tolist()
    [9.0]
    """

    _regress = True

    def predict(self, X: Any) -> Array:
        """The number of each query. One with no known word gets the mean, with a warning."""
        return self._answer(self._examples(X), self._model.targets.means, np.empty(0), "mean")

"""A fitted nearest-neighbour model, whatever it predicts and whoever asks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from docsim.classify.choosing import Settings, choose, recalibrated
from docsim.classify.examples import Examples
from docsim.classify.finder import Finder, cast_ballots
from docsim.classify.leave_one_out import LeaveOneOut
from docsim.classify.options import Options
from docsim.classify.prototypes import select_prototypes
from docsim.classify.spaces import Points, Projector, space_of
from docsim.classify.targets import Ballots, Classes, Numbers
from docsim.classify.views import WORDS
from docsim.errors import UsageError
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import muted, stage
from docsim.runtime.threads import slices
from docsim.vectors.files import load_word_vectors
from docsim.vectors.stop_words import load_stop_words

Kind = TypeVar("Kind", Classes, Numbers)

_CELLS_A_BATCH = 1 << 20


@dataclass(frozen=True, eq=False)
class Model(Generic[Kind]):
    options: Options
    settings: Settings
    targets: Kind
    project: Projector
    finder: Finder

    def ballots(self, examples: Examples) -> Iterator[Ballots]:
        """The votes on some examples, a batch at a time."""
        width = max(self.settings.voting.reach(len(self.finder)), self.targets.count, 128)
        with stage("Voting", examples.size) as advance:
            for batch in slices(examples.size, max(1, _CELLS_A_BATCH // width)):
                yield vote(self.finder, self.project(examples.take(batch)), self.settings)
                advance(batch.stop - batch.start)

    def describe(self) -> dict[str, Any]:
        """The settings for people, with the same keys for every model."""
        options, (shares, voting, sharpness, sample) = self.options, self.settings
        size, method = len(self.finder), options.method
        return {
            "method": method,
            "views": dict(shares),
            "mix": shares.get(WORDS, 0.0) if method == "hybrid" else None,
            "metric": options.rerank or self.finder.metric,
            **voting._asdict(),
            "k": min(voting.k or size, size),
            "calibrated": sharpness is not None,
            "chosen_on": sample,
        }


class Training(Generic[Kind]):
    """The fitting of a model, which can also vote on its own examples.

    Attributes:
        steps: with prototypes, the examples chosen after each step; the last are the model's.
    """

    def __init__(
        self, examples: Examples, targets: Kind, options: Options, settings: Settings | None = None
    ) -> None:
        if options.prototypes and not isinstance(targets, Classes):
            raise UsageError("`--prototypes` applies to classes, not to numbers.")
        self._examples, self._options = examples, loaded(options)
        self._targets: Kind = targets
        self._space = space_of(examples, self._options, settings and settings.shares)
        is_chosen = settings is None
        self._settings = settings or choose(self._space, targets, self._options, self._leave_out)
        self._project, self._points = self._space.fit(targets.classes, self._settings.shares)
        self.steps: list[Array] = []
        if options.prototypes and isinstance(targets, Classes):
            self.steps = self._select(targets)
            if is_chosen and self._settings.sharpness is not None:
                trial = self._leave_out(self.steps[-1])
                self._settings = recalibrated(self._settings, targets, trial)
        everything = np.arange(examples.size)
        self.model: Model[Kind] = self.model_of(self.steps[-1] if self.steps else everything)

    def model_of(self, positions: Array, **changes: Any) -> Model[Kind]:
        """The model in which only some examples vote."""
        options = replace(self._options, **changes)
        finder = Finder(self._points, positions, self._space.metric, options)
        return Model(options, self._settings, self._targets, self._project, finder)

    def left_out(self, most: int) -> tuple[Array, Ballots]:
        """Up to `most` training examples, and the votes of all the others on them."""
        trial, (shares, voting, *_) = self._leave_out(), self._settings
        rows = trial.sample(most, answerable=False)
        with stage("Leaving out"):
            searches = trial.neighborhoods(rows, shares, voting.reach(self._examples.size))
            return rows, cast_ballots(searches, [voting])[0]

    @cached_property
    def groups(self) -> Array:
        """For each example, a number that it shares with its duplicates."""
        return self._examples.groups(self._options.threads)

    def _leave_out(self, prototypes: Array | None = None) -> LeaveOneOut:
        classes = self._targets.classes
        return LeaveOneOut(self._space, classes, self.groups, self._options, prototypes)

    def _select(self, targets: Classes) -> list[Array]:
        def among(prototypes: Array, rows: Array) -> Ballots:
            finder = self.model_of(prototypes, algorithm="exact").finder
            with muted():
                return vote(finder, self._points.take(rows), self._settings)

        return select_prototypes(targets, *self.left_out(self._examples.size), among)


def vote(finder: Finder, queries: Points, settings: Settings) -> Ballots:
    found = finder.voters(queries, settings.voting.reach(len(finder)))
    return cast_ballots([(finder, found)], [settings.voting])[0]


def loaded(options: Options) -> Options:
    """The options with the files that they name read, once and before any work."""
    vectors, stop_words = options.vectors, options.stop_words
    return replace(
        options,
        vectors=None if vectors is None else load_word_vectors(vectors),
        stop_words=None if stop_words is None else load_stop_words(stop_words).words,
    )

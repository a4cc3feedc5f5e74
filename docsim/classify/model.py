"""A fitted nearest-neighbour model, for labels or numbers, and the trainer that fits it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from docsim.classify.data import Instances
from docsim.classify.features import WORDS, FeatureRows, Projector, space_of
from docsim.classify.label_sets import LabelSets
from docsim.classify.options import Options
from docsim.classify.prototypes import select_prototypes
from docsim.classify.search import LeaveOneOut, NeighborSearch, weigh_neighbors
from docsim.classify.selection import (
    Hyperparameters,
    recalibrated,
    select_settings,
)
from docsim.classify.voting import Classes, NeighborWeights, Numbers
from docsim.core.arrays import Array
from docsim.core.monitor import muted, stage
from docsim.core.resources import slices
from docsim.errors import UsageError
from docsim.old_pickles import support_old_pickles
from docsim.vectors.embeddings import as_encoder
from docsim.vectors.files import load_word_vectors
from docsim.vectors.language import load_stop_words

Kind = TypeVar("Kind", Classes, LabelSets, Numbers)

_CELLS_PER_BATCH = 1 << 20


@dataclass(frozen=True, eq=False)
class Model(Generic[Kind]):
    """A fitted model: it projects queries into the feature space, and finds and weighs voters."""

    options: Options
    settings: Hyperparameters
    targets: Kind
    project: Projector
    search: NeighborSearch

    def votes(self, examples: Instances) -> Iterator[NeighborWeights]:
        """The votes on some examples, a batch at a time."""
        neighbors = self.settings.voting.neighbors_needed(len(self.search))
        width = max(neighbors, self.targets.count, 128)
        with stage("Voting", examples.size) as advance:
            for batch in slices(examples.size, max(1, _CELLS_PER_BATCH // width)):
                yield vote(self.search, self.project(examples.take(batch)), self.settings)
                advance(batch.stop - batch.start)

    def probabilities(self: "Model[Classes] | Model[LabelSets]", votes: NeighborWeights) -> Array:
        """The probability of each label. The less familiar a query, the more even its classes'."""
        targets, settings = self.targets, self.settings
        probabilities = targets.probabilities(votes, settings.voting, settings.calibration)
        if isinstance(targets, LabelSets) or settings.familiarity is None:
            return probabilities
        return settings.familiarity.limit(probabilities, votes.distances[:, 0])

    def decide(
        self: "Model[Classes] | Model[LabelSets]", votes: NeighborWeights
    ) -> tuple[Array, Array]:
        """Each query's class, or its row of indicators, and the probability that this is right."""
        probabilities, familiarity = self.probabilities(votes), self.settings.familiarity
        if isinstance(self.targets, Classes):
            return self.targets.winners(votes), probabilities.max(axis=1)
        chosen, confidences = self.targets.decide(probabilities)
        most = familiarity.of(votes.distances[:, 0]) if familiarity else 1
        return chosen, np.minimum(confidences, most)

    def describe(self) -> dict[str, Any]:
        """The settings as `settings_` shows them, with `normalize` only if it is unusual."""
        options, (block_weights, voting, inverse_temperature, sample, *_) = (
            self.options,
            self.settings,
        )
        size = len(self.search)
        return {
            "method": options.method,
            "views": dict(block_weights),
            "mix": block_weights.get(WORDS, 0.0) if options.row.uses("mix") else None,
            "metric": options.rerank or self.search.metric,
            **voting._asdict(),
            "k": min(voting.k or size, size),
            "calibrated": inverse_temperature is not None,
            "chosen_on": sample,
            **options.rules.summary(),
        }


class Trainer(Generic[Kind]):
    """Selects the open hyperparameters and fits `model`. It can also vote on its own examples.

    Attributes:
        steps: with prototypes, the examples chosen after each step; the last are the model's.
    """

    def __init__(
        self,
        examples: Instances,
        targets: Kind,
        options: Options,
        settings: Hyperparameters | None = None,
    ) -> None:
        if options.prototypes and not isinstance(targets, Classes):
            raise UsageError(
                "`--prototypes` applies to classes, not to numbers or lists of labels."
            )
        self._examples, self._options = examples, with_files_loaded(options)
        self._targets: Kind = targets
        self._space = space_of(examples, self._options, settings and settings.block_weights)
        is_chosen = settings is None
        self._settings = settings or select_settings(
            self._space, targets, self._options, self._leave_out
        )
        self._project, self._points = self._space.fit(targets.classes, self._settings.block_weights)
        self.steps: list[Array] = []
        if options.prototypes and isinstance(targets, Classes):
            self.steps = self._select(targets)
            if is_chosen and self._settings.calibration:
                validation = self._leave_out(self.steps[-1])
                self._settings = recalibrated(self._settings, targets, validation)
        everything = np.arange(examples.size)
        self.model: Model[Kind] = self.model_of(self.steps[-1] if self.steps else everything)

    def model_of(self, positions: Array, **changes: Any) -> Model[Kind]:
        """The model in which only some examples vote."""
        options = replace(self._options, **changes)
        search = NeighborSearch(self._points, positions, self._space.metric, options)
        return Model(options, self._settings, self._targets, self._project, search)

    def left_out(self, most: int) -> tuple[Array, NeighborWeights]:
        """Up to `most` training examples, and the votes of all the others on them."""
        validation, (block_weights, voting, *_) = self._leave_out(), self._settings
        rows = validation.sample(most, answerable=False)
        with stage("Leaving out"):
            searches = validation.neighborhoods(
                rows, block_weights, voting.neighbors_needed(self._examples.size)
            )
            return rows, weigh_neighbors(searches, [voting])[0]

    @cached_property
    def groups(self) -> Array:
        """For each example, a number that it shares with its duplicates."""
        return self._examples.groups(self._options)

    def _leave_out(self, prototypes: Array | None = None) -> LeaveOneOut:
        classes = self._targets.classes
        return LeaveOneOut(self._space, classes, self.groups, self._options, prototypes)

    def _select(self, targets: Classes) -> list[Array]:
        def among(prototypes: Array, rows: Array) -> NeighborWeights:
            search = self.model_of(prototypes, algorithm="exact").search
            with muted():
                return vote(search, self._points.take(rows), self._settings)

        return select_prototypes(targets, *self.left_out(self._examples.size), among)


def vote(
    search: NeighborSearch, queries: FeatureRows, settings: Hyperparameters
) -> NeighborWeights:
    """Find and weigh the neighbours of some queries."""
    found = search.voters(queries, settings.voting.neighbors_needed(len(search)))
    return weigh_neighbors([(search, found)], [settings.voting])[0]


def with_files_loaded(options: Options) -> Options:
    """The options with the files that they name already read, once and before any work."""
    vectors, stop_words = options.vectors, options.stop_words
    return replace(
        options,
        encoder=as_encoder(options.encoder),
        vectors=None if vectors is None else load_word_vectors(vectors, options.rules),
        stop_words=None if stop_words is None else load_stop_words(stop_words, options.rules).words,
    )


support_old_pickles(__name__)

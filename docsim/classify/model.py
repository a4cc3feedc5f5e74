"""A fitted nearest-neighbour model, the trainer that fits it, and prototype selection."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from docsim.classify.abstention import NEVER, PrecisionCurve
from docsim.classify.data import Instances
from docsim.classify.features import WORDS, FeatureRows, Projector, fit_space, space_of
from docsim.classify.metrics import are_right
from docsim.classify.options import Options
from docsim.classify.search import NeighborSearch, weigh_neighbors
from docsim.classify.selection import recalibrated, select_settings
from docsim.classify.target_types import Classes, Targets
from docsim.classify.validation import LeaveOneOut
from docsim.classify.voting import Hyperparameters, NeighborWeights
from docsim.core.arrays import Array
from docsim.core.monitor import muted, stage
from docsim.core.resources import slices
from docsim.errors import UsageError
from docsim.old_pickles import support_old_pickles
from docsim.vectors.embeddings import as_encoder
from docsim.vectors.files import load_word_vectors
from docsim.vectors.language import load_stop_words

DIGITS = 6
"""The decimal places of confidences, similarities and weights, as users see them."""

_CELLS_PER_BATCH = 1 << 20

_MAX_LEFT_OUT, _MAX_LEFT_OUT_UNDER_WMD = 20_000, 1000
_MAX_LEFT_OUT_CELLS = 1 << 24  # in those rows' matrix of tallies, or of neighbours

_NOISE_MARGIN = -0.5
_MAX_PROTOTYPE_ERROR = 0.01
# Adding one prototype a step would take a search of the training set for each.
_PROTOTYPE_GROWTH = 0.4


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model: it projects queries into the feature space, and finds and weighs voters."""

    options: Options
    settings: Hyperparameters
    targets: Targets
    project: Projector
    search: NeighborSearch

    def votes(self, examples: Instances) -> Iterator[NeighborWeights]:
        """Yield the weighted neighbours of each query, a batch at a time."""
        neighbors = self.settings.voting.neighbors_needed(len(self.search))
        width = max(neighbors, self.targets.count, 128)
        with stage("Voting", examples.size) as advance:
            for batch in slices(examples.size, max(1, _CELLS_PER_BATCH // width)):
                yield vote(self.search, self.project(examples.take(batch)), self.settings)
                advance(batch.stop - batch.start)

    def decide(self, votes: NeighborWeights) -> tuple[Array, Array]:
        """Return each query's answer, and its confidence as users see it, or a number's spread."""
        answers, certainties = self.targets.decide(votes, self.settings)
        return answers, certainties if self.targets.is_regression else certainties.round(DIGITS)

    def describe(self) -> dict[str, Any]:
        """Return the settings as `settings_` shows them, with the last few only if they apply."""
        options, size = self.options, len(self.search)
        block_weights, voting, inverse_temperature, sample, *_ = self.settings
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
            **({"label_names": True} if options.label_names else {}),
            **self._promise(),
        }

    def _promise(self) -> dict[str, Any]:
        least = self.settings.min_confidence
        if least is None:
            return {}
        return {
            "precision": self.options.precision,
            "min_confidence": None if least == NEVER else least,
        }


class Trainer:
    """Selects the open hyperparameters and fits `model`. It can also vote on its own examples.

    The last `names` examples are the labels' names, which vote but are never voted on.

    Attributes:
        steps: with prototypes, the examples chosen after each step; the last are the model's.
    """

    def __init__(
        self,
        examples: Instances,
        targets: Targets,
        options: Options,
        settings: Hyperparameters | None = None,
        names: int = 0,
    ) -> None:
        if options.precision and targets.is_regression:
            raise UsageError("`--precision` applies to classes; a number has a spread instead.")
        if options.prototypes and options.label_names:
            raise UsageError("`--prototypes` would drop the examples of `--label-names`. Give one.")
        if options.prototypes and not targets.is_single_label:
            raise UsageError(
                "`--prototypes` applies to classes, not to numbers or lists of labels."
            )
        self._examples, self._options = examples, with_files_loaded(options)
        self._targets, self._names = targets, names
        self._space = space_of(examples, self._options, settings and settings.block_weights)
        is_chosen = settings is None
        self._settings = settings or select_settings(
            self._space, targets, self._options, self._leave_out
        )
        self._project, self._points = fit_space(self._space, targets.classes, self._settings)
        self.steps: list[Array] = []
        if options.prototypes and targets.is_single_label:
            self.steps = self._select_prototypes(targets)
            if is_chosen and self._settings.calibration:
                validation = self._leave_out(self.steps[-1])
                self._settings = recalibrated(self._settings, targets, validation)
        self.model = self.model_of(self.steps[-1] if self.steps else np.arange(examples.size))
        if options.precision and self._settings.min_confidence is None:
            least = self.precision_curve.threshold(options.precision)
            self._settings = self._settings._replace(min_confidence=least)
            self.model = replace(self.model, settings=self._settings)

    def model_of(self, positions: Array, **changes: Any) -> Model:
        """Return a model in which only the examples at `positions` vote, with changed options."""
        options = replace(self._options, **changes)
        search = NeighborSearch(self._points, positions, self._space.metric, options)
        return Model(options, self._settings, self._targets, self._project, search)

    def left_out(self, most: int | None = None) -> tuple[Array, NeighborWeights]:
        """Sample up to `most` training rows. Returns them, and their leave-one-out votes."""
        validation = self._leave_out()
        rows = validation.sample(most or self._affordable)
        return rows, self._vote_on(validation, rows)

    @cached_property
    def precision_curve(self) -> PrecisionCurve:
        """The model's curve by leave-one-out, in which a text's duplicates count once."""
        assert not self._targets.is_regression
        validation = self._leave_out(self.steps[-1] if self.steps else None)
        rows = validation.sample(self._affordable, distinct=True)
        votes = self._vote_on(validation, rows)
        answers, confidences = self.model.decide(votes)
        is_right = are_right(self._targets.given(rows), answers)
        return PrecisionCurve.of(is_right, confidences, votes.has_votes)

    @property
    def _affordable(self) -> int:
        """How many rows can be left out in a bounded time and memory."""
        width = max(
            self._settings.voting.neighbors_needed(self._examples.size), self._targets.count
        )
        most = _MAX_LEFT_OUT_UNDER_WMD if self._options.rerank else _MAX_LEFT_OUT
        return min(most, 1 + _MAX_LEFT_OUT_CELLS // width)

    def _vote_on(self, validation: LeaveOneOut, rows: Array) -> NeighborWeights:
        with stage("Leaving out"):
            return validation.votes(rows, self._settings)

    @cached_property
    def groups(self) -> Array:
        """The group number of each example, which it shares with its duplicates."""
        return self._examples.groups(self._options)

    def _leave_out(self, prototypes: Array | None = None) -> LeaveOneOut:
        classes = self._targets.classes
        return LeaveOneOut(
            self._space, classes, self.groups, self._options, self._names, prototypes
        )

    def _select_prototypes(self, targets: Classes) -> list[Array]:
        """Select a few examples that classify the rest (STOLP). Returns them after each step.

        Examples whose leave-one-out margin is under -0.5 are dropped as noise. The prototypes start
        as each class's best example, and the worst misclassified join until at most 1% are wrong.
        """
        rows, left_out = self.left_out(self._examples.size)
        margins = _vote_margins(targets, left_out, rows)
        order = np.argsort(-margins, kind="stable")
        rows, is_sound = rows[order], margins[order] >= _NOISE_MARGIN
        chosen = np.sort(rows[np.unique(targets.classes[rows], return_index=True)[1]])
        rest, steps = np.setdiff1d(rows[is_sound], chosen), [chosen]
        with stage("Choosing prototypes"):
            while len(rest):
                search = self.model_of(chosen, algorithm="exact").search
                with muted():
                    votes = vote(search, self._points.take(rest), self._settings)
                wrong = np.flatnonzero(targets.winners(votes) != targets.classes[rest])
                if len(wrong) <= _MAX_PROTOTYPE_ERROR * is_sound.sum():
                    break
                margins = _vote_margins(targets, votes.take(wrong), rest[wrong])
                count = min(math.ceil(_PROTOTYPE_GROWTH * len(chosen)), math.ceil(len(wrong) / 2))
                added = wrong[np.argsort(margins, kind="stable")[:count]]
                chosen, rest = np.union1d(chosen, rest[added]), np.delete(rest, added)
                steps.append(chosen)
        return steps


def vote(
    search: NeighborSearch, queries: FeatureRows, settings: Hyperparameters
) -> NeighborWeights:
    """Find and weigh the neighbours of each query."""
    found = search.voters(queries, settings.voting.neighbors_needed(len(search)))
    return weigh_neighbors([(search, found)], [settings.voting])[0]


def with_files_loaded(options: Options) -> Options:
    """Return the options with their encoder, vectors and stop words loaded, once for all folds."""
    vectors, stop_words = options.vectors, options.stop_words
    return replace(
        options,
        encoder=as_encoder(options.encoder),
        vectors=None if vectors is None else load_word_vectors(vectors, options.rules),
        stop_words=None if stop_words is None else load_stop_words(stop_words, options.rules).words,
    )


def _vote_margins(targets: Classes, votes: NeighborWeights, rows: Array) -> Array:
    """Return each training row's vote for its own class, less the vote for the best other."""
    totals, own = targets.tally(votes), (np.arange(len(rows)), targets.classes[rows])
    ours = totals[own]
    totals[own] = -np.inf if targets.count > 1 else 0
    return np.asarray(ours - totals.max(axis=1))


support_old_pickles(__name__)

"""Scoring a corpus of many blocks as separate batches, which need not be on one machine.

Rows of two blocks never match, so each batch is scored as a corpus of its own. The batches depend
only on the blocks, so the scores are the same wherever they are computed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.learned.features import FEATURES
from docsim.learned.paging import Pager
from docsim.learned.records import BLANK
from docsim.learned.scoring import FieldWeight, ScoredPairs

MIN_BATCH_ROWS = 25_000
"""The rows from which a batch learns its fields' weights and noise as well as from more."""

Ask = Callable[[Sequence[tuple[int, Callable[[ScoredPairs], Any]]]], Iterable[Any]]
"""Applies each function to the scored pairs of the batch with that number, wherever those are."""


def batches_of_blocks(blocks: Array) -> list[Array]:
    """Return the ascending rows of each batch: whole blocks, with `MIN_BATCH_ROWS` if there are."""
    order = np.argsort(blocks, kind="stable")
    cuts, last = [0], len(blocks) - MIN_BATCH_ROWS
    ordered = blocks[order]
    while cuts[-1] + MIN_BATCH_ROWS <= last:
        cuts.append(int(ordered.searchsorted(ordered[cuts[-1] + MIN_BATCH_ROWS - 1], "right")))
    return [np.sort(rows) for rows in np.split(order, [cut for cut in cuts[1:] if cut <= last])]


def join_batches(batches: Sequence[Array], ask: Ask, pager: Pager) -> ScoredPairs:
    """Return the scored pairs of a corpus, given the rows of its scored batches."""
    size = sum(map(len, batches))
    homes, places, texts, originals = np.empty((4, size), np.int64)
    pairs, weights, columns = [], [], []
    starts = offsets_from_sizes(np.array(list(map(len, batches))))
    parts = ask([(number, methodcaller("without_judge")) for number in range(len(batches))])
    for number, (rows, part) in enumerate(zip(batches, parts, strict=True)):
        homes[rows], places[rows], originals[rows] = (
            number,
            np.arange(len(rows)),
            rows[part.originals],
        )
        texts[rows] = np.where(part.texts == BLANK, BLANK, starts[number] + part.texts)
        pairs.append((rows[part.first], rows[part.second], part.log_odds))
        weights.append(part.field_weights)
        columns.append(part.field_features)
    first, second, log_odds = map(np.concatenate, zip(*pairs, strict=True))
    order, names = np.argsort(first, kind="stable"), [*dict.fromkeys(sum(columns, []))]  # noqa: RUF017
    judge = _BatchJudge(homes, places, [list(map(names.index, it)) for it in columns], ask, pager)
    means = _mean_weights(weights, np.diff(starts)) if weights[1:] else weights[0]
    return ScoredPairs(
        first[order], second[order], log_odds[order], texts, originals, means, names, pager, judge
    )


@dataclass(frozen=True)
class _BatchJudge:
    """The `PairJudge` that passes each pair on to its batch. Rows of two batches never match."""

    homes: Array  # each row's batch
    places: Array  # and its number there
    columns: list[list[int]]  # for each batch, where its field features lie among those of all
    ask: Ask
    pager: Pager

    def measure(self, first: Array, second: Array) -> tuple[Array, Array]:
        width = len(FEATURES) + len({column for own in self.columns for column in own})
        features = self.pager.full((len(first), width), 0, np.float32)
        log_odds = np.full(len(first), -np.inf, np.float32)
        for home, some, (own, log_odds[some]) in self._by_batch("measure", first, second):
            columns = np.r_[: len(FEATURES), len(FEATURES) + np.array(self.columns[home])]
            for window in self.pager.windows(len(some), width):
                features[np.ix_(some[window], columns)] = own[window]
        return features, log_odds

    def reasons(self, first: Array, second: Array) -> list[tuple[list[str], list[str]]]:
        found = [(list[str](), ["they are in different blocks"]) for _ in first]
        for _, some, own in self._by_batch("reasons", first, second):
            for place, reasons in zip(some, own, strict=True):
                found[place] = reasons
        return found

    def _by_batch(
        self, method: str, first: Array, second: Array
    ) -> Iterator[tuple[int, Array, Any]]:
        """Yield each batch that holds some of the pairs, their indices, and its answer on them."""
        homes = np.where(self.homes[first] == self.homes[second], self.homes[first], -1)
        asked = {int(it): np.flatnonzero(homes == it) for it in np.unique(homes[homes >= 0])}
        calls = [
            (home, methodcaller(method, self.places[first[some]], self.places[second[some]]))
            for home, some in asked.items()
        ]
        return zip(asked, asked.values(), self.ask(calls), strict=True)


def _mean_weights(batches: Sequence[list[FieldWeight]], sizes: Array) -> list[FieldWeight]:
    """Average the batches' field weights, by their numbers of rows."""
    weights, agreements = dict[str, float](), dict[str, list[tuple[float, int]]]()
    for own, size in zip(batches, sizes.tolist(), strict=True):
        for name, weight, agreement in own:
            weights[name] = weights.get(name, 0) + weight * size
            if agreement is not None:
                agreements.setdefault(name, []).append((agreement * size, size))
    means = {name: np.divide(*np.sum(own, axis=0)) for name, own in agreements.items()}
    total = max(sum(weights.values()), 1e-12)
    return [FieldWeight(name, own / total, means.get(name)) for name, own in weights.items()]

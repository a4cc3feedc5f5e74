"""The algorithms `lsh` and `forest`: score the rows that share buckets with a query."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from docsim.lsh.banding import Bands, bands_needed, plan_near
from docsim.lsh.family import bit_agreement, can_probe
from docsim.lsh.inputs import as_rows
from docsim.lsh.tables import (
    DEPTH,
    MAX_PROBES,
    SortedKeys,
    Tables,
    longest_prefixes,
    paths_of,
    prefixes_of_depth,
)
from docsim.neighbors.approximate import ApproximateSearch, SearchContext, effort_steps
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.space import Points, Proposer

_TABLES = 24
_TREES = 24
_MAX_TABLES = 64
_MAX_ROWS = 64
_TRIAL_HASHES = 256
_BUCKET_SIZE = 16
_USUAL_GAP = 2  # rows this many radii away should seldom be proposed
_RECALL_BEFORE_PROBING = 0.25


class TableSearch(ApproximateSearch):
    """Multi-probe LSH. Its effort is the number of buckets probed in each table."""

    _planned: tuple[Bands, float, Tables] | None = None

    def _build(self) -> None:
        space, hashing, _, _, threads = self._context
        bands = Bands(int(hashing.store.keep_number("rows", self._band_length)), _TABLES)
        family = hashing.draw(bands.hashes)
        buckets = _keep_keys(
            self._context,
            lambda: Tables.build(family, bands, space.points.rounded, threads).buckets,
        )
        self._tables = Tables(family, bands, buckets)

    def _band_length(self) -> int:
        """Choose the hashes in a band: enough for small buckets, unless neighbours are lost."""
        space, hashing, sample, recall, _ = self._context
        family, truth = hashing.draw(_TRIAL_HASHES, iterations=0), sample.truth.position
        codes = family.hash(sample.queries.rounded)
        theirs = family.hash(as_rows(space.points.rounded.take(truth.ravel())))
        near = (theirs.reshape(*truth.shape, -1) == codes[:, None]).mean(axis=2)
        far = (codes[:, None] == codes).mean(axis=2)
        far = np.where(far < 1, far, 0)  # no band length separates a vector from its copies
        wanted = _RECALL_BEFORE_PROBING if can_probe(family) else (1 + recall) / 2
        for rows in range(1, _MAX_ROWS):
            small = space.size * (far**rows).mean() <= _BUCKET_SIZE
            if small or Bands(rows + 1, _TABLES).probability(near).mean() < wanted:
                return rows
        return _MAX_ROWS

    def _efforts(self) -> Sequence[int]:
        return effort_steps(1, MAX_PROBES if can_probe(self._tables.family) else 1)

    def _propose(self, queries: Points, effort: int) -> CandidatePairs:
        return CandidatePairs.from_lists(self._tables.candidates(queries.rounded, effort))

    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        """Return a proposer from tables planned for the radius, which are cached for reuse."""
        space, hashing, _, _, threads = self._context
        one = hashing.draw(1, radius, iterations=0)
        near = hashing.collision(one, radius)
        if near == 0 or bands_needed(near, recall) > _MAX_TABLES:
            return None
        far = min(near, hashing.collision(one, (c or _USUAL_GAP) * radius))
        bands = plan_near(
            near, background=far, size=space.size, recall=recall, max_bands=_MAX_TABLES
        )
        planned = self._planned
        if planned is None or planned[:2] != (bands, radius):
            family = hashing.draw(bands.hashes, radius)
            tables = Tables.build(family, bands, space.points.rounded, threads)
            planned = self._planned = bands, radius, tables
        return lambda queries: CandidatePairs.from_lists(planned[2].candidates(queries.rounded))


class ForestSearch(ApproximateSearch):
    """An LSH forest. Its effort is the number of rows scored."""

    def _build(self) -> None:
        space, hashing, _, _, threads = self._context
        self._family = family = hashing.draw(_TREES * DEPTH)
        self._trees = _keep_keys(
            self._context, lambda: SortedKeys.build(paths_of(family, space.points.rounded, threads))
        )

    def _propose(self, queries: Points, effort: int) -> CandidatePairs:
        paths = paths_of(self._family, queries.rounded)
        return CandidatePairs.from_lists(longest_prefixes(self._trees, paths, effort))

    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        family = self._family
        agreement = bit_agreement(family, self._context.hashing.collision(family, radius))
        recalls = [Bands(depth, _TREES).probability(agreement) for depth in range(1, DEPTH + 1)]
        depth = sum(reached >= recall for reached in recalls)
        if depth <= math.log2(_TREES):  # the trees would cover everything between them
            return None
        return lambda queries: CandidatePairs.from_lists(
            prefixes_of_depth(self._trees, paths_of(family, queries.rounded), depth)
        )


def _keep_keys(context: SearchContext, build: Callable[[], SortedKeys]) -> SortedKeys:
    arrays = context.hashing.store.keep_all(SortedKeys._fields, build)
    return SortedKeys(*(array.reshape(-1, context.space.size) for array in arrays))

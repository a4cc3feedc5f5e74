"""What the algorithms that search by hashing have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from docsim.neighbors.distances import Pairs
from docsim.neighbors.hashing import Hashing
from docsim.neighbors.sample import NEIGHBORS, Sample
from docsim.neighbors.space import Points, Space

Proposer = Callable[[Points], Pairs]
"""Chooses the rows worth scoring for some queries."""


class Setting(NamedTuple):
    space: Space
    hashing: Hashing
    sample: Sample
    recall: float
    threads: int | None


class Approximate(ABC):
    """Proposes rows with the least effort that reaches the wanted recall on a sample."""

    batch = 32

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._build()
        effort, self.sample_recall = setting.hashing.store.keep(
            f"effort_{round(setting.recall * 1e6)}",
            lambda: np.array(
                setting.sample.least_effort(self._propose, self._efforts(), setting.recall)
            ),
        ).tolist()
        self.effort, self._most_effort = int(effort), self._efforts()[-1]

    def for_nearest(self, k: int) -> Proposer | None:
        """None if so many neighbours are better left to a scan."""
        effort = self.effort * max(k, NEIGHBORS) // NEIGHBORS
        if effort > self._most_effort:
            return None
        return lambda queries: self._propose(queries, effort)

    @abstractmethod
    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        """Proposes each row within `radius` with chance `recall`; None if it takes a scan.

        `c` is given when one row within `c * radius` will do.
        """

    @abstractmethod
    def _build(self) -> None: ...

    @abstractmethod
    def _efforts(self) -> Sequence[int]:
        """The efforts worth trying, ascending."""

    @abstractmethod
    def _propose(self, queries: Points, effort: int) -> Pairs: ...


def ladder(least: int, most: int) -> list[int]:
    """From `least` to `most`, in steps of about a quarter."""
    steps = [least]
    while steps[-1] < most:
        steps.append(min(most, steps[-1] + 1 + steps[-1] // 4))
    return steps

"""What `tune` returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.io import array_from_values
from docsim.lsh.banding import Bands
from docsim.methods import METHODS, MethodSpec
from docsim.results import Result

_DEFAULTS = {"recall": 0.99, "seed": 1}


class Example(NamedTuple):
    """A row that would be removed, and the kept row or reference that it would name.

    Under containment, the longer text is cut down to the passage that faces the shorter.
    """

    kept_id: Any
    removed_id: Any
    similarity: float
    kept_text: str
    removed_text: str


class Level(NamedTuple):
    """What `dedupe` does at a threshold, with its weakest matches below the next threshold."""

    threshold: float
    removed: int
    clusters: int
    bands: Bands | None  # None if the method misses no pair
    examples: list[Example]


class Trial(NamedTuple):
    """Some settings, and their adjusted Rand index in the search."""

    method: str
    shingle: str | None
    linkage: str
    threshold: float
    score: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning(Result):
    """What each threshold would remove or, given the true clusters, the settings that do best.

    Attributes:
        settings: keywords for `dedupe`. With `cluster` they are the best found. Without, nothing
            is recommended: the threshold is the one tried that is nearest to the default.
        summary: everything, as `docsim tune --json` prints it.
        levels: without `cluster`, each threshold's outcome, ascending.
        trials: with `cluster`, the best settings of each method and shingle, best first.
        score: the adjusted Rand index that `dedupe` gives with `settings` on these documents.
        held_out_score: that index when each cluster is judged by settings chosen without it.
        command: the shell command that has `settings`, if the documents are files.
    """

    settings: dict[str, Any]
    summary: dict[str, Any] = field(repr=False)
    levels: list[Level] = field(default_factory=list, repr=False)
    trials: list[Trial] = field(default_factory=list, repr=False)
    score: float | None = None
    held_out_score: float | None = None
    command: str | None = None
    _bands: Bands | None = field(repr=False)

    def chance(self, similarity: Any) -> Any:
        """The S-curve: how likely the bands for `settings` are to propose a pair so similar."""
        collision = np.asarray(similarity, float)
        if self._bands is None:
            return np.ones_like(collision)[()]
        if METHODS[self.settings["method"]].kind == "vectors":
            collision = 1 - np.arccos(collision.clip(-1, 1)) / np.pi
        return self._bands.probability(collision)

    def to_arrow(self) -> pa.Table:
        """The trials or, one row a level, `threshold, removed, kept, clusters, bands, rows`."""
        if self.trials:
            header, rows = list(Trial._fields), [trial._asdict() for trial in self.trials]
        else:
            header = ["threshold", "removed", "kept", "clusters", "bands", "rows"]
            rows = self.summary["levels"]
        columns = [array_from_values([row[name] for row in rows]) for name in header]
        return pa.Table.from_arrays(columns, header)


def dedupe_keywords(chosen: dict[str, Any], spec: MethodSpec, keep: str) -> dict[str, Any]:
    """The `settings` of a `Tuning`, less those that are at their defaults."""
    settings = {name: chosen[name] for name in ("method", "shingle", "threshold", "linkage")}
    settings |= {
        "keep": keep,
        "recall": spec.recall,
        "seed": spec.seed,
        "normalize": spec.normalize,
    }
    defaults = _DEFAULTS | {"keep": spec.method.keep, "linkage": spec.method.linkage}
    return {
        name: value for name, value in settings.items() if value not in (None, defaults.get(name))
    }

"""The result of `tune`, and its settings as keywords and as a shell command."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.io import Corpus, array_from_values
from docsim.io.columns.fields import field_name
from docsim.io.inputs import path_names
from docsim.io.storage.files import without_secrets
from docsim.lsh.banding import Bands
from docsim.methods import METHODS, MethodSpec
from docsim.options import RECALL, SEED, Keep, as_words, for_shell
from docsim.results import Result

_SHELL_TYPES = (str, int, float, PathLike, type(None))  # the values that flags can spell


class Example(NamedTuple):
    """A row that would be removed, with the kept row or reference that it matches.

    Under containment, the longer text is cut down to the passage that matches the shorter.
    """

    kept_id: Any
    removed_id: Any
    similarity: float
    kept_text: str
    removed_text: str


class Level(NamedTuple):
    """The outcome of `dedupe` at one threshold, with its weakest matches below the next one."""

    threshold: float
    removed: int
    clusters: int
    bands: Bands | None  # None if the method misses no pair
    examples: list[Example]


class Trial(NamedTuple):
    """One setting of the search, with its adjusted Rand index."""

    method: str
    shingle: str | None
    linkage: str
    threshold: float
    score: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning(Result):
    """The result of `tune`: what each threshold would remove, or the best settings found.

    Attributes:
        settings: keywords for `dedupe`. With `cluster` they are the best found. Without, nothing
            is recommended: the threshold is the one tried that is nearest to the default.
        summary: everything, as `docsim tune --json` prints it.
        levels: without `cluster`, each threshold's outcome, ascending.
        trials: with `cluster`, the best settings of each method and shingle, best first.
        score: the adjusted Rand index that `dedupe` gives with `settings` on these documents.
        held_out_score: the adjusted Rand index when each cluster is judged by settings that were
            chosen without it.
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
        """Return the chance that LSH proposes a pair of this similarity under `settings`.

        This is the S-curve. It takes a number or an array, and is 1 if the method misses no pair.
        """
        collision = np.asarray(similarity, float)
        if self._bands is None:
            return np.ones_like(collision)[()]
        if METHODS[self.settings["method"]].kind == "vectors":
            collision = 1 - np.arccos(collision.clip(-1, 1)) / np.pi
        return self._bands.probability(collision)

    def to_arrow(self) -> pa.Table:
        """Return one row a trial, or one a level if `tune` had no `cluster`.

        A trial has `method, shingle, linkage, threshold, score`, and a level has `threshold,
        removed, kept, clusters, bands, rows`.
        """
        if self.trials:
            header, rows = list(Trial._fields), [trial._asdict() for trial in self.trials]
        else:
            header = ["threshold", "removed", "kept", "clusters", "bands", "rows"]
            rows = self.summary["levels"]
        columns = [array_from_values([row[name] for row in rows]) for name in header]
        return pa.Table.from_arrays(columns, header)


def dedupe_keywords(chosen: dict[str, Any], spec: MethodSpec, keep: Keep) -> dict[str, Any]:
    """Return the chosen settings as keywords of `dedupe`, leaving out defaults."""
    settings = {name: chosen[name] for name in ("method", "shingle", "threshold", "linkage")}
    settings.update(keep=keep, recall=spec.recall, seed=spec.seed, normalize=spec.normalize)
    method = spec.method
    defaults = {"recall": RECALL, "seed": SEED, "keep": method.keep, "linkage": method.linkage}
    return {
        name: value for name, value in settings.items() if value not in (None, defaults.get(name))
    }


def dedupe_command(documents: Any, corpus: Corpus, options: Mapping[str, Any]) -> str | None:
    """Return the `docsim dedupe` command with these options, ready to paste into a shell.

    Returns None if the documents or an option exist only as Python objects.
    """
    names, text = path_names(documents), options.get("text")
    lists = (it if isinstance(it, list | tuple) else [it] for it in options.values())
    values = [value for listed in lists for value in listed]
    if names is None or not all(isinstance(value, _SHELL_TYPES) for value in values):
        return None
    words = ["docsim", "dedupe", *as_words(options, map(without_secrets, names))]
    # `dedupe` will not set the column of clusters aside, and so might guess another text column.
    selections = [shard.selection for shard in corpus.whole_shards()]
    found = {selection.texts for selection in selections}
    is_composed = any(it.is_conversation or it.holds_citations for it in selections)
    if not text and len(found) == 1 and not is_composed and found != {(("text",),)}:
        words += as_words({"text": list(map(field_name, found.pop()))})
    return for_shell(words)

"""`docsim.tune`: what each threshold would remove, or the settings that match known clusters."""

from collections.abc import Iterable
from typing import Any, Unpack

from docsim.core.monitor import warn
from docsim.core.resources import parse_memory
from docsim.errors import UsageError, declared_in, require_choice, require_count, require_keywords
from docsim.execution.executor import ResourceOptions
from docsim.explain.tuning.best import find_best
from docsim.explain.tuning.grid import Grid
from docsim.explain.tuning.levels import count_levels
from docsim.explain.tuning.results import Tuning
from docsim.io import ReadOptions, writes_skipped
from docsim.methods import DEFAULT_KEEP, METHODS, Method, MethodOptions, MethodSpec
from docsim.options import LINKAGES
from docsim.text.hashes import parse_shingle
from docsim.vectors.words import NO_DEFAULT_VECTORS, has_default_vectors

_USUAL_LINKAGES = ("direct", "connected")


class TuneOptions(MethodOptions, ResourceOptions, ReadOptions, total=False):
    """The keywords that `tune` takes beside its own, as `dedupe` does. None means not given."""

    normalize: str | None


@writes_skipped
def tune(
    documents: Any,
    *,
    cluster: str | None = None,
    against: Any = None,
    thresholds: Iterable[float] | None = None,
    examples: int = 2,
    method: str | None = None,
    shingle: str = "auto",
    linkage: str | None = None,
    keep: str = DEFAULT_KEEP,
    recall: float = 0.99,
    seed: int = 1,
    **options: Unpack[TuneOptions],
) -> Tuning:
    """Choose the settings of `dedupe`.

    Args:
        documents: as for `dedupe`.
        cluster: a column in which true duplicates have the same value. With it, the method,
            shingle, linkage and threshold are searched for the best adjusted Rand index, but for
            those that you set. Without it, each threshold's removals are counted.
        against: a reference, as for `dedupe`. It does not go with `cluster`.
        thresholds: the ones to try.
        examples: how many of its weakest matches to give for each threshold.

    The other options are those of `dedupe`.

    >>> texts = ["a b c d", "A b c d!", "a b c e", "x y z"]
    >>> found = tune(texts, shingle="word:1", thresholds=[0.5, 0.9])
    >>> [(level.threshold, level.removed) for level in found.levels]
    [(0.5, 2), (0.9, 1)]
    """
    if linkage is not None:
        require_choice("linkage", linkage, LINKAGES)
    if against is not None and cluster is not None:
        raise UsageError(
            "`--cluster` scores one corpus, so it takes no `--against`. Leave one out."
        )
    examples = require_count("examples", examples, least=0)
    require_keywords("tune", options, TuneOptions)
    reading, resources = declared_in(ReadOptions, options), declared_in(ResourceOptions, options)
    if (memory := resources.get("memory")) is not None:
        parse_memory(memory)  # or a search would refuse it only at its end
    # A search gives each method the options that it uses, so only a set method refuses any.
    is_open = cluster is not None and method is None and shingle == "auto"
    asked = {"method": method, "shingle": shingle, "recall": recall, "seed": seed, **options}
    spec = MethodSpec.of("tune", asked, accepting=MethodOptions.__annotations__ if is_open else ())
    keep, tried = spec.keep(keep), None
    if thresholds is not None:
        is_several = isinstance(thresholds, Iterable) and not isinstance(thresholds, str)
        listed: list[Any] = list(thresholds) if is_several else [thresholds]
        tried = sorted({spec.at(threshold).threshold for threshold in listed})
        if not tried:
            raise UsageError("`--thresholds` is empty. Give some, or leave it out.")
    if cluster is None:
        linkage = linkage or spec.method.linkage
        return count_levels(documents, spec, tried, examples, linkage, keep, options, against)
    grid = Grid(
        methods=_methods_to_try(spec) if is_open else [spec.method],
        shingle=parse_shingle(shingle),
        linkages=[linkage]
        if linkage
        else list(dict.fromkeys([spec.method.linkage, *_USUAL_LINKAGES])),
        thresholds=tried,
        spec=spec,
    )
    return find_best(documents, str(cluster), spec, grid, keep, reading, resources)


def _methods_to_try(spec: MethodSpec) -> list[Method]:
    methods = [method for method in METHODS.values() if method.in_grid]
    if spec.options.keys() & {"vectors", "encoder", "embedding_column"} or has_default_vectors():
        return methods
    left_out = " and ".join(method.name for method in methods if method.dense)
    warn(f"The methods {left_out} are not tried. {NO_DEFAULT_VECTORS}")
    return [method for method in methods if not method.dense]

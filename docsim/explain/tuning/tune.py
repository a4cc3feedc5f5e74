"""`docsim.tune`: what each threshold would remove, or the settings that match known clusters."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from docsim.core.monitor import warn
from docsim.core.resources import parse_memory
from docsim.errors import UsageError, require_choice, require_count
from docsim.explain.tuning.grid import Grid
from docsim.explain.tuning.known_clusters import find_best
from docsim.explain.tuning.levels import count_levels
from docsim.explain.tuning.results import Tuning
from docsim.io import writes_skipped
from docsim.methods import METHODS, Method, MethodSettings, MethodSpec
from docsim.options import (
    EXAMPLES,
    KEEP,
    LINKAGES,
    RECALL,
    SEED,
    Columns,
    Conflicts,
    Data,
    EncoderSource,
    FilePath,
    Keep,
    Linkage,
    Normalization,
    OnError,
    RunOptions,
    Size,
    StopWords,
    TuneMethod,
    VectorSource,
)
from docsim.text.hashes import parse_shingle
from docsim.vectors.words import NO_DEFAULT_VECTORS, has_default_vectors

_USUAL_LINKAGES = ("direct", "connected")
_VECTOR_OPTIONS = [option.name for option in fields(MethodSettings)]


@writes_skipped
def tune(
    documents: Data,
    *,
    cluster: str | None = None,
    against: Data | None = None,
    thresholds: Iterable[float] | None = None,
    examples: int = EXAMPLES,
    method: TuneMethod | None = None,
    shingle: str = "auto",
    linkage: Linkage | None = None,
    keep: Keep = KEEP,
    recall: float = RECALL,
    seed: int = SEED,
    normalize: Normalization | None = None,
    conflicts: Conflicts | None = None,
    encoder: EncoderSource | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    embedding_column: str | None = None,
    mix: float | None = None,
    text: Columns | None = None,
    id: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    on_error: OnError | None = None,
    skipped: FilePath | None = None,
    max_record_size: Size | None = None,
    threads: int | None = None,
    memory: Size | None = None,
    work_dir: FilePath | None = None,
) -> Tuning:
    """Count what `dedupe` would remove at each threshold, or search for its best settings.

    Args:
        documents: as for `dedupe`.
        cluster: a column in which true duplicates have the same value. With it, the method,
            shingle, linkage and threshold are searched for the best adjusted Rand index, except
            any that you set. Without it, each threshold's removals are counted.
        against: other documents, or an `Index`, to match rows against. Not with `cluster`.
        thresholds: the thresholds to try.
        examples: how many of its weakest matches to give for each threshold.
        seed: the seed of the hash functions, the sample and the folds.

    The other options are as for `dedupe`.

    >>> texts = ["a b c d", "A b c d!", "a b c e", "x y z"]
    >>> found = tune(texts, shingle="word:1", thresholds=[0.5, 0.9])
    >>> [(level.threshold, level.removed) for level in found.levels]
    [(0.5, 2), (0.9, 1)]
    """
    options = RunOptions.of(locals())
    if linkage is not None:
        require_choice("linkage", linkage, LINKAGES)
    if against is not None and cluster is not None:
        raise UsageError(
            "`--cluster` scores one corpus, so it takes no `--against`. Leave one out."
        )
    examples = require_count("examples", examples, least=0)
    if memory is not None:
        parse_memory(memory)  # or a search would refuse it only at its end
    # A search gives each method the options that it uses, so only a set method refuses any.
    is_open = cluster is not None and method is None and shingle == "auto"
    spec = MethodSpec.of("tune", vars(options), accepting=_VECTOR_OPTIONS if is_open else ())
    keep, tried = spec.keep(options.keep), None
    if thresholds is not None:
        is_several = isinstance(thresholds, Iterable) and not isinstance(thresholds, str)
        listed: list[Any] = list(thresholds) if is_several else [thresholds]
        tried = sorted({spec.at(threshold).threshold for threshold in listed})
        if not tried:
            raise UsageError("`--thresholds` is empty. Give some, or leave it out.")
    if cluster is None:
        return count_levels(documents, spec, options, tried, examples, keep)
    usual_linkages = list(dict.fromkeys([spec.method.linkage, *_USUAL_LINKAGES]))
    grid = Grid(
        methods=_methods_to_try(spec) if is_open else [spec.method],
        shingle=parse_shingle(shingle),
        linkages=[linkage] if linkage else usual_linkages,
        thresholds=tried,
        spec=spec,
    )
    return find_best(documents, grid, options, keep)


def _methods_to_try(spec: MethodSpec) -> list[Method]:
    """Return the methods of an open search. Warns of any that lack word vectors."""
    methods = [method for method in METHODS.values() if method.in_grid]
    if spec.options.keys() & {"vectors", "encoder", "embedding_column"} or has_default_vectors():
        return methods
    left_out = " and ".join(method.name for method in methods if method.dense)
    warn(f"The methods {left_out} are not tried. {NO_DEFAULT_VECTORS}")
    return [method for method in methods if not method.dense]

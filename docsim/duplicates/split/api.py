"""`docsim.split`: find the groups of matching rows, and deal whole groups to the parts."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from docsim.cluster.decisions import cell_text
from docsim.core.arrays import Array
from docsim.core.grouping import components, first_copies
from docsim.core.monitor import muted, warn
from docsim.duplicates.pipeline import find_groups
from docsim.duplicates.run import Run, Search
from docsim.duplicates.split.assignment import deal
from docsim.duplicates.split.results import PartFiles, Split
from docsim.errors import UsageError
from docsim.execution.executor import rereading
from docsim.execution.row_results import pandas_index_of
from docsim.io import Corpus, writes_skipped
from docsim.io.arrow import python_values
from docsim.io.columns.fields import StoredColumn, listed
from docsim.io.formats.splits import split_sizes
from docsim.methods import MethodSpec
from docsim.options import (
    SEED,
    SIZES,
    SPLIT_RECALL,
    Columns,
    Conflicts,
    Data,
    DedupeMethod,
    EncoderSource,
    FilePath,
    Normalization,
    OnError,
    Reranker,
    RunOptions,
    Scheduler,
    Shares,
    Size,
    StopWords,
    VectorSource,
    WordWeighting,
)

TOLERANCE = 0.01
"""How far a part's share may lie from the one asked for, without a warning."""
_NAME = re.compile(r"\w[\w.-]{0,99}")  # it becomes a file's name


@writes_skipped
def split(
    documents: Data,
    *,
    sizes: Shares = SIZES,
    stratify: str | None = None,
    method: DedupeMethod | None = None,
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float | None = None,
    seed: int = SEED,
    normalize: Normalization | None = None,
    conflicts: Conflicts | None = None,
    key: str | None = None,
    within: Columns | None = None,
    decisions: Data | None = None,
    encoder: EncoderSource | None = None,
    vectors: VectorSource | None = None,
    stop_words: StopWords | None = None,
    embedding_column: str | None = None,
    mix: float | None = None,
    rerank: Reranker | None = None,
    max_distance: float | None = None,
    word_weights: WordWeighting | None = None,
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
    scheduler: Scheduler | None = None,
) -> Split:
    """Split rows into parts at random, so that no two rows that match lie in different parts.

    The options that say what matches are those of `dedupe`, but for the three below.

    Args:
        documents: a list of texts or of rows, an array, a series, a frame, a table or a path.
        sizes: each part's share of the rows, by its name. They add up to 1.
        stratify: a column whose values each get the same shares, such as the label.
        recall: 0.999999 by default, since a pair that is missed may leak.
        key: rows with equal keys lie in one part too.
        conflicts: only with `check` may records that conflict lie apart although their texts match.

    >>> texts = ["The red kite hunts.", "A heron waits.", "the RED kite hunts", "An owl calls."]
    >>> parts = split(texts, sizes={"a": 0.5, "b": 0.5}).filter(texts)
    >>> sorted(parts.values())
    [['A heron waits.', 'An owl calls.'], ['The red kite hunts.', 'the RED kite hunts']]
    """
    return run_split(documents, RunOptions.of(locals()))


def run_split(documents: Any, options: RunOptions, folder: str | None = None) -> Split:
    """Run `split`. The command line also names the folder to write."""
    shares, stratify = _parse_sizes(options.sizes), options.stratify
    options = replace(options, recall=SPLIT_RECALL if options.recall is None else options.recall)
    spec = MethodSpec.of("pairs", vars(options))
    columns = [] if stratify is None else [StoredColumn(stratify)]
    with Run(documents, spec, options, columns=columns, row_paths=[folder]) as run:
        corpus = run.inputs.corpus
        files = None if folder is None else PartFiles.of(folder, list(shares), corpus)
        paths, other = (files.paths, files.other) if files else ([], [])
        outputs = run.claim_outputs(records=paths, other=other, parts_in=folder)
        groups, search = find_groups(run)
        values, strata = _read_strata(corpus, columns[0]) if columns else ([], 0 * groups)
        groups = _with_keys(groups, search, min(shares.values()))
        parts, quotas = deal(groups, strata, np.array(list(shares.values())), spec.seed)
        counts = np.bincount(strata * len(shares) + parts, minlength=quotas.size)
        counts = counts.reshape(quotas.shape)
        _, numbers, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        if not _warn_of_sizes(search, groups, list(shares), counts.sum(axis=0), quotas.sum(axis=0)):
            _warn_of_strata(str(stratify), values, counts, quotas)
        if files:
            files.write(outputs, parts, search.rows.write_rows)
        summary = search.summary(
            parts=dict(zip(shares, counts.sum(axis=0).tolist(), strict=True)),
            groups=int(np.count_nonzero(sizes > 1)),
            grouped=int(sizes[sizes > 1].sum()),
            largest_group=int(sizes.max(initial=0)),
            strata=len(values) if columns else None,
        )
    summary |= {"files": paths} if paths else {}
    ids, index = search.rows.input.ids, pandas_index_of(documents, len(parts))
    summary["seconds"] = run.seconds
    origin = run.inputs.origin and replace(run.inputs.origin, command="split")
    return Split(
        numbers, ids, summary, parts, corpus.id_column, index, origin, split_sizes(documents)
    )


def _parse_sizes(sizes: Shares) -> dict[str, float]:
    """Check the option `sizes`, and return each part's share by its name."""
    items: list[tuple[str, float]] = []
    with suppress(ValueError, TypeError, AttributeError):
        given = (
            sizes.items()
            if isinstance(sizes, Mapping)
            else (it.split("=") for it in sizes.split(","))
        )
        items = [(name.strip(), float(share)) for name, share in given]
    names = {name.casefold() for name, _ in items if _NAME.fullmatch(name)}
    if len(items) < 2 or len(names) < len(items) or not all(share > 0 for _, share in items):
        raise UsageError(
            f"`--sizes` takes two or more different plain names, each with a share above 0, such "
            f"as {SIZES}; got {sizes!r:.80}."
        )
    total = sum(share for _, share in items)
    if not abs(total - 1) < 1.5 * TOLERANCE:  # three times 0.33 will do
        scaled = ",".join(f"{name}={share / total:.3g}" for name, share in items)
        raise UsageError(f"`--sizes` must add up to 1, not {total:g}. Did you mean {scaled}?")
    return {name: share / total for name, share in items}


def _read_strata(corpus: Corpus, column: str) -> tuple[list[str], Array]:
    """Return a column's distinct values as text, and each row's position among them."""
    codes: dict[str, int] = {}
    with rereading(corpus), muted():
        cells = (it for batch in corpus.batches() for it in python_values(batch.columns[column]))
        strata = np.fromiter(
            (codes.setdefault(cell_text(it), len(codes)) for it in cells), np.int64
        )
    return list(codes), strata


def _with_keys(groups: Array, search: Search, share: float) -> Array:
    """Join the groups that share a key, whatever their blocks.

    Rows with different keys are no duplicates. So if a group is too large for the smallest part,
    which has the `share`, and all its rows have a key, the keys alone decide.
    """
    if search.run.options.key is None or not len(groups):
        return groups
    rows, digests = np.arange(len(groups)), np.asarray(search.rows.input.rule_digests)[:, 0]
    keys = first_copies(np.ascontiguousarray(digests), rows)
    groups = components(len(rows), [np.column_stack([it, rows]) for it in (groups, keys)])
    sizes, lacking = np.bincount(groups), np.bincount(groups, digests[:, 0] == 0)
    is_cut = ((sizes > max(share * len(rows), 1)) & (lacking == 0))[groups]
    if count := np.count_nonzero(np.isin(groups, groups[is_cut & (keys != groups)])):
        warn(
            f"{count:,} rows have like texts but different keys, and are too many to keep "
            "together. They are split by their keys alone."
        )
    return np.where(is_cut, keys, groups)


def _warn_of_sizes(
    search: Search, groups: Array, names: list[str], counts: Array, quotas: Array
) -> bool:
    """Warn if a part is empty or far from its size, and return whether one is."""
    excess = np.abs(counts - quotas) - max(TOLERANCE * len(groups), 1)
    if counts.all() and excess.max() <= 0:
        return False
    part, sizes = int(excess.argmax() if counts.all() else counts.argmin()), np.bincount(groups)
    if not counts[part] and not quotas[part]:
        warn(f"{len(groups):,} rows are too few to give {names[part]!r} any.")
        return True
    remedy = "Dedupe first, or use a higher `--threshold`"
    if search.run.options.conflicts is None and search.run.checks_conflicts():
        remedy += ", or `--conflicts check` to let records that differ in a field lie apart"
    if search.run.options.key:
        remedy = "Ask for other sizes, or use a finer `--key`"
    warn(
        f"{names[part]!r} has {counts[part] / len(groups):.1%} of the rows, not "
        f"{quotas[part] / len(groups):.1%}, because rows that match stay together. The largest "
        f"group has {sizes.max():,} of {len(groups):,}, among them the id "
        f"{search.rows.json_id(int(sizes.argmax()))!r:.80}. {remedy}."
    )
    return True


def _warn_of_strata(column: str, values: list[str], counts: Array, quotas: Array) -> None:
    """Warn of the values that a part should have some of and lacks, or that are too rare."""
    if not values:
        return
    if 2 * len(values) > counts.sum():
        warn(f"Most values of {column!r} occur once, so stratifying by it does little.")
    elif len(lacking := np.flatnonzero(((counts == 0) & (quotas > 1)).any(axis=1))):
        warn(
            f"Rows that match stay together, so a part has no row whose {column!r} is one of "
            f"{listed([values[at] for at in lacking[:31]])}."
        )

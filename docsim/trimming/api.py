"""`docsim.trim`, on this machine or on a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import muted, warn
from docsim.errors import require_count
from docsim.execution.context import RunContext, index_named
from docsim.execution.executor import Executor
from docsim.execution.row_results import pandas_index_of
from docsim.io import Outputs, writes_skipped
from docsim.io.cutting import require_cut_fits, text_field
from docsim.io.formats.splits import split_sizes
from docsim.io.inputs import in_few_words, path_names
from docsim.options import (
    MIN_COUNT,
    UNIT,
    Columns,
    Data,
    FilePath,
    Normalization,
    OnError,
    RunOptions,
    Scheduler,
    Size,
)
from docsim.text.rules import STANDARD
from docsim.trimming.cuts import Findings
from docsim.trimming.examples import find_examples
from docsim.trimming.hints import find_hints
from docsim.trimming.repeats import Unit
from docsim.trimming.results import Trimmed, write_trimmed
from docsim.trimming.stages import find_passages


@dataclass(frozen=True)
class TrimFiles:
    """The files of a run. They are checked before the work, and appear together or not at all."""

    rows: str | None = None
    cuts: str | None = None
    report: str | None = None
    write_report: Callable[[Trimmed, Outputs, str], None] | None = None


@writes_skipped
def trim(
    documents: Data,
    *,
    unit: str = UNIT,
    min_count: int = MIN_COUNT,
    min_words: int | None = None,
    normalize: Normalization | None = None,
    against: Data | None = None,
    drop_empty: bool = False,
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
) -> Trimmed:
    """Cut the passages that repeat, and leave the first occurrence of each.

    Args:
        documents: a list of texts or of rows, an array, a series, a frame, a table or a path.
        unit: `words:N` cuts runs of at least N words; `paragraph` and `line` cut whole ones.
        min_count: how often a passage must occur in all, for its repeats to be cut.
        min_words: the least number of words in a paragraph or line that is cut. The default is 1.
        normalize: which differences count: `standard`, `strict` or `loose`. The default is
            `standard`, or against an index its own rules.
        against: other documents, or an `Index`. Then only what these hold is cut, wherever it is.
        drop_empty: whether the rows that lose all their text are left out.

    The options from `text` on are as for `dedupe`.

    >>> result = trim(["Kites hunt. All rights reserved.", "Herons wait. All rights reserved."],
    ...               unit="words:3")
    >>> result.texts
    ['Kites hunt. All rights reserved.', 'Herons wait. ']
    >>> result.to_arrow().to_pylist()
    [{'id': 1, 'start': 13, 'end': 33, 'duplicate_of': 0}]
    """
    return run_trim(documents, RunOptions.of(locals()))


def run_trim(documents: Any, options: RunOptions, to: TrimFiles | None = None) -> Trimmed:
    """Run `trim`. The command line also names the files to write."""
    files = to or TrimFiles()
    with RunContext(options) as context:
        min_count = require_count("`--min-count`", options.min_count, least=2)
        index = index_named(options.against, options.threads)
        # Nothing that an index has hashed is used, so its rules serve in their latest version.
        rules = STANDARD.unless(None if index is None else index.collection.rules.normalize)
        unit = Unit.parse(options.unit, rules.unless(options.normalize), options.min_words)
        inputs = context.open_inputs(documents, index=index, citations=False)
        outputs = context.claim_outputs(
            records=[files.rows], tables=[files.cuts], other=[files.report]
        )
        corpus = inputs.corpus
        field = text_field(corpus)
        if files.rows:
            require_cut_fits(outputs, files.rows, corpus)

        with Executor(options) as executor:
            found = find_passages(inputs, unit, min_count, executor)
        _warn_of_reference(found, unit)
        found.cuts["row"] -= len(found.reference_ids or ())
        emptied = _emptied(found)
        summary = _summary(found, int(emptied.sum()), drop_empty=options.drop_empty)
        summary |= {"unit": str(unit), "min_count": min_count, "normalize": unit.rules.normalize}
        summary |= {"min_words": unit.min_words, "hints": find_hints(found, unit)}
        origin = inputs.origin and replace(inputs.origin, command="trim")
        result = Trimmed(
            found.ids,
            emptied,
            summary,
            found.cuts,
            found.reference_ids,
            field,
            corpus.id_column,
            origin,
        )
        if files.cuts:
            outputs.write_table(files.cuts, result.to_arrow())
        if files.rows:
            write_trimmed(result, outputs, files.rows, corpus)
        if files.report or to is None:
            name = in_few_words(path_names(documents) or ["the given texts"])
            examples = find_examples(found, inputs, unit, name, for_report=bool(files.report))
            result = replace(result, _examples=examples)
        if files.report and files.write_report:
            files.write_report(result, outputs, files.report)
        if to is None and origin is None:
            with muted():
                result = replace(result, _originals=[batch.texts for batch in corpus.batches()])
    summary["seconds"] = context.seconds
    index = pandas_index_of(documents, len(result))
    return replace(result, _pandas_index=index, _splits=split_sizes(documents))


def _warn_of_reference(found: Findings, unit: Unit) -> None:
    """Warn if the reference is empty, or has texts that are too short to be found."""
    if found.reference_ids is not None and not len(found.reference_ids):
        warn("`--against` holds no text, so nothing can match it.")
    if count := found.reference_tally.too_short:
        subject = "1 reference has" if count == 1 else f"{count:,} references have"
        size, option = f"under {unit.width}", "`--unit`"
        if unit.min_words is not None:
            size, option = f"no {unit.kind} of at least {unit.min_words:,}", "`--min-words`"
        warn(
            f"{subject} {size} words, and so cannot be found. A smaller {option} finds shorter "
            "passages."
        )


def _emptied(found: Findings) -> Array:
    """Return a mask of the rows that lose all their text."""
    cuts = found.cuts
    lost = np.bincount(cuts["row"], cuts["end"] - cuts["start"], len(found.ids))
    emptied = np.zeros(len(found.ids), bool)
    emptied[cuts["row"]] = lost[cuts["row"]] == cuts["length"]
    return emptied


def _summary(found: Findings, emptied: int, *, drop_empty: bool) -> dict[str, Any]:
    cuts = found.cuts
    return {
        "documents": len(found.ids),
        "trimmed": int(np.count_nonzero(np.diff(cuts["row"], prepend=-1))),
        "emptied": emptied,
        "dropped": emptied if drop_empty else 0,
        "cuts": len(cuts),
        "characters_cut": int((cuts["end"] - cuts["start"]).sum(dtype=np.int64)),
        "units": found.tally.units,
        "units_cut": int(cuts["units"].sum(dtype=np.int64)),
        "too_short": found.tally.too_short,
        "references_too_short": found.reference_tally.too_short,
        "skipped": found.skipped,
    }

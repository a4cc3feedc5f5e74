"""`docsim.link`, and the outline of its run."""

import os
from typing import Any, get_args

import numpy as np

from docsim.cluster.decisions import with_right_first
from docsim.core.monitor import muted, warn
from docsim.duplicates.api import Destinations
from docsim.duplicates.link.assignment import choose_links
from docsim.duplicates.link.joining import joined_frame, joined_table
from docsim.duplicates.methods.learned import LearnedFinder
from docsim.duplicates.pipeline import collapse, hash_rows
from docsim.duplicates.results import Pairs, TableLinks
from docsim.duplicates.run import Run, Search
from docsim.errors import UsageError, require_choice
from docsim.io import writes_skipped
from docsim.io.columns.fields import listed
from docsim.io.columns.selection import absent_from
from docsim.methods import MethodSpec
from docsim.options import (
    Cardinality,
    Columns,
    Conflicts,
    Data,
    EncoderSource,
    FilePath,
    How,
    Normalization,
    OnError,
    RunOptions,
    Scheduler,
    Size,
    require_page_name,
)


@writes_skipped
def link(
    left: Data,
    right: Data,
    *,
    cardinality: Cardinality = "one-to-one",
    how: How = "inner",
    threshold: float | None = None,
    normalize: Normalization | None = None,
    conflicts: Conflicts | None = None,
    key: str | None = None,
    within: Columns | None = None,
    decisions: Data | None = None,
    encoder: EncoderSource | None = None,
    report: FilePath | None = None,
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
) -> Any:
    """Join two tables that share no key, by linking the rows that are the same thing.

    Args:
        left, right: frames, tables, paths, or lists of rows or of texts.
        cardinality: with `many-to-one`, several left rows may share a right row.
        how: with `left`, the left rows without a link are listed too.
        threshold: the least probability of a link; 0.5 by default.
        decisions: your own answers, which bind: a table of `left`, `right` and `duplicate`, or
            those of `review(left, against=right)`, which name the right row first.
        report: an HTML file in which to show the links and the near misses.
        text: the columns to compare. Here and in `id`, `key` and `within`, `"a|b"` is the left
            table's `a` and the right table's `b`.

    The other options are as for `dedupe`.

    Returns:
        A frame in the left table's order: the ids `left` and `right`, `similarity`, and both rows'
        columns as `left.NAME` and `right.NAME`. It is of the inputs' library, and else of pandas
        if that is installed, or an Arrow table. `attrs["summary"]` has the run's summary; an Arrow
        table has it as JSON in its schema's metadata.

    >>> joined = link(["Kestrel Optics Ltd", "Moss Dairy"], ["Fern Books", "KESTREL OPTICS LTD."])
    >>> joined[["left", "right", "right.text"]].values.tolist()
    [[0, 1, 'KESTREL OPTICS LTD.']]
    """
    require_page_name(report)
    if right is None:
        raise UsageError("link takes two tables, but right is None.")
    files = Destinations(report=None if report is None else os.fspath(report))
    return run_link(left, RunOptions.of(locals() | {"against": right}), files, as_frame=True)[0]


def run_link(
    left: Any, options: RunOptions, to: Destinations, *, as_frame: bool = False
) -> tuple[Any, dict[str, Any]]:
    """Run `link`, with the right table as `against`. Returns the joined table and the summary."""
    require_choice("cardinality", options.cardinality, get_args(Cardinality))
    require_choice("how", options.how, get_args(How))
    spec = MethodSpec.of("pairs", vars(options) | {"method": "learned"})
    with Run(left, spec, options) as run:
        outputs = run.claim_outputs(tables=[to.table], other=[to.report])
        _require_tables(run)
        links, search = _find_links(run)
        if as_frame:
            joined = joined_frame(links, run.inputs, options.how, (left, options.against))
        else:
            joined = joined_table(links, run.inputs, options.how)
        if to.table:
            outputs.write_table(to.table, joined)
        if to.report:
            shown = _with_examples(links, search, left)
            (to.write_report or Pairs._write_report)(shown, outputs, to.report)
    links.summary["seconds"] = run.seconds
    return joined, links.summary


def _require_tables(run: Run) -> None:
    """Refuse an index, and a text column that neither table has. Warn if only one has it."""
    if run.inputs.reference is None:
        raise UsageError(
            "An index holds no columns to join. Name the files that it was built from."
        )
    left, right = (
        [name for shard in corpus.whole_shards() for name in shard.column_names]
        for corpus in run.inputs.corpora
    )
    wanted = run.inputs.corpus.settings.text
    for name in absent_from(left + right, wanted):
        raise UsageError(
            f"Neither table has a column {name!r}. Their columns are "
            f"{listed(list(dict.fromkeys(left + right)))}. Name one of them with `--text`."
        )
    unpaired = [name for name in wanted if "|" not in name and wanted[1:]]
    for side, own, form in (("left", left, "{}|{}"), ("right", right, "{1}|{0}")):
        for name in absent_from(own, unpaired):
            warn(
                f"The {side} table has no column {name!r}, so the links may rest on the other "
                f"columns. To pair it, write `--text` as {form.format('OTHER', name)!r}; to mean "
                f"it, as {form.format('', name)!r}."
            )


def _find_links(run: Run) -> tuple[TableLinks, Search]:
    search = hash_rows(run)
    store, finder = search.rows, search.finder
    assert isinstance(finder, LearnedFinder)
    partners, held = choose_links(search, finder)
    lefts = np.flatnonzero(partners >= 0)
    rights = partners[lefts]
    counts = {"left": len(partners), "right": store.offset, "links": len(lefts)}
    summary = search.summary(**counts, right_linked=len(np.unique(rights))) | held
    del summary["documents"]
    summary |= {"cardinality": run.options.cardinality, "how": run.options.how}
    scores = finder.score(rights, lefts + store.offset)
    return TableLinks(
        rights, lefts, scores, None, store.input.ids, summary, store.sides[0].ids
    ), search


def _with_examples(links: TableLinks, search: Search, left: Any) -> Pairs:
    """Add what the report shows: some links, the near misses, the decisions and the next call."""
    from docsim.duplicates.reporting.answers import with_answers
    from docsim.duplicates.reporting.calls import python_call
    from docsim.duplicates.reporting.excerpts import with_further, with_pair_examples
    from docsim.duplicates.reporting.near_misses import find_near_misses

    run, store = search.run, search.rows
    search.finder.group(collapse(store, run.keep, search.constraints, only_blocks=True))
    near = find_near_misses(~np.isin(np.arange(len(links.ids)), links.b), search)
    with muted():
        decisions = with_right_first(run.inputs.rules.answered, links.ids, store.sides[0].ids)
    shown, call = with_pair_examples(links, search), python_call(left, run.options)
    assert shown._examples is not None
    settings = {"cardinality": run.options.cardinality} | shown._examples.settings
    settings |= {"recall": None, "seed": None, "against": None, "right": settings["against"]}
    shown = with_answers(shown, search, decisions)
    return with_further(shown, settings=settings, near_misses=near, next_call=call)

"""The stages of duplicate search, in order. They are the same on one machine and on many."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from docsim.cluster.constraints import Constraints, within_classes
from docsim.core.arrays import Array, count_distinct
from docsim.core.edges import Edges
from docsim.core.grouping import components, first_copies
from docsim.core.monitor import muted, stage, warn
from docsim.duplicates.candidates import (
    Copies,
    Job,
    KeepRule,
    VisitOrder,
    collapse_copies,
    is_blank,
    jobs_of_pairs,
    pack_jobs,
)
from docsim.duplicates.contamination import describe_pairs, describe_removals, suggest_containment
from docsim.duplicates.pairs import (
    constrain_pairs,
    match_documents,
    pair_rows,
    score_visited_pairs,
    tied_pairs,
)
from docsim.duplicates.protocols import PairFinder
from docsim.duplicates.results import Duplicates, Pairs
from docsim.duplicates.run import Run, Search
from docsim.duplicates.safety.checks import check_removals
from docsim.duplicates.stores.base import Outcome, RowStore, Work
from docsim.duplicates.verify.blocks import Block
from docsim.duplicates.verify.sweep import Links, link, matching_groups
from docsim.execution.workspace import numbered, windows

if TYPE_CHECKING:
    from docsim.duplicates.conflicts.check import ConflictCheck
    from docsim.duplicates.review.effects import DecisionEffects
    from docsim.duplicates.verify.wmd import WmdFilter

NO_PAIRS = np.empty((0, 2), np.int64)
Linked = tuple[Array, Array, Array | None, dict[str, Any]]
"""Each row's target, similarity and distance, and the summary's entries on conflicts."""
UNCHECKED: dict[str, Any] = {"conflicts": "ignore", "held_back": 0, "held_back_example": None}


def find_duplicates(run: Run, linkage: str) -> tuple[Duplicates, Search]:
    """Find the rows to remove. Also returns the search, which can still read and write rows."""
    # 1. Read the inputs into a row store, and hash each text as the method's pair finder needs.
    search = hash_rows(run)
    rows, finder = search.rows, search.finder
    # 2. Collapse identical documents, so that a million copies cost what one does. Keys, blocks
    #    and decisions tie some rows together, and keep others apart.
    copies = collapse(rows, run.keep, search.constraints)
    # 3. Find candidates: jobs of documents that might match each other.
    if run.inputs.rules.decisions:
        linked, effects = _link_with_decisions(search, copies, linkage)
    else:
        linked, effects = _link_rows(search, copies, find_candidates(finder, copies), linkage), None
    targets, scores, distances, held = linked
    # 7. Check a sample of the removals, for signs that they are no duplicates.
    warnings = check_removals(search, targets, scores, linkage, is_checked=held is not UNCHECKED)

    removed = targets[targets >= 0]
    kept = len(targets) - rows.settled - len(removed)
    summary = search.summary(kept=kept, removed=len(removed), clusters=count_distinct(removed))
    summary |= held | ({"changed_by_decisions": effects.counts()} if effects else {})
    if rows.input.scan is not None:
        summary |= describe_removals(search, copies, targets)
    summary |= {"inputs": search.count_by_input(targets), "warnings": warnings}
    ids = rows.input.ids, summary, rows.reference and rows.reference.ids
    return Duplicates(targets, scores, distances, *ids, _effects=effects), search


def _link_rows(search: Search, copies: Copies, jobs: list[Job], linkage: str) -> Linked:
    run, rows, finder = search.run, search.rows, search.finder
    # 4. Verify each job's candidates exactly, and 5. link its rows into clusters.
    check = conflict_check(search)
    wmd = _wmd_filter(search, copies, jobs, check.identified if check else NO_PAIRS)
    work: Work[Links] = partial(link, linkage=linkage, budget=run.pair_budget)
    work = wmd.within_distance(work) if wmd else work
    unlinked = copies._replace(first=copies.first.copy()) if check or wmd else copies
    if check:
        # 6. Hold back the matches whose records conflict in a field.
        found = list(verify(finder, jobs, partial(_link_and_group, work, linkage)))
        targets, scores = combine_links(copies, (links for links, _ in found))
        matching, adapt = [edges for _, edges in found], wmd.within_distance if wmd else None
        held = check.hold_back(unlinked, matching, targets, scores, linkage, run.spec, adapt)
    else:
        (targets, scores), held = combine_links(copies, verify(finder, jobs, work)), UNCHECKED
    targets[: rows.settled], scores[: rows.settled] = -1, np.nan
    distances = wmd.removal_distances(unlinked.first, rows.offset, targets) if wmd else None
    return targets, scores, distances, held


def _link_with_decisions(
    search: Search, copies: Copies, linkage: str
) -> tuple[Linked, "DecisionEffects"]:
    """Link the rows under the run's decisions, and without them, to tell what they change."""
    from docsim.duplicates.review.effects import DecisionEffects, keep_rows, rows_to_keep

    kept, groups = rows_to_keep(search), search.finder.group(copies)
    has_pairs = bool(search.run.inputs.rules.answered)
    before = _undecided_targets(search, copies, groups, linkage) if has_pairs else None
    jobs = pack_jobs(groups, copies, search.rows.sizes(), search.finder.vector_weight)
    linked = targets, scores, distances, _ = _link_rows(search, copies, jobs, linkage)
    before = targets.copy() if before is None else before
    keep_rows(search, kept, targets, scores, distances)
    return linked, DecisionEffects.between(before, targets, kept)


def _undecided_targets(search: Search, decided: Copies, groups: Array, linkage: str) -> Array:
    """Return the targets of a run without decisions, given the copies and groups of this one."""
    run, rows = search.run, search.rows
    with muted():
        constraints = Constraints.of(replace(run.inputs.rules, decisions=()), rows.sides)
        copies = collapse(rows, run.keep, constraints)
        if finder := search.finder.without_decisions(constraints):
            groups = finder.group(copies)
        else:  # decisions part some copies, so other rows may stand for the documents now
            finder, every = search.finder, np.arange(rows.count)
            edges = (np.column_stack([every, it]) for it in (groups, decided.first))
            groups = components(rows.count, edges)
        jobs = pack_jobs(groups, copies, rows.sizes(), finder.vector_weight)
        return _link_rows(Search(run, rows, finder, constraints), copies, jobs, linkage)[0]


def find_pairs(run: Run) -> tuple[Pairs, Search]:
    """Find every matching pair. With a reference, `a` counts its rows and `b` the input's."""
    search, budget = hash_rows(run), run.pair_budget
    rows, finder, constraints = search.rows, search.finder, search.constraints
    copies = collapse(rows, run.keep, constraints, only_blocks=True)
    jobs = find_candidates(finder, copies)
    tied = tied_pairs(constraints, copies.references, budget) if constraints else NO_PAIRS
    if check := conflict_check(search):
        tied = np.concatenate([tied, check.identified_pairs()])
    tied_jobs = jobs_of_pairs(copies.first[tied], rows.sizes())
    wmd = _wmd_filter(search, copies, jobs, tied)
    work = wmd.match_documents if wmd else partial(match_documents, budget=budget)

    parts, total = [Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], 0
    for edges in verify(finder, jobs, work):
        parts.append(edges)
        budget.require(total := total + len(edges.scores))
    edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
    edges, held = pair_rows(edges, copies.first, copies.references, budget), UNCHECKED
    if constraints or check:
        tied_scores = np.concatenate([[], *verify(finder, tied_jobs, score_visited_pairs)])
        edges, is_match = constrain_pairs(
            edges, Edges(tied[:, 0], tied[:, 1], tied_scores), constraints, rows.count
        )
        if check:
            edges, held = check.without_conflicts(copies, edges, is_match)
    a, b, scores = edges

    distances = wmd.distances(copies.first[a], copies.first[b]) if wmd else None
    b, reference_ids = b - rows.offset, rows.reference and rows.reference.ids
    summary = search.summary(pairs=len(scores)) | held | describe_pairs(search, a, b)
    return Pairs(a, b, scores, distances, rows.input.ids, summary, reference_ids), search


def find_groups(run: Run) -> tuple[Array, Search]:
    """Return each row's group, named by its lowest row, so that no match lies in two groups.

    Texts, decisions and identifiers join rows, and only blocks keep them apart, so no pair need be
    listed. If the user asks for a check of conflicts, which chains cannot follow, they all are.
    Keys are left to the caller.
    """
    if run.options.conflicts == "check":
        found, search = find_pairs(run)
        return components(search.rows.count, [np.column_stack([found.a, found.b])]), search
    search = hash_rows(run)
    rows, finder, constraints = search.rows, search.finder, search.constraints
    copies = collapse(rows, run.keep, constraints, only_blocks=True)
    jobs = find_candidates(finder, copies)
    work: Work[Links] = partial(link, linkage="connected", budget=run.pair_budget)
    if wmd := _wmd_filter(search, copies, jobs, NO_PAIRS):
        work = wmd.within_distance(work)
    heads = [combine_links(copies, verify(finder, jobs, work))[0]]
    heads += [constraints.decided] if constraints else []
    edges = [np.column_stack([it[it >= 0], np.flatnonzero(it >= 0)]) for it in heads]
    if check := conflict_check(search):
        edges.append(check.identified)
    return components(rows.count, edges), search


def hash_rows(run: Run) -> Search:
    """Run the first pass, build the constraints, and warn of a reference that looks unsuitable."""
    finder = run.matcher.prepare(run.begin())
    rows, inputs = finder.rows, run.inputs
    constraints = Constraints.of(inputs.rules, rows.sides)
    run.keep.warn_of_unused_values(rows.input.scores)
    if rows.reference and is_blank(rows.reference.fingerprints).all() and not run.options.links:
        warn("`--against` holds no text, so nothing can match it.")
    if rows.reference and run.spec.method.is_jaccard:
        suggest_containment(rows.input, rows.reference)
    if inputs.reference and rows.input.scan:
        from docsim.duplicates.safety.joined_columns import warn_of_joined_reference

        warn_of_joined_reference(inputs.corpus, inputs.reference)
    return Search(run, rows, finder, constraints)


def conflict_check(search: Search) -> "ConflictCheck | None":
    """Return the search's check for conflicts, or None if its texts alone decide."""
    if not search.run.checks_conflicts():
        return None
    from docsim.duplicates.conflicts.check import ConflictCheck

    return ConflictCheck(search)


def _wmd_filter(search: Search, copies: Copies, jobs: list[Job], tied: Array) -> "WmdFilter | None":
    """Return the run's WMD filter, if it has one, for the documents of jobs and of `tied` rows."""
    run, documents = search.run, [copies.first[tied.ravel()], *(job.documents for job in jobs)]
    if run.wmd is None:
        return None
    return run.wmd.filter(search.rows, documents, run.pair_budget, run.executor.threads)


def _link_and_group(work: Work[Links], linkage: str, block: Block, job: Job) -> tuple[Links, Array]:
    return work(block, job), matching_groups(block, job, linkage)


def collapse(
    rows: RowStore,
    keep: KeepRule,
    constraints: Constraints | None = None,
    *,
    only_blocks: bool = False,
) -> Copies:
    """Order the rows by the keep rule, after those of the reference, and find their copies.

    Identical texts are copies unless constraints separate them. With `only_blocks`, as for pairs,
    keys and decisions do not count.
    """
    order = VisitOrder(keep, rows.input.scores, rows.offset + rows.settled)
    prints = rows.fingerprints()
    if constraints is None:
        return collapse_copies(prints, order, rows.references, rows.working_memory())
    prints, sets = within_classes(np.asarray(prints), constraints.blocks), constraints.only_blocks()
    if not only_blocks:
        visits = order.of(np.arange(len(prints)))
        sets = constraints.join(first_copies(prints, visits), visits)
        prints = within_classes(prints, sets.parents << 32)
    copies = collapse_copies(prints, order, rows.references, rows.working_memory())
    return copies._replace(sets=sets)


def find_candidates(finder: PairFinder, copies: Copies) -> list[Job]:
    """Group the documents that might match, and pack the groups into jobs."""
    return pack_jobs(finder.group(copies), copies, finder.rows.sizes(), finder.vector_weight)


def verify(finder: PairFinder, jobs: Sequence[Job], work: Work[Outcome]) -> Iterator[Outcome]:
    """Yield the outcome of `work` on each job, showing progress."""
    with stage("Verifying", sum(job.weight for job in jobs)) as advance:
        for job, outcome in zip(jobs, finder.verify(work, jobs), strict=True):
            yield outcome
            advance(job.weight)


def combine_links(copies: Copies, links_of_jobs: Iterable[Links]) -> tuple[Array, Array]:
    """Return the row that each input row duplicates, and their similarity; -1 and NaN if kept.

    A row names its first copy, unless a job links it to another row. To save memory, the targets
    overwrite the input's part of `copies.first`.
    """
    targets, references = copies.first[copies.references :], copies.references
    scores = np.ones(len(targets))
    for window in windows(len(targets)):
        own = targets[window]
        is_kept = own == numbered(window) if references is None else own >= references
        own[is_kept], scores[window][is_kept] = -1, np.nan
    for links in links_of_jobs:
        rows = links.rows - (references or 0)
        targets[rows], scores[rows] = links.targets, links.scores
    return targets, scores

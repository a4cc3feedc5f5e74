"""The stages of duplicate search, in order. They are the same on one machine and on many."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from docsim.cluster.constraints import Constraints, within_classes
from docsim.core.arrays import Array
from docsim.core.edges import Edges, require_room
from docsim.core.monitor import stage
from docsim.duplicates.backends import HashedRows, Outcome
from docsim.duplicates.candidates import (
    Copies,
    Job,
    VisitOrder,
    collapse_copies,
    first_copies,
    jobs_of_pairs,
    pack_jobs,
)
from docsim.duplicates.contamination import describe_pairs, describe_removals
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.pairs import (
    constrain_pairs,
    match_documents,
    pair_rows,
    score_visited_pairs,
    tied_pairs,
)
from docsim.duplicates.results import Duplicates, Pairs
from docsim.duplicates.row_arrays import RowArray, joined, numbered, windows
from docsim.duplicates.run import Run
from docsim.duplicates.safety import check_removals
from docsim.duplicates.verify.blocks import Block
from docsim.duplicates.verify.sweep import Links, link

_NO_PAIRS = np.empty((0, 2), np.int64)


def find_duplicates(run: Run, linkage: str) -> tuple[Duplicates, HashedRows]:
    """Which rows go, and the hashed rows, which can still give their texts and records."""
    # 1. Hash each text into a fingerprint, band keys and a sketch.
    hashed = run.hash()
    # 2. Collapse identical documents, so that a million copies cost what one does. Keys, blocks
    #    and decisions tie some rows together, and keep others apart.
    copies = collapse(hashed, run.keep, run.constraints)
    # 3. Find candidates: jobs of documents that might match each other.
    jobs = find_candidates(hashed, copies)
    # 4. Verify each job's candidates exactly, and 5. link its rows into clusters.
    wmd = run.wmd and run.wmd.filter(hashed, jobs, run.max_pairs, run.backend.threads)
    work = partial(wmd.link if wmd else partial(link, max_pairs=run.max_pairs), linkage=linkage)
    documents = copies.first[copies.references :].copy() if wmd else None
    targets, scores = combine_links(copies, verify(hashed, jobs, work))

    removed = targets[targets >= 0]
    distances = wmd.removal_distances(documents, targets) if wmd and documents is not None else None
    warnings = check_removals(run, hashed, targets, scores, linkage)
    summary = run.summary(
        hashed,
        kept=len(targets) - len(removed),
        removed=len(removed),
        clusters=len(np.unique(removed)),
    )
    summary |= describe_removals(hashed, copies, targets, run.constraints)
    summary["warnings"] = warnings
    reference_ids = hashed.reference and hashed.reference.ids
    return Duplicates(targets, scores, distances, hashed.input.ids, summary, reference_ids), hashed


def find_pairs(run: Run) -> tuple[Pairs, HashedRows]:
    """Every matching pair. With a reference, `a` counts its rows and `b` the input's."""
    hashed, constraints = run.hash(), run.constraints
    copies = collapse(hashed, run.keep, constraints, only_blocks=True)
    jobs = find_candidates(hashed, copies)
    max_pairs = run.max_pairs
    tied = tied_pairs(constraints, copies.references, max_pairs) if constraints else _NO_PAIRS
    tied_jobs = jobs_of_pairs(copies.first[tied], _sizes(hashed))
    wmd = run.wmd and run.wmd.filter(hashed, jobs + tied_jobs, max_pairs, run.backend.threads)
    work = wmd.match_documents if wmd else partial(match_documents, max_pairs=max_pairs)

    parts, total = [Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], 0
    for edges in verify(hashed, jobs, work):
        parts.append(edges)
        require_room(total := total + len(edges.scores), max_pairs)
    edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
    a, b, scores = pair_rows(edges, copies.first, copies.references, max_pairs)
    if constraints:
        tied_scores = np.concatenate([[], *verify(hashed, tied_jobs, score_visited_pairs)])
        a, b, scores = constrain_pairs(
            Edges(a, b, scores), Edges(tied[:, 0], tied[:, 1], tied_scores), constraints
        )

    distances = wmd.distances(copies.first[a], copies.first[b]) if wmd else None
    summary = run.summary(hashed, pairs=len(scores))
    b, reference_ids = b - (copies.references or 0), hashed.reference and hashed.reference.ids
    summary |= describe_pairs(hashed, a, b)
    return Pairs(a, b, scores, distances, hashed.input.ids, summary, reference_ids), hashed


def collapse(
    hashed: HashedRows,
    keep: KeepRule,
    constraints: Constraints | None = None,
    *,
    only_blocks: bool = False,
) -> Copies:
    """The rows in the order of the keep rule, after those of the reference, with their copies.

    Identical texts are copies unless constraints part them. For pairs, `only_blocks` do so.
    """
    references = len(hashed.reference.sizes) if hashed.reference else None
    order = VisitOrder(keep, hashed.input.scores, references or 0)
    prints = joined([side.fingerprints for side in (hashed.reference, hashed.input) if side])
    if constraints is None:
        return collapse_copies(prints, order, references, hashed.working_memory)
    prints, sets = within_classes(np.asarray(prints), constraints.blocks), constraints.only_blocks()
    if not only_blocks:
        visits = order.of(np.arange(len(prints)))
        sets = constraints.join(first_copies(prints, visits), visits)
        prints = within_classes(prints, sets.parents << 32)
    return collapse_copies(prints, order, references, hashed.working_memory)._replace(sets=sets)


def find_candidates(hashed: HashedRows, copies: Copies) -> list[Job]:
    return pack_jobs(hashed.group(copies), copies, _sizes(hashed), hashed.vector_weight)


def verify(
    hashed: HashedRows, jobs: Sequence[Job], work: Callable[[Block, Job], Outcome]
) -> Iterator[Outcome]:
    """The outcome of `work` on each job, with progress."""
    with stage("Verifying", sum(job.weight for job in jobs)) as advance:
        for job, outcome in zip(jobs, hashed.verify(work, jobs), strict=True):
            yield outcome
            advance(job.weight)


def combine_links(copies: Copies, links_of_jobs: Iterable[Links]) -> tuple[Array, Array]:
    """For each input row, the row that it duplicates and their similarity; -1 and NaN if kept.

    A row's first copy settles it, unless a job knows better. To save memory, the targets take the
    place of the input's part of `copies.first`.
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


def _sizes(hashed: HashedRows) -> RowArray:
    """Each row's bytes of text."""
    return joined([side.sizes for side in (hashed.reference, hashed.input) if side])

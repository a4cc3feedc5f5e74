"""The stages of duplicate search, in order. They are the same on one machine and on many."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from docsim.duplicates.copies import first_copies, is_blank
from docsim.duplicates.evidence import Evidence
from docsim.duplicates.hashed import Hashed, Outcome
from docsim.duplicates.jobs import Job, pack_jobs
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.linkage import link_components, link_directly
from docsim.duplicates.matches import TooManyMatchesError
from docsim.duplicates.pairing import Edges, match_documents, pair_rows
from docsim.errors import DataError
from docsim.runtime.arrays import Array
from docsim.runtime.monitor import stage

_PEAK_BYTES_A_PAIR = 80


def find_links(documents: Hashed, linkage: str, keep: KeepRule) -> tuple[Array, Array]:
    """For each input row, the row it duplicates (or -1) and their similarity (or NaN).

    With a reference, targets are rows of the reference.
    """
    references = _count_references(documents)
    # A row's first copy settles it, unless a job knows better.
    targets, jobs = _plan(documents, keep)
    rows = np.arange(len(targets))
    targets[targets == rows if references is None else targets >= references] = -1
    scores = np.where(targets < 0, np.nan, 1.0)

    connect = linkage == "connected" and references is None
    for links in _verify(documents, link_components if connect else link_directly, jobs):
        targets[links.rows], scores[links.rows] = links.targets, links.scores
    return targets[references:], scores[references:]


def find_edges(documents: Hashed, memory: int) -> Edges:
    """Every matching pair. With a reference, `firsts` are its rows and `seconds` the input's."""
    references, most = _count_references(documents), memory // _PEAK_BYTES_A_PAIR
    copy_of, jobs = _plan(documents, KeepRule())
    parts = [Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    try:
        total = 0
        for edges in _verify(documents, partial(match_documents, most=most), jobs):
            parts.append(edges)
            if (total := total + len(edges.scores)) > most:
                raise TooManyMatchesError
        edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
        edges = pair_rows(edges, copy_of, references, most)
    except TooManyMatchesError:
        raise DataError(
            f"There are too many pairs to hold in memory (room for {most:,}): n alike documents "
            "make n(n-1)/2. Use dedupe, whose clusters list each row once, or allow more memory."
        ) from None
    return edges._replace(seconds=edges.seconds - (references or 0))


def _plan(documents: Hashed, keep: KeepRule) -> tuple[Array, list[Job]]:
    """Each row's first-visited copy, and the jobs."""
    references = _count_references(documents)
    fingerprints, sizes = documents.input.fingerprints, documents.input.sizes
    order = keep.order(documents.input.scores, len(sizes)) + (references or 0)
    if documents.reference is not None:
        fingerprints = np.concatenate([documents.reference.fingerprints, fingerprints])
        order = np.concatenate([np.arange(len(documents.reference.sizes)), order])
        sizes = np.concatenate([documents.reference.sizes, sizes])
    copy_of = first_copies(fingerprints, order)
    distinct = np.flatnonzero((copy_of == np.arange(len(copy_of))) & ~is_blank(fingerprints))
    return copy_of, pack_jobs(documents.group(distinct), copy_of, order, sizes, references)


def _verify(
    documents: Hashed, work: Callable[[Evidence, Job], Outcome], jobs: list[Job]
) -> Iterator[Outcome]:
    with stage("Verifying", sum(job.weight for job in jobs)) as advance:
        for job, outcome in zip(jobs, documents.verify(work, jobs), strict=True):
            yield outcome
            advance(job.weight)


def _count_references(documents: Hashed) -> int | None:
    return None if documents.reference is None else len(documents.reference.sizes)

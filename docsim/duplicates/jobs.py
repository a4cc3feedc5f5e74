"""Packing groups of candidates into jobs, which need nothing from each other."""

from typing import NamedTuple

import numpy as np

from docsim.runtime.arrays import Array, offsets_from_sizes, slices_by_weight

JOB_BYTES = 1 << 21
_BYTES_A_DOCUMENT = 200  # its keys and lists weigh on a job as so much text would


class Job(NamedTuple):
    """Whole groups. Rows count through the reference, if there is one, and then the input."""

    documents: Array  # the first-visited row of each distinct document, ascending
    rows: Array  # every row that is one of these documents, in visiting order
    visits: Array  # for each of `rows`, its index in `documents`
    references: int | None  # rows below this are the reference's
    weight: int  # roughly its bytes of text


def pack_jobs(
    groups: Array, copy_of: Array, order: Array, sizes: Array, references: int | None
) -> list[Job]:
    """Jobs for every group of two or more distinct documents.

    Args:
        groups: each distinct document's group, by row.
        copy_of: each row's first-visited copy.
        order: all rows, in visiting order.
        sizes: each row's bytes of text.
        references: how many rows are the reference's. A group without both sides needs no job.
    """
    size = len(groups)
    group_of_row = groups[copy_of]
    is_wanted = np.bincount(groups, minlength=size) > 1
    if references is not None:
        is_wanted &= np.bincount(group_of_row[references:], minlength=size) > 0
        is_wanted[references:] = False  # a group is known by its lowest row

    rows = order[is_wanted[group_of_row[order]]]
    rows = rows[np.argsort(group_of_row[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(group_of_row[rows], prepend=-1, append=-1))
    weights = np.where(copy_of[rows] == rows, sizes[rows] + _BYTES_A_DOCUMENT, 0)
    group_offsets = offsets_from_sizes(weights)[starts]

    jobs = []
    for packed in slices_by_weight(group_offsets, JOB_BYTES) if len(rows) else []:
        own = rows[starts[packed.start] : starts[packed.stop]]
        documents = np.sort(own[copy_of[own] == own])
        weight = int(group_offsets[packed.stop] - group_offsets[packed.start])
        visits = np.searchsorted(documents, copy_of[own])
        jobs.append(Job(documents, own, visits, references, weight))
    return jobs

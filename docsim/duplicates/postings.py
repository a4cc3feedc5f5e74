"""Lists in which documents are filed, so that later ones can find their candidates."""

from typing import NamedTuple

import numpy as np

from docsim.duplicates.evidence import Evidence
from docsim.duplicates.prefixes import rare_members
from docsim.duplicates.sorting import sort_by_key
from docsim.runtime.arrays import Array

FILE, PROBE = 1, 2

# Prefixes pay once the buckets hold this many pairs for each shingle that they would have to rank.
_PAIRS_A_SHINGLE = 4


class Postings(NamedTuple):
    """A document has entries, each naming a list that it is filed in, probes, or both.

    Its band entries are `offsets[d]:offsets[d + 1]`. Where there are prefixes, those entries
    follow, at `offsets[n + d]:offsets[n + d + 1]`. Either kind leads to all its matches.
    """

    offsets: Array
    roles: Array  # by entry: FILE, PROBE, both or neither
    lists: Array  # by entry: where its list starts in `filed`
    lengths: Array  # by a list's start: how many documents it holds so far
    filed: Array
    skips: Array  # by place in `filed`: all after this earlier place are of one component
    last_asker: Array  # by document: the last query that met it


def build_postings(evidence: Evidence) -> Postings:
    """Empty lists for a job's documents."""
    documents, bands = evidence.keys.shape
    offsets = np.arange(documents + 1) * bands
    lists, sharers = _assign_lists(evidence.keys.ravel())
    roles = np.where(sharers > 1, np.uint8(FILE | PROBE), np.uint8(0))
    pairs = (sharers.sum(dtype=np.int64) - len(sharers)) // 2
    if not evidence.cosine and pairs > _PAIRS_A_SHINGLE * len(evidence.members):
        keys, in_tail, prefix_offsets = rare_members(evidence)
        # A member has a list of heads and one of tails; see `prefixes` for who looks where.
        prefix_lists, _ = _assign_lists(np.stack([keys, ~keys], axis=1).ravel())
        prefix_roles = np.array([[FILE | PROBE, PROBE], [PROBE, FILE]], np.uint8)[
            in_tail.view("u1")
        ]
        offsets = np.concatenate([offsets, len(lists) + 2 * prefix_offsets[1:]])
        roles = np.concatenate([roles, prefix_roles.ravel()])
        lists = np.concatenate([lists, prefix_lists + np.uint32(len(lists))])
    lengths, filed = np.zeros(len(lists), np.int32), np.empty(len(lists), np.int32)
    skips = np.empty(len(lists), np.int32)
    return Postings(offsets, roles, lists, lengths, filed, skips, np.full(documents, -1))


def _assign_lists(keys: Array) -> tuple[Array, Array]:
    """For each key: where the room for its list starts, and how many entries share that list."""
    entries, in_order = sort_by_key(keys, np.arange(len(keys), dtype=np.uint32)).T
    starts = np.flatnonzero(np.append(True, in_order[1:] != in_order[:-1]))
    sizes = np.diff(starts, append=len(keys))
    lists, sharers = np.empty_like(keys), np.empty_like(keys)
    lists[entries] = np.repeat(starts.astype(np.uint32), sizes)
    sharers[entries] = np.repeat(sizes.astype(np.uint32), sizes)
    return lists, sharers

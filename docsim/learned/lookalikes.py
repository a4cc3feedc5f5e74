"""Keeping look-alikes apart: twins, two flats of one house, two sizes of one product.

Such records agree in all but a few words, and so do duplicates with an outdated value. One pair
cannot tell which it is. The corpus can: where a field is noisy, many of its likely duplicates
conflict in it, and they show other signs that they were typed twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.grouping import components
from docsim.learned.fields import (
    EXTENDED,
    MISSING,
    REPLACED,
    RESPELLED,
    REWORDED,
    SAME,
    SWAPPED,
    Field,
    column_shares,
)

# So many of the likely duplicates, and this share of them, may be look-alikes in any corpus.
_LOOKALIKES, _LOOKALIKE_SHARE = 12, 0.01
_NOISY_SHARES = (0.1, 0.25)  # of a field's conflicts, for a `purity` of 0 and of 1
_MAX_EDITED_SHARE = 0.8  # a field that is edited more often is only formatted in two ways
_MAX_REPLACED_WEIGHT = 1 / 3
_MANY_COPIES, _LOG_ODDS_IN_CROWD = 20, 2
_MIN_TRUST = 0.3


class Noise(NamedTuple):
    """How often each field agrees and conflicts among likely duplicates."""

    agreements: Array
    conflicts: Array
    frequency: Array  # from 0 to 1: how far its noise is too common to be a few look-alikes
    purity: Array  # from 0 to 1: how far its conflicts look like noise, not like many look-alikes

    @staticmethod
    def of(fields: Sequence[Field], relations: Array) -> "Noise":
        """Count the `relations` of the fields of likely duplicates.

        Look-alikes are otherwise spelled alike, and differ in the same few fields. So a conflict
        looks like noise if it is a rewording, or its pair has an edited value too. It also does as
        far as conflicts are scattered: most fields have some, and this one is often spared.
        """
        is_conflict = relations >= SWAPPED
        conflicts = is_conflict.sum(axis=0)
        agreements = (relations != MISSING).sum(axis=0) - conflicts
        is_edited = np.isin(relations, (RESPELLED, EXTENDED))
        is_edited &= is_edited.sum(axis=0) <= _MAX_EDITED_SHARE * agreements
        is_retyped = is_edited.any(axis=1, keepdims=True)
        retyped = (is_conflict & (is_retyped | (relations == REWORDED))).sum(axis=0)
        compared = np.sort(conflicts[agreements + conflicts > 0])
        usual = compared[max(len(compared) // 2 - 1, 0)] if len(compared) else 0
        noise = np.minimum(retyped + agreements.clip(0, usual), conflicts)
        frequency = (noise / (_LOOKALIKES + _LOOKALIKE_SHARE * (agreements + conflicts))).clip(0, 1)
        spared = ((relations == SAME) & is_conflict.any(axis=1, keepdims=True)).sum(axis=0)
        scattered = np.maximum(agreements - conflicts, spared).clip(0, usual)
        share = (retyped + scattered + 1) / (conflicts + 1)
        purity = np.interp(share, _NOISY_SHARES, (0, 1)) * ~_tell_members_apart(fields, relations)
        return Noise(agreements, conflicts, frequency, purity)


class Guard(NamedTuple):
    """Corrects the scores of a corpus's pairs by its noise."""

    noise: Noise
    often_copied: Array  # the rows with so many plain duplicates that any slip is to be expected

    @staticmethod
    def of(noise: Noise, first: Array, second: Array, relations: Array) -> "Guard":
        """Find the crowds of copies among the pairs of rows that are likely or slips."""
        plain = np.column_stack([first, second])[(relations < SWAPPED).all(axis=1)]
        groups = components(plain.max(initial=0) + 1, [plain])
        return Guard(noise, np.flatnonzero(np.bincount(groups)[groups] > _MANY_COPIES))

    def corrected(
        self, log_odds: Array, first: Array, second: Array, relations: Array, is_slip: Array
    ) -> Array:
        """Multiply the probability of each look-alike by the trust in its swapped fields.

        In a crowd of copies no pair stands out, which makes the networks doubt them all. There, a
        swap is trusted, and a pair that differs only by a slip is a match.
        """
        is_crowded = np.isin(first, self.often_copied) | np.isin(second, self.often_copied)
        # A look-alike is seldom edited as well, and hardly ever reworded.
        frequency = least_of_swapped(self.noise.frequency, relations)
        frequency += _MIN_TRUST * np.isin(relations, (RESPELLED, EXTENDED)).any(axis=1)
        frequency[(relations == REWORDED).any(axis=1)] = 1
        trust = np.minimum(frequency, least_of_swapped(self.noise.purity, relations))
        trust = trust.clip(_MIN_TRUST)
        doubted = np.flatnonzero((trust < 1) & ~is_crowded)
        trust, odds_against = trust[doubted], np.exp(-log_odds[doubted].astype(float))
        corrected = np.where(is_crowded & is_slip, log_odds.clip(_LOG_ODDS_IN_CROWD), log_odds)
        corrected[doubted] = np.log(trust / (odds_against + 1 - trust)).round(5)
        return corrected


def least_of_swapped(by_field: Array, relations: Array) -> Array:
    """Return for each pair the least value of its swapped or replaced fields, or else 1."""
    least: Array = np.where(np.isin(relations, (SWAPPED, REPLACED)), by_field, 1).min(axis=1)
    return least


def _tell_members_apart(fields: Sequence[Field], relations: Array) -> Array:
    """Return a mask of the fields that tell the members of a group apart, as of a household.

    Noise does not replace several weighty columns in most duplicates, however they were typed.
    """
    is_replaced: Array = 2 * (relations == REPLACED).sum(axis=0) > len(relations)
    names = {field.name for field, replaced in zip(fields, is_replaced, strict=True) if replaced}
    is_weighty = column_shares(fields)[is_replaced].sum() > _MAX_REPLACED_WEIGHT
    return is_replaced & bool(is_weighty and len(names) > 1)

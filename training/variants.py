"""Corpora drawn from a labelled one: of any size, with few or many duplicates, or as two tables.

Where to cut depends on such things, and a set shows only one of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from random import Random

import numpy as np

from training.corpora import Corpus

_SIZES = (10_000, 3000, 1000, 300, 60, 12)  # the most rows
_MAX_CHARACTERS = 2_000_000
_DUPLICATED_SHARES = (0.04, 0.25, 1)
_PARTNERED_SHARES = (0.05, 0.15, 0.5, 1)
# Its right table lists many products twice, and the labels name only one of the listings.
_INCOMPLETE, _MIN_SHARE_OF_INCOMPLETE = "amazon-google", 0.5


def variants(name: str, corpus: Corpus) -> Iterator[Corpus]:
    """A public set at each size, with each share of duplicates and of rows with a partner."""
    random, length = Random(name), np.mean(list(map(len, corpus.texts)))
    for size in _SIZES:
        rows = min(size, max(int(_MAX_CHARACTERS / length), 600))
        for share in _DUPLICATED_SHARES if corpus.references is None else ():
            own = corpus if random.random() < 0.5 else replace(corpus, fields={})
            yield _thinned(own, random, rows, share)
        for share in _PARTNERED_SHARES if corpus.is_complete else ():
            if name != _INCOMPLETE or share >= _MIN_SHARE_OF_INCOMPLETE:
                yield as_two_tables(corpus, random, rows, share)


def as_two_tables(corpus: Corpus, random: Random, rows: int, share: float) -> Corpus:
    """Deal clusters out to two tables, so that about `share` of those that could be are in both."""
    one_to_one, left_share = random.random() < 0.65, random.choice([0.1, 0.5])
    stays_left, left, right = random.choice([left_share, 0.5, 1]), [], []
    for cluster in _shuffled_clusters(corpus, random):
        if len(left) + len(right) >= rows:
            break
        cut = (
            random.randint(1, len(cluster) - 1)
            if cluster[1:]
            else int(random.random() < left_share)
        )
        ours, theirs = cluster[:cut], cluster[cut:]
        if corpus.references is not None:
            ours = [row for row in cluster if row >= corpus.references]
            theirs = [row for row in cluster if row < corpus.references]
        if ours and theirs and random.random() > share:
            ours, theirs = (ours, []) if random.random() < stays_left else ([], theirs)
        left += ours[:1] if one_to_one else ours
        right += theirs[:1] if one_to_one else theirs
    return replace(corpus.as_tables(left, right), one_to_one=one_to_one)


def _thinned(corpus: Corpus, random: Random, rows: int, share: float) -> Corpus:
    """Draw clusters, and keep only one row of all but `share` of them."""
    largest, chosen = random.choice([2, 4, 30]), []
    for cluster in _shuffled_clusters(corpus, random):
        if len(chosen) < rows:
            size = largest if random.random() < share else 1
            chosen += cluster[: size if corpus.is_complete else rows // 20 + 1]
    return corpus.take(chosen)


def _shuffled_clusters(corpus: Corpus, random: Random) -> list[list[int]]:
    clusters: dict[int, list[int]] = {}
    for row in random.sample(range(len(corpus.labels)), len(corpus.labels)):
        clusters.setdefault(corpus.labels[row], []).append(row)
    return random.sample(list(clusters.values()), len(clusters))

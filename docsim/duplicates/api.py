"""`docsim.dedupe` and `docsim.pairs`."""

from os import PathLike
from typing import Any, Unpack

from docsim.duplicates.options import Matching
from docsim.duplicates.results import Duplicates, Pairs
from docsim.duplicates.run import Run
from docsim.io import ReadOptions


def dedupe(
    documents: Any,
    *,
    method: str = "jaccard",
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float = 0.99,
    seed: int = 1,
    linkage: str = "direct",
    keep: str = "first",
    against: Any = None,
    threads: int | None = None,
    memory: int | str | None = None,
    work_dir: str | PathLike[str] | None = None,
    **reading: Unpack[ReadOptions],
) -> Duplicates:
    """Find the rows that duplicate others.

    >>> texts = ["The red kite hunts at dawn.", "A heron waits.", "the RED kite hunts at dawn"]
    >>> result = dedupe(texts)
    >>> result.duplicate_of.tolist()
    [-1, -1, 0]
    >>> result.filter(texts)
    ['The red kite hunts at dawn.', 'A heron waits.']
    """
    matching = Matching.of(
        method=method, threshold=threshold, shingle=shingle, recall=recall, seed=seed
    )
    with Run(
        documents,
        matching,
        reading,
        against=against,
        keep=keep,
        threads=threads,
        memory=memory,
        work_dir=work_dir,
    ) as run:
        return run.dedupe(linkage)


def pairs(
    documents: Any,
    *,
    method: str = "jaccard",
    threshold: float | None = None,
    shingle: str = "auto",
    recall: float = 0.99,
    seed: int = 1,
    against: Any = None,
    threads: int | None = None,
    memory: int | str | None = None,
    work_dir: str | PathLike[str] | None = None,
    **reading: Unpack[ReadOptions],
) -> Pairs:
    """Find every pair of rows at or above the threshold. The options are those of `dedupe`."""
    matching = Matching.of(
        method=method, threshold=threshold, shingle=shingle, recall=recall, seed=seed
    )
    with Run(
        documents,
        matching,
        reading,
        against=against,
        threads=threads,
        memory=memory,
        work_dir=work_dir,
    ) as run:
        return run.pairs()

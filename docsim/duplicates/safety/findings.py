"""What the safety net's `checks` look at and find, and its `remedies` put into words."""

from collections.abc import Sequence
from typing import NamedTuple

from docsim.core.arrays import Array

# Under this probability, about one of the learned model's matches in four is no duplicate.
MIN_SURE_PROBABILITY = 0.7


class Removals(NamedTuple):
    """The removed rows and their kept rows, numbered through the reference and then the input."""

    kept: Array
    removed: Array
    similarity: Array
    is_inexact: Array  # whether the two texts differ in their words
    sizes: Array  # the bytes of both texts


class Finding(NamedTuple):
    """Some sampled matches that look wrong for one reason."""

    kind: str
    matches: list[int]  # positions in `Removals`; the first is the example
    sampled: int
    population: int
    example: tuple[str, str]  # the kept and the removed row's text or value
    columns: Sequence[str] = ()
    joined: Sequence[tuple[str, str]] = ()  # each match's texts with `columns` appended

"""Locality-sensitive hashing: hash families, banding, hash tables and forests.

Names load on first use, so one family does not pay for the others or for scikit-learn.

A family's `hashes` is the number of its hash functions, and its `seed` chooses them. `dimensions`
is the length of the vectors that it will hash.
"""

from typing import TYPE_CHECKING

from docsim.core.lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from docsim.lsh.banding import Bands, plan_bands, plan_near
    from docsim.lsh.family import Family
    from docsim.lsh.features import HashFeatures
    from docsim.lsh.hyperplane import Hyperplane, LearnedHyperplane
    from docsim.lsh.minhash import MinHash
    from docsim.lsh.minkowski import BitSampling, PStable, ShiftedGrid, Unary
    from docsim.lsh.tables import Forest, HashTables

__all__ = [
    "Bands",
    "BitSampling",
    "Family",
    "Forest",
    "HashFeatures",
    "HashTables",
    "Hyperplane",
    "LearnedHyperplane",
    "MinHash",
    "PStable",
    "ShiftedGrid",
    "Unary",
    "plan_bands",
    "plan_near",
]

_HOMES = {
    "Bands": "banding",
    "BitSampling": "minkowski",
    "Family": "family",
    "Forest": "tables",
    "HashFeatures": "features",
    "HashTables": "tables",
    "Hyperplane": "hyperplane",
    "LearnedHyperplane": "hyperplane",
    "MinHash": "minhash",
    "PStable": "minkowski",
    "ShiftedGrid": "minkowski",
    "Unary": "minkowski",
    "plan_bands": "banding",
    "plan_near": "banding",
}

__getattr__, __dir__ = _lazy_names(__name__, _HOMES)

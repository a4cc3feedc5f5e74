"""Locality-sensitive hashing: families of hashes, and the structures that search with them.

Names load on first use, so one family does not pay for the others or for scikit-learn.
"""

from typing import TYPE_CHECKING

from docsim.core.lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from docsim.lsh.banding import Bands, plan_bands
    from docsim.lsh.family import Family
    from docsim.lsh.features import HashFeatures
    from docsim.lsh.forest import Forest
    from docsim.lsh.grid import ShiftedGrid
    from docsim.lsh.hyperplane import Hyperplane
    from docsim.lsh.learned import LearnedHyperplane
    from docsim.lsh.minhash import MinHash
    from docsim.lsh.near import plan_near
    from docsim.lsh.sampling import BitSampling, Unary
    from docsim.lsh.stable import PStable
    from docsim.lsh.tables import HashTables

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
    "BitSampling": "sampling",
    "Family": "family",
    "Forest": "forest",
    "HashFeatures": "features",
    "HashTables": "tables",
    "Hyperplane": "hyperplane",
    "LearnedHyperplane": "learned",
    "MinHash": "minhash",
    "PStable": "stable",
    "ShiftedGrid": "grid",
    "Unary": "sampling",
    "plan_bands": "banding",
    "plan_near": "near",
}

__getattr__, __dir__ = _lazy_names(__name__, _HOMES)

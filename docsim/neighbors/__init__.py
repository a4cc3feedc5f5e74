"""Nearest neighbours among plain vectors, dense or sparse. Names load on first use."""

from typing import TYPE_CHECKING

from docsim.core.lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from docsim.neighbors.index import NeighborIndex
    from docsim.neighbors.results import Neighbors

__all__ = ["NeighborIndex", "Neighbors"]

__getattr__, __dir__ = _lazy_names(__name__, {"NeighborIndex": "index", "Neighbors": "results"})

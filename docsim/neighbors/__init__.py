"""Nearest neighbours among plain vectors, dense or sparse."""

from docsim.neighbors.index import NeighborIndex
from docsim.neighbors.results import Neighbors

__all__ = ["NeighborIndex", "Neighbors"]

"""Hyperplanes fitted to the data, by principal components and iterative quantisation (ITQ)."""

from typing import Any, Self

import numpy as np

from docsim.errors import DataError, UsageError
from docsim.lsh.chance import Chance
from docsim.lsh.hyperplane import Planes
from docsim.lsh.inputs import as_rows, dimensions, require_dimensions, take_columns
from docsim.lsh.projection import Directions
from docsim.runtime.arrays import Array
from docsim.runtime.checks import require_count
from docsim.runtime.rows import Rows

MOST_DIMENSIONS = 4096
_SAMPLE = 8192


class LearnedHyperplane(Planes):
    """Hyperplanes through the data's centre, which need fewer bits than random ones.

    `fit` takes up to 8,192 of the vectors, finds their principal components, and rotates those for
    `iterations` rounds so that the vectors lie far from the planes. More hashes than dimensions
    take several rotations. For cosine similarity, pass vectors of unit length.

    `collision_probability` takes the angle as seen from the centre. It is exact only when nothing
    is learned, with `iterations=0` and at least as many hashes as dimensions.

    >>> cone = np.random.default_rng(0).normal(10, 1, (1000, 32))
    >>> bits = LearnedHyperplane(16).fit(cone).hash(cone)
    >>> bool(abs(bits.mean(axis=0) - 0.5).max() < 0.1)
    True
    """

    def __init__(self, hashes: int, *, iterations: int = 30, seed: int = 1) -> None:
        self.hashes = require_count("hashes", hashes)
        self._iterations = require_count("iterations", iterations, least=0)
        self._seed = seed
        self._directions: Directions | None = None

    def fit(self, X: Any) -> Self:
        """Learn the planes from vectors of at most 4,096 dimensions."""
        rows, chance = as_rows(X), Chance(self._seed)
        if rows.size == 0 or dimensions(rows) > MOST_DIMENSIONS:
            raise DataError(
                f"Learning planes needs at least one vector, of at most {MOST_DIMENSIONS:,} "
                f"dimensions; got {rows.size:,} of {dimensions(rows):,}. "
                "Random hyperplanes take any."
            )
        sample = _dense(rows.take(chance.order(rows.size)[:_SAMPLE])).astype(np.float64)
        centre = sample.mean(axis=0)
        sample -= centre
        width = len(centre)
        if self._iterations == 0 and self.hashes >= width:
            normals = [chance.rotation(width) for _ in range(0, self.hashes, width)]
        else:
            axes, normals = _principal_axes(sample), []
            for done in range(0, self.hashes, width):
                leading = axes[:, : self.hashes - done]
                start = chance.rotation(leading.shape[1])
                normals.append((leading @ _quantise(sample @ leading, start, self._iterations)).T)
        return self._place(centre, np.concatenate(normals)[: self.hashes])

    def _place(self, centre: Array, normals: Array) -> Self:
        self._centre = np.asarray(centre, np.float32)
        self._normals = np.asarray(normals, np.float32).reshape(self.hashes, len(centre))
        self._directions = Directions(self._normals)
        return self

    def _centred(self, rows: Rows) -> Array:
        require_dimensions(rows, len(self._centre))
        return np.asarray(_dense(rows) - self._centre)

    def _heights(self, rows: Rows) -> Array:
        if self._directions is None:
            raise UsageError("These planes are not learned yet. Call fit(X) first.")
        return self._directions.project(self._centred(rows))


def _dense(rows: Rows) -> Array:
    return take_columns(rows, np.arange(dimensions(rows))) if rows.columns else rows.dense


def _principal_axes(centred: Array) -> Array:
    """As columns, widest first, each with a sign that does not depend on the solver."""
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return np.asarray(axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))]))


def _quantise(points: Array, rotation: Array, iterations: int) -> Array:
    """In turn: give each point its nearest corner of the cube, and turn the points towards them."""
    for _ in range(iterations):
        left, _, right = np.linalg.svd(points.T @ np.sign(points @ rotation))
        rotation = left @ right
    return rotation

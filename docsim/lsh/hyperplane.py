"""The hash families for the angle between vectors: random (SimHash) and learned hyperplanes."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from docsim.core.arrays import Array, Rows
from docsim.errors import DataError, UsageError, require_count, require_seed
from docsim.lsh.family import Perturbations, SplitMix64, in_blocks, pack_bits
from docsim.lsh.inputs import Matrix, as_rows, dimensions, require_dimensions, take_columns
from docsim.lsh.projection import Directions, gaussian_directions
from docsim.options import SEED

_MAX_DIMENSIONS = 4096
_SAMPLE = 8192


class Planes(ABC):
    """The base of families whose hashes tell on which side of a plane a vector lies."""

    hashes: int
    _gives_bits = True

    def hash(self, items: Matrix) -> Array:
        """Return the bits of an array or a sparse matrix, as uint8 of shape (vectors, hashes)."""
        return in_blocks(self._sides, as_rows(items), self.hashes).view(np.uint8)

    def sketch(self, items: Matrix, *, threads: int | None = None) -> Array:
        """Return the bits of `hash`, packed: hash `i` is bit `i % 64` of uint64 `i // 64`."""
        return in_blocks(
            lambda rows: pack_bits(self._sides(rows)), as_rows(items), self.hashes, threads
        )

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the chance that one bit agrees for two vectors at an angle, in radians."""
        return np.clip(1 - np.asarray(distance, float) / np.pi, 0, 1)

    def _sides(self, rows: Rows) -> Array:
        return self._heights(rows) > 0

    def _perturbations(self, items: Matrix) -> Perturbations:
        return Perturbations.from_heights(self._heights(as_rows(items)))

    @abstractmethod
    def _heights(self, rows: Rows) -> Array:
        """Return each row's signed distance from each plane, up to a scale for each plane."""


class Hyperplane(Planes):
    """The SimHash family: the sign of a vector's dot product with a random Gaussian direction.

    A row's bits depend on its values and the seed alone: not on its batch, the number of columns,
    or whether it is dense or sparse. No columns-by-hashes matrix is built for sparse input.

    >>> family = Hyperplane(1024)
    >>> first, second = family.hash([[1, 0], [1, 1]])
    >>> bool(abs((first == second).mean() - family.collision_probability(np.pi / 4)) < 0.05)
    True
    """

    def __init__(self, hashes: int, *, seed: int = SEED) -> None:
        self.hashes = require_count("hashes", hashes)
        self._directions = gaussian_directions(self.hashes, SplitMix64(seed))

    def _heights(self, rows: Rows) -> Array:
        return self._directions.project(rows)


class LearnedHyperplane(Planes):
    """Hyperplanes fitted by PCA and iterative quantisation (ITQ), which save bits over SimHash.

    The planes pass through the data's centre. `fit` finds the principal components of up to 8,192
    vectors, and rotates them for `iterations` rounds so that the vectors lie far from the planes.
    More hashes than dimensions take several rotations. For cosine similarity, pass unit vectors.

    `collision_probability` takes the angle as seen from the centre. It is exact only when nothing
    is learned, with `iterations=0` and at least as many hashes as dimensions.

    >>> cone = np.random.default_rng(0).normal(10, 1, (1000, 32))
    >>> bits = LearnedHyperplane(16).fit(cone).hash(cone)
    >>> bool(abs(bits.mean(axis=0) - 0.5).max() < 0.1)
    True
    """

    def __init__(self, hashes: int, *, iterations: int = 30, seed: int = SEED) -> None:
        self.hashes = require_count("hashes", hashes)
        self._iterations = require_count("iterations", iterations, least=0)
        self._seed = require_seed(seed)
        self._planes: CentredPlanes | None = None

    def fit(self, items: Matrix) -> Self:
        """Learn the planes from vectors of at most 4,096 dimensions."""
        self._planes = learn_planes(as_rows(items), self.hashes, self._iterations, self._seed)
        return self

    def _heights(self, rows: Rows) -> Array:
        if self._planes is None:
            raise UsageError("These planes are not learned yet. Call fit(items) first.")
        return self._planes._heights(rows)


class CentredPlanes(Planes):
    """Fitted hyperplanes through `centre`, each with its normal in a row of `normals`."""

    def __init__(self, centre: Array, normals: Array) -> None:
        self.hashes = len(normals)
        self.centre, self.normals = np.asarray(centre, np.float32), np.asarray(normals, np.float32)
        self._directions = Directions(self.normals)

    def centred(self, rows: Rows) -> Array:
        require_dimensions(rows, len(self.centre))
        return np.asarray(_dense(rows) - self.centre)

    def _heights(self, rows: Rows) -> Array:
        return self._directions.project(self.centred(rows))


def learn_planes(rows: Rows, hashes: int, iterations: int, seed: int) -> CentredPlanes:
    """Fit hyperplanes to a sample of `rows`, as `LearnedHyperplane` describes."""
    if rows.size == 0 or dimensions(rows) > _MAX_DIMENSIONS:
        raise DataError(
            f"Learning planes needs at least one vector, of at most {_MAX_DIMENSIONS:,} "
            f"dimensions; got {rows.size:,} of {dimensions(rows):,}. Random hyperplanes take any."
        )
    generator = SplitMix64(seed)
    sample = _dense(rows.take(generator.order(rows.size)[:_SAMPLE])).astype(np.float64)
    centre = sample.mean(axis=0)
    sample -= centre
    width = len(centre)
    if iterations == 0 and hashes >= width:
        normals = [generator.rotation(width) for _ in range(0, hashes, width)]
    else:
        axes, normals = _principal_axes(sample), []
        for done in range(0, hashes, width):
            leading = axes[:, : hashes - done]
            start = generator.rotation(leading.shape[1])
            normals.append((leading @ _quantise(sample @ leading, start, iterations)).T)
    return CentredPlanes(centre, np.concatenate(normals)[:hashes])


def _dense(rows: Rows) -> Array:
    return take_columns(rows, np.arange(dimensions(rows))) if rows.columns else rows.dense


def _principal_axes(centred: Array) -> Array:
    """Return the principal axes as columns, widest first, with solver-independent signs."""
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return np.asarray(axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))]))


def _quantise(points: Array, rotation: Array, iterations: int) -> Array:
    """Refine a rotation by ITQ: rotate the points towards their nearest corners of the cube."""
    for _ in range(iterations):
        left, _, right = np.linalg.svd(points.T @ np.sign(points @ rotation))
        rotation = left @ right
    return rotation

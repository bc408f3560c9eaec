"""Ways to draw a normal vector of mean zero, with a column for each draw."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.likelihood.linalg.batched import symmetric_root


class Sampler(Protocol):
    """A normal vector of mean zero."""

    @property
    def root(self) -> Matrix:
        """R, for which RR' is the covariance."""

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return some draws as columns."""


@dataclass(frozen=True, eq=False)
class Rooted:
    """A root times standard normals."""

    root: Matrix

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return some draws as columns."""
        return self.root @ rng.standard_normal((self.root.shape[1], count))


@dataclass(frozen=True, eq=False)
class Following:
    """`slopes` times a `leading` vector, plus a `local` one that is independent of it."""

    slopes: sparse.csr_array
    leading: Sampler
    local: Sampler

    @property
    def root(self) -> Matrix:
        """The roots of the two parts, side by side."""
        followed = self.slopes @ sparse.csr_array(self.leading.root)
        return sparse.hstack([followed, sparse.csr_array(self.local.root)], format="csr")

    def draw(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return some draws as columns."""
        return self.slopes @ self.leading.draw(rng, count) + self.local.draw(rng, count)


def root_in_any_units(covariance: FloatArray) -> FloatArray:
    """Return a root of one or a stack of covariances, by way of the correlations so that no variance swamps another."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))
    products = sd[..., :, None] * sd[..., None, :]
    correlations = np.divide(covariance, products, out=np.zeros_like(products), where=products > 0)
    return sd[..., :, None] * symmetric_root(correlations)


def root_by_blocks(covariance: sparse.csr_array) -> sparse.csr_array:
    """Return a root of a covariance that is block diagonal in some order. Blocks of one size are done together."""
    _, block_of_row = connected_components(covariance, directed=False)
    size_of_row = np.bincount(block_of_row)[block_of_row]
    root = sparse.csr_array(covariance.shape)
    for size in np.unique(size_of_row):
        of_size = np.flatnonzero(size_of_row == size)
        members = of_size[np.argsort(block_of_row[of_size], kind="stable")].reshape(-1, size)
        rows = np.repeat(members, size, axis=1).ravel()
        columns = np.tile(members, size).ravel()
        blocks = covariance[rows, columns].reshape(-1, size, size)
        root += sparse.csr_array((root_in_any_units(blocks).ravel(), (rows, columns)), covariance.shape)
    return root


def used_columns(matrix: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the columns of a matrix that have an entry, and the matrix with only those."""
    is_used = np.zeros(matrix.shape[1], dtype=bool)
    is_used[matrix.indices] = True
    used = np.flatnonzero(is_used)
    new_position = np.cumsum(is_used) - 1
    shape = (matrix.shape[0], len(used))
    return used, sparse.csr_array((matrix.data, new_position[matrix.indices], matrix.indptr), shape)

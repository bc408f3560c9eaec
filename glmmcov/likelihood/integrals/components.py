"""The effects as independent components, each a small dense problem, padded to one size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import summing

# Importance weights degenerate as the dimension grows, however good the proposal.
MAX_DIMENSION = 200
_MAX_ENTRIES = 20_000_000


class Components:
    """The connected components of the blocks, which cells tie together.

    A component has `n_effects` effects u, `dimension` standard normals v behind them, and
    `n_latent` latent numbers: one for each replicate of a non-normal term.
    """

    def __init__(self, design: Design, layout: Layout) -> None:
        self.layout, terms = layout, layout.terms
        self.distributions = [term.distribution for term in design.terms]
        starts = np.cumsum([0, *(term.n_blocks for term in terms)])
        linked = np.concatenate([start + term.block_of_cell for start, term in zip(starts, terms, strict=False)])
        graph = sparse.csr_array(
            (np.ones(len(linked)), (np.resize(linked[: layout.n_cells], len(linked)), linked)), (starts[-1],) * 2
        )
        self.count, labels = connected_components(graph, directed=False)
        self.of_cell = labels[terms[0].block_of_cell]
        self.by_component = summing(self.of_cell, self.count)
        self._labels = np.split(labels, starts[1:-1])
        columns = [
            term.width if term.structure.independent else item.n_columns
            for term, item in zip(terms, design.terms, strict=True)
        ]
        self._u, self.n_effects = self._places([term.width for term in terms])
        self._v, self.dimension = self._places(columns)
        self._x, self.n_latent = self._places([int(item is not None) for item in self.distributions])

    def _places(self, widths: Sequence[int]) -> tuple[list[IntArray], int]:
        """Return each block's places within its component, as (blocks, width) for each term, and the most used."""
        used, places = np.zeros(self.count, dtype=int), []
        for labels, width in zip(self._labels, widths, strict=True):
            order, counts = np.argsort(labels, kind="stable"), np.bincount(labels, minlength=self.count)
            rank = np.empty(len(labels), dtype=int)
            rank[order] = np.arange(len(labels)) - (np.cumsum(counts) - counts)[labels[order]]
            places.append((used[labels] + rank * width)[:, None] + np.arange(width))
            used += counts * width
        return places, int(used.max())

    def why_too_large(self) -> str | None:
        """Return why the components cannot be integrated by sampling, or None if they can."""
        if self.layout.dependent:
            return "Its replicates depend on each other, so they are not independent blocks."
        if self.dimension > MAX_DIMENSION:
            return (
                f"Its largest independent block has {self.dimension:,} effects, and sampling reaches {MAX_DIMENSION}."
            )
        if self.count * max(self.dimension, self.n_effects) ** 2 > _MAX_ENTRIES:
            return f"Its {self.count:,} independent blocks of up to {self.n_effects:,} effects are too many to hold."
        return None

    @cached_property
    def slot_of_effect(self) -> IntArray:
        """Each effect's place among (components × n_effects)."""
        pairs = zip(self._labels, self._u, strict=True)
        return np.concatenate([(labels[:, None] * self.n_effects + places).ravel() for labels, places in pairs])

    @cached_property
    def loadings(self) -> sparse.csr_array:
        """E, over the padded effects."""
        unpadded = self.layout.loadings
        return sparse.csr_array(
            (unpadded.data, self.slot_of_effect[unpadded.indices], unpadded.indptr),
            (unpadded.shape[0], self.count * self.n_effects),
        )

    @cached_property
    def _scatter_map(self) -> sparse.csr_array:
        shape, kinds = (self.count, 1, self.n_effects), np.arange(self.layout.n_cells)
        whole = replace(self.layout.terms[0], shape=shape, loadings=self.loadings, kind_of_cell=kinds)
        return self.layout.scatter_map(whole, whole, self.of_cell, self.count)

    @cached_property
    def active(self) -> FloatArray:
        """One for each v that is no padding, as (components, 1, dimension, 1)."""
        active = np.zeros((self.count, self.dimension))
        for labels, places in zip(self._labels, self._v, strict=True):
            active[labels[:, None], places] = 1.0
        return active[:, None, :, None]

    def padded(self, vectors: FloatArray) -> FloatArray:
        """Return an array with a row per effect as (components, n_effects, ...)."""
        out = np.zeros((self.count * self.n_effects, *vectors.shape[1:]))
        out[self.slot_of_effect] = vectors
        return out.reshape(self.count, self.n_effects, *vectors.shape[1:])

    def coefficients(self, effects: FloatArray) -> FloatArray:
        """Return (cells, strata × points, features) for effects of shape (components, strata, n_effects, points)."""
        by_slot = effects.swapaxes(1, 2).reshape(self.count * self.n_effects, -1)
        return (self.loadings @ by_slot).reshape(self.layout.n_cells, self.layout.n_features, -1).mT

    def collect(self, by_cell: FloatArray, strata: int) -> FloatArray:
        """Return the transpose of `coefficients`."""
        by_slot = self.loadings.T @ by_cell.mT.reshape(-1, by_cell.shape[1])
        return by_slot.reshape(self.count, self.n_effects, strata, -1).swapaxes(1, 2)

    def weights(self, by_cell: FloatArray) -> FloatArray:
        """Return A as (components, strata, n_effects, n_effects), given Σ wφφ' by cell and stratum."""
        strata = by_cell.shape[1]
        sums = self._scatter_map.T @ np.moveaxis(by_cell, 1, -1).reshape(-1, strata)
        return np.ascontiguousarray(
            np.moveaxis(sums.reshape(self.count, self.n_effects, self.n_effects, strata), -1, 1)
        )

    def _entries(self) -> Iterator[tuple[IntArray, IntArray, IntArray]]:
        for labels, rows, columns in zip(self._labels, self._u, self._v, strict=True):
            yield labels[:, None, None], rows[:, :, None], columns[:, None, :]

    def factor(self, covariances: Sequence[Covariance]) -> FloatArray:
        """Return Λ as (components, 1, n_effects, dimension)."""
        factor = np.zeros((self.count, self.n_effects, self.dimension))
        for covariance, at in zip(covariances, self._entries(), strict=True):
            factor[at] = np.tile(covariance.factor, (covariance.term.shape[0], 1, 1))
        return factor[:, None]

    @cached_property
    def to_user(self) -> FloatArray:
        """The map to the user's units, as (components, 1, n_effects, n_effects)."""
        basis = np.zeros((self.count, self.n_effects, self.n_effects))
        for term, labels, rows in zip(self.layout.terms, self._labels, self._u, strict=True):
            basis[labels[:, None, None], rows[:, :, None], rows[:, None, :]] = np.tile(
                term.basis_by_parts, (term.shape[0], 1, 1)
            )
        return basis[:, None]

    def pullback(self, covariances: Sequence[Covariance], grad_factor: FloatArray) -> FloatArray:
        """Return the gradient in each θ, given that in Λ as (components, n_effects, dimension)."""
        pairs = zip(covariances, self._entries(), strict=True)
        return np.concatenate([c.pullback(grad_factor[at].reshape(-1, *c.factor.shape).sum(axis=0)) for c, at in pairs])

    def latent_places(self) -> Iterator[tuple[int, IntArray, IntArray]]:
        """Yield each non-normal term, with its replicates' components and their places among the latent numbers."""
        for k, distribution in enumerate(self.distributions):
            if distribution is not None:
                yield k, self._labels[k], self._x[k][:, 0]

    def scale_and_shift(self, latent: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each effect's scale and its shift at a separation of one, for (components, n_latent, draws)."""
        scale = np.ones((self.count, self.n_effects, latent.shape[-1]))
        shift = np.zeros_like(scale)
        for k, labels, places in self.latent_places():
            own_scale, own_shift = self.distributions[k].scale_and_shift(latent[labels, places])  # type: ignore[union-attr]
            ones = linalg.solve_triangular(self.layout.terms[k].basis, np.ones(self.layout.terms[k].size))
            scale[labels[:, None], self._u[k]] = own_scale[:, None]
            shift[labels[:, None], self._u[k]] = own_shift[:, None] * ones[:, None]
        return scale, shift

    @cached_property
    def shifted_by(self) -> FloatArray:
        """Which separation shifts each effect, as zeros and ones of shape (components, n_effects, separations)."""
        terms = [
            term
            for term, distribution in zip(self.layout.terms, self.distributions, strict=True)
            if distribution and distribution.shift_variance
        ]
        marks = np.zeros((self.layout.n_effects, len(terms)))
        for column, term in enumerate(terms):
            marks[term.effects, column] = 1.0
        return self.padded(marks)

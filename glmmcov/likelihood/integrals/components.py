"""The effects as independent components, each a small dense problem, padded to one size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov.design import Design
from glmmcov.dist import Distribution
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.effects.covariance import Covariance

# Importance weights degenerate as the dimension grows, however good the proposal.
MAX_DIMENSION = 200
# A stack with one matrix for each component then takes 160 MB, and the sampler holds several.
_MAX_ENTRIES = 20_000_000


def _connected_blocks(layout: Layout) -> tuple[int, list[IntArray]]:
    """Return the number of components, and for each term the component of each of its blocks."""
    terms = layout.terms
    starts = np.cumsum([0, *(term.n_blocks for term in terms)])
    n_blocks = starts[-1]
    # Every cell ties its block in each term to its block in the first.
    blocks = np.concatenate([start + term.block_of_cell for start, term in zip(starts[:-1], terms, strict=True)])
    first_blocks = np.tile(blocks[: layout.n_cells], len(terms))
    graph = sparse.csr_array((np.ones(len(blocks)), (first_blocks, blocks)), (n_blocks, n_blocks))
    count, component_of_block = connected_components(graph, directed=False)
    return count, np.split(component_of_block, starts[1:-1])


class Components:
    """The connected components of the blocks, which cells tie together.

    A component has `n_effects` effects u, `dimension` standard normals v behind them, and
    `n_latent` latent numbers: one for each replicate of a non-normal term.
    """

    def __init__(self, design: Design, layout: Layout) -> None:
        self.layout = layout
        self.distributions = [term.distribution for term in design.terms]
        self.count, self._component_of_block = _connected_blocks(layout)
        self.of_cell = self._component_of_block[0][layout.terms[0].block_of_cell]
        self.by_component = summing(self.of_cell, self.count)

        effects_per_block = [term.width for term in layout.terms]
        normals_per_block = [
            laid_out.width if laid_out.structure.independent else term.n_columns
            for laid_out, term in zip(layout.terms, design.terms, strict=True)
        ]
        latent_per_block = [int(distribution is not None) for distribution in self.distributions]
        self._effect_places, self.n_effects = self._places(effects_per_block)
        self._normal_places, self.dimension = self._places(normals_per_block)
        self._latent_places, self.n_latent = self._places(latent_per_block)

    def _places(self, widths: Sequence[int]) -> tuple[list[IntArray], int]:
        """Return each block's places within its component, as (blocks, width) for each term, and the most used."""
        used = np.zeros(self.count, dtype=int)
        places = []
        for component, width in zip(self._component_of_block, widths, strict=True):
            # A block's rank is its number among the term's blocks in its component.
            order = np.argsort(component, kind="stable")
            counts = np.bincount(component, minlength=self.count)
            starts = np.cumsum(counts) - counts
            rank = np.empty(len(component), dtype=int)
            rank[order] = np.arange(len(component)) - starts[component[order]]
            first_place = used[component] + rank * width
            places.append(first_place[:, None] + np.arange(width))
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
        slots = []
        for component, places in zip(self._component_of_block, self._effect_places, strict=True):
            slots.append((component[:, None] * self.n_effects + places).ravel())
        return np.concatenate(slots)

    @cached_property
    def loadings(self) -> sparse.csr_array:
        """E, over the padded effects."""
        unpadded = self.layout.loadings
        columns = self.slot_of_effect[unpadded.indices]
        shape = (unpadded.shape[0], self.count * self.n_effects)
        return sparse.csr_array((unpadded.data, columns, unpadded.indptr), shape)

    @cached_property
    def _scatter_map(self) -> sparse.csr_array:
        """The map between the cells' weights and A. All terms pose as one, whose blocks are the components."""
        as_one_term = replace(
            self.layout.terms[0],
            shape=(self.count, 1, self.n_effects),
            loadings=self.loadings,
            kind_of_cell=np.arange(self.layout.n_cells),
        )
        return self.layout.scatter_map(as_one_term, as_one_term, self.of_cell, self.count)

    @cached_property
    def active(self) -> FloatArray:
        """One for each v that is no padding, as (components, 1, dimension, 1)."""
        active = np.zeros((self.count, self.dimension))
        for component, places in zip(self._component_of_block, self._normal_places, strict=True):
            active[component[:, None], places] = 1.0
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
        columns = np.moveaxis(by_cell, 1, -1).reshape(-1, strata)
        sums = (self._scatter_map.T @ columns).reshape(self.count, self.n_effects, self.n_effects, strata)
        return np.ascontiguousarray(np.moveaxis(sums, -1, 1))

    def _factor_entries(self) -> Iterator[tuple[IntArray, IntArray, IntArray]]:
        """Yield, for each term, the index of its blocks in a Λ of shape (components, n_effects, dimension)."""
        terms = zip(self._component_of_block, self._effect_places, self._normal_places, strict=True)
        for component, rows, columns in terms:
            yield component[:, None, None], rows[:, :, None], columns[:, None, :]

    def factor(self, covariances: Sequence[Covariance]) -> FloatArray:
        """Return Λ as (components, 1, n_effects, dimension)."""
        factor = np.zeros((self.count, self.n_effects, self.dimension))
        for covariance, entries in zip(covariances, self._factor_entries(), strict=True):
            n_replicates = covariance.term.shape[0]
            factor[entries] = np.tile(covariance.factor, (n_replicates, 1, 1))
        return factor[:, None]

    @cached_property
    def to_user(self) -> FloatArray:
        """The map to the user's units, as (components, 1, n_effects, n_effects)."""
        basis = np.zeros((self.count, self.n_effects, self.n_effects))
        terms = zip(self.layout.terms, self._component_of_block, self._effect_places, strict=True)
        for term, component, places in terms:
            n_replicates = term.shape[0]
            entries = (component[:, None, None], places[:, :, None], places[:, None, :])
            basis[entries] = np.tile(term.basis_by_parts, (n_replicates, 1, 1))
        return basis[:, None]

    def pullback(self, covariances: Sequence[Covariance], grad_factor: FloatArray) -> FloatArray:
        """Return the gradient in each θ, given that in Λ as (components, n_effects, dimension)."""
        gradients = []
        for covariance, entries in zip(covariances, self._factor_entries(), strict=True):
            by_replicate = grad_factor[entries].reshape(-1, *covariance.factor.shape)
            gradients.append(covariance.pullback(by_replicate.sum(axis=0)))
        return np.concatenate(gradients)

    def latent_places(self) -> Iterator[tuple[int, Distribution, tuple[IntArray, IntArray]]]:
        """Yield each non-normal term's position and distribution, and its index into (components, n_latent)."""
        for position, distribution in enumerate(self.distributions):
            if distribution is not None:
                yield position, distribution, (self._component_of_block[position], self._latent_places[position][:, 0])

    def scale_and_shift(self, latent: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each effect's scale and its shift at a separation of one, for (components, n_latent, draws)."""
        scale = np.ones((self.count, self.n_effects, latent.shape[-1]))
        shift = np.zeros_like(scale)
        for position, distribution, index in self.latent_places():
            term = self.layout.terms[position]
            replicate_scale, replicate_shift = distribution.scale_and_shift(latent[index])
            # A shift moves every effect alike in the user's units, so it needs a vector of ones in the internal ones.
            ones = linalg.solve_triangular(term.basis, np.ones(term.size))
            effects = (self._component_of_block[position][:, None], self._effect_places[position])
            scale[effects] = replicate_scale[:, None]
            shift[effects] = replicate_shift[:, None] * ones[:, None]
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

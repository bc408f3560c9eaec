"""Some terms' effects as one dense system, once all the others are integrated out."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.dependence.base import DependenceAt
from glmmcov.likelihood.effects.factorization import CANCELLED
from glmmcov.likelihood.effects.term_layout import TermLayout
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product


class TermSet:
    """Some terms whose effects stand one after another in a vector.

    Attributes
    ----------
    places
        Where each term stands in that vector.
    effects
        Where each of the vector's entries stands in u.
    """

    def __init__(self, terms: Sequence[TermLayout]) -> None:
        ends = [0, *accumulate(term.n_effects for term in terms)]
        self.terms = terms
        self.size = ends[-1]
        self.places = [slice(start, stop) for start, stop in pairwise(ends)]
        self.effects = np.concatenate([np.zeros(0, int), *(np.r_[term.effects] for term in terms)])

    def times(self, matrices: Sequence[FloatArray], columns: FloatArray) -> FloatArray:
        """Return some columns with each replicate's effects multiplied by its term's matrix."""
        out = np.empty(columns.shape)
        for term, at, matrix in zip(self.terms, self.places, matrices, strict=True):
            shape = (*term.shape, columns.shape[1])
            out[at].reshape(shape)[...] = product(matrix, columns[at].reshape(shape))
        return out

    def sandwich(self, left: Sequence[FloatArray], matrix: FloatArray, right: Sequence[FloatArray]) -> FloatArray:
        """Return L X R, for block-diagonal L and R that are given by term."""
        out = self.times(left, matrix)
        for term, at, by_parts in zip(self.terms, self.places, right, strict=True):
            rows = out[:, at].reshape(len(out), *term.shape)
            # With one part, all the rows share one matrix, and a single product serves.
            moved = product(rows, by_parts[0]) if len(by_parts) == 1 else product(rows[..., None, :], by_parts)
            out[:, at] = moved.reshape(len(out), -1)
        return out

    def diagonal_blocks(self, matrix: FloatArray) -> list[FloatArray]:
        """Return each term's diagonal blocks of a matrix."""
        found = []
        for term, at in zip(self.terms, self.places, strict=True):
            by_blocks = matrix[at, at].reshape((term.n_blocks, term.width) * 2)
            blocks = np.einsum("titj->tij", by_blocks)
            found.append(blocks.reshape(*term.shape, term.width).copy())
        return found


class DenseTerms:
    """J + Λ'ÃΛ, factored, where Ã is what the data say of these effects and J has each term's K⁻¹ ⊗ I.

    Its inverse is Σ, and Λ'ÃΛΣ = I − JΣ is the share of each effect that the data *resolve*.

    Attributes
    ----------
    logdet
        That of the system alone, without the terms' K.
    """

    def __init__(
        self,
        members: TermSet,
        information: FloatArray,
        roots: Sequence[FloatArray],
        inverse_roots: Sequence[FloatArray],
        dependences: Sequence[DependenceAt],
    ) -> None:
        self.members = members
        self.roots = roots
        self.inverse_roots = inverse_roots
        self.scaled = members.sandwich([root.mT for root in roots], information, roots)
        system = self.scaled.copy()
        for term, at, dependence in zip(members.terms, members.places, dependences, strict=True):
            rows, columns = term.prior_pattern
            system[at, at][rows, columns] += term.prior_entries(dependence)
        self.system = PositiveDefinite(system)
        self.largest = float(system.diagonal().max())
        self.logdet = self.system.logdet

    @cached_property
    def variance(self) -> FloatArray:
        """S = ΛΣΛ'."""
        return self.members.sandwich(self.roots, self.system.inverse, [root.mT for root in self.roots])

    @cached_property
    def _resolved_diagonal(self) -> FloatArray:
        """The resolved shares where J = I. The product cancels under large weights, and 1 − Σ under a small D."""
        direct = np.vecdot(self.scaled, self.system.inverse)
        return np.where(direct < CANCELLED, direct, 1 - self.system.inverse.diagonal())

    @cached_property
    def whole_p(self) -> FloatArray:
        """P(K ⊗ I) = Λ⁻ᵀ (Λ'ÃΛΣ) Λ⁻¹."""
        resolved = -self.system.inverse
        np.fill_diagonal(resolved, self._resolved_diagonal)
        for term, at in zip(self.members.terms, self.members.places, strict=True):
            if term.is_dependent:
                resolved[at] = self.scaled[at] @ self.system.inverse
        return self.members.sandwich([root.mT for root in self.inverse_roots], resolved, self.inverse_roots)

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of that."""
        members = self.members
        inverse = self.system.inverse
        blocks = members.diagonal_blocks(inverse)
        found = []
        for term, at, block, root in zip(members.terms, members.places, blocks, self.inverse_roots, strict=True):
            if term.is_dependent:
                resolved = self.scaled[at].reshape(*term.shape, -1) @ inverse[at].reshape(*term.shape, -1).mT
            else:
                resolved = -block
                np.einsum("...ii->...i", resolved)[...] = self._resolved_diagonal[at].reshape(term.shape)
            found.append(product(root.mT, product(resolved, root)))
        return found

    def pattern_traces(self, term: TermLayout) -> FloatArray:
        """Return the trace of Σ's block for each pair of a term's replicates that its K⁻¹ links."""
        at = self.members.places[self.members.terms.index(term)]
        rows, columns = term.prior_pattern
        return self.system.inverse[at, at][rows, columns].reshape(-1, term.size).sum(axis=1)

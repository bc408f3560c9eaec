"""Some terms' effects as one dense system, once all the others are integrated out."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.cov.serial import AR1Precision
from glmmcov.likelihood.effects.cells import TermLayout
from glmmcov.likelihood.linalg.batched import PositiveDefinite, product


class TermSet:
    """Some terms whose effects stand one after another in a vector, with any serial one last."""

    def __init__(self, terms: Sequence[TermLayout]) -> None:
        ends = [0, *accumulate(term.n_blocks * term.width for term in terms)]
        self.terms, self.size, self.places = terms, ends[-1], [slice(*pair) for pair in pairwise(ends)]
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
        for term, at, own in zip(self.terms, self.places, right, strict=True):
            rows = out[:, at].reshape(len(out), *term.shape)
            moved = product(rows, own[0]) if len(own) == 1 else product(rows[..., None, :], own)
            out[:, at] = moved.reshape(len(out), -1)
        return out

    def diagonal_blocks(self, matrix: FloatArray) -> list[FloatArray]:
        """Return each term's diagonal blocks of a matrix."""
        pairs = zip(self.terms, self.places, strict=True)
        views = ((term, matrix[at, at].reshape((term.n_blocks, term.width) * 2)) for term, at in pairs)
        return [np.einsum("titj->tij", view).reshape(*term.shape, term.width).copy() for term, view in views]


class DenseTerms:
    """J + Λ'ÃΛ, factored, where Ã is what the data say of these effects and J is I, or R⁻¹ ⊗ I for a serial term."""

    def __init__(
        self,
        members: TermSet,
        information: FloatArray,
        roots: Sequence[FloatArray],
        inverse_roots: Sequence[FloatArray],
        chain: AR1Precision | None,
    ) -> None:
        self.members, self.roots, self.inverse_roots, self.chain = members, roots, inverse_roots, chain
        self.scaled = members.sandwich([root.mT for root in roots], information, roots)
        system, diagonal = self.scaled.copy(), np.ones(members.size)
        self.chained, self.logdet = slice(members.size, members.size), 0.0
        if chain is not None:
            self.chained, size = members.places[-1], members.terms[-1].size
            diagonal[self.chained] = np.repeat(chain.bands[0], size)
            earlier = np.arange(self.chained.start, members.size - size)
            system[earlier, earlier + size] += np.repeat(chain.bands[1], size)
            self.logdet = size * chain.logdet
        np.einsum("ii->i", system)[...] += diagonal
        self.system, self.largest = PositiveDefinite(system), float(system.diagonal().max())
        self.logdet += self.system.logdet

    @cached_property
    def variance(self) -> FloatArray:
        """S."""
        return self.members.sandwich(self.roots, self.system.inverse, [root.mT for root in self.roots])

    @cached_property
    def _resolved_diagonal(self) -> FloatArray:
        """The diagonal of Λ'ÃΛΣ = I − JΣ. The first cancels where weights are large, and the other where D is small."""
        direct = np.vecdot(self.scaled, self.system.inverse)
        return np.where(direct < 1e-3, direct, 1 - self.system.inverse.diagonal())

    @cached_property
    def whole_p(self) -> FloatArray:
        """P(R ⊗ I)."""
        resolved = -self.system.inverse
        np.fill_diagonal(resolved, self._resolved_diagonal)
        resolved[self.chained] = self.scaled[self.chained] @ self.system.inverse
        return self.members.sandwich([root.mT for root in self.inverse_roots], resolved, self.inverse_roots)

    @cached_property
    def p_blocks(self) -> list[FloatArray]:
        """Each term's diagonal blocks of that."""
        members, inverse, found = self.members, self.system.inverse, []
        blocks = members.diagonal_blocks(inverse)
        for term, at, block, root in zip(members.terms, members.places, blocks, self.inverse_roots, strict=True):
            if at == self.chained:
                resolved = self.scaled[at].reshape(*term.shape, -1) @ inverse[at].reshape(*term.shape, -1).mT
            else:
                resolved = -block
                np.einsum("...ii->...i", resolved)[...] = self._resolved_diagonal[at].reshape(term.shape)
            found.append(product(root.mT, product(resolved, root)))
        return found

    def chain_traces(self) -> tuple[FloatArray, FloatArray]:
        """Return the traces of the inverse's blocks (t, t) and (t, t + 1) for the serial term."""
        own, size = self.system.inverse[self.chained, self.chained], self.members.terms[-1].size
        return own.diagonal().reshape(-1, size).sum(axis=1), own.diagonal(size).reshape(-1, size).sum(axis=1)

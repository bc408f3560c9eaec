"""Z, X and the map from θ to Λ as dense matrices. They are free of the response, so refits share them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from glmmcov._arrays import FloatArray
from glmmcov.design import Term
from glmmcov.design.matrices.basis import Basis
from glmmcov.design.matrices.model_matrix import ModelMatrix

# What is left of a term's column beside its earlier ones, below which it needs the general search's care.
_DEPENDENT = 1e-3


class DenseMatrices:
    """The terms' factors stand on the diagonal of one small matrix, which `spread` repeats over the replicates.

    Attributes
    ----------
    columns
        [Z, X] in the internal units.
    bases
        Each term's R, for which the user's effects are R times the internal ones.
    slot
        Each effect's row of the small matrix.
    jacobian
        The small Λ for each unit θ. Λ is linear in θ.
    projection, pattern
        The map from a small Λ back to θ, and the entries of the small D that θ can move.
    rows_of
        For each θ, the share of it that falls on each row.
    effects, slots
        Where each term stands among the effects, and in the small matrix.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a term's columns are nearly dependent, or its factor is not square.
    """

    def __init__(self, fixed: ModelMatrix, basis: Basis, terms: Sequence[Term]) -> None:
        self.terms, n, self.p = terms, fixed.n_rows, basis.size
        self.q, self.size = sum(term.n_replicates * term.size for term in terms), sum(term.size for term in terms)
        self.columns = np.zeros((n, self.q + self.p))
        self.columns[:, self.q :] = basis.narrow_columns(fixed).transposed(slice(None)).T @ basis.whitener
        self.bases, self.effects, self.slots, units = list[FloatArray](), list[slice](), list[slice](), []
        self.slot, block = np.empty((2, self.q), dtype=np.intp)
        for term in terms:
            size, first, start = term.size, *(own[-1].stop if own else 0 for own in (self.slots, self.effects))
            slots, effects = slice(first, first + size), slice(start, start + term.n_replicates * size)
            values = term.rows.matrix.transposed(slice(None)).T
            own = _basis(values, term.structure.invariance == "linear")
            places = start + size * term.rows.codes.astype(np.intp)[:, None] + np.arange(size)
            self.columns[np.arange(n)[:, None], places] = values @ own
            replicate, within = np.divmod(np.arange(effects.stop - start), size)
            self.slot[effects], block[effects] = first + within, start + replicate
            for theta in np.eye(term.structure.n_parameters(size)):
                if (factor := term.structure.factor(theta, size)).shape != (size, size):
                    raise np.linalg.LinAlgError("The factor is not square.")
                units.append(np.zeros((self.size, self.size)))
                units[-1][slots, slots] = factor
            self.bases.append(own)
            self.effects.append(effects)
            self.slots.append(slots)
        self.jacobian = np.array(units)
        self.flat_jacobian = self.jacobian.reshape(len(units), -1)
        squares = (self.jacobian**2).sum(axis=2)
        self.rows_of = squares / squares.sum(axis=1, keepdims=True)
        self.projection = self.flat_jacobian / squares.sum(axis=1, keepdims=True)
        self.pattern = 1.0 * (self.jacobian.any(axis=0) | self.jacobian.any(axis=0).T)
        self.replicates = np.bincount(self.slot)
        self._places, self._together = self.slot[:, None] * self.size + self.slot, 1.0 * (block[:, None] == block)

    def factor(self, theta: FloatArray) -> FloatArray:
        """Return the small Λ."""
        return theta.dot(self.flat_jacobian).reshape(self.size, self.size)

    def spread(self, small: FloatArray) -> FloatArray:
        """Return one or several small matrices over all the effects."""
        return small.reshape(*small.shape[:-2], -1).take(self._places, axis=-1) * self._together

    def collect(self, matrix: FloatArray) -> FloatArray:
        """Return the transpose of `spread`: the sums over the replicates of a matrix's diagonal blocks."""
        return np.bincount(self._places.ravel(), (matrix * self._together).ravel()).reshape(self.size, self.size)

    def tangents(self, factor: FloatArray) -> FloatArray:
        """Return dD/dθ over all the effects, with θ along the first axis."""
        half = self.jacobian @ factor.T
        return self.spread(half + half.mT)

    def through_chart(self, factor: FloatArray, slope: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ½ tr(G ∂D/∂θ) and ½ tr(G ∂²D/∂θ∂θ'), for a small symmetric G."""
        flat = self.flat_jacobian
        return flat.dot(slope.dot(factor).ravel()), flat.dot((slope @ self.jacobian).reshape(len(flat), -1).T)

    def nearest(self, variances: FloatArray) -> FloatArray:
        """Return θ for independent effects, given a variance for each row of the small matrix."""
        pairs = zip(self.terms, self.slots, strict=True)
        return np.concatenate([term.structure.fit(np.diag(variances[at])) for term, at in pairs])


def _basis(values: FloatArray, whitened: bool) -> FloatArray:
    gram = values.T @ values / len(values)
    upper, failed = lapack.dpotrf(gram, clean=1)
    if failed or not (upper.diagonal() ** 2 > _DEPENDENT**2 * gram.diagonal()).all():
        raise np.linalg.LinAlgError("The term's columns are nearly dependent.")
    return lapack.dtrtri(upper)[0] if whitened else np.eye(len(gram))


# A likelihood-ratio test refits two designs in turn.
dense_matrices = lru_cache(maxsize=2)(DenseMatrices)

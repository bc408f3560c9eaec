"""Z, X and the map from θ to Λ as dense matrices. They are free of the response, so refits share them."""

from collections.abc import Iterable, Sequence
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
    q, p, size
        The numbers of effects, of fixed effects, and of the small matrix's rows.
    columns
        [Z, X] in the internal units.
    bases
        Each term's R, for which the user's effects are R times the internal ones.
    slot, replicates
        Each effect's row of the small matrix, and each row's number of effects.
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
        self.terms = terms
        self.p = basis.size
        self.effects = _consecutive(term.n_replicates * term.size for term in terms)
        self.slots = _consecutive(term.size for term in terms)
        self.q = self.effects[-1].stop
        self.size = self.slots[-1].stop

        self.columns = np.zeros((fixed.n_rows, self.q + self.p))
        self.columns[:, self.q :] = basis.narrow_columns(fixed).transposed(slice(None)).T @ basis.whitener
        self.bases = [self._fill_columns(term, effects) for term, effects in zip(terms, self.effects, strict=True)]

        self.slot = np.empty(self.q, dtype=np.intp)
        block = np.empty(self.q, dtype=np.intp)  # a number that only the effects of one replicate share
        for term, effects, slots in zip(terms, self.effects, self.slots, strict=True):
            replicate, within = np.divmod(np.arange(effects.stop - effects.start), term.size)
            self.slot[effects] = slots.start + within
            block[effects] = effects.start + replicate
        self.replicates = np.bincount(self.slot)
        # For each pair of effects: its entry of the small matrix, and whether the two are of one replicate.
        self._places = self.slot[:, None] * self.size + self.slot
        self._together = 1.0 * (block[:, None] == block)

        self.jacobian = self._unit_factors()
        self.flat_jacobian = self.jacobian.reshape(len(self.jacobian), -1)
        squares_by_row = (self.jacobian**2).sum(axis=2)
        squared_norms = squares_by_row.sum(axis=1, keepdims=True)
        self.rows_of = squares_by_row / squared_norms
        self.projection = self.flat_jacobian / squared_norms  # least squares, since no two θ share an entry
        is_moved = self.jacobian.any(axis=0)
        self.pattern = 1.0 * (is_moved | is_moved.T)

    def _fill_columns(self, term: Term, effects: slice) -> FloatArray:
        """Write a term's columns of Z, and return its basis."""
        values = term.rows.matrix.transposed(slice(None)).T
        basis = _basis(values, whitened=term.structure.invariance == "linear")
        first_column = effects.start + term.size * term.rows.codes.astype(np.intp)
        rows = np.arange(len(values))
        self.columns[rows[:, None], first_column[:, None] + np.arange(term.size)] = values @ basis
        return basis

    def _unit_factors(self) -> FloatArray:
        """Return the small Λ for each unit θ."""
        found = []
        for term, slots in zip(self.terms, self.slots, strict=True):
            for theta in np.eye(term.structure.n_parameters(term.size)):
                factor = term.structure.factor(theta, term.size)
                if factor.shape != (term.size, term.size):
                    raise np.linalg.LinAlgError("The factor is not square.")
                small = np.zeros((self.size, self.size))
                small[slots, slots] = factor
                found.append(small)
        return np.array(found)

    def factor(self, theta: FloatArray) -> FloatArray:
        """Return the small Λ."""
        return theta.dot(self.flat_jacobian).reshape(self.size, self.size)

    def spread(self, small: FloatArray) -> FloatArray:
        """Return one or several small matrices over all the effects."""
        entries = small.reshape(*small.shape[:-2], -1)
        return entries.take(self._places, axis=-1) * self._together

    def collect(self, matrix: FloatArray) -> FloatArray:
        """Return the transpose of `spread`: the sums over the replicates of a matrix's diagonal blocks."""
        blocks = matrix * self._together
        return np.bincount(self._places.ravel(), blocks.ravel()).reshape(self.size, self.size)

    def tangents(self, factor: FloatArray) -> FloatArray:
        """Return dD/dθ = dΛ Λ' + Λ dΛ' over all the effects, with θ along the first axis."""
        half = self.jacobian @ factor.T
        return self.spread(half + half.mT)

    def through_chart(self, factor: FloatArray, slope: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ½ tr(G ∂D/∂θ) and ½ tr(G ∂²D/∂θ∂θ'), for a small symmetric G.

        Since Λ is linear in θ, they are tr(dΛ'GΛ) and tr(dΛ'G dΛ).
        """
        gradient = self.flat_jacobian.dot(slope.dot(factor).ravel())
        times_jacobian = (slope @ self.jacobian).reshape(len(self.jacobian), -1)
        return gradient, self.flat_jacobian.dot(times_jacobian.T)

    def nearest(self, variances: FloatArray) -> FloatArray:
        """Return θ for independent effects, given a variance for each row of the small matrix."""
        pairs = zip(self.terms, self.slots, strict=True)
        return np.concatenate([term.structure.fit(np.diag(variances[slots])) for term, slots in pairs])


def _consecutive(lengths: Iterable[int]) -> list[slice]:
    slices = []
    start = 0
    for length in lengths:
        slices.append(slice(start, start + length))
        start += length
    return slices


def _basis(values: FloatArray, whitened: bool) -> FloatArray:
    """Return the triangle that makes some columns orthonormal, or else the identity. They must not be dependent."""
    gram = values.T @ values / len(values)
    upper, failed = lapack.dpotrf(gram, clean=1)
    # A pivot is what is left of a column's square beside the earlier columns.
    if failed or not (upper.diagonal() ** 2 > _DEPENDENT**2 * gram.diagonal()).all():
        raise np.linalg.LinAlgError("The term's columns are nearly dependent.")
    return lapack.dtrtri(upper)[0] if whitened else np.eye(len(gram))


# A likelihood-ratio test refits two designs in turn.
dense_matrices = lru_cache(maxsize=2)(DenseMatrices)

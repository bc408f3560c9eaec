"""The directions in which D may move under a fitted structure, and under a null within it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import TINY, FloatArray, flat
from glmmcov.cov.spatial import departures_from_independence
from glmmcov.inference.covariance_tests.held_entries import entry_of, free_tangents, held_normals
from glmmcov.likelihood.effects.cells import TermLayout
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.linalg.batched import in_full
from glmmcov.likelihood.optimize.quantities import Parameter

#: Directions of D are taken this far inside its range, as a share of the noise, since at zero they vanish.
INSIDE = 0.03


Held = dict[Parameter, float]
# An eigenvalue of the products of unit rows below this is rounding error, so those rows repeat each other.
_REPEATED = 1e-11


def tangents_inside(covariance: Covariance, held: Held) -> FloatArray:
    """Return dD/dθ in full, just inside the structure's range; or its combinations that keep some held entries."""
    inside = covariance.off_boundary(INSIDE)
    return free_tangents(in_full(inside.dD_dtheta), _normals(held, inside.term.basis, inside.full_factor))


def _normals(held: Held, basis: FloatArray, factor: FloatArray) -> FloatArray:
    """Return `held_normals` for changes of D in an internal basis, at a factor in that basis."""
    if not held:
        return np.zeros((0, *basis.shape))
    users = basis @ factor
    matrix = users @ users.T
    # Just inside the range a correlation is not quite at its value, and the normal must fit the tangents there.
    there = {p: entry_of(p, matrix) if p.kind == "cor" else value for p, value in held.items()}
    return basis.T @ held_normals(there, matrix) @ basis


def orthonormal(rows: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return an orthonormal basis of some rows, and the combinations of them that give it."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), TINY)
    units = rows / lengths[:, None]  # a row of zeros, as that of a serial term's ρ, stays one
    spread, directions = np.linalg.eigh(units @ units.T)
    real = spread > _REPEATED
    combinations = (directions[:, real] / np.sqrt(spread[real])).T / lengths
    return combinations @ rows, combinations


@dataclass(frozen=True)
class Directions:
    """Orthonormal directions of a whitened D.

    Attributes
    ----------
    basis
        Those of the fitted structure, flattened.
    unwhitened
        The same, as changes of D in the fitted term's internal basis.
    allowed
        Those of the null, as combinations of `basis`.
    """

    basis: FloatArray
    unwhitened: FloatArray
    allowed: FloatArray

    @classmethod
    def of(cls, term: TermLayout, noise: float, null: Covariance, whitener: FloatArray, held: Held) -> "Directions":
        """Return those that keep the held entries, at a member of the null.

        The whitener is of the fitted term's internal effects.
        """
        change = linalg.solve_triangular(term.basis, null.term.basis)
        inside = np.hstack([change @ null.full_factor, INSIDE * noise * np.eye(term.size)])
        fitted = departures_from_independence(term.structure, inside @ inside.T)
        if fitted is None:
            fitted = in_full(Covariance.from_factor(term, inside, noise).dD_dtheta)
        fitted = free_tangents(fitted, _normals(held, term.basis, inside))
        basis, combinations = orthonormal(flat(whitener @ fitted @ whitener.T))
        allowed = flat(whitener @ change @ tangents_inside(null, held) @ change.T @ whitener.T) @ basis.T
        return cls(basis, np.tensordot(combinations, fitted, 1), orthonormal(allowed)[0])

    @property
    def df(self) -> int:
        """The number of directions that the null rules out."""
        return len(self.basis) - len(self.allowed)

    def split(self) -> tuple[FloatArray, FloatArray]:
        """Return the directions that the null estimates and those that it rules out, as matrices."""
        size = self.unwhitened.shape[-1]
        tested = linalg.null_space(self.allowed).T if len(self.allowed) else np.eye(len(self.basis))
        return (self.allowed @ self.basis).reshape(-1, size, size), (tested @ self.basis).reshape(-1, size, size)

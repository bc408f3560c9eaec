"""A pass over the rows, saved for when the rows are gone. Sums over the response and X are held only by effect."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, Matrix
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel
from glmmcov.likelihood.linalg.batched import by_replicate
from glmmcov.likelihood.rows.expansion import CrossProducts, DerivativeLevel, Sums


def _bases(layout: Layout, inverse: bool) -> sparse.csr_array:
    """Return the transposed bases of all the effects, or their inverse."""
    bases = (np.linalg.inv(term.basis).T if inverse else term.basis.T for term in layout.terms)
    return by_replicate((term.shape[0] for term in layout.terms), bases)


@dataclass(frozen=True, eq=False)
class SavedPass:
    """A working model's numbers, with whatever runs over the effects in the user's units."""

    loglik: float
    magnitude: float
    cell_weights: FloatArray
    fixed_weights: Matrix
    fixed_score: FloatArray
    cross: Matrix
    effect_score: FloatArray
    beta: FloatArray
    modes: list[FloatArray]
    tilt: tuple[FloatArray, FloatArray] | None

    @classmethod
    def of(cls, model: WorkingModel) -> "SavedPass":
        """Return the record of a model."""
        sums = model.sums
        to_user = _bases(model.problem.layout, inverse=True)
        return cls(
            loglik=sums.loglik,
            magnitude=sums.magnitude,
            cell_weights=sums.weights.cells,
            fixed_weights=sums.weights.fixed,
            fixed_score=sums.score,
            cross=to_user @ model.cross,
            effect_score=to_user @ model.effect_score,
            beta=model.position.beta,
            modes=model.problem.effects_to_user(model.position.effects),
            tilt=model.tilt,
        )

    def model(self, problem: Problem) -> WorkingModel:
        """Return the working model, on a design with one representative row for each cell."""
        cells = problem.layout.row_of_cell
        effects = problem.effects_from_user(self.modes)
        weights = CrossProducts(self.cell_weights[cells], np.zeros((0, 0)), self.fixed_weights)
        sums = Sums(DerivativeLevel.JOINT, self.loglik, self.magnitude, np.zeros(0), weights, self.fixed_score)
        tilt = self.tilt and (self.tilt[0], self.tilt[1][cells])
        return _RestoredModel(problem, sums, Coefficients(self.beta, effects, np.zeros_like(effects)), tilt, self)


@dataclass(frozen=True, eq=False)
class _RestoredModel(WorkingModel):
    """A working model whose sums over the effects come from a `SavedPass`, and not from sums by cell."""

    saved: Any = None

    @cached_property
    def cross(self) -> Matrix:
        return _bases(self.problem.layout, inverse=False) @ self.saved.cross

    @cached_property
    def effect_score(self) -> FloatArray:
        return _bases(self.problem.layout, inverse=False) @ self.saved.effect_score


@dataclass(frozen=True, eq=False)
class SavedSums:
    """What inference needs of the rows at a fit's estimates.

    Attributes
    ----------
    linear
        A Gaussian model's pass at σ = 1.
    joint_errors
        What the function of that name gives, if a prediction depends on the family's parameters.
    variance_slopes
        What the function of that name gives, for a linear model with `dispformula=`.
    """

    laplace: SavedPass
    linear: SavedPass | None = None
    joint_errors: tuple[FloatArray, FloatArray] | None = None
    variance_slopes: tuple[FloatArray, FloatArray, FloatArray] | None = None

"""The graphical lasso, by proximal Newton steps in the precision matrix Φ.

scikit-learn's solver would serve only as the M-step of plain EM. With small cells that takes
thousands of steps, each of which would start the solver afresh, and it can neither hold a set of
links at zero nor keep a vanishing variance off zero. Here the same step takes the information that
the data really have. On known effects it is the usual graphical lasso, and the tests hold it to
scikit-learn's.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Generic, Self, TypeVar

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.likelihood.glasso.active_set import LassoModel
from glmmcov.likelihood.linalg.batched import symmetrised


class PrecisionObjective(ABC):
    """A log-likelihood as a function of Φ, for T replicates.

    Near `precision` it changes by −T/2 × (tr(EΔ) + ½ tr(QΔQΔ)), where E is `excess` and Q is `metric`.
    """

    precision: FloatArray
    value: float
    #: The error to expect in `value`.
    rounding: float
    replicates: int
    #: The largest diagonal that Φ may have, which keeps D positive definite.
    ceiling: FloatArray

    @property
    @abstractmethod
    def excess(self) -> FloatArray:
        """The effects' second moments less D."""

    @property
    @abstractmethod
    def metric(self) -> FloatArray:
        """The part of D that the data resolve: all of it, if the effects are known."""

    @abstractmethod
    def at(self, precision: FloatArray) -> Self:
        """Return the surface at another Φ, or raise LinAlgError if that is not positive definite."""

    def objective(self, penalties: FloatArray) -> float:
        """Return the value less the penalty, given the penalty on each entry."""
        return self.value - self.replicates / 2 * _norm(penalties, self.precision)

    @property
    def links(self) -> int:
        """The number of pairs with an entry in Φ."""
        return int(np.count_nonzero(np.triu(self.precision, 1)))

    def ascent(self, penalties: FloatArray, tolerance: float) -> Iterator["GlassoResult[Self]"]:
        """Yield each step's end, until one would gain less than `tolerance`. An infinite penalty rules a link out."""
        surface, steps, damping = self, 0, 1.0
        while damping < 1e12:
            goal, linear, square = _step(surface, penalties, damping)
            gain = (linear - damping * square / 2) * max(damping, 1.0)
            try:
                trial = surface.at(goal)
                rise = trial.objective(penalties) - surface.objective(penalties)
            except np.linalg.LinAlgError:
                rise = -np.inf
            if gain < tolerance or -surface.rounding < rise <= linear < surface.rounding:
                yield GlassoResult(trial if rise > -tolerance else surface, steps, gain, True)
                return
            if rise > 0:
                surface, steps = trial, steps + 1
                yield GlassoResult(surface, steps, gain, False)
            # The metric is an average over unequal replicates, so it is scaled to the curvature just seen.
            seen = 2 * (linear - rise) / square
            damping = float(np.clip(seen, damping / 1.5, 4 * damping)) if rise > 0 else 3 * damping
        yield GlassoResult(surface, steps, gain, False)

    def refined(self, penalties: FloatArray, tolerance: float, max_iterations: int) -> "GlassoResult[Self]":
        """Return the end of the ascent, or where it stands after `max_iterations`."""
        return deque(islice(self.ascent(penalties, tolerance), max_iterations), maxlen=1)[0]


AnySurface = TypeVar("AnySurface", bound=PrecisionObjective)


@dataclass(frozen=True)
class GlassoResult(Generic[AnySurface]):
    """Where a penalised search ended, and what a further step would gain."""

    surface: AnySurface
    iterations: int
    gain: float
    converged: bool


def covariance_factor(precision: FloatArray) -> FloatArray:
    """Return Λ with ΛΛ' = Φ⁻¹."""
    return linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0].T


def off_diagonal(penalty: float, size: int) -> FloatArray:
    """Return one penalty for every link, and none on the diagonal."""
    return np.where(np.eye(size, dtype=bool), 0.0, penalty)


class Moments(PrecisionObjective):
    """The normal log-likelihood of effects whose second moments are known."""

    def __init__(self, moments: FloatArray, replicates: int, precision: FloatArray | None = None) -> None:
        self.moments, self.replicates, self.ceiling = moments, replicates, 1e8 / np.diag(moments)
        self.precision = np.diag(1 / np.diag(moments)) if precision is None else precision
        self.factor = covariance_factor(self.precision)
        self.value = -replicates * float(np.log(np.diag(self.factor)).sum() + (moments * self.precision).sum() / 2)
        self.rounding = 1e-13 * replicates * len(moments)

    @cached_property
    def metric(self) -> FloatArray:
        """D."""
        return self.factor @ self.factor.T

    @property
    def excess(self) -> FloatArray:
        """The moments less D."""
        return self.moments - self.metric

    def at(self, precision: FloatArray) -> Self:
        """Return the surface at another Φ."""
        return type(self)(self.moments, self.replicates, precision)


def _norm(penalties: FloatArray, matrix: FloatArray) -> float:
    return float(penalties[matrix != 0] @ np.abs(matrix[matrix != 0]))


def _step(surface: PrecisionObjective, penalties: FloatArray, damping: float) -> tuple[FloatArray, float, float]:
    """Return the best Φ of the quadratic model, with the linear gain and the curvature on the way there."""
    factor, diagonal = covariance_factor(surface.precision), np.diag(surface.precision)
    # The curvature's last term is −tr(EΔVΔ), with V = D − Q. Only its convex part is kept.
    whitened = linalg.solve_triangular(factor, linalg.solve_triangular(factor, surface.excess).T)
    values, vectors = np.linalg.eigh(-whitened)
    convex_part = factor @ vectors * np.sqrt(np.maximum(values, 0))
    unit = np.sqrt(np.diag(surface.metric))
    units = np.outer(unit, unit)
    # A variance near zero has almost no information in Φ, so the diagonal moves by bounded factors.
    bounds = diagonal / 4 * unit**2, np.minimum(5 * diagonal, np.maximum(surface.ceiling, diagonal)) * unit**2
    metric, convex_part = symmetrised(surface.metric) / (2 * units), convex_part @ convex_part.T / units
    posterior_cov = factor @ factor.T / units - metric
    scale = damping * units
    model = LassoModel(
        surface.precision * units, surface.excess / scale, metric, convex_part, posterior_cov, penalties / scale, bounds
    )
    goal = model.minimum()
    change = goal - model.start
    square = float((change * model.times(change)).sum())
    linear = damping * (square / 2 - model.value(goal))
    return goal / units, surface.replicates / 2 * linear, surface.replicates / 2 * square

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

# The damping multiplies the model's curvature. At this size no step can be told from none, and the ascent gives up.
_MOST_DAMPING = 1e12
# After a gain it follows the curvature that was seen, but only within these factors, since one step says little.
_DAMPING_FALL = 1.5
_DAMPING_RISE = 4
# After a loss it rises by this factor.
_DAMPING_AFTER_LOSS = 3
# A variance near zero has almost no information in Φ, so one step moves the diagonal by at most these factors.
_DIAGONAL_FALL = 4
_DIAGONAL_RISE = 5
# A known effect's variance, given the others, stays above its own variance divided by this.
_CEILING = 1e8
# The rounding error of the log-likelihood, for each effect.
_ROUNDING = 1e-13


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
        surface = self
        steps = 0
        damping = 1.0
        while damping < _MOST_DAMPING:
            goal, linear, square = _step(surface, penalties, damping)
            # A damped step gains less than a plain one would by about that factor, which must not pass for the end.
            gain = (linear - damping * square / 2) * max(damping, 1.0)
            try:
                trial = surface.at(goal)
                rise = trial.objective(penalties) - surface.objective(penalties)
            except np.linalg.LinAlgError:
                rise = -np.inf
            is_lost_in_rounding = -surface.rounding < rise <= linear < surface.rounding
            if gain < tolerance or is_lost_in_rounding:
                yield GlassoResult(trial if rise > -tolerance else surface, steps, gain, True)
                return
            if rise > 0:
                surface = trial
                steps += 1
                yield GlassoResult(surface, steps, gain, False)
                # The metric is an average over unequal replicates, so it is scaled to the curvature just seen.
                # That is the damping for which rise = linear − damping × square / 2.
                seen = 2 * (linear - rise) / square
                damping = float(np.clip(seen, damping / _DAMPING_FALL, _DAMPING_RISE * damping))
            else:
                damping *= _DAMPING_AFTER_LOSS
        yield GlassoResult(surface, steps, gain, False)

    def refined(self, penalties: FloatArray, tolerance: float, max_iterations: int) -> "GlassoResult[Self]":
        """Return the end of the ascent, or where it stands after `max_iterations`."""
        results = islice(self.ascent(penalties, tolerance), max_iterations)
        (last,) = deque(results, maxlen=1)
        return last


AnySurface = TypeVar("AnySurface", bound=PrecisionObjective)


@dataclass(frozen=True)
class GlassoResult(Generic[AnySurface]):
    """Where a penalised search ended, and what a further step would gain."""

    surface: AnySurface
    iterations: int
    gain: float
    converged: bool


def covariance_factor(precision: FloatArray) -> FloatArray:
    """Return Λ with ΛΛ' = Φ⁻¹. It is L⁻ᵀ for Φ = LL', and so upper triangular."""
    inverse, _ = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=1)
    return inverse.T


def off_diagonal(penalty: float, size: int) -> FloatArray:
    """Return one penalty for every link, and none on the diagonal."""
    return np.where(np.eye(size, dtype=bool), 0.0, penalty)


class Moments(PrecisionObjective):
    """The normal log-likelihood of effects whose second moments are known."""

    def __init__(self, moments: FloatArray, replicates: int, precision: FloatArray | None = None) -> None:
        self.moments = moments
        self.replicates = replicates
        self.ceiling = _CEILING / np.diag(moments)
        self.precision = np.diag(1 / np.diag(moments)) if precision is None else precision
        self.factor = covariance_factor(self.precision)
        # The log-likelihood is −T/2 × (log|D| + tr(moments Φ)).
        half_logdet = np.log(np.diag(self.factor)).sum()
        self.value = -replicates * float(half_logdet + (moments * self.precision).sum() / 2)
        self.rounding = _ROUNDING * replicates * len(moments)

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
    """Return Σ penalty × |entry|. The zeros are left out, since their penalty may be infinite."""
    present = matrix != 0
    return float(penalties[present] @ np.abs(matrix[present]))


def _convex_part(excess: FloatArray, factor: FloatArray) -> FloatArray:
    """Return the positive part of −E, taken in the basis in which D = ΛΛ' is the identity."""
    half_whitened = linalg.solve_triangular(factor, excess)
    whitened = linalg.solve_triangular(factor, half_whitened.T)
    values, vectors = np.linalg.eigh(-whitened)
    root = factor @ vectors * np.sqrt(np.maximum(values, 0))
    return root @ root.T


def _step(surface: PrecisionObjective, penalties: FloatArray, damping: float) -> tuple[FloatArray, float, float]:
    """Return the best Φ of the quadratic model, with the linear gain and the curvature on the way there."""
    factor = covariance_factor(surface.precision)
    diagonal = np.diag(surface.precision)
    lowest = diagonal / _DIAGONAL_FALL
    highest = np.minimum(_DIAGONAL_RISE * diagonal, np.maximum(surface.ceiling, diagonal))

    # The model is in units in which Q has a unit diagonal. Dividing its linear terms by the damping damps it.
    unit = np.sqrt(np.diag(surface.metric))
    units = np.outer(unit, unit)
    damped_units = damping * units
    metric = symmetrised(surface.metric) / (2 * units)
    model = LassoModel(
        start=surface.precision * units,
        excess=surface.excess / damped_units,
        metric=metric,
        # The curvature's last term is −tr(EΔVΔ), with V = D − Q. Only its convex part is kept.
        convex_part=_convex_part(surface.excess, factor) / units,
        posterior_cov=factor @ factor.T / units - metric,
        penalties=penalties / damped_units,
        bounds=(lowest * unit**2, highest * unit**2),
    )
    goal = model.minimum()

    # The model's value is square / 2 − linear / damping, and the log-likelihood changes by −T/2 times such a value.
    change = goal - model.start
    square = float((change * model.times(change)).sum())
    linear = damping * (square / 2 - model.value(goal))
    half_replicates = surface.replicates / 2
    return goal / units, half_replicates * linear, half_replicates * square

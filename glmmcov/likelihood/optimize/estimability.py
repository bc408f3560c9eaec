"""The one rule for what the data cannot estimate, and the covariance of all that they can.

A direction in the parameters is *suspect* if one standard error along it is absurdly long. It is *flat* unless the
likelihood bears that error out, by falling as a parabola would. That tells a ridge, or an estimate on its way to
infinity, from a direction that is finite but steep, such as the slope of a covariate with one wild value.

The covariance is a generalised inverse of the information. Any such inverse gives the right error to a combination
that no flat direction moves, and no other combination has one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.likelihood.linalg.batched import cholesky_inverse
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

#: An error of more natural units than this is suspect. A search stops with about 1e-7 still to gain, so a runaway's
#: error is then some thousands of them.
LONG = 100.0
# Near zero a variance's parameter loses its curvature and is still bounded, so its error may be this much longer.
_LONGER_FOR_VARIANCES = 100.0
# A combination is suspect too if it has less than this share of its parts' information, which differences of a
# gradient can hardly resolve.
_COLLINEAR = 1e-5
# The information that every direction is lent, as a share of what would make it suspect. It keeps variances finite.
_FLOOR = 1e-6
# The likelihood is tried at this share of a standard error, where it should fall by 0.005, to within this factor.
_TRIAL = 0.1
_LEEWAY = 3.0
# A model may have hundreds of runaways. Once this many of the best-informed suspects are flat, so are the others.
_MOST_TRIALS = 4
# A parameter takes part in a ridge if it has more than this share of the ridge's squared length.
_PART = 1e-3
# The most natural units that a flat direction's nominal error is given. More would cost the other errors their digits.
_LONGEST = 1e4
# A suspect direction has a variance above one in the suspect units, which may be spread over ten parameters.
_DOUBTFUL_VARIANCE = 0.1


class Reach:
    """How far steps go, in natural units: by how much they move a covariance, or any row's linear predictor.

    This base class measures only the former, and takes every parameter after β for one of a covariance.

    Attributes
    ----------
    bounds
        The most that a unit step in each parameter can reach. It is zero for those that are never in doubt.
    of_variances
        Which parameters belong to a covariance.
    """

    def __init__(self, n_fixed: int, scales: FloatArray) -> None:
        self.bounds = np.append(np.zeros(n_fixed), 1 / scales / _LONGER_FOR_VARIANCES)
        self.of_variances = np.arange(len(self.bounds)) >= n_fixed

    def __call__(self, steps: FloatArray) -> FloatArray:
        """Return the reach of each column."""
        of_variances = self.of_variances
        return np.abs(self.bounds[of_variances, None] * steps[of_variances]).max(axis=0, initial=0.0)


@dataclass(frozen=True, eq=False)
class Estimability:
    """What the information at a maximum says of all the parameters.

    Attributes
    ----------
    finite
        Their covariance, with no variance along any flat direction.
    runaways
        The flat directions that leave every covariance as it is, a column for each, as long as its nominal error.
    ridges
        The others, along which variances trade off.
    on_ridge
        Which parameters take part in those.
    """

    finite: FloatArray
    runaways: FloatArray
    ridges: FloatArray
    on_ridge: BoolArray

    @property
    def covariance(self) -> FloatArray:
        """`finite` with the runaways' huge variances, so that code which overlooks them cannot take them as known."""
        return self.finite + self.runaways @ self.runaways.T if self.runaways.size else self.finite

    @property
    def flat(self) -> FloatArray:
        """The runaways, and then the ridges."""
        return np.hstack([self.runaways, self.ridges])


def estimability(
    point: Objective,
    model: QuadraticModel,
    reach: Reach | None = None,
    left_out: BoolArray | None = None,
    observed: bool = True,
) -> Estimability:
    """Return the covariance at a maximum, and its flat directions.

    Parameters
    ----------
    left_out
        The parameters after β that count as known. By default those on the boundary.
    observed
        Whether the model has the curvature of the point's own value. Only then can that be tried.
    """
    reach = reach or Reach(model.n_fixed, model.scales)
    free = ~(point.on_boundary if left_out is None else left_out)
    units = _suspect_units(model, reach)
    covariance = _floored_inverse(model, units, free)
    flat = np.zeros((len(units), 0))
    if in_doubt(covariance, units).any():
        floored = QuadraticModel(model.gradient, model.hessian - _FLOOR * np.diag(units**2), model.scales)
        with_floor = _floored_inverse(floored, units, free)
        suspects = _suspects(model, with_floor, units, reach)
        flat = _flat_among(point, suspects) if observed else suspects
        if flat.size:
            covariance = without_directions(with_floor, flat, units)
    runaways, ridges = _runaways_and_ridges(flat, units, reach)
    shares_of_ridges = ((units[:, None] * ridges) ** 2).sum(axis=1)
    on_ridge = shares_of_ridges > _PART
    # The restricted likelihood levels off as ρ nears 1. A ρ on that plateau is as good as on its boundary.
    if ridges.size and (on_plateau := free & on_ridge[model.n_fixed :] & _random_walks(point)).any():
        return estimability(point, model, reach, ~free | on_plateau, observed)
    finite = point.along_surface(point.along_surface(covariance).T)
    return Estimability(finite, runaways, ridges, on_ridge)


def _random_walks(point: Objective) -> BoolArray:
    """Return which parameters after β are the ρ of a term that is nearly a random walk."""
    marks = np.zeros(point.slices.size, dtype=bool)
    for covariance, at in point.placed_covariances():
        if isinstance(covariance.dependence, AutoregressionAt):
            marks[at.start + len(covariance.theta)] = covariance.dependence.is_near_random_walk
    return marks[point.n_fixed :]


def without_directions(covariance: FloatArray, directions: FloatArray, units: FloatArray) -> FloatArray:
    """Return PΣP' for the projection P that removes some directions. What they do not move keeps its variance."""
    duals = np.linalg.pinv(units[:, None] * directions) * units
    half = covariance - directions @ (duals @ covariance)
    whole = half - (half @ duals.T) @ directions.T
    return (whole + whole.T) / 2


def _own_information(model: QuadraticModel) -> FloatArray:
    """Return the information of each parameter after β on its own, with β following it; and zeros for β."""
    return np.append(np.zeros(model.n_fixed), np.abs(np.diag(model.information)) / model.scales**2)


def _suspect_units(model: QuadraticModel, reach: Reach) -> FloatArray:
    """Return units for the parameters in which no error of less than one can be suspect."""
    return np.maximum(reach.bounds / LONG, np.sqrt(_COLLINEAR * _own_information(model)))


def _floored_inverse(model: QuadraticModel, units: FloatArray, free: BoolArray) -> FloatArray:
    """Return (−H)⁻¹ over β and the free parameters, with no eigenvalue below the floor once β is eliminated.

    With C for β's information and S for the others' once β follows them by J, that is C⁻¹ + [J; I] S⁻¹ [J; I]'.
    """
    p = model.n_fixed
    scaling = 1 / (units[p:] * model.scales)[free]
    information = model.information[np.ix_(free, free)] * np.outer(scaling, scaling)
    root = np.zeros((len(free), len(information)))
    root[free] = _inverse_root(information) / units[p:][free, None]
    root = np.vstack([model.dbeta_dtheta @ root, root])
    covariance = root @ root.T
    covariance[:p, :p] += cholesky_inverse(model.factor)
    return covariance


def _inverse_root(information: FloatArray) -> FloatArray:
    """Return R with RR' the inverse of a symmetric matrix whose eigenvalues are raised to the floor."""
    identity = np.eye(len(information))
    try:
        np.linalg.cholesky(information - _FLOOR * identity)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(information)
        return vectors / np.sqrt(np.maximum(values, _FLOOR))
    return linalg.solve_triangular(np.linalg.cholesky(information), identity, lower=True).T


def in_doubt(covariance: FloatArray, units: FloatArray) -> BoolArray:
    """Return which parameters may take part in a suspect direction. So may one whose variance is NaN."""
    return ~(np.diag(covariance) * units**2 < _DOUBTFUL_VARIANCE)


def _suspects(model: QuadraticModel, covariance: FloatArray, units: FloatArray, reach: Reach) -> FloatArray:
    """Return the suspect directions, each one standard error long, with the best-informed first."""
    doubted = in_doubt(covariance, units)
    with_doubted = covariance[:, doubted] * units[doubted]
    variances, axes = np.linalg.eigh(units[doubted, None] * with_doubted[doubted])
    long = variances > 1
    # Each is the regression of all the parameters on a principal component of those in doubt.
    steps = with_doubted @ axes[:, long] / np.sqrt(variances[long])
    if not steps.size:
        return steps
    is_collinear = _COLLINEAR * (_own_information(model) @ steps**2) > 1
    # Parameters can be all but collinear and yet well known, as the variances of highly correlated visits are.
    is_loose = np.abs(steps[model.n_fixed :] / model.scales[:, None]).max(axis=0, initial=0.0) > 1
    return steps[:, (reach(steps) > LONG) | (is_collinear & is_loose)]


def _flat_among(point: Objective, suspects: FloatArray) -> FloatArray:
    """Return the suspects whose errors the likelihood does not bear out."""
    is_flat = np.ones(suspects.shape[1], dtype=bool)
    for position, step in enumerate(suspects.T):
        if is_flat[:position].sum() >= _MOST_TRIALS:
            break
        # One side may meet a wall, where a row that is predicted perfectly becomes impossible.
        is_flat[position] = not any(_falls_as_a_parabola(point, side * _TRIAL * step) for side in (1, -1))
    return suspects[:, is_flat]


def _falls_as_a_parabola(point: Objective, step: FloatArray) -> bool:
    """Return whether a step of t standard errors costs about t² / 2, beyond what the gradient explains."""
    there = point.moved(step)
    if there is None:
        return False
    fall = point.value + point.gradient @ step - there.value
    return bool(1 / _LEEWAY < fall / (_TRIAL**2 / 2) < _LEEWAY)


def _runaways_and_ridges(flat: FloatArray, units: FloatArray, reach: Reach) -> tuple[FloatArray, FloatArray]:
    """Split the span of the flat directions into the part that moves no covariance, and the rest."""
    if not flat.size:
        return flat, flat
    # An orthonormal basis in the suspect units, rotated so that the covariances' share of each vector is separate.
    _, triangle = np.linalg.qr(units[:, None] * flat)
    basis = flat @ np.linalg.inv(triangle)
    of_variances = (units[:, None] * basis)[reach.of_variances]
    shares, rotation = np.linalg.eigh(of_variances.T @ of_variances)
    basis = basis @ rotation
    ridges = basis[:, shares > _PART]
    runaways = basis[:, shares <= _PART] * ~reach.of_variances[:, None]
    if runaways.size:
        # Rounding leaves a trace of a runaway in what it does not move, and only its own error keeps that negligible.
        nominal_error = np.clip(reach(flat).min(), LONG, _LONGEST)
        runaways = runaways * nominal_error / reach(runaways)
    return runaways, ridges

"""The flat directions of `estimability` in the user's units, for every engine, and what rests on them."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, Matrix, dense
from glmmcov.design.matrices.basis import Basis
from glmmcov.engines.estimates import Estimates
from glmmcov.families import Family
from glmmcov.likelihood.laplace.location import steps_after_beta
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.reach import RowReach, examined, may_run_away
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel
from glmmcov.likelihood.linalg.batched import ridged_cholesky
from glmmcov.likelihood.optimize.estimability import Estimability, estimability, without_directions
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

# A quantity rests on the flat directions if they give it more than this share of its variance. One that they move at
# all has nearly all of it from them, and rounding gives any other about a millionth.
_SHARE = 0.01
# A variance of β is arbitrary if a flat direction can multiply it by the first. It is followed until that is the
# second, since only then does the change have no other part that matters.
_ARBITRARY = 10.0
_DOMINANT = 1e6
# Such a combination is given this many times the error that it happens to have.
_NOMINAL_ERRORS = 30.0
# A family's parameter, whose error is not at hand, is given this one on the scale of the link.
_NOMINAL_STEP = 1e3
# In natural steps, the distances at which that is tried. The first is short, for a dispersion of very few rows.
_DISTANCES = 0.05 * 2.0 ** np.arange(18)
# A step that costs more log-likelihood than this has left the flat direction, as it soon does on a curved ridge.
_STILL_FLAT = 1e-3
# The most directions that are worth following.
_MOST_DIRECTIONS = 20


def rests_on_flat(flat: FloatArray | None, rows: Matrix, variances: FloatArray) -> BoolArray:
    """Return which quantities have no finite error.

    Parameters
    ----------
    flat
        As `Estimates` has it.
    rows
        Each quantity's gradient in β, or in β and then in the family's search directions.
    variances
        Their variances by any method, against which rounding is judged.
    """
    if flat is None:
        return np.zeros(rows.shape[0], dtype=bool)
    return is_moved(dense(rows @ flat[: rows.shape[1]]), variances)


def is_moved(changes: FloatArray, variances: FloatArray) -> BoolArray:
    """Return `rests_on_flat`, given each quantity's change along the flat directions, which are the last axis."""
    return (changes**2).sum(axis=-1) > _SHARE * np.fmax(variances, 0.0)


def estimable_variances(flat: FloatArray | None, rows: Matrix, variances: FloatArray) -> FloatArray:
    """Return the variances, with infinity for the quantities that `rests_on_flat` finds."""
    return variances if flat is None else np.where(rests_on_flat(flat, rows, variances), np.inf, variances)


def coefficient_variances(estimates: Estimates, variances: FloatArray | None = None) -> FloatArray:
    """Return `estimable_variances` of the coefficients themselves; by default from the fit's own covariance."""
    variances = np.diag(estimates.vcov) if variances is None else variances
    if estimates.flat is None:
        return variances
    return np.where(is_moved(estimates.flat[: len(variances)], variances), np.inf, variances)


def reported_steps(point: LaplacePoint, steps: FloatArray) -> FloatArray:
    """Return some columns of steps as changes of the user's β, and then of the family in its search directions."""
    basis = point.problem.design.basis
    after_beta = steps_after_beta(basis, point.slices, steps)
    of_family = after_beta[len(after_beta) - len(point.family.parameters) :]
    return np.vstack([basis.to_user(steps[point.slices.fixed]), of_family])


def flat_fields(point: LaplacePoint, found: Estimability) -> dict[str, Any]:
    """Return the fields of `Estimates` that tell what runs away, and which of the family's parameters trade off."""
    runaways = reported_steps(point, found.runaways)
    ridges = reported_steps(point, found.ridges * found.on_ridge[:, None])
    flat = np.hstack([runaways, ridges[:, ridges.any(axis=0)]])
    if not flat.size:
        return {}
    names = (*point.problem.design.fixed.names, *(parameter.name for parameter in point.family.parameters))
    # The rows of `to_values` are the gradients of the named parameters.
    p = point.problem.design.fixed.n_columns
    to_values = np.eye(len(names))
    to_values[p:, p:] = point.family.search_basis
    covariance = reported_steps(point, reported_steps(point, found.covariance).T)
    is_named = rests_on_flat(runaways, to_values, ((to_values @ covariance) * to_values).sum(axis=1))
    return {
        "flat": flat,
        "separated": without_bystanders([n for n, named in zip(names, is_named, strict=True) if named]),
    }


def without_bystanders(names: list[str]) -> tuple[str, ...]:
    """Return the parameters that run away, without an intercept that only makes up for the others."""
    return tuple(name for name in names if name != "Intercept" or len(names) == 1)


def with_runaways(estimates: Estimates, point: LaplacePoint, found: Estimability) -> Estimates:
    """Return any engine's estimates with the flat directions of a Laplace point, and their nominal variance."""
    if not found.runaways.size:
        return estimates
    basis = point.problem.design.basis
    in_beta = found.runaways[point.slices.fixed]
    units = basis.largest_entries(point.problem.design.n_rows)
    moves_beta = np.abs(in_beta * units[:, None]).max(axis=0, initial=0.0) > point.fixed_scale
    internal = basis.from_user(basis.from_user(estimates.vcov).T)
    finite = without_directions(internal, in_beta[:, moves_beta], units)
    vcov = basis.covariance_to_user(finite + in_beta @ in_beta.T)
    return replace(estimates, vcov=vcov, vcov_root=None, **flat_fields(point, found))


def with_runaways_of(estimates: Estimates, point: LaplacePoint, model: QuadraticModel) -> Estimates:
    """Return the estimates of an engine that started from Laplace's maximum, with what runs away there."""
    return with_runaways(estimates, point, examined(point, model))


def with_separation(estimates: Estimates, model: WorkingModel, family: Family, beta: FloatArray) -> Estimates:
    """Return the estimates of an engine that maximises no likelihood, with what runs away at some β near a pass.

    Effects with a finite variance cannot make up for a coefficient, so the model without them has the same runaways.
    """
    problem = model.problem.observed()
    if not may_run_away(model, family):
        return estimates
    no_effects = problem.isotropic(0.0, model.sums)
    point = LaplacePoint.near(problem, family, no_effects, Coefficients.without_effects(beta, problem), distance=0.0)
    quadratic = QuadraticModel(point.gradient, point.approx_hessian, point.scales)
    all_but_beta = np.ones(len(point.scales), dtype=bool)
    return with_runaways(estimates, point, estimability(point, quadratic, RowReach(point), all_but_beta))


def with_arbitrary_errors(
    estimates: Estimates, basis: Basis, point: Objective, flat: FloatArray, covariance_of: Callable[[Any], FloatArray]
) -> Estimates:
    """Return REML estimates with no finite error for the combinations of β whose variance grows along a flat direction.

    A coefficient that absorbs a row, or a level, leaves nothing to tell that row's or level's variance from.

    Parameters
    ----------
    flat
        The flat directions in the point's parameters.
    covariance_of
        Gives β's internal covariance at any such point.
    """
    if not (flat.size and basis.size):
        return estimates
    root = ridged_cholesky(covariance_of(point))
    whitener = np.linalg.inv(root)

    def relative_covariance(there: Objective) -> FloatArray:
        return whitener @ covariance_of(there) @ whitener.T

    loose = []
    for direction in flat.T[:_MOST_DIRECTIONS]:
        step = direction / np.abs(direction[point.n_fixed :] / point.scales).max()
        loose += [_growing_axes(point, side * step, relative_covariance) for side in (1, -1)]
    if not (axes := np.hstack(loose)).size:
        return estimates
    in_beta = basis.to_user(root @ linalg.orth(axes, rcond=0.1)) * _NOMINAL_ERRORS
    columns = np.pad(in_beta, ((0, len(estimates.family.parameters)), (0, 0)))
    every = columns if estimates.flat is None else np.hstack([estimates.flat, columns])
    return replace(estimates, vcov=estimates.vcov + in_beta @ in_beta.T, vcov_root=None, flat=every)


def _growing_axes(point: Objective, step: FloatArray, relative_covariance: Callable[[Any], FloatArray]) -> FloatArray:
    """Return the axes on which β's covariance grows most, by multiples of a step that leave the likelihood flat."""
    growth, axes = np.linalg.eigh(relative_covariance(point))
    for distance in _DISTANCES:
        there = point.moved(distance * step)
        if there is None or abs(there.value - point.value) > _STILL_FLAT:
            break
        growth, axes = np.linalg.eigh(relative_covariance(there))
        if growth[-1] > _DOMINANT:
            break
    return axes[:, growth > max(_ARBITRARY, growth[-1] / np.sqrt(_DOMINANT))]


def without_errors_in(estimates: Estimates, predictors: Collection[str]) -> Estimates:
    """Return the estimates with all that some linear predictors hold flat, as when an infinite variance sets its scale.

    That is the coefficients of `ziformula=` for "zi", and β with any thresholds for every other name.
    """
    family = estimates.family
    has_beta = any(name != "zi" for name in predictors)
    prefixes = ("threshold: ",) * has_beta + ("zi: ",) * ("zi" in predictors)
    is_scaled = np.array([parameter.name.startswith(prefixes) for parameter in family.parameters], dtype=bool)
    in_family = _NOMINAL_STEP * np.linalg.inv(family.search_basis)[:, is_scaled]
    in_beta = np.diag(_NOMINAL_ERRORS * np.sqrt(np.diag(estimates.vcov)))[:, : None if has_beta else 0]
    columns = linalg.block_diag(in_beta, in_family)
    every = columns if estimates.flat is None else np.hstack([estimates.flat, columns])
    return replace(estimates, vcov=estimates.vcov + in_beta @ in_beta.T, vcov_root=None, flat=every)

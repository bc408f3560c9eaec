"""The conditional modes of the effects, by damped Newton steps on the penalised log-density."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_solve
from glmmcov.likelihood.rows.expansion import DerivativeLevel, Sums

# They shorten a step to 1e-12 of its length.
_HALVINGS = 40
# In natural units: the most that one step moves a coefficient, unless some coefficient is larger already.
_LONGEST_STRIDE = 5.0
# A step has overshot wildly if the log-density falls by this many times its own size. It is then cut to the stride that
# follows, in natural units, over which an exponential grows only sevenfold.
_WILD = 100.0
_SAFE_STRIDE = 2.0
# Steps this small that no longer shrink are rounding error.
_ROUNDING = 1e-5
# As shares of the log-density's magnitude: a loss that may be rounding, and a gain that cannot be told from it.
_HARMLESS_LOSS = 1e-13
_LEAST_GAIN = 1e-14
# Under separation each step gains a constant share of what is left, so there can be many.
_MOST_JOINT_STEPS = 200


@dataclass(frozen=True)
class Modes:
    """A position near the modes, the pass made there, and how far η would move in one more step.

    That is zero once only rounding error is left. `goal` is where the step would end.
    """

    model: WorkingModel
    factorization: Factorization
    remaining: float
    goal: Coefficients

    @property
    def position(self) -> Coefficients:
        """The pass's."""
        return self.model.position

    @property
    def sums(self) -> Sums:
        """The pass's."""
        return self.model.sums


def _advance(model: WorkingModel, family: Family, goal: Coefficients, depth: DerivativeLevel) -> WorkingModel:
    """Step towards a goal, halving the step until the penalised log-density does not fall."""
    problem = model.problem
    start = model.position
    magnitude = model.sums.magnitude
    share = 1.0
    if not family.normal:
        # A small level's first step can overshoot to where its weights vanish, and its next is then astronomical.
        longest = max(_LONGEST_STRIDE * problem.natural_unit(family), np.abs(start.beta).max(initial=0.0))
        share = longest / np.abs(goal.beta - start.beta).max(initial=longest)
    floor = model.penalised - _HARMLESS_LOSS * (magnitude + float(np.abs(start.scores) @ np.abs(start.effects)))
    for _ in range(_HALVINGS):
        found = WorkingModel.at(problem, family, start.towards(goal, share), depth)
        if found.penalised >= floor:
            return found
        share /= 2
        # Where an exponential has overshot this wildly, the next few halves would fail too.
        if found.sums.loglik < floor - _WILD * magnitude:
            stride = np.abs(goal.effects - start.effects).max(initial=0.0) / problem.natural_unit(family)
            share = min(share, _SAFE_STRIDE / max(stride, _SAFE_STRIDE))
    raise np.linalg.LinAlgError("No step raises the penalised likelihood.")


def _at_a_peak(problem: Problem, sums: Sums, covariances: Sequence[Covariance]) -> Factorization | None:
    """Return the factorization under the observed weights, or None if they make Newton's step lead downhill."""
    if problem.design.family.concave:
        return problem.factorize(sums, covariances)
    with suppress(np.linalg.LinAlgError):
        factorization = problem.factorize(sums, covariances)
        return factorization if np.isfinite(factorization.logdet) else None
    return None


def joint_mode(
    model: WorkingModel,
    covariances: Sequence[Covariance],
    factorization: Factorization,
    moving: BoolArray,
    d_beta: FloatArray,
) -> Coefficients:
    """Return a model's mode over the effects and some coordinates of β, after a change in the other coordinates."""
    point = WorkingPoint(model, covariances, factorization, held=model.position.beta)
    step = np.where(moving, 0.0, d_beta)
    gradient = point.fixed_gradient - point.beta_information @ step
    step[moving] = cholesky_solve(point.factor_over(moving), gradient[moving])
    return model.mode(factorization, step)


def pirls(
    problem: Problem,
    family: Family,
    covariances: Sequence[Covariance],
    start: Coefficients,
    tolerance: float,
    distance: float,
    max_steps: int = 30,
    depth: DerivativeLevel = DerivativeLevel.GRADIENT,
    sums: Sums | None = None,
    factorization: Factorization | None = None,
    moving: BoolArray | None = None,
) -> Modes:
    """Return the modes at a fixed β, with a pass of at least the given depth.

    Where the density is not concave the steps take Fisher's weights. The result always has the problem's own.

    Parameters
    ----------
    tolerance
        The largest change of η that may remain, in the link's natural units.
    distance
        How far the start is expected to be from the modes, in the same units.
    sums, factorization
        A pass at the start, and a factorization under these covariances there or nearby, if they were made already.
    moving
        The coordinates of β that move to their mode too.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the likelihood is not finite at the start, or the steps do not settle.
    """
    joint = moving is not None and bool(moving.any())
    least_depth = DerivativeLevel.JOINT if joint else DerivativeLevel.EFFECTS
    if sums is None:
        sums = problem.expand(family, start.beta, start.effects, depth if distance <= tolerance else least_depth)
    model = WorkingModel(problem, sums, start)

    def newton_step(model: WorkingModel, factorization: Factorization) -> Coefficients:
        if moving is None or not joint:
            return model.mode(factorization)
        return joint_mode(model, covariances, factorization, moving, np.zeros(len(moving)))

    last_length = np.inf
    # This is how far η has moved since the weights of the factorization.
    drift = distance**0.5 if factorization else np.inf
    only_rounding_is_left = False
    for _ in range(max_steps):
        sums = model.sums
        if not np.isfinite(sums.loglik):
            break
        # A pass that cannot be the last is steered by the factorization before it, if the weights have hardly moved.
        can_lag = sums.depth < depth and family.concave and not joint and distance * drift <= tolerance
        if factorization is None or not (can_lag or factorization.weights is sums.weights.cells):
            factorization = _at_a_peak(problem, sums, covariances)
            drift = 0.0
        if factorization is None:
            expected = WorkingModel.at(problem.for_steps(), family, model.position, least_depth)
            goal = newton_step(expected, problem.factorize(expected.sums, covariances))
            model = _advance(model, family, goal, least_depth)
            last_length = np.inf
            continue

        goal = newton_step(model, factorization)
        length = model.distance(goal, family)
        # A normal density's mode takes one step, so what is left is rounding, however small σ makes the unit.
        may_be_rounding = length < _ROUNDING or (family.normal and not problem.scoring)
        if may_be_rounding and length > last_length / 2:
            tolerance = max(_ROUNDING, 2 * length)
            only_rounding_is_left = True
        if length <= tolerance and sums.depth >= depth:
            return Modes(model, factorization, 0.0 if only_rounding_is_left else length, goal)

        # A step misses by its length times the drift of the weights, which tells whether the next pass is the last.
        last_length = length
        drift += length
        distance = length * drift
        model = _advance(model, family, goal, depth if distance <= 2 * tolerance else least_depth)
    raise np.linalg.LinAlgError("The modes of the effects were not found.")


def pirls_joint(
    family: Family,
    covariances: Sequence[Covariance],
    model: WorkingModel,
    enough: float,
    depth: DerivativeLevel = DerivativeLevel.JOINT,
) -> WorkingPoint:
    """Move β and u together, from a pass of joint depth, until a step is expected to gain less than `enough`.

    Returns the working model of the last pass, whose own mode is that further step.
    """
    for _ in range(_MOST_JOINT_STEPS):
        point = WorkingPoint(model, covariances)
        expected_gain = model.sums.loglik + point.gain - model.penalised
        if expected_gain < max(enough, _LEAST_GAIN * model.sums.magnitude):
            break
        model = _advance(model, family, point.position, depth)
    return point

"""The marginal log-likelihood at any engine's estimates, by adaptive quasi-Monte Carlo."""

from dataclasses import dataclass

import numpy as np

from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import laplace_point, marginal_loglik, open_problem, with_scales
from glmmcov.engines.sampling.monte_carlo import (
    MOST_WORK,
    Sampler,
    has_closed_form,
    power_of_two,
    seed_of,
    weight_doubts,
)
from glmmcov.errors import ModelError
from glmmcov.inference.parallel import Seed, require_count
from glmmcov.likelihood.integrals.components import Components
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.integrals.proposal import Parameters
from glmmcov.likelihood.laplace.problem import layout_of

# The Monte Carlo error to aim for. It moves a likelihood-ratio statistic by about a hundredth.
_TARGET = 0.005
# Points for each block: the range of the first try, and the most that the error may call for.
_FEWEST = 256
_USUAL = 4096
_MOST = 2**16
# With fewer than this, the groups of points that give the error would be too small.
_FEWEST_ALLOWED = 64
# An error that is too large multiplies the points by this, which at least halves it.
_GROWTH = 4
# The proposal for the latent numbers of a t or a mixture is learnt in this many rounds.
_LEARNING_ROUNDS = 2
# Rows times points in an evaluation of about half a second.
_QUICK = 15_000_000


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood that was found by sampling.

    Attributes
    ----------
    value : float
    se : float
        Its Monte Carlo error; zero where there is a closed form.
    points : int
        For each independent block.
    """

    value: float
    se: float
    points: int


def affordable_points(design: Design) -> int | None:
    """Return how many points score a fit in about half a second, or None if that is too few."""
    if has_closed_form(design) or design.residual:
        return _FEWEST
    if design.tally or design.smooths:
        return None
    count = min(power_of_two(_QUICK / 2 / design.n_rows), 4 * _USUAL)
    return count if count >= _FEWEST and Components(design, layout_of(design)).why_too_large() is None else None


def exact_loglik(design: Design, estimates: Estimates, points: int | None, seed: Seed) -> Likelihood:
    """Return the log-likelihood; by default with as many points as bring its error under 0.005."""
    if points is not None:
        require_count("points", points, _FEWEST_ALLOWED)
    if design.smooths and not design.family.normal:
        raise ModelError(
            "Sampling does not integrate over the coefficients of s(). fit.check() measures the error of Laplace's "
            "approximation, and a spline such as ns(x, df=4) can be sampled."
        )
    if design.residual or has_closed_form(design):
        return Likelihood(marginal_loglik(design, estimates), 0.0, 0)
    design.require_rows("Sampling")
    with open_problem(design) as problem:
        if reason := Components(design, problem.layout).why_too_large():
            raise ModelError(f"This model's likelihood cannot be found by sampling. {reason}")
        start = laplace_point(problem, with_scales(estimates))  # the proposals start from normal effects
        separations = [
            fitted.separation
            for fitted in estimates.terms
            if fitted.distribution and fitted.distribution.shift_variance
        ]
        at = Parameters(start.beta, start.covariances, np.array(separations), start.searched)
        sampler = Sampler(problem, PointSet("sobol", seed_of(seed)), start.working.model)
        for _ in range(_LEARNING_ROUNDS if sampler.components.n_latent else 0):
            sampler.learn(sampler.point(at, 2 * _FEWEST))

        count = power_of_two(points or np.clip(_QUICK / 4 / design.n_rows, _FEWEST, _USUAL))
        most = min(_MOST, MOST_WORK / 10 / design.n_rows)  # a tenth of what a whole fit may spend
        while True:
            point = sampler.point(at, count)
            if points or point.loglik_error <= _TARGET or _GROWTH * count > most:
                weight_doubts(point, point.posterior())
                return Likelihood(point.loglik, point.loglik_error, count)
            count *= _GROWTH

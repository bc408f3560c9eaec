"""Monte Carlo EM, with the sample size and the stop decided by ascent (Caffo, Jank & Jones 2005).

The missing data are the effects, standardised by their approximate posterior. That hides little
information, so EM is quick on large clusters and at a singular D, where it would otherwise crawl.
The M-step needs only a structure's factor, so it is the same for every structure and distribution.
"""

from dataclasses import dataclass

import numpy as np

from glmmcov._progress import tick
from glmmcov.design import Design
from glmmcov.engines.sampling.monte_carlo import (
    MOST_WORK,
    MonteCarloEngine,
    Sampler,
    SamplingResult,
    first_count,
    monte_carlo_error,
    too_noisy,
)
from glmmcov.likelihood.integrals.importance_sampling import CACHED_WEIGHTS, SampledPoint
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.integrals.proposal import GROUPS, Parameters
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

_MOST_DRAWS = 2**17
# An ascent counts as real if it exceeds this many of its Monte Carlo errors.
_CONFIDENCE = 1.0


@dataclass(frozen=True)
class MonteCarloEM(MonteCarloEngine):
    """Maximum likelihood by EM, with the E-step by importance sampling, and Louis's standard errors.

    Parameters
    ----------
    seed, progress
        As for `QuasiMonteCarlo`.
    tolerance : float, default 0.02
        The Monte Carlo error to aim for in each estimate, as a share of its standard error.
    max_iterations, threads
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "mcem", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.MonteCarloEM(tolerance=0.2, progress=False)).engine
    'mcem'
    """

    name = "mcem"

    def suits(self, design: Design) -> bool:
        """Return whether the effects are non-normal; otherwise `qmc` gives the same answer sooner."""
        return not design.has_normal_effects

    def _points(self, seed: int) -> PointSet:
        return PointSet("random", seed)

    def _search(self, sampler: Sampler, at: Parameters) -> SamplingResult:
        problem, seed = sampler.problem, sampler.points.seed
        first = count = first_count(problem)
        complete, iteration = None, 0
        while True:
            # E-step. The M-step below is generalised: a few Newton steps that raise Q.
            sampler.points = PointSet("random", seed + count)
            current = sampler.point(at, count)
            sampler.learn(current)
            most = min(_MOST_DRAWS, CACHED_WEIGHTS / sampler.components.count, MOST_WORK / current.work)
            if iteration >= self.max_iterations:
                error, failure = monte_carlo_error(current, current.hessian), "it reached max_iterations"
                break
            iteration += 1
            start = current.expectation(complete)
            start.guess = start.approx_hessian
            outcome = maximize(start, 1, self.tolerance**2 / 20, verify=False)
            at, gain = outcome.point.repivoted(), outcome.point.value
            stale = any(new is not old for new, old in zip(at.covariances, outcome.point.covariances, strict=True))
            complete = None if stale or (count == first and gain > 0.3) else outcome.model.hessian
            tick(f"{count:,} points")
            noise = _CONFIDENCE * _error_of_gain(outcome.point)
            if gain - noise > self.tolerance**2 / 2:
                continue
            # The ascent is lost in the noise. Stop if that noise is small enough, and otherwise draw more.
            can_grow = 2 * count <= most
            if gain + noise < 4 * self.tolerance**2 * len(current.scales) + 1e-3 or not can_grow:
                error = monte_carlo_error(current, current.hessian)
                left = QuadraticModel(current.gradient, current.hessian, current.scales).decrement
                if error <= self.tolerance or not can_grow:
                    if left > max(self.tolerance, error) ** 2 and gain > 0:
                        continue
                    failure = too_noisy(error, count)
                    break
            count *= 4 if 4 * count <= most and count < 2048 else 2
        return SamplingResult(
            current, current.hessian, error, iteration, "maximum likelihood (Monte Carlo EM)", failure
        )


def _error_of_gain(point: SampledPoint) -> float:
    """Return the Monte Carlo error of the gain in Q, from the spread of the independent groups."""
    deviations = point.gains - point.masses * point.gains.sum(axis=0)
    return float(np.sqrt((deviations**2).sum() * GROUPS / (GROUPS - 1)))

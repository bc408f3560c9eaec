"""Maximum likelihood by quasi-Monte Carlo (Chen, Fei & Pan 2015)."""

from dataclasses import dataclass

import numpy as np

from glmmcov._limits import require_count
from glmmcov._progress import tick
from glmmcov.design import Design
from glmmcov.engines.sampling.monte_carlo import (
    MOST_WORK,
    QUICK_WORK,
    MonteCarloEngine,
    Sampler,
    SamplingResult,
    collapsed,
    first_count,
    has_closed_form,
    monte_carlo_error,
    power_of_two,
    too_noisy,
)
from glmmcov.errors import FitError, require_choice
from glmmcov.likelihood.integrals.importance_sampling import SampledPoint
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.integrals.proposal import Parameters, Proposal
from glmmcov.likelihood.optimize.newton import maximize

_USUAL_POINTS, _MOST_POINTS, _PRIOR_POINTS = 4096, 2**17, 100_000
# Steps on one proposal, and the gain in log-likelihood beyond which it is adapted again before it is judged.
_STEPS, _FAR = 8, 0.1
# A log-likelihood from the prior's points that is this far from the adaptive one is not worth maximising.
_WAY_OFF = 10.0


@dataclass(frozen=True)
class QuasiMonteCarlo(MonteCarloEngine):
    """Has none of Laplace's bias, for independent blocks of up to 200 effects, normal or not.

    Parameters
    ----------
    seed : int or Generator, default 0
        The same seed gives the same fit.
    progress : bool, optional
        As for `Laplace`.
    points : int, optional
        For each block; Sobol's are rounded up to a power of two. By default their number grows
        until the Monte Carlo error is within `tolerance`.
    sequence : {"sobol", "sqrt"}
        Scrambled Sobol points, or the paper's multiples of the square roots of the primes.
    adaptive : bool, default True
        Whether the points follow each block's posterior. If false they come from the prior, as in
        the paper, and there are 100,000 by default.
    tolerance : float, default 0.02
        The Monte Carlo error to aim for in each estimate, as a share of its standard error.
    max_iterations, threads
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "qmc", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.QuasiMonteCarlo(tolerance=0.2, progress=False)).engine
    'qmc'
    """

    name = "qmc"

    points: int | None = None
    sequence: str = "sobol"
    adaptive: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("sequence", self.sequence, ("sobol", "sqrt"))
        if self.points is not None:
            require_count("points", self.points, 64)

    def suits(self, design: Design) -> bool:
        """Return whether there is an integral to improve on, and the rows are few enough for a quick fit."""
        count = design.fixed.n_columns + sum(term.structure.n_parameters(term.size) for term in design.terms)
        return not design.has_normal_effects or (not has_closed_form(design) and design.n_rows * count <= 50_000)

    def _points(self, seed: int) -> PointSet:
        return PointSet(self.sequence, seed, shifted=self.adaptive)

    def _scored(self, sampler: Sampler, point: SampledPoint) -> SampledPoint:
        return point if self._given() else super()._scored(sampler, point)

    def _given(self) -> int | None:
        given = self.points or (None if self.adaptive else _PRIOR_POINTS)
        return given and (power_of_two(given) if self.sequence == "sobol" else int(given))

    def _search(self, sampler: Sampler, at: Parameters) -> SamplingResult:
        ending = self._adaptive_search(sampler, at, self._given() if self.adaptive else None)
        count = self._given()
        if self.adaptive or count is None:
            return ending
        # Prior points are dear and noisy, so the adaptive fit supplies their start and their Hessian.
        proposal = Proposal(sampler.components, ending.point.at, None, sampler.points, count)
        point = SampledPoint(sampler.problem, proposal, ending.point.at, ending.hessian)
        if not abs(point.loglik - ending.point.loglik) < _WAY_OFF:
            raise FitError(collapsed(point.posterior(), count))
        outcome = maximize(point, min(self.max_iterations, 30), 1e-3, verify=False)
        error = monte_carlo_error(outcome.point, ending.hessian)
        failure = too_noisy(error, count) or ("" if outcome.converged else outcome.message)
        method = "maximum likelihood (quasi-Monte Carlo from the prior)"
        return SamplingResult(
            outcome.point, ending.hessian, error, ending.iterations + outcome.iterations, method, failure
        )

    def _adaptive_search(self, sampler: Sampler, at: Parameters, given: int | None) -> SamplingResult:
        first = count = min(first_count(sampler.problem), given or _MOST_POINTS)
        guess, iterations, repeats = None, 0, 0
        while True:
            start = sampler.point(at, count, guess)
            least = given or int(np.clip(power_of_two(QUICK_WORK / 2 / start.work), first, _USUAL_POINTS))
            most = given or int(np.clip(power_of_two(MOST_WORK / 2 / start.work), least, _MOST_POINTS))
            start.guess = start.approx_hessian
            outcome = maximize(start, min(_STEPS, self.max_iterations - iterations), 2e-5, verify=False)
            point, iterations = outcome.point, iterations + max(outcome.iterations, 1)
            sampler.learn(point)
            at, far = point.repivoted(), point.value - start.value > _FAR or not outcome.converged
            # A Hessian is cheap on few points, and wrong in another chart.
            stale = any(new is not old for new, old in zip(at.covariances, point.covariances, strict=True))
            guess = None if stale or (far and count < least) else outcome.model.hessian
            tick(f"{count:,} points")
            if iterations < self.max_iterations:
                repeats = repeats + 1 if far else 0
                if 0 < repeats < 4:
                    continue
                if count < least:
                    count, repeats = least, 0
                    continue
            error = monte_carlo_error(point, point.hessian)
            hopeless = any(covariance.runaway for covariance in point.covariances)
            if error <= self.tolerance or count >= most or iterations >= self.max_iterations or hopeless:
                arrived = outcome.converged or outcome.model.decrement < 1e-3
                failure = too_noisy(error, count) or ("" if arrived else outcome.message)
                return SamplingResult(
                    point, point.hessian, error, iterations, "maximum likelihood (quasi-Monte Carlo)", failure
                )
            guess = None if stale else point.hessian
            count, repeats = min(power_of_two(count * np.clip(min(error / self.tolerance, 4) ** 1.5, 2, 8)), most), 0

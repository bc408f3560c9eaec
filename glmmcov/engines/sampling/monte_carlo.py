"""What the engines that integrate by sampling share: their start, their proposals and their conclusion."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines.base import IterativeEngine
from glmmcov.engines.estimates import Estimates, Spread, TermEstimates
from glmmcov.engines.flat_directions import with_runaways_of
from glmmcov.engines.laplace import laplace_like
from glmmcov.engines.to_estimates import fixed_estimates, traced
from glmmcov.errors import FitError, ModelError
from glmmcov.likelihood.integrals.components import Components
from glmmcov.likelihood.integrals.importance_sampling import Posterior, SampledPoint
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.integrals.proposal import Parameters, Proposal
from glmmcov.likelihood.laplace.driver import initial_point, laplace_as_start
from glmmcov.likelihood.laplace.location import covariance_after_beta, reported_family
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem, layout_of
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.optimize.estimability import estimability
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

# With fewer effective points than this in some component, the estimate of its own error cannot be trusted.
_FEWEST_EFFECTIVE = 25
_NOISY_LOGLIK = 0.01
_BORROWED = "With so many parameters and rows, the standard errors use Laplace's information at these estimates."
# Rows times points in an evaluation of about a tenth of a second, and in one of about a minute.
QUICK_WORK, MOST_WORK = 1_500_000, 1_000_000_000


def has_closed_form(design: Design) -> bool:
    """Return whether there is nothing to integrate numerically."""
    return not design.terms or (design.family.normal and design.has_normal_effects)


def power_of_two(count: float) -> int:
    """Return the power of two at or above a count."""
    return 2 ** int(np.ceil(np.log2(count)))


def collapsed(posterior: Posterior, count: int) -> str:
    """Return the message for weights that a few points carry."""
    return (
        f"The importance weights have collapsed: in one block only {posterior.effective_points:.1f} of {count:,} "
        "points count, so the estimates are not reliable. Use more points and adaptive=True, or engine='laplace'."
    )


def weight_doubts(point: SampledPoint, posterior: Posterior) -> tuple[str, ...]:
    """Raise an error if the weights have collapsed. The prior's points were asked for as they are, so get a doubt."""
    count = point.proposal.count
    if posterior.effective_points >= min(_FEWEST_EFFECTIVE, count / 4):
        return ()
    if point.proposal.adaptive:
        raise FitError(collapsed(posterior, count))
    return (collapsed(posterior, count),)


class Sampler:
    """Makes proposals for one problem, each from the modes and latent moments that the last one left."""

    def __init__(self, problem: Problem, points: PointSet, model: WorkingModel) -> None:
        self.problem, self.points, self.model = problem, points, model
        self.components = Components(problem.design, problem.layout)
        self.latent: tuple[FloatArray, FloatArray] | None = None

    def proposal(self, at: Parameters, count: int) -> Proposal:
        """Return a proposal that is adapted to the posterior at some parameters."""
        factorization = self.problem.factorize(self.model.sums, at.covariances)
        start = self.model.mode(factorization, at.beta - self.model.position.beta)
        laplace = LaplacePoint.near(self.problem, at.family, at.covariances, start, 1e-3, 0.0, 500)
        laplace.searched, self.model = at.searched, laplace.working.model
        return Proposal(self.components, at, laplace, self.points, count, self.latent)

    def point(self, at: Parameters, count: int, guess: FloatArray | None = None) -> SampledPoint:
        """Return the estimate on a new proposal."""
        return SampledPoint(self.problem, self.proposal(at, count), at, guess)

    def learn(self, point: SampledPoint) -> None:
        """Aim later proposals at the latent numbers' posterior."""
        if self.components.n_latent:
            self.latent = point.posterior().latent


@dataclass(frozen=True)
class _Seeded:
    """Puts `seed` before `progress` among the positional arguments, which a dataclass orders by its bases."""

    seed: int | np.random.Generator | None = 0


@dataclass(frozen=True)
class MonteCarloEngine(IterativeEngine, _Seeded):
    """An engine that maximises an importance-sampling estimate of the likelihood."""

    non_normal = True

    progress: bool | None = None
    tolerance: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.tolerance, Real) and self.tolerance > 0):
            raise ModelError(f"tolerance= must be a positive number, not {self.tolerance!r}.")

    def why_not(self, design: Design) -> str | None:
        """Refuse components that are too large to integrate."""
        return None if has_closed_form(design) else Components(design, layout_of(design)).why_too_large()

    def _fit(self, design: Design, threads: int) -> Estimates:
        """Return the estimates, starting from Laplace's."""
        if has_closed_form(design):
            return laplace_like(self).fit(design)
        problem = Problem(design, threads)
        start = laplace_as_start(initial_point(problem), 200, 1e-7)[0]
        sampler = Sampler(problem, self._points(seed_of(self.seed)), start.point.working.model)
        ending = self._search(sampler, _first_parameters(sampler, start.point))
        estimates = _conclude(ending, self._scored(sampler, ending.point))
        return with_runaways_of(estimates, start.point, start.model) if start.converged else estimates

    def _scored(self, sampler: Sampler, point: SampledPoint) -> SampledPoint:
        """Return the estimate on more points if its value is noisy. The estimates need fewer than the value does."""
        affordable = power_of_two(10 * QUICK_WORK / point.work)
        count = min(max(4 * point.proposal.count, 4096), affordable)
        is_precise = point.loglik_error <= _NOISY_LOGLIK and sampler.points.sequence != "random"
        if is_precise or count <= point.proposal.count:
            return point
        sampler.points = PointSet("sobol", sampler.points.seed + 1)
        return sampler.point(point.at, count)

    def _points(self, seed: int) -> PointSet:
        raise NotImplementedError

    def _search(self, sampler: Sampler, at: Parameters) -> "SamplingResult":
        raise NotImplementedError


def seed_of(seed: int | np.random.Generator | None) -> int:
    """Return one number that fixes every point."""
    try:
        return int(np.random.default_rng(seed).integers(2**62))
    except (TypeError, ValueError) as error:
        raise ModelError(f"seed= must be a whole number or a Generator, not {seed!r}.") from error


def _first_parameters(sampler: Sampler, start: LaplacePoint) -> Parameters:
    """Return Laplace's estimates, moved off the boundary and shared out as each distribution needs."""
    covariances, separations = [], []
    for covariance, distribution in zip(start.covariances, sampler.components.distributions, strict=True):
        covariance = covariance.off_boundary(0.1) if covariance.rank < covariance.term.size else covariance
        if distribution is not None and distribution.shift_variance:
            # At no separation its gradient vanishes, so it starts with half of what the effects share.
            shared = np.mean((covariance.user_factor.mean(axis=0)) ** 2) * covariance.factor.shape[-1]
            separations.append(np.sqrt((shared / 2 + 0.1 * start.fixed_scale**2) / distribution.shift_variance))
        multiple = (
            1.0 if distribution is None else 0.8 if distribution.shift_variance else distribution.inflation**-0.25
        )
        covariances.append(covariance.fitted_to(multiple * covariance.full_factor) if multiple != 1 else covariance)
    at = Parameters(
        start.beta, covariances, np.array(separations), SearchedFamily.of(start.family, start.searched.anchored)
    )
    for k in range(len(separations)):  # its sign says which way the effects are skewed, and no small step changes that
        flipped = replace(at, separations=at.separations * np.where(np.arange(len(separations)) == k, -1, 1))
        trials = [sampler.point(signed, first_count(sampler.problem)) for signed in (at, flipped)]
        for trial in trials:
            trial.guess = trial.approx_hessian
        at = max((maximize(trial, 4, 1e-2, verify=False).point for trial in trials), key=lambda point: point.value).at
    return at


def first_count(problem: Problem) -> int:
    """Return the number of points on which to get near the maximum."""
    return int(np.clip(power_of_two(QUICK_WORK / 8 / problem.design.n_rows), 128, 512))


def too_noisy(error: float, count: int) -> str:
    """Return why a Monte Carlo error makes a fit count as not converged, or nothing."""
    return f"with {count:,} points the Monte Carlo error is {error:.0%} of a standard error" if error > 0.25 else ""


def monte_carlo_error(point: SampledPoint, hessian: FloatArray) -> float:
    """Return the largest Monte Carlo error of any estimate, in its own standard errors."""
    covariance = estimability(point, QuadraticModel(point.gradient, hessian, point.scales), observed=False).finite
    variances = np.diag(covariance)
    errors = ((point.gradient_errors() @ covariance) ** 2).sum(axis=0)
    return float(np.sqrt((errors[variances > 0] / variances[variances > 0]).max(initial=0.0)))


@dataclass(frozen=True)
class SamplingResult:
    """Where a sampled search ended.

    Attributes
    ----------
    hessian
        For the standard errors.
    error
        As `monte_carlo_error` gives it.
    failure
        Why the search fell short, or nothing.
    """

    point: SampledPoint
    hessian: FloatArray
    error: float
    iterations: int
    method: str
    failure: str = ""


def _conclude(ending: SamplingResult, scored: SampledPoint) -> Estimates:
    point, problem = ending.point, ending.point.problem
    design, at, p = problem.design, point.at, problem.n_fixed
    posterior = scored.posterior()
    doubts = weight_doubts(scored, posterior)
    # Noise keeps a zero variance a little off zero. What is within that noise is set to zero.
    curvatures = np.diag(ending.hessian)
    covariances = [c.snapped(curvatures[place], loss=2e-3) for c, place in point.placed_covariances()]
    left_out = np.zeros(point.slices.size, dtype=bool)
    for covariance, place in zip(covariances, point.slices.terms, strict=True):
        left_out[place] = covariance.on_boundary
    model = QuadraticModel(point.gradient, ending.hessian, point.scales)
    covariance_of_all = estimability(point, model, left_out=left_out[p:], observed=False).finite
    separations, terms = iter(at.separations), []
    means, spreads = ([x[t.effects].reshape(-1, t.size) for t in problem.layout.terms] for x in posterior.effects)
    for term, covariance, mean, spread in zip(design.terms, covariances, means, spreads, strict=True):
        separation = float(next(separations)) if term.distribution and term.distribution.shift_variance else 0.0
        scale = covariance.user_factor, covariance.rank
        terms.append(TermEstimates.from_scale(*scale, mean, spread, term.distribution, separation))
    count = point.proposal.count
    message = ending.failure or "what is left to gain is within the Monte Carlo error"
    trace = traced(ending.iterations, problem.rows.passes, model.decrement, message)
    note = (
        f"Monte Carlo error with {count:,} points: {scored.loglik_error:.2g} in the log-likelihood, and at most "
        f"{ending.error:.1%} of a standard error in the estimates."
    )
    return Estimates(
        **fixed_estimates(design.basis, at.beta, covariance_of_all[:p, :p]),
        terms=tuple(terms),
        family=reported_family(design.basis, at.family, at.beta),
        loglik=scored.loglik,
        loglik_method="qmc",
        converged=not ending.failure,
        trace=replace(trace, points=count, mc_error=ending.error, loglik_se=scored.loglik_error),
        method=ending.method,
        maximised=True,
        doubts=doubts,
        notes=(note, *([_BORROWED] if point.borrows_hessian else [])),
        spread=Spread.of(covariances, covariance_after_beta(design.basis, point.slices, covariance_of_all)),
    )

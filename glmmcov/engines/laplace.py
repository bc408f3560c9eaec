"""Maximum likelihood by the Laplace approximation, which is exact for a Gaussian response."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.engines.base import IterativeEngine
from glmmcov.engines.correlated import fit_correlated
from glmmcov.engines.crossing import CrossingEngine
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.from_estimates import covariances_at, laplace_point, open_problem
from glmmcov.engines.given_values import SearchEngine, first_point, fit_holding
from glmmcov.engines.glasso_path import fit_network, sparse_term, why_no_network, with_chosen_penalty
from glmmcov.engines.small_models import fit_small
from glmmcov.engines.to_estimates import glmm_estimates, lmm_estimates
from glmmcov.errors import FitError, listing
from glmmcov.families import Family
from glmmcov.likelihood.laplace.driver import initial_point, maximize_laplace, outer_iterations, suits_sums
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.leave_one_out import models_without
from glmmcov.likelihood.laplace.linear_start import linear_start
from glmmcov.likelihood.laplace.multistart import best_of_restarts
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.reach import may_run_away
from glmmcov.likelihood.laplace.restricted import IntegratedPoint, RestrictedPoint
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.smoothing.search import maximize_over_peaks, maximize_smooth_laplace

# A start is close enough when it is this near its maximum in log-likelihood, and tells that from any rival.
_START_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Laplace(SearchEngine, CrossingEngine):
    """The default engine.

    Parameters
    ----------
    reml : bool, optional
        Whether to maximise the restricted likelihood, in which β is integrated out with the effects. It removes the
        downward bias of variances from few replicates. By default, whether the family is Gaussian.
    max_iterations : int, default 200
        Steps in the parameters, after which the fit is returned as not converged.
    threads : int, optional
        For the passes over the rows. By default as many as BLAS may use, up to 8.
    start : Fit or dict, optional
        Where the search starts: a fit, of this model or a similar one, or values by their names in `Fit.parameters`.
    fixed : dict, optional
        Parameters to hold at given values, by the same names. They become part of the fit's model.
    solver : {"auto", "exact", "iterative"}
        For crossed effects. "iterative" is conjugate gradients with traces from random probes, and gives its Monte
        Carlo error. "auto" takes it where an exact factorization would be slow, or would not fit in memory.
    probes : int, optional
        The number of those probes: 16, or up to 128 on small data. Four times as many halve the error.
    seed : int, default 0
        Of the probes. The same seed gives the same fit.
    progress : bool, optional
        Whether a fit that lasts more than three seconds shows how it stands. By default it does so in a terminal or
        a notebook.

    Attributes
    ----------
    name : str
        "laplace", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.Laplace(max_iterations=50)).engine
    'laplace'
    """

    name = "laplace"
    penalises = serial = streams = correlates = smooths = True

    reml: bool | None = None

    def why_not(self, design: Design) -> str | None:
        """Refuse what the penalty of cov=sparse does not allow."""
        if (self.reml or self.start or design.holds_variances) and sparse_term(design):
            return (
                "The penalty of cov=sparse does not go with reml=True, start=, or fixed= for anything but coefficients."
            )
        return why_no_network(design)

    def _fit(self, design: Design, threads: int) -> Estimates:
        reml = design.family.normal and design.is_scale_free if self.reml is None else self.reml
        if design.residual:
            return fit_correlated(self, design, threads, reml)
        if design.holds_variances:
            return fit_holding(self, design, threads, partial(_objective, reml))
        small = None if self.start else fit_small(design, reml, self.max_iterations)
        if small and small.converged:
            return small
        problem = Problem(design, threads)
        if design.family.linear and design.is_scale_free:
            return self._fit_linear(problem, small)
        if sparse_term(design):
            return fit_network(problem, initial_point, self.max_iterations)
        first = first_point(problem, self.start)
        if reml and design.family.normal:  # it has no separation, and its plain likelihood may have no maximum
            return self._fit_restricted(first.refined(first.problem), 0)
        if reml and first.has_ridge and not design.smooths:
            # The plain likelihood only has to give a start, unless some coefficient may have no bound.
            outcome, rounds = maximize_laplace(first, self.max_iterations, _START_TOLERANCE)
            if outcome.converged and not may_run_away(outcome.point.modes.model, outcome.point.family):
                return self._fit_restricted(outcome.point, rounds + outcome.iterations)
            first = outcome.point
        search = maximize_smooth_laplace if design.smooths else maximize_laplace
        outcome, rounds = search(first, self.max_iterations)
        found = glmm_estimates(outcome, "laplace", 1, rounds)
        if not reml:
            return found
        if unbounded := [name for name in found.separated if name in design.fixed.names]:
            raise FitError(
                f"REML integrates over the coefficients, and the data put no bound on {listing(unbounded)}. "
                "Fit with reml=False to see which rows they separate."
            )
        return self._fit_restricted(outcome.point, rounds + outcome.iterations)

    def _fit_restricted(self, start: LaplacePoint, iterations: int) -> Estimates:
        point: LaplacePoint = RestrictedPoint.at(start)
        if point.has_ridge and suits_sums(point):  # REML's ρ can be far from the plain likelihood's
            point, rounds = outer_iterations(point, self.max_iterations - iterations)
            iterations += rounds
        outcome = maximize_over_peaks(point, max(self.max_iterations - iterations, 0))
        return glmm_estimates(outcome, "laplace", 1, iterations)

    def _fit_linear(self, problem: Problem, near: Estimates | None) -> Estimates:
        point, iterations = linear_start(problem, reml=self.reml in (None, True)), near.trace.iterations if near else 0
        if near:
            point = point.at(covariances_at(problem, near, point.model.sums, 1 / near.family.sigma))
        elif self.start:
            given = first_point(problem, self.start)
            point = point.at([covariance.rescaled(1 / given.family.sigma) for covariance in given.covariances])
        restarted = False
        while True:
            # The errors of β need no Hessian in θ, and the gradient alone tells whether a zero should grow.
            outcome = maximize_over_peaks(point, self.max_iterations - iterations, verify=False)
            point = outcome.point.recentred()
            if outcome.converged and not restarted:
                point, restarted = best_of_restarts(point), True
            if point is outcome.point or iterations + outcome.iterations >= self.max_iterations:
                return lmm_estimates(outcome, iterations)
            iterations += max(outcome.iterations, 1)

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster, from the working model, with D estimated again each time."""
        # The working model holds the family's parameters, and thresholds or zero inflation move with β.
        needs_refits = estimates.network or design.residual or design.holds_variances or len(design.basis.wide)
        needs_refits = needs_refits or design.has_effects_beyond_mean
        if needs_refits or design.smooths or not design.family.mean_is_the_links:
            return super().leave_out(with_chosen_penalty(design, estimates), estimates, clusters)
        with open_problem(design) as problem:
            working = laplace_point(problem, estimates).working
            start = ProfiledGaussian(working.model, working.covariances, estimates.reml, 1.0)
            return working_jackknife(start, estimates.family, clusters, working.factorization.cell_variance)


def _objective(reml: bool, point: LaplacePoint) -> LaplacePoint:
    """Return the objective that integrates out all the coefficients, or else those of any smooths."""
    if reml:
        return RestrictedPoint.at(point)
    return IntegratedPoint.at(point) if point.problem.has_smooths else point


def laplace_like(engine: IterativeEngine, reml: bool | None = None) -> Laplace:
    """Return Laplace with another engine's options, for the models in which that engine has nothing to add."""
    given = {"start": engine.start, "fixed": engine.fixed} if isinstance(engine, SearchEngine) else {}
    return Laplace(reml, max_iterations=engine.max_iterations, threads=engine.threads, **given)


def working_jackknife(
    start: ProfiledGaussian, family: Family, clusters: IntArray, variance: FloatArray | None
) -> FloatArray:
    """Return the working model's β without each cluster, in the user's units."""
    problem, betas = start.model.problem, []
    for _, model in models_without(start.model, family, clusters[problem.layout.row_of_cell], variance):
        rest = ProfiledGaussian(model, start.covariances, start.reml, start.known_dispersion)
        betas.append(maximize(rest, 50, 1e-6, verify=False).point.beta)
    return problem.design.basis.coefficients(np.transpose(betas)).T

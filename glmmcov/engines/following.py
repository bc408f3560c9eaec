"""A fit that follows the fit of the same model to a little less of the data, as at each origin of a backtest."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from glmmcov.design import Design, Term
from glmmcov.engines.base import Engine
from glmmcov.engines.estimates import Estimates, TermEstimates
from glmmcov.engines.from_estimates import is_profiled, working_model
from glmmcov.engines.laplace import Laplace
from glmmcov.engines.registry import run
from glmmcov.engines.to_estimates import glmm_estimates
from glmmcov.errors import FitError
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.driver import best_of_rivals, outer_iterations
from glmmcov.likelihood.laplace.objective import ROUGH_TOLERANCE, LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.restricted import RestrictedPoint
from glmmcov.likelihood.optimize.innovations import FAR_OUT
from glmmcov.likelihood.optimize.newton import OptimizeResult, maximize
from glmmcov.likelihood.rows.expansion import DerivativeLevel

# Another maximum needs new data to overtake the one that is followed. So they are looked for each time that the rows
# have grown by this factor, which is most often in a short history, where the maxima are closest.
_GROWTH = 1.2
# In log-likelihood. The estimates are then within a ten-thousandth of a standard error, which no forecast shows.
_TOLERANCE = 1e-9
# A start that is so far out that its modes take more steps than this is no help.
_MOST_STEPS = 30


def fit_following(engine: Engine, design: Design, earlier: Design, estimates: Estimates) -> Estimates | None:
    """Return an engine's estimates from those for an earlier design, or None if its usual search is needed.

    That is so unless the engine is Laplace's, the model has dependent replicates and the same parameters as before,
    and both maxima are regular.
    """
    if type(engine) is not Laplace or not (_is_regular(estimates) and _can_follow(design, earlier)):
        return None
    terms = tuple(map(_carried, design.terms, earlier.terms, estimates.terms))
    has_grown = int(np.log(design.n_rows) / np.log(_GROWTH)) != int(np.log(earlier.n_rows) / np.log(_GROWTH))
    follower = _Following(**vars(engine), near=replace(estimates, terms=terms), seeks_rivals=has_grown)
    with suppress(FitError):
        found = run(follower, design)
        return found if _is_regular(found) else None
    return None


def _is_regular(estimates: Estimates) -> bool:
    is_doubtful = estimates.separated or estimates.unbounded or estimates.network
    return estimates.converged and not is_doubtful and all(term.rank for term in estimates.terms)


def _can_follow(design: Design, earlier: Design) -> bool:
    """Return whether two designs have the same parameters, and need the search that `_Following` shortens."""
    if design.has_independent_replicates or is_profiled(design):
        return False
    if design.residual or design.smooths or design.holds_variances or design.submodels:
        return False
    if design.fixed.names != earlier.fixed.names or design.family.categories != earlier.family.categories:
        return False
    return [list(term.labels) for term in design.terms] == [list(term.labels) for term in earlier.terms]


def _carried(term: Term, earlier: Term, fitted: TermEstimates) -> TermEstimates:
    """Return a term's estimates with modes for its present replicates. A new period starts where the last one ended."""
    places = earlier.replicates.labels.get_indexer(term.replicates.labels)
    is_known = (places >= 0) | (term.times is not None)
    return replace(fitted, modes=fitted.modes[places] * is_known[:, None])


@dataclass(frozen=True, kw_only=True)
class _Following(Laplace):
    """Laplace's search from `near`, with no restarts unless it `seeks_rivals`."""

    near: Estimates = field(hash=False)
    seeks_rivals: bool

    def _fit(self, design: Design, threads: int) -> Estimates:
        problem = Problem(design, threads)
        model, covariances = working_model(problem, self.near, DerivativeLevel.EFFECTS)
        covariances = [_off_plateau(covariance) for covariance in covariances]
        start = model.mode(problem.factorize(model.sums, covariances))
        objective = RestrictedPoint if self.near.reml else LaplacePoint
        first = objective.near(problem, self.near.family, covariances, start, ROUGH_TOLERANCE, 0.0, _MOST_STEPS)
        point, rounds = outer_iterations(first, self.max_iterations, _TOLERANCE)

        def search(start: LaplacePoint) -> OptimizeResult[LaplacePoint]:
            return maximize(start, self.max_iterations - rounds, _TOLERANCE)

        outcome = search(point)
        if self.seeks_rivals:
            outcome = best_of_rivals(outcome, search)
        return glmm_estimates(outcome, self.name, 1, rounds)


def _off_plateau(covariance: Covariance) -> Covariance:
    """Return a covariance whose ρ is far enough from 1 that the likelihood has a slope, by which it can fall again."""
    if not covariance.can_inflate:
        return covariance
    step = np.zeros(covariance.n_parameters)
    step[len(covariance.theta)] = min(FAR_OUT + 0.5 - covariance.dependence.searched[0], 0.0)
    return covariance.moved(covariance.along_ridge(step))

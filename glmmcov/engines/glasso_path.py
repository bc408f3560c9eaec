"""Fitting `cov=sparse`: the path of penalties, and the choice among them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcov.cov import diagonal
from glmmcov.cov.graphical_lasso import Sparse
from glmmcov.design import Design
from glmmcov.engines.estimates import Estimates, NetworkEstimates
from glmmcov.engines.to_estimates import glmm_estimates
from glmmcov.likelihood.glasso.objective import GlassoLaplace
from glmmcov.likelihood.glasso.proximal_newton import AnySurface, PrecisionObjective, off_diagonal
from glmmcov.likelihood.laplace.driver import maximize_laplace
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.working_model import Coefficients
from glmmcov.likelihood.rows.expansion import DerivativeLevel
from glmmcov.likelihood.smoothing.search import maximize_smooth_laplace, maximize_with_smoothness

# Gains in log-likelihood that may be left on the path, and in the fit that is returned.
_ROUGH, _FINE = 0.01, 1e-7
_MOST_PENALTIES, _ROUNDS = 60, 8
# The smoothness and the links hardly move each other, so two or three turns settle both.
_MOST_TURNS = 20
# A path ends when its criterion is hopelessly far above the best. With few groups, where steps are cheap,
# it first goes on until there is a link for every fourth effect.
_MANY_GROUPS, _HOPELESS = 30, 50.0

Start = Callable[[Problem], LaplacePoint]


def sparse_term(design: Design) -> tuple[int, Sparse] | None:
    """Return the place and the structure of the term that has a penalty."""
    return next(((k, t.structure) for k, t in enumerate(design.terms) if isinstance(t.structure, Sparse)), None)


def why_no_network(design: Design) -> str | None:
    """Return why the design's penalties cannot be fitted, or None."""
    found = sparse_term(design)
    if found is None:
        return None
    if sum(term.structure.penalised for term in design.terms) > 1:
        return "Only one term may have cov=sparse."
    term, structure = design.terms[found[0]], found[1]
    if structure.criterion == "cv" and design.tally:
        return "Cross-validation needs the rows in memory, and does not collect them from Dask."
    if structure.criterion == "cv" and not design.has_independent_replicates:
        return "Cross-validation needs independent replicates, and serial= and across= tie them together."
    if structure.is_chosen and structure.criterion == "cv" and term.n_replicates < max(structure.folds, 3):
        return f"{structure.folds} folds need more than the {term.n_replicates} replicates of {term.key}."
    return None


def with_chosen_penalty(design: Design, estimates: Estimates) -> Design:
    """Return the design with no choice left to make."""
    network, terms = estimates.network, list(design.terms)
    if network is None:
        return design
    terms[network.term] = replace(terms[network.term], structure=Sparse()(network.penalty))
    return replace(design, terms=tuple(terms))


def fit_network(problem: Problem, start: Start, max_iterations: int) -> Estimates:
    """Return the penalised estimates of the objective that `start` gives a point of."""
    term, structure = sparse_term(problem.design) or (0, Sparse())
    surface = _without_links(problem, start, term)
    validates = structure.is_chosen and structure.criterion == "cv"
    held_out = _held_out(problem, start, term, structure.folds) if validates else None
    surface, network = choose(surface, term, structure, held_out)
    penalties = off_diagonal(network.penalty, len(surface.precision))
    # The path keeps any smoothness where the fit with no links had it. Here it takes turns with the links.
    for _ in range(_MOST_TURNS):
        end = surface.refined(penalties, _FINE, max_iterations)
        outcome = maximize_with_smoothness(end.surface.point, max_iterations)
        if not problem.has_smooths or outcome.point.value < end.surface.value + _FINE:
            break
        surface = end.surface.standing_at(outcome.point)
    estimates = glmm_estimates(outcome, "laplace", 1, end.iterations)
    message = estimates.trace.message if end.converged else f"the penalised search left {end.gain:.2g} to gain"
    return replace(
        estimates,
        converged=estimates.converged and end.converged,
        trace=replace(estimates.trace, message=message),
        method=f"penalised {estimates.method}",
        maximised=False,
        expansion=None,
        spread=None,
        network=network.ended_at(end.surface.precision, end.surface.ceiling),
    )


def _without_links(problem: Problem, start: Start, term: int) -> GlassoLaplace:
    terms = [other.restructured(diagonal) if k == term else other for k, other in enumerate(problem.design.terms)]
    independent = problem.restructured(replace(problem.design, terms=tuple(terms)))
    if problem.has_smooths:
        return GlassoLaplace(problem, term, maximize_smooth_laplace(start(independent), 200)[0].point)
    return GlassoLaplace(problem, term, maximize_laplace(start(independent), 200, _FINE / 100)[0].point)


def choose(
    surface: AnySurface, term: int, structure: Sparse, held_out: Callable[[float], float] | None = None
) -> tuple[AnySurface, NetworkEstimates]:
    """Return the surface at the best penalty and the path to it, starting from a maximum with no links."""
    if not structure.is_chosen:
        assert structure.penalties is not None
        return surface, NetworkEstimates(term, surface.precision, structure.penalties[0])
    size, rows, precisions = len(surface.precision), [], []
    per_link = np.log(surface.replicates) + (4 * structure.gamma * np.log(size) if structure.criterion == "ebic" else 0)
    rounds = _ROUNDS if isinstance(surface, GlassoLaplace) else 12 * _ROUNDS  # a round holds a dozen steps
    many = 0 if size > _MANY_GROUPS else size * surface.replicates / 4
    best, refits = (np.inf, 0.0, surface), dict[bytes, float]()
    for penalty, current in _path(surface, structure.penalties, rounds):
        if held_out is None:
            key = (current.precision != 0).tobytes()
            if key not in refits:
                allowed = np.where(current.precision != 0, 0.0, np.inf)
                refits[key] = current.refined(allowed, 5 * _ROUGH, rounds // 2).surface.value
            score = per_link * (size + current.links) - 2 * refits[key]
        else:
            score = -2 * held_out(penalty)
        rows.append((penalty, current.links, current.value, score))
        precisions.append(current.precision)
        if score <= best[0]:  # of penalties with the same links, the smallest shrinks least
            best = score, penalty, current
        if structure.penalties is None and current.links > many and score > best[0] + _HOPELESS:
            break
    path = pd.DataFrame(rows, columns=["penalty", "links", "loglik", structure.criterion])
    return best[2], NetworkEstimates(term, best[2].precision, best[1], path, np.array(precisions))


def _path(surface: AnySurface, penalties: tuple[float, ...] | None, rounds: int) -> Iterator[tuple[float, AnySurface]]:
    """Yield the maxima for falling penalties, each started from the last."""
    size, ceiling = len(surface.precision), np.inf
    for step in range(_MOST_PENALTIES if penalties is None else len(penalties)):
        if penalties is None and step and surface.links == size * (size - 1) // 2:
            return
        penalty = _next_penalty(surface, ceiling) if penalties is None else penalties[step]
        before, surface = surface.links, surface.refined(off_diagonal(penalty, size), _ROUGH, rounds).surface
        ceiling = penalty * (0.97 if not step or surface.links > 1.05 * before else 0.6)
        yield penalty, surface


def _next_penalty(surface: PrecisionObjective, ceiling: float) -> float:
    """Return a penalty that lets in a few more links. No fixed grid would do: in small cells they come all at once."""
    pairs = np.triu_indices(len(surface.precision), 1)
    waiting = np.sort(np.abs(surface.excess[pairs][surface.precision[pairs] == 0]))[::-1]
    if ceiling == np.inf:
        return 1.02 * float(waiting.max(initial=0.0))
    wanted = 1 + surface.links // (4 if len(surface.precision) <= _MANY_GROUPS else 2)
    return float(np.clip(0.97 * waiting[min(wanted, len(waiting)) - 1], ceiling / 3, ceiling))


def _held_out(problem: Problem, start: Start, term: int, folds: int) -> Callable[[float], float]:
    """Return the function that gives the held-out log-likelihood for each penalty of a path in turn."""
    design = problem.design
    fold_of_row, size = design.terms[term].rows.codes % folds, design.terms[term].size
    fits, tests = [], []
    for fold in range(folds):
        training, test = (
            Problem(design.take(np.flatnonzero((fold_of_row == fold) == side)), problem.threads) for side in (0, 1)
        )
        fits.append(_without_links(training, start, term))
        tests.append(test)

    def loglik(penalty: float) -> float:
        fits[:] = [fit.refined(off_diagonal(penalty, size), _ROUGH, _ROUNDS).surface for fit in fits]
        return sum(_scored_on(test, fit) for test, fit in zip(tests, fits, strict=True))

    return loglik


def _scored_on(test: Problem, fit: GlassoLaplace) -> float:
    """Return Laplace's log-likelihood of other rows at a fit's estimates."""
    point, start = fit.point, Coefficients.without_effects(fit.point.beta, test)
    test = test.with_smoothness(np.full_like(test.smooth_sd, np.inf))  # the curves are given, and so pay no penalty
    factors = test.factors_from_user([c.user_factor for c in point.covariances])
    covariances = test.covariances(
        factors, test.expand(point.family, point.beta, start.effects, DerivativeLevel.EFFECTS)
    )
    return LaplacePoint.near(test, point.family, covariances, start, 1e-4, max_steps=500).value

"""Penalised quasi-likelihood (Breslow & Clayton 1993)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.engines.crossing import CrossingEngine
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.flat_directions import with_separation
from glmmcov.engines.from_estimates import open_problem, working_model
from glmmcov.engines.laplace import laplace_like, working_jackknife
from glmmcov.engines.to_estimates import fixed_estimates, laplace_loglik, term_estimates, traced
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.gaussian import ProfiledGaussian
from glmmcov.likelihood.laplace.multistart import best_of_restarts
from glmmcov.likelihood.laplace.pirls import pirls_joint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import joint_start
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_inverse
from glmmcov.likelihood.optimize.newton import STOCHASTIC_TOLERANCE, maximize, unfinished
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.rows.expansion import DerivativeLevel

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class PenalisedQuasiLikelihood(CrossingEngine):
    """Fits a linear mixed model to the working response, again and again.

    It is biased towards zero on small clusters, and maximises no likelihood.

    Parameters
    ----------
    reml : bool, optional
        Whether each linear model is fitted by REML. By default only for the Gaussian family.
    dispersion : float or "estimate", optional
        The factor on the family's variance. By default 1 for counts, and otherwise estimated.
    correction : bool, default True
        If false, the dispersion is estimated by default, as by MASS's glmmPQL in Carling & Alam (2007).
    max_iterations, threads
        As for `Laplace`.
    solver : {"auto", "exact", "iterative"}
        For crossed effects. "iterative" is conjugate gradients with traces from random probes, and gives its Monte
        Carlo error. "auto" takes it where an exact factorization would be slow, or would not fit in memory.
    probes : int, optional
        The number of those probes: 16, or up to 128 on small data. Four times as many halve the error.
    seed : int, default 0
        Of the probes. The same seed gives the same fit.
    progress : bool, optional
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "pql", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.PenalisedQuasiLikelihood(dispersion="estimate")).engine
    'pql'
    """

    name = "pql"
    serial = streams = True

    reml: bool | None = None
    dispersion: float | str | None = None
    correction: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        is_number = isinstance(self.dispersion, Real) and 0 < float(self.dispersion) < np.inf
        if not is_number and self.dispersion not in (None, "estimate"):
            raise ModelError(f"dispersion= must be a positive number or 'estimate', not {self.dispersion!r}.")

    def why_not(self, design: Design) -> str | None:
        """Refuse a family with no working response, and a second dispersion beside the negative binomial's own."""
        if not design.family.exponential_family:
            return "It needs the mean and variance function of a GLM, which do not describe this model's response."
        if design.family.discrete and design.family.parameters and self._known(design.family) is None:
            return "The family's theta and a dispersion cannot both be estimated. Fix one of them."
        return None

    def suits(self, design: Design) -> bool:
        """Return whether the result would differ from Laplace's."""
        return bool(design.terms) and not design.family.linear

    def _known(self, family: Family) -> float | None:
        if self.dispersion is None:
            return 1.0 if family.discrete and self.correction else None
        return None if isinstance(self.dispersion, str) else float(self.dispersion)

    def _fit(self, design: Design, threads: int) -> Estimates:
        known, is_gaussian = self._known(design.family), design.family.linear
        if is_gaussian and known is None:
            return laplace_like(self, self.reml).fit(design)
        problem = Problem(design, threads, scoring=True)
        point, family, iterations, gain = self._iterate(problem, is_gaussian if self.reml is None else self.reml)
        converged, model = gain < _enough(point), point.model
        family = family.with_dispersion(point.dispersion)
        scaled = [c.rescaled(point.dispersion**0.5) for c in point.covariances]
        start = point.position._replace(scores=point.scores / point.dispersion)
        loglik, expansion = laplace_loglik(problem.observed(), family, scaled, start, DerivativeLevel.JOINT)
        if is_gaussian and point.reml:
            loglik += point.reml_adjustment + problem.n_fixed * np.log(point.dispersion) / 2
        message = "the working response no longer changes" if converged else unfinished(gain)
        estimates = Estimates(
            **fixed_estimates(design.basis, point.beta, point.dispersion * cholesky_inverse(point.information_factor)),
            terms=term_estimates(point),
            family=family,
            loglik=loglik,
            loglik_method="exact" if is_gaussian or not design.terms else "laplace",
            converged=converged,
            trace=traced(iterations, problem.rows.passes, gain, message),
            method="penalised quasi-likelihood" + (" (REML)" if point.reml else ""),
            reml=point.reml,
            dispersion=point.dispersion if family.discrete and known != 1 else None,
            expected_weights=True,
            freedom=np.full(design.fixed.n_columns, np.inf),
            expansion=expansion if known == 1 or not family.discrete else None,
        )
        return with_separation(estimates, model, family, point.beta) if converged else estimates

    def _iterate(self, problem: Problem, reml: bool) -> tuple[ProfiledGaussian, Family, int, float]:
        """Return the last linear model, the family at unit dispersion, the rounds made and the last one's gain."""
        family, covariances, model, _ = joint_start(problem)
        known, sigma, position = self._known(family), family.sigma, model.position
        family = family.with_dispersion(1.0)
        covariances = [c.rescaled(1 / sigma) for c in covariances]
        model = _expand(problem, family, position._replace(scores=position.scores * sigma**2))
        gain, share = np.inf, 1.0
        for iteration in range(1, max(self.max_iterations, 1) + 1):
            # Far from the mode, the working response of a count can be wild. Damped steps come first.
            model = pirls_joint(family, covariances, model, enough=max(1.0, problem.layout.n_effects / 4)).model
            squares = replace(model.sums, loglik=-model.sums.pearson / 2, magnitude=model.sums.pearson / 2)
            start = ProfiledGaussian(replace(model, sums=squares), covariances, reml, known)
            best = start.em_warm_start() if iteration == 1 else start
            outcome = maximize(best, 50, max(_TOLERANCE / 100, min(1e-3, 1e-4 * gain)), verify=False)
            best = best_of_restarts(outcome.point) if iteration == 2 else outcome.point
            previous = gain
            # A search that has arrived on a flat ridge leaves a gain that no step can make.
            is_on_ridge = outcome.converged and outcome.model.is_saddle
            left_to_gain = 0.0 if is_on_ridge else outcome.model.decrement
            gain = abs(best.value - start.value) + start.to_mode / start.dispersion + left_to_gain
            if family.discrete and family.parameters:
                family, own_gain = _next_parameters(family, best)
                gain += own_gain
            if gain < _enough(best):
                break
            if iteration > 3 and gain > 0.9 * previous:  # the rounds oscillate
                share = max(0.7 * share, 0.2)
            covariances, model = _feasible_round(family, start, best, share)
        return best, family, iteration, float(gain)

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster, from the last linear model."""
        if len(design.basis.wide):
            return super().leave_out(design, estimates, clusters)
        dispersion = estimates.dispersion or estimates.family.sigma**2
        family = estimates.family.with_dispersion(1.0)
        with open_problem(design, scoring=True) as problem:
            model, covariances = working_model(
                problem, replace(estimates, family=family), DerivativeLevel.JOINT, dispersion**-0.5
            )
            start = ProfiledGaussian(model, covariances, estimates.reml, dispersion)
            return working_jackknife(start, family, clusters, None)


def _enough(point: ProfiledGaussian) -> float:
    """Return the gain below which the rounds end."""
    return max(_TOLERANCE, 10 * point.rounding, 10 * STOCHASTIC_TOLERANCE * point.is_stochastic)


def _expand(problem: Problem, family: Family, position: Coefficients) -> WorkingModel:
    model = WorkingModel.at(problem, family, position)
    if not np.isfinite(model.sums.loglik):
        raise np.linalg.LinAlgError("The working response is not finite.")
    return model


def _feasible_round(
    family: Family, start: ProfiledGaussian, best: ProfiledGaussian, share: float
) -> tuple[list[Covariance], WorkingModel]:
    """Return `_next_round`, shortened if it leaves the link's domain, as it can under the inverse link."""
    with suppress(np.linalg.LinAlgError):
        return _next_round(family, start, best, share)
    # From the exact mode, a short enough change of D keeps the next one inside.
    model = _expand(start.model.problem.observed(), family, start.model.position)
    settled = pirls_joint(family, start.covariances, model, _TOLERANCE)
    settled = WorkingPoint(_expand(start.model.problem, family, settled.position), start.covariances)
    for shorter in share * 0.5 ** np.arange(1, 12):
        with suppress(np.linalg.LinAlgError):
            return _next_round(family, settled, best, shorter)
    raise np.linalg.LinAlgError("Every step leaves the link's domain.")


def _next_round(
    family: Family, start: WorkingPoint, best: ProfiledGaussian, share: float
) -> tuple[list[Covariance], WorkingModel]:
    """Return the covariances a share of the way to the linear model's maximum, and a pass near their mode."""
    problem = start.model.problem
    if share == 1:
        return list(best.covariances), _expand(problem, family, best.position)
    pairs = zip(start.covariances, best.covariances, strict=True)
    covariances = [new.blended(old, share) if new.term.structure.unimodal else new for old, new in pairs]
    # Fisher scoring itself can oscillate where the model fits badly. Newton's steps reach the same mode.
    observed = _expand(problem.observed(), family, start.at(covariances).position)
    return covariances, _expand(problem, family, pirls_joint(family, covariances, observed, _TOLERANCE).position)


def _next_parameters(family: Family, point: WorkingPoint) -> tuple[Family, float]:
    """Take a Newton step in the family's parameters on ℓ − ½ log|I + Λ'AΛ| at fixed η, and return its gain too."""
    problem, variance = point.model.problem.observed(), point.factorization.cell_variance

    def slopes(values: FloatArray) -> FloatArray:
        sums = problem.expand(family.with_parameters(values), point.beta, point.effects, DerivativeLevel.GRADIENT)
        return sums.family_scores(-variance / 2, 0 * sums.cell_score).sum(axis=0)

    at = SearchedFamily.of(family).values
    sizes, first = np.where([parameter.even for parameter in family.parameters], at, 1.0), slopes(at)
    second = np.diag([slopes(at + step) - first for step in np.diag(sizes / 1000)]) * 1000 / sizes
    moved = family.with_parameters(at + np.clip(first / np.maximum(np.abs(second), 1e-300), -0.9 * sizes, sizes))
    return moved, float(np.abs((SearchedFamily.of(moved).values - at) * first).sum()) / 2

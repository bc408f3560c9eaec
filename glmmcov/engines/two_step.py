"""The two-step pseudo-likelihood of Alam (2010)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, congruent, dense
from glmmcov.design import Design, Term
from glmmcov.engines.base import IterativeEngine
from glmmcov.engines.between_variances import BetweenVariances
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.fixed_effects import FixedEffects
from glmmcov.engines.flat_directions import with_separation
from glmmcov.engines.from_estimates import open_problem, working_model
from glmmcov.engines.to_estimates import (
    laplace_loglik,
    term_estimates,
    traced,
)
from glmmcov.errors import require_choice
from glmmcov.families.links import Probit
from glmmcov.likelihood.approximations.attenuation import Attenuation
from glmmcov.likelihood.approximations.fixed_cell_effects import why_no_cell_effects, why_not_plain_counts
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.leave_one_out import models_without
from glmmcov.likelihood.laplace.multistart import best_of_restarts
from glmmcov.likelihood.laplace.pirls import pirls
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import plain_glm
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_inverse, cholesky_solve, ridged_cholesky
from glmmcov.likelihood.optimize.newton import maximize, unfinished
from glmmcov.likelihood.rows.expansion import DerivativeLevel

_TOLERANCE = 1e-8
# The mean z'Dz, on the logit's scale, at which a GLM's slopes are about a tenth too flat.
_LARGE_VARIANCE = 0.5

# β as a function of D, and of whether a pass over the rows is allowed.
Correction = Callable[[Sequence[Covariance], bool], FloatArray]


_NO_FIXED_POINT = (
    "D is too large for this method: correcting beta enlarges D, which enlarges the correction, without end. "
    "Beta was corrected only once. Prefer laplace."
)


class _Runaway(Exception):
    """The correction and D feed each other. `beta` is the first correction."""

    def __init__(self, beta: FloatArray) -> None:
        self.beta = beta


@dataclass(frozen=True)
class TwoStep(IterativeEngine):
    """Takes β from a plain GLM, and then finds the modes and D. It is for effects of small variance.

    Parameters
    ----------
    correction : bool, default True
        Correct β from marginal to conditional, and let its errors account for D. If false, the
        estimator is as published, with the GLM's β and errors.
    beta : {"glm", "fe"}
        Where β comes from. The FE engine's is conditional already, and keeps its own errors.
    max_iterations, threads, progress
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "2pl", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.TwoStep()).engine
    '2pl'
    """

    name = "2pl"
    streams = True

    correction: bool = True
    beta: str = "glm"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("source of beta", self.beta, ("glm", "fe"))

    def why_not(self, design: Design) -> str | None:
        """Refuse families with a dispersion, and models with no random term."""
        if reason := why_not_plain_counts(design):
            return reason
        if not design.terms:
            return "It needs a random term."
        reason = why_no_cell_effects(design) if self.beta == "fe" else None
        return reason and f"beta='fe' takes the FE engine's. {reason}"

    def _fit(self, design: Design, threads: int) -> Estimates:
        problem = Problem(design, threads)
        first = self._first_step(problem)
        try:
            point, iterations, gain = self._second_step(first.model, first.coefficients)
        except _Runaway as runaway:
            once = runaway.beta
            point, iterations, gain = self._second_step(first.model, lambda *_: once)
            first = replace(first, doubts=(_NO_FIXED_POINT,))
        loglik, expansion = laplace_loglik(
            problem, design.family, point.covariances, point.position, DerivativeLevel.JOINT
        )
        converged = gain < max(_TOLERANCE, 10 * point.rounding) and first.converged
        message = "D no longer changes" if converged else unfinished(gain)
        source = "" if self.beta == "glm" else ", with the FE engine's beta"
        estimates = Estimates(
            beta=design.basis.coefficients(point.beta),
            **(first.errors or _errors_with_d(expansion, point)),
            terms=term_estimates(point),
            family=design.family,
            loglik=loglik,
            loglik_method="laplace",
            converged=converged,
            trace=traced(iterations, problem.rows.passes, gain, message),
            method=f"two-step pseudo-likelihood{source}" + ("" if self.correction else ", as published"),
            doubts=first.doubts,
            notes=self._notes(point),
            expansion=expansion,
        )
        glm = first.glm or plain_glm(problem)
        return with_separation(estimates, glm.model, design.family, glm.beta)

    def _fe(self) -> FixedEffects:
        return FixedEffects(correction=self.correction, max_iterations=self.max_iterations, threads=self.threads)

    def _first_step(self, problem: Problem) -> "_FirstStep":
        basis = problem.design.basis
        if self.beta == "fe":
            fe, model = self._fe().fit_problem(problem, started=0.0)
            errors = {"vcov": fe.vcov, "freedom": fe.freedom, "between": fe.between}
            return _FirstStep(model, lambda *_: basis.from_user(fe.beta), errors, None, fe.doubts, fe.converged)
        glm = plain_glm(problem)
        if self.correction:
            return _FirstStep(glm.model, Attenuation(glm).beta, None, glm)
        vcov = basis.covariance_to_user(cholesky_inverse(glm.information_factor))
        return _FirstStep(glm.model, lambda *_: glm.beta, {"vcov": vcov}, glm)

    def _second_step(self, model: WorkingModel, coefficients: Correction) -> tuple[WorkingPoint, int, float]:
        """Return the fixed point of the modes and D = mean(S + uu'), the rounds made and the last one's gain.

        That update is EM, and crawls near a singular D. Its fixed point is where the working
        model's gradient vanishes, so Newton's method on the cell sums goes straight there.
        """
        problem = model.problem
        family, covariances = problem.design.family, problem.isotropic(0.7, model.sums)
        held, gain = model.position.beta, np.inf
        once: tuple[FloatArray, float] | None = None
        # The GLM overstates what is known of β by up to this factor.
        overstated = 1 + (0.7 / min(covariance.noise for covariance in covariances)) ** 2
        position = Coefficients.without_effects(model.position.beta, problem)
        sums = None if model.position.effects.any() else model.sums
        for iteration in range(1, max(self.max_iterations, 1) + 1):
            modes = pirls(problem, family, covariances, position, 0.5, 0.0, 500, DerivativeLevel.EFFECTS, sums)
            local = model.reweighted(modes.sums, modes.position)
            start = WorkingPoint(local, covariances, modes.factorization, held=modes.position.beta)
            best = start.em_warm_start().restructured() if iteration == 1 else start
            tolerance = max(_TOLERANCE / 100, min(1e-3, 1e-4 * gain))
            outcome = maximize(best, 50, tolerance, verify=False)
            best = best_of_restarts(outcome.point) if iteration == 2 else outcome.point
            gain = abs(best.value - start.value) + start.to_mode + outcome.model.decrement
            for inner in range(4):  # β follows D, and D follows β, with no further pass
                previous, held = held, coefficients(best.covariances, not inner)
                variance = problem.layout.mean_variance([covariance.matrix for covariance in best.covariances])
                once = once or (held, variance)
                if variance > 3 * once[1] + 2 and not np.array_equal(held, once[0]):
                    raise _Runaway(once[0])
                moved = float((held - previous) @ (model.sums.weights.fixed @ (held - previous))) / (2 * overstated)
                gain += moved
                best = WorkingPoint(local, best.covariances, best.factorization, held=held)
                if moved < max(tolerance, 1e-3 * gain):
                    break
                best = maximize(best, 50, tolerance, verify=False).point
            if gain < max(_TOLERANCE, 10 * best.rounding):
                break
            covariances, position, sums = list(best.covariances), best.position, None
        return best, iteration, float(gain)

    def _notes(self, point: WorkingPoint) -> tuple[str, ...]:
        layout, link = point.layout, point.model.problem.design.family.link
        variance = layout.mean_variance([covariance.matrix for covariance in point.covariances])
        limit = _LARGE_VARIANCE * (2 if self.correction else 1) * (0.35 if link == Probit() else 1)
        if variance <= limit or self.beta == "fe":
            return ()
        harm = "the GLM is inefficient and its correction is rough" if self.correction else "beta is biased"
        return (
            f"D is too large for this method: the effects have a mean variance of {variance:.2f}, and above "
            f"{limit:.2f} {harm}. Prefer laplace.",
        )

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster, by one Newton step of the GLM and a new D, both on the cell sums."""
        if self.beta == "fe":
            return self._fe().leave_out(design, estimates, clusters)
        if len(design.basis.wide):
            return super().leave_out(design, estimates, clusters)
        with open_problem(design) as problem:
            glm, cluster_of_cell = plain_glm(problem), clusters[problem.layout.row_of_cell]
            betas = [
                WorkingPoint(model, glm.covariances).beta
                for _, model in models_without(glm.model, design.family, cluster_of_cell)
            ]
            if self.correction:
                attenuation = Attenuation(glm)
                model, covariances = working_model(problem, estimates, DerivativeLevel.JOINT)
                for k, (_, rest) in enumerate(models_without(model, design.family, cluster_of_cell)):
                    held = WorkingPoint(rest, covariances, held=attenuation.beta_for(betas[k], covariances))
                    betas[k] = attenuation.beta_for(betas[k], maximize(held, 20, 1e-4, verify=False).point.covariances)
        return design.basis.coefficients(np.transpose(betas)).T


@dataclass(frozen=True)
class _FirstStep:
    """β, with the pass of joint depth that gave it, and its errors unless they wait for D."""

    model: WorkingModel
    coefficients: Correction
    errors: dict[str, Any] | None
    glm: WorkingPoint | None
    doubts: tuple[str, ...] = ()
    converged: bool = True


def _errors_with_d(model: WorkingModel, point: WorkingPoint) -> dict[str, Any]:
    """Return the fields of `Estimates` that hold β's errors. The GLM's score has the variance X'WX + B'DB."""
    design = model.problem.design
    factor = ridged_cholesky(dense(model.sums.weights.fixed))
    within, between = design.basis.covariance_to_user(cholesky_inverse(factor)), []
    for term in model.problem.layout.terms:
        selected = np.zeros(len(point.effects))
        selected[term.effects] = 1.0
        scatter = congruent(point.factorization.times_d, sparse.diags_array(selected) @ model.cross)
        between.append(design.basis.covariance_to_user(cholesky_solve(factor, cholesky_solve(factor, scatter).T)))
    freedom = np.array([_freedom(design, term) for term in design.terms])
    return BetweenVariances(np.array(between), freedom).with_within(within)


def _freedom(design: Design, term: Term) -> FloatArray:
    """Return the degrees of freedom behind a term's share in each coefficient's variance.

    A covariate that varies only between replicates uses up one direction among the groups. Where D is
    free in that direction, such covariates and the intercept have only what is left there.
    """
    groups = 1 if term.group_labels is None else len(term.group_labels)
    columns, spare = design.replicate_level_columns(term), term.n_replicates - 1
    freedom = np.full(design.fixed.n_columns, spare - len(columns) / groups)
    if not term.structure.independent:
        freedom[np.isin(design.fixed.names, ["Intercept", *columns])] = spare - len(columns)
    elif term.structure.n_parameters(term.size) == 1:  # the groups pool their one variance
        freedom *= groups
    return np.maximum(freedom, 1)

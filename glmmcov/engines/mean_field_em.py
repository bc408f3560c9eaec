"""The mean-field EM of Tosetti & Vinciotti (2018), for a binary probit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, IntArray
from glmmcov.design import Design, Term
from glmmcov.engines.base import IterativeEngine
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.from_estimates import laplace_point
from glmmcov.engines.glasso_path import choose, fit_network, sparse_term, why_no_network, with_chosen_penalty
from glmmcov.engines.to_estimates import glmm_estimates
from glmmcov.errors import listing, require_choice
from glmmcov.families.links import Probit
from glmmcov.families.response import is_count
from glmmcov.likelihood.approximations import mean_field_averages
from glmmcov.likelihood.approximations.mean_field import MeanFieldPoint
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.glasso.objective import held_at
from glmmcov.likelihood.glasso.proximal_newton import Moments, off_diagonal
from glmmcov.likelihood.laplace.driver import maximize_laplace
from glmmcov.likelihood.laplace.multistart import best_of_restarts
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import joint_start
from glmmcov.likelihood.linalg.batched import principal_factor
from glmmcov.likelihood.optimize.newton import OptimizeResult, maximize
from glmmcov.likelihood.optimize.trust_region import QuadraticModel

# With fewer rows than this for each effect, D is off by more than a tenth even if half of them are events.
_FEW_ROWS, _BIAS = 20, 0.1
# The share of a group's variance that may go missing, and a variance too small to matter on the probit's scale.
_MISSING, _SMALL_VARIANCE = 0.25, 0.02
# The ratio of two estimates of D's trace beyond which neither should be trusted.
_FAR = 1.6


@dataclass(frozen=True)
class MeanFieldEM(IterativeEngine):
    """EM on the probit's latent responses, taken as independent. It is biased when cells are small.

    Parameters
    ----------
    moments : {"conditional", "averages"}
        The effects' moments given the latent responses (the paper's 3.9 and 3.10), or the cells'
        averages of those responses (3.16 and 3.17).
    max_iterations, threads, progress
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "em", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> engine = gc.engines.MeanFieldEM(moments="averages")  # as in gc.glmer(..., link="probit", engine=engine)
    >>> engine.name
    'em'
    """

    name = "em"
    penalises = True

    moments: str = "conditional"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of moments", self.moments, ("conditional", "averages"))

    def why_not(self, design: Design) -> str | None:
        """Refuse all but a probit for whole numbers of trials."""
        response, penalised = design.response, sparse_term(design)
        if design.family.link == Probit() and not design.family.exponential_family:
            return "It is for a plain binomial response."
        if design.family.link != Probit():
            return "It is for a binomial response with link='probit'."
        if not design.terms:
            return "It needs a random term."
        if not (is_count(response.weights).all() and is_count(np.round(response.weights * response.y, 8)).all()):
            return "Each trial has a latent response, so the weights and the successes must be whole numbers."
        if self.moments == "averages" and len(design.terms) > 1:
            return "moments='averages' is for one random term."
        if self.moments == "averages" and penalised and penalised[1].criterion == "cv":
            return "moments='averages' has no likelihood to cross-validate."
        return why_no_network(design)

    def _fit(self, design: Design, threads: int) -> Estimates:
        problem = Problem(design, threads)
        if self.moments == "averages":
            estimates = self._fit_averages(problem)
        elif sparse_term(design):
            estimates = fit_network(problem, _initial_point, self.max_iterations)
        else:
            outcome, rounds = maximize_laplace(_initial_point(problem), self.max_iterations)
            estimates = glmm_estimates(outcome, "laplace", 1, rounds)
        laplace = laplace_point(problem, estimates)
        form = ", with cell averages" if self.moments == "averages" else ""
        return replace(
            estimates,
            loglik=laplace.value,
            method=f"{'penalised ' if estimates.network else ''}mean-field EM{form}",
            maximised=False,
            doubts=self._bias(laplace) or self._misfit(laplace),
            expansion=None if estimates.network else laplace.working.model.without_rows(),
        )

    def _fit_averages(self, problem: Problem) -> Estimates:
        point, penalised, network = _initial_point(problem), sparse_term(problem.design), None
        covariance = Covariance.from_factor(problem.layout.terms[0], np.eye(problem.layout.terms[0].size), 1.0)
        covariance, replicates = replace(covariance, noise=point.covariances[0].noise), covariance.term.shape[0]

        def structured(moments: FloatArray) -> Sequence[Covariance]:
            moments = np.diag(np.diag(moments[0]))[None] if penalised else moments
            return [covariance.fitted_to(linalg.block_diag(*principal_factor(moments)))]

        end = mean_field_averages.fixed_point(point, structured, self.max_iterations)
        if penalised:
            # As in the paper, the penalty is chosen on Q, here at the moments of the fit with no links.
            surface, network = choose(Moments(end.moments[0], replicates), *penalised)
            penalties = off_diagonal(network.penalty, covariance.term.size)

            def lasso(moments: FloatArray) -> Sequence[Covariance]:
                nonlocal surface
                surface = Moments(moments[0], replicates, surface.precision).refined(penalties, 1e-12, 200).surface
                return held_at([covariance], 0, surface.precision)

            end = mean_field_averages.fixed_point(end.point, lasso, self.max_iterations)
            network = network.ended_at(surface.precision, surface.ceiling)
        point, converged = end.point, end.distance <= mean_field_averages.TOLERANCE
        # The estimates do not maximise the bound, so its gradient is set aside.
        model = QuadraticModel(0 * point.gradient, point.hessian, point.scales)
        message = "the moments no longer change" if converged else "it reached max_iterations"
        estimates = glmm_estimates(OptimizeResult(point, model, converged, end.iterations, message), "laplace", 1, 0)
        return replace(
            estimates, network=network, unidentified=(), trace=replace(estimates.trace, gradient=end.distance)
        )

    def _bias(self, laplace: LaplacePoint) -> tuple[str, ...]:
        """Return a doubt for each term whose cells hold little, or whose D Laplace's first step would rescale."""
        working, design, found = laplace.working, laplace.problem.design, []
        for k, (term, covariance) in enumerate(zip(design.terms, laplace.covariances, strict=True)):
            rows = design.totals.weight / len(np.unique(covariance.term.loadings.indices))
            resolved = working.factorization.p_blocks[k] @ covariance.matrix
            slope, information = (working.grad_D[k] * covariance.matrix).sum(), (resolved * resolved.mT).sum()
            off = not term.structure.penalised and abs(slope) > max(_BIAS * information, np.sqrt(2 * information))
            weak = _understated(laplace, term, covariance)
            if rows < _FEW_ROWS or off or weak.any():
                cause = f"{rows:.3g} rows for each effect"
                if rows >= _FEW_ROWS and weak.any():
                    cause = "few events in the cells" + ("" if weak.all() else f" of {listing(term.labels[weak])}")
                found.append(
                    f"With {cause} of {term.key}, the mean-field approximation makes D too "
                    f"{'large' if self.moments == 'averages' else 'small'}. Prefer engine='laplace'"
                    f"{'' if term.structure.penalised else ', or qmc or mcem, which are exact'}."
                )
        return tuple(found)

    def _misfit(self, laplace: LaplacePoint) -> tuple[str, ...]:
        """Return a doubt if a low rank suits the data so badly that its moment fit is far from its likeliest."""
        (covariance, *others), key = laplace.covariances, laplace.problem.design.terms[0].key
        if self.moments != "averages" or others or covariance.term.structure.unimodal:
            return ()
        best = best_of_restarts(maximize(laplace.working.with_beta_profiled(), 50, 1e-3, verify=False).point)
        ours, likeliest = ((c.user_factor**2).sum() for c in (covariance, best.covariances[0]))
        if max(ours, likeliest) <= _FAR * min(ours, likeliest) + _SMALL_VARIANCE:
            return ()
        return (
            f"The structure of {key} suits the cells' averages badly: fitted to their moments its variances add up "
            f"to {ours:.3g}, and by likelihood to about {likeliest:.3g}. Prefer a richer structure.",
        )

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster, by refitting at the same penalty."""
        return super().leave_out(with_chosen_penalty(design, estimates), estimates, clusters)


def _understated(laplace: LaplacePoint, term: Term, covariance: Covariance) -> BoolArray:
    """Return which groups have too few events.

    The mean field takes a cell's effect to be known to a variance of 1 / n, where it is 1 / Σw. About
    the difference goes missing from D.
    """
    problem = laplace.problem
    if list(problem.layout.features) != [""]:
        return np.zeros(term.size, dtype=bool)
    members, cells = problem.layout.members(term), problem.layout.presence(term).sum(axis=0)
    missing = cells / (members @ laplace.modes.sums.weights.cells[:, 0, 0]) - cells / (members @ problem.trials_in_cell)
    variances = (covariance.user_factor**2).sum(axis=1)
    return missing > _MISSING * np.maximum(variances, _SMALL_VARIANCE)


def _initial_point(problem: Problem) -> MeanFieldPoint:
    family, covariances, model, _ = joint_start(problem)
    return MeanFieldPoint.near(problem, family, covariances, model.position, 1.0, distance=0.0, max_steps=500)

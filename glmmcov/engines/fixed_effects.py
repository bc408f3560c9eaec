"""The fixed-effects estimator of Carling & Alam (2007)."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, IntArray, summing
from glmmcov.design import Design
from glmmcov.engines.base import IterativeEngine
from glmmcov.engines.between_variances import BetweenVariances
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.flat_directions import with_separation
from glmmcov.engines.from_estimates import open_problem
from glmmcov.engines.to_estimates import (
    laplace_loglik,
    term_estimates,
    traced,
)
from glmmcov.likelihood.approximations.fixed_cell_effects import CellEffects, fit_cell_effects, why_no_cell_effects
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.laplace.leave_one_out import models_without
from glmmcov.likelihood.laplace.multistart import best_of_restarts
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.laplace.starting_values import plain_glm
from glmmcov.likelihood.laplace.working_model import Coefficients, WorkingModel, WorkingPoint
from glmmcov.likelihood.linalg.batched import principal_factor, ridged_cholesky
from glmmcov.likelihood.optimize.newton import maximize
from glmmcov.likelihood.rows.expansion import CrossProducts, DerivativeLevel

# Alam's ratio below which the cells count as large enough.
_SMALL_RATIO = 0.2
# Firth's penalty adds half an event, which is more than ten times what such a cell should have.
_FEW_EXPECTED = 0.05


@dataclass(frozen=True)
class FixedEffects(IterativeEngine):
    """Estimates each cell's effect freely, and D from those estimates. It needs large cells.

    Parameters
    ----------
    correction : bool, default True
        Penalise the cell effects (Firth 1993), take their noise out of D, and cluster the errors of
        covariates that are constant within cells by replicate. If false, the estimator is as
        published: D is U'U / T, and the errors are conditional on the effects.
    max_iterations, threads, progress
        As for `Laplace`.

    Attributes
    ----------
    name : str
        "fe", by which `engine=` knows it. The parameters are attributes too.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(20_000, industries=2, quarters=20)
    >>> model = gc.GLMM(truth.formula, loans, "binomial", link=truth.link)
    >>> model.fit(gc.engines.FixedEffects()).engine
    'fe'
    """

    name = "fe"
    streams = True

    correction: bool = True

    def why_not(self, design: Design) -> str | None:
        """Refuse all but a count response with one effect for each cell."""
        return why_no_cell_effects(design)

    def suits(self, design: Design) -> bool:
        """Return whether a cell has ten trials or rows, on average."""
        term = design.terms[0]
        size = max(design.totals.weight, design.totals.events)
        return bool(size >= 10 * term.size * term.n_replicates)

    def _fit(self, design: Design, threads: int) -> Estimates:
        return self.fit_problem(Problem(design, threads), time.perf_counter())[0]

    def fit_problem(self, problem: Problem, started: float) -> tuple[Estimates, WorkingModel]:
        """Return the estimates, timed from `started`, and the last pass."""
        design = problem.design
        cells, iterations, converged = fit_cell_effects(problem, self.correction, self.max_iterations)
        beta, effects = cells.solution
        point = WorkingPoint(_noisy_effects(cells), [_sample_covariance(cells)])
        if self.correction:
            point = point.at(problem.isotropic(np.sqrt(np.mean(effects**2) + 1e-4), cells.sums))
            outcome = maximize(point.em_warm_start().restructured(), self.max_iterations, verify=False)
            outcome = maximize(best_of_restarts(outcome.point), self.max_iterations, verify=False)
            point, converged = outcome.point, converged and outcome.converged

        # Cells that are absent from the data keep what D predicts for them.
        (term,) = term_estimates(point)
        observed, modes, sd = _by_replicate(problem, np.ones(len(effects)), effects, cells.weights**-0.5)
        term = replace(term, modes=np.where(observed, modes, term.modes), mode_sd=np.where(observed, sd, term.mode_sd))
        loglik, _ = laplace_loglik(
            problem, design.family, point.covariances, point.position._replace(beta=beta), DerivativeLevel.EFFECTS
        )
        message = "a further step would gain nothing" if converged else "the cell effects or D did not settle"
        # Firth's penalty hides a separation between the cells, which the fit without effects shows.
        glm = plain_glm(problem) if problem.separated_cells().any() else None
        trace = traced(iterations, problem.rows.passes, cells.step[2], message)
        estimates = Estimates(
            beta=design.basis.coefficients(beta),
            **self._errors(cells, point),
            terms=(term,),
            family=design.family,
            loglik=loglik,
            loglik_method="laplace",
            converged=converged,
            trace=replace(trace, seconds=time.perf_counter() - started),
            method="fixed cell effects" + ("" if self.correction else ", as published"),
            doubts=self._one_sided_cells(glm) if glm else (),
            notes=self._notes(cells, point),
            expansion=cells.model.without_rows(),
        )
        near, at = (glm.model, glm.beta) if glm else (cells.model, beta)
        return with_separation(estimates, near, design.family, at), cells.model

    def _errors(self, cells: CellEffects, point: WorkingPoint) -> dict[str, Any]:
        """Return the fields of `Estimates` that hold β's errors, in the user's units."""
        problem = cells.model.problem
        design, term = problem.design, problem.layout.terms[0]
        covariance, to_beta, _ = cells.within_errors
        influence = cells.between @ cells.regression[1]
        between = (influence / cells.weights) @ influence.T
        freedom: float = term.shape[0] - 1 - len(design.replicate_level_columns(design.terms[0]))
        if self.correction and freedom >= 2:
            solve, replicate = cells.regression[1], term.block_of_cell // term.shape[1]
            by_replicate = summing(replicate, term.shape[0]) @ (solve * cells.solution[1]).T
            # Cells with the same few events scatter less than their own noise, which is the least there can be.
            noise = ridged_cholesky((solve / cells.weights) @ solve.T)
            if len(noise):
                scores = linalg.solve_triangular(noise, by_replicate.T, lower=True)
                ratios, directions = np.linalg.eigh(scores @ scores.T * term.shape[0] / freedom)
                root = cells.between @ noise @ directions * np.sqrt(np.maximum(ratios, 1.0))
                between = root @ root.T
        elif self.correction:  # too few replicates are left to cluster by, so D must say
            loadings = problem.layout.collect_columns(influence.T)
            between, freedom = between + loadings.T @ point.factorization.times_d(loadings), np.inf
        within, between = (
            design.basis.covariance_to_user(part) for part in (to_beta @ covariance @ to_beta.T, between)
        )
        of_each = np.full((1, len(within)), freedom if self.correction else np.inf)
        return BetweenVariances(between[None], of_each).with_within(within)

    def _one_sided_cells(self, glm: WorkingPoint) -> tuple[str, ...]:
        """Return doubts about the cells with no events, given the fit without effects."""
        problem = glm.model.problem
        empty, total = problem.separated_cells(), problem.layout.n_cells
        if not self.correction:
            return (
                f"{empty.sum()} of {total} cells have no events, or nothing else. As published their effects "
                "are infinite, so D depends on where the search stopped. Use correction=True.",
            )
        inflated = int((empty & (glm.model.sums.weights.cells[:, 0, 0] < _FEW_EXPECTED)).sum())
        doubt = (
            f"In {inflated} of {total} cells hardly any event is to be expected, so Firth's penalty and not the data "
            "sets their effects. That distorts D and the coefficients. Prefer laplace."
        )
        return (doubt,) if inflated else ()

    def _notes(self, cells: CellEffects, point: WorkingPoint) -> tuple[str, ...]:
        problem = cells.model.problem
        total = np.trace(point.covariances[0].matrix, axis1=-2, axis2=-1).sum()
        ratio = (
            np.trace(point.factorization.variances[0].mean(axis=0), axis1=-2, axis2=-1).sum() / total if total else 1.0
        )
        verdict = "large enough" if ratio < _SMALL_RATIO else "too small to trust this engine; prefer laplace"
        notes = [
            f"Alam's check: the effects' mean conditional variance is {ratio:.1%} of D, so the cells are {verdict}."
        ]
        if self.correction:
            notes.append(
                f"Firth's penalty was needed by {int(problem.separated_cells().sum())} of {problem.layout.n_cells} "
                "cells, which have no events or nothing else."
            )
        return tuple(notes)

    def leave_out(self, design: Design, estimates: Estimates, clusters: IntArray) -> FloatArray:
        """Return β without each cluster, by one Newton step on the cell sums and a new second stage."""
        if len(design.basis.wide):
            return super().leave_out(design, estimates, clusters)
        with open_problem(design) as problem:
            cells = fit_cell_effects(problem, self.correction, self.max_iterations)[0]
            models = models_without(cells.model, design.family, clusters[problem.layout.row_of_cell])
            betas = [replace(cells, model=model, in_use=in_use).solution[0] for in_use, model in models]
        return design.basis.coefficients(np.transpose(betas)).T


def _by_replicate(problem: Problem, *by_cell: FloatArray) -> list[FloatArray]:
    """Return values for each cell as (replicates, effects), with zeros for the cells that are absent."""
    return [problem.layout.collect(values[:, None]).reshape(-1, problem.layout.terms[0].size) for values in by_cell]


def _noisy_effects(cells: CellEffects) -> WorkingModel:
    """Return the model û ~ N(u, 1 / Σw), which has no β."""
    problem, weights, none = cells.model.problem, cells.weights, np.zeros(0)
    products = CrossProducts(weights[:, None, None], np.zeros((len(weights), 0)), np.zeros((0, 0)))
    sums = replace(cells.sums, cell_score=(weights * cells.solution[1])[:, None], weights=products, score=none)
    return WorkingModel(problem, sums, Coefficients.without_effects(none, problem))


def _sample_covariance(cells: CellEffects) -> Covariance:
    """Return the structure fitted to U'U / T, where T counts the replicates that hold both cells."""
    problem = cells.model.problem
    term = problem.layout.terms[0]
    effects, present = _by_replicate(problem, cells.solution[1], np.ones(len(cells.weights)))
    if term.structure.independent:
        factor = np.diag(np.sqrt((effects**2).sum(axis=0) / present.sum(axis=0)))
    else:
        factor = principal_factor(effects.T @ effects / np.maximum(present.T @ present, 1))
    return problem.covariances([factor], cells.sums)[0]

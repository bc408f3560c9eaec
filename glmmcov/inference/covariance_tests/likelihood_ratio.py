"""The likelihood-ratio test on D."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Engine, Estimates, Laplace, TermEstimates
from glmmcov.engines.from_estimates import laplace_point, open_problem
from glmmcov.engines.registry import resolve_engine, run
from glmmcov.errors import ConvergenceWarning, DataError, FitError, ModelError, warn
from glmmcov.inference.covariance_tests import calibration
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.parallel import Seed, run_all, streams
from glmmcov.inference.simulate import redrawn, refit_or_reason, require_redrawable
from glmmcov.likelihood.linalg.batched import principal_factor
from glmmcov.likelihood.optimize.constraints import held_targets

# A difference in deviance that is only the searches' tolerance.
_TIE = 1e-6
# With fewer replicates than this for each row of D, χ² too often rejects a null that removes several parameters.
_ENOUGH_REPLICATES = 5
# Draws of the chi-bar-square, which make a p-value of 0.05 good to about 0.003.
_DRAWS = 4000
# A standard deviation of this many natural units is as good as zero, and still leaves D its slopes in θ.
_JUST_INSIDE = 1e-4


def ratio_test(
    null: Null,
    estimates: Estimates,
    engine: Engine,
    replications: int | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> TestResult:
    """Return the test, by its limiting distribution or, given `replications`, by the parametric bootstrap."""
    if replications is None and not _has_limit(null):
        raise ModelError(
            f"The null lies on the boundary of {null.term.key}'s structure, where the ratio has no standard "
            "distribution. Pass replications=, such as 999, for a parametric bootstrap."
        )
    description = f"Likelihood-ratio test that {null.statement}"
    restricted = _without_term(null) if null.is_zero else null.restricted

    full = estimates
    if not estimates.maximised:
        engine = Laplace()
        full = run(engine, null.design)
        description += " (both fitted by laplace)"
    elif estimates.reml and not restricted.is_scale_free:
        engine = resolve_engine(engine, {"reml": False}, null.design)
        full = run(engine, null.design)
        description += " (both fitted by ML)"
    under_null = run(engine, restricted)
    if not (full.converged and under_null.converged):
        raise FitError("A fit that the test compares did not converge.")
    statistic = _deviance(full, under_null)

    if replications is not None:
        require_redrawable(null.design)
        task = partial(_replicate, null.design.portable(), restricted.portable(), under_null, engine)
        draws = _without_failures(run_all(task, streams(seed, replications), n_jobs, progress, "bootstrap"))
        # The data count as one more draw, which makes the test exact and keeps p above zero.
        pvalue = float((1 + (draws >= statistic).sum()) / (1 + len(draws)))
        description += f", by {len(draws)} bootstrap samples"
        return TestResult(description, statistic, null.df, pvalue, calibrated=True)
    if null.is_zero:
        pvalue = _boundary_pvalue(null, under_null, statistic) if statistic else 1.0
        return TestResult(f"{description}, on the boundary", statistic, null.df, pvalue, calibrated=True)
    if null.term.n_replicates < _ENOUGH_REPLICATES * null.term.size and null.df > 2:
        description += f" (with {null.term.n_replicates} replicates it rejects too often; pass replications=)"
    return TestResult(description, statistic, null.df, float(special.chdtrc(null.df, statistic)))


def _has_limit(null: Null) -> bool:
    """Return whether the ratio has a known distribution in large samples."""
    if null.is_regular(interior=True):
        return True
    # Under no effects, the parameters of a distribution or of K would mean nothing.
    term = null.term
    if not null.is_zero or term.distribution is not None or term.dependence.parameters:
        return False
    if null.df == 1:
        return True
    # D = 0 must leave every parameter identified, in a cone that is simple to simulate.
    is_simple = term.structure.name in ("unstructured", "diagonal") and calibration.can_simulate(term.size)
    return is_simple and null.design.residual is None and null.design.has_independent_replicates


def _without_term(null: Null) -> Design:
    """Return the design under a null of no effects, without any values that were held in the term's K."""
    design = null.restricted
    design = replace(design, terms=design.terms[: null.position] + design.terms[null.position + 1 :])
    held_in_k = {parameter.name for parameter in held_targets(null.design) if parameter.kind == "dependence"}
    gone = held_in_k - {parameter.name for parameter in held_targets(design)}
    return design.holding({name: value for name, value in design.held.items() if name not in gone})


def _without_failures(deviances: list[float]) -> FloatArray:
    draws = np.array(deviances)
    failed = np.isnan(draws)
    if failed.any():
        warn(f"{failed.sum()} of {len(draws)} refits failed and are left out.", ConvergenceWarning)
    return draws[~failed]


def _deviance(full: Estimates, under_null: Estimates) -> float:
    difference = 2 * float(full.loglik - under_null.loglik)
    return difference if difference > _TIE else 0.0


def _replicate(design: Design, restricted: Design, truth: Estimates, engine: Engine, rng: np.random.Generator) -> float:
    try:
        response = redrawn(restricted, truth, rng).response
        full = refit_or_reason(engine, replace(design, response=response))
        under_null = refit_or_reason(engine, replace(restricted, response=response))
    except DataError:
        return np.nan
    return np.nan if isinstance(full, str) or isinstance(under_null, str) else _deviance(full, under_null)


def _boundary_pvalue(null: Null, under_null: Estimates, statistic: float) -> float:
    """Return the p-value at D = 0, where only directions into the positive semi-definite cone can gain."""
    if null.df == 1:  # half of all samples have a statistic of zero
        return float(special.chdtrc(1, statistic) / 2)
    position = null.position
    with open_problem(null.design) as problem:
        factor = _JUST_INSIDE * problem.natural_unit(under_null.family) * problem.layout.terms[position].basis
        no_effects = np.zeros((null.term.n_replicates, null.term.size))
        terms = list(under_null.terms)
        terms.insert(position, TermEstimates(factor, 0, no_effects, no_effects))
        point = laplace_point(problem, replace(under_null, terms=tuple(terms))).working
        if null.term.structure.independent:
            at = point.slices.terms[position]
            draws = _orthant_draws(point.determinant_curvature()[at, at])
        else:
            draws = _cone_draws(point.factorization.p_blocks[position][:, 0])
    # The mixture's tail is never heavier than that of its largest χ².
    return min(calibration.tail_probability(statistic, draws, null.df), float(special.chdtrc(null.df, statistic)))


def _cone_draws(precisions: FloatArray) -> FloatArray:
    """Return draws of the ratio for an unstructured D. Each eigenvalue λ > 1 of S gains T(λ − 1 − log λ)."""
    replicates = max(round(calibration.effective_replicates(precisions)) - 1, 1)
    eigenvalues = np.linalg.eigvalsh(calibration.sample_covariances(precisions.shape[-1], replicates))
    grown = np.maximum(eigenvalues, 1.0)
    return replicates * (grown - 1 - np.log(grown)).sum(axis=1)


def _orthant_draws(information: FloatArray) -> FloatArray:
    """Return draws of the chi-bar-square: the gain from a normal score, when no variance may be negative.

    For information R'R and a score R'z, twice the gain of a step θ is z'z − |Rθ − z|². Its maximum over θ ≥ 0 is
    found by non-negative least squares.
    """
    from scipy import optimize

    sd = np.sqrt(np.diag(information))
    root = principal_factor(information / np.outer(sd, sd)).T
    normals = np.random.default_rng(calibration.SEED).standard_normal((_DRAWS, len(root)))
    return np.array([z @ z - optimize.nnls(root, z)[1] ** 2 for z in normals])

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
    term, description = null.term, f"Likelihood-ratio test that {null.statement}"
    # Under no effects, a distribution's or a chain's parameter would mean nothing.
    normal = term.distribution is None and null.design.has_independent_replicates
    has_limit = null.is_regular(interior=True) or (null.is_zero and normal and _has_boundary_limit(null))
    if replications is None and not has_limit:
        raise ModelError(
            f"The null lies on the boundary of {term.key}'s structure, where the ratio has no standard distribution. "
            "Pass replications=, such as 999, for a parametric bootstrap."
        )
    restricted = null.restricted
    if null.is_zero:
        restricted = replace(restricted, terms=tuple(t for k, t in enumerate(restricted.terms) if k != null.position))
        of_k = {parameter.name for parameter in held_targets(null.design) if parameter.kind == "dependence"}
        gone = of_k - {parameter.name for parameter in held_targets(restricted)}
        restricted = restricted.holding({name: value for name, value in restricted.held.items() if name not in gone})
    if not estimates.maximised:
        engine, description = Laplace(), f"{description} (both fitted by laplace)"
    fixes_scale = not restricted.is_scale_free
    if estimates.maximised and estimates.reml and fixes_scale:
        engine, description = resolve_engine(engine, {"reml": False}, null.design), f"{description} (both fitted by ML)"
    full = estimates if estimates.maximised and not (estimates.reml and fixes_scale) else run(engine, null.design)
    under_null = run(engine, restricted)
    if not (full.converged and under_null.converged):
        raise FitError("A fit that the test compares did not converge.")
    statistic = _deviance(full, under_null)

    if replications is not None:
        require_redrawable(null.design)
        task = partial(_replicate, null.design.portable(), restricted.portable(), under_null, engine)
        draws = np.array(run_all(task, streams(seed, replications), n_jobs, progress, "bootstrap"))
        failed, draws = int(np.isnan(draws).sum()), draws[~np.isnan(draws)]
        if failed:
            warn(f"{failed} of {replications} refits failed and are left out.", ConvergenceWarning)
        pvalue = (1 + (draws >= statistic).sum()) / (1 + len(draws))
        return TestResult(
            f"{description}, by {len(draws)} bootstrap samples", statistic, null.df, float(pvalue), calibrated=True
        )
    if null.is_zero:
        pvalue = _boundary_pvalue(null, under_null, statistic) if statistic else 1.0
        return TestResult(f"{description}, on the boundary", statistic, null.df, pvalue, calibrated=True)
    if term.n_replicates < 5 * term.size and null.df > 2:
        description += f" (with {term.n_replicates} replicates it rejects too often; pass replications=)"
    return TestResult(description, statistic, null.df, float(special.chdtrc(null.df, statistic)))


def _deviance(full: Estimates, under_null: Estimates) -> float:
    difference = 2 * float(full.loglik - under_null.loglik)
    return difference if difference > _TIE else 0.0


def _replicate(design: Design, restricted: Design, truth: Estimates, engine: Engine, rng: np.random.Generator) -> float:
    try:
        response = redrawn(restricted, truth, rng).response
        full, under_null = (
            refit_or_reason(engine, replace(model, response=response)) for model in (design, restricted)
        )
    except DataError:
        return np.nan
    return np.nan if isinstance(full, str) or isinstance(under_null, str) else _deviance(full, under_null)


def _has_boundary_limit(null: Null) -> bool:
    """Return whether D = 0 leaves every parameter identified, in a cone that is simple to simulate."""
    return null.df == 1 or (
        null.design.residual is None
        and null.term.structure.name in ("unstructured", "diagonal")
        and calibration.can_simulate(null.term.size)
    )


def _boundary_pvalue(null: Null, under_null: Estimates, statistic: float) -> float:
    """Return the p-value at D = 0, where only directions into the positive semi-definite cone can gain."""
    if null.df == 1:
        return float(special.chdtrc(1, statistic) / 2)
    size, k = null.term.size, null.position
    with open_problem(null.design) as problem:
        # Just inside the cone, where the directions of D do not vanish.
        factor = 1e-4 * problem.natural_unit(under_null.family) * problem.layout.terms[k].basis
        inside = TermEstimates(factor, 0, *np.zeros((2, null.term.n_replicates, size)))
        terms = (*under_null.terms[:k], inside, *under_null.terms[k:])
        point = laplace_point(problem, replace(under_null, terms=terms)).working
        if null.term.structure.independent:
            at = point.slices.terms[k]
            draws = _orthant_draws(point.determinant_curvature()[at, at])
        else:
            replicates = max(round(calibration.effective_replicates(point.factorization.p_blocks[k][:, 0])) - 1, 1)
            grown = np.maximum(np.linalg.eigvalsh(calibration.sample_covariances(size, replicates)), 1.0)
            draws = replicates * (grown - 1 - np.log(grown)).sum(axis=1)
    return min(calibration.tail_probability(statistic, draws, null.df), float(special.chdtrc(null.df, statistic)))


def _orthant_draws(information: FloatArray) -> FloatArray:
    """Return draws of the chi-bar-square: the gain from a normal score, when no variance may be negative."""
    from scipy import optimize

    sd = np.sqrt(np.diag(information))
    root = principal_factor(information / np.outer(sd, sd)).T
    normals = np.random.default_rng(2007).standard_normal((4000, len(root)))
    return np.array([z @ z - optimize.nnls(root, z)[1] ** 2 for z in normals])

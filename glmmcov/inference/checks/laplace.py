"""How far Laplace's approximation has moved this fit's estimates."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from glmmcov.engines.registry import suitable_engines
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.integrals.expectation_propagation import propagate
from glmmcov.likelihood.laplace.working_model import WorkingPoint

# Quadrature points in each dimension, by the number of a cell's coefficients: few, and plenty.
_POINTS = {1: (7, 21), 2: (5, 9), 3: (3, 7), 4: (3, 5), 5: (3, 3), 6: (3, 3)}
# Rows times nodes that take next to no time, that a summary can afford, and that a check which was asked for can.
_SLIGHT, _QUICK, _MOST = 200_000, 3_000_000, 200_000_000
# Operations for one step of a search, of which each round takes several, that a summary can afford.
_QUICK_STEP = 3e9
# With less variance than this left in η, on the link's natural scale, a cell's likelihood is as good as normal.
_NORMAL_ENOUGH = 0.02
_LARGE_ERROR = 0.5


def laplace_error(subject: Subject) -> Iterator[Finding]:
    """Yield the largest error of any coefficient or term's variance, in its standard errors."""
    design, estimates, layout = subject.design, subject.estimates, subject.problem.layout
    # Other engines differ from the maximum by their own noise too, and a fit that holds a variance by what it holds.
    is_laplace = estimates.loglik_method == "laplace" and (estimates.maximised or estimates.expected_weights)
    is_free = not (estimates.separated or design.holds_variances)
    if not (is_laplace and is_free and subject.has_rows and subject.is_sound) or layout.n_features > 6:
        return
    few, plenty = (design.n_rows * points**layout.n_features for points in _POINTS[layout.n_features])
    budget = _MOST if subject.thorough else _QUICK
    if few > budget or (plenty > _SLIGHT and not subject.thorough and _has_large_cells(subject)):
        return
    step = subject.problem.solver.work + 10 * sum(t.structure.n_parameters(t.size) for t in design.terms) ** 3
    if step > _QUICK_STEP and not subject.thorough:
        return
    points, work = (
        (_POINTS[layout.n_features][1], plenty) if plenty < _QUICK / 5 else (_POINTS[layout.n_features][0], few)
    )
    start = previous = subject.working
    for point in islice(propagate(start, estimates.family, estimates.reml, points), int(np.clip(budget / work, 1, 30))):
        errors = _errors(subject, start, point)
        size, last = (max(abs(error) for error, _ in found) for found in (errors, _errors(subject, previous, point)))
        if last < 0.03 + 0.1 * (size < _LARGE_ERROR / 2):
            break
        previous = point
    shown = [words for error, words in errors if abs(error) > min(_LARGE_ERROR, size) / 2]
    able = [name for name in suitable_engines(design) if name in ("agq", "qmc")]
    options = ", reml=False" if estimates.reml else ""
    call = f"fit.refit(engine={able[0]!r}{options})" if able else "fit.confint(method='small_sample')"
    call = "fit.bootstrap(200)" if not able and design.tally is None else call
    words = f"Measured by quadrature, this engine's approximation makes {'; and '.join(shown)}."
    yield Finding("laplace", size, np.nan, size > _LARGE_ERROR, words, call)


def _has_large_cells(subject: Subject) -> bool:
    left = (subject.working.factorization.cell_variance * subject.problem.layout.feature_moments).sum()
    return bool(
        left / subject.design.n_rows < _NORMAL_ENOUGH * subject.problem.natural_unit(subject.estimates.family) ** 2
    )


def _errors(subject: Subject, fitted: WorkingPoint, exact: WorkingPoint) -> list[tuple[float, str]]:
    """Return the error of each term's variance and of the worst coefficient, in standard errors and in words."""
    design, found = subject.design, []
    for k, term in enumerate(design.terms):
        ours, theirs = ((point.covariances[k].user_factor ** 2).sum() / term.size for point in (fitted, exact))
        larger = fitted if ours > theirs else exact
        resolved = larger.factorization.p_blocks[k] @ larger.covariances[k].matrix
        error = (ours - theirs) / max(ours, theirs, 1e-300) * np.sqrt((resolved * resolved.mT).sum() / 2)
        side, kind = "large" if ours > theirs else "small", "variance" if term.size == 1 else "mean variance"
        found.append((float(error), f"the {kind} of {term.key} too {side}: {ours:.3g} instead of about {theirs:.2g}"))
    before, beta = (design.basis.to_user(point.beta) for point in (fitted, exact))
    gaps = (before - beta) / np.sqrt(np.maximum(np.diag(subject.estimates.vcov), 1e-300))
    for j in np.argsort(-np.abs(gaps))[:1]:
        found.append((float(gaps[j]), f"{design.fixed.names[j]} {before[j]:.3g} instead of about {beta[j]:.3g}"))
    return found

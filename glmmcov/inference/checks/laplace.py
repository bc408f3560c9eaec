"""How far Laplace's approximation has moved this fit's estimates."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from glmmcov._arrays import TINY
from glmmcov.engines.registry import suitable_engines
from glmmcov.inference.checks import advice
from glmmcov.inference.checks.finding import Finding, Subject
from glmmcov.likelihood.integrals.expectation_propagation import propagate
from glmmcov.likelihood.laplace.working_model import WorkingPoint

# Quadrature points in each dimension, by the number of a cell's coefficients: few, and plenty.
_POINTS = {1: (7, 21), 2: (5, 9), 3: (3, 7), 4: (3, 5), 5: (3, 3), 6: (3, 3)}
# Rows times nodes that take next to no time, that a summary can afford, and that a check which was asked for can.
_SLIGHT = 200_000
_QUICK = 3_000_000
_MOST = 200_000_000
# Operations for one step of a search, of which each round takes several, that a summary can afford.
_QUICK_STEP = 3e9
# With less variance than this left in η, on the link's natural scale, a cell's likelihood is as good as normal.
_NORMAL_ENOUGH = 0.02
# An error of this many standard errors takes a 95% interval's coverage down to 92%.
_LARGE_ERROR = 0.5
# The rounds end when one moves no estimate by the first of these errors; or by the second, if the check is far
# from failing.
_SETTLED = 0.03
_ROUGHLY_SETTLED = 0.13
_MOST_ROUNDS = 30


class _Error(NamedTuple):
    """How far one estimate is off: in its standard errors, and in words."""

    size: float
    words: str


def laplace_error(subject: Subject) -> Iterator[Finding]:
    """Yield the largest error of any coefficient or term's variance, in its standard errors."""
    plan = _points_and_rounds(subject) if _applies(subject) else None
    if plan is None:
        return
    points, rounds = plan
    estimates = subject.estimates

    previous = subject.working
    for point in islice(propagate(subject.working, estimates.family, estimates.reml, points), rounds):
        errors = _errors(subject, subject.working, point)
        largest = max(error.size for error in errors)
        last_move = max(error.size for error in _errors(subject, previous, point))
        if last_move < (_ROUGHLY_SETTLED if largest < _LARGE_ERROR / 2 else _SETTLED):
            break
        previous = point

    shown = [error.words for error in errors if error.size > min(_LARGE_ERROR, largest) / 2]
    words = f"Measured by quadrature, this engine's approximation makes {'; and '.join(shown)}."
    yield Finding("laplace", largest, np.nan, largest > _LARGE_ERROR, words, _advice(subject))


def _applies(subject: Subject) -> bool:
    estimates = subject.estimates
    # Other engines differ from the maximum by their own noise too, and a fit that holds a variance by what it holds.
    is_laplace = estimates.loglik_method == "laplace" and (estimates.maximised or estimates.expected_weights)
    is_free = not (estimates.separated or subject.design.holds_variances)
    has_rule = subject.problem.layout.n_features in _POINTS
    return is_laplace and is_free and has_rule and subject.has_rows and subject.is_sound


def _points_and_rounds(subject: Subject) -> tuple[int, int] | None:
    """Return the points in each dimension and the most rounds, or None if the check is not worth its time."""
    design = subject.design
    dimensions = subject.problem.layout.n_features
    few, plenty = _POINTS[dimensions]

    def work(points: int) -> int:
        return design.n_rows * points**dimensions

    budget = _MOST if subject.thorough else _QUICK
    if work(few) > budget:
        return None
    if not subject.thorough:
        n_parameters = sum(term.structure.n_parameters(term.size) for term in design.terms)
        step = subject.problem.solver.work + 10 * n_parameters**3  # a factorization, and Newton's eigenvalues
        if step > _QUICK_STEP or (work(plenty) > _SLIGHT and _has_large_cells(subject)):
            return None
    points = plenty if work(plenty) < _QUICK / 5 else few  # plenty, if a summary could afford five rounds of them
    return points, int(np.clip(budget / work(points), 1, _MOST_ROUNDS))


def _has_large_cells(subject: Subject) -> bool:
    total = (subject.working.factorization.cell_variance * subject.problem.layout.feature_moments).sum()
    unit = subject.problem.natural_unit(subject.estimates.family)
    return bool(total / subject.design.n_rows < _NORMAL_ENOUGH * unit**2)


def _errors(subject: Subject, fitted: WorkingPoint, exact: WorkingPoint) -> list[_Error]:
    """Return the error of each term's variance, and of the worst coefficient."""
    design = subject.design
    found = [_variance_error(subject, position, fitted, exact) for position in range(len(design.terms))]
    ours = design.basis.to_user(fitted.beta)
    theirs = design.basis.to_user(exact.beta)
    if len(ours):
        sizes = np.abs(ours - theirs) / np.sqrt(np.maximum(np.diag(subject.estimates.vcov), TINY))
        worst = int(np.argmax(sizes))
        words = f"{design.fixed.names[worst]} {ours[worst]:.3g} instead of about {theirs[worst]:.3g}"
        for smooth in design.smooths:
            if worst in design.coefficients_of(smooth):  # one of its coefficients would tell a reader nothing
                words = (
                    f"the curve of {smooth.key} wrong by {sizes[worst]:.1f} standard errors (a spline such as "
                    f"ns({smooth.covariate.name}, df=4) suffers less, and can be fitted by quadrature)"
                )
        found.append(_Error(float(sizes[worst]), words))
    return found


def _variance_error(subject: Subject, position: int, fitted: WorkingPoint, exact: WorkingPoint) -> _Error:
    term = subject.design.terms[position]
    ours = (fitted.covariances[position].user_factor ** 2).sum() / term.size
    theirs = (exact.covariances[position].user_factor ** 2).sum() / term.size

    # The log of D's scale has the information ½ Σ tr(PDPD), which is taken at the larger D.
    larger = fitted if ours > theirs else exact
    resolved = larger.factorization.p_blocks[position] @ larger.covariances[position].matrix
    information = (resolved * resolved.mT).sum() / 2
    size = abs(ours - theirs) / max(ours, theirs, TINY) * np.sqrt(information)

    side = "large" if ours > theirs else "small"
    kind = "variance" if term.size == 1 else "mean variance"
    return _Error(float(size), f"the {kind} of {term.key} too {side}: {ours:.3g} instead of about {theirs:.2g}")


def _advice(subject: Subject) -> str:
    able = [name for name in suitable_engines(subject.design) if name in ("agq", "qmc")]
    if able:
        return f"fit.refit(engine={able[0]!r}{', reml=False' if subject.estimates.reml else ''})"
    return "fit.bootstrap(200)" if subject.design.tally is None else advice.SMALL_SAMPLE

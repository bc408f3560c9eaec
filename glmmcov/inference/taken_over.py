"""Which covariates have lost their effect to a persistent term.

A covariate that moves slowly looks like a persistent cycle. Under serial= only its changes from one period to the
next tell its coefficient, so much of what it seemed to explain can go to the effects.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from glmmcov.dependence.independence import Independence
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.from_estimates import covariances_at, last_pass, open_problem
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import cholesky_inverse
from glmmcov.likelihood.optimize.newton import maximize

# A covariate is taken over if it keeps less than this share of its coefficient.
_KEPT = 0.6
# A coefficient within this many errors of zero under independent periods had nothing to lose.
_CLEAR = 2.0
# The variances under independent periods need only be rough.
_MOST_STEPS = 20
_SMALL_GAIN = 1e-3


def _with_independent_periods(design: Design) -> Design:
    terms = list(design.terms)
    for position, term in enumerate(terms):
        if term.times is not None:
            terms[position] = replace(term, dependence=Independence(), periods=None)
    return replace(design, terms=tuple(terms))


def taken_over(design: Design, estimates: Estimates, names: Collection[str]) -> dict[str, tuple[float, float]]:
    """Return those of some coefficients that are taken over, each as it is and as it is with independent periods."""
    columns = [j for j, name in enumerate(design.fixed.names) if name in names]
    if not columns:
        return {}
    with open_problem(design, known=estimates.expansion) as problem:
        model = last_pass(problem, estimates)
        independent = model.problem.restructured(_with_independent_periods(design))
        model = model.carried_to(independent)
        start = covariances_at(independent, estimates, model.sums)
        point = maximize(WorkingPoint(model, start), _MOST_STEPS, _SMALL_GAIN, verify=False).point
        alone = design.basis.coefficients(point.beta)
        errors = np.sqrt(np.diag(design.basis.covariance_to_user(cholesky_inverse(point.information_factor))))
    found = {}
    for j in columns:
        if abs(alone[j]) > _CLEAR * errors[j] and estimates.beta[j] / alone[j] < _KEPT:
            found[design.fixed.names[j]] = float(estimates.beta[j]), float(alone[j])
    return found

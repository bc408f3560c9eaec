"""Choosing a test on D."""

from typing import Any

from glmmcov.design import Design, Term
from glmmcov.engines import Engine, Estimates
from glmmcov.engines.from_estimates import require_held_values
from glmmcov.errors import ModelError, require_choice
from glmmcov.inference.checks import warn_if_assumptions_fail
from glmmcov.inference.covariance_tests.conditional import conditional_test
from glmmcov.inference.covariance_tests.likelihood_ratio import ratio_test
from glmmcov.inference.covariance_tests.nulls import Null
from glmmcov.inference.covariance_tests.wald import wald_test_covariance
from glmmcov.inference.hypotheses import TestResult
from glmmcov.inference.preconditions import at_fitted_dispersion, require_no_penalty
from glmmcov.inference.replicates.order import is_across

# Roughly the numbers that a test on D handles in a few tenths of a second.
_QUICK_TEST = 20_000_000
_QUICK_ACROSS = 2000


def run_test(
    design: Design,
    estimates: Estimates,
    engine: Engine,
    null: Any,
    key: str | None,
    method: str,
    robust: bool,
    **bootstrap: Any,
) -> TestResult:
    """Return the test of a null on a term's D. `bootstrap` has the arguments of the likelihood ratio's."""
    require_choice("method", method, ("wald", "lrt", "conditional"))
    require_no_penalty(estimates, "A test on D")
    require_held_values(design, estimates, "A test on D")
    # The Wald test rests on sums by cell, which the correlations of a known matrix do not allow.
    if method == "lrt" or (method == "wald" and design.residual and design.family.known_variances):
        hypothesis = Null.read(design, design.term_position(key), null)
        if not hypothesis.is_zero:
            warn_if_assumptions_fail(design, estimates, engine, "The likelihood-ratio test")
        return ratio_test(hypothesis, estimates, engine, **bootstrap)
    if design.residual:
        raise ModelError(
            f"This test takes the residuals as independent. Under {design.residual.argument}, use test_D(method='lrt')."
        )
    if bootstrap["replications"] is not None:
        raise ModelError("replications= is for method='lrt'.")
    if method == "conditional" and not design.has_independent_replicates:
        raise ModelError(
            "The conditional test needs independent replicates, so no serial= or across=. Use method='wald'."
        )
    hypothesis = Null.read(at_fitted_dispersion(design, estimates), design.term_position(key), null)
    if hypothesis.held and method == "conditional":
        raise ModelError("The conditional test has no place for entries of D that are held. Use method='wald'.")
    return wald_test_covariance(hypothesis, estimates, robust) if method == "wald" else conditional_test(hypothesis)


def is_quick_to_test(design: Design, term: Term) -> bool:
    """Return whether a term's Wald tests may be run unasked."""
    # Each step under the null factors a map's whole system, once for every parameter.
    if any(is_across(other) and other.n_replicates * other.size > _QUICK_ACROSS for other in design.terms):
        return False
    entries = term.n_replicates * design.fixed.n_columns + term.size
    return term.structure.n_parameters(term.size) * term.size * entries <= _QUICK_TEST

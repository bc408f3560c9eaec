"""Whether one model is nested in another. Each check is of a necessary condition, so none gives a false alarm."""

from glmmcov.design import Design
from glmmcov.inference.covariance_tests.nesting.covariances import covariances_outside
from glmmcov.inference.covariance_tests.nesting.pair import Pair
from glmmcov.inference.covariance_tests.nesting.predictors import held_outside, predictors_outside, smooths_outside
from glmmcov.inference.covariance_tests.nesting.residuals import residual_outside
from glmmcov.inference.covariance_tests.nesting.terms import terms_outside

# From the cheapest and plainest reason to the dearest.
_CHECKS = (smooths_outside, predictors_outside, held_outside, terms_outside, covariances_outside, residual_outside)


def why_not_nested(smaller: Design, larger: Design) -> str | None:
    """Return what the larger model lacks of the smaller, or None if nothing was found."""
    pair = Pair(smaller, larger)
    for check in _CHECKS:
        if reason := check(pair):
            return reason
    return None

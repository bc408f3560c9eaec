"""Other starting points, for structures whose likelihood can have several maxima."""

from typing import TypeVar

import numpy as np

from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.optimize.newton import maximize

_STARTS = 4
# Parameters times the work of one factorization, beyond which more searches would be felt.
_MOST_WORK = 20_000_000

Working = TypeVar("Working", bound=WorkingPoint)


def best_of_restarts(point: Working, slack: float = 0.0) -> Working:
    """Return the best other maximum that seeded random starts find, unless it is lower than the point by `slack`."""
    risky = [not c.term.structure.unimodal for c in point.covariances]
    work = sum(c.term.n_blocks * c.term.width**3 for c in point.covariances) * len(point.scales)
    if not any(risky) or work > _MOST_WORK or point.model.problem.n_fixed > 500:
        return point
    rng, best, to_beat = np.random.default_rng(0), point, point.value - slack
    for _ in range(_STARTS):
        covariances = list(point.covariances)
        for k in np.flatnonzero(risky):
            covariance = covariances[k]
            size, spread = (
                covariance.term.size,
                np.sqrt(np.mean(covariance.full_factor**2) * covariance.factor.shape[-1] + covariance.noise**2),
            )
            # A few strong directions, since it is among those that low-rank maxima differ.
            covariances[k] = covariance.fitted_to(
                spread / 2 * np.hstack([rng.standard_normal((size, 2)), np.eye(size)])
            )
        try:
            found = maximize(point.at(covariances), 60, 1e-5, verify=False).point
        except np.linalg.LinAlgError:
            continue
        if found.value > to_beat + 1e-3 and abs(found.value - point.value) > 1e-3:
            best, to_beat = found, found.value
    return best

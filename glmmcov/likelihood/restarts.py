"""Other starting points, for structures whose likelihood can have several maxima."""

from typing import TypeVar

import numpy as np

from glmmcov.likelihood.newton import maximize
from glmmcov.likelihood.working import WorkingPoint

_STARTS = 4
# Parameters times the work of one factorization, beyond which more searches would be felt.
_MOST_WORK = 20_000_000

Working = TypeVar("Working", bound=WorkingPoint)


def best_of_restarts(point: Working) -> Working:
    """Return a higher maximum of the working model if seeded random starts find one, or else the point itself."""
    risky = [not c.term.structure.unimodal for c in point.covariances]
    work = sum(c.term.n_blocks * c.term.width**3 for c in point.covariances) * len(point.scales)
    if not any(risky) or work > _MOST_WORK or point.model.problem.n_fixed > 500:
        return point
    rng, best = np.random.default_rng(0), point
    for _ in range(_STARTS):
        covariances = list(point.covariances)
        for k in np.flatnonzero(risky):
            own = covariances[k]
            size, spread = own.term.size, np.sqrt(np.mean(own.full_factor**2) * own.factor.shape[-1] + own.noise**2)
            # A few strong directions, since it is among those that low-rank maxima differ.
            covariances[k] = own.fitted_to(spread / 2 * np.hstack([rng.standard_normal((size, 2)), np.eye(size)]))
        try:
            found = maximize(point.at(covariances), 60, 1e-5, verify=False).point
        except np.linalg.LinAlgError:
            continue
        if found.value > best.value + 1e-3:
            best = found
    return best

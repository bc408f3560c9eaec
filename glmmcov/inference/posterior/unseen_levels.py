"""The levels that the matrix of `cov=known(A)` has and the data lack, predicted from their relatives.

With o for the fitted levels and n for the others, u_n = W u_o + noise, where W = A_no A_oo⁺ and the noise has the
covariance A_nn − W A_on. Only that one's diagonal is needed here, so A may be far larger than any D.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.cov.known_matrix import Known, listed_places
from glmmcov.design import Term
from glmmcov.design.terms.random_term import effect_labels
from glmmcov.inference.posterior.of_rows import Posterior
from glmmcov.inference.posterior.selection import NewReplicates, Selection

# An eigenvalue of A that is this much smaller than the largest is rounding, as between two clones.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class UnseenLevels:
    """Of one term.

    Attributes
    ----------
    labels
        Their effects, named as the term's own are.
    weights, shares
        W for those effects, and the variance that it leaves each, over the mean variance of the fitted levels.
    """

    labels: pd.Index
    weights: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, term: Term) -> "UnseenLevels | None":
        """Return them, if the term has any."""
        structure = term.structure
        if not isinstance(structure, Known) or structure.listed is None or term.group_labels is None:
            return None
        listed = structure.listed.to_numpy(dtype=float)
        seen = listed_places(structure, term.group_labels)
        unseen = np.setdiff1d(np.arange(len(listed)), seen)
        among_seen = listed[np.ix_(seen, seen)]
        across = listed[np.ix_(unseen, seen)]
        weights = across @ np.linalg.pinv(among_seen, hermitian=True, rtol=_NEGLIGIBLE)
        left = np.maximum(listed[unseen, unseen] - np.vecdot(weights, across), 0.0)
        labels = effect_labels(term, structure.listed.index[unseen])
        return cls(labels, np.kron(weights, np.eye(structure.width)), left / np.diag(among_seen).mean())

    def modes(self, posterior: Posterior, position: int) -> FloatArray:
        """Return their predictions, as (replicates, effects)."""
        return posterior.estimates.terms[position].modes @ self.weights.T

    def errors(self, posterior: Posterior, position: int) -> FloatArray:
        """Return the standard deviations of those, given β and D."""
        terms = posterior.design.terms
        fitted = posterior.estimates.terms[position]
        width = len(self.weights) // len(self.shares)
        mean_variances = (fitted.factor**2).sum(axis=1).reshape(-1, width).mean(axis=0)
        variances = np.outer(fitted.dependence.variances, np.kron(self.shares, mean_variances))
        start = sum(term.n_replicates * term.size for term in terms[:position])
        no_new = [NewReplicates()] * len(terms)
        for replicate, places in enumerate(start + np.arange(fitted.modes.size).reshape(fitted.modes.shape)):
            covariance = posterior.joint(Selection(places, no_new, [term.size for term in terms])).covariance()
            variances[replicate] += np.vecdot(self.weights @ covariance, self.weights)
        return np.sqrt(np.maximum(variances, 0.0))

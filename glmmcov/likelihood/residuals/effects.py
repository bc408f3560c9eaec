"""The random effects given the data, when the residuals are correlated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, batches
from glmmcov.likelihood.linalg.batched import by_replicate
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian


@dataclass(frozen=True, eq=False)
class EffectErrors:
    """The effects' covariance given the data and β, `local` + `carried` `outer` `carried`', in the user's units.

    Attributes
    ----------
    local
        What is left if the outer effects are known too.
    outer, carried
        The covariance of those, and how every effect follows them.
    falls
        How far each effect falls as each coefficient rises.
    """

    local: sparse.csr_array
    carried: sparse.csr_array
    outer: FloatArray
    falls: FloatArray

    @classmethod
    def of(cls, point: CorrelatedGaussian) -> "EffectErrors":
        """Return them at a point."""
        problem, variance, covariances = point.problem, point.variance, point.covariances
        loadings = sparse.csr_array(sparse.hstack(problem.loadings))
        counts = [own.term.shape[0] for own in covariances]
        priors = [own.full_factor @ own.full_factor.T for own in covariances]
        inner = by_replicate(counts, [own * (k in problem.inner) for k, own in enumerate(priors)])
        is_outer = np.repeat([k in problem.outer for k in range(len(priors))], [x.shape[1] for x in problem.loadings])
        of_inner = sparse.csr_array(loadings @ sparse.diags_array(1.0 * ~is_outer))
        of_inner.eliminate_zeros()
        pulled = inner @ (problem.all_blocks.times_sparse(variance.inverse, of_inner).T @ loadings)
        carried = sparse.csr_array(sparse.identity(len(is_outer), format="csr") - pulled)[:, np.flatnonzero(is_outer)]
        falls = by_replicate(counts, priors) @ (loadings.T @ variance.solve(problem.all_data[:, :-1], True))
        basis = by_replicate(counts, [own.term.basis for own in covariances])
        local = sparse.csr_array(basis @ (inner - pulled @ inner) @ basis.T)
        falls = basis @ falls @ problem.design.basis.from_user(np.eye(problem.design.basis.n_columns))
        return cls(local, sparse.csr_array(basis @ carried), variance.posterior, falls)

    def variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return the variance of z'u for each row z."""
        found = np.zeros(loadings.shape[0])
        for run in batches(len(found), 100 + len(self.outer)):
            rows = loadings[run]
            through = rows @ self.carried
            found[run] = (rows @ self.local).multiply(rows).sum(axis=1)
            if self.outer.size:
                found[run] += through.multiply(through @ self.outer).sum(axis=1)
        return np.maximum(found, 0.0)

    def mapped(self, weights: sparse.csr_array, left: sparse.csr_array) -> "EffectErrors":
        """Return those of other effects: `weights` times these, plus a part of covariance `left` that no row shows."""
        local = sparse.csr_array(weights @ self.local @ weights.T + left)
        return EffectErrors(local, sparse.csr_array(weights @ self.carried), self.outer, weights @ self.falls)


def predicted_effects(point: CorrelatedGaussian, residuals: FloatArray) -> list[FloatArray]:
    """Return each term's mean given some y − Xβ, whose rows are as in `all_data`, as (replicates, effects)."""
    scores, found = point.variance.solve(residuals[:, None], every_row=True), []
    for own, loadings in zip(point.covariances, point.problem.loadings, strict=True):
        found.append((loadings.T @ scores).reshape(-1, own.term.size) @ own.full_factor @ own.user_factor.T)
    return found

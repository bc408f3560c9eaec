"""The random effects given the data, when the residuals are correlated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, batches
from glmmcov.likelihood.linalg.batched import by_replicate
from glmmcov.likelihood.residuals.objective import CorrelatedGaussian

# About the numbers that one row takes in a product with `local`.
_ROW_WORK = 100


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
        """Return them at a point.

        Given the outer effects, the inner ones have the covariance G − GZ'Σ⁻¹ZG, and follow those by −GZ'Σ⁻¹Z.
        """
        problem = point.problem
        counts = [covariance.term.shape[0] for covariance in point.covariances]
        priors = [covariance.full_factor @ covariance.full_factor.T for covariance in point.covariances]
        loadings = sparse.csr_array(sparse.hstack(problem.loadings))
        widths = [of_term.shape[1] for of_term in problem.loadings]
        is_outer = np.repeat([k in problem.outer for k in range(len(priors))], widths)

        inner_prior = by_replicate(counts, [prior * (k in problem.inner) for k, prior in enumerate(priors)])
        inner_loadings = sparse.csr_array(loadings @ sparse.diags_array(1.0 * ~is_outer))
        inner_loadings.eliminate_zeros()
        pulled = inner_prior @ (problem.all_blocks.times_sparse(point.variance.inverse, inner_loadings).T @ loadings)
        local = inner_prior - pulled @ inner_prior
        carried = sparse.csr_array(sparse.identity(len(is_outer), format="csr") - pulled)[:, np.flatnonzero(is_outer)]
        # The effects are GZ'V⁻¹(y − Xβ), so they fall by GZ'V⁻¹X.
        solved = point.variance.solve(problem.all_data[:, :-1], every_row=True)
        falls = by_replicate(counts, priors) @ (loadings.T @ solved)

        to_user = by_replicate(counts, [covariance.term.basis for covariance in point.covariances])
        basis = problem.design.basis
        return cls(
            local=sparse.csr_array(to_user @ local @ to_user.T),
            carried=sparse.csr_array(to_user @ carried),
            outer=point.variance.posterior,
            falls=to_user @ falls @ basis.from_user(np.eye(basis.n_columns)),
        )

    def variances(self, loadings: sparse.csr_array) -> FloatArray:
        """Return the variance of z'u for each row z."""
        found = np.zeros(loadings.shape[0])
        for run in batches(len(found), _ROW_WORK + len(self.outer)):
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
    scores = point.variance.solve(residuals[:, None], every_row=True)
    found = []
    for covariance, loadings in zip(point.covariances, point.problem.loadings, strict=True):
        by_replicates = (loadings.T @ scores).reshape(-1, covariance.term.size)
        found.append(by_replicates @ covariance.full_factor @ covariance.user_factor.T)
    return found

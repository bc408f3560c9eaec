"""The correlations of obligors' latent variables that a fit implies with no book, and their errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Term
from glmmcov.design.columns.model_frame import ModelFrame, Values
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.variance_components import SearchErrors
from glmmcov.risk.horizon import Horizon, column_of, time_column


@dataclass(frozen=True, eq=False)
class Exposure:
    """How the groups of one term bear its effects, with any numeric covariate at zero.

    Attributes
    ----------
    factor, labels
        What the groups are levels of, and those levels. The factor is "" if the term has no groups.
    loadings
        As (groups, effects).
    apart
        Whether each group has replicates of its own, as in (1 | sector:year) with no `cov=`.
    """

    factor: str
    labels: pd.Index
    loadings: FloatArray
    apart: bool = False

    @classmethod
    def of(cls, term: Term, horizon: Horizon) -> "Exposure":
        """Return the exposure of a term's groups."""
        factors, spec = term.effects.levels, term.effects
        cells = pd.MultiIndex.from_product(list(factors.values()) or [["all"]])
        values = {
            part.expression: Values({name: pd.Series(np.zeros(len(cells))) for name in part.names}, None)
            for _, parts in spec.products
            for part in parts
        }
        values |= {
            item: Values({item.name: pd.Series(cells.get_level_values(k))}, None) for k, item in enumerate(factors)
        }
        loadings = spec.replay(ModelFrame(values, cells, np.ones(len(cells), bool), {}, {})).to_sparse().toarray()
        if term.groups is not None:
            return cls(term.groups.name, term.groups.labels, np.kron(np.eye(len(term.groups)), loadings.mean(axis=0)))
        if factors:
            labels = cells.get_level_values(0) if len(factors) == 1 else cells.map(lambda x: ":".join(map(str, x)))
            return cls(":".join(map(column_of, factors)), labels, loadings)
        pairs = zip(term.replicates.factors, term.replicates.levels, strict=False)  # it may have no factor
        others = [(column_of(factor[0]), levels) for factor, levels in pairs if column_of(factor[0]) != horizon.column]
        if horizon.runs_over(term) and len(others) == 1:
            return cls(*others[0], np.repeat(loadings, len(others[0][1]), axis=0), apart=True)
        return cls("", pd.Index(["all"]), loadings, apart=bool(others) and horizon.runs_over(term))

    def covariances(self, matrix: FloatArray, main: "Exposure") -> tuple[FloatArray, FloatArray]:
        """Return what the term adds between two obligors of the main groups, and to the variance of each."""
        among = self.loadings @ matrix @ self.loadings.T
        variances = np.diag(among).copy()
        among = np.diag(variances) * bool(self.factor) if self.apart else among
        if self.factor == main.factor:
            at = self.labels.get_indexer(main.labels)
            return among[np.ix_(at, at)], variances[at]
        return np.full((len(main.labels),) * 2, among.mean()), np.full(len(main.labels), variances.mean())


class AssetCorrelations:
    """The correlations of two obligors in one period, who share the terms that run over periods and no other."""

    def __init__(self, design: Design, estimates: Estimates, time: str | bool | None) -> None:
        if not design.terms:
            raise ModelError("The model has no random term, so its obligors are independent.")
        self.design, self.estimates = design, estimates
        horizon = Horizon(time_column(design, time), pd.Index([]))
        self.shared = [k for k, term in enumerate(design.terms) if horizon.runs_over(term)]
        if not self.shared and len(design.terms) > 1:
            raise ModelError(
                "None of the terms seems to run over periods. Name the factor that obligors share with time=."
            )
        self.shared = self.shared or [0]
        self.exposures = [Exposure.of(term, horizon) for term in design.terms]
        # The order of the terms must not matter, so a D over groups comes first, and then sizes and keys decide.
        ranks = [
            (not e.factor, e.apart, -t.size, len(e.labels), t.key)
            for t, e in zip(design.terms, self.exposures, strict=True)
        ]
        self.main = self.exposures[min(self.shared, key=lambda k: ranks[k])]
        self.matrices = [fitted.covariance for fitted in estimates.terms]
        self.estimate = self._at(self.matrices)

    def _at(self, matrices: list[FloatArray]) -> FloatArray:
        parts = [
            exposure.covariances(matrix, self.main) for exposure, matrix in zip(self.exposures, matrices, strict=True)
        ]
        sd = np.sqrt(sum(variances for _, variances in parts) + self.estimates.family.latent_variance(0.5))
        return sum(parts[k][0] for k in self.shared) / np.outer(sd, sd)

    def errors(self) -> FloatArray:
        """Return the standard errors, by the delta method. A penalty leaves none."""
        if self.estimates.network:
            return np.full_like(self.estimate, np.nan)
        errors = SearchErrors(self.design, self.estimates)
        slopes = np.zeros((len(errors.matrix), *self.estimate.shape))
        for k, matrix in enumerate(self.matrices):
            changes = errors.entry_gradients(k, *np.indices(matrix.shape).reshape(2, -1)).T
            for place in np.flatnonzero(changes.any(axis=1)):
                slopes[place] = self._slope(k, changes[place].reshape(matrix.shape))
        return np.sqrt(np.maximum((slopes * np.tensordot(errors.matrix, slopes, 1)).sum(axis=0), 0.0))

    def _slope(self, term: int, change: FloatArray) -> FloatArray:
        """Return the derivative of the correlations as one term's D moves."""
        step = 1e-6 / np.abs(change).max()
        up, down = (
            self._at([x + sign * step * change if k == term else x for k, x in enumerate(self.matrices)])
            for sign in (1, -1)
        )
        return (up - down) / (2 * step)

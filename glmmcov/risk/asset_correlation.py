"""The correlations of obligors' latent variables that a fit implies with no book, and their errors."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Term
from glmmcov.design.columns.model_frame import ModelFrame, Values
from glmmcov.engines import Estimates
from glmmcov.errors import ModelError
from glmmcov.inference.preconditions import warn_of_penalty
from glmmcov.inference.variance_components import SearchErrors
from glmmcov.risk.horizon import Horizon, column_of, time_column

# As many groups as a D may have rows. Only sets of groups, under multiple membership, can be more.
_MOST_KINDS = 2_000
# The change in an entry of D by which the correlations are differenced. The latent variance is at least one.
_STEP = 1e-6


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
    loadings: sparse.csr_array
    apart: bool = False

    @classmethod
    def of(cls, term: Term, horizon: Horizon) -> "Exposure":
        """Return the exposure of a term's groups."""
        cells, loadings = _loadings_by_cell(term)
        if term.groups is not None:
            labels, counts = _memberships(term)
            return cls(term.groups.name, labels, sparse.csr_array(sparse.kron(counts, loadings.mean(axis=0)[None])))
        if term.effects.levels:
            factor = ":".join(map(column_of, term.effects.levels))
            labels = cells.get_level_values(0) if cells.nlevels == 1 else cells.map(_joined)
            return cls(factor, labels, sparse.csr_array(loadings))

        # Any factor of the replicates, other than the period, parts the obligors into groups.
        others = []
        for columns, levels in zip(term.replicates.factors, term.replicates.levels, strict=False):  # it may have none
            if column_of(columns[0]) != horizon.column:
                others.append((column_of(columns[0]), levels))
        apart = bool(others) and horizon.runs_over(term)
        if apart and len(others) == 1:
            factor, labels = others[0]
            return cls(factor, labels, sparse.csr_array(np.repeat(loadings, len(labels), axis=0)), apart)
        return cls("", pd.Index(["all"]), sparse.csr_array(loadings), apart)

    def covariances(self, matrix: FloatArray, main: "Exposure") -> tuple[FloatArray, FloatArray]:
        """Return what the term adds between two obligors of the main groups, and to the variance of each."""
        if self.factor == main.factor:
            loadings = self.loadings[self.labels.get_indexer(main.labels)]
            among = loadings @ (loadings @ matrix).T
            variances = np.diag(among).copy()
            return (np.diag(variances) * bool(self.factor) if self.apart else among), variances

        # Each obligor is in one of this term's groups at random.
        variance = self.loadings.multiply(self.loadings @ matrix).sum() / len(self.labels)
        if self.apart:
            covariance = bool(self.factor) * variance / len(self.labels)
        else:
            mean_loading = self.loadings.mean(axis=0)
            covariance = mean_loading @ matrix @ mean_loading
        count = len(main.labels)
        return np.full((count, count), covariance), np.full(count, variance)


def _joined(labels: tuple[object, ...]) -> str:
    return ":".join(map(str, labels))


def _loadings_by_cell(term: Term) -> tuple[pd.MultiIndex, FloatArray]:
    """Return each combination of the factors before a term's bar, and its row of Z with the covariates at zero."""
    factors = term.effects.levels
    cells = pd.MultiIndex.from_product(list(factors.values()) or [["all"]])
    values = {}
    for _, parts in term.effects.products:
        for part in parts:
            values[part.expression] = Values({name: pd.Series(np.zeros(len(cells))) for name in part.names}, None)
    for position, factor in enumerate(factors):
        values[factor] = Values({factor.name: pd.Series(cells.get_level_values(position))}, None)
    frame = ModelFrame(values, cells, np.ones(len(cells), bool), {}, {})
    return cells, term.effects.replay(frame).to_sparse().toarray()


def _memberships(term: Term) -> tuple[pd.Index, sparse.csr_array]:
    """Return the kinds of obligor in a between-group term, and how often each is a member of each group.

    Under multiple membership, as in (1 | (g + h):year), a kind is a set of groups that some row has.
    """
    assert term.groups is not None
    labels = term.groups.labels
    n_memberships = math.prod(len(columns) for columns in term.groups.factors)
    if n_memberships == 1:
        return labels, sparse.eye_array(len(labels), format="csr")

    # Z has a block for each membership in turn. The first entry of a row of its table tells the group.
    width = term.size // len(labels)
    members = np.zeros((len(term.rows.codes), n_memberships), dtype=int)
    for position, block in enumerate(term.rows.matrix.blocks):
        entries = block.table[block.codes].tocoo()
        members[entries.row, position % n_memberships] = block.positions[entries.col] // width
    kinds = np.unique(np.sort(members, axis=1), axis=0)

    rows = np.arange(len(kinds)).repeat(n_memberships)
    counts = sparse.csr_array((np.ones(kinds.size), (rows, kinds.ravel())), (len(kinds), len(labels)))
    return pd.Index([" + ".join(labels[kind].astype(str)) for kind in kinds], name=labels.name), counts


class AssetCorrelations:
    """The correlations of two obligors in one period, who share the terms that run over periods and no other."""

    def __init__(self, design: Design, estimates: Estimates, time: str | bool | None) -> None:
        if not design.terms:
            raise ModelError("The model has no random term, so its obligors are independent.")
        self.design = design
        self.estimates = estimates
        horizon = Horizon(time_column(design, time), pd.Index([]))
        self.shared = [k for k, term in enumerate(design.terms) if horizon.runs_over(term)]
        if not self.shared and len(design.terms) > 1:
            raise ModelError(
                "None of the terms seems to run over periods. Name the factor that obligors share with time=."
            )
        self.shared = self.shared or [0]
        self.exposures = [Exposure.of(term, horizon) for term in design.terms]
        self.main = self.exposures[min(self.shared, key=self._rank)]
        if len(self.main.labels) > _MOST_KINDS:
            raise ModelError(
                f"The obligors fall into {len(self.main.labels):,} groups of {self.main.factor}, and a table of "
                f"their pairs may have {_MOST_KINDS:,}. Use the asset_correlation of fit.portfolio(book)."
            )
        # Under across=, a replicate has the covariance D times its entry of K, and the typical one is taken.
        self.scales = [
            fitted.dependence.variances[np.unique(term.rows.codes)].mean()
            for term, fitted in zip(design.terms, estimates.terms, strict=True)
        ]
        self.matrices = [fitted.covariance for fitted in estimates.terms]
        self.estimate = self._at(self.matrices)

    def _rank(self, position: int) -> tuple[bool, bool, int, int, str]:
        """Return the key by which a term is chosen to give the groups, whatever the terms' order in the formula.

        A D over groups comes first, and then sizes and keys decide.
        """
        term = self.design.terms[position]
        exposure = self.exposures[position]
        return not exposure.factor, exposure.apart, -term.size, len(exposure.labels), term.key

    def _at(self, matrices: list[FloatArray]) -> FloatArray:
        """Return the shared covariance over the latent variables' standard deviations, for some values of each D."""
        count = len(self.main.labels)
        shared = np.zeros((count, count))
        variances = np.full(count, self.estimates.family.latent_variance(0.5))
        for position, exposure in enumerate(self.exposures):
            among, of_each = exposure.covariances(self.scales[position] * matrices[position], self.main)
            variances += of_each
            if position in self.shared:
                shared += among
        sd = np.sqrt(variances)
        return shared / np.outer(sd, sd)

    def errors(self) -> FloatArray:
        """Return the standard errors, by the delta method. A penalty leaves none."""
        if self.estimates.network:
            warn_of_penalty(self.estimates, "the asset correlations")
            return np.full_like(self.estimate, np.nan)
        errors = SearchErrors(self.design, self.estimates)
        slopes = np.zeros((len(errors.matrix), *self.estimate.shape))
        for position, matrix in enumerate(self.matrices):
            rows, columns = np.indices(matrix.shape).reshape(2, -1)
            changes = errors.entry_gradients(position, rows, columns).T
            for parameter in np.flatnonzero(changes.any(axis=1)):
                slopes[parameter] = self._slope(position, changes[parameter].reshape(matrix.shape))
        variances = (slopes * np.tensordot(errors.matrix, slopes, 1)).sum(axis=0)
        return np.sqrt(np.maximum(variances, 0.0))

    def _slope(self, position: int, change: FloatArray) -> FloatArray:
        """Return the derivative of the correlations as one term's D moves."""

        def after(step: float) -> FloatArray:
            matrices = list(self.matrices)
            matrices[position] = matrices[position] + step * change
            return self._at(matrices)

        step = _STEP / np.abs(change).max()
        return (after(step) - after(-step)) / (2 * step)

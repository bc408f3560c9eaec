"""Which effects some rows bear: fitted ones, and those of replicates that the fit has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.dependence.independence import Independence
from glmmcov.design import Design
from glmmcov.design.building.new_data import Rows
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import TermEstimates
from glmmcov.inference.posterior.samplers import used_columns

# The SVD of a larger factor of D takes over 10 ms.
_MOST_SYMMETRIC = 200


@dataclass(frozen=True, eq=False)
class NewReplicates:
    """Some replicates of one term that have no rows in the fit.

    Attributes
    ----------
    positions
        Where they stand among the fitted ones, such as their times. None if they are unrelated to any other.
    """

    count: int = 0
    positions: FloatArray | None = None

    @classmethod
    def of(cls, placement: TermRows, levels: IntArray | None = None) -> tuple["NewReplicates", IntArray]:
        """Return the new replicates of some rows, and each row's among them or −1.

        `levels` says which rows share a replicate, with −1 for a row that is to have none. Without it, replicates
        that have no position are left out.
        """
        is_new = placement.codes < 0
        if levels is not None:
            is_new &= levels >= 0
        codes = np.full(len(is_new), -1)
        labels = levels if placement.times is None else placement.times
        if labels is None or not is_new.any():
            return cls(), codes
        distinct, codes[is_new] = np.unique(labels[is_new], return_inverse=True)
        return cls(len(distinct), None if placement.times is None else distinct), codes

    def given(self, fitted: TermEstimates) -> "Extension":
        """Return their distribution given a term's fitted effects."""
        if self.positions is not None:
            return Extension(fitted, *fitted.dependence.extension(self.positions))
        weights = sparse.csr_array((self.count, len(fitted.modes)))
        sd = np.sqrt(fitted.dependence.fresh_variance if self.count else 1.0)
        return Extension(fitted, weights, sd * sparse.eye_array(self.count, format="csr"))


@dataclass(frozen=True, eq=False)
class Extension:
    """u_new = `weights` u_fitted + `root` z, where each row of z is a shock: a new draw from the term's D."""

    fitted: TermEstimates
    weights: sparse.csr_array
    root: FloatArray | sparse.csr_array

    @property
    def shares(self) -> FloatArray:
        """The share of D that the fitted effects leave open in each new replicate."""
        return (self.root * self.root).sum(axis=1)

    @cached_property
    def _unrelated(self) -> TermEstimates:
        """The term with independent replicates, and with the symmetric root of D unless that is dear.

        Other roots may turn as D changes. With this one a seed gives like shocks at like values of D.
        """
        term = self.fitted.with_dependence(Independence().at())
        if len(term.factor) > _MOST_SYMMETRIC:
            return term
        left, _, right = np.linalg.svd(term.scale_factor, full_matrices=False)
        return replace(term, scale=term.scale_factor @ (left @ right).T)

    def shocks(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Return draws of `root` z, with a row for each new effect and a column for each draw."""
        n_new = self.root.shape[1]
        size = len(self.fitted.factor)
        independent = replace(self._unrelated, modes=np.empty((n_new * count, 0))).draw(rng)
        by_replicate = (self.root @ independent.reshape(n_new, count * size)).reshape(n_new, count, size)
        return by_replicate.transpose(0, 2, 1).reshape(n_new * size, count)


@dataclass(frozen=True, eq=False)
class Selection:
    """Some effects as one vector in the user's units: fitted ones first, then each term's new replicates in turn.

    Attributes
    ----------
    known
        The places of the fitted ones among all the fit's effects, in rising order.
    sizes
        For each term, the number of effects in a replicate.
    """

    known: IntArray
    new: Sequence[NewReplicates]
    sizes: Sequence[int]

    @classmethod
    def of(
        cls,
        design: Design,
        rows: Rows,
        levels: Sequence[IntArray] | None = None,
        further: IntArray | None = None,
    ) -> tuple["Selection", sparse.csr_array]:
        """Return the effects that some rows bear, with any `further` fitted ones, and the rows' loadings on them.

        `levels` has, for each term, codes of the rows that share a replicate.
        """
        on_fitted = [sparse.csr_array((rows.fixed.n_rows, 0))]
        on_new = []
        new = []
        for position, (term, placement) in enumerate(zip(design.terms, rows.terms, strict=True)):
            replicates, codes = NewReplicates.of(placement, None if levels is None else levels[position])
            new.append(replicates)
            on_fitted.append(_loadings(placement, placement.codes, term.n_replicates))
            on_new.append(_loadings(placement, codes, replicates.count))
        on_all_fitted = sparse.hstack(on_fitted, format="csr")
        known, on_known = used_columns(on_all_fitted)
        if further is not None and len(further):
            known = np.union1d(known, further)
            on_known = on_all_fitted[:, known]
        loadings = sparse.hstack([on_known, *on_new], format="csr")
        return cls(known, new, [term.size for term in design.terms]), loadings

    def by_predictor(self, design: Design, loadings: sparse.csr_array) -> sparse.csr_array:
        """Return some rows' loadings in each of a design's linear predictors, one set above the other."""
        count = len(design.family.predictors)
        if count == 1:
            return loadings
        of_fitted = [np.zeros(0, dtype=int)]
        of_new = []
        for term, replicates in zip(design.terms, self.new, strict=True):
            within = term.rows.matrix.predictor_of_column
            of_fitted.append(np.tile(within, term.n_replicates))
            of_new.append(np.tile(within, replicates.count))
        predictor = np.concatenate([np.concatenate(of_fitted)[self.known], *of_new])
        parts = [loadings @ sparse.diags_array(1.0 * (predictor == place)) for place in range(count)]
        return sparse.vstack(parts, format="csr")

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's new effects stand, replicate by replicate."""
        spans = []
        start = len(self.known)
        for replicates, size in zip(self.new, self.sizes, strict=True):
            spans.append(slice(start, start + replicates.count * size))
            start = spans[-1].stop
        return spans

    def __len__(self) -> int:
        return self.spans[-1].stop if self.spans else 0


def _loadings(placement: TermRows, codes: IntArray, n_replicates: int) -> sparse.csr_array:
    """Return rows' loadings on the effects of some replicates. A row whose code is −1 has none."""
    if not (codes >= 0).any():
        return sparse.csr_array((len(codes), n_replicates * placement.matrix.n_columns))
    loadings = replace(placement, codes=codes).to_sparse(n_replicates)
    loadings.eliminate_zeros()
    return loadings

"""A fit's posterior, and what it says of the η of some rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches
from glmmcov.design import Design
from glmmcov.design.building.new_data import Rows
from glmmcov.design.terms.random_term import TermRows
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.inference.posterior.cells import CellEffects
from glmmcov.inference.posterior.fitted import CorrelatedEffects, FittedEffects
from glmmcov.inference.posterior.joint import JointEffects
from glmmcov.inference.posterior.prior import Normals, convolved, prior_variance, shock_normals
from glmmcov.inference.posterior.samplers import used_columns
from glmmcov.inference.posterior.selection import NewReplicates, Selection


def linear_predictor(estimates: Estimates, rows: Rows, conditional: bool) -> FloatArray:
    """Return a single η: without the effects, or with the fitted ones at their modes and new ones predicted from those.

    For a model that may have several, `linear_predictors` calls this for each.
    """
    eta = rows.fixed.dot(estimates.beta)
    for placement, fitted in zip(rows.terms if conditional else (), estimates.terms, strict=False):
        eta += placement.dot(fitted.modes)
        new, codes = NewReplicates.of(placement)
        if new.count:
            eta += replace(placement, codes=codes).dot(new.given(fitted).weights @ fitted.modes)
    return eta if rows.offset is None else eta + rows.offset


def _open_shares(placement: TermRows, fitted: TermEstimates) -> FloatArray:
    """Return the share of D that the fitted effects leave open in each row: none in a fitted replicate."""
    new, codes = NewReplicates.of(placement)
    if new.count:
        return np.where(codes >= 0, new.given(fitted).shares[codes], 0.0)
    is_new = placement.codes < 0
    return is_new * (fitted.dependence.fresh_variance if is_new.any() else 1.0)


@dataclass(frozen=True, eq=False)
class Apart:
    """Each row's z'u for one term, as a regression on all that the rows share plus noise of its own.

    Attributes
    ----------
    variance
        Of the noise. Rows in different replicates have independent noise.
    on_effects, on_beta
        The slopes on all the fitted effects, in the user's units, and on β.
    """

    variance: FloatArray
    on_effects: sparse.csr_array
    on_beta: FloatArray | None


class Posterior:
    """The effects and β given the data, with the variance parameters at their values in `estimates`.

    It is the normal approximation at the modes, which is exact for a Gaussian response. Nothing is computed
    until a row needs a fitted effect.
    """

    def __init__(self, design: Design, estimates: Estimates, like: "Posterior | None" = None) -> None:
        self.design = design
        self.estimates = estimates
        self._like = like

    def at(self, estimates: Estimates) -> "Posterior":
        """Return the posterior at other variance parameters, from this one's sums.

        The other estimates must have their β, its covariance and their modes conditioned on those parameters.
        """
        return Posterior(self.design, estimates, self)

    @cached_property
    def fitted(self) -> FittedEffects:
        """The posterior of the effects that the fit has seen."""
        if self.estimates.residual is not None:
            return CorrelatedEffects(self.estimates)
        if self._like is not None and isinstance(self._like.fitted, CellEffects):
            return self._like.fitted.at(self.estimates)
        return CellEffects.of(self.design, self.estimates)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "fitted"}

    def joint(self, selection: Selection, draws: int = 1) -> JointEffects:
        """Return the joint distribution of some effects, of which about this many draws will be made."""
        return JointEffects(self, selection, draws)

    def loadings(self, rows: Rows) -> tuple[IntArray, sparse.csr_array]:
        """Return the fitted effects that some rows depend on, and the slopes on them in the units of `fitted`."""
        if not rows.terms:
            return np.zeros(0, dtype=int), sparse.csr_array((rows.fixed.n_rows, 0))
        selection, loadings = Selection.of(self.design, rows)
        joint = self.joint(selection)
        return joint.places, loadings @ joint.reach

    def _fitted_variances(self, places: IntArray, loadings: sparse.csr_array) -> FloatArray:
        """Return z'Sz, for the results of `loadings`."""
        if not len(places):
            return np.zeros(loadings.shape[0])
        shape = (loadings.shape[0], self.fitted.to_user.shape[1])
        on_all = sparse.csr_array((loadings.data, places[loadings.indices], loadings.indptr), shape)
        return np.maximum(self.fitted.variances(on_all), 0.0)

    def normals(self, rows: Rows) -> Normals:
        """Return the distribution of each row's η about `linear_predictor`, at the estimate of β."""
        variance = self._fitted_variances(*self.loadings(rows))
        normals: Normals = [(1.0, np.zeros(len(variance)), variance)]
        for term, fitted, placement in zip(self.design.terms, self.estimates.terms, rows.terms, strict=False):
            normals = convolved(normals, shock_normals(term, fitted, placement, _open_shares(placement, fitted)))
        return normals

    def variances(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return the parts of each η's variance that come from β and from the effects.

        The modes move against an error in β, so the first part is (x − F'z)'V(x − F'z), where V is β's covariance.
        """
        estimates = self.estimates
        places, loadings = self.loadings(rows)
        of_effects = self._fitted_variances(places, loadings)
        for term, fitted, placement in zip(self.design.terms, estimates.terms, rows.terms, strict=False):
            of_effects += prior_variance(term, fitted, placement, _open_shares(placement, fitted))

        root = estimates.matching_root  # along its columns nothing cancels, even for a covariate far from zero
        falls = self.fitted.falls(places, root) if len(places) else None
        fixed = rows.fixed.to_sparse()
        of_beta = np.zeros(rows.fixed.n_rows)
        for run in batches(*fixed.shape):
            if falls is None:
                of_beta[run] = estimates.variances_of(fixed[run])
            elif root is None:
                of_beta[run] = estimates.variances_of(fixed[run].toarray() - loadings[run] @ falls)
            else:
                of_beta[run] = ((fixed[run] @ root - loadings[run] @ falls) ** 2).sum(axis=1)
        return np.maximum(of_beta, 0.0), of_effects

    def covariances_with(self, rows: Rows, places: IntArray) -> FloatArray | None:
        """Return the covariance of each row's z'u with a few fitted effects, or None if the rows depend on none."""
        borne, loadings = self.loadings(rows)
        if not len(borne):
            return None
        units = np.zeros((self.fitted.to_user.shape[1], len(places)))
        units[places, np.arange(len(places))] = 1.0
        return loadings @ self.fitted.times(units)[borne]

    def random_parts(
        self, rows: Rows, levels: Sequence[IntArray], count: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        """Yield joint draws of some rows' Zu, as (predictors, rows). `levels` says which rows share each replicate."""
        selection, loadings = Selection.of(self.design, rows, levels)
        loadings = selection.by_predictor(self.design, loadings)
        joint = self.joint(selection, count)
        for run in batches(count, len(selection) + loadings.shape[0]):
            drawn = loadings @ joint.draw(rng, run.stop - run.start)
            yield from drawn.T.reshape(run.stop - run.start, -1, rows.fixed.n_rows)

    def with_drawn_effects(self, rng: np.random.Generator) -> Estimates:
        """Return the estimates with one draw of all the fitted effects in place of their modes."""
        if not self.design.terms:
            return self.estimates
        mean = self.fitted.mean
        error = self.fitted.sampler(np.arange(len(mean)), 1).draw(rng, 1)[:, 0]
        remaining = self.fitted.to_user @ (mean + error)
        terms = []
        for term in self.estimates.terms:
            effects, remaining = np.split(remaining, [term.modes.size])
            terms.append(replace(term, modes=effects.reshape(term.modes.shape)))
        return replace(self.estimates, terms=tuple(terms))

    def apart(self, position: int, placement: TermRows, with_beta: bool) -> Apart:
        """Return rows' z'u for an independent term, given the other terms' effects and β.

        A row that has a replicate to itself can then be drawn, or averaged over, with no effect to keep track of.
        """
        fitted = self.fitted
        assert isinstance(fitted, CellEffects)
        span = fitted.layout.terms[position].effects
        loadings = placement.to_sparse(self.design.terms[position].n_replicates) @ fitted.to_user[span, span]
        given_others = fitted.given_others(position)
        variance = ((loadings @ given_others.root) ** 2).sum(axis=1)
        slopes = given_others.slopes(loadings)
        on_beta = None
        if with_beta:  # with the other effects held, the term falls by its own F less what came through them
            in_term = sparse.eye_array(loadings.shape[1], slopes.shape[1], k=span.start, format="csr")
            places, unexplained = used_columns(loadings @ in_term - slopes)
            on_beta = -(unexplained @ fitted.falls(places))
        return Apart(variance, slopes @ fitted.from_user, on_beta)

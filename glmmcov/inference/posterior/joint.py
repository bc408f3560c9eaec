"""The joint distribution of some effects, fitted and new, given the data.

With e for those effects, e = mean + reach·δ + shocks − falls·Δβ. Here δ ~ N(0, S) is the error of the fitted
effects, the shocks are what is new in the new replicates, and Δβ is the error of the coefficients.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, dense, submatrix
from glmmcov.engines import Estimates
from glmmcov.inference.posterior.fitted import FittedEffects
from glmmcov.inference.posterior.samplers import Rooted, Sampler, root_in_any_units, used_columns
from glmmcov.inference.posterior.selection import Selection


class _Posterior(Protocol):
    estimates: Estimates

    @cached_property
    def fitted(self) -> FittedEffects: ...


class JointEffects:
    """The effects of a `Selection`, in the user's units.

    Parameters
    ----------
    draws
        About how many draws will be made, which decides only how they are made.

    Attributes
    ----------
    places, reach
        The fitted effects that these depend on, and the slopes on them, in the units of `FittedEffects`.
    """

    def __init__(self, posterior: _Posterior, selection: Selection, draws: int) -> None:
        self.estimates = posterior.estimates
        self.selection = selection
        self._posterior = posterior
        self._draws = draws
        self._extensions = [new.given(term) for new, term in zip(selection.new, self.estimates.terms, strict=True)]
        self.places, self.reach = used_columns(self._reach_of_all())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_errors"}

    @property
    def _fitted(self) -> FittedEffects | None:
        """The fitted effects' posterior, unless all of these are unrelated to them, which spares computing it."""
        is_tied = len(self.selection.known) or any(new.positions is not None for new in self.selection.new)
        return self._posterior.fitted if is_tied else None

    def _reach_of_all(self) -> sparse.csr_array:
        """Return the slopes on all the fitted effects. For a term's new replicates they are weights ⊗ basis."""
        if self._fitted is None:
            return sparse.csr_array((len(self.selection), 0))
        to_user = self._fitted.to_user
        parts = [to_user[self.selection.known]] if len(self.selection.known) else []
        start = 0
        for extension, basis in zip(self._extensions, self._fitted.bases, strict=True):
            weights = extension.weights
            size = len(basis)
            if weights.shape[0]:
                blocks = (weights.data[:, None, None] * basis, weights.indices, weights.indptr)
                of_term = sparse.bsr_array(blocks, (size * weights.shape[0], size * weights.shape[1])).tocsr()
                shifted = (of_term.data, start + of_term.indices.astype(np.int64), of_term.indptr)
                parts.append(sparse.csr_array(shifted, (of_term.shape[0], to_user.shape[1])))
            start += size * weights.shape[1]
        reach = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        reach.eliminate_zeros()
        return reach

    @cached_property
    def mean(self) -> FloatArray:
        """The fitted effects' modes, and the predictions of the new ones from those."""
        modes = [term.modes for term in self.estimates.terms]
        known = np.concatenate([np.zeros(0), *map(np.ravel, modes)])[self.selection.known]
        new = [extension.weights @ fitted for extension, fitted in zip(self._extensions, modes, strict=True)]
        return np.concatenate([known, *map(np.ravel, new)])

    @cached_property
    def _errors(self) -> Sampler:
        if self._fitted is None or not len(self.places):
            return Rooted(np.zeros((0, 0)))
        return self._fitted.sampler(self.places, self._draws)

    def draw(
        self, rng: np.random.Generator, count: int, shock_scales: Mapping[int, FloatArray] | None = None
    ) -> FloatArray:
        """Return draws at the estimate of β, as columns. `shock_scales` multiply some terms' shocks, draw by draw."""
        effects = self.mean[:, None] + self.reach @ self._errors.draw(rng, count)
        for position, span in enumerate(self.selection.spans):
            shocks = self._extensions[position].shocks(rng, count)
            if shock_scales and position in shock_scales:
                shocks *= shock_scales[position]
            effects[span] += shocks
        return effects

    @cached_property
    def beta_root(self) -> FloatArray:
        """A root of the covariance of β."""
        root = self.estimates.matching_root
        return root_in_any_units(self.estimates.vcov) if root is None else root

    @cached_property
    def _falls_along_root(self) -> FloatArray:
        if self._fitted is None:
            return np.zeros((len(self.selection), self.beta_root.shape[1]))
        return self.reach @ self._fitted.falls(self.places, self.beta_root)

    def beta_errors(self, standard: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the errors of β for columns of standard normals, and how far the effects move with them."""
        return self.beta_root @ standard, -self._falls_along_root @ standard

    def covariance(self, which: slice = slice(None)) -> FloatArray:
        """Return the covariance of a run of the effects at the estimate of β, for a run of moderate length."""
        used, reach = used_columns(self.reach[which])
        shock_root = self._shock_root[which]
        return reach @ (reach @ self._among(self.places[used])).T + dense(shock_root @ shock_root.T)

    def _among(self, places: IntArray) -> FloatArray:
        """Return S among some of the fitted effects."""
        if self._fitted is None:
            return np.zeros((0, 0))
        return submatrix(self._fitted.times, self._fitted.to_user.shape[1], places)

    @cached_property
    def _shock_root(self) -> sparse.csr_array:
        """A root of the shocks' covariance, which for one term is root ⊗ Λ."""
        blocks = [sparse.csr_array((len(self.selection.known), 0))]
        for extension, term in zip(self._extensions, self.estimates.terms, strict=True):
            blocks.append(sparse.kron(sparse.csr_array(extension.root), sparse.csr_array(term.factor), "csr"))
        return sparse.csr_array(sparse.block_diag(blocks, "csr"))

    @property
    def root(self) -> sparse.csr_array:
        """A root of the covariance at the estimate of β."""
        return sparse.hstack([self.reach @ sparse.csr_array(self._errors.root), self._shock_root], format="csr")

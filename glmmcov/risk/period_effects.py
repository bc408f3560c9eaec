"""The distribution of each obligor's effects in each future period, with no simulation.

An obligor's effects are those that last, such as its region's, plus those of the period. The data tie the errors
of the first to those of the latest periods, from which a serial term is forecast.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.design import Design
from glmmcov.design.building.new_data import Rows
from glmmcov.design.building.open_rows import left_out
from glmmcov.design.matrices.model_matrix import entry_pairs
from glmmcov.errors import ModelError
from glmmcov.inference.posterior import NewReplicates, Normals, Posterior, Selection, convolved, linear_predictor
from glmmcov.risk.held import Law, Stress, fresh_law, path_hold
from glmmcov.risk.horizon import Horizon


@dataclass(frozen=True, eq=False)
class Future:
    """The effects of some terms, side by side, in each period.

    Attributes
    ----------
    positions
        The terms: one that is independent, or all the serial ones, whose forecasts err together.
    places, reaches
        The fitted effects that they are forecast from, and each period's slopes on those.
    """

    positions: tuple[int, ...]
    laws: list[Law]
    places: IntArray
    reaches: list[FloatArray]


def futures(posterior: Posterior, horizon: Horizon, stresses: Mapping[int, Stress]) -> list[Future]:
    """Return the effects of all the terms that run over periods, under any stresses."""
    found = []
    serial = []
    for position, term in enumerate(posterior.design.terms):
        fitted = posterior.estimates.terms[position]
        stress = stresses.get(position)
        if not horizon.runs_over(term):
            if stress is not None:
                raise ModelError(
                    f"A scenario stresses the effects of future periods, but those of {term.key} have none."
                )
        elif not fitted.dependence.independent:
            serial.append(position)
        else:
            if stress is None:
                laws = [fresh_law(fitted, None, 0)] * len(horizon)
            else:
                laws = [fresh_law(fitted, stress, step) for step in range(len(horizon))]
            found.append(Future((position,), laws, np.zeros(0, dtype=int), []))
    if serial:
        found.append(_forecast(posterior, horizon, serial, stresses))
    return found


def _forecast(posterior: Posterior, horizon: Horizon, positions: list[int], stresses: Mapping[int, Stress]) -> Future:
    """Return the forecast of the serial terms, given the whole of each one's stress."""
    terms = posterior.design.terms
    ahead = NewReplicates(len(horizon), horizon.times)
    new = [ahead if position in positions else NewReplicates() for position in range(len(terms))]
    joint = posterior.joint(Selection(np.zeros(0, dtype=int), new, [term.size for term in terms]))
    mean = joint.mean.copy()
    covariance = joint.covariance()
    reach = joint.reach.toarray()
    for position in stresses.keys() & positions:
        span = joint.selection.spans[position]
        hold = path_hold(stresses[position], position, np.arange(len(horizon)), joint, joint)
        mean[span] = hold.stressed_mean
        reach[span] = hold.regression.residual(reach[span])
        covariance[span] = hold.regression.residual(covariance[span])
        covariance[:, span] = hold.regression.residual(covariance[:, span].T).T
    by_term = [np.r_[joint.selection.spans[position]].reshape(len(horizon), -1) for position in positions]
    by_period = np.hstack(by_term)
    laws = [Law(covariance[np.ix_(rows, rows)], [(1.0, mean[rows], 1.0)]) for rows in by_period]
    return Future(tuple(positions), laws, joint.places, [reach[rows] for rows in by_period])


def lasting_rows(design: Design, horizon: Horizon, rows: Rows) -> Rows:
    """Return the rows without the effects that change with the period."""
    placements = []
    for term, placement in zip(design.terms, rows.terms, strict=True):
        placements.append(left_out(term, rows.fixed.n_rows) if horizon.runs_over(term) else placement)
    return replace(rows, terms=placements)


class PlacedBook:
    """A book's rows in one period.

    Attributes
    ----------
    eta, lasting
        η with the effects that last at their means, and the distribution of those effects about them.
    """

    def __init__(self, posterior: Posterior, horizon: Horizon, rows: Rows) -> None:
        self.rows = rows
        self._posterior = posterior
        self._lasting_rows = lasting_rows(posterior.design, horizon, rows)
        self.eta = linear_predictor(posterior.estimates, self._lasting_rows, conditional=True)
        self.lasting = posterior.normals(self._lasting_rows)
        self._loadings: dict[tuple[int, ...], _Loadings] = {}

    def normals(self, futures: list[Future], step: int) -> Normals:
        """Return the distribution of each obligor's effects about `eta`."""
        normals = self.lasting
        for future in futures:
            if future.positions not in self._loadings:
                self._loadings[future.positions] = self._loadings_on(future)
            normals = convolved(normals, self._loadings[future.positions].normals(future, step))
        if any(loadings.ties is not None for loadings in self._loadings.values()):  # which can round below zero
            normals = [(share, mean, np.maximum(variance, 0.0)) for share, mean, variance in normals]
        return normals

    def _loadings_on(self, future: Future) -> "_Loadings":
        matrices = [self.rows.terms[position].matrix.to_sparse() for position in future.positions]
        ties = self._posterior.covariances_with(self._lasting_rows, future.places) if len(future.places) else None
        return _Loadings(sparse.hstack(matrices, format="csr"), ties)


class _Loadings:
    """Obligors' loadings z on one period's effects, with the products that give z'Cz for any C.

    Parameters
    ----------
    ties
        The covariances of each obligor's lasting effects with the fitted ones that the period's are forecast from.
    """

    def __init__(self, loadings: sparse.csr_array, ties: FloatArray | None) -> None:
        # Most books have few distinct rows, and equal rows get equal keys.
        rng = np.random.default_rng(0)
        keys = loadings @ rng.random(loadings.shape[1])
        if ties is not None:
            keys = keys + 1j * (ties @ rng.random(ties.shape[1]))
        self._kind = pd.factorize(keys)[0]
        first = np.unique(self._kind, return_index=True)[1]
        self._loadings = loadings[first]
        self.ties = None if ties is None else ties[first]

        row, left, right = entry_pairs(self._loadings, self._loadings)
        columns = self._loadings.indices.astype(np.int64)
        which, self._pairs = pd.factorize(columns[left] * loadings.shape[1] + columns[right])
        products = self._loadings.data[left] * self._loadings.data[right]
        self._products = sparse.csr_array((products, (row, which)), (len(first), len(self._pairs)))
        self._last: tuple[Law, Normals] | None = None

    def normals(self, future: Future, step: int) -> Normals:
        """Return the distribution of z'u. Its variance has twice the covariance with the lasting effects too."""
        law = future.laws[step]
        if self._last is None or self._last[0] is not law:
            variance = np.maximum(self._products @ law.covariance.ravel()[self._pairs], 0.0)
            if self.ties is not None:
                variance += 2 * np.vecdot(self.ties, self._loadings @ future.reaches[step])
            normals = []
            for share, mean, scale in law.components:
                normals.append((share, (self._loadings @ mean)[self._kind], (scale**2 * variance)[self._kind]))
            self._last = law, normals
        return self._last[1]

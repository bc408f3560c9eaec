"""An obligor's chances of default and of other exits in a future period, where several linear predictors vary."""

from itertools import combinations

import numpy as np

from glmmcov._arrays import FloatArray, batches
from glmmcov.design.building.new_data import Rows
from glmmcov.inference.posterior import Posterior, linear_predictors
from glmmcov.inference.posterior.predictors import covariances, total_variance, vector_average
from glmmcov.risk.events import Events
from glmmcov.risk.horizon import Horizon
from glmmcov.risk.period_effects import Future, PlacedBook, lasting_rows

# With this many numbers allowed for each obligor, a run's arrays stay in the cache.
_CELLS_IN_CACHE = 600


class PlacedPredictors:
    """A book's rows in one period, with a `PlacedBook` for each predictor that has effects and for each pair's sum.

    Attributes
    ----------
    eta
        As (predictors, obligors), with the effects that last at their means.
    """

    def __init__(self, posterior: Posterior, horizon: Horizon, rows: Rows) -> None:
        design = posterior.design
        self.rows = rows
        self.eta = linear_predictors(posterior.estimates, lasting_rows(design, horizon, rows), conditional=True)
        self._places = design.predictors_with_effects
        sums: list[tuple[int, ...]] = [(place,) for place in self._places]
        sums += combinations(self._places, 2)
        self.books = {places: PlacedBook(posterior, horizon, rows.of_predictors(*places)) for places in sums}

    def moments(self, futures: list[Future], step: int) -> tuple[FloatArray, FloatArray]:
        """Return the means of each obligor's effects about `eta`, and their covariances."""
        count, n_obligors = self.eta.shape
        means = np.zeros(self.eta.shape)
        if not self._places:
            return means, np.zeros((count, count, n_obligors))
        normals = {places: book.normals(futures, step) for places, book in self.books.items()}
        for place in self._places:
            ((_, means[place], _),) = normals[(place,)]  # no term has a dist=, so there is one component
        return means, covariances(lambda *places: total_variance(normals[places]), self._places, count)


def fill_chances(out: FloatArray, events: Events, eta: FloatArray, covariance: FloatArray) -> None:
    """Write each obligor's `Events.chances`, averaged over η + N(0, covariance)."""
    for run in batches(eta.shape[1], _CELLS_IN_CACHE):
        out[:, run] = vector_average(lambda at: events.chances(slice(None), at), eta[:, run], covariance[..., run])

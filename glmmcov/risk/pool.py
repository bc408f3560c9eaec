"""The loss of many small obligors in a scenario, without drawing each of them.

They are put in classes of similar amounts and default probabilities. Given the effects, a class's
number of defaults is drawn from the binomial that has its exact mean and variance, and its loss
gets its exact mean and variance too. Those moments are smooth in each segment's effect, so they are
summed over the obligors once, on a grid, and then interpolated.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray, batches, summing
from glmmcov.risk.averaging import MeanChance
from glmmcov.risk.scenarios import Draws, Scenarios

# The nodes are 2 sinh(x) standard deviations from a segment's mean: close together near it, and out to 30.
_NODES = np.linspace(-3.4, 3.4, 97)
# Within these bands of the chance, a binomial is close to a sum of unequal ones.
_PROBABILITY_BANDS = (0.03, 0.2)
# Amounts are banded by powers of two, and all that are below this share of the typical one are together.
_SMALLEST_BAND = 2.0**-6
# The sums that are tabulated for each segment, class and node.
_N_SUMS = 4
# The largest table, of 160 MB.
_MOST_ENTRIES = 20_000_000
# An entry of it is this much cheaper to use than an obligor is to draw.
_CHEAPER = 1.5
# A larger variance of what is left of the shared errors would have effects of the second order, which a pool misses.
_SMALL_ERROR = 0.02
# With a larger standard deviation of the effects, the nodes are too far apart to follow the link.
_WIDEST = 5.0
# In place of a zero that would be divided by. Its square is still a float.
_TINY = 1e-150
# A relative variance below this is rounding, and noise of that size would make whole losses fractional.
_ROUNDING = 1e-9


class Pool:
    """Some of a book's obligors.

    Parameters
    ----------
    pilot
        Some scenarios, which place the grid.

    Attributes
    ----------
    exposed
        How each segment bears the shared errors: as its expected loss does, so that the total is right to first order.
        What that leaves of an obligor's own exposure is added to its noise.
    pays
        Whether the pool is both accurate and quicker than drawing its obligors.
    """

    def __init__(self, scenarios: Scenarios, members: IntArray, pilot: Draws) -> None:
        self.events = scenarios.events
        self.members = members
        self.amounts = scenarios.book.amounts[members]
        self.obligors = scenarios.book.counts[members]
        self.eta = scenarios.eta[members]
        self.segments, self.segment = np.unique(scenarios.segment[members], return_inverse=True)
        link = self.events.family.link

        typical_eta = self.eta + pilot.effects.mean(axis=1)[self.segments][self.segment]
        sensitivity = self.obligors * self.amounts * link.slope(typical_eta) + _TINY
        shares = sensitivity / np.bincount(self.segment, sensitivity)[self.segment]
        exposed = scenarios.exposed[members]
        self.exposed = sparse.csr_array(summing(self.segment, len(self.segments), shares) @ exposed)
        left = self._variance_left(exposed, pilot.errors)
        self.private = scenarios.private[members] + left

        effects = self._effects(pilot)
        self.centre = effects.mean(axis=1)
        self.sd = effects.std(axis=1) + _ROUNDING
        typical_amount = np.sqrt(np.average(self.amounts**2, weights=self.obligors))
        size_band = np.floor(np.log2(self.amounts / typical_amount + _SMALLEST_BAND))
        chance_band = np.digitize(link.mean(typical_eta), _PROBABILITY_BANDS)
        classes, self.of_class = np.unique((len(_PROBABILITY_BANDS) + 1) * size_band + chance_band, return_inverse=True)
        self.n_classes = len(classes)
        self.counts = np.bincount(self.of_class, self.obligors)
        self.totals = np.bincount(self.of_class, self.obligors * self.amounts)

        n_cells = len(self.segments) * self.n_classes
        is_quick = _N_SUMS * n_cells * len(_NODES) <= _MOST_ENTRIES and n_cells < _CHEAPER * len(members)
        is_accurate = np.average(left, weights=sensitivity) < _SMALL_ERROR and self.sd.max() < _WIDEST
        self.pays = bool(is_quick and is_accurate)

    def _variance_left(self, exposed: sparse.csr_array, errors: FloatArray) -> FloatArray:
        """Return the mean square, over some draws of the errors, of what an obligor bears beyond its segment."""
        left = np.zeros(len(self.members))
        if errors.size:
            _, triangle = np.linalg.qr(errors.T)  # the same second moments, in no more columns than there are errors
            root = triangle.T / np.sqrt(errors.shape[1])
            of_segment = self.exposed @ root
            for run in batches(len(left), 20 * root.shape[1]):  # which stay in the cache
                beyond = exposed[run] @ root - of_segment[self.segment[run]]
                left[run] = np.vecdot(beyond, beyond)
        return left

    def _effects(self, draws: Draws) -> FloatArray:
        """Return all that each segment's obligors share, as (segments, scenarios)."""
        return draws.effects[self.segments] + self.exposed @ draws.errors

    def _chances(self) -> Iterator[FloatArray]:
        """Yield the obligors' probabilities of default, or their expected counts, at each node."""
        family = self.events.of_rows(self.members)
        average = MeanChance(family, len(self.members) * len(_NODES))
        for node in 2 * np.sinh(_NODES):
            eta = self.eta + (self.centre + node * self.sd)[self.segment]
            yield average(eta, self.private)

    def tabulate(self) -> None:
        """Sum the mean and the variance of the events and of the loss over each segment and class, at each node."""
        cell = self.segment * self.n_classes + self.of_class
        table = np.empty((len(self.segments), len(_NODES), _N_SUMS, self.n_classes))
        for node, chance in enumerate(self._chances()):
            mean = self.obligors * chance
            shortfall = mean * chance * self.events.are_defaults  # of the variance below the mean: p², or none
            sums = (mean, shortfall, mean * self.amounts, (mean - shortfall) * self.amounts**2)
            for kind, values in enumerate(sums):
                by_cell = np.bincount(cell, values, len(self.segments) * self.n_classes)
                table[:, node, kind] = by_cell.reshape(-1, self.n_classes)
        self.table = table.reshape(-1, _N_SUMS * self.n_classes)

    def interpolation(self, draws: Draws) -> sparse.csr_array:
        """Return the matrix that takes values at the segments' nodes to their sum in each scenario, by parabolas."""
        on_grid = np.arcsinh((self._effects(draws).T - self.centre) / (2 * self.sd))
        place = np.clip((on_grid - _NODES[0]) / (_NODES[1] - _NODES[0]), 0, len(_NODES) - 1)
        middle = np.clip(np.rint(place), 1, len(_NODES) - 2)
        x = place - middle
        weights = np.stack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2], axis=-1)  # Lagrange's, for −1, 0 and 1
        middle_column = middle.astype(int) + len(_NODES) * np.arange(len(self.segments))
        columns = middle_column[..., None] + [-1, 0, 1]
        starts = 3 * len(self.segments) * np.arange(len(x) + 1)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(x), len(self.table)))

    def draw(self, rng: np.random.Generator, interpolation: sparse.csr_array) -> tuple[FloatArray, FloatArray]:
        """Return each class's loss and its expectation, as (scenarios, classes)."""
        sums = (interpolation @ self.table).reshape(-1, _N_SUMS, self.n_classes).transpose(1, 0, 2)
        mean, shortfall, expected_loss, loss_variance = np.maximum(sums, _TINY)
        trials = np.ones(1)
        if self.events.are_defaults:  # a binomial of n trials falls short of its mean m by m² / n
            trials = np.minimum(np.maximum(np.rint(mean**2 / shortfall), np.ceil(mean)), self.counts)
        events = self.events.draw_merged(rng, trials, mean / trials)

        # The number of events explains a² Var(N) of the loss's variance. The rest is uniform noise, which has bounds.
        amount = expected_loss / mean
        unevenness = (loss_variance - amount**2 * (mean - shortfall)) / mean
        unevenness = np.where(unevenness > _ROUNDING * amount**2, unevenness, 0.0)
        noise = np.sqrt(3 * unevenness * events) * rng.uniform(-1, 1, events.shape)
        most = self.totals if self.events.are_defaults else np.inf
        return np.clip(events * amount + noise, 0.0, most), expected_loss

    def allocate(self, by_node: FloatArray) -> FloatArray:
        """Return each obligor's expected loss summed over the nodes, with weights as (segments × nodes, classes)."""
        weights = by_node.reshape(len(self.segments), len(_NODES), self.n_classes)
        total = np.zeros(len(self.members))
        for node, chance in enumerate(self._chances()):
            total += chance * weights[self.segment, node, self.of_class]
        return self.obligors * self.amounts * total

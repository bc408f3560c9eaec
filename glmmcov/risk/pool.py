"""The loss of many small obligors in a scenario, without drawing each of them.

They are put in classes of similar amounts and default probabilities. Given the effects, a class's
number of defaults is drawn from the binomial that has its exact mean and variance, and its loss
gets its exact mean and variance too. Those moments are smooth in each segment's effect, so they are
summed over the obligors once, on a grid, and then interpolated.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.families import Link
from glmmcov.likelihood.linalg.batched import summing
from glmmcov.risk.scenarios import Draws, Scenarios

# The nodes are 2 sinh(x) standard deviations from a segment's mean, out to 30 of them.
_NODES = np.linspace(-3.4, 3.4, 97)
_PROBABILITY_BANDS = (0.03, 0.2)
# The largest table, and how much cheaper than an obligor's draw an entry of it is to use.
_MOST_ENTRIES, _CHEAPER = 20_000_000, 1.5
# A larger variance of what is left of β's error would have effects of the second order, which a pool misses.
_SMALL_ERROR = 0.02
# With a larger standard deviation of the effects, the nodes are too far apart to follow the link.
_WIDEST = 5.0


class Pool:
    """Some of a book's obligors.

    Parameters
    ----------
    pilot
        Some draws of the segments' effects, which place the grid.
    """

    def __init__(self, scenarios: Scenarios, link: Link, members: IntArray, pilot: FloatArray) -> None:
        self.link, self.members, self.amounts = link, members, scenarios.book.amounts[members]
        self.obligors = scenarios.book.counts[members]
        self.segments, self.segment = np.unique(scenarios.segment[members], return_inverse=True)
        self.centre, self.sd = pilot.mean(axis=1)[self.segments], pilot.std(axis=1)[self.segments] + 1e-9
        self.eta, exposed = scenarios.eta[members], scenarios.exposed[members]
        typical = self.eta + self.centre[self.segment]
        # A segment bears β's error as its expected loss does. What is left of it is each obligor's own noise.
        by_segment = summing(
            self.segment, len(self.segments), self.obligors * self.amounts * link.slope(typical) + 1e-300
        )
        self.exposed = (by_segment @ exposed) / by_segment.sum(axis=1)[:, None]
        self.sd = np.sqrt(self.sd**2 + (self.exposed**2).sum(axis=1))
        left = ((exposed - self.exposed[self.segment]) ** 2).sum(axis=1)
        self.private = scenarios.private[members] + left
        sizes = np.floor(np.log2(self.amounts / np.sqrt(np.average(self.amounts**2, weights=self.obligors)) + 2**-6))
        bands = np.digitize(link.mean(typical), _PROBABILITY_BANDS)
        classes, self.of_class = np.unique(3 * sizes + bands, return_inverse=True)
        self.n_classes, cells = len(classes), len(self.segments) * len(classes)
        self.pays = 4 * cells * len(_NODES) <= _MOST_ENTRIES and cells < _CHEAPER * len(members)
        self.pays &= bool(by_segment.data @ left < _SMALL_ERROR * by_segment.sum() and self.sd.max() < _WIDEST)
        self.counts, self.totals = (np.bincount(self.of_class, self.obligors * x) for x in (1, self.amounts))

    def _chances(self) -> Iterator[FloatArray]:
        """Yield the obligors' probabilities of default at each node."""
        for node in 2 * np.sinh(_NODES):
            eta = self.eta + (self.centre + node * self.sd)[self.segment]
            yield self.link.marginal_mean(eta, self.private) if self.private.any() else self.link.mean(eta)

    def tabulate(self) -> None:
        """Sum p, p², pa and p(1 − p)a² over each segment and class, at each node."""
        cell, count = self.segment * self.n_classes + self.of_class, len(self.segments) * self.n_classes
        table = np.empty((len(self.segments), len(_NODES), 4, self.n_classes))
        for node, p in enumerate(self._chances()):
            for kind, values in enumerate((p, p * p, p * self.amounts, p * (1 - p) * self.amounts**2)):
                table[:, node, kind] = np.bincount(cell, self.obligors * values, count).reshape(-1, self.n_classes)
        self.table = table.reshape(-1, 4 * self.n_classes)

    def interpolation(self, scenario: Draws) -> sparse.csr_array:
        """Return the matrix that takes values at the segments' nodes to their sum in each scenario, by parabolas."""
        effects = (scenario.effects[self.segments] + self.exposed @ scenario.errors).T
        place = np.arcsinh((effects - self.centre) / (2 * self.sd))
        place = np.clip((place - _NODES[0]) / (_NODES[1] - _NODES[0]), 0, len(_NODES) - 1)
        middle = np.clip(np.rint(place), 1, len(_NODES) - 2)
        x = place - middle
        weights = np.stack([x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2], axis=-1)
        columns = (middle.astype(int) + len(_NODES) * np.arange(len(self.segments)))[..., None] + [-1, 0, 1]
        starts = 3 * len(self.segments) * np.arange(len(x) + 1)
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(x), len(self.table)))

    def draw(self, rng: np.random.Generator, interpolation: sparse.csr_array) -> tuple[FloatArray, FloatArray]:
        """Return each class's loss and its expectation, as (scenarios, classes)."""
        sums = (interpolation @ self.table).reshape(-1, 4, self.n_classes).transpose(1, 0, 2)
        count, squares, expected, variance = np.maximum(sums, 1e-150)
        trials = np.minimum(np.maximum(np.rint(count**2 / squares), np.ceil(count)), self.counts)
        defaults, amount = rng.binomial(trials.astype(np.int64), np.minimum(count / trials, 1.0)), expected / count
        uneven = (variance - amount**2 * (count - squares)) / count
        uneven = np.where(uneven > 1e-9 * amount**2, uneven, 0.0)
        noise = np.sqrt(3 * uneven * defaults) * rng.uniform(-1, 1, defaults.shape)
        return np.clip(defaults * amount + noise, 0.0, self.totals), expected

    def allocate(self, by_node: FloatArray) -> FloatArray:
        """Return each obligor's expected loss summed over the nodes, with weights as (segments × nodes, classes)."""
        weights = by_node.reshape(len(self.segments), len(_NODES), self.n_classes)
        chances = sum(p * weights[self.segment, k, self.of_class] for k, p in enumerate(self._chances()))
        return self.obligors * self.amounts * chances

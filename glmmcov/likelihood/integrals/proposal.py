"""Where the points are put: a normal approximation of each component's posterior, or the prior.

The approximation of the log-density is frozen, but the posterior that it implies is worked out
again for each value of the parameters. So the points follow the parameters, and the gradient has
little noise even in large clusters, where points that stood still would at once lose their weight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, dense
from glmmcov.families import Family
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.integrals.components import Components
from glmmcov.likelihood.integrals.point_sets import PointSet
from glmmcov.likelihood.laplace.objective import LaplacePoint
from glmmcov.likelihood.laplace.working_model import WorkingModel
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.optimize.parameters import SearchedFamily
from glmmcov.likelihood.rows.at_nodes import NodePasses

#: Independent groups of points, whose spread gives the Monte Carlo error.
GROUPS = 8
# The numbers in one array of a batch. Its 3 MB stay near the processor's cache.
_BATCH = 400_000
# All batches are kept for the next evaluation if they hold no more numbers than this, which take 48 MB.
_CACHED = 6_000_000
# The most numbers in one matrix for each stratum of each group, which take 32 MB.
_STRATA = 4_000_000
# A few strata cover one latent number well, and leave more points to spread evenly within each.
_MOST_STRATA_FOR_ONE = 32
# A stratum needs enough points to cover its normal effects: a few up to this dimension, and more beyond it.
_LOW_DIMENSION = 4
_FEWEST_POINTS_LOW = 4
_FEWEST_POINTS_HIGH = 16
# A proposal need not be at the mode, only near it: within this many posterior standard deviations.
_NEAR_MODE = 0.2
# That takes a few steps, and a stratum that is still far off after this many only has less even weights.
_MOST_STEPS = 25
# A smaller fall of a log-density is rounding.
_ROUNDING = 1e-9
# The second parts of the keys of a group's two independent streams of points.
_FOR_EFFECTS = 0
_FOR_STRATA = 1


@dataclass(frozen=True, eq=False)
class Parameters:
    """Everything that is estimated.

    Attributes
    ----------
    separations
        One for each term with a mixture.
    """

    beta: FloatArray
    covariances: Sequence[Covariance]
    separations: FloatArray
    searched: SearchedFamily

    @property
    def family(self) -> Family:
        """The family at these parameters."""
        return self.searched.family


class Latent(NamedTuple):
    """Draws of the latent numbers, with what they do to the effects and the log of prior over proposal.

    The arrays broadcast against (components, strata, ..., points).
    """

    values: FloatArray
    scale: FloatArray
    shift: FloatArray
    log_ratio: FloatArray


@dataclass(frozen=True, eq=False)
class Strata:
    """One group's strata, in each of which the log-density is taken as target'u − ½ u'(weights)u."""

    latent: Latent
    weights: FloatArray
    target: FloatArray


@dataclass(frozen=True, eq=False)
class AffineMap:
    """The map v = mode + root z in each stratum, and the pieces that its derivatives need."""

    factor: FloatArray
    weighted: FloatArray
    target: FloatArray
    mode: FloatArray
    root: FloatArray

    @classmethod
    def of(cls, strata: Strata, factor: FloatArray, separation: FloatArray, pull: FloatArray | float) -> "AffineMap":
        """Return the map for Λ, each effect's separation, and BΔβ."""
        # With u = Fv + shift, the log-posterior of v is target'Fv − ½ v'Hv, where H = I + F'(weights)F.
        factor = strata.latent.scale * factor
        weighted = product(strata.weights, factor)
        target = strata.target - pull - product(strata.weights, separation * strata.latent.shift)
        curvature = product(factor.mT, weighted) + np.eye(factor.shape[-1])
        root = np.linalg.inv(np.linalg.cholesky(curvature)).mT
        mode = root @ (root.mT @ (factor.mT @ target))
        return cls(factor, weighted, target, mode, root)


def _power_of_two_below(number: float) -> int:
    """Sobol points are balanced only in runs of such a length."""
    return 2 ** int(np.log2(number))


def _count_strata(components: Components, count: int) -> int:
    """Return the number of strata in a group: as many as the memory and the number of points allow."""
    size = max(components.n_effects, components.dimension)
    layout = components.layout
    numbers_per_stratum = components.count * size**2 + layout.n_cells * layout.n_features**2
    most = _STRATA / (GROUPS * numbers_per_stratum)
    if components.n_latent == 1:
        most = min(most, _MOST_STRATA_FOR_ONE)
    fewest_points = _FEWEST_POINTS_HIGH if size > _LOW_DIMENSION else _FEWEST_POINTS_LOW
    most = min(most, count / GROUPS / fewest_points)
    return _power_of_two_below(max(most, 1))


class Proposal:
    """`count` points for each component, in `GROUPS` groups.

    Parameters
    ----------
    laplace
        Laplace's objective at `at`, under normal effects. If None, the points come from the prior.
    moments
        The latent numbers' posterior means and standard deviations, as (components, n_latent).
    """

    def __init__(
        self,
        components: Components,
        at: Parameters,
        laplace: LaplacePoint | None,
        points: PointSet,
        count: int,
        moments: tuple[FloatArray, FloatArray] | None = None,
    ) -> None:
        self.components = components
        self.points = points
        self.beta = at.beta
        self.laplace = laplace
        self.adaptive = laplace is not None
        self.n_strata = _count_strata(components, count) if self.adaptive and components.n_latent else 1
        self.per_stratum = math.ceil(count / (GROUPS * self.n_strata))
        self.count = GROUPS * self.n_strata * self.per_stratum

        n_coefficients = components.layout.n_cells * components.layout.n_features
        n_effects = components.count * max(components.n_effects, components.dimension)
        numbers_per_point = self.n_strata * max(n_coefficients, n_effects)
        self._batch_size = _power_of_two_below(max(_BATCH / numbers_per_point, 2))  # at least an antithetic pair
        self._cached: dict[int, list[tuple[FloatArray, FloatArray, Latent]]] = {}
        self.is_small = n_effects * self.count <= _CACHED

        if laplace is not None:
            model = laplace.working.model
            self.cross = components.padded(dense(model.cross))[:, None]
            self.strata = [self._adapted(group, at, model, moments) for group in range(GROUPS)]

    def _latent(self, uniform: FloatArray, moments: tuple[FloatArray, FloatArray] | None) -> Latent:
        """Return draws along the last axis, from uniforms of shape (components, n_latent, draws)."""
        values = np.zeros_like(uniform)
        log_ratio = np.zeros_like(uniform)
        for _, distribution, index in self.components.latent_places():
            if not self.adaptive:
                values[index] = distribution.quantile(uniform[index])
                continue
            if moments is None:
                mean, sd = map(np.array, distribution.moments)
            else:
                mean, sd = (moment[index][:, None] for moment in moments)
            values[index], log_ratio[index] = distribution.propose(uniform[index], mean, sd)
        scale, shift = self.components.scale_and_shift(values)
        # The new axis is for the strata.
        return Latent(values[:, None], scale[:, None], shift[:, None], log_ratio.sum(axis=1)[:, None])

    def _adapted(
        self, group: int, at: Parameters, model: WorkingModel, moments: tuple[FloatArray, FloatArray] | None
    ) -> Strata:
        """Return a group's strata, with a draw of the latent numbers for each."""
        components = self.components
        uniform = np.zeros((components.count, 0, 1))
        if components.n_latent:
            shape = (components.count, 1, components.n_latent)
            uniform = next(self.points.stream((group, _FOR_STRATA), shape, self.n_strata, self.n_strata))[:, 0]
        draws = self._latent(uniform, moments)
        latent = Latent(*(array.swapaxes(1, -1) for array in draws))

        # About the modes û the log-density is s'(u − û) − ½ (u − û)'A(u − û), so the target is s + Aû.
        weights = components.weights(model.sums.weights.cells[:, None])
        effects = components.padded(model.position.effects)[:, None, :, None]
        score = components.padded(model.effect_score)[:, None, :, None]
        strata = Strata(latent, weights, score + weights @ effects)
        if not components.n_latent:
            return strata
        return self._at_their_modes(strata, at, NodePasses(model.problem.rows, at.family, at.beta))

    def _at_their_modes(self, strata: Strata, at: Parameters, passes: NodePasses) -> Strata:
        """Expand about each stratum's own mode, by damped Newton steps. A large scale puts it far from the others."""
        components = self.components
        factor = components.factor(at.covariances)
        separation = self.separation(at)
        trial = AffineMap.of(strata, factor, separation, 0.0).mode
        best = trial
        highest = np.full((components.count, self.n_strata, 1, 1), -np.inf)
        for _ in range(_MOST_STEPS):
            effects = strata.latent.scale * (factor @ trial) + separation * strata.latent.shift
            density, score, second = passes.expansions(components.coefficients(effects), 2)
            assert score is not None and second is not None
            log_posterior = (components.by_component @ density)[:, :, None, None] - trial.mT @ trial / 2
            weights = components.weights(-second)
            target = components.collect(score, self.n_strata) + weights @ effects

            # Where the trial is better, its expansion is taken and Newton's step follows. Elsewhere the step is halved.
            rose = log_posterior >= highest - _ROUNDING
            strata = Strata(
                strata.latent, np.where(rose, weights, strata.weights), np.where(rose, target, strata.target)
            )
            best = np.where(rose, trial, best)
            highest = np.where(rose, log_posterior, highest)
            transport = AffineMap.of(strata, factor, separation, 0.0)
            trial = np.where(rose, transport.mode, (trial + best) / 2)

            posterior_sd = np.diagonal(transport.root, axis1=-2, axis2=-1)[..., None]
            if np.abs((trial - best) / posterior_sd).max() < _NEAR_MODE:
                break
        return strata

    def separation(self, at: Parameters) -> FloatArray:
        """Return each effect's separation, as (components, 1, n_effects, 1)."""
        return (self.components.shifted_by @ at.separations)[:, None, :, None]

    def transport(self, group: int, at: Parameters, factor: FloatArray) -> AffineMap | None:
        """Return a group's map from z to v at some parameters; None if v is z."""
        if not self.adaptive:
            return None
        pull = self.cross @ (at.beta - self.beta)[:, None]
        return AffineMap.of(self.strata[group], factor, self.separation(at), pull)

    def batches(self, group: int) -> Iterator[tuple[FloatArray, FloatArray, Latent]]:
        """Yield batches of z, with minus the log of their proposal density up to the normal's constant."""
        if self.is_small and group not in self._cached:
            self._cached[group] = list(self._draw(group))
        yield from self._cached[group] if self.is_small else self._draw(group)

    def _draw(self, group: int) -> Iterator[tuple[FloatArray, FloatArray, Latent]]:
        components = self.components
        dimension = components.dimension
        # Strata have their latent numbers already. Points from the prior each draw their own.
        n_uniforms = dimension if self.adaptive else dimension + components.n_latent
        shape = (components.count, self.n_strata, n_uniforms)
        # A posterior's tails are the prior's, which may be much wider than its peak. Stretching each
        # coordinate's tails as a t does keeps the weights bounded, at a cost that grows with the dimension.
        # The quantile of a t with ν degrees of freedom is about x(1 + x²/4ν), and here ν is the dimension plus one.
        freedom = 1 + components.active.sum(axis=2, keepdims=True)
        stretch = 1 / (4 * freedom) if self.adaptive else 0.0
        for uniform in self.points.stream((group, _FOR_EFFECTS), shape, self.per_stratum, self._batch_size):
            normal = special.ndtri(uniform[:, :, :dimension]) * components.active
            square = normal * normal
            latent = self.strata[group].latent if self.adaptive else self._latent(uniform[:, 0, dimension:], None)
            log_jacobian = np.log((1 + 3 * stretch * square).prod(axis=2))
            log_weight = square.sum(axis=2) / 2 + log_jacobian + latent.log_ratio
            yield normal * (1 + stretch * square), log_weight, latent

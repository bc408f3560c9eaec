"""Where the points are put: a normal approximation of each component's posterior, or the prior.

The approximation of the log-density is frozen, but the posterior that it implies is worked out
again for each value of the parameters. So the points follow the parameters, and the gradient has
little noise even in large clusters, where points that stood still would at once lose their weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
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
# Numbers in one batch, in all the batches if they are to be cached, and in all the strata's matrices.
_BATCH, _CACHED, _STRATA = 400_000, 6_000_000, 4_000_000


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
        factor = strata.latent.scale * factor
        weighted = product(strata.weights, factor)
        target = strata.target - pull - product(strata.weights, separation * strata.latent.shift)
        lower = np.linalg.cholesky(product(factor.mT, weighted) + np.eye(factor.shape[-1]))
        root = np.linalg.inv(lower).mT
        return cls(factor, weighted, target, root @ (root.mT @ (factor.mT @ target)), root)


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
        self.components, self.points, self.beta = components, points, at.beta
        self.laplace, model = laplace, None if laplace is None else laplace.working.model
        self.adaptive, self.n_strata = model is not None, 1
        size = max(components.n_effects, components.dimension)
        cells = components.layout.n_cells * components.layout.n_features
        if model is not None and components.n_latent:
            room = _STRATA / (GROUPS * (components.count * size**2 + cells * components.layout.n_features))
            # A few strata cover one latent number well, and leave more points to spread evenly within each.
            room = min(room, 32) if components.n_latent == 1 else room
            self.n_strata = 2 ** int(np.log2(max(min(room, count / GROUPS / (16 if size > 4 else 4)), 1)))
        self.per_stratum = -(-count // (GROUPS * self.n_strata))
        self.count = GROUPS * self.n_strata * self.per_stratum
        self._step = 2 ** int(np.log2(max(_BATCH / (self.n_strata * max(cells, components.count * size)), 2)))
        self._cached: dict[int, list[tuple[FloatArray, FloatArray, Latent]]] = {}
        self.is_small = components.count * size * self.count <= _CACHED
        if model is not None:
            self.cross = components.padded(dense(model.cross))[:, None]
            self.strata = [self._adapted(group, at, model, moments) for group in range(GROUPS)]

    def _latent(self, uniform: FloatArray, moments: tuple[FloatArray, FloatArray] | None) -> Latent:
        """Return draws along the last axis, from uniforms of shape (components, n_latent, draws)."""
        components = self.components
        values, log_ratio = np.zeros_like(uniform), np.zeros_like(uniform)
        for k, *at in components.latent_places():
            distribution, place = components.distributions[k], tuple(at)
            assert distribution is not None
            if not self.adaptive:
                values[place] = distribution.quantile(uniform[place])
                continue
            mean, sd = (
                map(np.array, distribution.moments)
                if moments is None
                else (moment[place][:, None] for moment in moments)
            )
            values[place], log_ratio[place] = distribution.propose(uniform[place], mean, sd)
        return Latent(*(x[:, None] for x in (values, *components.scale_and_shift(values), log_ratio.sum(axis=1))))

    def _adapted(
        self, group: int, at: Parameters, model: WorkingModel, moments: tuple[FloatArray, FloatArray] | None
    ) -> Strata:
        components = self.components
        weights = components.weights(model.sums.weights.cells[:, None])
        effects, score = (components.padded(x)[:, None, :, None] for x in (model.position.effects, model.effect_score))
        uniform = np.zeros((components.count, 0, 1))
        if components.n_latent:
            shape = components.count, 1, components.n_latent
            uniform = next(self.points.stream((group, 1), shape, self.n_strata, self.n_strata))[:, 0]
        drawn = self._latent(uniform, moments)
        latent = Latent(*(x.swapaxes(1, -1) for x in drawn))  # a draw for each stratum
        strata = Strata(latent, weights, score + weights @ effects)
        return (
            self._at_own_modes(strata, at, NodePasses(model.problem.rows, at.family, at.beta))
            if components.n_latent
            else strata
        )

    def _at_own_modes(self, strata: Strata, at: Parameters, passes: NodePasses) -> Strata:
        """Expand about each stratum's own mode, by damped Newton steps. A large scale puts it far from the others."""
        components, factor, separation = self.components, self.components.factor(at.covariances), self.separation(at)
        trial = best = AffineMap.of(strata, factor, separation, 0.0).mode
        highest = np.full((components.count, self.n_strata, 1, 1), -np.inf)
        for _ in range(25):
            effects = strata.latent.scale * (factor @ trial) + separation * strata.latent.shift
            density, score, second = passes.expansions(components.coefficients(effects), 2)
            assert score is not None and second is not None
            value = (components.by_component @ density)[:, :, None, None] - trial.mT @ trial / 2
            rose, weights = value >= highest - 1e-9, components.weights(-second)
            target = components.collect(score, self.n_strata) + weights @ effects
            strata = replace(
                strata, weights=np.where(rose, weights, strata.weights), target=np.where(rose, target, strata.target)
            )
            best, highest = np.where(rose, trial, best), np.where(rose, value, highest)
            transport = AffineMap.of(strata, factor, separation, 0.0)
            trial = np.where(rose, transport.mode, (trial + best) / 2)
            if np.abs((trial - best) / np.diagonal(transport.root, axis1=-2, axis2=-1)[..., None]).max() < 0.2:
                break
        return strata

    def separation(self, at: Parameters) -> FloatArray:
        """Return each effect's separation, as (components, 1, n_effects, 1)."""
        return (self.components.shifted_by @ at.separations)[:, None, :, None]

    def transport(self, group: int, at: Parameters, factor: FloatArray) -> AffineMap | None:
        """Return a group's map from z to v at some parameters; None if v is z."""
        if not self.adaptive:
            return None
        return AffineMap.of(
            self.strata[group], factor, self.separation(at), self.cross @ (at.beta - self.beta)[:, None]
        )

    def batches(self, group: int) -> Iterator[tuple[FloatArray, FloatArray, Latent]]:
        """Yield batches of z, with minus the log of their proposal density up to the normal's constant."""
        if self.is_small and group not in self._cached:
            self._cached[group] = list(self._draw(group))
        yield from self._cached[group] if self.is_small else self._draw(group)

    def _draw(self, group: int) -> Iterator[tuple[FloatArray, FloatArray, Latent]]:
        components, size = self.components, self.components.dimension
        shape = components.count, self.n_strata, size + (0 if self.adaptive else components.n_latent)
        # A posterior's tails are the prior's, which may be much wider than its peak. Stretching each
        # coordinate's tails as a t does keeps the weights bounded, at a cost that grows with the dimension.
        stretch = 1 / (4 * (1 + components.active.sum(axis=2, keepdims=True))) if self.adaptive else 0.0
        for uniform in self.points.stream((group, 0), shape, self.per_stratum, self._step):
            normal = special.ndtri(uniform[:, :, :size]) * components.active
            square = normal * normal
            latent = self.strata[group].latent if self.adaptive else self._latent(uniform[:, 0, size:], None)
            log_weight = square.sum(axis=2) / 2 + np.log((1 + 3 * stretch * square).prod(axis=2)) + latent.log_ratio
            yield normal * (1 + stretch * square), log_weight, latent

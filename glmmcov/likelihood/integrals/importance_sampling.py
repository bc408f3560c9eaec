"""The importance-sampling estimate of the log-likelihood, with its exact gradient for fixed points."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.integrals.cell_curves import ROWS_PER_CURVE, CellCurves, has_curves
from glmmcov.likelihood.integrals.proposal import GROUPS, AffineMap, Latent, Parameters, Proposal
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import product, symmetrised
from glmmcov.likelihood.optimize.objective import Objective
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.rows.at_nodes import NodePasses, through_cholesky

#: Log weights are cached between sweeps if there are no more than this many, and are otherwise computed again.
CACHED_WEIGHTS = 8_000_000
# Beyond this many parameters times rows, a Hessian by differences would take minutes.
_MOST_DIFFERENCED = 200_000
# The points that such a Hessian needs: from a normal proposal at the posterior, and from any other.
_HESSIAN_POINTS_NORMAL = 1024
_HESSIAN_POINTS_OTHER = 4096
# The rounding error of the estimate, as a share of its terms' sizes.
_ROUNDING = 1e-12
# This stands in for the largest log weight if all are −∞, so that subtracting it gives no NaN.
_LOWEST_LOG = -1e300


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some points of one group, as standard z, spherical v and effects u."""

    key: tuple[int, int]
    z: FloatArray
    v: FloatArray
    effects: FloatArray
    latent: Latent
    log_weight: FloatArray


@dataclass(frozen=True)
class Posterior:
    """Posterior means and standard deviations, and the fewest effective points of any component."""

    effects: tuple[FloatArray, FloatArray]
    latent: tuple[FloatArray, FloatArray]
    effective_points: float


class _WeightedMoments:
    """Sums over the strata and the points, for each component and coordinate. The weights add up to one."""

    def __init__(self) -> None:
        self.mean: Any = 0.0
        self._mean_square: Any = 0.0

    def add(self, weights: FloatArray, values: FloatArray) -> None:
        self.mean = self.mean + (weights * values).sum(axis=(1, 3))
        self._mean_square = self._mean_square + (weights * values**2).sum(axis=(1, 3))

    @property
    def sd(self) -> FloatArray:
        return np.sqrt(np.maximum(self._mean_square - self.mean**2, 0.0))


class SampledPoint(Objective):
    """The estimate at some parameters: β, each θ, the separations, and the family's parameter.

    Parameters
    ----------
    guess
        A Hessian from nearby, which serves as the cheap curvature.
    groups
        The groups of points to use.
    weighted_as
        Another point on the same proposal. If given, the value is EM's Q: the mean of the complete
        data's log-density under that point's weights, with z as the missing data.
    """

    def __init__(
        self,
        problem: Problem,
        proposal: Proposal,
        at: Parameters,
        guess: FloatArray | None = None,
        groups: Sequence[int] = range(GROUPS),
        weighted_as: "SampledPoint | None" = None,
    ) -> None:
        self.problem = problem
        self.proposal = proposal
        self.at = at
        self.guess = guess
        self.groups = groups
        self.weighted_as = weighted_as
        self.components = proposal.components
        self.covariances = at.covariances
        self.slices = Slices.of(problem.n_fixed, at.covariances, len(at.separations), len(at.searched.scales))
        self._factor = self.components.factor(at.covariances)
        self._transports = {group: proposal.transport(group, at, self._factor) for group in groups}
        self._passes = self._curves_or_rows()
        self._logs: dict[tuple[int, int], FloatArray] = {}

        by_group = (len(groups), self.components.count)
        #: The log of each group's sum of weights, for each component.
        self.totals = np.full(by_group, -np.inf)
        #: Each group's share of the gain in Q over `weighted_as`, and of the weights, for each component.
        self.gains = np.zeros(by_group)
        self.masses = np.zeros(by_group)
        for row, group in enumerate(groups):
            for batch in self._batches(group):
                self._add(row, batch)

        # Each component's likelihood is the mean of its weights.
        self.total = special.logsumexp(self.totals, axis=0)
        n_points = proposal.count * len(groups) / GROUPS
        self.loglik = problem.constant + float((self.total - np.log(n_points)).sum())
        self.value = self.loglik if weighted_as is None else float(self.gains.sum())
        self.rounding = _ROUNDING * (abs(self.loglik) + abs(problem.constant) + 1)

    def _add(self, row: int, batch: _Batch) -> None:
        """Add a batch to its group's row of `totals`, `gains` and `masses`."""
        logs = self._log_weights(batch)
        self.totals[row] = np.logaddexp(self.totals[row], _log_sum(logs))
        if self.weighted_as is not None:
            weights, logs_before = self.weighted_as._weights_by_key(batch.key)
            self.gains[row] += np.where(weights > 0, weights * (logs - logs_before), 0.0).sum(axis=(1, 2))
            self.masses[row] += weights.sum(axis=(1, 2))

    def _curves_or_rows(self) -> CellCurves | NodePasses:
        """Return what computes the cells' log-densities: curves over the points' range if they serve, or the rows."""
        problem = self.problem
        passes = NodePasses(problem.rows, self.at.family, self.at.beta)
        if not has_curves(problem.layout, problem.design.n_rows):
            return passes
        low = np.full(problem.layout.n_cells, np.inf)
        high = np.full(problem.layout.n_cells, -np.inf)
        for group in self.groups:
            for batch in self._batches(group):
                effects = self.components.coefficients(batch.effects)[..., 0]
                low = np.minimum(low, effects.min(axis=1))
                high = np.maximum(high, effects.max(axis=1))
        return CellCurves.of(passes, low, high, problem.natural_unit(self.at.family)) or passes

    @property
    def work(self) -> int:
        """What one more point would cost, in rows."""
        is_tabulated = isinstance(self._passes, CellCurves)
        return ROWS_PER_CURVE * self.problem.layout.n_cells if is_tabulated else self.problem.design.n_rows

    def _batches(self, group: int) -> Iterator[_Batch]:
        transport = self._transports[group]
        separation = self.proposal.separation(self.at)
        for number, (z, log_weight, latent) in enumerate(self.proposal.batches(group)):
            v = z
            if transport is not None:
                v = transport.mode + product(transport.root, z)
                log_jacobian = np.log(np.diagonal(transport.root, axis1=-2, axis2=-1)).sum(axis=-1)
                log_weight = log_weight + log_jacobian[..., None]
            effects = product(self._factor, v)
            if self.components.n_latent:
                effects = latent.scale * effects + separation * latent.shift
            yield _Batch((group, number), z, v, effects, latent, log_weight)

    def _log_weights(self, batch: _Batch) -> FloatArray:
        """Return each point's log of likelihood × prior / proposal, as (components, strata, points)."""
        if batch.key in self._logs:
            return self._logs[batch.key]
        density = self._passes.density(self.components.coefficients(batch.effects))
        logs = (self.components.by_component @ density).reshape(batch.log_weight.shape)
        squares = np.einsum("cjdn,cjdn->cjn", batch.v, batch.v)
        logs += batch.log_weight - squares / 2
        if self.caches_weights:
            self._logs[batch.key] = logs
        return logs

    @property
    def caches_weights(self) -> bool:
        """Whether there is room to keep every point's weight, as `weighted_as` must."""
        return self.components.count * self.proposal.count <= CACHED_WEIGHTS

    def _weights_by_key(self, key: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
        """Return a cached batch's normalised weights, and their logarithms before that."""
        logs = self._logs[key]
        return np.exp(logs - self.total[:, None, None]), logs

    def _weights(self, batch: _Batch, total: FloatArray) -> FloatArray:
        if self.weighted_as is not None:
            return self.weighted_as._weights_by_key(batch.key)[0]
        return np.exp(self._log_weights(batch) - total[:, None, None])

    def _group_gradient(self, group: int, total: FloatArray) -> FloatArray:
        """Return one group's share of the gradient, under weights that `total` normalises.

        It is the weighted mean of the gradient of each point's log weight, with z held.
        """
        components = self.components
        transport = self._transports[group]
        grad_beta = np.zeros(self.n_fixed)
        grad_factor = np.zeros_like(self._factor[:, 0])
        grad_family = np.zeros_like(self.at.searched.values)
        grad_separation = np.zeros((components.count, components.n_effects))
        grad_mode: Any = 0.0
        grad_root: Any = 0.0
        mass: Any = 0.0
        for batch in self._batches(group):
            weights = self._weights(batch, total)
            posterior = weights.reshape(components.count, -1)[components.of_cell]
            found = self._passes.weighted_scores(components.coefficients(batch.effects), posterior)
            grad_beta = grad_beta + found.fixed
            grad_family = grad_family + found.family.sum(axis=0)

            # Back through u = scale × Λv + separation × shift.
            score = components.collect(found.coefficients, strata=weights.shape[1])
            if components.n_latent:
                grad_separation += (score * batch.latent.shift).sum(axis=(1, 3))
                score = score * batch.latent.scale
            grad_factor += (score @ batch.v.mT).sum(axis=1)

            # Back through v = mode + root z. The prior adds −v to the gradient in v.
            if transport is not None:
                grad_v = product(self._factor.mT, score) - weights[:, :, None, :] * batch.v
                grad_mode = grad_mode + grad_v.sum(axis=-1, keepdims=True)
                grad_root = grad_root + grad_v @ batch.z.mT
                mass = mass + weights.sum(axis=-1)

        # The map itself depends on Λ, and on β and the separations through its target.
        if transport is not None:
            strata = self.proposal.strata[group]
            grad_scaled_factor, grad_target = _through_transport(transport, grad_mode, grad_root, mass)
            grad_factor += (strata.latent.scale * grad_scaled_factor).sum(axis=1)
            grad_beta -= np.tensordot(grad_target.sum(axis=1)[..., 0], self.proposal.cross[:, 0], 2)
            grad_separation -= (product(strata.weights, grad_target) * strata.latent.shift).sum(axis=(1, 3))

        in_theta = components.pullback(self.covariances, grad_factor)
        in_separations = np.tensordot(grad_separation, components.shifted_by, 2)
        in_family = grad_family @ self.at.searched.slopes
        return np.concatenate([grad_beta, in_theta, in_separations, in_family])

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient of the estimate."""
        return np.sum([self._group_gradient(group, self.total) for group in self.groups], axis=0)

    def gradient_errors(self) -> FloatArray:
        """Return rows whose outer products add up to the gradient's mean squared Monte Carlo error.

        The groups' separate estimates give its variance. Each has `GROUPS` times its bias, which matters
        when there are thousands of components, so their mean gives that too.
        """
        pairs = zip(self.groups, self.totals, strict=True)
        by_group = np.array([self._group_gradient(group, total) for group, total in pairs])
        mean = by_group.mean(axis=0)
        deviations = (by_group - mean) / np.sqrt(GROUPS * (GROUPS - 1))
        bias = (mean - self.gradient) / (GROUPS - 1)
        return np.vstack([deviations, bias])

    @property
    def loglik_error(self) -> float:
        """The Monte Carlo error of the log-likelihood, with the bias that taking logarithms leaves."""
        # The variance of a sum's logarithm is that of the sum over its square, and the bias is half of that.
        shares = np.exp(self.totals - self.total)
        variance = float((shares.var(axis=0, ddof=1) * len(self.groups)).sum())
        bias = variance / 2
        return float(np.sqrt(variance + bias**2))

    def posterior(self) -> Posterior:
        """Return the posterior moments of the effects, in the user's units, and of the latent numbers."""
        effects = _WeightedMoments()
        latent = _WeightedMoments()
        squared_weights: Any = 0.0
        for group in self.groups:
            for batch in self._batches(group):
                weights = self._weights(batch, self.total)[:, :, None, :]
                effects.add(weights, self.components.to_user @ batch.effects)
                latent.add(weights, batch.latent.values)
                squared_weights = squared_weights + (weights * weights).sum(axis=(1, 3))
        slots = self.components.slot_of_effect
        return Posterior(
            effects=(effects.mean.ravel()[slots], effects.sd.ravel()[slots]),
            latent=(latent.mean, latent.sd),
            effective_points=float(1 / squared_weights.max()),
        )

    @property
    def approx_hessian(self) -> FloatArray:
        """The Hessian from nearby, or else this point's."""
        if self.guess is None and self.borrows_hessian:
            return self.proposal.laplace.approx_hessian  # type: ignore[union-attr]
        return self.hessian if self.guess is None else self.guess

    @property
    def borrows_hessian(self) -> bool:
        """Whether Laplace's Hessian is used, because differences for every parameter would take minutes."""
        work = self.slices.size * self.problem.design.n_rows
        return self.proposal.adaptive and not self.components.n_latent and work > _MOST_DIFFERENCED

    @cached_property
    def hessian(self) -> FloatArray:
        """The Hessian, from differences of the gradient on as many of the groups as it needs.

        For the likelihood this is Louis's identity, with z as the missing data.
        """
        if self.borrows_hessian:
            return self.proposal.laplace.hessian  # type: ignore[union-attr]
        is_normal = self.proposal.adaptive and not self.components.n_latent
        n_points = _HESSIAN_POINTS_NORMAL if is_normal else _HESSIAN_POINTS_OTHER
        n_groups = math.ceil(n_points * GROUPS / self.proposal.count)
        if n_groups >= len(self.groups) or self.weighted_as is not None:
            pilot = self
        else:
            pilot = type(self)(self.problem, self.proposal, self.at, groups=self.groups[:n_groups])
        columns = np.array([pilot.hessian_column(j, central=False) for j in range(self.slices.size)])
        return symmetrised(columns) / 2

    @property
    def fixed_scale(self) -> float:
        """The link's natural unit."""
        return self.problem.natural_unit(self.at.family)

    @property
    def scales(self) -> FloatArray:
        """The natural size of a step in each parameter after β."""
        separations = np.maximum(np.abs(self.at.separations), self.fixed_scale)
        return np.concatenate([super().scales, separations, self.at.searched.scales])

    def _stepped(self, step: FloatArray, roughly: bool) -> Self:
        """Return the estimate after a step, on the same points."""
        at = self.at
        slices = self.slices
        moved = Parameters(
            at.beta + step[slices.fixed],
            self.moved_covariances(step),
            at.separations + step[slices.separations],
            at.searched.moved(step[slices.family]),
        )
        return type(self)(self.problem, self.proposal, moved, self.guess, self.groups, self.weighted_as)

    def reparametrised(self, covariances: Sequence[Covariance]) -> Self:
        """Return the point as it is: another factor of D would move the points, and so change the estimate."""
        return self

    def snapped_to_boundary(self) -> Self:
        """Return the point as it is, for the same reason."""
        return self

    def expectation(self, guess: FloatArray | None) -> Self:
        """Return EM's Q here, as a gain over its value here. It needs no new sweep, and has the same gradient."""
        point = copy_without(self, "hessian")
        point.weighted_as = self
        point.guess = guess
        point.value = 0.0
        return point

    def repivoted(self) -> Parameters:
        """Return the parameters in a chart that suits a new proposal."""
        return replace(self.at, covariances=[covariance.repivoted() for covariance in self.covariances])


def _log_sum(logs: FloatArray) -> FloatArray:
    """Return the log of each component's sum of weights, given their logarithms."""
    top = np.maximum(logs.max(axis=(1, 2)), _LOWEST_LOG)
    return top + np.log(np.exp(logs - top[:, None, None]).sum(axis=(1, 2)))


def _through_transport(
    transport: AffineMap, grad_mode: FloatArray, grad_root: FloatArray, mass: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the gradients in the scaled Λ and in the target, given those in the map's mode and root."""
    # With the scaled factor F, the mode is H⁻¹F'target and H = I + F'(weights)F. The root comes from H alone.
    multiplier = transport.root @ (transport.root.mT @ grad_mode)
    through_mode = symmetrised(multiplier * transport.mode.mT) / 2
    grad_curvature = through_cholesky(transport.root, grad_root, mass) - through_mode
    grad_factor = transport.target * multiplier.mT + 2 * transport.weighted @ grad_curvature
    grad_target = transport.factor @ multiplier
    return grad_factor, grad_target

"""The importance-sampling estimate of the log-likelihood, with its exact gradient for fixed points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov._cached import copy_without
from glmmcov.likelihood.effects.covariance import Covariance
from glmmcov.likelihood.integrals.cell_curves import ROWS_PER_CURVE, CellCurves, has_curves
from glmmcov.likelihood.integrals.proposal import GROUPS, AffineMap, Latent, Parameters, Proposal
from glmmcov.likelihood.laplace.problem import Problem
from glmmcov.likelihood.linalg.batched import product, symmetrised
from glmmcov.likelihood.optimize.newton import Objective
from glmmcov.likelihood.optimize.parameters import Slices
from glmmcov.likelihood.rows.at_nodes import NodePasses, through_cholesky

#: Log weights are cached between sweeps if there are no more than this many, and are otherwise computed again.
CACHED_WEIGHTS = 8_000_000
# Parameters times rows.
_MOST_DIFFERENCED = 200_000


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
        self.problem, self.proposal, self.at, self.guess, self.groups = problem, proposal, at, guess, groups
        self.components, self.weighted_as = proposal.components, weighted_as
        self.covariances = at.covariances
        self.slices = Slices.of(problem.n_fixed, at.covariances, len(at.separations), len(at.searched.scales))
        self._factor = self.components.factor(at.covariances)
        self._transports = {group: proposal.transport(group, at, self._factor) for group in groups}
        self._passes = self._curves_or_rows()
        self._logs: dict[tuple[int, int], FloatArray] = {}
        #: The log of each group's sum of weights, for each component.
        self.totals = np.full((len(groups), self.components.count), -np.inf)
        #: Each group's share of the gain in Q over `weighted_as`, and of the weights, for each component.
        self.gains, self.masses = np.zeros((2, *self.totals.shape))
        for row, group in enumerate(groups):
            for batch in self._batches(group):
                logs = self._log_weights(batch)
                self.totals[row] = np.logaddexp(self.totals[row], _log_sum(logs))
                if weighted_as is not None:
                    weights, old = weighted_as._weights_by_key(batch.key)
                    self.gains[row] += np.where(weights > 0, weights * (logs - old), 0.0).sum(axis=(1, 2))
                    self.masses[row] += weights.sum(axis=(1, 2))
        self.total = special.logsumexp(self.totals, axis=0)
        self.loglik = problem.constant + float((self.total - np.log(proposal.count * len(groups) / GROUPS)).sum())
        self.value = self.loglik if weighted_as is None else float(self.gains.sum())
        self.rounding = 1e-12 * (abs(self.loglik) + abs(problem.constant) + 1)

    def _curves_or_rows(self) -> CellCurves | NodePasses:
        problem, at = self.problem, self.at
        passes = NodePasses(problem.rows, at.family, at.beta)
        if not has_curves(problem.layout, problem.design.n_rows):
            return passes
        low, high = np.full(problem.layout.n_cells, np.inf), np.full(problem.layout.n_cells, -np.inf)
        for group in self.groups:
            for batch in self._batches(group):
                effects = self.components.coefficients(batch.effects)[..., 0]
                low, high = np.minimum(low, effects.min(axis=1)), np.maximum(high, effects.max(axis=1))
        return CellCurves.of(passes, low, high, problem.natural_unit(at.family)) or passes

    @property
    def work(self) -> int:
        """What one more point would cost, in rows."""
        is_tabulated = isinstance(self._passes, CellCurves)
        return ROWS_PER_CURVE * self.problem.layout.n_cells if is_tabulated else self.problem.design.n_rows

    def _batches(self, group: int) -> Iterator[_Batch]:
        transport, separation = self._transports[group], self.proposal.separation(self.at)
        for number, (z, log_weight, latent) in enumerate(self.proposal.batches(group)):
            v = z
            if transport is not None:
                v = transport.mode + product(transport.root, z)
                log_weight = (
                    log_weight + np.log(np.diagonal(transport.root, axis1=-2, axis2=-1)).sum(axis=-1)[..., None]
                )
            effects = product(self._factor, v)
            if self.components.n_latent:
                effects = latent.scale * effects + separation * latent.shift
            yield _Batch((group, number), z, v, effects, latent, log_weight)

    def _log_weights(self, batch: _Batch) -> FloatArray:
        if batch.key in self._logs:
            return self._logs[batch.key]
        density = self._passes.density(self.components.coefficients(batch.effects))
        logs = (self.components.by_component @ density).reshape(batch.log_weight.shape)
        logs += batch.log_weight - np.einsum("cjdn,cjdn->cjn", batch.v, batch.v) / 2
        if self.caches_weights:
            self._logs[batch.key] = logs
        return logs

    @property
    def caches_weights(self) -> bool:
        """Whether there is room to keep every point's weight, as `weighted_as` must."""
        return self.components.count * self.proposal.count <= CACHED_WEIGHTS

    def _weights_by_key(self, key: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
        return np.exp(self._logs[key] - self.total[:, None, None]), self._logs[key]

    def _weights(self, batch: _Batch, total: FloatArray) -> FloatArray:
        if self.weighted_as is not None:
            return self.weighted_as._weights_by_key(batch.key)[0]
        return np.exp(self._log_weights(batch) - total[:, None, None])

    def _group_gradient(self, group: int, total: FloatArray) -> FloatArray:
        """Return one group's share of the gradient, under weights that `total` normalises."""
        components, transport, factor = self.components, self._transports[group], self._factor
        grad_beta = np.zeros(self.n_fixed)
        grad_factor = np.zeros_like(factor[:, 0])
        grad_family = 0 * self.at.searched.values
        grad_separation = np.zeros((components.count, components.n_effects))
        grad_map: list[FloatArray | float] = [0.0, 0.0, 0.0]
        for batch in self._batches(group):
            weights = self._weights(batch, total)
            posterior = weights.reshape(components.count, -1)[components.of_cell]
            found = self._passes.weighted_scores(components.coefficients(batch.effects), posterior)
            grad_beta, grad_family = grad_beta + found.fixed, grad_family + found.family.sum(axis=0)
            score = components.collect(found.coefficients, weights.shape[1])
            if components.n_latent:
                grad_separation += (score * batch.latent.shift).sum(axis=(1, 3))
                score = score * batch.latent.scale
            grad_factor += (score @ batch.v.mT).sum(axis=1)
            if transport is not None:
                grad_v = product(factor.mT, score) - weights[:, :, None, :] * batch.v
                parts = grad_v.sum(axis=-1, keepdims=True), grad_v @ batch.z.mT, weights.sum(axis=-1)
                grad_map = [old + new for old, new in zip(grad_map, parts, strict=True)]
        if transport is not None:
            strata = self.proposal.strata[group]
            through_factor, grad_target = _through_transport(transport, *grad_map)  # type: ignore[arg-type]
            grad_factor += (strata.latent.scale * through_factor).sum(axis=1)
            grad_beta -= np.tensordot(grad_target.sum(axis=1)[..., 0], self.proposal.cross[:, 0], 2)
            grad_separation -= (product(strata.weights, grad_target) * strata.latent.shift).sum(axis=(1, 3))
        grad_family = grad_family @ self.at.searched.slopes
        theta = components.pullback(self.covariances, grad_factor)
        return np.concatenate([grad_beta, theta, np.tensordot(grad_separation, components.shifted_by, 2), grad_family])

    @cached_property
    def gradient(self) -> FloatArray:
        """The exact gradient of the estimate."""
        return np.sum([self._group_gradient(group, self.total) for group in self.groups], axis=0)

    def gradient_errors(self) -> FloatArray:
        """Return rows whose outer products add up to the gradient's mean squared Monte Carlo error.

        The groups' by_group estimates give its variance. Each has `GROUPS` times its bias, which matters
        when there are thousands of components, so their mean gives that too.
        """
        by_group = np.array(
            [self._group_gradient(group, total) for group, total in zip(self.groups, self.totals, strict=True)]
        )
        mean = by_group.mean(axis=0)
        return np.vstack([(by_group - mean) / np.sqrt(GROUPS * (GROUPS - 1)), (mean - self.gradient) / (GROUPS - 1)])

    @property
    def loglik_error(self) -> float:
        """The Monte Carlo error of the log-likelihood, with the bias that taking logarithms leaves."""
        variance = float((np.exp(self.totals - self.total).var(axis=0, ddof=1) * len(self.groups)).sum())
        return float(np.sqrt(variance + (variance / 2) ** 2))

    def posterior(self) -> Posterior:
        """Return the posterior moments of the effects, in the user's units, and of the latent numbers."""
        components = self.components
        sums: list[FloatArray | float] = [0.0] * 5
        for group in self.groups:
            for batch in self._batches(group):
                weights = self._weights(batch, self.total)[:, :, None, :]
                effects = components.to_user @ batch.effects
                powers = (effects, effects**2, batch.latent.values, batch.latent.values**2, weights)
                sums = [old + (weights * power).sum(axis=(1, 3)) for old, power in zip(sums, powers, strict=True)]
        u, uu, x, xx, squares = map(np.asarray, sums)
        slots = components.slot_of_effect
        spreads = [np.sqrt(np.maximum(second - first**2, 0.0)) for first, second in ((u, uu), (x, xx))]
        return Posterior((u.ravel()[slots], spreads[0].ravel()[slots]), (x, spreads[1]), float(1 / squares.max()))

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
        enough = -(
            -(4096 if self.components.n_latent or not self.proposal.adaptive else 1024) * GROUPS // self.proposal.count
        )
        whole = enough >= len(self.groups) or self.weighted_as is not None
        pilot = self if whole else type(self)(self.problem, self.proposal, self.at, groups=self.groups[:enough])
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
        at, slices = self.at, self.slices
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
        point.weighted_as, point.guess, point.value = self, guess, 0.0
        return point

    def repivoted(self) -> Parameters:
        """Return the parameters in a chart that suits a new proposal."""
        return replace(self.at, covariances=[covariance.repivoted() for covariance in self.covariances])


def _log_sum(logs: FloatArray) -> FloatArray:
    top = np.maximum(logs.max(axis=(1, 2)), -1e300)
    return top + np.log(np.exp(logs - top[:, None, None]).sum(axis=(1, 2)))


def _through_transport(
    transport: AffineMap, grad_mode: FloatArray, grad_root: FloatArray, mass: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the gradients in the scaled Λ and in the target, given those in the map's mode and root."""
    multiplier = transport.root @ (transport.root.mT @ grad_mode)
    grad_curvature = through_cholesky(transport.root, grad_root, mass) - symmetrised(multiplier * transport.mode.mT) / 2
    return transport.target * multiplier.mT + 2 * transport.weighted @ grad_curvature, transport.factor @ multiplier

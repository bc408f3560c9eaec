"""What −½ log|I + Λ'AΛ| adds to Laplace's Hessian, as β and θ move the modes, those move W, and W and D move S."""

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray, batches, dense
from glmmcov.families import Family
from glmmcov.likelihood.effects import curvature
from glmmcov.likelihood.laplace.through_weights import through_weights
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.linalg.batched import product
from glmmcov.likelihood.rows.bending import determinant_curvature
from glmmcov.likelihood.rows.expansion import CrossProducts

# Effects times coefficients, up to which the modes' slopes in β are held whole. They then take 160 MB.
_MOST_HELD = 20_000_000


class DeterminantHessian:
    """That matrix over β and then θ, for the price of one pass.

    Parameters
    ----------
    working
        The working model of a pass at the modes, with β held there.

    Attributes
    ----------
    bend
        The second derivatives in β and the cells' γ with S held, which come from the weights' own curvature.
        If they are given, no pass is made.
    """

    def __init__(self, working: WorkingPoint, family: Family, bend: CrossProducts | None = None) -> None:
        model = working.model
        coefficients = working.layout.coefficients
        self.working = working
        self.n_fixed = len(model.position.beta)
        self.bend = bend or determinant_curvature(
            model.problem.rows,
            family,
            model.position.beta,
            coefficients(model.position.effects),
            working.factorization.cell_variance,
            coefficients(working.tilt_shift),
        )
        self.du_dtheta = working.shrunk(working.dD_r)
        self.scales = np.append(np.full(self.n_fixed, model.problem.natural_unit(family)), working.scales)

    def matrix(self) -> FloatArray:
        """Return it, column by column for few parameters, and all at once for many."""
        p = self.n_fixed
        out = np.empty((len(self.scales), len(self.scales)))
        is_together = self._taken_together()
        if is_together.any():
            n_fixed = p if is_together[:p].any() else 0
            out[p - n_fixed :, p - n_fixed :] = self._all_at_once(n_fixed, is_together[p:])
        factorization = self.working.factorization
        column_size = factorization.weights.size + sum(blocks.size for blocks in factorization.variances)
        one_by_one = np.flatnonzero(~is_together)
        for run in batches(len(one_by_one), 2 * column_size):
            out[:, one_by_one[run]] = self._columns(one_by_one[run])
        out[np.ix_(~is_together, is_together)] = out[np.ix_(is_together, ~is_together)].T
        return out

    def _taken_together(self) -> BoolArray:
        """Return which of β and θ are too many to be differentiated one by one."""
        working = self.working
        factorization = working.factorization
        covariances = working.covariances
        if factorization.is_block_diagonal:
            terms = [0] if covariances[0].tangents.sheets else []
            with_beta = bool(terms)
        else:
            terms = curvature.costly_terms(factorization, covariances)
            if len(covariances) == 1 and len(covariances[0].theta) > curvature.FEW:
                terms = curvature.whole_terms(factorization, covariances) or terms
            with_beta = working.is_stochastic and self.n_fixed > curvature.FEW
        with_beta = with_beta and self.n_fixed * len(working.effects) < _MOST_HELD
        return np.append(np.full(self.n_fixed, with_beta), curvature.by_parameter(covariances, terms))

    def _columns(self, places: IntArray) -> FloatArray:
        """Return some columns, as the derivatives of the determinant's gradient along each of their parameters."""
        working = self.working
        layout = working.layout
        factorization = working.factorization
        cross = working.model.cross
        cubic = working.model.sums.cubic
        bend = self.bend
        count = len(places)
        steps = curvature.unit_steps(self.scales, places)
        d_beta = steps[: self.n_fixed]
        d_theta = steps[self.n_fixed :]

        # The modes follow the step, the weights follow η, and S and P follow the weights and D.
        d_effects = self.du_dtheta @ d_theta - factorization.times_s(dense(cross @ d_beta))
        d_cells = layout.coefficients(d_effects)
        d_weights = cubic.jvp(d_beta, d_cells)
        d_variance, d_p_sums = factorization.directional_derivative(d_weights, working.factor_changes(d_theta))
        assert d_variance is not None

        # The gradient in β and γ is −½ tr(S dA). It changes with S, and by `bend` with dA.
        on_beta, on_cells = cubic.vjp(-d_variance / 2)
        on_beta += bend.fixed @ d_beta + bend.mixed.T @ d_cells.reshape(-1, count)
        on_cells += (bend.mixed @ d_beta).reshape(on_cells.shape) + product(bend.cells, d_cells)

        # What falls on the effects passes back to β and θ, as the modes follow those.
        on_effects = layout.collect(on_cells)
        of_beta = on_beta - cross.T @ factorization.times_s(on_effects)
        of_theta = self.du_dtheta.T @ on_effects - working.through_matrices(d_p_sums, count)
        return np.vstack([of_beta, of_theta]) / self.scales[places]

    def _all_at_once(self, n_fixed: int, is_wanted: BoolArray) -> FloatArray:
        """Return the block for the first `n_fixed` of β and for θ. It holds for the θ that are wanted."""
        working = self.working
        layout = working.layout
        bend = self.bend
        du_dbeta = -working.factorization.times_s(dense(working.model.cross[:, :n_fixed]))
        d_effects = np.hstack([du_dbeta, self.du_dtheta])

        # This is the quadratic form of `bend` in the changes of β and u.
        out = d_effects.T @ (layout.assembled(bend.cells) @ d_effects)
        mixed = layout.collect_columns(bend.mixed[:, :n_fixed]).T @ d_effects
        out[:n_fixed] += mixed
        out[:, :n_fixed] += mixed.T
        out[:n_fixed, :n_fixed] += dense(bend.fixed)[:n_fixed, :n_fixed]

        if is_wanted.any():
            skipped = [k for k, at in enumerate(working.slices.terms) if not is_wanted[at].all()]
            out[n_fixed:, n_fixed:] += working.affordable_curvature(working.mode_curvature.forms, skipped)
        return out + through_weights(working, working.model.sums.cubic, n_fixed, d_effects)

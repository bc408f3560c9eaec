"""The Gaussian likelihood and Laplace's, with exact gradients and Hessians. The notation is that of docs/methods.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.families.compiled import derivatives_of
from glmmcov.likelihood.small.matrices import DenseMatrices

# P and the residual sum of squares are differences here, which lose as many digits as Λ'AΛ has.
_LARGEST = 1e5
# The most that η moves in one step towards the modes. Beyond it the weights have changed several times over.
_STRIDE = 2.0
# After a move in η as small as this, the modes are exact to its square.
_SETTLED = 2e-5
# The modes take a few steps. If they take more than this, the general search is to find out why.
_MOST_STEPS = 25
# A residual sum of squares below this share of y'y is rounding error.
_NOTHING_LEFT = 1e-16


def cholesky(matrix: FloatArray) -> FloatArray:
    """Return the lower factor, with none of the overhead of NumPy's."""
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not np.isfinite(lower[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


def lower_inverse(lower: FloatArray) -> FloatArray:
    """Return the inverse of a lower triangle."""
    return lapack.dtrtri(lower, lower=1)[0]


def prior_precision(q: int, p: int) -> FloatArray:
    """Return the precision of q standard normal effects, followed by p fixed ones that have none."""
    return np.diag(1.0 * (np.arange(q + p) < q))


class SmallPoint(ABC):
    """An objective at θ, and at β unless that is profiled out.

    Attributes
    ----------
    information
        The diagonal of A.
    scores, precision
        r over σ, and P.
    """

    matrices: DenseMatrices
    theta: FloatArray
    factor: FloatArray
    value: float
    information: FloatArray
    scores: FloatArray
    precision: FloatArray
    #: The number of fixed effects among the parameters.
    n_searched = 0
    sigma = 1.0

    @abstractmethod
    def at(self, theta: FloatArray, d_beta: FloatArray | None = None) -> Self:
        """Return the objective at another θ, and after a change in β."""

    @abstractmethod
    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the Hessian."""

    @property
    @abstractmethod
    def variance(self) -> FloatArray:
        """S, over σ²."""


class LinearSums:
    """The weighted products of [Z, X, y], with y as its residual from least squares."""

    def __init__(self, matrices: DenseMatrices, design: Design, reml: bool) -> None:
        self.matrices = matrices
        self.reml = reml
        self.evaluations = 1
        weights = design.response.weights
        y = design.response.y - design.whole_offset
        x = matrices.columns[:, matrices.q :]
        self.beta = y.dot(x) / len(y)  # X is orthonormal
        columns = np.column_stack([matrices.columns, y - x.dot(self.beta)])
        self.products = (columns.T * weights).dot(columns)
        if not self.products[-1, -1] > _NOTHING_LEFT * (y * y).dot(weights):
            raise np.linalg.LinAlgError("The fixed effects leave next to nothing.")
        #: Whether σ is one, and is not estimated.
        self.is_known = design.family.known_variances
        self.df = len(y)
        self.constant = design.totals.constant
        if reml:
            self.df -= matrices.p
            self.constant += design.basis.reml_constant  # the criterion is reported in the user's units
        self.identity = np.eye(matrices.q + matrices.p)
        self.prior = prior_precision(matrices.q, matrices.p)


class LinearPoint(SmallPoint):
    """The likelihood by ML or REML, with β and σ² profiled out and D relative to σ²."""

    def __init__(self, sums: LinearSums, theta: FloatArray) -> None:
        self.sums = sums
        self.matrices = sums.matrices
        self.theta = theta
        q = self.matrices.q
        products = sums.products
        self.factor = self.matrices.factor(theta)
        self.information = products.diagonal()[:q]

        # The penalised least squares is on [ZΛ, X], with the system LL'.
        self._scaling = sums.identity.copy()
        self._scaling[:q, :q] = self.matrices.spread(self.factor)
        cross = self._scaling.T.dot(products[:-1])  # [ZΛ, X]'W[Z, X, y]
        system = cross[:, :-1].dot(self._scaling) + sums.prior
        self._lower = cholesky(system)
        self._explained = lower_inverse(self._lower).dot(cross)

        # What that leaves of the products holds REML's P, the scores r, and the penalised residual sum of squares.
        left = products - self._explained.T.dot(self._explained)
        squares = left[-1, -1]
        if system.diagonal()[:q].max() > _LARGEST or not squares > products[-1, -1] / _LARGEST:
            raise np.linalg.LinAlgError("The effects dwarf the residuals.")
        self.sigma = 1.0 if sums.is_known else float(squares / sums.df) ** 0.5
        self.scores = left[:q, -1] / self.sigma
        self._restricted = left[:q, :q]
        if sums.reml:
            self.precision = self._restricted
            pivots = self._lower.diagonal()
        else:  # β is not integrated out, so what it explains of Z is put back
            by_beta = self._explained[q:, :q]
            self.precision = self._restricted + by_beta.T.dot(by_beta)
            pivots = self._lower.diagonal()[:q]
        misfit = sums.df * np.log(self.sigma) + squares / (2 * self.sigma**2)
        self.value = float(sums.constant - misfit - np.log(pivots).sum())

    def at(self, theta: FloatArray, d_beta: FloatArray | None = None) -> Self:
        """Return the likelihood at another θ."""
        return type(self)(self.sums, theta)

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the Hessian in θ."""
        matrices = self.matrices
        r = self.scores
        # The gradient is ½ tr((rr' − P) dD).
        gradient, of_chart = matrices.through_chart(self.factor, matrices.collect(r[:, None] * r - self.precision))
        tangents = matrices.tangents(self.factor)
        dD_r = tangents.dot(r)
        r_dD_r = dD_r.dot(r)
        # σ and the modes follow θ, and the determinant curves by ½ tr(dD P dD P).
        of_sigma = 0.0 if self.sums.is_known else r_dD_r[:, None] * r_dD_r / (2 * self.sums.df)
        of_modes = dD_r.dot(self._restricted).dot(dD_r.T)
        return gradient, _traces(tangents, self.precision) + (of_sigma - of_modes) + of_chart

    @property
    def variance(self) -> FloatArray:
        """S = Λ(LL')⁻¹Λ', over σ²."""
        q = self.matrices.q
        root = lower_inverse(self._lower[:q, :q]).dot(self._scaling[:q, :q].T)
        return root.T.dot(root)

    def coefficients(self) -> tuple[FloatArray, FloatArray]:
        """Return β and its covariance."""
        q = self.matrices.q
        root = lower_inverse(self._lower[q:, q:])
        beyond_least_squares = self._explained[q:, -1].dot(root)
        return self.sums.beta + beyond_least_squares, self.sigma**2 * root.T.dot(root)


def _traces(changes: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ½ tr(X_a M X_b M) for each pair of a stack of symmetric X."""
    count, size, _ = changes.shape
    products = changes.reshape(-1, size).dot(matrix).reshape(count, size, size)
    return products.reshape(count, -1).dot(products.mT.reshape(count, -1).T) / 2


class Responses:
    """The rows of a family whose log-density is concave in η and has no parameter of its own."""

    def __init__(self, matrices: DenseMatrices, design: Design) -> None:
        self.matrices = matrices
        self.constant = design.totals.constant
        self.evaluations = 0
        self.z = np.ascontiguousarray(matrices.columns[:, : matrices.q])
        self.x = np.ascontiguousarray(matrices.columns[:, matrices.q :])
        self.offset = design.whole_offset
        self.identity = np.eye(matrices.q)
        response = design.response
        self._derivatives: Callable[..., Any] = derivatives_of(design.family, response.y, response.weights)

    def derivatives(self, eta: FloatArray, order: int) -> Any:
        """Return each row's log-density and its derivatives."""
        self.evaluations += 1
        return self._derivatives(eta, order)

    def modes(self, columns: FloatArray, prior: FloatArray, base: Any, eta: FloatArray, settled: float) -> FloatArray:
        """Return the penalised coefficients of some columns by iteratively reweighted least squares, from any η."""
        for _ in range(_MOST_STEPS):
            # With the scores s and the weights w = −second, this solves (prior + C'WC)b = C'(s + w(η − base)).
            _, first, second = self.derivatives(eta, 2)
            system = prior - (columns.T * second).dot(columns)
            right = (first - second * (eta - base)).dot(columns)
            _, coefficients, failed = lapack.dposv(system, right)
            change = base + columns.dot(coefficients) - eta
            largest = np.abs(change).max()
            if failed or not np.isfinite(largest):
                break
            if largest < settled:
                return coefficients
            eta = eta + (change if largest < _STRIDE else change.clip(-_STRIDE, _STRIDE))
        raise np.linalg.LinAlgError("The modes were not found.")


class GeneralizedPoint(SmallPoint):
    """Laplace's approximation at β and θ, with the search for the modes started at some η."""

    def __init__(self, sums: Responses, beta: FloatArray, theta: FloatArray, eta: FloatArray) -> None:
        self.sums = sums
        self.matrices = sums.matrices
        self.beta = beta
        self.theta = theta
        self.n_searched = len(beta)
        self.factor = self.matrices.factor(theta)
        z = sums.z

        # The modes are u = Λv, where v is spherical.
        scaling = self.matrices.spread(self.factor)
        base = sums.x.dot(beta) + sums.offset
        columns = z.dot(scaling)
        spherical = sums.modes(columns, sums.identity, base, eta, _SETTLED)
        self.eta = base + columns.dot(spherical)
        self._d_eta = np.zeros((len(eta), 0))  # `derivatives` finds η's slopes
        self._row_derivatives = sums.derivatives(self.eta, 4)
        density, first, second, _, _ = self._row_derivatives

        # A = Z'WZ, the system is I + Λ'AΛ = LL', and S = Λ(LL')⁻¹Λ'. Then M = I − AS, and P = MA.
        self._z_weighted = z.T * -second
        a = self._z_weighted.dot(z)
        system = scaling.T.dot(a).dot(scaling) + sums.identity
        lower = cholesky(system)
        if system.diagonal().max() > _LARGEST:
            raise np.linalg.LinAlgError("The effects dwarf their errors.")
        root = lower_inverse(lower).dot(scaling.T)
        self._s = root.T.dot(root)
        self._m = sums.identity - a.dot(self._s)
        self.precision = self._m.dot(a)
        self.information = a.diagonal()

        # One more Newton step makes r exact, though the weights multiply what is left of the modes' error.
        self.scores = self._m.dot(first.dot(z) + a.dot(scaling.dot(spherical)))
        penalty = spherical.dot(spherical) / 2 + np.log(lower.diagonal()).sum()
        self.value = float(sums.constant + density.sum() - penalty)

    def at(self, theta: FloatArray, d_beta: FloatArray | None = None) -> Self:
        """Return the objective at other parameters. After a Newton step, η starts where its slopes lead."""
        if d_beta is None:
            return type(self)(self.sums, self.beta, theta, self.eta)
        change = self._d_eta.dot(np.concatenate([d_beta, theta - self.theta]))
        return type(self)(self.sums, self.beta + d_beta, theta, self.eta + change.clip(-_STRIDE, _STRIDE))

    @property
    def variance(self) -> FloatArray:
        """S."""
        return self._s

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the Hessian in β and θ."""
        matrices = self.matrices
        z = self.sums.z
        x = self.sums.x
        r = self.scores
        p = len(self.beta)
        _, first, second, third, fourth = self._row_derivatives
        tangents = matrices.tangents(self.factor)
        zs = z.dot(self._s)

        # With r held, η would move by X with β and by Z dD r with θ. The modes take ZSZ'W of that back.
        direct = np.concatenate([x, z.dot(tangents.dot(r).T)], axis=1)
        d_eta = direct - zs.dot(self._z_weighted.dot(direct))
        self._d_eta = d_eta

        # The tilt is the determinant's slope in each row's η. It would move r by b = MZ'tilt, and η by ZDb.
        leverage = (zs * z).sum(axis=1)
        tilt = leverage * third / 2
        b = tilt.dot(z.dot(self._m.T))
        eta_shift = zs.dot(tilt.dot(z))

        # The gradient in θ is ½ tr((rr' + br' + rb' − P) dD).
        half = (r / 2 + b)[:, None] * r
        in_theta, of_chart = matrices.through_chart(self.factor, matrices.collect(half + half.T - self.precision))
        in_beta = first.dot(x) + tilt.dot(d_eta[:, :p])

        # The log-density curves in η, and so does the determinant, through the weights' second derivatives.
        row_curvature = leverage * fourth / 2 + eta_shift * third
        hessian = (direct.T * second + d_eta.T * row_curvature).dot(d_eta)
        # The determinant also curves in A, by ½ tr(dA S dA S), and in D, by ½ tr(dD P dD P).
        d_weights = d_eta.T * -third
        d_a = (d_weights[:, None, :] * z.T).reshape(-1, len(z)).dot(z).reshape(-1, *self._s.shape)
        hessian += _traces(d_a, self._s)
        hessian[p:, p:] += _traces(tangents, self.precision) + of_chart
        # Between the two it has −½ tr(M'dD M dA), and the tilt adds −b'dD Z'W dη.
        d_s = (self._m.T @ tangents @ self._m).reshape(len(tangents), -1)
        mixed = d_s.dot(d_a.reshape(len(d_a), -1).T) / 2 + tangents.dot(b).dot(self._z_weighted).dot(d_eta)
        hessian[p:] -= mixed
        hessian[:, p:] -= mixed.T
        return np.concatenate([in_beta, in_theta]), hessian

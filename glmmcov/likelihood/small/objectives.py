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
# The most that η moves in a step towards the modes, and the move after which they are exact to its square.
_STRIDE, _SETTLED = 2.0, 2e-5


def cholesky(matrix: FloatArray) -> FloatArray:
    """Return the lower factor, with none of the overhead of NumPy's."""
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not np.isfinite(lower[-1, -1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lower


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
        q, p, response = matrices.q, matrices.p, design.response
        y = response.y - design.whole_offset
        x = matrices.columns[:, q:]
        self.matrices, self.reml, self.beta = matrices, reml, y.dot(x) / len(y)  # X is orthonormal
        columns = np.column_stack([matrices.columns, y - x.dot(self.beta)])
        self.products = (columns.T * response.weights).dot(columns)
        if not self.products[-1, -1] > 1e-16 * (y * y).dot(response.weights):
            raise np.linalg.LinAlgError("The fixed effects leave next to nothing.")
        self.df, self.constant, self.evaluations = len(y) - reml * p, design.totals.constant, 1
        if reml:  # the criterion is reported in the user's units
            self.constant += design.basis.reml_constant
        self.identity, self.prior = np.eye(q + p), np.diag(1.0 * (np.arange(q + p) < q))


class LinearPoint(SmallPoint):
    """The likelihood by ML or REML, with β and σ² profiled out and D relative to σ²."""

    def __init__(self, sums: LinearSums, theta: FloatArray) -> None:
        self.sums, self.matrices, self.theta = sums, sums.matrices, theta
        q, products = self.matrices.q, sums.products
        self.factor, self.information = self.matrices.factor(theta), products.diagonal()[:q]
        self._scaling = sums.identity.copy()
        self._scaling[:q, :q] = self.matrices.spread(self.factor)
        scaled = self._scaling.T.dot(products[:-1])
        system = scaled[:, :-1].dot(self._scaling) + sums.prior
        self._lower = cholesky(system)
        self._half = lapack.dtrtri(self._lower, lower=1)[0].dot(scaled)
        left = products - self._half.T.dot(self._half)
        if system.diagonal()[:q].max() > _LARGEST or not left[-1, -1] > products[-1, -1] / _LARGEST:
            raise np.linalg.LinAlgError("The effects dwarf the residuals.")
        self.sigma = float(left[-1, -1] / sums.df) ** 0.5
        self.scores, self._restricted = left[:q, -1] / self.sigma, left[:q, :q]
        lost = self._half[q:, :q]
        self.precision = self._restricted if sums.reml else self._restricted + lost.T.dot(lost)
        logdet = np.log(self._lower.diagonal()[: None if sums.reml else q]).sum()
        self.value = float(sums.constant - sums.df * (np.log(self.sigma) + 0.5) - logdet)

    def at(self, theta: FloatArray, d_beta: FloatArray | None = None) -> Self:
        """Return the likelihood at another θ."""
        return type(self)(self.sums, theta)

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Return the gradient and the Hessian in θ."""
        matrices, r = self.matrices, self.scores
        gradient, chart = matrices.through_chart(self.factor, matrices.collect(r[:, None] * r - self.precision))
        tangents = matrices.tangents(self.factor)
        pulled = tangents.dot(r)
        slopes = pulled.dot(r)
        modes = slopes[:, None] * slopes / (2 * self.sums.df) - pulled.dot(self._restricted).dot(pulled.T)
        return gradient, _traces(tangents, self.precision) + modes + chart

    @property
    def variance(self) -> FloatArray:
        """S, over σ²."""
        q = self.matrices.q
        root = lapack.dtrtri(self._lower[:q, :q], lower=1)[0].dot(self._scaling[:q, :q].T)
        return root.T.dot(root)

    def coefficients(self) -> tuple[FloatArray, FloatArray]:
        """Return β and its covariance."""
        q = self.matrices.q
        root = lapack.dtrtri(self._lower[q:, q:], lower=1)[0]
        return self.sums.beta + self._half[q:, -1].dot(root), self.sigma**2 * root.T.dot(root)


def _traces(changes: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ½ tr(X_a M X_b M) for each pair of a stack of symmetric X."""
    count, size = len(changes), len(matrix)
    products = changes.reshape(-1, size).dot(matrix).reshape(count, size, size)
    return products.reshape(count, -1).dot(products.mT.reshape(count, -1).T) / 2


class Responses:
    """The rows of a family whose log-density is concave in η and has no parameter of its own."""

    def __init__(self, matrices: DenseMatrices, design: Design) -> None:
        self.matrices, self.constant, self.evaluations = matrices, design.totals.constant, 0
        self.z, self.x = (np.ascontiguousarray(x) for x in np.hsplit(matrices.columns, [matrices.q]))
        self.offset = design.whole_offset
        self.identity = np.eye(matrices.q)
        self._derivatives: Callable[..., Any] = derivatives_of(
            design.family, design.response.y, design.response.weights
        )

    def derivatives(self, eta: FloatArray, order: int) -> Any:
        """Return each row's log-density and its derivatives."""
        self.evaluations += 1
        return self._derivatives(eta, order)

    def modes(self, columns: FloatArray, prior: FloatArray, base: Any, eta: FloatArray, settled: float) -> FloatArray:
        """Return the penalised coefficients of some columns by iteratively reweighted least squares, from any η."""
        for _ in range(25):
            _, first, second = self.derivatives(eta, 2)
            system = prior - (columns.T * second).dot(columns)
            *_, found, failed = lapack.dposv(system, (first - second * (eta - base)).dot(columns))
            change = base + columns.dot(found) - eta
            if failed or not np.isfinite(largest := np.abs(change).max()):
                break
            if largest < settled:
                return found
            eta = eta + (change if largest < _STRIDE else change.clip(-_STRIDE, _STRIDE))
        raise np.linalg.LinAlgError("The modes were not found.")


class GeneralizedPoint(SmallPoint):
    """Laplace's approximation at β and θ, with the search for the modes started at some η."""

    def __init__(self, sums: Responses, beta: FloatArray, theta: FloatArray, eta: FloatArray) -> None:
        self.sums, self.matrices, self.beta, self.theta, self.n_searched = sums, sums.matrices, beta, theta, len(beta)
        self.factor, z = self.matrices.factor(theta), sums.z
        self._scaling, base = self.matrices.spread(self.factor), sums.x.dot(beta) + sums.offset
        columns = z.dot(self._scaling)
        spherical = sums.modes(columns, sums.identity, base, eta, _SETTLED)
        self.eta, self._d_eta = base + columns.dot(spherical), np.zeros((len(eta), 0))
        self._terms = sums.derivatives(self.eta, 4)
        self._weighted = z.T * -self._terms[2]
        self._a = self._weighted.dot(z)
        system = self._scaling.T.dot(self._a).dot(self._scaling) + sums.identity
        lower = cholesky(system)
        if system.diagonal().max() > _LARGEST:
            raise np.linalg.LinAlgError("The effects dwarf their errors.")
        root = lapack.dtrtri(lower, lower=1)[0].dot(self._scaling.T)
        self._s = root.T.dot(root)
        self._m = sums.identity - self._a.dot(self._s)
        self.precision, self.information = self._m.dot(self._a), self._a.diagonal()
        # One more Newton step makes r exact, though the weights multiply what is left of the modes' error.
        self.scores = self._m.dot(self._terms[1].dot(z) + self._a.dot(self._scaling.dot(spherical)))
        penalty = spherical.dot(spherical) / 2 + np.log(lower.diagonal()).sum()
        self.value = float(sums.constant + self._terms[0].sum() - penalty)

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
        matrices, z, x, r, p = self.matrices, self.sums.z, self.sums.x, self.scores, len(self.beta)
        _, first, second, third, fourth = self._terms
        tangents, zs, zm = matrices.tangents(self.factor), z.dot(self._s), z.dot(self._m.T)
        direct = np.concatenate([x, z.dot(tangents.dot(r).T)], axis=1)
        d_eta = self._d_eta = direct - zs.dot(self._weighted.dot(direct))
        leverage = (zs * z).sum(axis=1)
        # The determinant's slope in each row's η, and b and ZDb for that tilt.
        tilt = leverage * third / 2
        b, shift = tilt.dot(zm), zs.dot(tilt.dot(z))
        outer = (r / 2 + b)[:, None] * r
        in_theta, chart = matrices.through_chart(self.factor, matrices.collect(outer + outer.T - self.precision))
        gradient = np.concatenate([first.dot(x) + tilt.dot(d_eta[:, :p]), in_theta])
        d_weights = d_eta.T * -third
        d_a = (d_weights[:, None, :] * z.T).reshape(-1, len(z)).dot(z).reshape(-1, *self._s.shape)
        hessian = (direct.T * second + d_eta.T * (leverage * fourth / 2 + shift * third)).dot(d_eta)
        hessian += _traces(d_a, self._s)
        hessian[p:, p:] += _traces(tangents, self.precision) + chart
        sandwiches = (self._m.T @ tangents @ self._m).reshape(len(tangents), -1)
        mixed = sandwiches.dot(d_a.reshape(len(d_a), -1).T) / 2 + tangents.dot(b).dot(self._weighted).dot(d_eta)
        hessian[p:] -= mixed
        hessian[:, p:] -= mixed.T
        return gradient, hessian

"""Student's t family."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray
from glmmcov.errors import ModelError
from glmmcov.families.base import Family, changed, require_positive
from glmmcov.families.calculus import Derivatives, by_parameter, chain, log_rising, number
from glmmcov.families.gaussian import DispersedFamily, Gaussian
from glmmcov.families.links import Identity, Link
from glmmcov.families.parameter import Parameter


@dataclass(frozen=True, init=False)
class StudentT(DispersedFamily):
    """Responses with heavy tails: η plus σ times Student's t.

    Parameters
    ----------
    link : {"identity"}, default "identity"
    dispersion : float, default 1
        σ², the square of the scale. A fit replaces it with the estimate.
    df : float, default 6
        The degrees of freedom. A fit estimates them, unless `fixed` is true.
    fixed : bool, optional
        Whether they are known. By default, whether `df` is given.

    Attributes
    ----------
    link : Link
    dispersion, sigma, df : float
    fixed : bool
    """

    name = "t"
    links = (Identity(),)
    support = "a number"
    exponential_family = False
    concave = False  # in the tails
    weights_multiply = True

    df: float
    fixed: bool

    def __init__(
        self,
        link: str | Link | None = None,
        dispersion: float = 1.0,
        df: float | None = None,
        fixed: bool | None = None,
    ) -> None:
        require_positive(self.name, dispersion=dispersion, df=6.0 if df is None else df)
        super().__init__(link, dispersion)
        object.__setattr__(self, "df", 6.0 if df is None else float(df))
        object.__setattr__(self, "fixed", df is not None if fixed is None else fixed)

    def in_support(self, y: FloatArray) -> BoolArray:
        """Return which responses are finite."""
        return np.isfinite(y)

    def _kernel(self, y: FloatArray, eta: FloatArray, order: int) -> Derivatives:
        """Return log(1 + (y − η)² / (νσ²)) and its derivatives in η."""
        residual, spread = eta - y, self.df * self.dispersion
        total = spread + residual * residual
        relative = [total, 2 * residual / total, 2 / total, 0 * total, 0 * total]
        log: list[Any] = [np.log1p(residual * residual / spread), 1, -1, 2, -6]
        return chain(log[: order + 1], relative)

    def derivatives(self, y: FloatArray, weights: FloatArray, eta: FloatArray, order: int) -> list[FloatArray]:
        """Return the log-density and its derivatives in η."""
        terms = [-(self.df + 1) / 2 * term for term in self._kernel(y, eta, order)]
        terms[0] += log_rising(self.df / 2, 0.5, 0)[0] - np.log(self.df * self.dispersion / 2) / 2
        return [weights * term for term in terms]

    def derivatives_in_parameters(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return the derivatives in log σ and in ν^(−1/2)."""
        kernel, df = self._kernel(y, eta, 3), self.df
        by_sigma = [(df + 1) / 2 * ((eta - y) * kernel[k + 1] + k * kernel[k]) for k in range(3)]
        by_log_df = [(own - df * term) / 2 for own, term in zip(by_sigma, kernel, strict=False)]
        by_sigma[0] -= 1
        by_log_df[0] += log_rising(df / 2, 0.5, 1)[1] - 0.5
        return weights * by_parameter(*[by_sigma, [-2 * df**0.5 * term for term in by_log_df]][: 2 - self.fixed])

    def information(self, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return (ν + 1) / ((ν + 3) σ²)."""
        return weights * (self.df + 1) / ((self.df + 3) * self.dispersion) * np.ones_like(eta)

    def constant(self, y: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the normal density's constant."""
        return -weights * np.log(2 * np.pi) / 2

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """σ, and ν unless it is fixed. On the scale of ν^(−1/2) a search can reach the normal limit."""
        df = Parameter("df", self.df**-0.5, lambda value: np.float64(value) ** -2, even=True)
        return (Parameter("sigma", self.parameter), df)[: 2 - self.fixed]

    def with_parameters(self, values: FloatArray) -> Self:
        """Return the family at log σ and ν^(−1/2)."""
        df = self.df if self.fixed else 1 / max(float(values[1]) ** 2, 1e-12)
        return changed(self.with_parameter(number(values[0])), df=df)

    def guess_parameters(self, y: FloatArray, weights: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the scale from the median distance, which outliers leave alone."""
        distances = np.abs(y - mean)
        scale = 1.4 * (np.median(distances) or distances.mean()) + 1e-150
        return np.array([np.log(scale), self.df**-0.5][: 2 - self.fixed])

    def contains(self, other: Family) -> bool:
        """Return whether the other is this family, or the Gaussian that it tends to."""
        return self.link == other.link and other.core.name in (self.name, Gaussian.name)[: 2 - self.fixed]

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return ν / (ν − 2)."""
        if self.df <= 2:
            raise ModelError(f"A t with {self.df:.3g} degrees of freedom has no variance. Use its quantile residuals.")
        return np.full(np.shape(mean), self.df / (self.df - 2))

    def deviance(self, y: FloatArray, weights: FloatArray, eta: FloatArray) -> FloatArray:
        """Return twice the log-likelihood ratio to a perfect fit, times σ²."""
        return weights * (self.df + 1) * self.dispersion * self._kernel(y, eta, 0)[0]

    def distribution(self, mean: FloatArray, weights: FloatArray) -> Any:
        """Return the distribution of the responses."""
        from scipy import stats

        return stats.t(self.df, mean, self.sigma)

    def describe(self) -> str:
        """Return the family with its degrees of freedom."""
        return super().describe() + (f", df = {self.df:.4g}, fixed" if self.fixed else "")

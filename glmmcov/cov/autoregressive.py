"""First-order autoregression."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray, IntArray
from glmmcov.cov.base import require_no_slopes
from glmmcov.cov.kernels import ContinuousPower, Kernel, Power
from glmmcov.cov.scaled_correlation import ScaledCorrelation
from glmmcov.cov.time_labels import positions


@dataclass(frozen=True, repr=False)
class Autoregressive(ScaledCorrelation):
    """A correlation of ρ^|s − t| between the levels at times s and t.

    ρ is the sine of the angle. If the times lie on no grid, a negative ρ has no powers, and ρ is its square.

    Attributes
    ----------
    hom : bool
        Whether all effects have one variance.
    times : tuple of float or None
        The time of each level, once a model has read them.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer("default ~ leverage + (1 | quarter:industry, cov=ar1)", loans, "binomial")
    >>> fit.n_parameters  # two fixed effects, a variance and ρ
    4
    """

    name = "ar1"

    hom: bool = True
    times: tuple[float, ...] | None = None

    def over(self, levels: pd.Index, width: int) -> Self:
        """Return the structure with the levels' times."""
        require_no_slopes(self.name, width, "time")
        self._require_pairs(len(levels))
        return replace(self, times=tuple(positions(levels)))

    def _times(self, size: int) -> FloatArray:
        return np.arange(size, dtype=float) if self.times is None else np.array(self.times)

    @cached_property
    def on_grid(self) -> bool:
        """Whether the times are whole steps, so that ρ may be negative."""
        return not any(time % 1 for time in self.times or ())

    @property
    def kernel(self) -> Kernel:
        """The powers of ρ."""
        return Power() if self.on_grid else ContinuousPower()

    def _root(self, shape: FloatArray, size: int) -> FloatArray:
        angle, times = shape[0], self._times(size)
        order = np.argsort(times)
        gaps = np.diff(times[order])
        # Each innovation has the variance 1 − ρ^(2 gap), which is cos² times a smooth positive share.
        if self.on_grid:
            carried, shares = _powers_and_sums(np.sin(angle), gaps.astype(np.int64))
        else:
            log_rho = np.log(np.sin(angle) ** 2 + 1e-300)
            carried, lost = np.exp(gaps * log_rho), np.cos(angle) ** 2
            shares = gaps * (2 - (2 * gaps - 1) * lost) if abs(lost) < 1e-8 else (1 - carried**2) / lost
        root = np.diag(np.append(1.0, np.cos(angle) * np.sqrt(shares)))
        for k in range(1, size):
            root[k, :k] = carried[k - 1] * root[k - 1, :k]
        return root[np.argsort(order)]

    def _correlation(self, moments: FloatArray, scales: FloatArray) -> float:
        """Return ρ from the shortest lag; from the shortest odd one if there is any, since that shows its sign."""
        times = self._times(len(moments))
        lags = np.where(scales > 0, np.abs(times[:, None] - times), 0.0)
        odd = (lags % 2 == 1) & self.on_grid
        if not lags.any():
            return 0.0
        lag = lags[odd if odd.any() else lags > 0].min()
        mean = np.clip(moments[lags == lag].sum() / scales[lags == lag].sum(), -1 if odd.any() else 0, 1)
        return float(np.sign(mean) * abs(mean) ** (1 / lag))

    def _shape(self, moments: FloatArray, scales: FloatArray) -> FloatArray:
        rho = self._correlation(moments, scales)
        return np.arcsin([rho if self.on_grid else np.sqrt(rho)])

    def shape_parameters(self, theta: FloatArray, size: int) -> dict[str, float]:
        """Return ρ."""
        return {"rho": float(np.sin(theta[-1]) ** (1 if self.on_grid else 2))}

    def describe(self, covariance: FloatArray) -> str:
        """Return ρ."""
        sd = np.sqrt(np.diag(covariance))
        return f"correlation {self._correlation(covariance, np.outer(sd, sd)):.3f} at one step"


def _powers_and_sums(rho: complex, gaps: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return ρ^gap and 1 + ρ² + ... + ρ^(2 gap − 2), by squaring, so that a long gap costs only its digits."""
    powers, sums = np.full(len(gaps), rho**0), np.full(len(gaps), 0 * rho)
    for bit in reversed(range(int(gaps.max()).bit_length())):
        powers, sums = powers**2, sums * (1 + powers**2)
        is_odd = (gaps >> bit) & 1 == 1
        powers, sums = np.where(is_odd, powers * rho, powers), np.where(is_odd, sums + powers**2, sums)
    return powers, sums

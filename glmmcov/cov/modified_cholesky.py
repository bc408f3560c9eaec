"""The modified Cholesky model of Pourahmadi, as in Chen, Fei & Pan (2015)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmmcov._arrays import FloatArray
from glmmcov.cov.base import Invariance, Structure, require_no_slopes
from glmmcov.cov.known_matrix import label_places
from glmmcov.errors import DataError, ModelError


@dataclass(frozen=True, eq=False, repr=False)
class Cholesky(Structure):
    """Each effect is regressed on those before it: u_j = Σ φ_jk u_k + e_j.

    φ_jk = c_jk'γ and log Var(e_j) = h_j'λ, and θ is γ and then λ. Any θ gives a positive-definite D.

    Attributes
    ----------
    ar, innovation
        Formulas until a design has turned them into matrices, with a row for each pair of the
        table's rows and for each row.
    places
        The table's row for each level.
    table : DataFrame or None
        The covariates of the levels, in the order of the autoregression.
    """

    name = "cholesky"
    starts_at_identity = True

    table: pd.DataFrame | None = None
    ar: Any = "1"
    innovation: Any = "1"
    places: tuple[int, ...] = ()

    def __call__(self, levels: Any, ar: Any = "1", innovation: Any = "1") -> "Cholesky":
        """Return the structure for some covariates of the levels.

        Parameters
        ----------
        levels : DataFrame or list
            Indexed by the levels, in the order of the autoregression.
        ar : str or matrix
            A formula in `lag`, `differ(column)` and the later level's columns; or a matrix with a
            row for each pair (2, 1), (3, 1), (3, 2), (4, 1), ...
        innovation : str or matrix
            A formula in the columns, or a matrix with a row for each level.

        Returns
        -------
        Structure
            For `cov=`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> structure = gc.cov.cholesky(list(truth.D.index), ar="1", innovation="1")
        >>> gc.GLMM("default ~ 1 + (1 | industry:quarter, cov=structure)", loans, "binomial").nobs
        5000
        """
        table = levels.copy() if isinstance(levels, pd.DataFrame) else pd.DataFrame(index=pd.Index(levels))
        count = len(table)

        def checked(given: Any, name: str, rows: int) -> Any:
            if isinstance(given, str):
                return given
            matrix = pd.DataFrame(given).rename(columns=str)
            if len(matrix) != rows or not np.isfinite(matrix.to_numpy(dtype=float)).all():
                raise DataError(f"For {count} levels, {name}= needs a formula or {rows} rows of finite numbers.")
            by_label = name == "innovation" and isinstance(given, pd.DataFrame) and table.index.isin(given.index).all()
            return (matrix.loc[table.index] if by_label else matrix).astype(float)

        return Cholesky(table, checked(ar, "ar", count * (count - 1) // 2), checked(innovation, "innovation", count))

    def over(self, levels: pd.Index, width: int) -> "Cholesky":
        """Return the structure for the levels that occur. Others are left out, but still count in `lag`."""
        if self.table is None:
            raise ModelError("cholesky needs its table of levels, as in cov=cholesky(levels, ar='lag').")
        require_no_slopes(self.name, width, "level")
        bound = replace(self, places=tuple(label_places(self.table.index, levels, "The table of cholesky()", "row")))
        for name, matrix in zip(("ar", "innovation"), bound._covariates, strict=True):
            if (
                matrix.shape[1]
                and np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)) < matrix.shape[1]
            ):
                raise DataError(f"The columns of {name}= in cholesky() are collinear over the levels that occur.")
        return bound

    @cached_property
    def _order(self) -> FloatArray:
        """The levels, in the order of the autoregression."""
        return np.argsort(self.places)

    @cached_property
    def _pairs(self) -> tuple[FloatArray, ...]:
        return np.tril_indices(len(self.places), -1)

    @cached_property
    def _covariates(self) -> tuple[FloatArray, FloatArray]:
        rows = np.sort(self.places)
        later, earlier = (rows[side] for side in self._pairs)
        return self.ar.to_numpy()[later * (later - 1) // 2 + earlier], self.innovation.to_numpy()[rows]

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The names of γ and λ."""
        if self.table is None:
            return ()
        return (*(f"ar: {name}" for name in self.ar), *(f"innovation: {name}" for name in self.innovation))

    @property
    def invariance(self) -> Invariance:
        """One scale, if the log variances have an intercept."""
        covariates = self._covariates[1]
        ones = np.ones(len(covariates))
        return "scalar" if np.allclose(covariates @ np.linalg.lstsq(covariates, ones)[0], ones) else "none"

    @property
    def independence(self) -> Structure | None:
        """The same variances with no autoregression."""
        return replace(self, ar=self.ar.iloc[:, :0]) if self.ar.shape[1] else None

    def n_parameters(self, size: int) -> int:
        """Return the number of coefficients."""
        return len(self.coefficients)

    def _ordered(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return T⁻¹, where T is I less the φ, and the innovations' standard deviations."""
        pairs, levels = self._covariates
        unit = np.eye(len(levels))
        unit[self._pairs] = -pairs @ theta[: pairs.shape[1]]
        inverse = linalg.solve_triangular(unit, np.eye(len(levels)), lower=True, unit_diagonal=True, check_finite=False)
        return inverse, np.exp(levels @ theta[pairs.shape[1] :] / 2)

    def factor(self, theta: FloatArray, size: int) -> FloatArray:
        """Return T⁻¹ times the innovations' standard deviations, with the rows in the levels' order."""
        inverse, sd = self._ordered(theta)
        return (inverse * sd)[np.argsort(self._order)]

    def pullback(self, theta: FloatArray, gradient: FloatArray) -> FloatArray:
        """Return the gradient in γ and λ."""
        (inverse, sd), (pairs, levels), gradient = self._ordered(theta), self._covariates, gradient[self._order]
        grad_phi = (inverse.T @ gradient @ (inverse * sd).T)[self._pairs]
        return np.concatenate([grad_phi @ pairs, (gradient * inverse * sd).sum(axis=0) @ levels / 2])

    def runaway(self, theta: FloatArray, noise: float) -> str:
        """Report innovations far too small to measure, whose logs the search has sent towards −∞."""
        count = int((self._ordered(theta)[1] < 0.02 * noise).sum())
        return f"the innovation variances of {count} levels are estimated as zero" if count else ""

    def fit_factor(self, factor: FloatArray) -> FloatArray:
        """Read θ off a factor of this structure's form, or else fit its moments."""
        ordered = factor[self._order]
        if ordered.shape[0] != ordered.shape[1] or np.triu(ordered, 1).any() or not (np.diag(ordered) > 0).all():
            return super().fit_factor(factor)
        (pairs, levels), sd = self._covariates, np.diag(ordered)
        phi = -linalg.solve_triangular(ordered / sd, np.eye(len(sd)), lower=True, unit_diagonal=True)[self._pairs]
        theta = np.concatenate([np.linalg.lstsq(pairs, phi)[0], np.linalg.lstsq(levels, 2 * np.log(sd))[0]])
        return (
            theta
            if np.allclose(self.factor(theta, len(sd)), factor, atol=1e-9 * sd.max())
            else super().fit_factor(factor)
        )

    def fit(self, moments: FloatArray) -> FloatArray:
        """Return γ by least squares of each effect on those before it, and λ from the logs of what is left."""
        (pairs, levels), moments = self._covariates, moments[np.ix_(self._order, self._order)]
        slopes = np.zeros((pairs.shape[1], *moments.shape))
        slopes[:, self._pairs[0], self._pairs[1]] = pairs.T
        floor = 1e-10 * (np.diag(moments).max() or 1.0)
        variances = np.diag(moments) + floor
        for _ in range(3):
            weighted = slopes @ moments / variances[:, None]
            gamma = np.linalg.lstsq(np.einsum("ajk,bjk->ab", weighted, slopes), np.einsum("ajj->a", weighted))[0]
            unit = np.eye(len(moments)) - np.tensordot(gamma, slopes, 1)
            left = np.maximum(((unit @ moments) * unit).sum(axis=1), floor)
            log_variances = np.linalg.lstsq(levels, np.log(left))[0]
            variances = np.exp(levels @ log_variances)
        return np.concatenate([gamma, log_variances])

    def __repr__(self) -> str:
        return "cholesky" if isinstance(self.ar, str) or self.ar.shape[1] else "cholesky with no autoregression"

"""The coordinates in which β is searched."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmcov._arrays import BoolArray, FloatArray, IntArray, Matrix
from glmmcov.design.matrices.model_matrix import Block, ModelMatrix, one_hot


@dataclass(frozen=True, eq=False)
class Basis:
    """Coordinates for the free coefficients that do not depend on the covariates' units.

    The narrow columns are made orthonormal, with mean square one. The wide ones follow them, and are only scaled,
    which keeps them sparse. A held column is neither: it has no coordinate, and is part of the offset. A penalised
    column is only scaled, even if it is narrow, so that the penalty is diagonal in these coordinates too.

    Attributes
    ----------
    whitener
        Upper triangular: the internal narrow columns are ``narrow_columns(X) @ whitener``.
    wide_scale
        The internal wide columns are ``X[:, wide] * wide_scale``.
    has_location
        Whether a constant leads the narrow columns, although X has none. An ordinal model's thresholds take the
        intercept's place. Their common shift is searched as a coefficient all the same, so that it is orthogonal to
        the covariates and REML integrates it out.
    held
        Each column's coefficient if it is held, and otherwise NaN. None if all are free.
    whole
        The basis before anything was held.
    penalty_of_column
        For each column, the number of the smooth whose penalty it is under, or −1. None if there is no smooth.
    """

    narrow: IntArray
    whitener: FloatArray
    wide: IntArray
    wide_scale: FloatArray
    has_location: bool = False
    held: FloatArray | None = None
    whole: "Basis | None" = None
    penalty_of_column: IntArray | None = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.whitener) + len(self.wide)

    @property
    def n_columns(self) -> int:
        """The number of the user's coefficients, held or free."""
        return len(self.narrow) + len(self.wide) if self.held is None else len(self.held)

    @property
    def n_held(self) -> int:
        """The number of coefficients that are held."""
        return self.n_columns - len(self.narrow) - len(self.wide)

    @property
    def held_values(self) -> dict[int, float]:
        """The coefficients that are held, by column."""
        return {} if self.held is None else {j: float(x) for j, x in enumerate(self.held) if not np.isnan(x)}

    @property
    def n_smooths(self) -> int:
        """The number of penalties, each with a smoothness of its own."""
        return 0 if self.penalty_of_column is None else int(self.penalty_of_column.max()) + 1

    @cached_property
    def penalty_of_coordinate(self) -> IntArray:
        """`penalty_of_column` for each coordinate."""
        if self.penalty_of_column is None:
            return np.full(self.size, -1)
        of_columns = self.penalty_of_column[np.append(self.narrow, self.wide)]
        return np.insert(of_columns, 0, -1) if self.has_location else of_columns

    @cached_property
    def is_penalised(self) -> BoolArray:
        """Which coordinates have a penalty."""
        return self.penalty_of_coordinate >= 0

    @cached_property
    def scales(self) -> FloatArray:
        """How far a unit step in each coordinate moves the coefficient of its own column."""
        return np.append(self.whitener.diagonal(), self.wide_scale)

    @property
    def reml_constant(self) -> float:
        """The constant of REML's criterion, which depends on the units of X and is reported in the user's."""
        return float(np.log(np.abs(self.scales[~self.is_penalised]) * np.sqrt(2 * np.pi)).sum())

    def largest_entries(self, n_rows: int) -> FloatArray:
        """Return a bound on the entries of each internal column."""
        return np.append(np.full(len(self.whitener), np.sqrt(n_rows)), np.ones(len(self.wide)))

    def narrow_columns(self, fixed: ModelMatrix) -> ModelMatrix:
        """Return the columns that the whitener applies to."""
        columns = fixed.select(self.narrow)
        return with_constant(columns) if self.has_location else columns

    def whole_offset(self, fixed: ModelMatrix, offset: FloatArray | None) -> FloatArray | None:
        """Return some rows' offset with what the held coefficients add to η."""
        if self.held is None:
            return offset
        of_held = fixed.dot(np.nan_to_num(self.held))
        return of_held if offset is None else offset + of_held

    @property
    def _slopes(self) -> FloatArray:
        """The whitener's rows for the user's coefficients."""
        return self.whitener[int(self.has_location) :]

    def to_user(self, internal: FloatArray) -> FloatArray:
        """Return a step, or each column of a matrix of them, in the user's units. It moves no held coefficient."""
        split = len(self.whitener)
        out = np.zeros((self.n_columns, *internal.shape[1:]))
        out[self.narrow] = self._slopes @ internal[:split]
        out[self.wide] = (internal[split:].T * self.wide_scale).T
        return out

    def coefficients(self, internal: FloatArray) -> FloatArray:
        """Return the user's β at some coordinates, which are the first axis, with the values that are held."""
        beta = self.to_user(internal)
        return beta if self.held is None else (beta.T + np.nan_to_num(self.held)).T

    def location(self, internal: FloatArray) -> FloatArray:
        """Return the constant in η at some coordinates, which are the first axis, if the basis `has_location`."""
        return self.whitener[0] @ internal[: len(self.whitener)]

    def from_user(self, beta: FloatArray) -> FloatArray:
        """Return coefficients, or each column of a matrix of them, in the internal coordinates, with no location."""
        narrow = beta[self.narrow]
        if self.has_location:
            narrow = np.insert(narrow, 0, 0.0, axis=0)
        if len(narrow):
            narrow = linalg.solve_triangular(self.whitener, narrow)
        return np.concatenate([narrow, (beta[self.wide].T / self.wide_scale).T])

    def covariance_to_user(self, covariance: FloatArray) -> FloatArray:
        """Return the covariance of the coefficients in the user's units."""
        return self.to_user(self.to_user(covariance).T)

    def rows_to_internal(self, rows: Matrix) -> FloatArray:
        """Return dense rows of X, or contrasts, as they apply to the internal coefficients."""
        return np.hstack([rows[:, self.narrow] @ self._slopes, rows[:, self.wide] * self.wide_scale])

    def with_intercept_as_location(self) -> "Basis":
        """Return the same coordinates for X without its first column, the intercept."""
        penalties = None if self.penalty_of_column is None else self.penalty_of_column[1:]
        return replace(
            self, narrow=self.narrow[1:] - 1, wide=self.wide - 1, has_location=True, penalty_of_column=penalties
        )

    def with_penalised(self, penalty_of_column: IntArray, is_wide: BoolArray, sizes: FloatArray) -> "Basis":
        """Return this basis of the unpenalised columns with the others put among them, each divided by its size."""
        is_penalised = penalty_of_column >= 0
        unpenalised = np.flatnonzero(~is_penalised)
        stays_sparse = is_wide & is_penalised
        stays_sparse[unpenalised[self.wide]] = True
        scales = 1 / np.where(sizes > 0, sizes, 1.0)
        scales[unpenalised[self.wide]] = self.wide_scale
        narrow = np.flatnonzero(~stays_sparse)
        whitened = np.flatnonzero(~is_penalised[narrow])
        whitener = np.diag(scales[narrow])
        whitener[np.ix_(whitened, whitened)] = self.whitener
        wide = np.flatnonzero(stays_sparse)
        return Basis(narrow, whitener, wide, scales[wide], penalty_of_column=penalty_of_column)

    def repeated(self, count: int) -> "Basis":
        """Return the basis of some copies of the columns, one for each linear predictor. Nothing may be held."""
        starts = self.n_columns * np.arange(count)[:, None]
        penalties = self.penalty_of_column
        if penalties is not None:  # each copy of a smooth has a smoothness of its own
            penalties = np.where(penalties < 0, -1, penalties + self.n_smooths * np.arange(count)[:, None]).ravel()
        return replace(
            self,
            narrow=(starts + self.narrow).ravel(),
            whitener=np.kron(np.eye(count), self.whitener),
            wide=(starts + self.wide).ravel(),
            wide_scale=np.tile(self.wide_scale, count),
            penalty_of_column=penalties,
        )

    def first_of(self, count: int) -> "Basis":
        """Return the basis that was `repeated` so many times to give this one, without any penalties."""
        size = len(self.whitener) // count
        n_wide = len(self.wide) // count
        narrow = self.narrow[: len(self.narrow) // count]
        return Basis(
            narrow, self.whitener[:size, :size], self.wide[:n_wide], self.wide_scale[:n_wide], self.has_location
        )

    def followed_by(self, penalty_of_column: IntArray) -> "Basis":
        """Return the basis with further penalised columns, given the penalties of all. Nothing may be held."""
        further = np.arange(self.n_columns, len(penalty_of_column))
        return replace(
            self,
            narrow=np.append(self.narrow, further),
            whitener=linalg.block_diag(self.whitener, np.eye(len(further))),
            penalty_of_column=penalty_of_column,
        )

    @property
    def plain(self) -> "Basis":
        """A basis with one coordinate for each column of X, and no other."""
        return self.holding({}, location=True)

    def holding(self, values: Mapping[int, float], location: bool = False) -> "Basis":
        """Return the basis in which only these columns' coefficients are held; and, if asked, any location at zero."""
        whole = self.whole or self
        has_location = whole.has_location and not location
        if not values and has_location == whole.has_location:
            return whole
        held = np.full(whole.n_columns, np.nan)
        held[list(values)] = list(values.values())
        narrow_is_free = np.isnan(held[whole.narrow])
        wide_is_free = np.isnan(held[whole.wide])
        kept = np.insert(narrow_is_free, 0, has_location) if whole.has_location else narrow_is_free
        return replace(
            whole,
            narrow=whole.narrow[narrow_is_free],
            whitener=_whitener_of_some(whole.whitener, kept),
            wide=whole.wide[wide_is_free],
            wide_scale=whole.wide_scale[wide_is_free],
            has_location=has_location,
            held=held if values else None,
            whole=whole,
        )

    def holding_as(self, other: "Basis") -> "Basis":
        """Return this basis of the same columns on other rows, with what another holds."""
        return self.holding(other.held_values, location=not other.has_location)


def _whitener_of_some(whitener: FloatArray, kept: np.ndarray) -> FloatArray:
    """Return the whitener of some columns. X is Q times its inverse, so no rows are needed."""
    if not kept.any():
        return np.zeros((0, 0))
    factor = linalg.solve_triangular(whitener, np.eye(len(whitener)))[:, kept]
    triangle = np.linalg.qr(factor, mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    return linalg.solve_triangular(triangle, np.eye(len(triangle)))


def with_constant(matrix: ModelMatrix) -> ModelMatrix:
    """Return [1, X], whose products hold the columns' means too."""
    moved = (replace(block, positions=block.positions + 1) for block in matrix.blocks)
    return ModelMatrix(matrix.n_rows, ("", *matrix.names), (Block(np.zeros(1, dtype=int), one_hot(1)), *moved))

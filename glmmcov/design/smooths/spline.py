"""Cubic regression splines, natural or cyclic, in the form of a mixed model (Wood 2017, sections 5.3 and 5.8).

A spline is known by its values at the knots. Its roughness, the integral of its squared second derivative, is the
squared length of R times those values. The columns here are the functions that have no roughness, and then functions
whose roughness is the plain sum of their squared coefficients. So the penalty needs no matrix: it says that those
coefficients are independent, with one variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmmcov._arrays import FloatArray, IntArray

#: The powers 0 to 3 of a cubic.
N_POWERS = 4
# Up to this many knots, comparing with each is quicker than a binary search.
_FEW_KNOTS = 60


@dataclass(frozen=True, eq=False)
class Pieces:
    """The stretches of a covariate: below the first knot, between each two, and from the last on.

    Attributes
    ----------
    cyclic
        Whether the covariate goes round, so that the last knot is the first.
    """

    knots: FloatArray
    cyclic: bool

    @property
    def span(self) -> float:
        """The distance from the first knot to the last, which is the unit of every distance here."""
        return float(self.knots[-1] - self.knots[0])

    def locate(self, x: FloatArray) -> tuple[IntArray, list[FloatArray]]:
        """Return each value's piece, and the powers 1 to 3 of its distance from where that piece's cubic starts."""
        knots = self.knots
        if self.cyclic:
            x = knots[0] + (x - knots[0]) % self.span
        if len(knots) > _FEW_KNOTS:
            pieces = np.searchsorted(knots, x, side="right")
        else:
            pieces = np.zeros(len(x), dtype=np.int8)
            for knot in knots:
                pieces += x >= knot
        starts = np.append(knots[0], knots)
        distance = x - starts.take(pieces)
        distance /= self.span
        squared = distance * distance
        return pieces, [distance, squared, squared * distance]

    def moments(self, x: FloatArray, frequencies: FloatArray) -> FloatArray:
        """Return the sum of each power over the observations in each piece, as (powers, pieces)."""
        pieces, powers = self.locate(x)
        pieces = pieces.astype(np.intp)
        for power in powers:
            power *= frequencies
        return np.array([np.bincount(pieces, power, len(self.knots) + 1) for power in (frequencies, *powers)])


@dataclass(frozen=True, eq=False)
class Spline:
    """The columns of a smooth, as cubics in pieces.

    Attributes
    ----------
    coefficients
        Of each power in each piece, as (powers, pieces, columns).
    n_unpenalised
        How many of the first columns have no roughness: a constant unless they are centred, and a straight line
        unless they are cyclic.
    """

    pieces: Pieces
    coefficients: FloatArray
    n_unpenalised: int

    @classmethod
    def of(cls, pieces: Pieces, moments: FloatArray, centred: bool) -> "Spline":
        """Return the columns, given the `moments` of the observations. If `centred`, each sums to zero over those."""
        cubics, roughness = _cardinal_splines(pieces)
        means = np.tensordot(moments, cubics, 2) / moments[0].sum()
        constant = np.ones(len(means))
        line = pieces.knots - pieces.knots[0]
        lines = [] if pieces.cyclic else [line - means @ line]
        without_roughness = np.column_stack([constant, *lines])

        # Adding a line changes no roughness. These conditions choose the one that mgcv's penalised functions have,
        # which matters only under maximum likelihood.
        conditions = np.array([means if centred else constant, *lines])
        rough = _of_unit_roughness(roughness, len(means) - len(conditions))
        rough -= without_roughness @ np.linalg.solve(conditions @ without_roughness, conditions @ rough)

        unpenalised = without_roughness[:, int(centred) :]
        values = np.hstack([unpenalised, _nearly_orthogonal(rough)])
        return cls(pieces, cubics @ values, unpenalised.shape[1])

    @property
    def n_columns(self) -> int:
        """The number of columns."""
        return self.coefficients.shape[2]

    @property
    def centred(self) -> bool:
        """Whether the columns lack a constant."""
        return self.n_columns < len(self.pieces.knots) - self.pieces.cyclic

    def __call__(self, x: FloatArray) -> FloatArray:
        """Return the columns at a few values, with a row for each."""
        pieces, powers = self.pieces.locate(x)
        columns = self.coefficients[0, pieces]
        for power, coefficients in zip(powers, self.coefficients[1:], strict=True):
            columns += power[:, None] * coefficients[pieces]
        return columns


def _cardinal_splines(pieces: Pieces) -> tuple[FloatArray, FloatArray]:
    """Return the cubics of the splines that are one at one knot and zero at the others, and their R."""
    widths = np.diff(pieces.knots)[:, None] / pieces.span
    n_knots = len(pieces.knots)
    if pieces.cyclic:
        values = np.eye(n_knots - 1)[np.arange(n_knots) % (n_knots - 1)]
        bent = values
    else:
        values = np.eye(n_knots)
        bent = values[:, 1:-1]  # a natural spline has no second derivative at its ends
    secants = np.diff(values, axis=0) / widths

    # The second derivative is a sum of hat functions. The first is continuous if their Gram matrix, times their
    # heights, equals the change in the secant at each knot.
    left = bent[:-1]
    right = bent[1:]
    gram = (left.T @ (widths * (2 * left + right)) + right.T @ (widths * (left + 2 * right))) / 6
    changes = (left - right).T @ secants
    factor = np.linalg.cholesky(gram)
    roughness = linalg.solve_triangular(factor, changes, lower=True)
    second = bent @ linalg.solve_triangular(factor.T, roughness)

    first = secants - widths * (2 * second[:-1] + second[1:]) / 6
    last_slope = secants[-1] + widths[-1] * (second[-2] + 2 * second[-1]) / 6
    cubics = np.zeros((N_POWERS, n_knots + 1, values.shape[1]))
    cubics[:, 1:-1] = values[:-1], first, second[:-1] / 2, np.diff(second, axis=0) / (6 * widths)
    cubics[:2, 0] = values[0], first[0]
    cubics[:2, -1] = values[-1], last_slope
    return cubics, roughness


def _of_unit_roughness(roughness: FloatArray, rank: int) -> FloatArray:
    """Return the values at the knots of functions G for which RG is orthonormal."""
    _, sizes, directions = np.linalg.svd(roughness, full_matrices=False)
    return directions[:rank].T / sizes[:rank]


def _nearly_orthogonal(functions: FloatArray) -> FloatArray:
    """Return a rotation of some functions that is orthogonal over the knots, with the smoothest first."""
    directions, sizes, _ = np.linalg.svd(functions, full_matrices=False)
    # No symmetry of the knots makes a function orthogonal to this one, so rounding does not decide a sign.
    reference = np.sqrt(np.arange(len(functions)))
    return directions * sizes * np.where(reference @ directions < 0, -1.0, 1.0)

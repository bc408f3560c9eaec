"""Structures for the covariance D of a random term: mathematics with no data.

Each is an object that ``cov=`` accepts as it is, or called with its options.

Attributes
----------
unstructured
    Any positive semi-definite matrix.
diagonal
    Independent effects, each with its own variance. ``diagonal(hom=True)`` is `identity`.
identity
    Independent effects with one variance.
compound_symmetry
    One correlation. ``compound_symmetry(hom=True)`` has one variance too.
ar1
    A correlation that decays with the levels' distance in time. ``ar1(hom=False)`` frees the variances.
toeplitz
    A correlation for each lag in time. ``toeplitz(hom=True)`` has one variance.
arma
    ``arma(p, q)``: the correlations in time of an autoregressive moving average.
exponential
    ``exponential(places)``: a correlation of exp(−distance / range), for a DataFrame of coordinates by level.
matern
    ``matern(places, nu=1.5)``: Matérn's correlation, whose smoothness is ν.
spherical
    ``spherical(places)``: a correlation that reaches zero at the range.
gaussian
    ``gaussian(places)``: a correlation of exp(−(distance / range)²).
factors
    ``factors(r, unique=True)``: r common factors, plus a variance of each effect's own.
known
    ``known(A)``: σ²A for a DataFrame A that is labelled by the levels.
cholesky
    ``cholesky(levels, ar=, innovation=)``: the modified Cholesky model, in covariates of the levels.
sparse
    ``sparse(penalty)``: an L1 penalty on the links of D⁻¹. With no penalty, BIC chooses one.
"""

from glmmcov.cov.autoregressive import Autoregressive
from glmmcov.cov.base import Structure
from glmmcov.cov.exchangeable import CompoundSymmetry
from glmmcov.cov.factor_model import Factors
from glmmcov.cov.general import Unstructured
from glmmcov.cov.graphical_lasso import Sparse
from glmmcov.cov.independent import Diagonal, Identity
from glmmcov.cov.known_matrix import Known
from glmmcov.cov.modified_cholesky import Cholesky
from glmmcov.cov.moving_average import Arma
from glmmcov.cov.spatial import Exponential, Gaussian, Matern, Spherical
from glmmcov.cov.toeplitz_lags import Toeplitz

__all__ = [
    "Structure",
    "ar1",
    "arma",
    "cholesky",
    "compound_symmetry",
    "diagonal",
    "exponential",
    "factors",
    "gaussian",
    "identity",
    "known",
    "matern",
    "sparse",
    "spherical",
    "toeplitz",
    "unstructured",
]

unstructured = Unstructured()
diagonal = Diagonal()
identity = Identity()
compound_symmetry = CompoundSymmetry()
ar1 = Autoregressive()
toeplitz = Toeplitz()
exponential = Exponential()
matern = Matern(nu=1.5)
arma = Arma()
spherical = Spherical()
gaussian = Gaussian()
factors = Factors()
known = Known()
cholesky = Cholesky()
sparse = Sparse()

STRUCTURES: dict[str, Structure] = {
    item.name: item
    for item in (unstructured, diagonal, identity, compound_symmetry, ar1, factors, known, cholesky, sparse)
} | {item.name: item for item in (toeplitz, exponential, matern, arma, spherical, gaussian)}

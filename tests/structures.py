"""One of each covariance structure, for the tests that run over all of them."""

import numpy as np
import pandas as pd
from outside import Market

import glmmcov as gc

SIZE = 5
LEVELS = pd.Index(range(SIZE))
A = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(7), range(7))) * np.outer(np.arange(7) + 2, np.arange(7) + 2))
PLACES = pd.DataFrame({"east": [0.0, 3, 1, 5, 4, 2, 9], "north": [0.0, 1, 4, 3, 6, 2, 9]})
STRUCTURES = [
    gc.cov.unstructured,
    gc.cov.diagonal,
    gc.cov.identity,
    gc.cov.compound_symmetry,
    gc.cov.compound_symmetry(hom=True),
    gc.cov.ar1,
    gc.cov.ar1(hom=False),
    gc.cov.toeplitz,
    gc.cov.toeplitz(hom=True),
    gc.cov.exponential(PLACES),
    gc.cov.matern(PLACES, nu=1.2, hom=False),
    gc.cov.spherical(PLACES),
    gc.cov.gaussian(PLACES),
    gc.cov.arma(2, 0),
    gc.cov.factors(1),
    gc.cov.factors(2, unique=False),
    gc.cov.known(A),
    gc.cov.cholesky(LEVELS, ar=np.vander(np.arange(10) / 10, 2), innovation=np.vander(np.arange(SIZE) / SIZE, 2)),
    Market(),
]


def member(structure, theta):
    factor = structure.factor(theta, SIZE)
    return factor @ factor.T

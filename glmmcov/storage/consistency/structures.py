"""The structure of a loaded D, or of the residuals' covariance."""

import math

import numpy as np
import pandas as pd

from glmmcov.cov import Structure
from glmmcov.cov.known_matrix import Known, listed_places
from glmmcov.cov.modified_cholesky import Cholesky
from glmmcov.cov.moving_average import HIGHEST_ORDER, Arma
from glmmcov.cov.spatial import LARGEST_NU, Spatial
from glmmcov.cov.toeplitz_lags import Toeplitz
from glmmcov.design.terms.term_options import MAX_PARAMETERS
from glmmcov.storage.values import require


def check_structure(structure: Structure, size: int, n_levels: int) -> None:
    """Check that a structure describes a matrix of `size` rows, which belong to `n_levels` levels."""
    if isinstance(structure, Cholesky):
        _check_cholesky(structure, size)
    if isinstance(structure, Known):
        _check_known(structure, size, n_levels)
    if isinstance(structure, Spatial):
        check_places(structure, size)
    if isinstance(structure, Arma):
        check_orders(structure)
    if isinstance(structure, Toeplitz | Arma) and structure.times is not None:
        require(len(structure.times) == size and np.isfinite(structure.times).all(), "a structure has other times")

    count = structure.n_parameters(size)
    require(0 <= count <= max(MAX_PARAMETERS, size**2), "a structure has an impossible number of parameters")
    require(0 < getattr(structure, "rank", 1) <= size, "a structure has more factors than effects")
    require(len(structure.factor(np.zeros(count), size)) == size, "a structure has another size than its term")


def _check_cholesky(structure: Cholesky, size: int) -> None:
    # As text these would be formulas, which are run as the caller's own code.
    for table in (structure.table, structure.ar, structure.innovation):
        require(isinstance(table, pd.DataFrame), "cholesky() has no tables")
    for covariates in (structure.ar, structure.innovation):
        require(np.isfinite(covariates.to_numpy(dtype=float)).all(), "the covariates of cholesky() are not finite")
    require(len(structure.places) == size, "cholesky() has other levels than its term")


def _check_known(structure: Known, size: int, n_levels: int) -> None:
    matrix = structure.matrix
    is_aligned = matrix is not None and matrix.shape == (n_levels, n_levels)
    require(is_aligned and structure.width * n_levels == size, "known() has other levels than its term")
    assert matrix is not None

    listed = structure.listed
    if listed is None:
        return
    is_square = listed.index.is_unique and listed.columns.equals(listed.index)
    require(is_square, "the whole matrix of known() is not square")
    values = listed.to_numpy()
    require(values.dtype.kind == "f" and np.isfinite(values).all(), "the whole matrix of known() holds no numbers")
    require((listed_places(structure, matrix.index) >= 0).all(), "the whole matrix of known() lacks a level")


def check_orders(structure: Arma) -> None:
    """Check the orders of `arma`, which set the size of what it builds."""
    orders = (structure.p, structure.q)
    require(min(orders) >= 0 and 0 < max(orders) <= HIGHEST_ORDER, "arma has impossible orders")


def check_places(structure: Spatial, size: int) -> None:
    """Check the coordinates of a structure over `size` places."""
    points = structure.points
    require(points is not None and len(points) == size, f"{structure.name} has other places than its term")
    assert points is not None

    is_sphere = structure.distance == "great_circle"
    require(is_sphere or structure.distance == "euclidean", "its distance is of an unknown kind")
    require(len(points.columns) > 0 and (not is_sphere or len(points.columns) == 2), "a place has no coordinates")
    places = structure.places
    require(places is None or places.columns.equals(points.columns), "the places have two sets of coordinates")

    is_scaled = 0 < structure.unit < math.inf and (structure.nu is None or 0 < structure.nu <= LARGEST_NU)
    require(is_scaled and np.isfinite(points.to_numpy(dtype=float)).all(), "its distances are not finite")

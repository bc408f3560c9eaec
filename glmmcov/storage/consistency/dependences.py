"""The dependence between a loaded term's replicates."""

import math
from typing import Any

import numpy as np

from glmmcov.dependence import Autoregression, Dependence, ar
from glmmcov.dependence.ancestry import generations
from glmmcov.dependence.dense import require_room
from glmmcov.dependence.distance import Distance
from glmmcov.dependence.known_matrix import KnownCovariance, KnownPrecision
from glmmcov.dependence.maps import ConditionalAutoregression
from glmmcov.dependence.relatives import Pedigree
from glmmcov.design import Term
from glmmcov.errors import ModelError
from glmmcov.storage.consistency.shapes import Shapes, up_to
from glmmcov.storage.values import Damaged, require


def check_dependence(shapes: Shapes, term: Term) -> None:
    """Check that K runs over the term's replicates."""
    dependence = term.dependence
    is_serial = isinstance(dependence, Autoregression)
    require(is_serial == (term.periods is not None), "a serial term has no periods")
    if isinstance(dependence, Autoregression) and term.periods is not None:
        _check_autoregression(shapes, dependence, term.n_replicates)
        require(len(term.periods) == term.n_replicates, "a serial term has too few or too many periods")
    else:
        _check_across(shapes, dependence, term.n_replicates)
        require(dependence.size == term.n_replicates, "a dependence has other replicates than its term")


def _check_autoregression(shapes: Shapes, found: Autoregression, n_replicates: int) -> None:
    shapes.array("times", found.times, n_replicates)
    require((np.diff(found.times) > 0).all(), "its times do not rise")
    try:
        expected = ar(found.order).at_times(found.times)
    except ModelError as error:
        raise Damaged("an autoregression has an impossible order") from error
    require(found.on_grid == expected.on_grid, "an autoregression has two kinds of times")


def _check_across(shapes: Shapes, found: Dependence, count: int) -> None:
    if isinstance(found, ConditionalAutoregression):
        require(found.count == count, "a map has other regions than its term")
        _check_upper_entries(shapes, "a map's borders", found.first, found.second, found.weights, count)
        require((found.first < found.second).all() and (found.weights >= 0).all(), "a map has impossible borders")
    elif isinstance(found, KnownPrecision):
        _check_upper_entries(shapes, "a precision", found.rows, found.columns, found.values, count)
    elif isinstance(found, Pedigree):
        shapes.array("the parents", found.parents, count, 2)
        shapes.codes("the parents", found.parents.ravel() + 1, 2 * count, count + 1)  # an unknown parent is −1
        shapes.array("the inbreeding", found.inbreeding, count)
        require((generations(found.parents) >= 0).all(), "an individual is its own ancestor")
    elif isinstance(found, KnownCovariance):
        shapes.array("a covariance", found.matrix, count, count)
    elif isinstance(found, Distance):
        shapes.array("the places", found.points, count, 2 if found.on_sphere else range(1, count + 2))
        require(found.nu is None or 0 < found.nu < math.inf, "the places have an impossible smoothness")
        require_room(count, "The distances")


def _check_upper_entries(shapes: Shapes, what: str, rows: Any, columns: Any, values: Any, size: int) -> None:
    shapes.array(what, values, up_to(size * (size + 1) // 2))
    shapes.codes(what, rows, len(values), size)
    shapes.codes(what, columns, len(values), size)
    is_distinct = len(np.unique(rows.astype(np.int64) * size + columns)) == len(values)
    require(is_distinct and (rows <= columns).all(), f"{what} are not an upper triangle")

"""The random terms and the correlated residuals of a loaded design."""

import math

import numpy as np

from glmmcov.cov.moving_average import Arma
from glmmcov.cov.spatial import Spatial
from glmmcov.design import Term
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.residual import Residual
from glmmcov.design.terms.sampling_variance import KnownResidual
from glmmcov.design.terms.term_options import MAX_SIZE
from glmmcov.formula.parser import MAX_MEMBERSHIPS
from glmmcov.storage.consistency.dependences import check_dependence
from glmmcov.storage.consistency.matrices import check_matrix_spec
from glmmcov.storage.consistency.shapes import Shapes, up_to
from glmmcov.storage.consistency.structures import check_orders, check_places, check_structure
from glmmcov.storage.values import require

_AT_LEAST_ONE = range(1, 2**62)


def check_term_size(term: Term) -> None:
    """Refuse a term that is larger than any fit's, before anything of its size is built."""
    require(0 < len(term.levels) <= term.size <= MAX_SIZE, "a random term has an impossible size")


def check_term(shapes: Shapes, term: Term) -> None:
    """Check a term's labels, its cells, its dependence and its structure."""
    check_term_size(term)
    check_matrix_spec(shapes, term.effects)
    _check_groupings(shapes, term.replicates, term.groups)

    n_groups = 1 if term.groups is None else len(term.groups)
    has_columns = term.size == term.rows.matrix.n_columns == n_groups * len(term.effects.names)
    has_levels = len(term.levels) == (term.size if term.groups is None else n_groups)
    require(has_columns and has_levels, "a random term has too few or too many labels")
    require(term.labels.is_unique and term.levels.is_unique, "a random term repeats a label")

    _check_cells(shapes, term)
    check_dependence(shapes, term)
    check_structure(term.structure, term.size, len(term.levels))


def _check_cells(shapes: Shapes, term: Term) -> None:
    matrix = term.rows.matrix
    require(matrix.n_rows == shapes.n_cells and matrix.blocks, "a term has other cells")
    shapes.codes("codes of the cells", term.rows.codes, shapes.n_cells, term.n_replicates)
    for block in matrix.blocks:
        shapes.codes("positions of effects", block.positions, up_to(term.size), term.size)
        shapes.array("loadings", block.table, 1 if block.codes is None else _AT_LEAST_ONE, len(block.positions))
        if block.codes is not None:
            shapes.codes("codes of the loadings", block.codes, shapes.n_cells, block.table.shape[0])
        require((block.values is None) == (block.feature == ""), "a random slope has no name")
        require(block.predictor in term.effects.places, "an effect belongs to no predictor of its term")
        if block.values is not None:
            shapes.array("a random slope", block.values, shapes.n_cells)


def _check_groupings(shapes: Shapes, *groupings: Grouping | None) -> None:
    for grouping in groupings:
        if grouping is None:
            continue
        require(len(grouping.levels) == len(grouping.combinations) == max(len(grouping.factors), 1), "a factor is lost")
        require(0 < math.prod(map(len, grouping.factors)) <= MAX_MEMBERSHIPS, "a grouping has impossible columns")
        require(len(grouping) > 0 if grouping.factors else len(grouping) == 1, "a grouping has no levels")
        for levels, codes in zip(grouping.levels, grouping.combinations, strict=True):
            require(levels.is_unique, "a grouping repeats a level")
            shapes.codes("codes of a grouping", codes, len(grouping), len(levels))
        require(len(grouping) <= math.prod(map(len, grouping.levels)), "a grouping repeats a level")


def check_residual(shapes: Shapes, residual: Residual) -> None:
    """Check the groups, times and structure of `residual=`."""
    family = shapes.design.family.core
    is_suited = family.known_variances if isinstance(residual, KnownResidual) else family.linear
    require(is_suited, "it has residuals that are not normal")
    _check_groupings(shapes, residual.groups, residual.times, residual.strata, residual.periods)

    n_periods = 0 if residual.periods is None else len(residual.periods)
    serial_times = residual.serial.times if residual.serial else None
    require(len(serial_times or ()) == n_periods, "serial= has other periods")

    structure = residual.structure
    size = residual.size
    if isinstance(structure, Arma):
        check_orders(structure)
    require(not residual.times.factors or len(residual.times) == size, "the residuals have two sets of times")
    # A kernel builds no matrix over all the times, so each row may have one to itself.
    most_times = shapes.tally.totals.n_rows if residual.kernel else MAX_SIZE
    require(0 < size <= most_times, "the residuals have an impossible number of times")
    if residual.kernel is None:
        check_structure(structure, size, size)
    elif isinstance(structure, Spatial):
        check_places(structure, size)
    require(len(residual.points) == size and np.isfinite(residual.points).all(), "the residuals have other times")

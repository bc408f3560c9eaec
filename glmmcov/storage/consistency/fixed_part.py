"""The fixed part of a loaded fit: its columns, basis, smooths and further formulas, and the summary of its rows."""

import math

import numpy as np

from glmmcov.design.building.in_memory import outcomes_of
from glmmcov.design.matrices.model_matrix import feature_values
from glmmcov.design.record.predictors import Predictors
from glmmcov.design.terms.submodel import MAX_COLUMNS, ROLES
from glmmcov.engines.estimates import SmoothEstimates
from glmmcov.families import Family
from glmmcov.storage.consistency.matrices import check_matrix_spec
from glmmcov.storage.consistency.shapes import Shapes, numbers_in, up_to
from glmmcov.storage.values import require


def check_fixed_part(shapes: Shapes) -> None:
    """Check the columns of X, their basis, and what stands in for the rows."""
    _check_columns(shapes)
    _check_basis(shapes)
    _check_row_summary(shapes)


def _check_columns(shapes: Shapes) -> None:
    design = shapes.design
    check_matrix_spec(shapes, design.recipe)
    outcomes = outcomes_of(design.family)
    require(design.recipe.outcomes == outcomes and not design.recipe.predictor, "its outcomes have other columns")
    require(all(term.effects.outcomes == outcomes for term in design.terms), "its outcomes have other effects")

    shapes.codes("fixed columns", design.columns, shapes.n_fixed, len(design.recipe.names))
    names = tuple(design.recipe.names[j] for j in design.columns)
    require(names == design.fixed.names and not design.fixed.blocks, "the fixed effects have two sets of names")


def _check_basis(shapes: Shapes) -> None:
    """Check that each column is exactly one of narrow, wide and held."""
    design = shapes.design
    basis = design.basis
    p = shapes.n_fixed
    shapes.codes("narrow columns", basis.narrow, up_to(p), p)
    if basis.held is not None:
        shapes.array("the coefficients that are held", basis.held, p, finite=False)
    held = basis.held_values
    require(np.isfinite([*held.values(), *design.held.values()]).all(), "it holds a value that is not finite")
    shapes.codes("wide columns", basis.wide, p - len(basis.narrow) - len(held), p)
    require(len({*basis.narrow, *basis.wide, *held}) == p, "the basis repeats a column")

    require(design.family.ordered or not basis.has_location, "it has a location and no thresholds")
    n_whitened = len(basis.narrow) + basis.has_location
    shapes.array("the basis", basis.whitener, n_whitened, n_whitened)
    shapes.array("the basis", basis.wide_scale, len(basis.wide))


def _check_row_summary(shapes: Shapes) -> None:
    design = shapes.design
    tally = shapes.tally
    require(0 < shapes.n_cells <= tally.totals.n_rows and tally.totals.weight > 0, "it has more cells than rows")
    shapes.array("the cells' counts", tally.counts, shapes.n_cells)
    shapes.array("the cells' moments", tally.moments, shapes.n_cells, shapes.n_features, shapes.n_features)

    features = feature_values([term.rows.matrix for term in design.terms])
    require(list(features) == list(tally.features), "the random slopes have two sets of names")
    for centre, scale in tally.features.values():
        require(math.isfinite(centre) and 0 < scale < math.inf, "a random slope has no scale")

    keys = [term.key for term in design.terms]
    require(keys == list(tally.replicate_columns), "the random terms have two sets of names")
    for columns in tally.replicate_columns.values():
        require(set(columns) <= set(design.fixed.names), "it names an unknown column")


def check_predictors(shapes: Shapes, predictors: Predictors) -> None:
    """Check what a reference grid needs of the rows."""
    levels_of = predictors.levels
    require(set(predictors.factors) <= set(levels_of), "a predictor has no levels")
    require(all(levels.is_unique and len(levels) for levels in levels_of.values()), "a predictor repeats a level")
    for mean in predictors.mean_times.values():
        require(len(mean) == 1 and mean.dtype.kind in "mM", "a mean is no time")

    for table in predictors.frequencies:
        require(set(table.names) <= set(levels_of), "it counts the levels of an unknown predictor")
        n_combinations = math.prod(len(levels_of[name]) for name in table.names)
        most = min(shapes.tally.totals.n_rows, n_combinations)
        shapes.array("the levels' counts", table.counts, range(1, most + 1))
        require((numbers_in(table.counts) > 0).all(), "a level's count is not positive")
        shapes.array("the counted levels", table.codes, len(table.names), len(table.counts))
        for name, codes in zip(table.names, table.codes, strict=True):
            shapes.codes("counted levels", codes, len(codes), len(levels_of[name]))

    if predictors.null_space is not None or predictors.norms is not None:
        n_columns = len(shapes.design.recipe.names)
        shapes.array("the null space", predictors.null_space, n_columns, len(shapes.design.aliased))
        shapes.array("the columns' sizes", predictors.norms, n_columns)


def check_smooths(shapes: Shapes, fitted: tuple[SmoothEstimates, ...]) -> None:
    """Check that the formula, the basis and the estimates have the same smooths."""
    design = shapes.design
    require(len(fitted) == len(design.smooths), "it has estimates for other smooths than its formula's")
    penalties = design.basis.penalty_of_column
    require((penalties is None) == (not fitted), "its basis has other smooths than its formula")
    if penalties is not None:
        shapes.array("the penalties", penalties, shapes.n_fixed)
        expected = design.recipe.penalty_of_column[design.columns]
        is_same = penalties.dtype.kind == "i" and np.array_equal(penalties, expected)
        require(is_same and design.basis.n_smooths == len(fitted), "its basis has other smooths than its formula")

    for smooth, found in zip(design.smooths, fitted, strict=True):
        count = len(design.coefficients_of(smooth))
        shapes.array("a smooth's cross-products", found.cross_products, count, count)
        has_freedom = 0 <= found.edf <= count and 0 <= found.test_df <= count
        is_finite = 0 < found.sd < math.inf and 0 <= found.level_variance < math.inf
        require(is_finite and has_freedom, "a smooth has an impossible smoothness")


def check_lags(shapes: Shapes) -> None:
    """Check that each lag's periods have times, and its history a time and an obligor for each value."""
    for name, lag in shapes.design.lags.items():
        require(name == lag.name and 1 <= lag.steps < len(lag.periods), "a lag does not fit its periods")
        require(len(lag.past_groups) == len(lag.past_values), "a lag's history is ragged")
        shapes.array("a lag's times", lag.times, len(lag.periods))
        shapes.array("a lag's history", lag.past_times, len(lag.past_values))


def check_submodels(shapes: Shapes, fitted: Family) -> None:
    """Check `ziformula=` and `dispformula=`, in the design's family and in the fitted one."""
    design = shapes.design
    roles = [submodel.role for submodel in design.submodels]
    require(roles == [role for role in ROLES if role in roles], "it has an unknown formula")
    for submodel in design.submodels:
        check_matrix_spec(shapes, submodel.spec)
        name = f"columns of {submodel.role}formula"
        shapes.codes(name, submodel.columns, up_to(MAX_COLUMNS), len(submodel.spec.names))

    expected = [(submodel.role, submodel.names) for submodel in design.submodels]
    for family in (design.family, fitted):
        regressions = getattr(family, "regressions", ())
        found = [(regression.role, regression.names) for regression in regressions]
        require(found == expected, "its family has other formulas")
        for regression in regressions:
            name = f"{regression.role}formula"
            count = len(regression.names)
            shapes.array(name, regression.coefficients, count)
            shapes.array(name, regression.whitener, count, count)
            shapes.array(name, regression.means, count + 1)

    is_alike = _parameter_names(fitted) == _parameter_names(design.family)
    require(is_alike and type(fitted.core) is type(design.family.core), "it has two families")


def _parameter_names(family: Family) -> list[str]:
    return [parameter.name for parameter in family.parameters]

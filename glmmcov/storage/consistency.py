"""Whether the shapes, codes and indices of a loaded design and its estimates agree. Later work trusts them."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov.cov import Structure
from glmmcov.cov.known_matrix import Known
from glmmcov.cov.modified_cholesky import Cholesky
from glmmcov.cov.moving_average import HIGHEST_ORDER, Arma
from glmmcov.cov.spatial import Spatial
from glmmcov.cov.toeplitz_lags import Toeplitz
from glmmcov.dependence import Autoregression, Dependence, ar
from glmmcov.dependence.ancestry import generations
from glmmcov.dependence.dense import require_room
from glmmcov.dependence.distance import Distance
from glmmcov.dependence.known_matrix import KnownCovariance, KnownPrecision
from glmmcov.dependence.maps import ConditionalAutoregression
from glmmcov.dependence.relatives import Pedigree
from glmmcov.design import Design, Term
from glmmcov.design.building.in_memory import outcomes_of
from glmmcov.design.matrices.model_matrix import feature_values
from glmmcov.design.record.predictors import Predictors
from glmmcov.design.smooths.parsed import MOST_KNOTS
from glmmcov.design.smooths.spline import N_POWERS, Spline
from glmmcov.design.terms.grouping import Grouping
from glmmcov.design.terms.matrix_spec import MatrixSpec
from glmmcov.design.terms.residual import Residual
from glmmcov.design.terms.sampling_variance import KnownResidual
from glmmcov.design.terms.submodel import MAX_COLUMNS, ROLES
from glmmcov.design.terms.term_options import MAX_PARAMETERS, MAX_SIZE
from glmmcov.engines.estimates import (
    Estimates,
    NetworkEstimates,
    ResidualEstimates,
    SmoothEstimates,
    Spread,
    TermEstimates,
)
from glmmcov.errors import ModelError
from glmmcov.families import Family
from glmmcov.formula.parser import MAX_MEMBERSHIPS
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums
from glmmcov.likelihood.residuals.problem import MAX_OUTER
from glmmcov.storage.saved_fit import SavedFit, SavedSummary
from glmmcov.storage.values import Damaged, require

# The parameters beside β and the covariances': the family's and a mixture's.
_MOST_OTHERS = 1_000


def check_fit(fit: SavedFit) -> set[int]:
    """Raise `Damaged` unless the parts agree. Return the `id` of each array whose shape follows from the model's."""
    _check_summary(fit.summary)
    n_in_mean = sum(not term.effects.predictor for term in fit.design.terms)
    require(fit.variances is None or len(fit.variances) == n_in_mean + 2, "a term has no variance")
    design = fit.design
    estimates = fit.estimates
    checker = _Checker(design)
    with np.errstate(all="ignore"):
        checker.fixed_part()
        if design.predictors is not None:
            checker.predictors(design.predictors)
        for term in design.terms:
            checker.term(term)
        checker.estimates(estimates)
        checker.smooths(estimates.smooths)
        checker.submodels(estimates.family)
    return checker.expected


def _check_summary(summary: SavedSummary) -> None:
    require(summary.tables, "its summary is empty")
    for table in summary.tables:
        is_even = all(len(row) == len(table.header) for row in table.rows)
        require(is_even and 0 <= table.labels <= len(table.header), "a table of its summary is ragged")


def check_term_size(term: Term) -> None:
    """Refuse a term that is larger than any fit's, before anything of its size is built."""
    require(0 < len(term.levels) <= term.size <= MAX_SIZE, "a random term has an impossible size")


def _values(array: Any) -> np.ndarray:
    """Return the numbers to check: only one of an outline, which repeats it."""
    if sparse.issparse(array):
        return array.data
    return array if any(array.strides) else array.flat[:1]


class _Checker:
    def __init__(self, design: Design) -> None:
        require(design.tally is not None, "it has no summary of its rows")
        assert design.tally is not None
        self.design, self.tally, self.expected = design, design.tally, set[int]()
        self.n_fixed, self.n_cells = design.fixed.n_columns, design.fixed.n_rows
        self.n_features, self.n_effects = len(self.tally.features), sum(t.n_replicates * t.size for t in design.terms)

    def array(self, name: str, array: Any, *shape: int | range, finite: bool = True) -> None:
        """Check a matrix's shape, in which a range stands for any of its lengths."""
        is_numeric = (isinstance(array, np.ndarray) or sparse.issparse(array)) and array.dtype.kind in "fi"
        require(is_numeric, f"the array of {name} holds no numbers")
        fits = array.ndim == len(shape) and all(
            found in side if isinstance(side, range) else found == side
            for found, side in zip(array.shape, shape, strict=True)
        )
        require(fits, f"the array of {name} has the shape {array.shape}, which does not suit the model")
        require(not finite or np.isfinite(_values(array)).all(), f"the array of {name} is not finite")
        self.expected.add(id(array))

    def codes(self, name: str, codes: np.ndarray, length: int | range, n_levels: int) -> None:
        self.array(name, codes, length)
        values = _values(codes)
        require(codes.dtype.kind == "i" and ((values >= 0) & (values < n_levels)).all(), f"the {name} are out of range")

    def fixed_part(self) -> None:
        design, tally, basis, p = self.design, self.tally, self.design.basis, self.n_fixed
        self.matrix_spec(design.recipe)
        outcomes = outcomes_of(design.family)
        require(design.recipe.outcomes == outcomes and not design.recipe.predictor, "its outcomes have other columns")
        require(all(term.effects.outcomes == outcomes for term in design.terms), "its outcomes have other effects")
        self.codes("fixed columns", design.columns, p, len(design.recipe.names))
        names = tuple(design.recipe.names[j] for j in design.columns)
        require(names == design.fixed.names and not design.fixed.blocks, "the fixed effects have two sets of names")
        self.codes("narrow columns", basis.narrow, range(p + 1), p)
        if basis.held is not None:
            self.array("the coefficients that are held", basis.held, p, finite=False)
        held = basis.held_values
        require(np.isfinite([*held.values(), *design.held.values()]).all(), "it holds a value that is not finite")
        self.codes("wide columns", basis.wide, p - len(basis.narrow) - len(held), p)
        require(len({*basis.narrow, *basis.wide, *held}) == p, "the basis repeats a column")
        require(design.family.ordered or not basis.has_location, "it has a location and no thresholds")
        self.array("the basis", basis.whitener, *[len(basis.narrow) + basis.has_location] * 2)
        self.array("the basis", basis.wide_scale, len(basis.wide))

        require(0 < self.n_cells <= tally.totals.n_rows and tally.totals.weight > 0, "it has more cells than rows")
        self.array("the cells' counts", tally.counts, self.n_cells)
        self.array("the cells' moments", tally.moments, self.n_cells, self.n_features, self.n_features)
        features = feature_values([term.rows.matrix for term in design.terms])
        require(list(features) == list(tally.features), "the random slopes have two sets of names")
        is_scaled = all(math.isfinite(centre) and 0 < scale < math.inf for centre, scale in tally.features.values())
        require(is_scaled, "a random slope has no scale")
        keys = [term.key for term in design.terms]
        require(keys == list(tally.replicate_columns), "the random terms have two sets of names")
        require(all({*own} <= {*names} for own in tally.replicate_columns.values()), "it names an unknown column")

    def submodels(self, fitted: Family) -> None:
        design = self.design
        roles = [own.role for own in design.submodels]
        require(roles == [role for role in ROLES if role in roles], "it has an unknown formula")
        for own in design.submodels:
            self.matrix_spec(own.spec)
            self.codes(f"columns of {own.role}formula", own.columns, range(MAX_COLUMNS + 1), len(own.spec.names))
        for family in (design.family, fitted):
            regressions = getattr(family, "regressions", ())
            found = [(own.role, own.names) for own in regressions]
            require(found == [(own.role, own.names) for own in design.submodels], "its family has other formulas")
            for own in regressions:
                count = len(own.names)
                self.array(f"{own.role}formula", own.coefficients, count)
                self.array(f"{own.role}formula", own.whitener, count, count)
                self.array(f"{own.role}formula", own.means, count + 1)
        names = [[parameter.name for parameter in family.parameters] for family in (design.family, fitted)]
        require(names[0] == names[1] and type(fitted.core) is type(design.family.core), "it has two families")

    def predictors(self, own: Predictors) -> None:
        require({*own.factors} <= {*own.levels}, "a predictor has no levels")
        require(all(levels.is_unique and len(levels) for levels in own.levels.values()), "a predictor repeats a level")
        require(
            all(len(mean) == 1 and mean.dtype.kind in "mM" for mean in own.mean_times.values()), "a mean is no time"
        )
        for counts in own.frequencies:
            require({*counts.names} <= {*own.levels}, "it counts the levels of an unknown predictor")
            most = min(self.tally.totals.n_rows, math.prod(len(own.levels[name]) for name in counts.names))
            self.array("the levels' counts", counts.counts, range(1, most + 1))
            require((_values(counts.counts) > 0).all(), "a level's count is not positive")
            self.array("the counted levels", counts.codes, len(counts.names), len(counts.counts))
            for name, codes in zip(counts.names, counts.codes, strict=True):
                self.codes("counted levels", codes, len(codes), len(own.levels[name]))
        if own.null_space is not None or own.norms is not None:
            self.array("the null space", own.null_space, len(self.design.recipe.names), len(self.design.aliased))
            self.array("the columns' sizes", own.norms, len(self.design.recipe.names))

    def matrix_spec(self, spec: MatrixSpec) -> None:
        widths = [math.prod(len(part.names) for part in parts) for _, parts in spec.products]
        width = sum(widths) * (len(spec.outcomes) or 1)
        require(width == len(spec.names) == len(spec.term_of_column), "a matrix has too few or too many names")
        family = self.design.family
        is_placed = spec.outcomes in ((), outcomes_of(family)) and 0 <= spec.predictor <= len(self.design.submodels)
        require(is_placed, "a matrix belongs to no predictor of its family")
        require(len(set(spec.names)) == len(spec.names), "two columns have one name")
        require(all(levels.is_unique and len(levels) for levels in spec.levels.values()), "a factor repeats a level")
        for scale, parts in spec.products:
            require(math.isfinite(scale), "a term's multiple is not finite")
            for part in parts:
                require((part.table is None) != (part.expression in spec.levels), "a factor has no levels or no coding")
                if part.table is not None:
                    self.array("a coding", part.table, len(spec.levels[part.expression]), len(part.names))
                elif part.spline is not None:
                    require(part is parts[0] and len(parts) <= 2 and scale == 1, "a smooth is part of a product")
                    self.spline(part.spline, len(part.names))
                elif part.expression.code is None:
                    require(part.names == [part.expression.name], "a column has two names")
                require(part.table is None or part.spline is None, "a factor has a spline")

    def spline(self, spline: Spline, n_columns: int) -> None:
        knots = spline.pieces.knots
        self.array("the knots", knots, range(3, MOST_KNOTS + 1))
        require((np.diff(knots) > 0).all(), "a smooth's knots are out of order")
        self.array("a spline", spline.coefficients, N_POWERS, len(knots) + 1, n_columns)
        require(0 <= spline.n_unpenalised < n_columns <= len(knots), "a smooth has too few or too many columns")

    def smooths(self, fitted: tuple[SmoothEstimates, ...]) -> None:
        design = self.design
        require(len(fitted) == len(design.smooths), "it has estimates for other smooths than its formula's")
        penalties = design.basis.penalty_of_column
        require((penalties is None) == (not fitted), "its basis has other smooths than its formula")
        if penalties is not None:
            self.array("the penalties", penalties, self.n_fixed)
            expected = design.recipe.penalty_of_column[design.columns]
            is_same = penalties.dtype.kind == "i" and np.array_equal(penalties, expected)
            require(is_same and design.basis.n_smooths == len(fitted), "its basis has other smooths than its formula")
        for smooth, found in zip(design.smooths, fitted, strict=True):
            count = len(design.coefficients_of(smooth))
            self.array("a smooth's cross-products", found.cross_products, count, count)
            has_freedom = 0 <= found.edf <= count and 0 <= found.test_df <= count
            is_finite = 0 < found.sd < math.inf and 0 <= found.level_variance < math.inf
            require(is_finite and has_freedom, "a smooth has an impossible smoothness")

    def grouping(self, grouping: Grouping) -> None:
        require(len(grouping.levels) == len(grouping.combinations) == max(len(grouping.factors), 1), "a factor is lost")
        require(0 < math.prod(map(len, grouping.factors)) <= MAX_MEMBERSHIPS, "a grouping has impossible columns")
        require(len(grouping) > 0 if grouping.factors else len(grouping) == 1, "a grouping has no levels")
        for levels, codes in zip(grouping.levels, grouping.combinations, strict=True):
            require(levels.is_unique, "a grouping repeats a level")
            self.codes("codes of a grouping", codes, len(grouping), len(levels))
        require(len(grouping) <= math.prod(map(len, grouping.levels)), "a grouping repeats a level")

    def term(self, term: Term) -> None:
        check_term_size(term)
        self.matrix_spec(term.effects)
        for grouping in (term.replicates, term.groups):
            if grouping is not None:
                self.grouping(grouping)
        n_groups = 1 if term.groups is None else len(term.groups)
        matrix = term.rows.matrix
        sizes = {term.size, matrix.n_columns, n_groups * len(term.effects.names)}
        has_levels = len(term.levels) == (term.size if term.groups is None else n_groups)
        require(len(sizes) == 1 and has_levels, "a random term has too few or too many labels")
        require(term.labels.is_unique and term.levels.is_unique, "a random term repeats a label")
        require(matrix.n_rows == self.n_cells and matrix.blocks, "a term has other cells")
        self.codes("codes of the cells", term.rows.codes, self.n_cells, term.n_replicates)
        for block in matrix.blocks:
            self.codes("positions of effects", block.positions, range(term.size + 1), term.size)
            self.array("loadings", block.table, 1 if block.codes is None else range(1, 2**62), len(block.positions))
            if block.codes is not None:
                self.codes("codes of the loadings", block.codes, self.n_cells, block.table.shape[0])
            require((block.values is None) == (block.feature == ""), "a random slope has no name")
            require(block.predictor in term.effects.places, "an effect belongs to no predictor of its term")
            if block.values is not None:
                self.array("a random slope", block.values, self.n_cells)
        self.dependence(term)
        self.structure(term.structure, term.size, len(term.levels))

    def dependence(self, term: Term) -> None:
        dependence = term.dependence
        is_serial = isinstance(dependence, Autoregression)
        require(is_serial == (term.periods is not None), "a serial term has no periods")
        if isinstance(dependence, Autoregression) and term.periods is not None:
            self.autoregression(dependence, term.n_replicates)
            require(len(term.periods) == term.n_replicates, "a serial term has too few or too many periods")
        else:
            self.across(dependence, term.n_replicates)
            require(dependence.size == term.n_replicates, "a dependence has other replicates than its term")

    def across(self, found: Dependence, count: int) -> None:
        if isinstance(found, ConditionalAutoregression):
            require(found.count == count, "a map has other regions than its term")
            self.upper_entries("a map's borders", found.first, found.second, found.weights, count)
            require((found.first < found.second).all() and (found.weights >= 0).all(), "a map has impossible borders")
        elif isinstance(found, KnownPrecision):
            self.upper_entries("a precision", found.rows, found.columns, found.values, count)
        elif isinstance(found, Pedigree):
            self.array("the parents", found.parents, count, 2)
            self.codes("the parents", found.parents.ravel() + 1, 2 * count, count + 1)
            self.array("the inbreeding", found.inbreeding, count)
            require((generations(found.parents) >= 0).all(), "an individual is its own ancestor")
        elif isinstance(found, KnownCovariance):
            self.array("a covariance", found.matrix, count, count)
        elif isinstance(found, Distance):
            self.array("the places", found.points, count, 2 if found.on_sphere else range(1, count + 2))
            require(found.nu is None or 0 < found.nu < math.inf, "the places have an impossible smoothness")
            require_room(count, "The distances")

    def upper_entries(self, what: str, rows: Any, columns: Any, values: Any, size: int) -> None:
        self.array(what, values, range(size * (size + 1) // 2 + 1))
        self.codes(what, rows, len(values), size)
        self.codes(what, columns, len(values), size)
        is_distinct = len(np.unique(rows.astype(np.int64) * size + columns)) == len(values)
        require(is_distinct and (rows <= columns).all(), f"{what} are not an upper triangle")

    def autoregression(self, found: Autoregression, n_replicates: int) -> None:
        self.array("times", found.times, n_replicates)
        require((np.diff(found.times) > 0).all(), "its times do not rise")
        try:
            expected = ar(found.order).at_times(found.times)
        except ModelError as error:
            raise Damaged("an autoregression has an impossible order") from error
        require(found.on_grid == expected.on_grid, "an autoregression has two kinds of times")

    def structure(self, structure: Structure, size: int, n_levels: int) -> None:
        if isinstance(structure, Cholesky):
            # As text these would be formulas, which are run as the caller's own code.
            tables = (structure.table, structure.ar, structure.innovation)
            require(all(isinstance(own, pd.DataFrame) for own in tables), "cholesky() has no tables")
            is_finite = all(
                np.isfinite(own.to_numpy(dtype=float)).all() for own in (structure.ar, structure.innovation)
            )
            require(is_finite, "the covariates of cholesky() are not finite")
            require(len(structure.places) == size, "cholesky() has other levels than its term")
        if isinstance(structure, Known):
            is_aligned = structure.matrix is not None and structure.matrix.shape == (n_levels,) * 2
            require(is_aligned and structure.width * n_levels == size, "known() has other levels than its term")
        if isinstance(structure, Spatial):
            self.places(structure, size)
        if isinstance(structure, Arma):
            self.orders(structure)
        times = structure.times if isinstance(structure, Toeplitz | Arma) else None
        require(times is None or (len(times) == size and np.isfinite(times).all()), "a structure has other times")
        count = structure.n_parameters(size)
        require(0 <= count <= max(MAX_PARAMETERS, size**2), "a structure has an impossible number of parameters")
        require(0 < getattr(structure, "rank", 1) <= size, "a structure has more factors than effects")
        require(len(structure.factor(np.zeros(count), size)) == size, "a structure has another size than its term")

    def orders(self, structure: Arma) -> None:
        orders = structure.p, structure.q
        require(min(orders) >= 0 and 0 < max(orders) <= HIGHEST_ORDER, "arma has impossible orders")

    def places(self, structure: Spatial, size: int) -> None:
        points, places = structure.points, structure.places
        require(points is not None and len(points) == size, f"{structure.name} has other places than its term")
        assert points is not None
        is_sphere = structure.distance == "great_circle"
        require(is_sphere or structure.distance == "euclidean", "its distance is of an unknown kind")
        require(len(points.columns) > 0 and (not is_sphere or len(points.columns) == 2), "a place has no coordinates")
        require(places is None or places.columns.equals(points.columns), "the places have two sets of coordinates")
        is_scaled = 0 < structure.unit < math.inf and (structure.nu is None or 0 < structure.nu <= 20)
        require(is_scaled and np.isfinite(points.to_numpy(dtype=float)).all(), "its distances are not finite")

    def estimates(self, estimates: Estimates) -> None:
        p, terms = self.n_fixed, self.design.terms
        require(type(estimates.family) is type(self.design.family), "it has two families")
        require(len(estimates.terms) == len(terms), "the estimates are of other terms")
        self.array("beta", estimates.beta, p)
        self.array("beta's covariance", estimates.vcov, p, p, finite=False)
        if estimates.flat is not None:
            count = p + len(estimates.family.parameters)
            self.array("the flat directions", estimates.flat, count, range(2 * count + _MOST_OTHERS))
        if estimates.between is not None:
            self.array(
                "the variances between replicates", estimates.between.covariances, len(terms), p, p, finite=False
            )
            self.array("degrees of freedom", estimates.between.freedom, len(terms), p, finite=False)
        if estimates.freedom is not None:
            self.array("degrees of freedom", estimates.freedom, p, finite=False)
        for term, own in zip(terms, estimates.terms, strict=True):
            self.term_estimates(term, own)
        if estimates.network is not None:
            self.network(estimates.network)
        require((estimates.residual is None) == (self.design.residual is None), "its residuals have no estimates")
        require((estimates.kept is None) != (estimates.residual is None), "it has no sums in place of the rows")
        if estimates.kept is not None:
            self.sums(estimates.kept)
        if self.design.residual is not None and estimates.residual is not None:
            self.residual(self.design.residual)
            self.residual_estimates(self.design.residual, estimates.residual, estimates.spread)
        if estimates.spread is not None:
            self.spread(estimates.spread)

    def residual(self, residual: Residual) -> None:
        structure, size, n_rows = residual.structure, residual.size, self.tally.totals.n_rows
        family = self.design.family.core
        is_suited = family.known_variances if isinstance(residual, KnownResidual) else family.linear
        require(is_suited, "it has residuals that are not normal")
        for grouping in (residual.groups, residual.times, residual.strata, residual.periods):
            if grouping is not None:
                self.grouping(grouping)
        n_periods = 0 if residual.periods is None else len(residual.periods)
        require(len(residual.serial.times or () if residual.serial else ()) == n_periods, "serial= has other periods")
        if isinstance(structure, Arma):
            self.orders(structure)
        require(not residual.times.factors or len(residual.times) == size, "the residuals have two sets of times")
        require(
            0 < size <= (n_rows if residual.kernel else MAX_SIZE), "the residuals have an impossible number of times"
        )
        if residual.kernel is None:
            self.structure(structure, size, size)
        elif isinstance(structure, Spatial):
            self.places(structure, size)
        require(len(residual.points) == size and np.isfinite(residual.points).all(), "the residuals have other times")

    def residual_estimates(self, residual: Residual, own: ResidualEstimates, spread: Spread | None) -> None:
        p, terms = self.n_fixed, self.design.terms
        size = self.design.basis.size
        count = residual.n_parameters + len(self.design.family.parameters[1:])
        count += sum(term.structure.n_parameters(term.size) for term in terms)
        require(spread is not None and len(spread.covariance) == count, "the residuals' parameters have no errors")
        self.array("the residuals' parameters", own.theta, residual.n_parameters)
        for root, first, *adjusted in ((own.root, own.first), *([own.adjustment] if own.adjustment else [])):
            self.array("the slopes of beta's covariance", first, range(count + 1), size, size, finite=False)
            for factor in (root, *adjusted):
                self.array("the root of beta's covariance", factor, p, size, finite=False)
        require((own.effects is None) == (not terms), "the effects have no errors")
        if own.effects is not None:
            self.array("the effects' errors", own.effects.local, self.n_effects, self.n_effects)
            self.array(
                "the effects' errors", own.effects.carried, self.n_effects, range(min(self.n_effects, MAX_OUTER) + 1)
            )
            self.array("the effects' errors", own.effects.outer, *[own.effects.carried.shape[1]] * 2)
            self.array("the effects' errors", own.effects.falls, self.n_effects, p)

    def term_estimates(self, term: Term, own: TermEstimates) -> None:
        for factor in (own.factor, own.scale_factor):
            self.array("D's factor", factor, term.size, range(2 * max(term.size, term.n_columns) + 2))
            require(factor.dtype.kind == "f", "D's factor holds whole numbers")
        self.array("the effects", own.modes, term.n_replicates, term.size)
        self.array("the effects' errors", own.mode_sd, term.n_replicates, term.size, finite=False)
        require(0 <= own.rank <= term.size, "D has an impossible rank")
        require(type(own.distribution) is type(term.distribution), "a term has two distributions")
        require((own.chain is None) == term.dependence.independent, "a dependence has no parameters")
        if own.chain is not None:
            self.array("K's parameters", own.chain.searched, len(term.dependence.parameters))

    def network(self, network: NetworkEstimates) -> None:
        require(0 <= network.term < len(self.design.terms), "the network is of no term")
        size = self.design.terms[network.term].size
        self.array("the network", network.precision, size, size)
        require((network.path is None) == (network.precisions is None), "the network has half a path")
        if network.path is not None:
            self.array("the networks on the path", network.precisions, len(network.path), size, size)

    def sums(self, sums: SavedSums) -> None:
        for own in (sums.laplace, sums.linear):
            if own is not None:
                self.saved_pass(own)
        if sums.variance_slopes is not None:
            root, first, second = sums.variance_slopes
            free = self.design.basis.size
            self.array("the root of beta's covariance", root, self.n_fixed, free, finite=False)
            self.array("the slopes of beta's covariance", first, range(2**20), free, free, finite=False)
            self.array("the slopes of beta's covariance", second, free, free, finite=False)
        if sums.joint_errors is not None:
            count = len(self.design.family.parameters)
            size = self.n_fixed + count
            self.array("the family's errors", sums.joint_errors[0], size, range(2 * size + 1), finite=False)
            self.array("the family's errors", sums.joint_errors[1], self.n_effects, count, finite=False)

    def spread(self, spread: Spread) -> None:
        for term, (theta, noise, rotation) in zip(self.design.terms, spread.charts, strict=True):
            self.array("D's parameters", theta, term.structure.n_parameters(term.size))
            require(math.isfinite(noise), "D's errors are not finite")
            if rotation is not None:
                self.array("D's rotation", rotation, term.size, term.size)
        count = sum(len(theta) for theta, _, _ in spread.charts)
        count += sum(len(term.dependence.parameters) for term in self.design.terms)
        count += self.design.residual.n_parameters if self.design.residual else 0
        self.array(
            "D's errors", spread.covariance, range(count, count + _MOST_OTHERS), len(spread.covariance), finite=False
        )
        if spread.log_sigma is not None:
            self.array("sigma's slopes", spread.log_sigma, len(spread.covariance), finite=False)

    def saved_pass(self, own: SavedPass) -> None:
        p, cells, terms = self.design.basis.size, self.n_cells, self.design.terms
        features = self.n_features * max(len(self.design.predictors_with_effects), 1)
        self.array("the cells' weights", own.cell_weights, cells, features, features)
        self.array("beta's weights", own.fixed_weights, p, p)
        self.array("the cross-products", own.cross, self.n_effects, p)
        self.array("the effects' score", own.effect_score, self.n_effects)
        self.array("beta's score", own.fixed_score, p)
        self.array("beta", own.beta, p)
        for term, modes in zip(terms, own.modes, strict=True):
            self.array("the effects", modes, term.n_replicates, term.size)
        if own.tilt is not None:
            self.array("the tilt", own.tilt[0], p)
            self.array("the tilt", own.tilt[1], cells, features)

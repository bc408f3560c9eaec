"""The estimates of a loaded fit, and the sums that it keeps in place of its rows."""

import math

from glmmcov.design import Term
from glmmcov.design.terms.residual import Residual
from glmmcov.engines.estimates import Estimates, NetworkEstimates, ResidualEstimates, Spread, TermEstimates
from glmmcov.likelihood.laplace.saved_sums import SavedPass, SavedSums
from glmmcov.likelihood.residuals.problem import MAX_OUTER
from glmmcov.storage.consistency.shapes import Shapes, up_to
from glmmcov.storage.consistency.terms import check_residual
from glmmcov.storage.values import require

# The parameters beside β and the covariances': the family's and a mixture's.
_MOST_OTHERS = 1_000
# Far more variance parameters than any fit has.
_MOST_SLOPES = 2**20


def check_estimates(shapes: Shapes, estimates: Estimates) -> None:
    """Check that each estimate has the shape that the design gives it."""
    design = shapes.design
    require(type(estimates.family) is type(design.family), "it has two families")
    require(len(estimates.terms) == len(design.terms), "the estimates are of other terms")
    _check_coefficients(shapes, estimates)
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        _check_term_estimates(shapes, term, fitted)
    if estimates.network is not None:
        _check_network(shapes, estimates.network)

    require((estimates.residual is None) == (design.residual is None), "its residuals have no estimates")
    require((estimates.kept is None) != (estimates.residual is None), "it has no sums in place of the rows")
    if estimates.kept is not None:
        _check_sums(shapes, estimates.kept)
    if design.residual is not None and estimates.residual is not None:
        check_residual(shapes, design.residual)
        _check_residual_estimates(shapes, design.residual, estimates.residual, estimates.spread)
    if estimates.spread is not None:
        _check_spread(shapes, estimates.spread)


def _check_coefficients(shapes: Shapes, estimates: Estimates) -> None:
    p = shapes.n_fixed
    shapes.array("beta", estimates.beta, p)
    shapes.array("beta's covariance", estimates.vcov, p, p, finite=False)
    if estimates.flat is not None:
        count = p + len(estimates.family.parameters)
        shapes.array("the flat directions", estimates.flat, count, range(2 * count + _MOST_OTHERS))
    if estimates.between is not None:
        n_terms = len(estimates.terms)
        shapes.array("the variances between replicates", estimates.between.covariances, n_terms, p, p, finite=False)
        shapes.array("degrees of freedom", estimates.between.freedom, n_terms, p, finite=False)
    if estimates.freedom is not None:
        shapes.array("degrees of freedom", estimates.freedom, p, finite=False)


def _check_term_estimates(shapes: Shapes, term: Term, fitted: TermEstimates) -> None:
    # A user's engine may set two factors side by side, and a mixture adds one column.
    most_columns = 2 * max(term.size, term.n_columns) + 1
    for factor in (fitted.factor, fitted.scale_factor):
        shapes.array("D's factor", factor, term.size, up_to(most_columns))
        require(factor.dtype.kind == "f", "D's factor holds whole numbers")
    shapes.array("the effects", fitted.modes, term.n_replicates, term.size)
    shapes.array("the effects' errors", fitted.mode_sd, term.n_replicates, term.size, finite=False)
    require(0 <= fitted.rank <= term.size, "D has an impossible rank")
    require(type(fitted.distribution) is type(term.distribution), "a term has two distributions")
    require((fitted.chain is None) == term.dependence.independent, "a dependence has no parameters")
    if fitted.chain is not None:
        shapes.array("K's parameters", fitted.chain.searched, len(term.dependence.parameters))


def _check_network(shapes: Shapes, network: NetworkEstimates) -> None:
    terms = shapes.design.terms
    require(0 <= network.term < len(terms), "the network is of no term")
    size = terms[network.term].size
    shapes.array("the network", network.precision, size, size)
    require((network.path is None) == (network.precisions is None), "the network has half a path")
    if network.path is not None:
        shapes.array("the networks on the path", network.precisions, len(network.path), size, size)


def _check_residual_estimates(
    shapes: Shapes, residual: Residual, fitted: ResidualEstimates, spread: Spread | None
) -> None:
    design = shapes.design
    p = shapes.n_fixed
    n_free = design.basis.size
    count = residual.n_parameters + len(design.family.parameters[1:])  # σ is among the residuals' own
    count += sum(term.structure.n_parameters(term.size) for term in design.terms)
    require(spread is not None and len(spread.covariance) == count, "the residuals' parameters have no errors")
    shapes.array("the residuals' parameters", fitted.theta, residual.n_parameters)

    roots = [fitted.root]
    slopes = [fitted.first]
    if fitted.adjustment:
        root, first, adjusted_root = fitted.adjustment
        roots += [root, adjusted_root]
        slopes.append(first)
    for first in slopes:
        shapes.array("the slopes of beta's covariance", first, up_to(count), n_free, n_free, finite=False)
    for root in roots:
        shapes.array("the root of beta's covariance", root, p, n_free, finite=False)

    errors = fitted.effects
    require((errors is None) == (not design.terms), "the effects have no errors")
    if errors is not None:
        q = shapes.n_effects
        shapes.array("the effects' errors", errors.local, q, q)
        shapes.array("the effects' errors", errors.carried, q, up_to(min(q, MAX_OUTER)))
        n_outer = errors.carried.shape[1]
        shapes.array("the effects' errors", errors.outer, n_outer, n_outer)
        shapes.array("the effects' errors", errors.falls, q, p)


def _check_spread(shapes: Shapes, spread: Spread) -> None:
    design = shapes.design
    count = design.residual.n_parameters if design.residual else 0
    for term, (theta, noise, rotation) in zip(design.terms, spread.charts, strict=True):
        shapes.array("D's parameters", theta, term.structure.n_parameters(term.size))
        require(math.isfinite(noise), "D's errors are not finite")
        if rotation is not None:
            shapes.array("D's rotation", rotation, term.size, term.size)
        count += len(theta) + len(term.dependence.parameters)

    size = len(spread.covariance)
    shapes.array("D's errors", spread.covariance, range(count, count + _MOST_OTHERS), size, finite=False)
    if spread.log_sigma is not None:
        shapes.array("sigma's slopes", spread.log_sigma, size, finite=False)


def _check_sums(shapes: Shapes, sums: SavedSums) -> None:
    for saved in (sums.laplace, sums.linear):
        if saved is not None:
            _check_pass(shapes, saved)
    if sums.variance_slopes is not None:
        root, first, second = sums.variance_slopes
        n_free = shapes.design.basis.size
        shapes.array("the root of beta's covariance", root, shapes.n_fixed, n_free, finite=False)
        shapes.array("the slopes of beta's covariance", first, range(_MOST_SLOPES), n_free, n_free, finite=False)
        shapes.array("the slopes of beta's covariance", second, n_free, n_free, finite=False)
    if sums.joint_errors is not None:
        joint_root, effect_slopes = sums.joint_errors
        count = len(shapes.design.family.parameters)
        size = shapes.n_fixed + count
        shapes.array("the family's errors", joint_root, size, up_to(2 * size), finite=False)
        shapes.array("the family's errors", effect_slopes, shapes.n_effects, count, finite=False)


def _check_pass(shapes: Shapes, saved: SavedPass) -> None:
    design = shapes.design
    n_free = design.basis.size
    n_features = shapes.n_features * max(len(design.predictors_with_effects), 1)
    shapes.array("the cells' weights", saved.cell_weights, shapes.n_cells, n_features, n_features)
    shapes.array("beta's weights", saved.fixed_weights, n_free, n_free)
    shapes.array("the cross-products", saved.cross, shapes.n_effects, n_free)
    shapes.array("the effects' score", saved.effect_score, shapes.n_effects)
    shapes.array("beta's score", saved.fixed_score, n_free)
    shapes.array("beta", saved.beta, n_free)
    for term, modes in zip(design.terms, saved.modes, strict=True):
        shapes.array("the effects", modes, term.n_replicates, term.size)
    if saved.tilt is not None:
        of_fixed, of_cells = saved.tilt
        shapes.array("the tilt", of_fixed, n_free)
        shapes.array("the tilt", of_cells, shapes.n_cells, n_features)

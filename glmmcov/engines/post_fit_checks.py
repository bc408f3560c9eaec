"""Faults in D that any engine's search can end on: parameters that ran off, or that the data do not identify."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmcov._arrays import BoolArray, summing
from glmmcov.dependence.autoregression import AutoregressionAt
from glmmcov.design import Design, Term
from glmmcov.design.matrices.codes import combine
from glmmcov.engines.crossing import declared_stochastic, with_monte_carlo_error
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.flat_directions import without_errors_in
from glmmcov.engines.from_estimates import open_problem, position_at, with_scales, working_model
from glmmcov.engines.to_estimates import uninformed_terms
from glmmcov.errors import listing
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.laplace.problem import Problem, layout_of
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.expansion import DerivativeLevel
from glmmcov.likelihood.rows.sums import CellSums, Maxima

# On the link's scale. Below it, a group with no events is only shrunk towards the others.
_LARGE_SD = 3.0
# With effects of this size on the link's scale, most chances are within a thousandth of 0 or 1.
_SATURATING_SD = 15.0


def reviewed(design: Design, estimates: Estimates) -> Estimates:
    """Return the estimates with doubts about parameters that ran off, and with any unidentified terms."""
    estimates = _with_probes(design, estimates)
    unbounded = _unbounded(design, estimates)
    doubts = (
        *estimates.doubts,
        *_coefficients(design, estimates),
        *(_groups(design, estimates) or _saturated(design, estimates, unbounded)),
        *_edge(design, estimates),
    )
    unidentified = estimates.unidentified or _unidentified(design, estimates)
    keys = tuple(term.key for term in unbounded)
    estimates = replace(estimates, doubts=doubts, unidentified=unidentified, unbounded=keys)
    if not unbounded:
        return estimates
    return without_errors_in(estimates, {_predictor_of(design, term) for term in unbounded})


def _with_probes(design: Design, estimates: Estimates) -> Estimates:
    """Return the estimates with their Monte Carlo error, if the engine worked on a stochastic factorization."""
    if len(design.terms) < 2 or not all(np.isnan(term.mode_sd).all() for term in estimates.terms):
        return estimates
    with open_problem(design, known=estimates.expansion) as problem:
        if not problem.solver.probes:
            return estimates
        if not estimates.trace.points:
            point = WorkingPoint(*working_model(problem, estimates, DerivativeLevel.JOINT))
            model = QuadraticModel(point.gradient, point.approx_hessian, point.scales)
            trace = with_monte_carlo_error(estimates.trace, point, model, problem.solver.probes)
            estimates = replace(estimates, trace=trace)
    return declared_stochastic(estimates, design.solver.seed)


def unbounded_words(keys: Sequence[str]) -> str:
    """Return what is wrong with terms whose variance has no finite estimate."""
    if all(key.startswith("zi: ") for key in keys):
        return (
            f"Each level of {listing(keys)} has only zeros or none, so the likelihood rises with the variance for "
            "ever. It has no finite estimate, and the sizes and errors of ziformula='s coefficients mean nothing. "
            "Leave out the levels of zeros, and model which they are with one row for each level."
        )
    return (
        f"Within each level of {listing(keys)} the responses are all 0 or all 1, or all of one category, so the "
        "likelihood rises with the variance for ever. It has no finite estimate, and the coefficients' sizes and "
        "errors mean nothing. Fit one row for each level, without that term."
    )


def _predictor_of(design: Design, term: Term) -> str:
    """Return the name of the first linear predictor that a term adds to."""
    return design.family.predictors[term.effects.places[0]]


def _sets_chances(design: Design, term: Term) -> bool:
    """Return whether a term's predictor gives the chances of outcomes, which grow certain as it grows."""
    family = design.family
    if family.nominal:
        return True
    predictor = _predictor_of(design, term)
    return predictor == "zi" or (predictor != "disp" and (family.has_trials or family.ordered))


def _large_in_chances(design: Design, estimates: Estimates) -> list[int]:
    """Return the positions of the terms that set chances, and have a standard deviation that is worth a look."""
    positions = []
    for position, fitted in enumerate(estimates.terms):
        is_large = np.linalg.norm(fitted.factor, axis=1).max() > _LARGE_SD / 2
        if is_large and _sets_chances(design, design.terms[position]):
            positions.append(position)
    return positions


def _unbounded(design: Design, estimates: Estimates) -> list[Term]:
    """Return the terms that explain the outcomes by themselves, since none of their levels has two."""
    large = [design.terms[position] for position in _large_in_chances(design, estimates)]
    if not large:
        return []
    with open_problem(design) as problem:
        return [term for term in large if _has_one_outcome_in_each_level(problem, term)]


def _has_one_outcome_in_each_level(problem: Problem, term: Term) -> bool:
    """Return whether that is so, and is not only because each level has one trial."""
    design = problem.design
    codes = [term.rows.codes, *(block.codes for block in term.rows.matrix.blocks if block.codes is not None)]
    levels = combine([factor[problem.layout.row_of_cell] for factor in codes])[0]
    members = summing(levels, int(levels.max()) + 1)
    is_of_zeros = not design.family.nominal and _predictor_of(design, term) == "zi"
    if design.family.has_trials and not is_of_zeros:
        return bool(problem.separated_cells(members).all() and (members @ problem.trials_in_cell).max() > 1)

    def moments(chunk: Chunk) -> CellSums:
        outcome = 1.0 * (chunk.y == 0) if is_of_zeros else 1.0 * chunk.y
        return CellSums(chunk.cell_sums(np.array([outcome, outcome**2])))

    # The outcomes are whole numbers, so n Σy² = (Σy)² holds exactly where they are all one.
    total, squares = (members @ problem.rows.sum(moments).values).T
    rows = members @ problem.layout.rows_in_cell
    return bool((rows * squares == total**2).all() and rows.max() > 1)


def _saturated(design: Design, estimates: Estimates, unbounded: Sequence[Term]) -> list[str]:
    """Return doubts about other terms that make nearly every outcome certain, as a slope of each level's own can."""
    if unbounded or estimates.separated:
        return []
    doubts = []
    for position in _large_in_chances(design, estimates):
        term = design.terms[position]
        fitted = estimates.terms[position]
        # The internal effects are in the units of η, whatever those of a slope's covariate.
        factor = np.linalg.solve(layout_of(design).terms[position].basis, fitted.factor)
        if isinstance(fitted.dependence, AutoregressionAt):  # near a random walk, D is far larger than the effects
            factor = factor * np.sqrt(fitted.dependence.innovation_variance)
        if np.linalg.norm(factor, axis=1).max() > _SATURATING_SD:
            doubts.append(
                f"The effects of {term.key} are so large that they make nearly every outcome certain. Their variance "
                "may have no finite estimate, and its size and those of the coefficients in that predictor are not "
                "to be trusted. Drop or simplify the term, or hold its standard deviation with fixed=."
            )
    return doubts


def likely_cause(design: Design, engine: str) -> str | None:
    """Return what in the model may have stopped a search, if anything."""
    if design.family.link.edge:
        return domain_advice(design)
    if design.terms and not design.family.concave and engine == "laplace":
        return (
            "This density is not concave in eta, so with few rows for each effect Laplace's approximation can rise to "
            "infinity at points that are no maximum. Use engine='qmc', or fewer random effects."
        )
    return None


def domain_advice(design: Design) -> str:
    """Return what to do about a fit at the edge of a link's domain."""
    link = design.family.link
    return (
        f"The {link.name} link needs a {link.edge} eta in every row, and the likelihood rises towards that edge of its "
        f"domain. Use link={'logit' if design.family.has_trials else 'log'!r}, which has no edge."
    )


def _edge(design: Design, estimates: Estimates) -> list[str]:
    link = design.family.link
    if link.edge is None:
        cause = None if estimates.converged else likely_cause(design, estimates.loglik_method)
        return [cause] if cause else []
    with open_problem(design) as problem:
        beta, effects, _ = position_at(problem, estimates)
        at = beta, problem.layout.coefficients(effects)
        room = -problem.rows.sum(lambda chunk: Maxima(-link.room(chunk.predictor(*at)).min())).values
        is_near = room < (1e-6 if estimates.converged else 1e-2) * problem.natural_unit(estimates.family)
    return [f"The fit stopped where its errors and tests do not hold. {domain_advice(design)}"] if is_near else []


def never_together(layout: Layout, term: Term) -> BoolArray:
    """Return which pairs of a term's effects have rows in no common replicate."""
    presence = layout.presence(term)
    return (presence.T @ presence).toarray() == 0


def _unidentified(design: Design, estimates: Estimates) -> tuple[str, ...]:
    """Return the terms that an engine with no Hessian in D cannot itself find to be unidentified."""
    has_hessian = estimates.maximised and estimates.loglik_method != "qmc"
    if has_hessian or estimates.network or estimates.separated or not estimates.converged:
        return ()
    with open_problem(design, known=estimates.expansion) as problem:
        apart = any(term.has_correlations and never_together(problem.layout, term).any() for term in design.terms)
        if not apart and len(design.terms) < 2:
            return ()
        model, covariances = working_model(problem, with_scales(estimates), DerivativeLevel.JOINT)
        # A search can stop at the end of a flat ridge, where one of the variances that trade off is zero.
        covariances = [c if c.rank or not len(c.theta) else c.off_boundary(1.0) for c in covariances]
        point = WorkingPoint(model, covariances, held=model.position.beta)
        return uninformed_terms(point) if len(point.scales) else ()


def _coefficients(design: Design, estimates: Estimates) -> list[str]:
    if not any(term.structure.coefficients for term in design.terms):
        return []
    with open_problem(design) as problem:
        covariances = working_model(problem, with_scales(estimates), DerivativeLevel.EFFECTS)[1]
    return [
        f"In {term.key} {covariance.runaway}, so some coefficients of its covariance have no finite estimate "
        "and their errors mean nothing. Choose a model of the covariance with fewer terms."
        for term, covariance in zip(design.terms, covariances, strict=True)
        if covariance.runaway
    ]


def _groups(design: Design, estimates: Estimates) -> list[str]:
    """Return doubts about groups whose variance grows only to explain that they never have an event."""
    doubts = []
    for term, fitted in zip(design.terms, estimates.terms, strict=True):
        large = np.linalg.norm(fitted.factor, axis=1) > _LARGE_SD
        if not (design.family.discrete and term.group_labels is not None and large.any()):
            continue
        with open_problem(design) as problem:
            lacking = large & problem.separated_cells(problem.layout.members(term))
        if lacking.any():
            doubts.append(
                f"In {term.key}, the rows of {listing(term.labels[lacking])} have no events, or nothing else, so "
                "their variance means nothing. Merge or drop these groups."
            )
    return doubts

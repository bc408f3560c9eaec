"""Faults in D that any engine's search can end on: parameters that ran off, or that the data do not identify."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmcov._arrays import BoolArray, summing
from glmmcov.design import Design, Term
from glmmcov.design.matrices.codes import combine
from glmmcov.engines.crossing import declared_stochastic, with_monte_carlo_error
from glmmcov.engines.estimates import Estimates
from glmmcov.engines.flat_directions import without_any_error
from glmmcov.engines.from_estimates import open_problem, position_at, with_scales, working_model
from glmmcov.engines.to_estimates import uninformed_terms
from glmmcov.errors import listing
from glmmcov.likelihood.effects.cells import Layout
from glmmcov.likelihood.laplace.working_model import WorkingPoint
from glmmcov.likelihood.optimize.trust_region import QuadraticModel
from glmmcov.likelihood.rows.expansion import DerivativeLevel
from glmmcov.likelihood.rows.sums import Maxima

# On the link's scale. Below it, a group with no events is only shrunk towards the others.
_LARGE_SD = 3.0


def reviewed(design: Design, estimates: Estimates) -> Estimates:
    """Return the estimates with doubts about parameters that ran off, and with any unidentified terms."""
    estimates = _with_probes(design, estimates)
    doubts = (
        *estimates.doubts,
        *_coefficients(design, estimates),
        *_groups(design, estimates),
        *_edge(design, estimates),
    )
    unidentified = estimates.unidentified or _unidentified(design, estimates)
    estimates = replace(estimates, doubts=doubts, unidentified=unidentified, unbounded=_unbounded(design, estimates))
    return without_any_error(estimates) if estimates.unbounded else estimates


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
    return (
        f"Within each level of {listing(keys)} the responses are all 0 or all 1, so the likelihood rises with the "
        "variance for ever. It has no finite estimate, and the coefficients' sizes and errors mean nothing. Fit one "
        "row for each level, without that term."
    )


def _unbounded(design: Design, estimates: Estimates) -> tuple[str, ...]:
    """Return the terms that explain the response by themselves, since none of their levels has both outcomes."""
    pairs = zip(design.terms, estimates.terms, strict=True)
    large = [term for term, fitted in pairs if np.linalg.norm(fitted.factor, axis=1).max() > _LARGE_SD / 2]
    if not (large and design.family.has_trials):
        return ()
    with open_problem(design) as problem:
        layout, keys = problem.layout, []
        for term in large:
            codes = [term.rows.codes, *(block.codes for block in term.rows.matrix.blocks if block.codes is not None)]
            levels = combine([factor[layout.row_of_cell] for factor in codes])[0]
            members = summing(levels, int(levels.max()) + 1)
            if problem.separated_cells(members).all() and (members @ problem.trials_in_cell).max() > 1:
                keys.append(term.key)
    return tuple(keys)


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

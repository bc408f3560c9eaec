"""Whether the larger model has the dependence, the distribution and the structure of each term of the smaller."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.dependence.labelled import as_text
from glmmcov.design import Design, Term
from glmmcov.inference.covariance_tests.nesting.pair import Pair, generic_covariance
from glmmcov.inference.covariance_tests.nulls import is_member

# Parameters of K this far from their starting values have nothing special about them.
_OFF_START = 0.4
# Two K agree if their products with one vector point the same way to within this.
_SAME_DIRECTION = 1e-3
_MOST_EVALUATIONS = 40


def terms_outside(pair: Pair) -> str | None:
    """Return what the larger model lacks of some term of the smaller."""
    for term in pair.smaller.terms:
        if not term.dependence.independent and not any(has_dependence(other, term) for other in pair.larger.terms):
            return f"the larger lacks the {'across' if term.times is None else 'serial'}= of {term.text}"
        alike = [other for other in pair.larger.terms if other.n_replicates == term.n_replicates]
        if term.distribution and not any(other.distribution == term.distribution for other in alike):
            return f"the larger lacks the dist= of {term.text}"

    counterparts = _counterparts(pair.smaller, pair.larger)
    for term, other in counterparts:
        if other.distribution and not other.distribution.shift_variance and not term.distribution:
            return f"the effects of {other.text} cannot be normal"
    if len({term.replicates.name for term in pair.larger.terms}) < len(counterparts):
        return None  # terms on the same replicates can make up for each other
    for term, other in counterparts:
        is_shifted = other.distribution is not None and other.distribution.shift_variance
        if not is_shifted and not is_member(other.structure, generic_covariance(term, np.random.default_rng(0))):
            return f"the structure {other.structure!r} does not contain {term.structure!r}, in {term.key}"
        if not has_dependence(other, term):
            return f"the replicates of {other.text} cannot be related as those of {term.text} are"
    return None


def _counterparts(smaller: Design, larger: Design) -> list[tuple[Term, Term]]:
    """Return each term with its counterpart, or nothing unless the two models have the same effects."""
    inner = sorted(smaller.terms, key=lambda term: term.key)
    outer = sorted(larger.terms, key=lambda term: term.key)
    is_alike = [(term.key, list(term.labels)) for term in inner] == [(term.key, list(term.labels)) for term in outer]
    return list(zip(inner, outer, strict=True)) if is_alike else []


def has_dependence(outer: Term, inner: Term) -> bool:
    """Return whether some K of one term is a multiple of a generic K of another, over the replicates that have rows."""
    if outer.dependence.independent:
        return inner.dependence.independent
    with_rows = np.unique(inner.rows.codes)
    places = pd.Index(as_text(outer.replicates.labels)).get_indexer(as_text(inner.replicates.labels[with_rows]))
    if (places < 0).any():
        return False
    probe = np.random.default_rng(0).standard_normal(len(places))

    def direction(term: Term, searched: FloatArray, at: np.ndarray) -> FloatArray:
        vector = np.zeros((term.n_replicates, 1))
        vector[at, 0] = probe
        product = term.dependence.at(searched).times_covariance(vector)[at, 0]
        return product / np.linalg.norm(product)

    generic = np.array([parameter.start + _OFF_START for parameter in inner.dependence.parameters])
    target = direction(inner, generic, with_rows)
    return _can_reach(outer, lambda searched: direction(outer, searched, places) - target, generic)


def _can_reach(term: Term, gaps: Callable[[FloatArray], FloatArray], near: FloatArray) -> bool:
    """Return whether some parameters of a term's K close the gaps. `near` are those of a K that may be of its kind."""
    from scipy import optimize

    parameters = term.dependence.parameters
    if not parameters:
        return bool(np.linalg.norm(gaps(np.zeros(0))) < _SAME_DIRECTION)
    lowest = np.array([parameter.lowest for parameter in parameters])
    highest = np.array([parameter.highest for parameter in parameters])
    usual = np.array([parameter.start for parameter in parameters])
    # Independence often lies at the lower limit.
    for start in (np.append(near, usual[len(near) :])[: len(usual)], lowest, usual):
        with suppress(np.linalg.LinAlgError):
            start = np.clip(start, lowest, highest)
            found = optimize.least_squares(gaps, start, bounds=(lowest, highest), max_nfev=_MOST_EVALUATIONS)
            if np.linalg.norm(found.fun) < _SAME_DIRECTION:
                return True
    return False

"""tr(P dD P dD) for every pair of parameters, at a cost that does not grow with a factorization for each."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, IntArray, batches
from glmmcov.likelihood.effects.covariance import Covariance, factor_changes, spans
from glmmcov.likelihood.effects.dense_terms import TermSet
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.effects.tangents import Tangents
from glmmcov.likelihood.effects.term_layout import TermLayout
from glmmcov.likelihood.linalg.batched import symmetrised

#: Up to this many parameters of a term may cost a factorization each. An unstructured D of three rows has as many.
FEW = 6
#: So may any number, while all those factorizations take fewer operations than this: about a second's.
BUDGET = 5e10


def by_parameter(covariances: Sequence[Covariance], terms: Sequence[int]) -> BoolArray:
    """Return which parameters are some terms'."""
    is_chosen = np.array([k in terms for k in range(len(covariances))], dtype=bool)
    return np.repeat(is_chosen, [covariance.n_parameters for covariance in covariances])


def unit_steps(scales: FloatArray, places: IntArray) -> FloatArray:
    """Return a column for each of some parameters, which moves that one alone by its scale."""
    steps = np.zeros((len(scales), len(places)))
    steps[places, np.arange(len(places))] = scales[places]
    return steps


def costly_terms(factorization: Factorization, covariances: Sequence[Covariance], each: int = 1) -> list[int]:
    """Return the terms for whose parameters `each` factorizations apiece would take too long."""
    with_many = [k for k, covariance in enumerate(covariances) if covariance.n_parameters > FEW]
    n_factorizations = each * sum(covariances[k].n_parameters for k in with_many)
    return with_many if n_factorizations * factorization.solver.work > BUDGET else []


def whole_terms(factorization: Factorization, covariances: Sequence[Covariance]) -> list[int]:
    """Return the terms over which P in full costs less than a factorization for each of their parameters."""
    solver = factorization.solver
    chosen: list[int] = []
    for k in reversed(factorization.layout.ranked):
        extra_work = solver.whole_work([*chosen, k]) - solver.whole_work(chosen)
        if extra_work < len(covariances[k].theta) * solver.work:
            chosen.append(k)
    return chosen[::-1]


def through_matrices(covariances: Sequence[Covariance], changes: Sequence[FloatArray], count: int) -> FloatArray:
    """Return ½ tr(dG dD/dθ), with a row for each θ and a column for each of `count` changes of G."""
    parts = [covariance.tangents.inner(change) / 2 for covariance, change in zip(covariances, changes, strict=True)]
    return np.vstack([*parts, np.zeros((0, count))])


def determinant_curvature(
    factorization: Factorization, covariances: Sequence[Covariance], skipped: Sequence[int] = ()
) -> FloatArray:
    """Return ½ tr(P dD P dD). It is NaN for pairs that would need differences in a `skipped` term's parameters.

    The rows and columns of K's parameters are left to the caller.
    """
    if factorization.is_block_diagonal:
        tangents = covariances[0].tangents
        (blocks,) = factorization.p_blocks
        return tangents.traces(tangents, blocks, blocks, symmetric=True) / 2

    whole = whole_terms(factorization, covariances)
    scales = np.concatenate([np.zeros(0), *(covariance.scales for covariance in covariances)])
    traces = np.full((len(scales), len(scales)), np.nan)

    # As dP = −P dD P, a parameter's column is minus the derivative of ½ tr(P dD̃), with dD̃ held.
    one_by_one = np.flatnonzero(~by_parameter(covariances, [*whole, *skipped]))
    for run in batches(len(one_by_one), sum(covariance.matrix.size for covariance in covariances)):
        places = one_by_one[run]
        changes = factor_changes(covariances, unit_steps(scales, places))
        _, d_p_sums = factorization.directional_derivative(None, changes)
        traces[:, places] = -through_matrices(covariances, d_p_sums, len(places)) / scales[places]
    traces = np.where(np.isnan(traces), traces.T, traces)

    if whole:
        places = np.concatenate([np.r_[spans(covariances)[k]] for k in whole])
        whole_tangents = [covariances[k].unsplit.tangents for k in whole]
        traces[np.ix_(places, places)] = whole_traces(factorization, whole, whole_tangents) / 2
    return symmetrised(traces) / 2


def whole_traces(factorization: Factorization, positions: Sequence[int], tangents: Sequence[Tangents]) -> FloatArray:
    """Return tr(P dD P dD) for some terms' tangents, from all the blocks of P over their effects."""
    matrix = factorization.whole_p(positions)
    members = TermSet([factorization.layout.terms[k] for k in positions])
    ends = np.cumsum([0, *(of_term.count for of_term in tangents)])
    traces = np.zeros((ends[-1], ends[-1]))
    for a, b in combinations_with_replacement(range(len(tangents)), 2):
        one = members.terms[a]
        other = members.terms[b]
        forward = matrix[members.places[a], members.places[b]]
        backward = matrix[members.places[b], members.places[a]].T
        of_pair = traces[ends[a] : ends[a + 1], ends[b] : ends[b + 1]]
        for run in batches(one.shape[0], one.size * other.n_effects):
            second = _stacked_blocks(forward, one, other, run)
            # With a dependent term, P(K ⊗ I) is not symmetric.
            first = _stacked_blocks(backward, one, other, run) if factorization.layout.dependent else second
            of_pair += tangents[a].traces(tangents[b], first, second)
        if a != b:
            traces[ends[b] : ends[b + 1], ends[a] : ends[a + 1]] = of_pair.T
    return traces


def _stacked_blocks(matrix: FloatArray, one: TermLayout, other: TermLayout, run: slice) -> FloatArray:
    """Return the blocks between a run of one term's replicates and all of another's, as (pairs, 1, rows, columns)."""
    by_replicates = matrix.reshape(one.shape[0], one.size, other.shape[0], other.size)
    return by_replicates[run].swapaxes(1, 2).reshape(-1, 1, one.size, other.size)

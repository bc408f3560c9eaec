"""tr(P dD P dD) for every pair of parameters, at a cost that does not grow with a factorization for each."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from glmmcov._arrays import BoolArray, FloatArray, batches
from glmmcov.likelihood.effects.covariance import Covariance, factor_changes, spans
from glmmcov.likelihood.effects.dense_terms import TermSet
from glmmcov.likelihood.effects.factorization import Factorization
from glmmcov.likelihood.effects.tangents import Tangents
from glmmcov.likelihood.linalg.batched import symmetrised

#: Up to this many parameters of a term may cost a factorization each.
FEW = 6
#: So may any number, while all those factorizations take fewer operations than this: about two seconds'.
BUDGET = 1e11


def by_parameter(covariances: Sequence[Covariance], terms: Sequence[int]) -> BoolArray:
    """Return which parameters are some terms'."""
    return np.repeat(np.isin(np.arange(len(covariances)), terms), [c.n_parameters for c in covariances])


def costly_terms(factorization: Factorization, covariances: Sequence[Covariance], each: int = 1) -> list[int]:
    """Return the terms for whose parameters `each` factorizations apiece would take too long."""
    many = [k for k, covariance in enumerate(covariances) if covariance.n_parameters > FEW]
    return many if by_parameter(covariances, many).sum() * each * factorization.solver.work > BUDGET else []


def whole_terms(factorization: Factorization, covariances: Sequence[Covariance]) -> list[int]:
    """Return the terms over which P in full costs less than a factorization for each of their parameters."""
    solver, chosen = factorization.solver, list[int]()
    for k in reversed(factorization.layout.ranked):
        extra = solver.whole_work([*chosen, k]) - solver.whole_work(chosen)
        if extra < len(covariances[k].theta) * solver.work:
            chosen.append(k)
    return [k for k in factorization.layout.ranked if k in chosen]


def through_matrices(covariances: Sequence[Covariance], changes: Sequence[FloatArray], count: int) -> FloatArray:
    """Return ½ tr(dG dD/dθ), with a row for each θ and a column for each of `count` changes of G."""
    parts = [c.tangents.inner(change) / 2 for c, change in zip(covariances, changes, strict=True)]
    return np.vstack([*parts, np.zeros((0, count))])


def determinant_curvature(
    factorization: Factorization, covariances: Sequence[Covariance], skipped: Sequence[int] = ()
) -> FloatArray:
    """Return ½ tr(P dD P dD). It is NaN for pairs that would need differences in a `skipped` term's parameters.

    The rows and columns of K's parameters are left to the caller.
    """
    if factorization.is_block_diagonal:
        tangents, (blocks,) = covariances[0].tangents, factorization.p_blocks
        return tangents.traces(tangents, blocks, blocks, symmetric=True) / 2
    whole = whole_terms(factorization, covariances)
    scales = np.concatenate([np.zeros(0), *(covariance.scales for covariance in covariances)])
    out = np.full((len(scales),) * 2, np.nan)
    differenced = np.flatnonzero(~by_parameter(covariances, [*whole, *skipped]))
    for run in batches(len(differenced), sum(c.matrix.size for c in covariances)):
        own = differenced[run]
        steps = (np.arange(len(scales))[:, None] == own) * scales[own]
        changes = factorization.directional_derivative(None, factor_changes(covariances, steps))[1]
        out[:, own] = -through_matrices(covariances, changes, len(own)) / scales[own]
    out = np.where(np.isnan(out), out.T, out)
    if whole:
        at = np.concatenate([np.r_[spans(covariances)[k]] for k in whole])
        out[np.ix_(at, at)] = whole_traces(factorization, whole, [covariances[k].unsplit.tangents for k in whole]) / 2
    return symmetrised(out) / 2


def whole_traces(factorization: Factorization, positions: Sequence[int], tangents: Sequence[Tangents]) -> FloatArray:
    """Return tr(P dD P dD) for some terms' tangents, from all the blocks of P over their effects."""
    matrix, members = factorization.whole_p(positions), TermSet([factorization.layout.terms[k] for k in positions])
    found = [[np.zeros((one.count, other.count)) for other in tangents] for one in tangents]
    for a, b in combinations_with_replacement(range(len(tangents)), 2):
        rows, columns = members.places[a], members.places[b]
        shape = [x for term in (members.terms[a], members.terms[b]) for x in (term.shape[0], term.size)]
        # With a dependent term, P(K ⊗ I) is not symmetric.
        sides = [matrix[columns, rows].T] * bool(factorization.layout.dependent) + [matrix[rows, columns]]
        for run in batches(shape[0], shape[1] * shape[2] * shape[3]):
            stacks = [x.reshape(shape)[run].swapaxes(1, 2).reshape(-1, 1, shape[1], shape[3]) for x in sides]
            found[a][b] += tangents[a].traces(tangents[b], stacks[0], stacks[-1])
        found[b][a] = found[a][b].T
    return np.block(found)

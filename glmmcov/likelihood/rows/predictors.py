"""Sums over a chunk's rows for any number of linear predictors.

A *term* is a function of some predictors' places that gives a value for each row, as a family's `Partials` is. Each
place is summed against that predictor's features φ or its columns x. So with one predictor these are the plain sums.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations_with_replacement, permutations, product
from typing import Any

import numpy as np
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.families import Family
from glmmcov.families.compiled_pairs import fastest_partials
from glmmcov.families.partials import Partials
from glmmcov.likelihood.rows.chunks import Chunk
from glmmcov.likelihood.rows.mixed_sums import MixedSums

Term = Callable[..., FloatArray]


def remembered(term: Term) -> Term:
    """Return a symmetric term that computes each of its values once."""
    known = cache(term)
    return lambda *places: known(*sorted(places))


def fixed_parts(chunk: Chunk, family: Family, beta: FloatArray) -> list[FloatArray]:
    """Return each predictor without its effects."""
    found = [part.fixed_predictor(beta[places]) for part, places in chunk.parts]
    for regression in getattr(family, "regressions", ()):
        found.append(regression.predictor(chunk.matrix_of(regression.role)))
    return found


def random_parts(chunk: Chunk, coefficients: FloatArray) -> dict[int, FloatArray]:
    """Return Zu for each predictor that has effects, given coefficients of shape (cells, ..., features)."""
    width = coefficients.shape[-1] // len(chunk.with_effects)
    found = {}
    for k, predictor in enumerate(chunk.with_effects):
        found[predictor] = chunk.random_part(coefficients[..., k * width : (k + 1) * width])
    return found


def with_effects(chunk: Chunk, fixed: Sequence[FloatArray], coefficients: FloatArray) -> Any:
    """Return η as a family takes it: one array, or a list of several in which the first has all the leading axes."""
    eta = list(fixed)
    for predictor, part in random_parts(chunk, coefficients).items():
        eta[predictor] = eta[predictor] + part
    if 0 not in chunk.with_effects:
        eta[0] = np.broadcast_to(eta[0], eta[chunk.with_effects[0]].shape)
    return eta if len(eta) > 1 else eta[0]


def eta_at(chunk: Chunk, family: Family, beta: FloatArray, coefficients: FloatArray) -> Any:
    """Return η at some β and coefficients of the cells."""
    return with_effects(chunk, fixed_parts(chunk, family, beta), coefficients)


def partials_at(chunk: Chunk, family: Family, beta: FloatArray, coefficients: FloatArray, order: int) -> Partials:
    """Return the log-density's derivatives there."""
    return fastest_partials(family, chunk.observed, chunk.weights, eta_at(chunk, family, beta, coefficients), order)


def times_features(chunk: Chunk, term: Term, rank: int) -> FloatArray:
    """Return a term times φ, φφ' and so on, with an axis of features for each place, just before that of the rows."""
    if not rank:
        return term()

    def given(predictor: int) -> FloatArray:
        return chunk.times_features(times_features(chunk, lambda *rest: term(*rest, predictor), rank - 1))

    parts = [given(predictor) for predictor in chunk.with_effects]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)


def feature_sums(chunk: Chunk, term: Term, rank: int) -> FloatArray:
    """Return each cell's sums of `times_features` for a symmetric term, without ever holding all those products."""
    count = len(chunk.with_effects)
    if count == 1 or not rank:
        return chunk.cell_sums(times_features(chunk, term, rank))
    sums = None
    for places in combinations_with_replacement(range(count), rank):
        values = term(*(chunk.with_effects[place] for place in places))
        for _ in range(rank):
            values = chunk.times_features(values)
        block = chunk.cell_sums(values)
        width = block.shape[-1]
        if sums is None:
            sums = np.empty((*block.shape[:-rank], *[count * width] * rank))
        for order in set(permutations(places)):
            spans: list[Any] = [slice(place * width, (place + 1) * width) for place in order]
            sums[(..., *spans)] = block
    assert sums is not None
    return sums


def quadratic_forms(chunk: Chunk, matrices: FloatArray) -> dict[tuple[int, int], FloatArray]:
    """Return φ'Vφ for each row and each pair of predictors that have effects, given a matrix V for each cell."""
    width = matrices.shape[-1] // len(chunk.with_effects)
    spans = {predictor: slice(k * width, (k + 1) * width) for k, predictor in enumerate(chunk.with_effects)}
    pairs = combinations_with_replacement(chunk.with_effects, 2)
    return {(a, b): chunk.quadratic_form(matrices[:, spans[a], spans[b]]) for a, b in pairs}


def traced(term: Term, covariances: dict[tuple[int, int], FloatArray], *rest: int) -> Any:
    """Return Σ_ab V_ab term(a, b, ...) for each row, given the upper triangle of V."""
    return sum((1 if a == b else 2) * covariance * term(a, b, *rest) for (a, b), covariance in covariances.items())


def fixed_sums(chunk: Chunk, term: Term) -> FloatArray:
    """Return X' times a term."""
    sums = np.empty(chunk.n_fixed)
    for predictor, (part, places) in enumerate(chunk.parts):
        sums[places] = part.fixed_sums(term(predictor))
    return sums


def mixed_sums(chunk: Chunk, kinds: Term, n_cells: int) -> MixedSums:
    """Return each cell's sums of some kinds of values times X. The term gives them as (kinds, rows)."""
    found = [MixedSums.of(part, kinds(predictor), n_cells) for predictor, (part, _) in enumerate(chunk.parts)]
    if len(found) == 1:
        return found[0]
    wide = [sums.sparse_x for sums in found if sums.sparse_x is not None]
    narrow = np.concatenate([sums.dense_x for sums in found], axis=-1)
    return MixedSums(narrow, sparse.hstack(wide, format="csr") if wide else None)


def fixed_products(chunk: Chunk, weights: Term) -> FloatArray:
    """Return X'WX over the narrow columns."""
    parts = [part for part, _ in chunk.parts]
    blocks: list[list[Any]] = [[None] * len(parts) for _ in parts]
    for a, b in combinations_with_replacement(range(len(parts)), 2):
        if a == b:
            blocks[a][a] = parts[a].fixed_products(weights(a, a))
        elif chunk.shares_columns:  # a multinomial's weights are then negative, and the block is symmetric
            blocks[a][b] = blocks[b][a] = -parts[a].fixed_products(-weights(a, b))
        else:
            blocks[a][b] = np.dot(parts[a].dense_x * weights(a, b), parts[b].dense_x.T)
            blocks[b][a] = blocks[a][b].T
    return blocks[0][0] if len(parts) == 1 else np.block(blocks)


def wide_products(chunk: Chunk, weights: Term) -> tuple[FloatArray, sparse.csr_array]:
    """Return the blocks of X'WX for the wide columns by the narrow ones, and by themselves."""
    count = len(chunk.parts)
    by_narrow: list[list[Any]] = [[] for _ in range(count)]
    by_wide: list[list[Any]] = [[] for _ in range(count)]
    for a, b in product(range(count), repeat=2):
        left: Any = chunk.parts[a][0].sparse_x
        right: Any = chunk.parts[b][0]
        by_narrow[a].append(left.T @ (right.dense_x * weights(a, b)).T)
        by_wide[a].append(left.T @ right.sparse_x.multiply(weights(a, b)[:, None]))
    return np.block(by_narrow), sparse.csr_array(sparse.block_array(by_wide))

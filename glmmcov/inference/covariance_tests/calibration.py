"""Null distributions for few replicates, by simulating a small Gaussian model.

The model is û_t ~ N(0, D₀ + V), with one V and an effective number of replicates. In coordinates
that make that covariance I, the sample covariance is Wishart, so a draw costs nothing in the rows
or the replicates. The seed is fixed: a p-value is the same on every call.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from glmmcov._arrays import FloatArray, flat
from glmmcov.likelihood.linalg.batched import matrix_power

#: The seed of every simulated null.
SEED = 2007
# Enough draws for a p-value of 0.05 to be good to 0.002, if the budget allows, and to 0.007 in any case.
_MOST_DRAWS = 20_000
_FEWEST_DRAWS = 1000
# Numbers in all the draws together, and the size of D, that keep a test to a fraction of a second.
_BUDGET = 400_000
_LARGEST = 30
# A draw's estimate of the null is kept from zero, since the statistic is divided by it.
_LEAST_VARIANCE = 0.02
_LEAST_EIGENVALUE = 0.1
# The tail beyond the simulated 1% is extrapolated from its fall between 20% and 1%.
_NEAR = 0.2
_FAR = 0.01
# In directions of unit length, an entry below this is rounding error.
_ROUNDING = 1e-9
# Newton's steps towards the null's estimate, for draws with heavy tails. Each about squares the gap that is left.
_NEWTON_STEPS = 3


def can_simulate(size: int) -> bool:
    """Return whether a D of this size is quick to simulate."""
    return size <= _LARGEST


@lru_cache(maxsize=4)
def sample_covariances(size: int, replicates: int) -> FloatArray:
    """Return draws of the mean of zz' over some standard normal z."""
    rng = np.random.default_rng(SEED)
    draws = int(np.clip(_BUDGET // size**2, _FEWEST_DRAWS, _MOST_DRAWS))
    # Bartlett's decomposition: a Wishart's Cholesky factor has normals below the diagonal, and χ on it.
    rank = min(size, replicates)
    root = np.tril(rng.standard_normal((draws, size, rank)), -1)
    diagonal = np.arange(rank)
    root[:, diagonal, diagonal] = np.sqrt(rng.chisquare(replicates - diagonal, (draws, rank)))
    return root @ root.mT / replicates


def effective_replicates(p_blocks: FloatArray) -> float:
    """Return how many equal replicates would give a sum of squares as skewed as these unequal ones do.

    A sum of χ² with weights s has the skewness of a plain sum of (Σs²)³ / (Σs³)² of them. A replicate's weight is its
    information, as a multiple of the mean's.
    """
    shares = np.einsum("ij,tji->t", np.linalg.pinv(p_blocks.mean(axis=0), hermitian=True), p_blocks)
    return float((shares**2).sum() ** 3 / (shares**3).sum() ** 2)


def wald_draws(null: FloatArray, tested: FloatArray, replicates: int) -> FloatArray:
    """Return draws of the statistic, given orthonormal directions that the null estimates and that it tests."""
    return wald_statistics(sample_covariances(tested.shape[-1], replicates), null, tested, replicates)


def wald_statistics(
    draws: FloatArray, null: FloatArray, tested: FloatArray, replicates: float, heavy: bool = False
) -> FloatArray:
    """Return the statistic of each of some sample covariances, whose expectation under the null is I.

    It is T / 2 times the squared length of S − I along the tested directions. `null` and `tested` are stacks of
    orthonormal symmetric matrices, along which the null's parameters move S, and along which they cannot.
    """
    gaps = flat(_rewhitened(draws, null, heavy) - np.eye(tested.shape[-1]))
    return ((gaps @ flat(tested).T) ** 2).sum(axis=1) * replicates / 2


def _rewhitened(draws: FloatArray, null: FloatArray, heavy: bool) -> FloatArray:
    """Return each draw in coordinates where its own estimate of the null is I, as those of the data are.

    One linear step finds that estimate, unless the draws may have `heavy` tails: they stray so far that it would
    leave a gap which the data lack.
    """
    if not len(null):
        return draws
    identity = np.eye(draws.shape[-1])

    def estimated(covariances: FloatArray) -> FloatArray:
        along_null = flat(covariances - identity) @ flat(null).T
        return identity + (along_null @ flat(null)).reshape(covariances.shape)

    # A null of variances alone is divided out entry by entry, at any size. Any other needs a root of each draw.
    is_diagonal = np.abs(null * (1 - identity)).max() < _ROUNDING
    if is_diagonal:
        scale = np.maximum(np.diagonal(estimated(draws), axis1=1, axis2=2), _LEAST_VARIANCE) ** -0.5
        return draws * scale[:, :, None] * scale[:, None, :]
    if not can_simulate(len(identity)):
        return draws
    if not heavy:
        root = matrix_power(estimated(draws), -0.5, _LEAST_EIGENVALUE)
        return root @ draws @ root
    for _ in range(_NEWTON_STEPS):
        root = 2 * np.linalg.inv(identity + estimated(draws))  # Newton's step towards the inverse square root
        draws = root @ draws @ root
    return draws


def tail_probability(statistic: float, draws: FloatArray, df: int) -> float:
    """Return the share of draws above a statistic. Beyond the top 1% of them, χ²'s tail carries it on."""
    ordered = np.sort(draws)
    near, far = np.quantile(ordered, [1 - _NEAR, 1 - _FAR])
    if statistic <= far or far <= near:
        return float(np.interp(statistic, ordered, np.linspace(1, 0, len(ordered))))
    with np.errstate(divide="ignore"):
        log_near, log_far, log_here = np.log(special.chdtrc(df, [near, far, statistic]))
    # The simulated tail may be heavier than χ²'s. It is never taken to be lighter.
    relative_fall = min(1.0, np.log(_NEAR / _FAR) / (log_near - log_far))
    return float(_FAR * np.exp(relative_fall * (log_here - log_far)))

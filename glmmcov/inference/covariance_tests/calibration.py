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

_MOST_DRAWS, _FEWEST_DRAWS = 20_000, 1000
# Numbers in all the draws together, which keeps a test to a fraction of a second.
_BUDGET = 400_000
_LARGEST = 30


def can_simulate(size: int) -> bool:
    """Return whether a D of this size is quick to simulate."""
    return size <= _LARGEST


@lru_cache(maxsize=4)
def sample_covariances(size: int, replicates: int) -> FloatArray:
    """Return draws of the mean of zz' over some standard normal z."""
    rng, draws = np.random.default_rng(2007), int(np.clip(_BUDGET // size**2, _FEWEST_DRAWS, _MOST_DRAWS))
    columns = min(size, replicates)
    root = np.tril(rng.standard_normal((draws, size, columns)), -1)  # Bartlett's decomposition
    diagonal = np.arange(columns)
    root[:, diagonal, diagonal] = np.sqrt(rng.chisquare(replicates - diagonal, (draws, columns)))
    return root @ root.mT / replicates


def effective_replicates(p_blocks: FloatArray) -> float:
    """Return how many equal replicates would give a sum of squares as skewed as these unequal ones do."""
    shares = np.einsum("ij,tji->t", np.linalg.pinv(p_blocks.mean(axis=0), hermitian=True), p_blocks)
    return float((shares**2).sum() ** 3 / (shares**3).sum() ** 2)


def wald_draws(null: FloatArray, tested: FloatArray, replicates: int) -> FloatArray:
    """Return draws of the statistic, given orthonormal directions that the null estimates and that it tests."""
    return wald_statistics(sample_covariances(tested.shape[-1], replicates), null, tested, replicates)


def wald_statistics(
    draws: FloatArray, null: FloatArray, tested: FloatArray, replicates: float, heavy: bool = False
) -> FloatArray:
    """Return the statistic of each of some sample covariances, whose expectation under the null is I.

    As with the data, the information is taken at each draw's own estimate of the null. One linear step finds
    that, unless the draws may have `heavy` tails: they stray so far that it would leave a gap which the data lack.
    """
    identity = np.eye(tested.shape[-1])

    def fitted() -> FloatArray:
        return identity + ((flat(draws - identity) @ flat(null).T) @ flat(null)).reshape(draws.shape)

    if len(null) and np.abs(null * (1 - identity)).max() < 1e-9:
        scale = np.maximum(np.diagonal(fitted(), axis1=1, axis2=2), 0.02) ** -0.5
        draws = draws * scale[:, :, None] * scale[:, None, :]
    elif len(null) and can_simulate(len(identity)) and heavy:
        for _ in range(3):
            root = 2 * np.linalg.inv(identity + fitted())  # Newton's step towards the inverse square root
            draws = root @ draws @ root
    elif len(null) and can_simulate(len(identity)):
        root = matrix_power(fitted(), -0.5, 0.1)
        draws = root @ draws @ root
    statistics = ((flat(draws - identity) @ flat(tested).T) ** 2).sum(axis=1)
    return statistics * replicates / 2


def tail_probability(statistic: float, draws: FloatArray, df: int) -> float:
    """Return the share of draws above a statistic. Beyond the top 1% of them, χ²'s tail carries it on."""
    ordered = np.sort(draws)
    near, far = np.quantile(ordered, [0.8, 0.99])
    if statistic <= far or far <= near:
        return float(np.interp(statistic, ordered, np.linspace(1, 0, len(ordered))))
    with np.errstate(divide="ignore"):
        logs = np.log(special.chdtrc(df, [near, far, statistic]))
    # The simulated tail may be heavier than χ²'s. It is never taken to be lighter.
    return float(0.01 * np.exp(min(1.0, np.log(20) / (logs[0] - logs[1])) * (logs[2] - logs[1])))

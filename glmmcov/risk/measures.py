"""Risk measures of simulated losses, and their Monte Carlo errors."""

import numpy as np

from glmmcov._arrays import FloatArray, IntArray

# So that a level times the draws that is whole, but for rounding, is not taken up to the next rank.
_ROUNDING = 1e-9


def value_at_risk(losses: FloatArray, level: float) -> float:
    """Return the smallest loss that at least a share `level` of the scenarios do not exceed."""
    rank = int(np.clip(np.ceil(level * len(losses) - _ROUNDING), 1, len(losses))) - 1
    return float(np.partition(losses, rank)[rank])


def tail_weights(losses: FloatArray, level: float) -> FloatArray:
    """Return the weights that average the worst 1 − `level` of the scenarios. Ties at the edge share what is left."""
    edge = value_at_risk(losses, level)
    weights = (losses > edge) / ((1 - level) * len(losses))
    is_tied = losses == edge
    return weights + is_tied * max(1 - weights.sum(), 0.0) / np.count_nonzero(is_tied)


def mean_error(values: FloatArray, starts: IntArray) -> float:
    """Return the standard error of a mean over independent batches."""
    sums = np.add.reduceat(values - values.mean(), starts)
    return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)) / len(values))


def tail_errors(losses: FloatArray, starts: IntArray, level: float) -> tuple[float, float]:
    """Return the standard errors of the value at risk and of the expected shortfall.

    The first is a quarter of the distance between the quantiles that lie two errors of the level to either side.
    """
    edge = value_at_risk(losses, level)
    binomial_error = np.sqrt(level * (1 - level) / len(losses))
    level_error = max(mean_error(1.0 * (losses > edge), starts), binomial_error)
    spread = value_at_risk(losses, level + 2 * level_error) - value_at_risk(losses, level - 2 * level_error)
    excess = np.maximum(losses - edge, 0.0)
    return spread / 4, mean_error(excess, starts) / (1 - level)

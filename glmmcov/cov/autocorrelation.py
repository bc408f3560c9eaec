"""The algebra of a stationary autoregression of unit variance, from its partial autocorrelations.

Every function takes a stack of them, as (stack, order). They may be complex, so that a small imaginary step gives
exact derivatives (Squire & Trapp 1998).
"""

from typing import NamedTuple

import numpy as np

from glmmcov._arrays import FloatArray


class Prediction(NamedTuple):
    """A value's regression on earlier ones, the latest first, and the variance that they leave."""

    coefficients: FloatArray
    variance: FloatArray


def durbin_levinson(partial: FloatArray) -> list[Prediction]:
    """Return the predictions from the last 0, 1, ... periods. The last one has the autoregression's coefficients."""
    count, order = partial.shape
    predictions = [Prediction(np.zeros((count, 0), partial.dtype), np.ones(count, partial.dtype))]
    for lag in range(order):
        shorter = predictions[-1]
        newest = partial[:, lag, None]
        corrected = shorter.coefficients - newest * shorter.coefficients[:, ::-1]
        variance = shorter.variance * (1 - newest[:, 0] ** 2)
        predictions.append(Prediction(np.hstack([corrected, newest]), variance))
    return predictions


def autocorrelations(partial: FloatArray, lags: FloatArray) -> FloatArray:
    """Return the correlations across lags, as (stack, *lags.shape). Only the first order takes lags between steps."""
    distinct, which = np.unique(lags, return_inverse=True)
    found = _powers(partial, distinct) if partial.shape[1] == 1 else _by_companion(partial, distinct.astype(np.int64))
    return found[:, which.reshape(lags.shape)]


def _powers(rho: FloatArray, lags: FloatArray) -> FloatArray:
    """Return ρ to each lag. A negative ρ has no fractional powers, and swings as a cosine between whole ones."""
    is_negative = rho.real < 0
    sizes = np.where(is_negative, -rho, rho) ** lags
    return sizes * np.where(is_negative, np.cos(np.pi * lags), 1.0)


def _by_companion(partial: FloatArray, lags: FloatArray) -> FloatArray:
    """Return the correlations across whole lags, by repeated squaring of the matrix that takes them one lag on."""
    count, order = partial.shape
    predictions = durbin_levinson(partial)
    # By Yule and Walker, the correlation at lag k is the prediction from those at lags k − 1 to 0.
    first = np.ones((count, 1), partial.dtype)
    for prediction in predictions[1:order]:
        following = (prediction.coefficients * first[:, ::-1]).sum(axis=1, keepdims=True)
        first = np.hstack([first, following])
    companion = np.zeros((count, order, order), partial.dtype)
    companion[:, :-1, 1:] = np.eye(order - 1)
    companion[:, -1] = predictions[-1].coefficients[:, ::-1]
    # Each column of the state holds the correlations at lags k to k + order − 1, and k grows bit by bit to its lag.
    state = np.repeat(first[:, :, None], len(lags), axis=2)
    for bit in range(int(lags.max(initial=0)).bit_length()):
        state = np.where((lags >> bit) & 1, companion @ state, state)
        companion = companion @ companion
    return state[:, 0]


def predictions_across_gaps(partial: FloatArray, lags: FloatArray) -> Prediction:
    """Return the regressions on the values at some sets of lags, given as (sets, lags).

    The coefficients have the shape (stack, sets, lags), and the variances (stack, sets).
    """
    with_present = np.column_stack([np.zeros(len(lags)), lags])
    correlations = autocorrelations(partial, np.abs(with_present[:, :, None] - with_present[:, None, :]))
    among_earlier = correlations[..., 1:, 1:]
    with_earlier = correlations[..., 1:, 0]
    coefficients = np.linalg.solve(among_earlier, with_earlier[..., None])[..., 0]
    return Prediction(coefficients, 1 - (coefficients * with_earlier).sum(axis=-1))

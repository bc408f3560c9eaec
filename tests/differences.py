"""Checks of an objective's derivatives against finite differences."""

import numpy as np
import pytest


def somewhere(point, seed):
    moved = point.moved(0.1 * point.all_scales * np.random.default_rng(seed).standard_normal(len(point.gradient)))
    # A change of chart keeps the old factorization, which the derivatives must not be confused by.
    return moved.reparametrised([covariance.repivoted(always=True) for covariance in moved.covariances])


def check_derivatives(point, seed, hessian=True):
    scales = point.all_scales
    for direction in np.random.default_rng(seed).standard_normal((2, len(scales))):
        step = 1e-4 * scales * direction / np.linalg.norm(direction)
        above, below = point.moved(step), point.moved(-step)
        assert point.gradient @ step == pytest.approx((above.value - below.value) / 2, rel=1e-5, abs=1e-9)
        if hessian:
            change = scales * (above.gradient - below.gradient) / 2
            assert np.abs(scales * (point.hessian @ step) - change).max() < 1e-4 * np.abs(change).max()

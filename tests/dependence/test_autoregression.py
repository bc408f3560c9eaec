"""An autoregression's precision, products and extension against its dense correlation matrix."""

import numpy as np
import pytest
from scipy import linalg

import glmmcov as gc

TIMES = {
    "no gaps": np.arange(12.0),
    "gaps": np.array([0.0, 1, 2, 3, 5, 6, 9, 10, 11, 12, 14, 400, 401, 402]),
    "a late first run": np.array([0.0, 2, 5, 7, 8, 9, 10, 12]),
}


def correlations(coefficients, times):
    """From the stationary covariance of the state, which shares no step with Durbin and Levinson's recursion."""
    order = len(coefficients)
    transition = np.vstack([coefficients, np.eye(order)[:-1]])
    state = linalg.solve_discrete_lyapunov(transition, np.diag(np.eye(order)[0]))
    lags = np.abs(times[:, None] - times).astype(int)
    by_lag = {lag: (np.linalg.matrix_power(transition, lag) @ state)[0, 0] for lag in np.unique(lags)}
    return np.vectorize(by_lag.get)(lags) / state[0, 0]


@pytest.fixture(params=[(order, name) for order in (1, 2, 3) for name in TIMES], ids=str)
def chain(request):
    order, name = request.param
    searched = np.random.default_rng(order + len(name)).uniform(-1.3, 1.3, order)
    return gc.dependence.ar(order).at_times(TIMES[name]).at(searched)


def test_it_is_the_inverse_of_the_correlations(chain):
    matrix = correlations(chain.coefficients, chain.model.times)
    identity = np.eye(len(matrix))
    root = chain.correlated(identity)
    np.testing.assert_allclose(chain.precision @ matrix, identity, atol=1e-9)
    np.testing.assert_allclose(chain.times_covariance(identity), matrix, atol=1e-10)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-10)
    assert chain.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert chain.rho == pytest.approx(correlations(chain.coefficients, np.arange(2))[0, 1])


def test_slopes_match_differences(chain):
    identity = np.eye(chain.model.size)
    for k, step in enumerate(1e-6 * np.eye(chain.model.order)):
        above, below = chain.moved(step), chain.moved(-step)
        change = above.times_covariance(identity) - below.times_covariance(identity)
        np.testing.assert_allclose(chain.times_slopes(identity)[k], change / 2e-6, atol=1e-6)
        assert chain.logdet_slopes[k] == pytest.approx((above.logdet - below.logdet) / 2e-6, abs=1e-6)


def test_new_periods_have_the_normal_conditional_distribution(chain):
    fitted = chain.model.times
    new = np.array([fitted[-1] + 3, 4.0, -2.0, fitted[-1] + 1, fitted[2], 7.0])
    matrix = correlations(chain.coefficients, np.append(fitted, new))
    count = len(fitted)
    weights = np.linalg.solve(matrix[:count, :count], matrix[:count, count:]).T
    found = chain.extension(new)
    np.testing.assert_allclose(found.weights.toarray(), weights, atol=1e-8)
    left = matrix[count:, count:] - weights @ matrix[:count, count:]
    np.testing.assert_allclose(found.root @ found.root.T, left, atol=1e-8)


def test_gaps_leave_the_precision_sparse():
    times = np.flatnonzero(np.random.default_rng(0).random(5000) > 0.1).astype(float)
    assert gc.dependence.ar(2).at_times(times).at().precision.nnz < 8 * len(times)


def test_periods_that_never_follow_each_other_are_refused():
    times = np.cumsum(np.tile([2.0, 3.0], 100))
    with pytest.raises(gc.ModelError, match="runs of 2 periods"):
        gc.dependence.ar(2).at_times(times).at().precision  # noqa: B018

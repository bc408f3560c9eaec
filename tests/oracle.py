"""Dense, slow and plain versions of the likelihoods, which share no code with the package."""

import numpy as np
from scipy import linalg, special, stats

MEAN = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "identity": lambda eta: eta,
}


def log_density(family, y, weights, eta):
    mean = MEAN[family.link.name](eta)
    if family.name == "binomial":
        return stats.binom.logpmf(np.rint(y * weights), weights, mean)
    if family.name == "poisson":
        return weights * stats.poisson.logpmf(y, mean)
    if family.name == "negative_binomial":
        return weights * stats.nbinom.logpmf(y, family.theta, family.theta / (family.theta + mean))
    if family.name == "gamma":
        shape = weights / family.sigma**2
        return stats.gamma.logpdf(y, shape, scale=mean / shape)
    return stats.norm.logpdf(y, mean, family.sigma / np.sqrt(weights))


def big_factor(fit, covariances=None):
    """The factor of the covariance of all the effects, in the order of the model's Z."""
    blocks = []
    for key, matrix in (covariances or fit.varcorr).items():
        values, vectors = np.linalg.eigh(np.asarray(matrix))
        blocks.append(np.kron(np.eye(len(fit.ranef[key])), vectors * np.sqrt(np.maximum(values, 0))))
    return linalg.block_diag(*blocks)


def laplace(model, fit, beta=None, covariances=None, weights=1.0, offset=0.0):
    """The Laplace log-likelihood, the modes and their covariance, with derivatives in η by differences."""
    factor, z = big_factor(fit, covariances), model.Z.toarray()
    loadings, y = z @ factor, model.y.to_numpy()
    fixed = model.X @ np.asarray(fit.fixef if beta is None else beta) + offset
    v = np.linalg.lstsq(factor, np.concatenate([table.to_numpy().ravel() for table in fit.ranef.values()]), rcond=1e-7)[
        0
    ]
    h = 2e-3 * fit.sigma
    for _ in range(8):
        eta = fixed + loadings @ v
        a, b, c, d, e = (log_density(fit.family, y, weights, eta + k * h) for k in range(-2, 3))
        first, second = (a - 8 * b + 8 * d - e) / (12 * h), (-a + 16 * b - 30 * c + 16 * d - e) / (12 * h * h)
        curvature = np.eye(len(v)) - loadings.T @ (second[:, None] * loadings)
        v = v + np.linalg.solve(curvature, loadings.T @ first - v)
    value = c.sum() - v @ v / 2 - np.linalg.slogdet(curvature)[1] / 2
    return value, factor @ v, factor @ np.linalg.solve(curvature, factor.T)


def gaussian(model, fit, weights=1.0):
    """The ML or REML log-likelihood, β and its covariance, from the dense covariance of the response."""
    x, y, loadings = model.X.toarray(), model.y.to_numpy(), model.Z @ big_factor(fit)
    covariance = loadings @ loadings.T + np.diag(fit.sigma**2 / weights * np.ones(len(y)))
    information = x.T @ np.linalg.solve(covariance, x)
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(covariance, y))
    value = stats.multivariate_normal.logpdf(y, x @ beta, covariance)
    if fit.reml:
        value += (len(beta) * np.log(2 * np.pi) - np.linalg.slogdet(information)[1]) / 2
    return value, beta, np.linalg.inv(information)

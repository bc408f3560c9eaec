"""Maximise the salamanders' likelihood under t effects without the package, as a reference for its tests.

The shared scale is integrated by the trapezoid rule. Given it and the females' effects, the males
are independent, and each is integrated by Gauss-Hermite quadrature. That leaves ten dimensions for
Sobol points, drawn from a t about the mode. Fisher's identity gives the gradient.
"""

import harness
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

POINTS = 2**13
data = pd.read_csv(harness.SHARED / "data" / "salamander.csv")
female, male = data["female_pop"] == "W", data["male_pop"] == "W"
X = np.column_stack([np.ones(len(data)), female, male, female & male])
LOG_SDS = np.linspace(-2.1, 2.1, 15)
NODES, SHARES = np.polynomial.hermite_e.hermegauss(20)


def given_sd(rows, beta, sd, seed):
    """One closed group's log-likelihood under normal effects, and its gradient in β."""
    females, males = (pd.get_dummies(data[name][rows]).to_numpy(float) for name in ("female_slot", "male_slot"))
    y, fixed, both, v = data["mate"].to_numpy()[rows], X[rows] @ beta, sd * np.hstack([females, males]), np.zeros(20)
    for _ in range(60):
        p = special.expit(fixed + both @ v)
        curvature = np.eye(20) + both.T @ (both * (p * (1 - p))[:, None])
        v += np.linalg.solve(curvature, both.T @ (y - p) - v) / 2
    covariance = np.linalg.inv(curvature)
    root = 1.1 * np.linalg.cholesky(covariance[:10, :10])
    z = stats.t.ppf(stats.qmc.Sobol(10, seed=seed).random(POINTS), 12)
    drawn = v[:10] + z @ root.T
    logs = (stats.norm.logpdf(drawn) - stats.t.logpdf(z, 12)).sum(axis=1) + np.log(np.diag(root)).sum()
    scores = np.zeros((POINTS, 4))
    for k, own in enumerate(males.T > 0):
        width = 1.2 * covariance[10 + k, 10 + k] ** 0.5
        nodes = v[10 + k] + width * NODES
        eta = (fixed[own] + sd * drawn @ females[own].T)[:, None, :] + sd * nodes[:, None]
        chances = special.expit((2 * y[own] - 1) * eta)
        parts = chances.prod(axis=2) * SHARES * width * stats.norm.pdf(nodes) * np.exp(NODES**2 / 2)
        total = parts.sum(axis=1) + 1e-300
        logs += np.log(total)
        scores += (np.einsum("pn,pnr->pr", parts, 1 - chances) / total[:, None] * (2 * y[own] - 1)) @ X[rows][own]
    return special.logsumexp(logs) - np.log(POINTS), special.softmax(logs) @ scores


def tables(beta):
    groups = data.groupby("group").indices.values()
    found = [
        [given_sd(rows, beta, np.exp(x), 99 * g + k) for k, x in enumerate(LOG_SDS)] for g, rows in enumerate(groups)
    ]
    return [np.array([[pair[part] for pair in row] for row in found]) for part in (0, 1)]


def weighted(logs, df, log_scale):
    chi2 = df * np.exp(log_scale - 2 * LOG_SDS)
    return logs + stats.chi2.logpdf(chi2, df) + np.log(2 * chi2 * (LOG_SDS[1] - LOG_SDS[0]))


def maximum(df):
    beta = np.array([0.9, -3.0, -0.6, 3.6])
    # Any rough covariance of β serves for the steps; the gradient decides where they end.
    step = np.array([[13, -13, -9, 10], [-13, 30, 9, -23], [-9, 9, 18, -14], [10, -23, -14, 39]]) / 100
    while True:
        logs, scores = tables(beta)
        best = optimize.minimize_scalar(lambda x, logs=logs: -special.logsumexp(weighted(logs, df, x), axis=1).sum())
        change = step @ np.einsum("gk,gkp->p", special.softmax(weighted(logs, df, best.x), axis=1), scores)
        beta = beta + change
        if np.abs(change).max() < 1e-3:
            return {"df": df, "loglik": f"{-best.fun:.3f}", "β": beta.round(3), "log scale²": f"{best.x:.3f}"}


harness.print_table([maximum(df) for df in (7, 3)])

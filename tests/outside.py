"""A structure and an engine as a user would write them, from public names alone."""

import time
from dataclasses import replace

import numpy as np

import glmmcov as gc


class Market(gc.cov.Structure):
    """A shared effect of variance a², plus each group's own of variance b²."""

    name = "market"

    def n_parameters(self, size):
        return 2

    def factor(self, theta, size):
        return np.column_stack([np.full(size, theta[0]), theta[1] * np.eye(size)])

    def pullback(self, theta, gradient):
        return np.array([gradient[:, 0].sum(), np.trace(gradient[:, 1:])])

    def fit(self, moments):
        shared = max(moments[np.triu_indices(len(moments), 1)].mean(), 0)
        return np.sqrt([shared, max(np.diag(moments).mean() - shared, 0)])


class GroupMeans(gc.engines.Engine):
    """The analysis-of-variance estimator for y ~ 1 + (1 | g) with equal groups."""

    name = "means"

    def __init__(self, fail=False):
        self.fail = fail

    def why_not(self, design):
        fits = design.family.name == "gaussian" and design.fixed.names == ("Intercept",) and len(design.terms) == 1
        return None if fits else "It is for y ~ 1 + (1 | g)."

    def fit(self, design):
        if self.fail:
            raise ZeroDivisionError("as asked")
        started, y = time.perf_counter(), design.response.y
        _, group = np.unique(design.terms[0].rows.codes, return_inverse=True)
        count, size = group.max() + 1, len(y) / (group.max() + 1)
        means = np.bincount(group, y) / size
        within = ((y - means[group]) ** 2).sum() / (len(y) - count)
        between = max(means.var(ddof=1) - within / size, 0)
        share = between / (between + within / size)
        modes, sd = share * (means - y.mean())[:, None], np.full((count, 1), np.sqrt(between * (1 - share)))
        estimates = gc.engines.Estimates(
            beta=np.array([y.mean()]),
            vcov=np.array([[means.var(ddof=1) / count]]),
            terms=(gc.engines.TermEstimates(np.sqrt([[between]]), int(between > 0), modes, sd),),
            family=gc.families.Gaussian(dispersion=within),
            loglik=np.nan,
            loglik_method="exact",
            converged=True,
            trace=gc.engines.Trace(0, 1, time.perf_counter() - started, 0.0, "closed form"),
            freedom=np.array([count - 1.0]),
        )
        whole = count == design.terms[0].n_replicates  # the jackknife leaves a group out, and needs only β
        return replace(estimates, loglik=gc.engines.marginal_loglik(design, estimates)) if whole else estimates

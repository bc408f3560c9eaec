"""The correlations that a fit implies between two obligors, within and between groups."""

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.inference.predict import linear_predictor, prior_variance
from glmmcov.likelihood.linalg.batched import summing
from glmmcov.risk.book import Book

_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(24)


def implied_correlations(design: Design, estimates: Estimates, book: Book) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the asset and default correlations of two typical obligors, over the effects' long-run distribution.

    The groups are those of the between-group term. The two obligors share its replicate, and that
    of any term that runs over periods. A typical obligor has its group's mean loadings and probability.
    """
    link, terms = estimates.family.link, list(zip(design.terms, estimates.terms, book.rows.terms, strict=True))
    main, labels, member = _groups(design, book)
    member = member * np.maximum(book.counts, 1e-9)
    mean = sparse.csr_array(member / member.sum(axis=1)[:, None])
    shared, variances = np.zeros((len(labels),) * 2), np.zeros(len(book.amounts))
    parts = [(1.0, 0.0, np.zeros_like(shared))]
    for k, (term, fitted, placement) in enumerate(terms):
        variances += prior_variance(term, fitted, placement)
        if k != main and not book.periods[k]:
            continue
        loadings, levels = mean @ placement.matrix.to_sparse().toarray(), book.within_period[k]
        in_level = mean @ summing(levels, int(levels.max()) + 1).T
        together = 1.0 if k == main and term.group_labels is not None else (in_level @ in_level.T).toarray()
        shared += together * (loadings @ fitted.covariance @ loadings.T)
        if k == main and fitted.distribution is not None:  # given its latent number, the term is normal
            nodes, shares = fitted.distribution.nodes()
            scaled, whole = (loadings @ x @ x.T @ loadings.T for x in (fitted.scale_factor, fitted.factor))
            parts = [
                (share, fitted.separation * shift * loadings.sum(axis=1), together * (scale**2 * scaled - whole))
                for share, scale, shift in zip(shares, *fitted.distribution.scale_and_shift(nodes), strict=True)
            ]
    variance = mean @ variances
    sd = np.sqrt(variance + link.latent_variance)  # type: ignore[attr-defined]
    chance = mean @ link.marginal_mean(linear_predictor(estimates, book.rows, False), variances)
    eta = link.predictor(chance)
    for _ in range(40):
        eta += (link.predictor(chance) - link.predictor(link.marginal_mean(eta, variance))).clip(-3, 3)
    single, joint = np.zeros(len(labels)), np.zeros_like(shared)
    for share, shift, change in parts:
        spread = np.sqrt(np.maximum(np.diag(shared + change), 1e-300))
        rest = np.maximum(variance - np.diag(shared), 0.0)
        # The joint probability is a series in the effects' correlation, by Mehler's formula.
        values = link.marginal_mean((eta + shift)[:, None] + spread[:, None] * _NODES, rest[:, None]) * _SHARES
        moments, correlation = values @ _hermite() / _SHARES.sum(), (shared + change) / np.outer(spread, spread)
        single += share * moments[:, 0]
        joint += share * sum(np.outer(moment, moment) * correlation**order for order, moment in enumerate(moments.T))
    spread = np.sqrt(single * (1 - single))
    matrices = shared / np.outer(sd, sd), (joint - np.outer(single, single)) / np.outer(spread, spread)
    return pd.DataFrame(matrices[0], labels, labels), pd.DataFrame(matrices[1], labels, labels)


def _hermite() -> FloatArray:
    """Return the orthonormal Hermite polynomials at the nodes."""
    values = np.polynomial.hermite_e.hermevander(_NODES, len(_NODES) - 1)
    return values / np.sqrt(_SHARES @ values**2 / _SHARES.sum())


def _groups(design: Design, book: Book) -> tuple[int, pd.Index, sparse.csr_array]:
    """Return the term that names the groups, those that the book has, and their members as (groups, obligors)."""
    # The order of the terms must not matter, so the largest D comes first, and then the keys decide.
    terms = sorted(enumerate(design.terms), key=lambda pair: (-pair[1].size, pair[1].key))
    for k, term in terms:
        if (groups := term.group_labels) is not None:
            by_group = summing(np.arange(term.size) // (term.size // len(groups)), len(groups))
            member = sparse.csr_array(1.0 * (by_group @ abs(book.rows.terms[k].matrix.to_sparse()).T > 0))
            used = np.flatnonzero(member.sum(axis=1))
            return k, groups[used], member[used]
    shared = [k for k, _ in terms if book.periods[k]]
    divided = {k: labels for k in shared if (labels := book.parts[k]) is not None}
    if divided:  # as for (1 | industry:quarter) with no cov=
        main, labels = min(divided.items(), key=lambda pair: len(pair[1]))
        return main, labels, sparse.csr_array(summing(book.within_period[main], len(labels)))
    main = min(shared, key=lambda k: design.terms[k].distribution is None, default=-1)
    return main, pd.Index(["all"]), sparse.csr_array(np.ones((1, len(book.amounts))))

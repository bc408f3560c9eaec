"""The correlations that a fit implies between two obligors, within and between groups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray, summing
from glmmcov.design import Design
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.families import Link
from glmmcov.inference.posterior import linear_predictor, prior_shares, prior_variance
from glmmcov.risk.book import Book, drifts

# As many terms of Mehler's series as nodes. They fall like the powers of a correlation, times a smooth link's decay.
_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(24)
# The search for a typical η takes this many steps, none longer than the limit, which is past convergence.
_STEPS = 40
_LONGEST_STEP = 3
# The weight of a row with no obligors, so that a group of such rows still has a mean.
_LEAST_COUNT = 1e-9
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class _Component:
    """One normal of a mixture: its share, each group's shift, and how the shared covariance differs in it."""

    share: float
    shift: FloatArray | float
    change: FloatArray | float


def implied_correlations(design: Design, estimates: Estimates, book: Book) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the asset and default correlations of two typical obligors, over the effects' long-run distribution.

    The groups are those of the between-group term. The two obligors share its replicate, and that
    of any term that runs over periods. A typical obligor has its group's mean loadings and probability.
    """
    link = estimates.family.link
    main, labels, members = _groups(design, book)
    members = members * np.maximum(book.counts, _LEAST_COUNT)
    averaging = sparse.csr_array(members / members.sum(axis=1)[:, None])
    shared = np.zeros((len(labels), len(labels)))
    variances = np.zeros(len(book.amounts))
    components = [_Component(1.0, 0.0, 0.0)]
    for position, term in enumerate(design.terms):
        fitted = estimates.terms[position]
        placement = book.rows.terms[position]
        shares = prior_shares(placement, fitted)
        variances += prior_variance(term, fitted, placement, shares)
        if position != main and not book.periods[position]:
            continue
        loadings = ((averaging * np.sqrt(shares)) @ placement.matrix.to_sparse()).toarray()
        together = 1.0  # the chance that two obligors have the same replicate
        if position != main or term.group_labels is None or drifts(term):
            levels = book.within_period[position]
            in_level = averaging @ summing(levels, int(levels.max()) + 1).T
            together = (in_level @ in_level.T).toarray()
        shared += together * (loadings @ fitted.covariance @ loadings.T)
        if position == main and fitted.distribution is not None:
            components = _components(fitted, loadings, together)

    variance = averaging @ variances
    latent_sd = np.sqrt(variance + link.latent_variance)  # type: ignore[attr-defined]
    asset = shared / np.outer(latent_sd, latent_sd)
    chance = averaging @ link.marginal_mean(linear_predictor(estimates, book.rows, conditional=False), variances)
    default = _default_correlations(link, _predictor_of(link, chance, variance), variance, shared, components)
    return pd.DataFrame(asset, labels, labels), pd.DataFrame(default, labels, labels)


def _components(fitted: TermEstimates, loadings: FloatArray, together: FloatArray | float) -> list[_Component]:
    """Return the normals of a term with `dist=`: one for each value of its latent number."""
    assert fitted.distribution is not None
    nodes, shares = fitted.distribution.nodes()
    scales, shifts = fitted.distribution.scale_and_shift(nodes)
    of_scale = loadings @ fitted.scale_factor @ fitted.scale_factor.T @ loadings.T
    overall = loadings @ fitted.covariance @ loadings.T
    return [
        _Component(share, fitted.separation * shift * loadings.sum(axis=1), together * (scale**2 * of_scale - overall))
        for share, scale, shift in zip(shares, scales, shifts, strict=True)
    ]


def _predictor_of(link: Link, chance: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the η that gives a chance when it is averaged over normal effects."""
    target = link.predictor(chance)
    eta = target.copy()
    for _ in range(_STEPS):
        gap = target - link.predictor(link.marginal_mean(eta, variance))
        eta += gap.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return eta


def _default_correlations(
    link: Link, eta: FloatArray, variance: FloatArray, shared: FloatArray, components: list[_Component]
) -> FloatArray:
    """Return the correlations of defaults, by Mehler's formula.

    If two shared effects have the correlation r, both obligors default with the chance Σ aₖbₖrᵏ. Here aₖ and bₖ are
    the coefficients of each one's chance, as a function of its shared effect, on the orthonormal Hermite polynomials.
    """
    polynomials = np.polynomial.hermite_e.hermevander(_NODES, len(_NODES) - 1)
    weights = _SHARES / _SHARES.sum()
    polynomials /= np.sqrt(weights @ polynomials**2)
    unshared = np.maximum(variance - np.diag(shared), 0.0)
    single = np.zeros(len(eta))
    joint = np.zeros_like(shared)
    for component in components:
        covariance = shared + component.change
        sd = np.sqrt(np.maximum(np.diag(covariance), _TINY))
        correlation = covariance / np.outer(sd, sd)
        at_nodes = (eta + component.shift)[:, None] + np.outer(sd, _NODES)
        coefficients = (link.marginal_mean(at_nodes, unshared[:, None]) * weights) @ polynomials
        single += component.share * coefficients[:, 0]
        for order, of_order in enumerate(coefficients.T):
            joint += component.share * np.outer(of_order, of_order) * correlation**order
    default_sd = np.sqrt(single * (1 - single))
    return (joint - np.outer(single, single)) / np.outer(default_sd, default_sd)


def _groups(design: Design, book: Book) -> tuple[int, pd.Index, sparse.csr_array]:
    """Return the term that names the groups, those that the book has, and their members as (groups, obligors)."""
    terms = design.terms
    # The order of the terms must not matter, so the largest D comes first, and then the keys decide.
    positions = sorted(range(len(terms)), key=lambda k: (-terms[k].size, terms[k].key))
    for position in positions:
        term = terms[position]
        if (groups := term.group_labels) is not None and not drifts(term):
            group_of_effect = np.arange(term.size) // (term.size // len(groups))
            loadings = abs(book.rows.terms[position].matrix.to_sparse())
            members = sparse.csr_array(1.0 * (summing(group_of_effect, len(groups)) @ loadings.T > 0))
            used = np.flatnonzero(members.sum(axis=1))
            return position, groups[used], members[used]
    shared = [position for position in positions if book.periods[position]]
    divided = {position: labels for position in shared if (labels := book.parts[position]) is not None}
    if divided:  # as for (1 | industry:quarter) with no cov=
        main = min(divided, key=lambda position: len(divided[position]))
        return main, divided[main], sparse.csr_array(summing(book.within_period[main], len(divided[main])))
    main = min(shared, key=lambda position: terms[position].distribution is None, default=-1)
    return main, pd.Index(["all"]), sparse.csr_array(np.ones((1, len(book.amounts))))

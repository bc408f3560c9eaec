"""A dependence that a user writes is fitted from its precision alone, and its slips are errors that name them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmmcov as gc

SITES = pd.Index([f"site {k}" for k in range(30)])
# Each site but the first drains into an earlier one.
DOWNSTREAM = np.arange(29) // 2


@dataclass(frozen=True, eq=False)
class River(gc.dependence.Dependence):
    """A site's effect is a share of that of the site below it, plus one of its own."""

    name = "river"
    parameters = (gc.dependence.Parameter("flow", gc.dependence.SHARE),)
    rows: np.ndarray
    columns: np.ndarray

    def over(self, levels):
        return gc.dependence.Replicates(SITES, SITES.get_indexer(levels), self)

    @property
    def pattern(self):
        return self.rows, self.columns

    def entries(self, searched):
        flow = gc.dependence.SHARE.value(searched[0])
        return np.append(1 + flow**2 * np.bincount(DOWNSTREAM, minlength=30), np.full(29, -flow))


RIVER = River(np.append(np.arange(30), DOWNSTREAM), np.append(np.arange(30), np.arange(1, 30)))


def covariance(flow):
    innovations = np.eye(30)
    innovations[np.arange(1, 30), DOWNSTREAM] = -flow
    return np.linalg.inv(innovations.T @ innovations)


def samples():
    rng = np.random.default_rng(0)
    site = np.arange(135) % 27  # the last three have no rows
    effects = np.linalg.cholesky(covariance(0.6)) @ rng.normal(size=30)
    return site, pd.DataFrame({"site": SITES[site], "y": effects[site] + rng.normal(size=135)})


def test_the_likelihood_and_a_site_with_no_rows_against_dense_algebra():
    site, data = samples()
    fit = gc.lmer("y ~ 1 + (1 | site, across=RIVER)", data, reml=False)
    prior = fit.D.iloc[0, 0] * covariance(fit.parameters["flow(site)"])
    total = prior[np.ix_(site, site)] + fit.sigma**2 * np.eye(len(site))
    gaps = data["y"] - fit.fixef["Intercept"]
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=total).logpdf(gaps))
    assert fit.ranef["site"].loc["site 29"].item() == pytest.approx(prior[29, site] @ np.linalg.solve(total, gaps))


def test_a_level_with_no_place_is_not_taken_for_the_last():
    data = samples()[1].replace("site 3", "elsewhere")
    with pytest.raises(gc.DataError, match="river has no replicate for the levels 'elsewhere'"):
        gc.lmer("y ~ 1 + (1 | site, across=RIVER)", data)


@pytest.mark.parametrize(
    "river",
    [
        replace(RIVER, rows=RIVER.columns, columns=RIVER.rows),
        replace(RIVER, rows=RIVER.rows[1:], columns=RIVER.columns[1:]),
        replace(RIVER, rows=np.append(RIVER.rows, 0), columns=np.append(RIVER.columns, 30)),
    ],
    ids=["below the diagonal", "part of the diagonal", "beyond the replicates"],
)
def test_a_pattern_that_breaks_the_rules(river):
    with pytest.raises(gc.ModelError, match="river's pattern must have"):
        gc.lmer("y ~ 1 + (1 | site, across=river)", samples()[1])

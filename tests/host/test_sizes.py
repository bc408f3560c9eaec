"""An absurd size is refused before the work starts, with the size and the limit."""

import re

import numpy as np
import pandas as pd
import pytest

import glmmcov as gc
from glmmcov import _memory
from glmmcov.design.columns import formulaic_adapter

LOANS, _ = gc.datasets.make_credit(1500, industries=2, quarters=12)
BOOK = LOANS[LOANS["quarter"] == "2012Q4"]
MODEL = gc.GLMM("default ~ leverage + (1 | quarter)", LOANS, "binomial")

COUNTS = {
    "portfolio": lambda fit, n: fit.portfolio(BOOK, draws=n),
    "forecast": lambda fit, n: fit.forecast(BOOK, 2, draws=n),
    "backtest": lambda fit, n: fit.backtest("2012Q4", draws=n),
    "simulate": lambda fit, n: fit.simulate(n),
    "simulate new rows": lambda fit, n: fit.simulate(n, newdata=BOOK),
    "bootstrap": lambda fit, n: fit.bootstrap(n),
    "confint": lambda fit, n: fit.confint(method="bootstrap", replications=n),
    "study": lambda fit, n: fit.study(replications=n),
    "test_D": lambda fit, n: fit.test_D("zero", method="lrt", replications=n),
    "n_jobs": lambda fit, n: fit.bootstrap(5, n_jobs=n),
    "exact_loglik": lambda fit, n: fit.exact_loglik(points=n),
    "points": lambda fit, n: MODEL.fit("qmc", points=n),
    "probes": lambda fit, n: MODEL.fit(probes=n),
    "industries": lambda fit, n: gc.datasets.make_credit(100, industries=n),
    "quarters": lambda fit, n: gc.datasets.make_credit(100, quarters=n),
}


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit()


@pytest.mark.parametrize("name", COUNTS)
def test_an_absurd_count_is_refused_with_its_limit(fit, name):
    for count, written in [(10**10, "10,000,000,000"), (np.int64(2**34), "17,179,869,184"), (10**5000, "10**5000")]:
        with pytest.raises(gc.ModelError, match=rf"={re.escape(written)} is beyond the limit of [\d,]+\."):
            COUNTS[name](fit, count)


@pytest.mark.parametrize("name", ["portfolio", "backtest", "simulate", "simulate new rows"])
def test_results_that_memory_cannot_hold_are_refused(fit, name, monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2e8)
    with pytest.raises(gc.ModelError, match=r"=10,000,000 would need about [\d,.]+ GB of memory, and there are 0\.2"):
        COUNTS[name](fit, 10**7)


def test_a_range_of_absurd_length_is_refused_before_it_is_listed(fit):
    with pytest.raises(gc.ModelError, match=r"10,000,000,000 labels.*limit"):
        fit.forecast(BOOK, range(10**10))
    with pytest.raises(gc.ModelError, match=r"10,000,000,000 values.*limit"):
        fit.emmeans("leverage", at={"leverage": range(10**10)})


def test_numpys_integers_are_counts_and_truth_values_are_not(fit):
    assert MODEL.fit(threads=np.int64(2), max_iterations=np.int32(50), seed=np.uint8(1)).loglik == fit.loglik
    for wrong in (True, 2.0, 0, "2"):
        with pytest.raises(gc.ModelError, match="threads= must be a whole number of at least 1"):
            MODEL.fit(threads=wrong)


FACTORS = [f"f{k}" for k in range(12)]


@pytest.mark.parametrize(
    ("formula", "options", "size"),
    [
        (f"y ~ {' * '.join(FACTORS)} + (1 | g)", {}, f"{8**12:,}"),
        (f"y ~ ({' + '.join(FACTORS[:9])})**9 + (1 | g)", {}, f"{8**9:,}"),
        (f"y ~ {':'.join(FACTORS[:9])} + (1 | g)", {}, f"{8**9:,}"),
        (f"y ~ ({' * '.join(FACTORS[:5])} | g)", {}, f"{8**5:,}"),
        ("y ~ (1 | g)", {"dispformula": f"~ {' * '.join(FACTORS[:6])}"}, f"{8**6:,}"),
    ],
)
def test_a_product_of_many_factors_is_refused_before_it_is_coded(formula, options, size, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.choice(list("abcdefgh"), 500) for name in FACTORS})
    data = data.assign(y=rng.normal(size=500), g=np.arange(500) // 10)
    monkeypatch.setattr(formulaic_adapter, "_margins", lambda *_: pytest.fail("the terms were coded"))
    with pytest.raises(gc.ModelError, match=f"{size}.*limit"):
        gc.GLMM(formula, data, **options)


def visits(times):
    data = pd.MultiIndex.from_product([range(40), times], names=["site", "time"]).to_frame(index=False)
    return data.assign(y=np.random.default_rng(0).normal(size=len(data)))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ (1 | time:site, cov=toeplitz)", {}), ("y ~ 1", {"residual": "toep(time | site)"})],
)
def test_toeplitz_takes_a_calendar_but_not_timestamps(formula, options):
    def built(times):
        data = visits(times)
        return gc.GLMM(formula, data if options else pd.concat([data, data.assign(y=data["y"] ** 2)]), **options)

    moments = pd.Timestamp("2020") + pd.to_timedelta(np.random.default_rng(0).integers(10**8, size=30), unit="s")
    with pytest.raises(gc.ModelError, match=r"435 different lags.*limit for 30 times is 120"):
        built(moments)
    with pytest.warns(gc.DataWarning, match="each of the 28 pairs"):
        built(moments[:8])
    assert built(pd.bdate_range("2020-01-01", periods=30)).nobs >= 1200

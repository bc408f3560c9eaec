"""The simulated book's further features, against the truth that comes with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmcov as gc


def test_further_features_change_nothing_but_the_outcomes():
    plain, truth = gc.datasets.make_credit(2000, persistence=0.5)
    fuller, fuller_truth = gc.datasets.make_credit(2000, persistence=0.5, seasoning=True, prepayment=True)
    same = plain.columns.drop("default")
    pd.testing.assert_frame_equal(fuller[same], plain[same])
    assert_allclose(fuller_truth.ranef.filter(like="default"), truth.ranef)
    assert (fuller["default"] == (fuller["outcome"] == "default")).all()


def test_the_effects_have_the_momentum_and_the_covariance_of_the_truth():
    _, truth = gc.datasets.make_credit(
        10, industries=2, quarters=20_000, persistence=0.8, momentum=0.5, prepayment=True
    )
    assert_allclose(truth.ranef.cov(), truth.D, atol=0.03)
    series = truth.ranef.iloc[:, 1].to_numpy()
    coefficients = np.linalg.lstsq(np.column_stack([series[1:-1], series[:-2]]), series[2:])[0]
    assert_allclose(coefficients, [0.8 * 1.5, -0.5], atol=0.03)


def test_the_truths_formula_finds_the_truth():
    options = {"industries": 2, "group_means": 0.3, "seasoning": True, "prepayment": True}
    loans, truth = gc.datasets.make_credit(40_000, **options)
    fit = gc.glmer(truth.formula, loans, "multinomial")
    assert list(fit.D.index) == list(truth.D.index)
    table = fit.tidy("fixed").loc[truth.fixef.index]
    assert (abs(table["estimate"] - truth.fixef) < 4 * table["se"]).all()
    by_age = fit.predict(pd.concat([loans.head(1)] * 24).assign(age=truth.seasoning.index), "zero", "link")["default"]
    assert np.corrcoef(by_age, truth.seasoning)[0, 1] > 0.9


@pytest.mark.parametrize("options", [{"momentum": 1}, {"prepayment": True, "link": "probit"}])
def test_what_cannot_be_simulated(options):
    with pytest.raises(gc.ModelError, match=next(iter(options))):
        gc.datasets.make_credit(10, **options)

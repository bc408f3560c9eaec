"""The check for more zeros than a family allows."""

import numpy as np
import pytest
from family_models import responses

import glmmcov as gc


@pytest.mark.parametrize(("family", "response"), [("poisson", "y"), ("binomial", "cbind(y, 30 - y)")])
def test_extra_zeros_are_found_and_the_advice_mends_them(family, response):
    data = responses().assign(y=lambda d: d["many"] * (d["count_or_zero"] > 0))
    fit = gc.glmer(f"{response} ~ x + (1 | g)", data, family)
    row = fit.check().table.loc["excess_zeros"]
    assert not row["passed"]
    assert f"{(data['y'] == 0).sum()} zeros" in row["finding"]
    assert "excess_zeros" not in eval(row["advice"], {"fit": fit}).check().table.index


@pytest.mark.parametrize(
    ("response", "arguments"),
    [
        ("rare", {"family": "poisson"}),
        ("count", {"family": "nbinom2", "dispformula": "~ f"}),
        ("loss", {"family": "tweedie"}),
    ],
)
def test_a_right_model_expects_its_zeros(response, arguments):
    row = gc.glmer(f"{response} ~ x + (1 | g/h)", responses(), **arguments).check().table.loc["excess_zeros"]
    assert row["passed"]
    assert row["statistic"] == pytest.approx(1, abs=0.2)


def test_without_effects_it_is_van_den_broeks_count():
    data = responses()
    row = gc.glmer("count ~ 1", data, "poisson").check().table.loc["excess_zeros"]
    assert row["statistic"] == pytest.approx((data["count"] == 0).mean() / np.exp(-data["count"].mean()))


def test_binary_rows_have_no_such_check():
    assert "excess_zeros" not in gc.glmer("I(count > 1) ~ x + (1 | g)", responses(), "binomial").check().table.index

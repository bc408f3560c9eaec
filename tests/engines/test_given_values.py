"""`start=` and `fixed=`, against the models that holding a parameter amounts to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import cells, simulate

import glmmcov as gc

SLOPES = "y ~ x + z + (1 + x | g)"
SETTINGS = [("poisson", {}), ("poisson", {"engine": "agq", "points": 5}), ("poisson", {"reml": True}), ("gaussian", {})]


def draw(family):
    return simulate(family, "identity" if family == "gaussian" else "log", seed=1, sd=0.7)


@pytest.mark.parametrize(("family", "options"), SETTINGS)
@pytest.mark.parametrize(
    ("fixed", "same"),
    [
        ({"cor(g: Intercept, x)": 0}, "y ~ x + z + (1 + x | g, cov=diagonal)"),
        ({"sd(g: x)": 0}, "y ~ x + z + (1 | g)"),
        ({"z": -0.5}, "y ~ x + offset(-0.5 * z) + (1 + x | g)"),
    ],
)
def test_holding_a_parameter_gives_the_smaller_model(family, options, fixed, same):
    held, small = (
        gc.glmer(SLOPES, draw(family), family, fixed=fixed, **options),
        gc.glmer(same, draw(family), family, **options),
    )
    rough = 100 if "points" in options else 1  # the grids of the two lie differently
    assert (held.loglik, held.n_parameters) == pytest.approx((small.loglik, small.n_parameters), abs=1e-4 * rough)
    assert held.parameters[list(fixed)].to_dict() == pytest.approx(fixed, abs=1e-9)
    columns = ["estimate", "se", "lower", "upper"]
    for part in ("fixed", "random"):
        expected = small.tidy(part)[columns]
        assert_allclose(held.tidy(part).loc[expected.index, columns], expected, rtol=1e-3 * rough, atol=1e-5)
    assert "Held at given values" in str(held)


@pytest.mark.parametrize("name", ["x", "sd(g: x)", "cor(g: Intercept, x)", "theta"])
def test_the_end_of_a_profile_is_where_a_held_fit_loses_the_critical_value(name):
    fit = gc.glmer(SLOPES, draw("negative_binomial"), "negative_binomial")
    end = fit.confint(name, 0.8, "profile", progress=False).iloc[0, 0]
    assert 2 * (fit.loglik - fit.refit(fixed={name: end}).loglik) == pytest.approx(stats.chi2.ppf(0.8, 1), abs=0.01)


def test_with_everything_held_a_fit_is_the_density():
    data = draw("gaussian")
    fit = gc.lmer("y ~ x + (1 | g)", data, fixed={"Intercept": 0.1, "x": 0.4, "sd(g: Intercept)": 0.5, "sigma": 1.2})
    covariance = 1.44 * np.eye(len(data)) + 0.25 * np.equal.outer(*[data["g"].to_numpy()] * 2)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(0.1 + 0.4 * data["x"], covariance).logpdf(data["y"]))
    assert fit.n_parameters == 0 and not fit.se.any()


def test_structures_and_serial_terms_and_what_follows_the_fit(tmp_path):
    data, fixed = cells(0.1 * np.eye(3) + 0.15, 20, 10), {"rho(a:g)": 0.5, "cor(a:g: 0, 1)": 0.3, "sd(a:g: 2)": 0.7}
    fit = gc.glmer("y ~ x + (1 | a:g, cov=compound_symmetry, serial=ar1)", data, "poisson", fixed=fixed)
    assert fit.parameters[[*fixed, "cor(a:g: 1, 2)"]].tolist() == pytest.approx([*fixed.values(), 0.3])
    assert fit.n_parameters == fit.refit(fixed=None).n_parameters - 3
    assert fit.refit(fit.simulate(1, seed=0).iloc[:, 0]).rho == pytest.approx(fit.rho)
    assert fit.refit(fixed={"sd(a:g: 0)": 0}).D.iloc[0, 0] == 0
    fit.save(tmp_path / "fit.glmmcov")
    assert str(gc.load(tmp_path / "fit.glmmcov")) == str(fit)
    assert gc.load(tmp_path / "fit.glmmcov").confint().equals(fit.confint())


@pytest.mark.parametrize(("family", "options"), SETTINGS)
def test_a_start_changes_the_way_and_not_the_end(family, options):
    fit = gc.glmer(SLOPES, draw(family), family, **options)
    for start in (fit, fit.update("y ~ x + (1 | g)"), {"sd(g: x)": 3.0, "x": -1.0, "cor(g: Intercept, x)": -1.0}):
        again = fit.refit(start=start)
        assert again.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert again.update("y ~ x + (1 | g)").converged
    if not options:
        assert fit.refit(start=fit).trace.iterations <= 1 < fit.trace.iterations


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"sd(g: X)": 1}}, "no parameter.*'sd.g: x.'"),
        ({"start": {"w": 1}}, "no parameter"),
        ({"fixed": {"sd(g: x)": -1}}, "zero or more"),
        ({"fixed": {"cor(g: Intercept, x)": 1}}, "between -1 and 1"),
        ({"fixed": {"x": np.nan}}, "finite number"),
        ({"fixed": {"theta": -2}}, "cannot have"),
        ({"start": [1, 2]}, "by name"),
        ({"fixed": {"sd(g: x)": 1}, "engine": "pql"}, "only coefficients.*'laplace', 'agq'"),
    ],
)
def test_bad_values(options, words):
    with pytest.raises(gc.ModelError, match=words):
        gc.glmer(SLOPES, draw("negative_binomial"), "negative_binomial", **options)

"""Models with effects in several linear predictors, against Laplace's formula worked out by brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from real_data import rdataset
from scipy import optimize, special, stats
from several_predictors import DATA, OUTCOMES

import glmmcov as gc
from glmmcov.engines.from_estimates import laplace_point, open_problem
from glmmcov.families import FAMILIES
from glmmcov.families.distributional import Distributional
from glmmcov.families.regression import Regression
from glmmcov.likelihood.laplace.restricted import RestrictedPoint


def brute_laplace(log_density, factor, data=DATA):
    """Return the sum over the groups of Laplace's formula, with differences for the curvature."""
    total = 0.0
    steps = 1e-3 * np.eye(factor.shape[1])
    for _, rows in data.groupby("g"):
        columns = {name: rows[name].to_numpy() for name in rows}

        def loss(v, columns=columns):
            return v @ v / 2 - log_density(columns, factor @ v).sum()

        mode = optimize.minimize(loss, np.zeros(len(steps)), method="BFGS", jac="3-point", tol=1e-8).x
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        hessian = np.zeros((len(steps), len(steps)))
        for j, k in np.ndindex(hessian.shape):
            hessian[j, k] = sum(a * b * loss(mode + a * steps[j] + b * steps[k]) for a, b in signs) / 4e-6
        total -= loss(mode) + np.linalg.slogdet(hessian)[1] / 2
    return total


def line(coefficients, x):
    return coefficients.get("Intercept", 0.0) + coefficients.get("x", 0.0) * x


def sds(fit):
    return np.diag([np.sqrt(matrix.iloc[0, 0]) for matrix in fit.varcorr.values()])


def test_random_zeros():
    fit = gc.glmer("zeros ~ x + (1 | g)", DATA, "poisson", ziformula="~ x + (1 | g)")

    def log_density(rows, u):
        extra = special.expit(line(fit.zi_fixef, rows["x"]) + u[1])
        own = stats.poisson.pmf(rows["zeros"], np.exp(line(fit.fixef, rows["x"]) + u[0]))
        return np.log((1 - extra) * own + extra * (rows["zeros"] == 0))

    assert list(fit.varcorr) == ["g", "zi: g"]
    assert fit.loglik == pytest.approx(brute_laplace(log_density, sds(fit)), abs=1e-4)


def test_a_random_dispersion_of_a_gaussian():
    fit = gc.lmer("noisy ~ x + (1 | g)", DATA, dispformula="~ x + (1 | g)", reml=False)

    def log_density(rows, u):
        sd = np.exp(line(fit.disp_fixef, rows["x"]) + u[1])
        return stats.norm.logpdf(rows["noisy"], line(fit.fixef, rows["x"]) + u[0], sd)

    assert fit.loglik == pytest.approx(brute_laplace(log_density, sds(fit)), abs=1e-4)
    assert fit.loglik_method == "laplace"
    scaled = fit.update(data=DATA.assign(noisy=1e4 * DATA["noisy"]))
    assert scaled.loglik == pytest.approx(fit.loglik - len(DATA) * np.log(1e4), abs=1e-4)


def test_a_random_dispersion_alone():
    fit = gc.glmer("spread ~ x", DATA, "nbinom2", dispformula="~ (1 | g)")

    def log_density(rows, u):
        theta = np.exp(fit.disp_fixef["Intercept"] + u[0])
        return stats.nbinom.logpmf(rows["spread"], theta, theta / (theta + np.exp(line(fit.fixef, rows["x"]))))

    assert fit.loglik == pytest.approx(brute_laplace(log_density, sds(fit)), abs=1e-4)


def test_an_ordinal_scale():
    fit = gc.glmer("rank ~ x + (1 | g)", DATA, "ordinal", dispformula="~ x + (1 | g)")
    cuts = np.array([-np.inf, *fit.thresholds, np.inf])

    def log_density(rows, u):
        eta = line(fit.fixef, rows["x"]) + u[0]
        scale = np.exp(line(fit.disp_fixef, rows["x"]) + u[1])
        below, above = (special.expit((cuts[rows["rank"] + k] - eta) / scale) for k in (0, 1))
        return np.log(above - below)

    assert list(fit.disp_fixef.index) == ["x"]
    assert fit.loglik == pytest.approx(brute_laplace(log_density, sds(fit)), abs=1e-4)


def test_the_scale_model_of_the_soup_is_laplaces_where_clmm2s_is_not():
    soup = rdataset("ordinal/soup").assign(g=lambda d: d["RESP"], x=lambda d: 1.0 * (d["PROD"] == "Test"))
    fit = gc.glmer("SURENESS ~ x + (1 | g)", soup, "ordinal", dispformula="~ x")
    cuts = np.array([-np.inf, *fit.thresholds, np.inf])
    slope = fit.fixef["x"]
    log_scale = fit.disp_fixef["x"]

    def log_density(rows, u):
        eta = slope * rows["x"] + u[0]
        scale = np.exp(log_scale * rows["x"])
        below, above = (special.expit((cuts[rows["SURENESS"] + k] - eta) / scale) for k in (-1, 0))
        return np.log(above - below)

    # R's ordinal::clmm2 gives -2673.7051 with nAGQ=1, which is below Laplace's formula at our estimates.
    by_brute_force = brute_laplace(log_density, sds(fit), soup[["g", "x", "SURENESS"]])
    assert_allclose([fit.loglik, by_brute_force], -2672.4218, atol=1e-4, rtol=0)
    # Its quadrature agrees with ours.
    assert fit.refit(engine="agq").loglik == pytest.approx(-2671.87875, abs=1e-3)


def test_the_ordered_beta():
    fit = gc.glmer("lgd ~ x + (1 | g)", DATA, "ordbeta")
    lower, upper = fit.thresholds

    def log_density(rows, u):
        y = rows["lgd"]
        eta = line(fit.fixef, rows["x"]) + u[0]
        shapes = fit.family.phi * special.expit(eta), fit.family.phi * special.expit(-eta)
        between = (special.expit(eta - lower) - special.expit(eta - upper)) * stats.beta.pdf(
            y.clip(1e-9, 1 - 1e-9), *shapes
        )
        return np.log(np.select([y == 0, y == 1], [special.expit(lower - eta), special.expit(eta - upper)], between))

    assert fit.loglik == pytest.approx(brute_laplace(log_density, sds(fit)), abs=1e-4)
    assert_allclose([lower, upper, fit.fixef["x"], np.log(fit.family.phi)], [-1.2, 1.8, 0.5, np.log(8)], atol=0.35)


def test_the_multinomial():
    fit = gc.glmer("cbind(stay, default, prepay) ~ x + (1 | g)", DATA, "multinomial")
    beta = fit.fixef.to_numpy().reshape(2, 2)

    def log_density(rows, u):
        eta = np.column_stack([0 * rows["x"], beta[:, 0] + u + np.outer(rows["x"], beta[:, 1])])
        counts = np.column_stack([rows[name] for name in OUTCOMES])
        return special.gammaln(5) + (counts * special.log_softmax(eta, axis=1) - special.gammaln(counts + 1)).sum(
            axis=1
        )

    assert list(fit.fixef.index) == ["default:Intercept", "default:x", "prepay:Intercept", "prepay:x"]
    assert fit.loglik == pytest.approx(brute_laplace(log_density, np.linalg.cholesky(fit.D)), abs=1e-4)


MODELS = {
    "zeros": ("zeros ~ x + (1 + x | g)", "nbinom2", {"ziformula": "~ x + (1 | g)"}),
    "all three": ("zeros ~ x + (1 | g)", "nbinom1", {"ziformula": "~ (1 | g)", "dispformula": "~ x + (1 | g)"}),
    "fixed only": ("zeros ~ x + (1 | g)", "nbinom2", {"ziformula": "~ x", "dispformula": "~ x"}),
    "ordinal": ("rank ~ x + (1 | g)", "ordinal", {"dispformula": "~ x + (1 | g)"}),
    "multinomial": ("outcome ~ x + (1 + x | g)", "multinomial", {}),
    "held": ("outcome ~ x + f + (1 | g)", "multinomial", {"fixed": {"prepay:x": -0.2}}),
}


@pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning")
@pytest.mark.parametrize("name", MODELS)
def test_gradients_and_hessians_equal_differences(name):
    formula, family, options = MODELS[name]
    fit = gc.glmer(formula, DATA[DATA["g"] < 7], family, max_iterations=2, **options)
    with open_problem(fit._design) as problem:
        plain = laplace_point(problem, fit._estimates)
        step = 1e-4 * np.random.default_rng(0).normal(size=plain.slices.size)
        above, below = plain.moved(step), plain.moved(-step)
        assert plain.gradient @ step == pytest.approx((above.value - below.value) / 2, rel=1e-4, abs=1e-9)
        assert_allclose(plain.hessian @ step, (above.gradient - below.gradient) / 2, rtol=2e-3, atol=2e-6)
        restricted = RestrictedPoint.at(plain)
        above, below = restricted.moved(step), restricted.moved(-step)
        assert restricted.gradient @ step == pytest.approx((above.value - below.value) / 2, rel=1e-4, abs=1e-9)


def vector_family(name, rng):
    """Return a family with all the predictors that it can have, and their values on some rows."""
    if name == "multinomial":
        return FAMILIES[name](labels="abcd"), rng.normal(size=(3, 30))
    base = FAMILIES[name]().with_categories([1, 2, 4, 7])
    roles = ["zi"] * (not base.ordered) + ["disp"] * base.models_dispersion
    regressions = [Regression(role, ("Intercept",), np.zeros(1), np.eye(1), np.eye(2)[0], True) for role in roles]
    eta = rng.uniform(-0.5, 0.5, (1 + len(roles), 30))
    eta[0] = base.link.predictor(rng.uniform(0.3, 0.7, 30))
    return Distributional(base, regressions), eta


@pytest.mark.parametrize("name", FAMILIES)
def test_every_mixed_derivative_equals_differences(name):
    rng = np.random.default_rng(0)
    family, eta = vector_family(name, rng)
    weights = np.full(30, 3.0)
    y = family.draw(weights, eta, rng) / (weights if family.has_trials else 1)
    here = family.partials(y, weights, eta, 4)
    for place, step in enumerate(1e-4 * np.eye(len(eta))[..., None]):
        above, below = (family.partials(y, weights, eta + change, 3) for change in (step, -step))
        for order in range(4):
            for others in {tuple(sorted(index)) for index in np.ndindex(*[len(eta)] * order)}:
                change = (above(*others) - below(*others)) / 2e-4
                assert_allclose(here(place, *others), change, atol=2e-4 * (1 + np.abs(change).max()))


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("zeros", "poisson", {"ziformula": "~ x"}),
        ("zeros", "nbinom2", {"ziformula": "~ x + (1 | g)"}),
        ("rank", "ordinal", {}),
        ("lgd", "ordbeta", {}),
    ],
)
def test_joining_the_familys_parameters_changes_no_result(response, family, options, monkeypatch):
    found = []
    for rows_in_large_cell in (1, 10**6):
        monkeypatch.setattr("glmmcov.likelihood.laplace.problem._ROWS_IN_LARGE_CELL", rows_in_large_cell)
        fit = gc.glmer(f"{response} ~ x + (1 | g)", DATA, family, **options)
        found.append(fit.tidy("random").select_dtypes(float))
    assert_allclose(*found, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("random", ["(1 | half)", "(1 + x | half)"])
def test_leverages_by_cell_equal_those_by_row(random, monkeypatch):
    fit = gc.glmer(f"outcome ~ x + {random}", DATA.assign(half=DATA["g"] % 4), "multinomial", max_iterations=20)
    with open_problem(fit._design) as problem:
        plain = laplace_point(problem, fit._estimates)
        gradients = []
        for strip in (7, 10**6):
            monkeypatch.setattr("glmmcov.likelihood.rows.leverages._STRIP", strip)
            gradients.append(RestrictedPoint.at(plain).gradient)
    assert_allclose(*gradients, atol=1e-9)

"""What is done with a multinomial, and with the parts of a model for zeros or dispersion."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from several_predictors import DATA, OUTCOMES

import glmmcov as gc

COUNTS = "cbind(stay, default, prepay)"
NEW = pd.DataFrame({"x": [-1.0, 0.5], "f": ["a", "c"], "g": [1, 4]})


@pytest.fixture(scope="module")
def fit():
    return gc.glmer(f"{COUNTS} ~ x + f + (1 | g)", DATA, "multinomial")


def test_two_outcomes_are_the_binomial():
    data = DATA[DATA["outcome"] != "prepay"].assign(quarter=DATA["g"])
    formula = "outcome ~ x + f + (1 | quarter)"
    one, other = (gc.glmer(formula, data, family) for family in ("multinomial", "binomial"))
    book = NEW.drop(columns="g")
    results = [
        lambda fit: fit.parameters,
        lambda fit: fit.tidy("random").iloc[:, :4],
        lambda fit: [fit.loglik, fit.aic, fit.icc(), *fit.r2()],
        lambda fit: fit.ranef_se["quarter"],
        lambda fit: fit.residuals(),
        lambda fit: fit.fitted,
        lambda fit: fit.emmeans("f").pairs().table.iloc[:, :2],
        lambda fit: fit.forecast(book, 3).cumulative,
        lambda fit: fit.portfolio(book, count=50, draws=500, seed=1).losses,
        lambda fit: fit.asset_correlation().table.iloc[:, :2],
        lambda fit: fit.backtest(11, draws=200, uncertainty=False).table,
    ]
    for result in results:
        assert_allclose(result(one), result(other), rtol=1e-6)
    for effects in ("conditional", "expected", "zero", "marginal"):
        both = one.predict(effects=effects, se=True)
        assert list(both["estimate"]) == ["stay", "default"]
        assert_allclose(both.xs("default", axis=1, level=1), other.predict(effects=effects, se=True), rtol=1e-5)
    assert one.refit(one.simulate(seed=1)["sim_1"]).converged


def test_the_reference_does_not_matter(fit):
    other = gc.glmer("cbind(prepay, stay, default) ~ x + f + (1 | g)", DATA, "multinomial")
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    for effects in ("conditional", "expected", "marginal", "zero"):
        one, two = (found.predict(NEW, effects, se=True) for found in (fit, other))
        assert_allclose(one, two[one.columns], atol=2e-5)
    assert_allclose(fit.wald_terms(type=3)["statistic"], other.wald_terms(type=3)["statistic"], rtol=1e-3)
    assert fit.overdispersion().statistic == pytest.approx(other.overdispersion().statistic, rel=1e-5)


def test_labels_counts_and_dask_agree(fit):
    long = DATA.melt(["x", "f", "g"], OUTCOMES, "end", "n")
    long["end"] = pd.Categorical(long["end"], OUTCOMES)
    by_labels = gc.glmer("end ~ x + f + (1 | g)", long, "multinomial", weights="n")
    assert_allclose(by_labels.parameters, fit.parameters, atol=1e-5)
    for frame, other in ((long, by_labels), (DATA, fit)):
        on_dask = other.update(data=dd.from_pandas(frame, npartitions=2))
        assert_allclose(on_dask.tidy()[["estimate", "se"]], fit.tidy()[["estimate", "se"]], atol=1e-5)


def test_predictions_and_their_errors_match_draws(fit):
    rng = np.random.default_rng(0)
    x = fit.model_matrix(NEW).to_numpy()[:, :4]

    def chances(beta, effects=0.0):
        eta = beta.reshape(-1, 2, 4) @ x.T + effects
        return special.softmax(np.pad(eta, ((0, 0), (1, 0), (0, 0))), axis=1).mT

    effects = rng.multivariate_normal([0, 0], fit.D, 200_000)[..., None]
    assert_allclose(fit.predict(NEW, "marginal"), chances(fit.fixef.to_numpy(), effects).mean(axis=0), atol=3e-3)
    near = rng.multivariate_normal(fit.fixef, fit.vcov / 1e4, 50_000)
    assert_allclose(fit.predict(NEW, "zero", se=True)["se"], 100 * chances(near).std(axis=0), rtol=0.02)
    assert list(fit.predict(NEW, scale="link")) == ["default", "prepay"]

    drawn = fit.simulate(4000, newdata=NEW.drop(columns="g"), trials=200, seed=1).xs("default", axis=1, level=1) / 200
    ends = fit.predict(NEW, "marginal", interval="prediction", trials=200, level=0.5)
    assert_allclose(
        drawn.quantile([0.25, 0.75], axis=1), [ends["lower", "default"], ends["upper", "default"]], atol=0.02
    )


def test_means_and_tests_by_outcome(fit):
    means = fit.emmeans("f", at={"x": 0.5})
    predicted = fit.predict(NEW.tail(1), "zero", se=True)
    for column in ("estimate", "se", "lower"):
        assert_allclose(means.table.loc["c", column], predicted[column].iloc[0], rtol=1e-5)
    assert len(means.pairs().table) == 9
    assert_allclose(fit.emmeans("f", at={"x": 0.5}, part="prepay").table["se"], means.table["se"].iloc[6:])
    assert fit.wald_terms().loc["f", "df"] == 4
    for kind in (None, 2, 3):
        statistic = fit.wald_terms(kind, part="prepay").loc["x", "statistic"]
        assert statistic == pytest.approx(fit.tidy().loc["prepay:x", "statistic"] ** 2)
    assert fit.wald_test("default:x = prepay:x").estimate == pytest.approx(
        fit.fixef["default:x"] - fit.fixef["prepay:x"]
    )


def test_an_outcome_that_a_level_never_has_is_named():
    data = DATA.assign(outcome=DATA["outcome"].mask((DATA["f"] == "b") & (DATA["outcome"] == "prepay"), "stay"))
    with pytest.warns(gc.GlmmcovWarning, match=r"prepay:f\[T.b\]"):
        fit = gc.glmer("outcome ~ x + f + (1 | g)", data, "multinomial")
    assert list(fit.se.index[np.isinf(fit.se)]) == ["prepay:f[T.b]"]


def test_a_smooth_has_a_copy_for_each_outcome():
    rng = np.random.default_rng(1)
    x = rng.uniform(-2, 2, 400)
    truth = np.column_stack([np.sin(2 * x) - 1, 0.5 * x])
    data = pd.DataFrame(rng.multinomial(20, special.softmax(np.pad(truth, ((0, 0), (1, 0))), axis=1)), columns=OUTCOMES)
    fit = gc.glmer(f"{COUNTS} ~ s(x)", data.assign(x=x), "multinomial")
    assert np.abs(fit.predict(scale="link") - truth).mean().max() < 0.1
    wiggly, straight = (smooth.sd for smooth in fit._estimates.smooths)
    assert wiggly > 5 * straight


def test_wide_and_aliased_columns():
    data = DATA.assign(many=np.arange(len(DATA)) % 40, twice=2 * DATA["x"])
    with pytest.warns(gc.DataWarning, match="'default:twice', 'prepay:twice'"):
        wide = gc.glmer(f"{COUNTS} ~ C(many) + x + twice + (1 | g)", data, "multinomial")
    dummies = pd.get_dummies(data["many"], prefix="d", drop_first=True, dtype=float)
    narrow = gc.glmer(f"{COUNTS} ~ {' + '.join(dummies)} + x + (1 | g)", data.join(dummies), "multinomial")
    assert_allclose(wide.tidy()[["estimate", "se"]], narrow.tidy()[["estimate", "se"]], atol=1e-4)
    assert not wide.emmeans(at={"x": 1, "twice": 0}).table["estimable"].any()
    assert wide.emmeans(at={"x": 1, "twice": 2}).table["estimate"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("formula", "family", "options", "words"),
    [
        (f"{COUNTS} ~ x", "binomial", {}, "family='multinomial'"),
        ("cbind(stay, default, 0 * prepay) ~ x", "multinomial", {}, "is never"),
        ("cbind(stay, stay, prepay) ~ x", "multinomial", {}, "distinct names"),
        ("x ~ f", "multinomial", {}, "2 to 20 outcomes"),
        ("outcome ~ x", "multinomial", {"ziformula": "~ 1"}, "takes no ziformula"),
        ("outcome ~ x + (1 | g, dist=t(5))", "multinomial", {}, "dist= is for"),
        ("noisy ~ x", "gaussian", {"dispformula": "~ (1 | g)", "residual": "cs(1 | g)"}, "fixed effects only"),
    ],
)
def test_what_is_refused(formula, family, options, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.glmer(formula, DATA, family, **options)


@pytest.mark.parametrize(
    ("formula", "family", "part", "scale"),
    [
        ("zeros", "poisson", "zi", "zero"),
        ("noisy", "gaussian", "disp", "dispersion"),
        ("rank", "ordinal", "disp", "dispersion"),
    ],
)
def test_the_means_and_tests_of_a_part(formula, family, part, scale):
    fit = gc.glmer(f"{formula} ~ x + (1 | g)", DATA, family, **{f"{part}formula": "~ x + f + (1 | g)"})
    for effects in ("zero", "marginal"):
        means = fit.emmeans("f", at={"x": 0.5}, part=part, effects=effects).table
        predicted = fit.predict(NEW.tail(1), effects, scale, se=True)
        assert_allclose(means.loc["c", ["estimate", "se"]].astype(float), predicted.iloc[0, :2], rtol=1e-4)
    row = fit.tidy("random").loc[f"{part}: x"]
    for kind in (None, 2, 3):
        statistic = fit.wald_terms(kind, part=part).loc["x", "statistic"]
        assert statistic == pytest.approx((row["estimate"] / row["se"]) ** 2, rel=1e-4)

    effect = fit.ranef[f"{part}: g"].loc[NEW["g"], "Intercept"].to_numpy()
    to_link = special.logit if part == "zi" else np.log
    assert_allclose(to_link(fit.predict(NEW, scale=scale)) - to_link(fit.predict(NEW, "zero", scale)), effect)
    simulated = fit.simulate(6000, newdata=NEW.drop(columns="g"), seed=1)
    error = simulated.std(axis=1) / np.sqrt(6000)
    assert (np.abs(simulated.mean(axis=1) - fit.predict(NEW, "marginal", "mean")) < 4 * error).all()

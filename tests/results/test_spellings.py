"""Results that must not depend on how a model is written, beyond what tests/combinations compares."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from combinations.kinds import plain_case, saved_and_loaded
from combinations.panel import PANEL
from numpy.testing import assert_allclose
from real_data import rdataset

import glmmcov as gc
from glmmcov.inference.replicates.order import replicate_times


def visits(seed=0, subjects=30):
    """Return a balanced design, whose covariance has tied variances under compound symmetry."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), 12)
    visit = np.tile(np.arange(3), 4 * subjects)
    effects = rng.normal(0, 0.7, (subjects, 3)) + rng.normal(0, 0.45, (subjects, 1))
    y = effects[subject, visit] + rng.normal(size=len(subject))
    return pd.DataFrame({"s": subject, "visit": np.take(list("abc"), visit), "y": y})


@pytest.mark.parametrize(
    ("term", "null"),
    [
        ("(0 + visit | s)", "diagonal"),
        ("(1 | visit:s, cov=unstructured)", "compound_symmetry"),
        ("(1 | visit:s, cov=compound_symmetry)", "identity"),
    ],
)
def test_no_check_or_test_moves_with_the_labels_or_the_rows(term, null):
    data = visits()
    renumbered = np.random.default_rng(1).permutation(30)[data["s"]]
    other = data.assign(s=renumbered, visit=data["visit"].map({"a": "z", "b": "k", "c": "m"}))
    fits = [gc.lmer(f"y ~ visit + {term}", rows) for rows in (data, other.sample(frac=1, random_state=2))]

    tests = [fit.test_D(null) for fit in fits]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-3)
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue, abs=1e-3)
    checks = [fit.check().table[["statistic", "pvalue"]] for fit in fits]
    pd.testing.assert_frame_equal(*checks, atol=3e-3)


@pytest.mark.parametrize(
    ("name", "labels", "are_periods"),
    [
        ("fyear", np.arange(30), True),
        ("period_id", np.arange(30), True),
        ("k", np.arange(1990, 2020), True),
        ("k", pd.period_range("2001", periods=30, freq="Q"), True),
        ("k", pd.Categorical(np.arange(30), ordered=True), True),
        ("k", np.arange(30), False),
        ("candidate", np.arange(30), False),
        ("id", np.arange(2001, 2031), False),
        ("Subject", pd.Categorical(np.arange(30), ordered=True), False),
    ],
)
def test_only_what_is_marked_as_time_is_taken_for_it(name, labels, are_periods):
    data = visits()
    model = gc.GLMM(f"y ~ 1 + (0 + visit | {name})", data.assign(**{name: labels[data["s"]]}), "gaussian")
    assert (replicate_times(model._design.terms[0]) is not None) == are_periods


def test_persistence_is_the_ratio_of_restricted_likelihoods():
    free, plain = (gc.lmer(f"y ~ z + (1 | year{serial})", PANEL) for serial in (", serial=ar1", ""))
    found = plain.check().table.loc["persistence", "statistic"]
    assert found == pytest.approx(2 * (free.loglik - plain.loglik), abs=0.01)


@pytest.mark.parametrize("on_dask", [False, True])
def test_checks_of_counts_take_weights_as_repeats(on_dask):
    formula = "cbind(zk, n - zk) ~ x + (1 | year)"
    weighted = gc.glmer(formula, dd.from_pandas(PANEL, 2) if on_dask else PANEL, "binomial", weights="w")
    repeated = gc.glmer(formula, PANEL.loc[PANEL.index.repeat(PANEL["w"])], "binomial")
    found, expected = (fit.check().table.loc[["overdispersion", "excess_zeros"]] for fit in (weighted, repeated))
    assert not found["passed"].any()
    assert_allclose(found["statistic"], expected["statistic"], rtol=1e-4)


@pytest.mark.parametrize(
    ("main", "dotted", "written_out"),
    [
        ("x", "~ . + z", "~ x + z"),
        ("x + f", "~ . - f", "~ x"),
        ("x + z", "~ o + .:w", "~ o + x:w + z:w"),
        ("0 + f", "~ . + x", "~ 0 + f + x"),
        ("x + offset(o)", "~ offset(z) + .", "~ x + offset(z)"),
        (".", "~ .", "~ x + f + z + o + w"),
    ],
)
@pytest.mark.parametrize("role", ["ziformula", "dispformula"])
def test_a_dot_stands_for_the_main_fixed_part(main, dotted, written_out, role):
    data = PANEL[["znb", "year", "x", "f", "z", "o", "w"]]
    designs = [
        gc.GLMM(f"znb ~ {main} + (1 | year)", data, "nbinom2", **{role: text})._design for text in (dotted, written_out)
    ]
    found, expected = (design.submodels[0] for design in designs)
    assert found.names == expected.names
    assert len(found.offsets) == len(expected.offsets)


def test_an_offset_follows_its_columns_on_the_grid():
    """Beside the covariate log(n), an offset only moves that coefficient by one."""
    fits = [gc.glmer(f"c ~ f + log(n) {offset} + (1 | year)", PANEL, "poisson") for offset in ("+ offset(log(n))", "")]
    for ask in (lambda fit: fit.emmeans("f"), lambda fit: fit.emtrends("f", "n")):
        pd.testing.assert_frame_equal(ask(fits[0]).table, ask(fits[1]).table, rtol=1e-4)


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_grid_counts_observations_and_not_rows(on_dask):
    data = PANEL.assign(w=np.where(PANEL["x"] > 0, 4, 1) + 3 * (PANEL["g"] == "a"))
    loans = data.loc[data.index.repeat(data["w"] * data["n"])]
    loans = loans.assign(default=loans.groupby(level=0).cumcount() < loans["k"] * loans["w"])
    expected = gc.glmer("default ~ f + g + x + offset(o)", loans, "binomial").emmeans("f", weights="proportional")
    expected = expected.table[["estimate", "se"]]

    summed = dd.from_pandas(data, 2) if on_dask else data
    fit = gc.glmer("cbind(k, n - k) ~ f + g + x + offset(o)", summed, "binomial", weights="w")
    assert_allclose(fit.emmeans("f", weights="proportional").table[["estimate", "se"]], expected, rtol=1e-5)


@pytest.mark.parametrize("n_days", [20, 400])
@pytest.mark.parametrize("kind", ["timestamps", "dates", "durations"])
def test_a_grid_holds_a_date_at_its_mean(kind, n_days):
    days = np.random.default_rng(0).integers(n_days, size=len(PANEL)) ** 2 // n_days + 18_000
    elapsed = pd.to_timedelta(days, unit="D")
    dates = pd.Timestamp("1970") + elapsed
    column = {"timestamps": dates, "dates": dates.date, "durations": elapsed}[kind]
    data = PANEL.assign(days=days, when=column)
    code = "I(when.dt.total_seconds() / 86400)" if kind == "durations" else "as.numeric(when)"
    fit, plain = (gc.lmer(f"y ~ f * {x} + (1 | year)", data) for x in (code, "days"))

    pd.testing.assert_frame_equal(fit.emmeans("f").table, plain.emmeans("f").table, rtol=1e-6)
    pd.testing.assert_frame_equal(fit.emtrends("f", "when").table, plain.emtrends("f", "days").table, rtol=1e-5)
    if kind != "durations":
        expected = plain.emmeans("f", at={"days": 18_262}).table
        for day in ("2020-01-01", datetime.date(2020, 1, 1)):
            pd.testing.assert_frame_equal(fit.emmeans("f", at={"when": day}).table, expected, rtol=1e-6)
        pd.testing.assert_frame_equal(saved_and_loaded(fit).emmeans("f").table, fit.emmeans("f").table)
    with pytest.raises(gc.ModelError, match="holds d"):
        fit.emmeans("f", at={"when": 3})


def test_an_effect_for_each_row_explains_nothing():
    """The values are those of R's performance 0.10.2."""
    data = rdataset("lme4/cbpp").assign(unit=range(56))
    for term in ("(1 | unit)", "(1 | herd:period)", "(1 | period:herd, cov=identity)"):
        fit = gc.glmer(f"cbind(incidence, size - incidence) ~ C(period) + (1 | herd) + {term}", data, "binomial")
        assert [fit.r2()["conditional"], fit.icc()] == pytest.approx([0.1128, 0.0082], abs=5e-4)


def test_an_obligor_bears_the_effect_of_each_of_its_memberships():
    fit = plain_case("members").fit
    members = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]])
    shared = members @ fit.D.to_numpy() @ members.T
    sd = np.sqrt(np.diag(shared) + np.pi**2 / 3)
    for source in (fit, saved_and_loaded(fit)):
        found = source.asset_correlation().matrix
        assert list(found.index) == ["a + b", "a + c", "b + c"]
        assert_allclose(found, shared / np.outer(sd, sd))


def test_a_saturated_cholesky_residual_is_the_unstructured_one():
    data = rdataset("nlme/Orthodont")
    ages = pd.DataFrame({"k": range(4)}, index=[8, 10, 12, 14])
    saturated = gc.cov.cholesky(ages, ar=np.eye(6), innovation=np.eye(4))  # noqa: F841
    fits = [
        gc.lmer("distance ~ Sex * age", data, residual=text)
        for text in ("(age | Subject, cov=saturated)", "us(age | Subject)")
    ]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-3)
    with pytest.raises(gc.ModelError, match="free scale"):
        gc.lmer("distance ~ Sex", data, residual="(age | Subject, cov=cholesky(ages, innovation='0 + k'))")


@pytest.mark.filterwarnings("error::glmmcov.AssumptionWarning")
def test_a_penalty_says_why_it_leaves_no_errors():
    fit = plain_case("sparse").fit
    for ask in (lambda: fit.tidy("random"), fit.asset_correlation):
        with pytest.warns(gc.AssumptionWarning, match="no errors or intervals"):
            ask()


def test_shares_of_variance_count_the_diagonal_of_k():
    """K and 4K are one model, in which D is a quarter as large."""
    years = np.arange(2000, 2014)
    kinship = pd.DataFrame(0.3 + 0.7 * np.eye(14), years, years)
    scaled = 4 * kinship  # noqa: F841  (the formula names it)
    one = gc.glmer("b ~ x + (1 | year, across=known(kinship))", PANEL, "binomial")
    other = gc.glmer("b ~ x + (1 | year, across=known(scaled))", PANEL, "binomial")
    for source in (other, saved_and_loaded(other)):
        assert_allclose([source.icc(), *source.r2()], [one.icc(), *one.r2()], rtol=1e-4)
        assert_allclose(source.asset_correlation().table, one.asset_correlation().table, rtol=1e-3)


def test_the_jackknife_groups_many_subjects_whatever_their_numbers():
    data = visits(subjects=130).assign(x=np.random.default_rng(0).normal(size=1560))
    other = data.assign(s=np.random.default_rng(1).permutation(130)[data["s"]], x=data["x"] + 5)
    one, two = (gc.lmer("y ~ x + (1 | s)", rows).tidy(method="jackknife").loc["x"] for rows in (data, other))
    assert_allclose(one, two, rtol=1e-4)


def test_the_jackknife_over_rows_is_hc3():
    data = PANEL[:60]
    fit = gc.lmer("y ~ x", data)
    x = fit.model_matrix().to_numpy()
    solve = np.linalg.pinv(x)
    changes = solve * (fit.residuals("response").to_numpy() / (1 - np.diag(x @ solve)))
    expected = np.sqrt(59 * changes.var(axis=1))
    assert_allclose(fit.tidy(method="jackknife")["se"], expected, rtol=1e-5)
    with pytest.raises(gc.ModelError, match="several observations"):
        gc.glmer("b ~ x", data, "binomial", weights="w").tidy(method="jackknife")


@pytest.mark.parametrize("name", ["pql", "2pl", "sparse"])
def test_robust_errors_with_no_likelihood_are_the_jackknifes(name):
    fit = plain_case(name).fit
    robust = fit.tidy(cluster=True)
    assert_allclose(robust["se"], fit.tidy(method="jackknife")["se"])
    assert robust["df"].eq(13).all()


@pytest.mark.parametrize("engine", ["2pl", "fe"])
def test_the_degrees_of_freedom_of_a_two_step_fit_are_free_of_the_coding(engine):
    data = PANEL.assign(f=np.where(PANEL["year"] % 4 == 0, "p", PANEL["f"]), era=PANEL["year"] % 3)
    formula = "cbind(k, n - k) ~ f + C(era) + (1 | year)"
    found = []
    for order in ("pqr", "qrp", "rpq"):
        coded = data.assign(f=pd.Categorical(data["f"], list(order)), era=(data["era"] + order.index("p")) % 3)
        fit = gc.glmer(formula, coded, "binomial", engine=engine)
        found.append([*fit.wald_terms(type=3)["pvalue"], *np.sort(fit.emmeans("f").pairs().table["df"])])
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-3)
    pd.testing.assert_frame_equal(saved_and_loaded(fit).wald_terms(type=3), fit.wald_terms(type=3))

"""A Gaussian model with dispformula= has the errors and degrees of freedom of the same model under residual=."""

import dask.dataframe as dd
import pytest
from combinations.kinds import saved_and_loaded
from combinations.panel import PANEL, ROWS
from numpy.testing import assert_allclose
from real_data import rdataset
from scipy import stats

import glmmcov as gc

DATA = PANEL.iloc[::2].assign(y=lambda data: data["y"] * (1 + (data["g"] == "a")))


def test_two_groups_are_welchs_test():
    data = rdataset("datasets/warpbreaks").query("wool == 'B' and tension != 'M'")
    welch = stats.ttest_ind(*(group["breaks"] for _, group in data.groupby("tension")), equal_var=False)
    found = gc.lmer("breaks ~ tension", data, dispformula="~ tension").tidy().iloc[1]
    assert_allclose(found[["pvalue", "df"]], [welch.pvalue, welch.df], rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | year) + (1 | firm)", {}),
        ("(1 + x | firm)", {"weights": "w"}),
        ("(1 | year)", {"reml": False}),
        ("C(cell % 40) + (1 | year)", {"fixed": {"x": 0.5}}),
    ],
)
def test_both_spellings_agree(terms, options):
    formula = f"y ~ x + z + f + {terms}"
    ours = gc.lmer(formula, DATA, dispformula="~ g", **options)
    other = gc.lmer(formula, DATA, residual="diag(g | cell)", **options)
    for df in ("satterthwaite", "kenward_roger") if ours.reml else (None,):
        assert_allclose(ours.tidy(df=df), other.tidy(df=df), rtol=2e-3, atol=1e-5)
        assert_allclose(ours.wald_terms(type=3, df=df).loc["f"], other.wald_terms(type=3, df=df).loc["f"], rtol=2e-3)
    assert_allclose(ours.predict(DATA[:3], se=True), other.predict(DATA[:3], se=True), rtol=2e-3, atol=1e-5)


def test_the_degrees_of_freedom_need_no_rows_in_memory():
    formula = "y ~ x + z + (1 | year)"
    fit = gc.lmer(formula, DATA, dispformula="~ g + x")
    for other in (saved_and_loaded(fit), gc.lmer(formula, dd.from_pandas(DATA, 2), dispformula="~ g + x")):
        assert_allclose(other.tidy(df="kenward_roger"), fit.tidy(df="kenward_roger"), rtol=1e-3)
    lazy = fit.predict(dd.from_pandas(ROWS, 1), "zero", se=True).compute()
    assert_allclose(lazy, fit.predict(ROWS, "zero", se=True))


@pytest.mark.parametrize("kind", [2, 3])
def test_the_tests_of_terms_are_free_of_the_reference_levels(kind):
    recoded = DATA.assign(f=DATA["f"].map({"p": "w", "q": "v", "r": "u"}), g=DATA["g"].replace({"a": "z"}))
    one, other = (gc.lmer("y ~ f * g + (1 | year)", data, dispformula="~ f") for data in (DATA, recoded))
    assert_allclose(one.wald_terms(type=kind), other.wald_terms(type=kind), rtol=1e-4)

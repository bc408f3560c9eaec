"""Which models `anova` takes as nested, and the spellings of a structure that `test_D` reads."""

import numpy as np
import pandas as pd
import pytest
from relatives import grid_borders
from simulated import simulate

import glmmcov as gc
from glmmcov.inference.covariance_tests.nesting import why_not_nested

DATA = simulate("gaussian", "identity")
LEVELS = np.unique(DATA["g"])
PLACES = pd.DataFrame(np.random.default_rng(0).random((len(LEVELS), 2)), LEVELS)
KINSHIP = pd.DataFrame(0.6 ** np.abs(LEVELS[:, None] - LEVELS), LEVELS, LEVELS)
MAP = grid_borders(int(np.sqrt(LEVELS.max())) + 1)
OTHER_MAP = MAP.max(axis=None) - MAP.iloc[3:]


def reason(smaller, larger):
    shuffled = DATA.sample(frac=1, random_state=0)
    return why_not_nested(gc.GLMM(f"y ~ {smaller}", DATA)._design, gc.GLMM(f"y ~ {larger}", shuffled)._design)


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        ("x", "poly(x, 2) + (1 | g)"),
        ("I(x + z) + (1 | g)", "x + z + (1 | g)"),
        ("offset(2 * x) + (1 | g)", "x + (1 | g)"),
        ("0 + a + (1 | g)", "a * x + (1 | g)"),
        ("(1 | g) + (0 + x | g)", "(x | g)"),
        ("(1 | g) + (1 | a:g)", "(1 | a:g, cov=compound_symmetry)"),
        ("(1 | a:g)", "(0 + a | g)"),
        ("(1 | a:g, cov=compound_symmetry(hom=True))", "(1 | g) + (1 | a:g, cov=diagonal)"),
        ("(1 | a:g, cov=identity)", "(1 | a:g, cov=factors(1))"),
        ("(1 | g)", "(1 | g, serial=ar1)"),
        ("(1 | g, serial=ar1)", "(1 | g, serial=ar(2))"),
        ("(1 | g)", "(1 | g, across=car(MAP))"),
        ("(1 | a:g)", "(1 | a:g, cov=diagonal, across=car(MAP))"),
        ("(1 | g, across=car(MAP))", "(x | g, across=car(MAP))"),
        ("(1 | g)", "(1 | g, across=exponential(PLACES))"),
        ("(1 | g)", "(1 | g) + (1 | g, across=known(KINSHIP))"),
        ("(1 | g, across=known(KINSHIP))", "(1 | g, serial=ar1)"),
        ("(1 | g)", "(1 | g, dist=mixture(0.2))"),
    ],
)
def test_nested(smaller, larger):
    assert reason(smaller, larger) is None


@pytest.mark.parametrize(
    ("smaller", "larger", "words"),
    [
        ("x + (1 | g)", "z + a + (1 | g)", "'x'"),
        ("offset(x) + (1 | g)", "z + (1 | g)", "offset"),
        ("(1 | g)", "x + (1 | h)", "(1 | g)"),
        ("(1 | g)", "(1 | a:g, cov=diagonal)", "(1 | g)"),
        ("(x | g)", "a + (x || g)", "does not contain"),
        ("(1 | a:g, cov=compound_symmetry(hom=True))", "(1 | a:g, cov=diagonal)", "does not contain"),
        ("(1 | g, serial=ar1)", "(1 + x | g)", "serial="),
        ("(1 | g, serial=ar(2))", "a + (1 | g, serial=ar1)", "serial="),
        ("(1 | g, across=car(MAP))", "x + (1 | g, across=car(OTHER_MAP))", "across="),
        ("(1 | g, across=car(MAP))", "x + (1 | g, across=exponential(PLACES))", "across="),
        ("(1 | g)", "x + (1 | g, across=known(KINSHIP))", "cannot be related"),
        ("(1 | g)", "(x | g, across=known(KINSHIP))", "cannot give"),
        ("(1 | g)", "x + (1 | g, dist=t(5))", "cannot be normal"),
    ],
)
def test_not_nested(smaller, larger, words):
    assert words in reason(smaller, larger)


@pytest.mark.parametrize("role", ["ziformula", "dispformula"])
@pytest.mark.parametrize(
    ("smaller", "larger", "nested"),
    [
        (None, "~ a", True),
        (None, "~ 0 + x", False),
        ("~ x", "~ poly(x, 2)", True),
        ("~ 0 + a", "~ a + z", True),
        ("~ offset(z)", "~ z", True),
        ("~ z", "~ a", False),
        ("~ offset(z)", "~ x", False),
        ("~ z", None, False),
    ],
)
def test_the_other_predictors_must_be_nested_too(role, smaller, larger, nested):
    data = DATA.assign(y=np.abs(DATA["y"]).round())
    inner = gc.GLMM("y ~ 1 + (1 | g)", data, "nbinom2", **{role: smaller})
    outer = gc.GLMM("y ~ a + (1 | g)", data.iloc[::-1], "nbinom2", **{role: larger})
    assert (why_not_nested(inner._design, outer._design) is None) == nested


def test_variances_by_time_are_a_dispformula():
    data = DATA.assign(row=range(len(DATA)))
    options = [{"dispformula": "~ a"}, {"residual": "diag(a | row)"}, {"dispformula": "~ x + z"}]
    by_a, by_time, by_others = (gc.GLMM("y ~ 1", data, **given)._design for given in options)
    assert why_not_nested(by_a, by_time) is None
    assert why_not_nested(by_time, by_a) is None
    assert why_not_nested(by_others, by_time)
    assert why_not_nested(by_time, by_others)


@pytest.mark.parametrize(
    ("smaller", "held_by_smaller", "held_by_larger", "nested"),
    [
        ("x", {"x": 0.5}, {}, True),
        ("x", {"x": 0.5}, {"x": 0.5}, True),
        ("offset(x / 2)", {}, {"x": 0.5}, True),
        ("x + a", {"a[T.q]": 0, "a[T.r]": 0}, {}, True),
        ("1", {}, {"x": 0.0}, True),
        ("x", {"sigma": 1.0}, {"sigma": 1.0}, True),
        ("x", {"x": 0.0}, {"x": 0.5}, False),
        ("x", {}, {"x": 0.5}, False),
        ("1", {}, {"x": 0.5}, False),
        ("x", {}, {"sigma": 1.0}, False),
        ("x", {"sd(g: Intercept)": 0.3}, {"sd(g: Intercept)": 0.6}, False),
    ],
)
def test_held_values_are_part_of_a_model(smaller, held_by_smaller, held_by_larger, nested):
    inner = gc.lmer(f"y ~ {smaller} + (1 | g)", DATA, fixed=held_by_smaller)
    outer = gc.lmer("y ~ x * z + (1 | g)", DATA, fixed=held_by_larger)
    assert (why_not_nested(inner._design, outer._design) is None) == nested


def test_an_ordinal_model_has_a_constant_in_its_thresholds():
    data = DATA.assign(y=np.digitize(DATA["y"], [0, 1]))
    inner, outer = (gc.GLMM(f"y ~ {fixed}", data, "ordinal")._design for fixed in ("I(x + 1)", "x + z"))
    assert why_not_nested(inner, outer) is None


def test_anova_says_so_and_gives_no_pvalue():
    fits = [gc.lmer(f"y ~ {fixed} + (1 | g)", DATA) for fixed in ("z", "x + a")]
    with pytest.warns(gc.ConvergenceWarning, match="not nested: the larger lacks 'z'"):
        assert gc.anova(*fits)["pvalue"].isna().all()


def test_a_null_as_a_formula_spells_it():
    fit = gc.lmer("y ~ x + (1 | a:g, cov=unstructured)", DATA)
    matrix = pd.DataFrame(np.eye(3) + 0.5, fit.D.index, fit.D.index)
    spellings = {"compound_symmetry(hom=TRUE)": gc.cov.compound_symmetry(hom=True), "diag": gc.cov.diagonal}
    for text, structure in (spellings | {"known(matrix)": gc.cov.known(matrix)}).items():
        assert fit.test_D(text).statistic == fit.test_D(structure).statistic
    assert fit.test_D("cs(hom=True)", method="lrt").df == 4
    with pytest.raises(gc.ModelError, match="Did you mean 'diagonal'"):
        fit.test_D("diagnal(hom=True)")

"""Which models `anova` takes as nested, and the spellings of a structure that `test_D` reads."""

import numpy as np
import pandas as pd
import pytest
from simulated import simulate

import glmmcov as gc
from glmmcov.inference.covariance_tests.nesting import why_not_nested

DATA = simulate("gaussian", "identity")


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
        ("(1 | g)", "x + (1 | g, dist=t(5))", "cannot be normal"),
    ],
)
def test_not_nested(smaller, larger, words):
    assert words in reason(smaller, larger)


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

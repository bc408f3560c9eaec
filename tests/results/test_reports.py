"""Reports of many groups with long names fit a terminal, and show each parameter once."""

import ast
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from many_groups import FORMULA, cohorts, names
from numpy.testing import assert_allclose
from simulated import simulate

import glmmcov as gc
from glmmcov.results.report import Summary, Table, triangle


def fitted(structure, count=20, fixed="1"):
    return gc.glmer(FORMULA.format(fixed, structure), cohorts(count), "binomial")


def titled(report, start):
    (table,) = [table for table in report.summary().tables if table.title.startswith(start)]
    return table


def width(result):
    return max(map(len, str(result).splitlines()))


@pytest.fixture(scope="module")
def exchangeable():
    return fitted("compound_symmetry", fixed="0 + sector")


@pytest.fixture(scope="module")
def unstructured():
    return fitted("unstructured", 8)


@given(st.integers(2, 40), st.integers(1, 80))
def test_text_holds_every_correlation_under_its_columns_number(size, length):
    matrix = np.random.default_rng(size).uniform(-1, 1, (size, size)).round(2)
    text, found = triangle("Title", ["x" * length] * size, matrix).text(), {}
    for block in text.removeprefix("Title:\n").split("\n\n"):
        head, *lines = block.splitlines()
        columns = {match.end(): int(match[0]) for match in re.finditer(r"\d+", head)}
        for line in lines:
            found |= {
                (int(line.split(".")[0]), columns[x.end()]): float(x[0]) for x in re.finditer(r"-?\d\.\d\d", line)
            }
    assert found == {(i + 1, j + 1): matrix[i, j] for i in range(size) for j in range(i)}
    assert width(text) <= 100


@given(st.integers(1, 2), st.integers(0, 25), st.integers(1, 40))
def test_a_wide_table_loses_no_word(labels, columns, words):
    label = " ".join(f"w{k}" for k in range(words))
    row = [label] * labels + [f"{k}.12345" for k in range(columns)]
    text = Table("Title", [""] * labels + ["head"] * columns, [row], labels).text()
    assert set(text.split()) >= set(" ".join(row).split())
    assert width(text) <= 100


@given(st.integers(1, 40), st.sampled_from(["x", "C(f, Treatment('a b'))", '`it\'s "so"`']))
def test_advice_can_be_pasted(count, term):
    formula = " + ".join([term] * count) + " + (1 | sector:year, cov=unstructured)"
    note = f"{'Something is wrong. ' * 5}Try fit.update({formula!r}, engine='qmc')"
    text = Summary("Title", (), (Table("", ["a"], [["b"]]),), (note,)).to_text()
    assert ast.parse(text[text.index("fit.update") :]).body[0].value.args[0].value == formula
    assert width(text) <= 100


def test_a_large_unstructured_matrix_is_numbered_and_shaded(unstructured, tmp_path):
    table, expected = titled(unstructured, "Correlations"), unstructured.correlation["sector:year"].to_numpy()
    shown = [float(cell) for row in table.rows for cell in row[1:] if cell]
    assert_allclose(shown, expected[np.tril_indices(8, -1)], atol=0.00501)
    assert all(f"{k + 1}. {name}" in str(unstructured) for k, name in enumerate(names(8)))
    assert unstructured._repr_html_().count("background:rgba") == 28
    assert width(unstructured) <= 100
    unstructured.save(tmp_path / "fit.glmmcov")
    assert gc.load(tmp_path / "fit.glmmcov")._repr_html_() == unstructured._repr_html_()


def test_a_structure_shows_its_own_parameters(exchangeable):
    correlation = f"{exchangeable.correlation['sector:year'].iloc[0, 1]:.3f}"
    assert f"correlation {correlation}" in str(exchangeable)
    assert "Corr" not in str(exchangeable)
    assert "each of 20" in str(fitted("compound_symmetry(hom=True)"))
    lags = gc.glmer("cbind(d, n - d) ~ (1 | year:sector, cov=toeplitz(hom=True))", cohorts(20, 8), "binomial")
    shown = [float(row[1]) for row in titled(lags, "Structure").rows]
    assert_allclose(shown, lags.correlation["year:sector"].iloc[0, 1:], atol=0.000501)


def test_a_rank_that_was_asked_for_is_no_singular_fit():
    fit = fitted("factors(2, unique=False)", 8)
    assert_allclose(np.array(titled(fit, "Random").rows)[:, 3:].astype(float), fit.loadings, atol=0.000501)
    ones = pd.DataFrame(1.0, names(8), names(8))
    model = gc.GLMM(fit.formula, cohorts(8), "binomial")
    compared = model.compare(cov={"rank 1": "factors(1, unique=False)", "given": gc.cov.known(ones)})
    assert "Singular" not in str(fit) + str(compared.fits["given"])
    assert "full rank" not in str(compared)
    assert "Singular fit" in str(fit.update(data=cohorts(8).assign(d=lambda x: 20 + x["year"] % 4 * 30)))


def test_compare_leads_with_the_fit_and_repeats_nothing():
    comparison = gc.GLMM(FORMULA.format(1, "compound_symmetry"), cohorts(20), "binomial").compare(["laplace", "pql"])
    assert [row[0].split()[0] for row in comparison.summary().tables[0].rows] == ["logLik", "Seconds", "Converged"]
    (row,) = [row for row in titled(comparison, "Other").rows if row[0].startswith("cor(")]
    assert float(row[1]) == pytest.approx(comparison.fits["laplace"].correlation["sector:year"].iloc[0, 1], abs=0.001)
    assert len(comparison.table.loc["random"]) == 20 + 190
    assert "only in .table" in str(comparison)
    assert width(comparison) <= 100


@pytest.mark.parametrize(
    ("structure", "count", "note"),
    [
        ("unstructured", 7, "Left out: 21 correlations"),
        ("identity", 1, "only in .table"),
        ("factors(1)", 14, "only in .table"),
        ("compound_symmetry(hom=True)", 2, "only in .table"),
    ],
)
def test_compare_says_what_it_leaves_out(structure, count, note):
    comparison = gc.GLMM(FORMULA.format(1, structure), cohorts(7), "binomial").compare(["laplace"])
    assert len(titled(comparison, "Other").rows) == count
    assert note in str(comparison)


def test_anova_is_a_report_and_a_frame():
    fits = [fitted(structure) for structure in ("identity", "compound_symmetry(hom=True)")]
    fits.append(fits[1].update(". ~ . + x"))
    table = gc.anova(*fits)
    differences = [row[1] for row in table.summary().tables[1].rows]
    assert differences[0].endswith("cov=identity") and differences[2].startswith("x, cov=compound")
    assert "&lt;2e-16" in table._repr_html_() and "NaN" not in str(table)
    assert isinstance(table, pd.DataFrame) and type(table[["aic"]]) is pd.DataFrame
    assert table.loc[fits[0].formula, "loglik"] == fits[0].loglik
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    table["mine"] = "edited"
    assert "edited" in str(table)


def test_no_pvalue_is_zero(exchangeable):
    huge = gc.glmer("cbind(d, n - d) ~ x + (1 | year)", cohorts(20).eval("d = 100 * d").assign(n=50_000), "binomial")
    for result in (huge.wald_test("x"), huge.overdispersion(), huge.test_D("zero", method="lrt")):
        assert result.pvalue == 0 and "p < 2e-16" in str(result)
    assert "<2e-16" in str(huge.wald_terms()) and "&lt;2e-16" in huge.wald_terms()._repr_html_()


def test_every_report_fits_a_terminal(exchangeable):
    book, means = cohorts(20).query("year == 2011").drop(columns="year"), exchangeable.emmeans("sector")
    scenarios = {name: gc.Scenario(given={name: 2}) for name in names(2)}
    reports = [exchangeable, exchangeable.check(), means, means.pairs(), exchangeable.network()]
    reports += [exchangeable.asset_correlation(), exchangeable.backtest(2011, draws=100)]
    reports += [exchangeable.forecast(book, 3, scenarios, count="n")]
    assert max(map(width, reports)) <= 100


def test_many_visits_have_a_matrix_of_their_own():
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(480), 8)
    data = pd.DataFrame({"s": subject, "visit": visit, "y": rng.normal(size=480) + rng.normal(size=60)[subject]})
    fit = gc.lmer("y ~ 1", data, residual="us(visit | s)")
    last = list(map(float, titled(fit, "Residual correlation").rows[-1][1:]))
    assert_allclose(last, fit.residual_correlation.iloc[-1, :-1], atol=0.00501)


@pytest.mark.parametrize(
    ("name", "title", "label"),
    [
        ("x", "Fixed effects", "x"),
        ("zi: x", "Zero-inflation", "x"),
        ("disp: x", "Dispersion", "x"),
        ("a:g: ar: Intercept", "Autoregressive", "Intercept"),
    ],
)
def test_a_coefficient_that_is_held_has_no_test(name, title, label):
    data = simulate("negative_binomial", "log", level=1.0)
    data.loc[::4, "y"] = 0
    formula = "y ~ x + (1 | a:g, cov=cholesky(['p', 'q', 'r']))"
    fit = gc.glmer(formula, data, "nbinom2", ziformula="~ x", dispformula="~ x", fixed={name: 0.2})
    ((estimate, se, *test),) = [row[1:] for row in titled(fit, title).rows if row[0] == label]
    assert (float(estimate), float(se)) == (0.2, 0.0)
    assert set(test) == {""}

"""Figures hold the fit's numbers, and users' labels stay text in every format."""

import io
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from simulated import cells

import glmmcov as gc

LABELS = ["_a $\\oops$", "<b>&50%|#", "[*x*]^{~}"]


@pytest.fixture(scope="module")
def model():
    data = cells(0.2 * np.eye(3) + 0.2, 12, 10, "logit").assign(a=lambda d: np.array(LABELS)[d["a"]])
    return gc.GLMM("y ~ x + a + (1 | a:g, cov=unstructured)", data, "binomial")


def drawn(result, *arguments, **options):
    ax = Figure().subplots()
    assert result.plot(*arguments, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)  # which would fail on a label read as mathematics
    return ax


def test_the_figures_hold_the_fits_numbers(model):
    fit = model.fit()
    modes = fit.ranef["a:g"]
    assert_allclose(drawn(fit).images[0].get_array(), fit.D)
    assert_allclose(np.diag(drawn(fit, "correlation").images[0].get_array()), 1)
    over_time = drawn(fit, "effects")
    assert_allclose([line.get_ydata() for line in over_time.lines[:3]], modes.T)
    assert len(over_time.get_legend().get_texts()) == len(over_time.collections) == 3
    assert_allclose(drawn(fit, "caterpillar").lines[0].get_xdata(), np.sort(modes, axis=None))
    assert_allclose(drawn(fit, "caterpillar", effects=LABELS[1]).lines[0].get_xdata(), np.sort(modes[LABELS[1]]))
    residuals = np.sort(fit.residuals("quantile", seed=0))
    assert_allclose(np.sort(drawn(fit, "residuals").lines[0].get_ydata()), residuals)
    assert_allclose(drawn(fit, "qq").lines[0].get_ydata(), residuals)


def test_the_comparison_is_drawn_in_standard_errors(model):
    comparison = model.compare(["laplace", "pql", "em"])
    first, second = comparison.fits.values()
    assert_allclose(
        drawn(comparison).containers[1][0].get_xdata().astype(float), (second.fixef - first.fixef) / first.se
    )


@pytest.mark.parametrize(("options", "words"), [({"kind": "heat"}, "'D'"), ({"effects": "x"}, "Unknown effect")])
def test_bad_requests(model, options, words):
    with pytest.raises(gc.ModelError, match=words):
        model.fit().plot(**options)


def test_labels_stay_text(model):
    summary = model.fit().summary()
    latex, markdown = summary.to_latex(), summary.to_markdown()
    assert r"\_a \$\textbackslash{}oops\$" in latex
    assert r"\textless{}b\textgreater{}\&50\%\textbar{}\#" in latex
    assert not re.search(r"(?<!\\)[$%#_^~]", latex)
    assert r"&lt;b&gt;&amp;50%\|\#" in markdown
    assert r"\[\*x\*\]" in markdown
    for table in re.findall(r"(?:^\|.*\n)+", markdown, re.MULTILINE):
        assert len({len(re.findall(r"(?<!\\)\|", line)) for line in table.splitlines()}) == 1

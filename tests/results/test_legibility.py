"""With forty groups and long names, a figure keeps its size, and its labels can be read and told apart."""

from itertools import pairwise

import matplotlib
import pytest
from hypothesis import given
from hypothesis import strategies as st
from many_groups import FORMULA, cohorts, names
from matplotlib import pyplot

import glmmcov as gc
from glmmcov.plots.axes import shortened

FIGURES = {
    "correlation": lambda model, fit: fit.plot("correlation"),
    "few": lambda model, fit: fit.plot("D", effects=names(5)),
    "effects": lambda model, fit: fit.plot("effects", effects=names(8)),
    "caterpillar": lambda model, fit: fit.plot("caterpillar", effects=names(4)),
    "network": lambda model, fit: fit.network().plot(),
    "engines": lambda model, fit: model.compare(["laplace", "2pl"]).plot(),
    "means": lambda model, fit: fit.emmeans("kind", by="sector").plot(),
    "pairs": lambda model, fit: fit.emmeans("sector").pairs("bonferroni").plot(),
    "curves": lambda model, fit: fit.emmeans("x", by="sector", at={"x": [-1.0, 0.0, 1.0]}).plot(),
    "forecast": lambda model, fit: fit.forecast(
        cohorts(40, 1).drop(columns="year"), 4, {name: {"x": k} for k, name in enumerate(names(12))}
    ).plot(),
}


@pytest.fixture(scope="module")
def fitted():
    matplotlib.use("agg")
    model = gc.GLMM(FORMULA.format("sector + kind + x", "compound_symmetry(hom=True)"), cohorts(40, 6), "binomial")
    yield model, model.fit()
    pyplot.close("all")


@pytest.mark.filterwarnings("error::UserWarning")  # as matplotlib gives when its layout collapses
@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_is_legible(fitted, name):
    ax = FIGURES[name](*fitted)
    ax.figure.draw_without_rendering()
    page, legend = ax.figure.bbox, ax.get_legend()
    assert ax.bbox.width > 0.35 * page.width and ax.bbox.height > 0.5 * page.height
    rows = [text for text in ax.get_yticklabels() if ax.axison and "…" in text.get_text()]
    for texts in (rows, legend.get_texts() if legend else [], [x for x in ax.texts if "…" in x.get_text()], [ax.title]):
        assert len({text.get_text() for text in texts}) == len(texts)
        for text in (text for text in texts if text.get_text()):
            assert text.get_fontsize() >= 8
            assert all(page.padded(1).contains(*corner) for corner in text.get_window_extent().corners()), text
    assert not any(a.overlaps(b) for a, b in pairwise(text.get_window_extent() for text in rows))
    if name == "network":
        assert ax.bbox.width / ax.get_xlim()[1] > 0.45 * page.width  # the circle's diameter


@given(st.lists(st.tuples(st.integers(0, 60), st.sampled_from("abc"), st.integers(0, 60))), st.integers(8, 40))
def test_shortened_labels_stay_distinct(shapes, most):
    labels = ["x" * before + mark + "y" * after for before, mark, after in shapes]
    found = shortened(labels, most)
    assert len(set(found)) == len(set(labels)) == len(set(zip(found, labels, strict=True)))
    assert all(len(label) <= most for label in found)

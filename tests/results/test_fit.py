"""The Fit object and its summary."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from simulated import simulate

import glmmcov as gc


def test_a_fit_cannot_be_changed(book_fit):
    before = str(book_fit)
    for name in ("loglik", "fixef", "_estimates", "anything"):
        with pytest.raises(AttributeError):
            setattr(book_fit, name, 0)
    for table in (book_fit.fixef, book_fit.vcov, book_fit.D, book_fit.tidy(), *book_fit.ranef.values()):
        table.iloc[0] = 99.0
        table.index.name = "changed"
    book_fit.varcorr.clear()
    assert str(book_fit) == before
    assert book_fit.D.index.name == "industry"
    assert 99 not in book_fit.ranef["industry:quarter"].to_numpy()


def test_the_summary_reads_as_lme4s(sleep_fit):
    lines = [" ".join(line.split()) for line in str(sleep_fit.summary()).splitlines()]
    for expected in (
        "Linear mixed model fit by REML",
        "Number of obs: 180; groups: Subject, 18",
        "Groups Name Variance Std.Dev. Corr",
        "Days 35.07 5.922 0.07",
        "Residual 654.94 25.592",
        "Estimate Std. Error df t value Pr(>|t|)",
        "Days 10.47 1.546 17.0 6.77 3.26e-06 ***",
    ):
        assert expected in lines


def test_the_summary_shows_d_by_group_name(book_fit):
    row = next(line.split() for line in repr(book_fit).splitlines() if line.split()[:1] == ["retail"])
    expected = [book_fit.D.loc["retail", "retail"], np.sqrt(book_fit.D.loc["retail", "retail"])]
    expected += list(book_fit.correlation["industry:quarter"].loc["retail"][:3])
    assert list(map(float, row[1:])) == pytest.approx(expected, abs=0.005)


def test_labels_stay_text():
    nasty = {"p": "<script>alert(1)</script>", "q": "R&D\n", "r": '"><img src=x>'}
    data = simulate("poisson", "log").replace(nasty).rename(columns={"x": "<i>", "g": "<u>"})
    data.loc[0, "<i>"] = np.nan
    fit = gc.glmer("y ~ `<i>` + b + (1 | a:`<u>`, cov=unstructured)", data, "poisson")
    tags, texts = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(fit._repr_html_())
    assert tags == {"div", "p", "b", "table", "thead", "tbody", "tr", "th", "td"}
    assert {*nasty.values(), "<i>", "a:<u>"} <= set(texts)
    assert "R&D\\n" in str(fit)


def test_a_large_d_is_summarised_briefly():
    loans, _ = gc.datasets.make_credit(40_000, industries=200, quarters=6)
    text = str(gc.glmer("default ~ 1 + (1 | industry:quarter, cov=identity)", loans, "binomial"))
    assert max(map(len, text.splitlines())) <= 100
    assert "fit.varcorr" in text


def test_the_trace(book_fit):
    trace = book_fit.trace
    assert book_fit.engine == book_fit.loglik_method == "laplace"
    assert 0 < trace.iterations < trace.passes
    assert trace.seconds > 0
    assert trace.gradient < 1e-4


def test_models_and_fits_pickle():
    data = simulate("poisson", "log")
    model = gc.GLMM("y ~ np.tanh(x) + C(a, Sum) + poly(z, 2) + (1 | g)", data, "poisson")
    fit = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model)).fit()))
    pd.testing.assert_series_equal(fit.predict(data), model.fit().predict(data))


def test_update_keeps_what_is_not_changed():
    data = simulate()
    fit = gc.glmer("y ~ x + (1 | g)", data, "binomial", link="probit", weights=data["w"], engine="agq", points=3)
    direct = gc.glmer("y ~ x + z + (1 | g)", data, "binomial", link="probit", weights="w", engine="agq", points=3)
    assert fit.update(". ~ . + z").loglik == direct.loglik
    assert fit.update(link="logit").family.link.name == "logit"
    with pytest.raises(gc.ModelError, match="weights="):
        fit.update(data=data[::-1])


def test_make_credit():
    loans, truth = gc.datasets.make_credit(5000, industries=8, quarters=5, seed=2)
    pd.testing.assert_frame_equal(loans, gc.datasets.make_credit(5000, industries=8, quarters=5, seed=2)[0])
    assert (len(loans), truth.D.shape, truth.ranef.shape) == (5000, (8, 8), (5, 8))
    assert np.linalg.eigvalsh(truth.D)[0] > 0
    with pytest.raises(gc.ModelError, match="positive semi-definite"):
        gc.datasets.make_credit(industries=2, D=[[1, 2], [2, 1]])

"""Each fault gets one of our errors, which names the cause, before any fitting."""

import numpy as np
import pandas as pd
import pytest
from simulated import simulate

import glmmcov as gc

DATA = simulate("poisson", "log").assign(leverage=lambda d: d["x"], one="same", empty=np.nan, row=lambda d: d.index)


def with_value(column, value):
    data = DATA.astype({column: float})
    data.loc[5, column] = value
    return data


@pytest.mark.parametrize(
    ("formula", "changes", "words"),
    [
        ("y ~ levrage + (1 | g)", {}, ["'levrage'", "Did you mean 'leverage'"]),
        ("y ~ log(levrage) + (1 | g)", {}, ["'levrage'", "Did you mean 'leverage'"]),
        ("y ~ x + (1 | G)", {}, ["'G'", "Did you mean 'g'"]),
        ("Y ~ x + (1 | g)", {}, ["'Y'"]),
        ("y ~ x + (1 | g)", {"weights": "ww"}, ["'ww'", "Did you mean 'w'"]),
        ("y ~ x", {"data": {"y;x": ["1;2"]}}, ["'y;x'", "separator"]),
        ("y ~ lgo(x) + (1 | g)", {}, ["function 'lgo'"]),
        ("y ~ x + (1 | g)", {"family": "poison"}, ["'poison'", "Did you mean 'poisson'"]),
        ("y ~ x + (1 | g)", {"link": "logit"}, ["poisson link 'logit'", "'log'"]),
        ("y ~ x + (1 | g)", {"family": gc.families.Binomial("probit"), "link": "logit"}, ["contradicts"]),
        ("y ~ x + (1 | a:g, cov=unstructred)", {}, ["'unstructred'", "Did you mean 'unstructured'"]),
        ("y ~ x + (1 | a:g, cov=DATA)", {}, ["DataFrame"]),
        ("y ~ x + (0 | g)", {}, ["no effects"]),
        ("y ~ x + (1 | g)", {"family": "binomial"}, ["'y'", "between 0 and 1", "cbind"]),
        ("y ~ x + (1 | g)", {"family": "gamma"}, ["'y'", "positive"]),
        ("y ~ x + (1 | g)", {"data": with_value("y", -1)}, ["'y' is -1 in row 5"]),
        ("y ~ x + (1 | g)", {"data": with_value("y", 0.5)}, ["'y' is 0.5 in row 5", "count"]),
        ("a ~ x + (1 | g)", {"family": "binomial"}, ["'a' has 3"]),
        ("a ~ x + (1 | g)", {}, ["'a'", "numbers"]),
        ("I(w / 4) ~ x + (1 | g)", {"family": "binomial"}, ["proportion", "weights="]),
        ("cbind(y, w - y) ~ x + (1 | g)", {"family": "binomial"}, ["'w - y' is -"]),
        ("cbind(y, w) ~ x + (1 | g)", {}, ["cbind", "poisson"]),
        ("I(0 * y) ~ x + (1 | g)", {}, ["0 in every row"]),
        ("y ~ x + (1 | g)", {"data": with_value("x", np.inf)}, ["'x' is infinite in row 5"]),
        ("y ~ scale(x) + (1 | g)", {"data": with_value("x", -np.inf)}, ["'x' is infinite"]),
        ("y ~ x + (1 | g)", {"data": with_value("y", np.inf)}, ["'y' is infinite"]),
        ("y ~ x + offset(log(w)) + (1 | g)", {"data": with_value("w", 0)}, ["log(w) is infinite in row 5"]),
        ("y ~ x + (1 | g)", {"data": with_value("w", np.inf), "weights": "w"}, ["'w' is infinite"]),
        ("y ~ x + (1 | g)", {"weights": "x"}, ["negative"]),
        ("y ~ x + (1 | g)", {"weights": np.ones(3)}, ["weights=", "400 rows"]),
        ("y ~ x + (1 | g)", {"offset": pd.Series(0.0, range(1, 401))}, ["index"]),
        ("y ~ x + (1 | g)", {"weights": np.zeros(400)}, ["No rows", "zero weight"]),
        ("y ~ x + empty + (1 | g)", {}, ["No rows", "'empty' is missing in 400"]),
        ("y ~ x + (1 | g)", {"data": DATA[:0]}, ["no rows"]),
        ("y ~ x + (1 | g)", {"data": DATA.to_numpy()}, ["ndarray"]),
        ("y ~ x + (1 | g)", {"data": DATA[["y", "x", "x", "g"]]}, ["2 columns named 'x'"]),
        ("y ~ x + (1 | one)", {}, ["'one' has only one level"]),
        ("y ~ x + (1 | a:one, cov=diagonal)", {}, ["'one' has only one level"]),
        ("y ~ x + (1 | one:g, cov=diagonal)", {}, ["'one' has only one level"]),
        ("y ~ one + (1 | g)", {}, ["'one' has only one level"]),
        ("y ~ C(a, levels=['p', 'q']) + (1 | g)", {}, ["'r'"]),
        ("y ~ x + (1 | g)", {"data": DATA.assign(x=pd.to_datetime(DATA["g"]))}, ["'x' holds dates"]),
        ("y ~ x + (1 | row:g, cov=unstructured)", {}, ["80,200 parameters", "cov=diagonal (400)"]),
        ("y ~ x + (1 | g:a, cov=unstructured)", {}, ["136 parameters", "3 replicates", "order"]),
        ("x ~ z + (1 | row)", {"family": "gaussian"}, ["'row'", "residual"]),
    ],
)
def test_the_model_refuses(formula, changes, words):
    with pytest.raises(gc.GlmmcovError) as caught:
        gc.GLMM(formula, **({"data": DATA, "family": "poisson"} | changes))
    assert isinstance(caught.value, ValueError)
    for word in words:
        assert word in str(caught.value)


def test_parameters_are_counted_before_anything_is_built():
    data = pd.DataFrame({"y": np.arange(200_000) % 3, "firm": np.arange(200_000) // 2, "year": np.arange(200_000) % 2})
    with pytest.raises(gc.ModelError, match="5,000,050,000 parameters"):
        gc.GLMM("y ~ 1 + (1 | firm:year, cov=unstructured)", data, "poisson")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"engine": "laplce"}, "Did you mean 'laplace'"),
        ({"points": 5}, "option of 'agq'"),
        ({"reml": True, "engine": "agq"}, "quadrature cannot"),
        ({"threads": 0}, "threads="),
        ({"max_iterations": -1}, "max_iterations="),
        ({"engine": "agq", "points": 0}, "points="),
    ],
)
def test_the_engine_refuses(options, words):
    with pytest.raises(gc.ModelError, match=words):
        gc.glmer("y ~ x + (1 | g)", DATA, "poisson", **options)


def test_a_response_with_no_residual_is_refused():
    with pytest.raises(gc.DataError, match="exactly"):
        gc.lmer("I(3 + 2 * x) ~ x + (1 | g)", DATA)

"""Any formula gives a model or one of our errors, and none hangs."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from fuzzers import fuzz_formula, random_formula
from simulated import simulate

import glmmcov as gc
from glmmcov.design.columns.formulaic_adapter import expand
from glmmcov.formula import Piece

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(
    {f"x{k}": RNG.normal(size=50) for k in range(40)}
    | {f"f{k}": RNG.choice(list("ab"), 50) for k in range(40)}
    | {"y": RNG.poisson(2, 50), "g": np.arange(50) % 7}
)


def joined(letter, count, operator):
    return operator.join(f"{letter}{k}" for k in range(count))


def test_formulas_with_typing_errors():
    data = simulate("poisson", "log", n=120)
    accepted = [fuzz_formula(random_formula(seed), data) for seed in range(600)]
    assert 0 < sum(accepted) < len(accepted)


@pytest.mark.parametrize("terms", ["a", "a + b + c + d", "c + a:b + b + d:a", "a*b + c/d", "b:a + 2:c + d"])
@pytest.mark.parametrize("power", [1, 2, 3, 5])
def test_a_power_has_formulaics_terms_in_its_order(terms, power):
    text = f"({terms})**{power}"
    expected = [tuple(own.expr for own in term.factors if own.expr.isalpha()) for term in Formula(text)]
    assert [own.factors for own in expand(Piece(text, (0, len(text)), text), str, [])] == expected


@pytest.mark.parametrize("power", ["**40", "^999999999"])
def test_a_high_power_is_the_full_product(power):
    high, full = (gc.glmer(f"y ~ {own}", WIDE, "poisson") for own in (f"(x0 + x1 + x2){power}", "x0 * x1 * x2"))
    pd.testing.assert_frame_equal(high.tidy(), full.tidy())


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (".**40", "expand to more than"),
        (".*.*.*.", "expand to more than"),
        (joined("x", 30, "*"), "expand to more than"),
        (joined("f", 30, ":"), "at least 1,073,741,824"),
        (joined("f", 11, ":"), "crosses 11 factors"),
        (f"(1 | {':'.join(f'(f{k} + f{k + 1})' for k in range(0, 40, 2))}:g, cov=identity)", "each row in more than"),
        ("(x0 + x1)**1.5", "positive whole number"),
        ("(x0 + x1)**x2", "positive whole number"),
        ("{x0, 1}", "one value for each row"),
        ("1" * 50_000 + "x", "no column"),
        (f"I({'-' * 3000}x0)", None),
        ("x0" + "[0]" * 900, None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_would_take_for_ever_is_refused(terms, words):
    with pytest.raises(gc.GlmmcovError, match=words):
        gc.GLMM(f"y ~ {terms}", WIDE, "poisson")

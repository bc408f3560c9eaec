"""The parser."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import simulate

import glmmcov as gc
from glmmcov.formula import Formula, parse, update_formula


def shape(term):
    return term.effects.text, term.key, {name: piece.text for name, piece in term.options.items()}


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("(1 | g)", [("1", "g", {})]),
        ("(1 + x|a : b)", [("1 + x", "a:b", {})]),
        ("(0 + f | a/b/c)", [("0 + f", "a", {}), ("0 + f", "a:b", {}), ("0 + f", "a:b:c", {})]),
        ("(1 | a/(b/c))", [("1", "a", {}), ("1", "a:b", {}), ("1", "a:b:c", {})]),
        ("((1 | g) + (x || h))", [("1", "g", {}), ("x", "h", {})]),
        ("(1 | `a b`:factor(year))", [("1", "a b:factor(year)", {})]),
        (
            "(1 | i:q, cov=factors(2, unique=False), serial=ar1)",
            [("1", "i:q", {"cov": "factors(2, unique=False)", "serial": "ar1"})],
        ),
        ("(1 | (f+m):g, cov=joint, dist=t(7))", [("1", "(f + m):g", {"cov": "joint", "dist": "t(7)"})]),
        ("(1 | id, cov=known(A), dist=mixture(0.25))", [("1", "id", {"cov": "known(A)", "dist": "mixture(0.25)"})]),
        ("cs(0 + f | g, hom=TRUE) + rr(0 + f | g, d=2)", [("0 + f", "g", {"hom": "TRUE"}), ("0 + f", "g", {"d": "2"})]),
        ("(1 | year, serial=ar1)", [("1", "year", {"serial": "ar1"})]),
        ("I((a > 0) | (b > 0)) + cs(x, df=4) + C(f, Treatment('a|b)'))", []),
    ],
)
def test_random_terms(text, terms):
    assert [shape(term) for term in parse(f"y ~ {text}").random] == terms


@pytest.mark.parametrize(
    ("text", "fixed"),
    [
        ("(1 | g)", "1"),
        ("a * b + (1 | g) - 1", "a * b - 1"),
        ("(1 | g) - 1 + x", "- 1 + x"),
        ("0 + offset(log(n)) + (a + b)**2 + (1 | g)", "0 + (a + b)**2"),
    ],
)
def test_fixed_part(text, fixed):
    assert parse(f"y ~ {text}").fixed.text == fixed


def test_response_and_offsets():
    tree = parse("cbind(d, n - d) ~ offset(log(a)) + x + offset(b)")
    assert [piece.text for piece in (*tree.response, *tree.offsets)] == ["d", "n - d", "log(a)", "b"]


@pytest.mark.parametrize(
    ("text", "culprit", "words"),
    [
        ("y ~ x + (1 | g", "(", "never closed"),
        ("y ~ x + 1 | g)", ")", "no matching"),
        ("y ~ x + 1 | g", "|", "its own brackets"),
        ("y ~ x ~ z", "~", "only one"),
        ("y ~ x +", "+", "missing after"),
        ("y ~ x z", "z", "operator"),
        ("y ~ x $ z", "$", "Unexpected"),
        ("y ~ `x", "`", "never closed"),
        ("y ~ x * (1 | g)", "(1 | g)", "(x | g)"),
        ("y ~ x - (1 | g)", "(1 | g)", "subtracted"),
        ("y ~ x:offset(z)", "offset(z)", "offset"),
        ("y ~ ( | g)", "|", "effects are missing"),
        ("y ~ (1 | )", "|", "grouping factor is missing"),
        ("y ~ (1 | a | b)", "|", "only one bar"),
        ("y ~ (1 | a + b)", "+", "(1 | a) + (1 | b)"),
        ("y ~ (1 | a:a)", "a", "twice"),
        ("y ~ (1 | g, cv=diagonal)", "cv", "Did you mean 'cov'"),
        ("y ~ (1 | g, diagonal)", "diagonal", "name=value"),
        ("y ~ (1 | g, cov=a, cov=b)", "cov", "twice"),
        ("y ~ (1 | a/b, cov=identity)", "identity", "a/b"),
        ("y ~ (1 | a:b, serial=ar1)", "ar1", "cov="),
        ("y ~ (1 | (a + b):g)", "a", "cov="),
        ("y ~ (x || g, cov=unstructured)", "||", "single bar"),
        ("y ~ gau(0 + f | g)", "gau", "wrapper"),
        ("cbind(a) ~ x", "cbind(a)", "two columns"),
    ],
)
def test_errors_point_at_the_token(text, culprit, words):
    with pytest.raises(gc.FormulaError) as caught:
        parse(text)
    start, end = caught.value.span
    assert text[start:end] == culprit
    assert words in str(caught.value)
    assert str(caught.value).endswith(f"    {text}\n    {' ' * start}{'^' * (end - start)}")


@pytest.mark.parametrize("text", ["y ~ " + "(" * 5000 + "x" + ")" * 5000, "y ~ " + "x + " * 10**6, None, 3, "", "x"])
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(gc.FormulaError):
        parse(text)


WORDS = "y x g a 1 0 2 ~ + - * : / | || ( ) ( ) , = ` ' [ ] { } . ** ^"
WORDS += " cov cov=diagonal us( diag( offset( cbind( log( I( (1|g)"
SOUP = st.lists(st.sampled_from([*WORDS.split(), " "]), max_size=12).map("".join)
NEARLY_VALID = st.one_of(
    SOUP, SOUP.map("y ~ {}".format), SOUP.map("y ~ x + (1 | g{})".format), SOUP.map("y ~ ({} | g)".format)
)


@settings(max_examples=1500)
@given(st.one_of(st.text(), NEARLY_VALID))
def test_any_string_gives_a_tree_or_our_error(text):
    try:
        assert isinstance(parse(text), Formula)
    except gc.FormulaError as error:
        assert 0 <= error.span[0] <= error.span[1] <= len(text)


DATA = simulate("poisson", "log", n=60)


@pytest.mark.filterwarnings("ignore::glmmcov.DataWarning")
@settings(max_examples=600)
@given(NEARLY_VALID)
def test_any_string_gives_a_model_or_our_error(text):
    with contextlib.suppress(gc.GlmmcovError):
        assert gc.GLMM(text, DATA, "poisson").nobs > 0


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (". ~ . + z", "y ~ x + offset(o) + (1 | g) + z"),
        ("~ . - x", "y ~ offset(o) + (1 | g)"),
        ("log(.) ~ . - (1|g) + (x | h)", "log(y) ~ x + offset(o) + (x | h)"),
        (". ~ . - 1", "y ~ x + offset(o) + (1 | g) - 1"),
        (". ~ . * z", "y ~ (x) * z + offset(o) + (1 | g)"),
        (". ~ . + (1 | g)", "y ~ x + offset(o) + (1 | g)"),
        ("w ~ z", "w ~ z"),
    ],
)
def test_update(change, expected):
    assert update_formula("y ~ x + offset(o) + (1 | g)", change) == expected


def test_update_removes_a_term_from_within_a_product():
    fit = gc.glmer("y ~ x * z + (1 | g)", DATA, "poisson")
    assert list(fit.update(". ~ . - x:z").fixef.index) == ["Intercept", "x", "z"]
    with pytest.raises(gc.FormulaError, match="no term"):
        fit.update(". ~ . - (1 | h)")

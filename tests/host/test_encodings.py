"""Every report, warning and error can be printed where the encoding is narrow, and labels stay text in Markdown."""

import ast
import contextlib
import html
import io
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import glmmcov as gc
from glmmcov.results.report import Table

PACKAGE = Path(gc.__file__).parent
# These hold text that is drawn, or that is looked for in the user's.
NEVER_PRINTED = {"plots", "label_checks.py", "cells.py"}
INDUSTRIES = ["建設", "Łódź", "café"]


def is_printed_string(node, unprinted):
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in unprinted


def test_our_own_words_are_ascii():
    found = []
    for path in PACKAGE.rglob("*.py"):
        if NEVER_PRINTED & set(path.relative_to(PACKAGE).parts):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        unprinted = {node.value for node in nodes if isinstance(node, ast.Expr)}  # docstrings
        for node in nodes:
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "replace" and node.args:
                unprinted.add(node.args[0])
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Field", "Record", "Unsaved"):
                unprinted.update(ast.walk(node))  # the manual of the file's format
        strings = [node for node in nodes if is_printed_string(node, unprinted)]
        found += [f"{path.relative_to(PACKAGE)}:{node.lineno}" for node in strings if not node.value.isascii()]
    assert found == []


@pytest.fixture(scope="module")
def loans():
    data, _ = gc.datasets.make_credit(3000, industries=3, quarters=12)
    names = dict(zip(data["industry"].unique(), INDUSTRIES, strict=True))
    return data.assign(industry=data["industry"].astype(str).map(names), δ=data["leverage"])


@pytest.fixture(scope="module")
def reports(loans):
    model = gc.GLMM("default ~ δ + industry + (1 | industry:quarter, cov=diagonal)", loans, "binomial")
    fit = model.fit()
    book = loans[loans["quarter"] == "2012Q4"]
    tests = gc.anova(fit.update(". ~ . - δ"), fit)
    return [
        *(model, fit, fit.summary(), fit.check(), fit.wald_terms(), fit.wald_test("δ = 0"), fit.test_D("identity")),
        *(tests, tests.iloc[:1], fit.emmeans("industry"), fit.emmeans("industry").pairs(), fit.asset_correlation()),
        fit.portfolio(book.drop(columns="quarter"), draws=100_000, seed=0),
        fit.forecast(book, 2, {"ύφεση": gc.Scenario({"δ": 0.3})}),
        fit.backtest("2012Q4", draws=200),
        fit.bootstrap(3, seed=0),
        fit.study({"ακριβής": "laplace"}, 2, seed=0),
        model.compare({"ακριβής": "laplace"}),
        model.compare(cov={"διαγώνιος": "diagonal"}),
    ]


@contextlib.contextmanager
def output_in(encoding):
    """Standard output as Windows has it when it is redirected: it raises on any character that it lacks."""
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as stream:
        yield stream.buffer


@pytest.mark.filterwarnings("ignore::glmmcov.GlmmcovWarning")
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_every_report_prints(reports, encoding):
    with output_in(encoding) as written:
        gc.show_versions()
        for report in reports:
            print(report, [report])
            if hasattr(type(report), "summary") and report is not reports[8]:
                summary = report.summary()
                print(summary.to_text(), summary.to_html(), summary.to_markdown(), summary.to_latex())
        text = written.getvalue().decode(encoding)
    assert r"\u5efa\u8a2d" in text
    assert ("café" in text) == (encoding == "cp1252")


def test_labels_are_spelled_out_only_where_they_must_be_and_never_lost(reports):
    summary = reports[1].summary()
    with output_in("utf-8"):
        assert all(name in str(summary) for name in INDUSTRIES)
    with output_in("ascii"):
        assert all(name in summary.to_text("utf-8") and name in summary for name in INDUSTRIES)
    for written in (summary.to_html, summary.to_markdown):
        assert html.unescape(written("ascii")) == html.unescape(written("utf-8"))
    assert r"{\L}\'{o}d\'{z}" in summary.to_latex("ascii")
    with pytest.raises(gc.ModelError, match="encoding="):
        summary.to_text("klingon")


def test_escapes_keep_the_columns_aligned():
    table = Table("", ["", "n"], [[name, "1"] for name in INDUSTRIES])
    lines = gc.Summary("", (), (table,), ()).to_text("ascii").strip("\n").splitlines()
    assert len(set(map(len, lines))) == 1


def test_errors_and_warnings_print(loans):
    with output_in("ascii") as written:
        with pytest.raises(gc.FormulaError) as error:
            gc.GLMM("default ~ δ + λάθος + (1 | quarter)", loans, "binomial")
        with pytest.warns(gc.DataWarning) as warnings:
            gc.GLMM("default ~ leverage + δ + (1 | quarter)", loans, "binomial")
        print(warnings[0].message, error.value, sep="\n")
        warning, *_, formula, carets = written.getvalue().decode().splitlines()
    assert r"\u03b4" in warning
    assert formula[carets.index("^") : len(carets)] == ascii("λάθος")[1:-1]


def rendered(markdown):
    """Returns each tag that a reader of CommonMark with tables opens, and the text inside them."""
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)
    return re.findall(r"<(\w+)", page), html.unescape(re.sub(r"<[^>]*>", "", page)).split()


PIECES = [*"-+*_=#>|`~:!.)([]<&\\$ ", "1", "12", "a", "é", "    ", "---", "&amp;", "http://a.b"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join).filter(str.strip))
@example("- 2 sd")
@example("+ 2 sd")
@example("1) mild")
@example("1.")
@example("    code")
@example("---")
def test_any_label_stays_text_in_markdown(label):
    def written(text):
        return gc.Summary(text, (text,), (Table(text, [text, "n"], [[text, "-1.5"]]),), (text,)).to_markdown("ascii")

    tags, words = rendered(written(label))
    plain_tags, plain_words = rendered(written("LABEL"))
    assert tags == plain_tags
    assert words == " ".join(plain_words).replace("LABEL", label).split()


def test_a_negative_number_needs_no_escape_in_markdown(reports):
    fit = reports[1]
    assert f"| {np.trunc(fit.fixef.iloc[0]):.0f}." in fit.summary().to_markdown()

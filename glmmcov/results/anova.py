"""Likelihood-ratio tests between fits."""

import re
from itertools import accumulate, pairwise
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._encoding import encodable
from glmmcov.design.record.arguments import residual_text
from glmmcov.design.terms.sampling_variance import KnownResidual
from glmmcov.errors import ConvergenceWarning, ModelError, listing, warn
from glmmcov.inference.covariance_tests.nesting import why_not_nested
from glmmcov.inference.preconditions import require_maximum
from glmmcov.results.fit import Fit
from glmmcov.results.report import FrameOfTests, Summary, Table, pvalue, rounded

_HEADS = {"n_parameters": "npar", "aic": "AIC", "bic": "BIC", "loglik": "logLik", "statistic": "Chisq"}
_HEADS |= {"df": "Df", "pvalue": "Pr(>Chisq)"}
# A fall in deviance below this is only the searches' tolerance.
_TIE = 1e-4
_OPTION = re.compile(r",\s*((?:cov|serial|across|dist)\s*=\s*[\w.]+(?:\((?:[^()]|\([^()]*\))*\))?)")


class Anova(FrameOfTests):
    """The DataFrame that `anova` returns. It shows as a report for as long as it has its own rows and columns."""

    _metadata: ClassVar[list[str]] = ["_formulas", "_models", "_warnings", "_notes"]
    _formulas: tuple[str, ...] = ()
    _models: tuple[str, ...] = ()
    _warnings: tuple[str, ...] = ()
    _notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """Return the tests as a report, which has `to_markdown` and `to_latex`."""
        if not self._is_whole():
            raise ModelError("This table's rows or columns have been changed, so it is no longer anova's report.")
        pieces = list(map(_pieces, self._models))
        common = set.intersection(*map(set, pieces))
        differences = [_without(of_model, common) for of_model in pieces]
        columns = [rounded(self[name], 0 if name in ("n_parameters", "df") else 2) for name in self.columns[:-1]]
        columns.append(list(map(pvalue, self["pvalue"])))
        places = [f"{k + 1}." for k in range(len(self))]
        tables = (
            Table("", ["", ""], list(zip(places, self._models, strict=True)), labels=2),
            Table(
                "",
                ["", "Differs by", *_HEADS.values()],
                list(zip(places, differences, *columns, strict=True)),
                labels=2,
            ),
        )
        title = "Likelihood-ratio tests, each of a model against the one before it"
        return Summary(title, self._warnings, tables, self._notes)

    def _is_whole(self) -> bool:
        is_numeric = all(dtype.kind in "if" for dtype in self.dtypes)
        return tuple(self.index) == self._formulas and list(self.columns) == list(_HEADS) and is_numeric

    def __repr__(self) -> str:
        return self.summary().to_text() if self._is_whole() else encodable(super().__repr__())

    def _repr_html_(self) -> str | None:
        return self.summary().to_html() if self._is_whole() else super()._repr_html_()


def _without(pieces: list[str], common: set[str]) -> str:
    return ", ".join(piece for piece in pieces if piece not in common)


def _pieces(model: str) -> list[str]:
    """Return a model's terms and their options, by which it can be told from others."""
    rest = _OPTION.sub("", model)
    depths = accumulate((char in "([") - (char in ")]") for char in rest)
    marked = "".join("\n" if char in "+~," and not depth else char for char, depth in zip(rest, depths, strict=True))
    pieces = []
    role = ""
    for piece in map(str.strip, marked.split("\n")):
        if piece in ("zi", "disp"):
            role = f"{piece}: "
        elif piece:
            pieces.append(piece if piece.startswith(("residual ", "family ", "holding ")) else role + piece)
    return [*pieces, *_OPTION.findall(model)]


def anova(*fits: Fit) -> pd.DataFrame:
    """Compare nested fits of the same rows by their likelihood ratios.

    Fits by REML are first refitted by maximum likelihood. Where the smaller model sets a variance
    to zero, the χ² p-value is conservative, as in lme4.

    Parameters
    ----------
    *fits : Fit
        Two or more. Where one is not nested in the next larger, a warning says why, and the pair has
        no p-value. Its AIC and BIC still compare. Without the fits' rows, less can be checked.

    Returns
    -------
    DataFrame
        A row per fit, from the fewest parameters to the most, indexed by formula. Its columns are
        "n_parameters", "aic", "bic", "loglik", and the test against the row above: "statistic",
        "df" and "pvalue". It shows as a report, which its `summary()` returns.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> fit = gc.glmer(truth.formula, loans, "binomial")
    >>> gc.anova(fit, fit.update(". ~ . - log_sales"))["df"].tolist()
    [nan, 1.0]
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError("anova compares two or more fits. To test the terms of one, use fit.wald_terms().")
    for fit in fits:
        require_maximum(fit._estimates, fit._engine, "anova", "refit(engine='laplace')")
    _check_comparable(fits)
    by_likelihood = [fit.refit(reml=False) if fit.reml else fit for fit in fits]
    ordered = sorted(by_likelihood, key=lambda fit: fit.n_parameters)
    rows = [(fit.n_parameters, fit.aic, fit.bic, fit.loglik) for fit in ordered]
    table = pd.DataFrame(rows, pd.Index(map(_label, ordered), name="formula"), ["n_parameters", "aic", "bic", "loglik"])
    statistic = 2 * table["loglik"].diff()
    df = table["n_parameters"].diff()

    doubts = []
    has_test = (df > 0).to_numpy(copy=True)
    for k, (smaller, larger) in enumerate(pairwise(ordered), start=1):
        if reason := _why_not_nested(smaller, larger):
            has_test[k] = False
            pair = f"{_label(smaller)!r} and {_label(larger)!r}"
            warn(f"The fits {pair} are not nested: {reason}. Compare their AIC.", ConvergenceWarning)
            doubts.append(f"Models {k} and {k + 1} are not nested: {reason}. Compare their AIC.")
    if not all(fit.converged for fit in ordered):
        doubts.append("A fit did not converge, so its likelihood may be too low.")
        warn(doubts[-1], ConvergenceWarning)
    elif (statistic[has_test] < -_TIE).any():
        doubts.append("A larger model has a lower likelihood than a smaller one, so they are probably not nested.")
        warn(doubts[-1], ConvergenceWarning)

    statistic = statistic.clip(lower=0)
    pvalues = np.where(has_test, special.chdtrc(df, statistic), np.nan)
    found = Anova(table.assign(statistic=statistic, df=df, pvalue=pvalues))
    found._formulas = tuple(table.index)
    found._models = _descriptions(ordered)
    found._warnings = tuple(doubts)
    found._notes = ("Fits by REML were refitted by maximum likelihood.",) if any(fit.reml for fit in fits) else ()
    return found


def _descriptions(fits: list[Fit]) -> tuple[str, ...]:
    """Return each fit's formulas, with its family if that differs, and with any parameters that it holds."""
    families = [f"family {fit.family.name} ({fit.family.link.name})" for fit in fits]
    described = []
    for fit, family in zip(fits, families, strict=True):
        held = [f"holding {name}" for name in fit._estimates.held]
        described.append(", ".join([" ".join(_label(fit).split()), *[family] * (len(set(families)) > 1), *held]))
    return tuple(described)


def _why_not_nested(smaller: Fit, larger: Fit) -> str | None:
    if not larger.family.contains(smaller.family):
        return "they differ in family or link"
    return why_not_nested(smaller._design, larger._design)


def _label(fit: Fit) -> str:
    residual = [f"residual {text}"] if (text := residual_text(fit._design)) else []
    submodels = [f"{submodel.role} {submodel.formula}" for submodel in fit._design.submodels]
    return ", ".join([fit.formula, *submodels, *residual])


def _check_comparable(fits: tuple[Fit, ...]) -> None:
    in_memory = all(fit._design.tally is None for fit in fits)
    first, *others = map(_observations if in_memory else _totals, fits)
    for fit, other in zip(fits[1:], others, strict=True):
        if not first.index.equals(other.index):
            raise ModelError(
                f"The fits are on different rows ({fits[0].nobs:,} and {fit.nobs:,}), so their likelihoods do not "
                "compare. If some have missing values, drop those rows from the data and fit both again."
            )
        if not np.allclose(first, other, rtol=1e-9, atol=0) or fit.family.discrete != fits[0].family.discrete:
            raise ModelError(
                "The fits' rows have different responses or weights or another sampling_variance=, or one is a density "
                "and the other a probability, so their likelihoods do not compare."
            )
    # A closed form compares with any approximation, as a plain GLM must with a mixed model.
    methods = {_method(fit) for fit in fits} - {"exact"}
    if len(methods) > 1:
        raise ModelError(
            f"The fits differ in loglik_method ({listing(sorted(methods))}), so the test would mix the errors "
            "of two approximations. Fit both with one engine."
        )


def _totals(fit: Fit) -> pd.DataFrame:
    """Return what can be compared of rows that are not in memory."""
    totals = fit._design.totals
    return pd.DataFrame([[totals.weight, totals.events]], [totals.n_rows])


def _observations(fit: Fit) -> pd.DataFrame:
    response = fit._design.response
    table = pd.DataFrame({"y": response.y, "weights": response.weights}, fit._design.index)
    residual = fit._design.residual
    table["linked"] = 1.0
    if isinstance(residual, KnownResidual) and residual.correlations is not None:
        table["linked"] = residual.correlations.power(2).sum(axis=1)  # it does not depend on the rows' order
    try:
        return table.sort_index(kind="stable")
    except TypeError:  # labels of mixed types
        return table


def _method(fit: Fit) -> str:
    points = fit._estimates.points
    if fit.loglik_method == "agq":
        return f"agq with {points} points" if points > 1 else "laplace"
    return fit.loglik_method

"""Several covariance structures for one term, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from glmmcov._caller import caller_scope
from glmmcov.cov import Structure
from glmmcov.design import Design, build_design
from glmmcov.design.record.arguments import model_arguments, residual_text
from glmmcov.design.terms.residual import KEY
from glmmcov.design.terms.structure_text import with_residual_structure, with_structure
from glmmcov.engines import Engine
from glmmcov.engines.registry import resolve_engine, run
from glmmcov.errors import ConvergenceWarning, DataError, FitError, ModelError, listing, silenced, warn
from glmmcov.results.diagnostics import doubts, is_singular
from glmmcov.results.fit import Fit
from glmmcov.results.report import Reported, Summary, Table, rounded
from glmmcov.risk.holdout import Holdout, fold_scenarios
from glmmcov.risk.log_score import log_score

_CRITERIA = {"n_parameters": "Parameters", "loglik": "logLik", "aic": "AIC", "bic": "BIC"}
_COLUMNS = _CRITERIA | {"log_score": "Held-out score"}


@dataclass(frozen=True, eq=False, repr=False)
class StructureComparison(Reported):
    """One model under several covariance structures, from `GLMM.compare(cov=...)`.

    Attributes
    ----------
    table : DataFrame
        A row for each structure, with "n_parameters", "loglik", "aic" and "bic". With `holdout=` it also has
        "log_score", that of `Fit.backtest` with the estimates taken as exact. Higher is better.
    fits : dict of Fit
        Those that could be fitted, by label.
    reasons : dict of str
        Why each of the others has no fit, or no held-out score.

    Examples
    --------
    >>> import glmmcov as gc
    >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
    >>> found = gc.GLMM(truth.formula, loans, "binomial").compare(cov=["identity", "compound_symmetry(hom=True)"])
    >>> found.table["n_parameters"].tolist()
    [5, 6]
    """

    table: pd.DataFrame
    fits: dict[str, Fit]
    reasons: dict[str, str]
    _title: str

    def summary(self) -> Summary:
        """Return the comparison as a report, with the best of each criterion marked.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> "AIC" in gc.GLMM(truth.formula, loans, "binomial").compare(cov=["identity", "diagonal"]).summary()
        True
        """
        table, columns = self.table.astype(float), []
        best = {"aic": table["aic"].min(), "bic": table["bic"].min(), "log_score": table.max().get("log_score")}
        for name, values in table.items():
            marks = ["*" if value == best.get(name) else " " for value in values]
            cells = rounded(values, 0 if name == "n_parameters" else 2)
            columns.append([cell and cell + mark for cell, mark in zip(cells, marks, strict=True)])
        shown = Table("", ["", *(_COLUMNS[name] for name in table)], list(zip(table.index, *columns, strict=True)))
        notes = ["* marks the best.", *(f"{label}: {reason}" for label, reason in self.reasons.items())]
        fitted = self.fits.items()
        if singular := [k for k, fit in fitted if any(map(is_singular, fit._design.terms, fit._estimates.terms))]:
            notes.append(f"A covariance has less than full rank under {listing(singular)}. All parameters still count.")
        warnings = tuple(f"{label}: {text}" for label, fit in self.fits.items() for text in doubts(fit._estimates))
        return Summary(self._title, warnings, (shown,), tuple(notes))


def compare_structures(
    design: Design, structures: Any, engine: Any, term: str | None, holdout: Any, time: str | None
) -> StructureComparison:
    """Fit the model under each structure for one of its terms."""
    structures = [structures] if isinstance(structures, str | Structure) else structures
    pairs = list(structures.items() if isinstance(structures, Mapping) else ((x, x) for x in structures))
    if len({str(label) for label, _ in pairs}) < max(len(pairs), 1):
        raise ModelError("cov= needs at least one structure, each with a label of its own. Pass a dict to name them.")
    if not isinstance(engine, str | Engine | None):
        raise ModelError("Structures are compared under one engine. Pass its name, or compare the engines separately.")
    if term is None and len(design.terms) > 1 and sum(own.groups is not None for own in design.terms) != 1:
        raise ModelError(f"Name the term that takes the structures with term=: {listing(x.key for x in design.terms)}.")
    source, scope = design.source, {**caller_scope(), **design.source.variables}
    residual = residual_text(design)
    if residual and (term == KEY or not (term or design.terms)):
        key, argument, changes = KEY, "residual", partial(with_residual_structure, residual)
    else:
        position = design.term_position(term)
        key, argument, changes = design.terms[position].key, "text", partial(with_structure, design.formula, position)
    formulas = {str(label): changes(given, scope) for label, given in pairs}
    if holdout is not None:
        Holdout(design, holdout, time, scope)  # its errors are the caller's, and no structure's
    fits, reasons, rows, held_out = {}, {}, {}, {}
    for label, (text, variables) in formulas.items():
        given = {"text": design.formula, **model_arguments(design), argument: text}
        try:
            with silenced():  # the model itself has given any warnings about the data
                changed = build_design(data=source.frame, family=design.family, scope=scope | variables, **given)
            chosen = resolve_engine(engine or "auto", {}, changed)
            fit = fits[label] = Fit(changed, run(chosen, changed), chosen)
            rows[label] = {name: getattr(fit, name) for name in _CRITERIA}
            for message, category in doubts(fit._estimates).items():
                warn(f"{label}: {message}", category)
            if holdout is not None:
                held_out[label] = _held_out(Holdout(changed, holdout, time, scope), chosen, label)
        except (DataError, FitError, ModelError) as error:
            reasons[label] = str(error)
    table = pd.DataFrame(list(rows.values()), list(rows), list(_CRITERIA)).reindex(pd.Index(list(formulas), name="cov"))
    if holdout is not None:
        # A structure may be unable to predict a row with a new group. Scores of different rows do not compare.
        most = max((count for _, count in held_out.values()), default=0)
        scores = {}
        for label, (score, count) in held_out.items():
            if count == most:
                scores[label] = score
            else:
                reasons[label] = "It cannot predict some held-out rows that the others can, so it has no score."
        table["log_score"] = pd.Series(scores, dtype=float)
    title = f"Structures for {key}" + ("" if holdout is None else f", held out from {holdout}")
    return StructureComparison(table, fits, reasons, title)


def _held_out(holdout: Holdout, engine: Engine, label: str) -> tuple[float, int]:
    """Return the sum of the periods' log scores, and the number of rows in it."""
    total = 0.0
    count = 0
    unconverged = []
    for fold in holdout.folds(engine):
        scenarios, _ = fold_scenarios(fold, False)
        total += log_score(scenarios, fold.observed)
        count += len(fold.rows)
        if not fold.estimates.converged:
            unconverged.append(fold.period)
    if unconverged:
        warn(f"{label}: the fits for {listing(unconverged)} did not converge.", ConvergenceWarning)
    return total, count

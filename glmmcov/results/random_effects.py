"""The random terms as reports show them: by the parameters that each structure has, and each of those once."""

from typing import Literal

import numpy as np
import pandas as pd

from glmmcov.cov.factor_model import Factors
from glmmcov.cov.known_matrix import Known
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates, TermEstimates
from glmmcov.inference.parameters import catalogue, correlation, values
from glmmcov.results.credit.dependence import principal_loadings
from glmmcov.results.report import MOST_BESIDE, MOST_CORRELATED, MOST_ROWS, WIDTH, Table, numbers, triangle


def _correlations_are(term: Term) -> Literal["absent", "loadings", "derived", "free"]:
    """Return whether a term's correlations are parameters, or follow from fewer."""
    structure = term.structure
    if term.size == 1 or not term.has_correlations:
        return "absent"
    if isinstance(structure, Factors):
        return "loadings"
    shape = structure.shape_parameters(np.ones(structure.n_parameters(term.size)), term.size)
    return "derived" if shape or structure.coefficients or isinstance(structure, Known) else "free"


def _has_one_variance(term: Term, found: TermEstimates) -> bool:
    variances = np.diag(found.covariance)
    is_free = term.structure.invariance in ("linear", "diagonal")
    return term.size > 1 and not is_free and bool(np.ptp(variances) <= 1e-10 * variances[0])


def _shape(term: Term, found: TermEstimates) -> dict[str, float]:
    return term.structure.shape_parameters(term.structure.fit_factor(found.scale_factor), term.size)


def _listed(term: Term, found: TermEstimates) -> tuple[list[str], np.ndarray]:
    """Return the labels and the variances of a term's rows."""
    variances = np.diag(found.covariance)
    if term.size > MOST_BESIDE and _correlations_are(term) != "free" and _has_one_variance(term, found):
        return [f"each of {term.size}"], variances[:1]
    return list(map(str, term.labels[:MOST_ROWS])), variances[:MOST_ROWS]


def _needs_own_table(term: Term, found: TermEstimates) -> bool:
    kind, labels = _correlations_are(term), _listed(term, found)[0]
    beside = 7 + 12 * (term.size - 1) if kind == "free" and term.groups else 7 * term.size * (kind == "free")
    is_wide = len(term.key) + max(map(len, labels)) + 24 + min(beside, 62) > WIDTH
    return kind == "loadings" or len(labels) > MOST_BESIDE or (is_wide and len(labels) > 1)


def random_effect_tables(design: Design, estimates: Estimates, notes: list[str]) -> list[Table]:
    """Return lme4's table for the small terms and the residual, and tables of their own for the others."""
    small, tables, structures = [], [], []
    for term, found in zip(design.terms, estimates.terms, strict=True):
        kind = _correlations_are(term)
        if not _needs_own_table(term, found):
            small.append((term, found))
        else:
            tables.append(_own_table(term, found))
            if kind == "free" and term.size <= MOST_CORRELATED:
                tables.append(triangle(f"Correlations of {term.key}", term.labels, correlation(found.covariance)))
        structures += _structure_tables(term, found)
        if term.distribution is not None:
            notes.append(
                f"The effects of {term.key} are {term.distribution!r}. "
                "The table has their covariance, and fit.scale the scale matrix."
            )
        if term.size > MOST_ROWS or (kind == "free" and term.size > MOST_CORRELATED):
            notes.append(f"{term.key} is too large to show whole. See fit.varcorr and fit.correlation.")
    has_residual = estimates.family.has_dispersion or estimates.dispersion is not None
    residual = [estimates.dispersion or estimates.family.sigma**2] if has_residual and not design.residual else []
    shared = [_shared_table(small, residual)] if small or residual else []
    return [*shared, *tables, *structures] if small else [*tables, *structures, *shared]


def _between(term: Term) -> list[str]:
    return [] if term.groups is None else [f"{term.structure.name} between {term.groups.name}"]


def _shared_table(terms: list[tuple[Term, TermEstimates]], residual: list[float]) -> Table:
    rows: list[list[str]] = []
    variances: list[float] = []
    correlated = [term for term, _ in terms if _correlations_are(term) == "free"]
    for term, found in terms:
        labels, listed = _listed(term, found)
        correlations = correlation(found.covariance) if term in correlated else np.zeros((term.size, 0))
        for i, label in enumerate(labels):
            beside = ["NaN" if np.isnan(value) else f"{value:.2f}" for value in correlations[i, :i]]
            rows.append([term.key if i == 0 else "", label, *beside])
        variances += list(listed)
    rows, variances = rows + [["Residual", ""]] * len(residual), variances + residual
    width = max(len(row) for row in rows) - 2
    # Between groups the columns are the groups, and carry their names; lme4 leaves them unnamed.
    if len(correlated) == 1 and correlated[0].groups is not None:
        rows, heads = [[*row[:2], "", *row[2:]] for row in rows], ["Corr:", *map(str, correlated[0].labels[:width])]
    else:
        heads = ["Corr", *[""] * width][:width]
    header = ["Groups", "Name", "Variance", "Std.Dev.", *heads]
    body = [
        [*row[:2], variance, sd, *row[2:], *[""] * (len(header) - len(row) - 2)]
        for row, variance, sd in zip(rows, numbers(variances), numbers(np.sqrt(variances)), strict=True)
    ]
    kinds = "; ".join(words for term, _ in terms for words in _between(term))
    return Table("Random effects" + (f" ({kinds})" if kinds else ""), header, body, labels=2, shrinks=True)


def _own_table(term: Term, found: TermEstimates) -> Table:
    (labels, variances), kind = _listed(term, found), _correlations_are(term)
    if kind == "free":  # the numbers head the columns of its correlations
        labels = [f"{k + 1:{len(str(len(labels)))}}. {label}" for k, label in enumerate(labels)]
    columns = {"Name": labels, "Variance": numbers(variances), "Std.Dev.": numbers(np.sqrt(variances))}
    if kind == "loadings":
        loadings = principal_loadings(term, found)[:MOST_ROWS]
        decimals = int(np.clip(3 - np.floor(np.log10(np.abs(loadings).max() or 1.0)), 0, 12))
        for k, of_factor in enumerate(loadings.T):
            columns[f"Loading {k + 1}" if loadings.shape[1] > 1 else "Loading"] = [
                f"{x:z.{decimals}f}" for x in of_factor
            ]
    title = f"Random effects of {term.key} ({(_between(term) or [term.structure.name])[0]})"
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def _structure_tables(term: Term, found: TermEstimates) -> list[Table]:
    """Return the few numbers from which a term's correlations follow."""
    structure = term.structure
    words = structure.describe(found.scale_factor @ found.scale_factor.T)
    if not words:
        return []
    if words.endswith("..."):  # it has more lags than a line holds
        rows = [[name, f"{value:.3f}"] for name, value in list(_shape(term, found).items())[:MOST_ROWS]]
        return [Table(f"Structure of {term.key}: {structure.name}", ["In steps", "Correlation"], rows)]
    tables = [Table("", [""], [[f"Structure of {term.key}: {structure.name}, {words}"]])]
    if isinstance(structure, Known) and (width := structure.width) > 1:
        first = width * int(np.diag(found.covariance)[::width].argmax())
        within = correlation(found.covariance[first : first + width, first : first + width])
        tables.append(triangle(f"Correlations within a level of {term.key}", term.effects.names, within))
    return tables


def distinct_parameters(design: Design, estimates: Estimates) -> pd.Series:
    """Return every parameter but β, less the standard deviations and correlations that follow from others."""
    every = catalogue(design, estimates)
    found: dict[str, float] = {}
    for position, (term, fitted) in enumerate(zip(design.terms, estimates.terms, strict=True)):
        of_term = [p for p in every if p.term == position and p.kind not in ("fixed", "family")]
        kind, structure = _correlations_are(term), term.structure
        is_known = isinstance(structure, Known)  # it lists only its multiples
        n_sds = term.size
        n_cors = term.size if kind == "free" or is_known else 0
        if _has_one_variance(term, fitted) and not is_known:
            found[f"sd({term.key})"], n_sds = float(np.sqrt(fitted.covariance[0, 0])), 0
        kept = [p for p in of_term if p.j < {"sd": n_sds, "cor": n_cors}.get(p.kind, p.j + 1)]
        found |= values(kept, design, estimates).to_dict()
        if kind == "derived" and not any(p.kind in ("shape", "structure") for p in of_term):
            for name, value in _shape(term, fitted).items():
                which = f": {name}" if name != "rho" else ": lag 1" if hasattr(structure, "times") else ""
                found[f"cor({term.key}{which})"] = value if fitted.rank else np.nan
        if kind == "loadings":
            for (k, i), value in np.ndenumerate(principal_loadings(term, fitted).T):
                found[f"factor{k + 1}({term.key}: {term.labels[i]})"] = value
    found |= values([p for p in every if p.kind == "family"], design, estimates).to_dict()
    return pd.Series(found, dtype=float)

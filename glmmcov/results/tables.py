"""A fit's arrays as labelled tables. Each is a fresh copy, so changing one changes nothing else."""

from collections.abc import Iterable

import pandas as pd

from glmmcov._arrays import FloatArray
from glmmcov.design import Design, Term
from glmmcov.engines import Estimates
from glmmcov.inference.posterior import Posterior
from glmmcov.inference.posterior.unseen_levels import UnseenLevels
from glmmcov.inference.preconditions import at_fitted_dispersion


def fixed_names(design: Design) -> pd.Index:
    """Return the names of the fixed effects."""
    return pd.Index(design.fixed.names, dtype=str)


def group_counts(design: Design) -> dict[str, int]:
    """Return the number of levels of each named grouping, among the terms and the residuals."""
    groupings = [grouping for term in design.terms for grouping in (term.groups, term.replicates)]
    groupings += [design.residual.groups] if design.residual else []
    return {grouping.name: len(grouping) for grouping in groupings if grouping is not None and grouping.name}


def square(design: Design, matrices: Iterable[FloatArray]) -> dict[str, pd.DataFrame]:
    """Return a matrix over each term's effects, by the term's key."""
    pairs = zip(design.terms, matrices, strict=True)
    return {term.key: pd.DataFrame(matrix, term.labels.copy(), term.labels.copy()) for term, matrix in pairs}


def by_replicate(design: Design, matrices: Iterable[FloatArray]) -> dict[str, pd.DataFrame]:
    """Return each term's values with a row per replicate and a column per effect."""
    pairs = zip(design.terms, matrices, strict=True)
    return {term.key: pd.DataFrame(x, term.replicates.labels, term.labels.copy(), copy=True) for term, x in pairs}


def effects(design: Design, estimates: Estimates, errors: bool) -> dict[str, pd.DataFrame]:
    """Return each term's modes or their errors, with those of any levels that only its known matrix has."""
    tables = by_replicate(design, [term.mode_sd if errors else term.modes for term in estimates.terms])
    posterior = Posterior(at_fitted_dispersion(design, estimates), estimates)
    for position, term in enumerate(design.terms):
        if (unseen := UnseenLevels.of(term)) is not None:
            values = unseen.errors(posterior, position) if errors else unseen.modes(posterior, position)
            further = pd.DataFrame(values, term.replicates.labels, unseen.labels)
            tables[term.key] = pd.concat([tables[term.key], further], axis=1)
    return tables


def coefficients(design: Design, estimates: Estimates) -> dict[str, pd.DataFrame]:
    """Return, for each term, the fixed effects plus the modes of every term on the same grouping."""
    fixed = pd.Series(estimates.beta, fixed_names(design))
    modes = [_by_level(term, fitted.modes) for term, fitted in zip(design.terms, estimates.terms, strict=True)]
    groupings = [term.replicates.name if term.groups is None else _cell_name(term) for term in design.terms]
    tables = {}
    for term, grouping, index in zip(design.terms, groupings, (table.index for table in modes), strict=True):
        parts = [_on(index, table) for table, other in zip(modes, groupings, strict=True) if other == grouping]
        columns = fixed.index.append([part.columns for part in parts]).unique()
        total = sum(part.reindex(columns=columns, fill_value=0.0) for part in parts)
        tables[term.key] = total + fixed.reindex(columns, fill_value=0.0)
    return tables


def _cell_name(term: Term) -> str:
    return ":".join(grouping.name for grouping in (term.groups, term.replicates) if grouping and grouping.name)


def _by_level(term: Term, modes: FloatArray) -> pd.DataFrame:
    """Return the modes with a row for each level; of a between-group term, for each (group, replicate)."""
    if term.groups is None:
        return pd.DataFrame(modes, term.replicates.labels, term.labels)
    index = pd.MultiIndex.from_product([term.replicates.labels, term.groups.labels]).swaplevel()
    return pd.DataFrame(modes.reshape(-1, len(term.effects.names)), index, list(term.effects.names))


def _on(index: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table on another term's index of the same levels, which may be in another order or written a:b."""

    def as_text(labels: pd.Index) -> pd.Index:
        named = [labels.get_level_values(k).astype(str) for k, name in enumerate(labels.names) if name]
        return pd.Index(map(":".join, zip(*named, strict=True)))

    if table.index.equals(index):
        return table
    return table.set_axis(as_text(table.index)).reindex(as_text(index), fill_value=0.0).set_axis(index)

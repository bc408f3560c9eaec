"""The reports of a meta-analysis: its heterogeneity, the true effect of a new study, and the forest plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.design.record.predictors import columns_of, offsets_of
from glmmcov.engines import Estimates
from glmmcov.inference.heterogeneity import excess_variation, require_sampling_variances
from glmmcov.inference.parallel import require_level
from glmmcov.inference.predict import predict_table
from glmmcov.inference.predict_rows import Request
from glmmcov.plots.forest import plot_forest
from glmmcov.results.report import Reported, Summary, Table, numbers, pvalue

# The kinds of study, by their moderators, for which a table of pooled effects can still be read.
_MOST_KINDS = 8
_COLUMNS = ["estimate", "se", "lower", "upper", "new_lower", "new_upper"]


@dataclass(frozen=True, repr=False, eq=False)
class Heterogeneity(Reported):
    """The result of `Fit.heterogeneity`: how much the true effects of a meta-analysis differ.

    Attributes
    ----------
    Q, df, pvalue : float
        Cochran's test that the fixed effects and the sampling variances explain everything.
    I2, H2 : float
        The true effects' share, from 0 to 1, of a typical estimate's variance; and that variance over its sampling
        variance. With no random term they come from Q, as 1 − df / Q and Q / df.
    table : DataFrame
        For each random term, the "variance" that it adds to an average row, and its part of "I2".
    pooled : DataFrame
        For each combination of the moderators, the mean effect's "estimate", "se", "lower" and "upper"; and
        "new_lower" and "new_upper", the prediction interval for the true effect of a new study. It has no rows if
        there are more than eight combinations, and `Fit.predict` then gives the same at any values.
    level : float
        That of the intervals.

    Examples
    --------
    >>> import glmmcov as gc
    >>> trials = {"study": list("abcde"), "yi": [0.1, 0.9, 0.4, -0.3, 0.6], "vi": [0.04, 0.09, 0.02, 0.05, 0.1]}
    >>> found = gc.lmer("yi ~ 1 + (1 | study)", trials, sampling_variance="vi").heterogeneity()
    >>> found.df, list(found.pooled.index)
    (4, ['all'])
    """

    Q: float
    df: int
    pvalue: float
    I2: float
    H2: float
    table: pd.DataFrame
    pooled: pd.DataFrame
    level: float

    def summary(self) -> Summary:
        """Return the measures and the intervals as a report.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import glmmcov as gc
        >>> trials = {"study": list("abcde"), "yi": [0.1, 0.9, 0.4, -0.3, 0.6], "vi": [0.04, 0.09, 0.02, 0.05, 0.1]}
        >>> "Cochran" in gc.lmer("yi ~ 1 + (1 | study)", trials, sampling_variance="vi").heterogeneity().summary()
        True
        """
        tables, notes = report_parts(self)
        return Summary("Meta-analysis", (), tuple(tables), tuple(notes))


def report_parts(found: Heterogeneity) -> tuple[list[Table], list[str]]:
    """Return the tables and the notes, which a fit's summary shows too."""
    header = ["Cochran's Q", "df", "p", "I^2", "H^2"]
    row = [f"{found.Q:.2f}", str(found.df), pvalue(found.pvalue), f"{found.I2:.1%}", f"{found.H2:.2f}"]
    if len(found.table) > 1:
        header += [f"I^2 of {key}" for key in found.table.index]
        row += [f"{share:.1%}" for share in found.table["I2"]]
    tables = [Table("Heterogeneity", header, [row], 0)] if found.df > 0 else []
    if not len(found.table):  # with no random term a new study's true effect is the mean
        return tables, []
    if found.pooled.empty:
        return tables, ["For the true effect of a new study, call predict(effects='marginal', interval='prediction')."]
    columns = [numbers(found.pooled[name]) for name in ("estimate", "new_lower", "new_upper")]
    rows = list(zip(found.pooled.index, *columns, strict=True))
    title = f"True effect of a new study, with its {100 * found.level:g}% prediction interval"
    return [*tables, Table(title, [str(found.pooled.index.name or ""), "Mean", "Lower", "Upper"], rows)], []


def heterogeneity(design: Design, estimates: Estimates, level: float) -> Heterogeneity:
    """Return what `Fit.heterogeneity` does."""
    require_sampling_variances(design, "heterogeneity()")
    require_level(level)
    excess = excess_variation(design, estimates)
    if design.terms:
        ratio = 1 + excess.of_terms.sum() / excess.typical
    else:
        ratio = excess.Q / excess.df if excess.df > 0 else np.nan
    shares = excess.of_terms / (excess.of_terms.sum() + excess.typical)
    return Heterogeneity(
        Q=excess.Q,
        df=excess.df,
        pvalue=float(special.chdtrc(excess.df, excess.Q)) if excess.df > 0 else np.nan,
        I2=float(1 - 1 / np.maximum(ratio, 1.0)),
        H2=float(ratio),
        table=pd.DataFrame({"variance": excess.of_terms, "I2": shares}),
        pooled=_pooled(design, estimates, level),
        level=level,
    )


def _moderators(design: Design) -> pd.DataFrame:
    """Return the columns on which the distribution of a new study's true effect depends, for the fitted rows."""
    expressions = [*design.recipe.expressions, *offsets_of(design)]
    for term in design.terms:
        expressions += term.effects.expressions
        for factor in term.groups.factors if term.groups else ():
            expressions += factor
    columns = {name: design.source.frame.column(name)[design.kept].array for name in columns_of(expressions)}
    return pd.DataFrame(columns, pd.RangeIndex(design.n_rows))


def _labels(table: pd.DataFrame) -> list[str]:
    return [", ".join(map(str, row)) or "all" for row in table.to_numpy(dtype=object)]


def _pooled(design: Design, estimates: Estimates, level: float) -> pd.DataFrame:
    nothing = pd.DataFrame(columns=_COLUMNS, dtype=float)
    if isinstance(design.source.frame, pd.DataFrame):  # a bootstrap's refits are without the user's table
        return nothing
    moderators = _moderators(design)
    kinds = moderators.drop_duplicates() if len(moderators.columns) else moderators.iloc[:1]
    # New rows that have a sampling variance would be predicted with their sampling error.
    variance = design.source.sampling_variance
    is_moderator = isinstance(variance, str) and variance in kinds
    if len(kinds) > _MOST_KINDS or is_moderator or design.relative or isinstance(design.source.offset, np.ndarray):
        return nothing
    kinds = kinds.sort_values(list(kinds.columns))
    table = _predicted(design, estimates, kinds, level, observed=False)
    table[["new_lower", "new_upper"]] = _predicted(design, estimates, kinds, level, observed=True)[["lower", "upper"]]
    return table.set_axis(pd.Index(_labels(kinds), name=", ".join(kinds.columns) or None))


def _predicted(design: Design, estimates: Estimates, rows: Any, level: float, observed: bool) -> pd.DataFrame:
    terms = tuple(range(len(design.terms)))
    request = Request("marginal", "response", level, observed, terms, estimates.beta, True, None, None)
    return predict_table(design, estimates, rows, request)


def _study_labels(design: Design) -> list[str]:
    """Return each row's level of the first term, with any kind that tells it from others there; or its own label."""
    terms = [term for term in design.terms if term.replicates.factors]
    if not terms:
        return list(map(str, design.index))
    labels = pd.Series(terms[0].replicates.labels[terms[0].rows.codes]).astype(str)
    if labels.is_unique:
        return labels.tolist()
    moderators = _moderators(design)
    if len(moderators.columns) and len(moderators.drop_duplicates()) <= _MOST_KINDS:
        labels += ": " + pd.Series(_labels(moderators))
    counts = (labels.groupby(labels).cumcount() + 1).astype(str)
    return labels.where(~labels.duplicated(keep=False), labels + " (" + counts + ")").tolist()


def forest(design: Design, estimates: Estimates, level: float, ax: Any) -> Any:
    """Draw each estimate with its interval, over the pooled effects or beside the fitted mean at its moderators."""
    require_sampling_variances(design, "A forest plot")
    y = design.response.y
    margin = special.ndtri((1 + level) / 2) / np.sqrt(design.response.weights)
    studies = pd.DataFrame({"estimate": y, "lower": y - margin, "upper": y + margin}, _study_labels(design))
    pooled = _pooled(design, estimates, level)
    if not design.terms:
        pooled = pooled.drop(columns=["new_lower", "new_upper"])
    means: FloatArray | None = None
    if len(_moderators(design).columns) and (pooled.empty or len(pooled) == design.n_rows):
        means = design.fixed.dot(estimates.beta) + (0.0 if design.offset is None else design.offset)
        pooled = pooled.iloc[:0]
    return plot_forest(studies, pooled, means, design.response.name, level, ax)

"""Marginal means and trends, and the contrasts among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcov._arrays import FloatArray
from glmmcov.errors import ModelError, require_choice
from glmmcov.inference.fixed_effects import contrasts, multiplicity
from glmmcov.inference.fixed_effects.marginal_means import GridMeans, Linearised
from glmmcov.inference.fixed_effects.reference_grid import estimable
from glmmcov.inference.fixed_effects.uncertainty import Uncertainty
from glmmcov.inference.hypotheses import critical_values
from glmmcov.plots.intervals import plot_intervals
from glmmcov.results.diagnostics import doubts
from glmmcov.results.fixed_effects.ratios import exponentiated
from glmmcov.results.report import Reported, Summary
from glmmcov.results.report.estimates import contrast_table


@dataclass(frozen=True, eq=False)
class Setting:
    """What a table of means or trends and its contrasts share.

    Attributes
    ----------
    shown
        The estimates on the scale asked for.
    covariate
        That of trends; None for means.
    """

    means: GridMeans
    shown: Linearised
    uncertainty: Uncertainty
    by: tuple[str, ...]
    on_response: bool
    covariate: str | None
    level: float
    notes: tuple[str, ...]

    def errors(self, found: Linearised) -> pd.DataFrame:
        """Return the columns "estimate", "se", "df" and "estimable"; NaN for what cannot be estimated."""
        grid = self.means.grid
        known, rows = estimable(grid.design, grid.predictors, found.gradients), self.rows(found)
        se, df = self.uncertainty.errors(rows), np.full(len(rows), np.inf)
        varies = known & (se > 0) & (se < np.inf)
        df[varies] = self.uncertainty.freedom(rows[varies])
        table = pd.DataFrame({"estimate": found.values, "se": se, "df": df}).where(np.tile(known[:, None], 3))
        return table.assign(estimable=known)

    def rows(self, found: Linearised) -> FloatArray:
        """Return the gradients in the coefficients that were fitted, and in the family's steps if those count."""
        design = self.means.grid.design
        columns = np.r_[design.columns, len(design.recipe.names) : found.gradients.shape[1]]
        return found.gradients[:, columns[: len(self.uncertainty.vcov)]]


class _Estimates(Reported):
    def __init__(self, table: pd.DataFrame, title: str, setting: Setting, notes: Sequence[str] = ()) -> None:
        self._table, self._title, self._setting, self._notes = table, title, setting, (*notes, *setting.notes)

    @property
    def table(self) -> pd.DataFrame:
        """A fresh copy of the estimates."""
        return self._table.copy()

    def summary(self) -> Summary:
        """Return the table as a report, with what was averaged over and how.

        Returns
        -------
        Summary
            It shows as text or HTML, and has `to_markdown` and `to_latex`.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ industry + leverage + (1 | quarter)", loans, "binomial")
        >>> "{tabular}" in fit.emmeans("industry").summary().to_latex()
        True
        """
        table, notes = contrast_table(self._table, self._setting.level)
        return Summary(self._title, tuple(doubts(self._setting.means.estimates)), (table,), (*notes, *self._notes))

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, in a colour for each level of `by`. It needs matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ industry + leverage + (1 | quarter)", loans, "binomial")
        >>> fit.emmeans("industry").plot().get_ylabel()
        'industry'
        """
        table, n_by = self._table, len(self._setting.by)
        return plot_intervals(table, n_by, self._title, table.attrs.get("null"), ax)


class Contrasts(_Estimates):
    """Comparisons of marginal means or trends, made by their `pairs` or `contrast`.

    Attributes
    ----------
    table : DataFrame
        Indexed by the contrast and any `by` columns. It has "estimate", "se", "df", "lower", "upper", "statistic",
        "pvalue" and "estimable". The intervals and p-values are adjusted together. A ratio is tested on the log scale.
    """


class MarginalMeans(_Estimates):
    """Estimated marginal means or trends, made by `Fit.emmeans` or `Fit.emtrends`.

    Attributes
    ----------
    table : DataFrame
        Indexed by the levels, with "estimate", "se", "df", "lower", "upper" and "estimable". What the data cannot
        estimate, as with an empty cell, is NaN and not "estimable".
    """

    def __init__(self, setting: Setting, title: str) -> None:
        means, family = setting.means, setting.means.estimates.family
        transforms = setting.on_response and setting.covariate is None and not family.ordered
        centre = (means.predictor if family.mean_is_the_links else means.linked) if transforms else setting.shown
        table = setting.errors(centre)
        margin = table["se"].to_numpy() * critical_values(table["df"].to_numpy(), setting.level)
        ends = table["estimate"].to_numpy() + np.outer([-1, 1], margin)
        if transforms:
            ends = _transformed(ends, centre.values, means)
            shown = {"estimate": setting.shown.values, "se": setting.uncertainty.errors(setting.rows(setting.shown))}
            table[list(shown)] = pd.DataFrame(shown).where(table["estimable"], axis=0)
        table = table.assign(lower=ends[0], upper=ends[1])[["estimate", "se", "df", "lower", "upper", "estimable"]]
        super().__init__(table.set_axis(means.labels), title, setting)

    def pairs(self, adjust: str | None = "tukey", *, ratios: bool | None = None, reverse: bool = False) -> Contrasts:
        """Compare every two means, within each level of `by`.

        Parameters
        ----------
        adjust, ratios, reverse
            As for `contrast`.

        Returns
        -------
        Contrasts
            Each is the earlier level less, or over, the later one.

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ industry + leverage + (1 | quarter)", loans, "binomial")
        >>> fit.emmeans("industry").pairs().table.index[0]  # an odds ratio
        'construction / manufacturing'
        """
        return self.contrast("pairwise", adjust or "none", ratios=ratios, reverse=reverse)

    def contrast(
        self,
        method: str | Mapping[str, Any] | Any = "control",
        adjust: str | None = None,
        *,
        control: Any = None,
        ratios: bool | None = None,
        reverse: bool = False,
    ) -> Contrasts:
        """Estimate and test contrasts among the means, within each level of `by`.

        Parameters
        ----------
        method : {"control", "consecutive", "pairwise"}, dict, DataFrame or array
            Each level against a control, or against the one before it, or every pair. Or your own coefficients:
            `{"name": [1, -0.5, -0.5]}`, `{"name": {"a": 1, "b": -1}}`, or a table with a row for each contrast.
        adjust : "tukey", "dunnett", "mvt", "holm", "bonferroni", "sidak" or "none", optional
            For multiplicity. As in R's emmeans, the default is "dunnett" against a control, "mvt" for consecutive
            levels, "tukey" for pairs, and "none" for your own. "dunnett" is emmeans' approximation; "mvt" is exact.
        control : label, optional
            By default the first level.
        ratios : bool, optional
            Whether to give odds or rate ratios, which is the default for means on the response scale under the
            logit or the log link. Otherwise the contrasts are of the estimates as they are shown. For an
            ordinal model they are cumulative odds ratios, and are given only when asked for.
        reverse : bool, default False
            Whether to turn each contrast round.

        Returns
        -------
        Contrasts

        Examples
        --------
        >>> import glmmcov as gc
        >>> loans, truth = gc.datasets.make_credit(5000, industries=3)
        >>> fit = gc.glmer("default ~ industry + leverage + (1 | quarter)", loans, "binomial")
        >>> list(fit.emmeans("industry").contrast(control="property", ratios=False).table.index)
        ['construction - property', 'manufacturing - property']
        """
        setting, family = self._setting, contrasts.family_name(method)
        adjust = contrasts.FAMILIES.get(family or "", "none") if adjust is None else adjust
        adjust = "dunnett" if adjust == "dunnettx" else adjust
        require_choice("adjustment", adjust, multiplicity.ADJUSTMENTS)
        if adjust == "tukey" and family != "pairwise":
            raise ModelError("Tukey's adjustment is for all the pairs. For these contrasts use 'mvt' or 'holm'.")
        groups = {
            key: (places, contrasts.coefficients(method, labels, control, reverse))
            for key, (places, labels) in self._groups.items()
        }
        by_group = [coefficients for _, coefficients in groups.values()]
        ratio = self._ratio(ratios, all(coefficients.sum_to_zero for coefficients in by_group))
        basis = setting.shown
        if ratio:
            is_of_means = setting.on_response and not setting.means.estimates.family.ordered
            basis = setting.means.linked if is_of_means else setting.means.predictor
        sign = " / " if ratio else " - "
        labels = []
        for key, coefficients in zip(groups, by_group, strict=True):
            labels += [(sign.join(sides), *key) for sides in coefficients.sides]
        if not labels:
            raise ModelError("There is only one mean to compare. For a covariate, give several values with at=.")
        index = pd.MultiIndex.from_tuples(labels, names=["contrast", *setting.by])
        order = np.concatenate([places for places, _ in groups.values()])
        matrix = sparse.block_diag([coefficients.matrix for coefficients in by_group], format="csr")
        found = Linearised(basis.values[order], basis.gradients[order]).combined(matrix)
        errors, rows = setting.errors(found), setting.rows(found)
        ends = np.cumsum([0, *(len(coefficients.sides) for coefficients in by_group)])
        tables = [_tested(setting, errors[a:b], rows[a:b], adjust) for a, b in pairwise(ends)]
        table = pd.concat(tables).set_axis(index if setting.by else index.get_level_values(0))
        if ratio:
            table = exponentiated(table)
        table.attrs["null"] = float(bool(ratio))
        notes = [f"The {ratio}s are tested on the log scale."] if ratio else []
        if adjust != "none" and len(table) > len(groups):
            within = f" within each {' and '.join(setting.by)}" if setting.by else ""
            notes.append(f"P-values and intervals are adjusted{within} by {multiplicity.ADJUSTMENTS[adjust]}.")
        kind = f"{ratio.capitalize()}s" if ratio else "Contrasts"
        title = (self._title.rpartition(", ")[0] if ratio else self._title).removeprefix("Marginal")
        return Contrasts(table, f"{kind} of the marginal{title}", setting, notes)

    @cached_property
    def _groups(self) -> dict[tuple[Any, ...], tuple[list[int], pd.Index]]:
        """The places and the labels of the means in each level of `by`."""
        index, by = self._table.index, list(self._setting.by)
        places: dict[tuple[Any, ...], list[int]] = {}
        for place in range(len(index)):
            places.setdefault(tuple(index.get_level_values(name)[place] for name in by), []).append(place)
        inner = index.droplevel(by) if len(by) < index.nlevels else pd.Index(["overall"] * len(index))
        return {key: (members, inner[members]) for key, members in places.items()}

    def _ratio(self, ratios: bool | None, are_contrasts: bool) -> str:
        """Return the name of the ratios to give, or nothing for differences."""
        setting = self._setting
        family = setting.means.estimates.family
        name = family.link.ratio if setting.covariate is None and are_contrasts else ""
        if ratios and not name:
            raise ModelError("Ratios need means under the log or the logit link, and coefficients that sum to zero.")
        return name if ratios or (ratios is None and setting.on_response and not family.ordered) else ""


def _transformed(ends: FloatArray, centre: FloatArray, means: GridMeans) -> FloatArray:
    """Return the ends of intervals on the link scale as means."""
    known, family = ~np.isnan(ends), means.estimates.family
    ends = np.where(known, ends, centre)
    ends = np.where(family.link.room(ends) > 0, ends, 0.0)
    with np.errstate(divide="ignore"):
        found = [means.mean_at(end) if family.mean_is_the_links else family.link.mean(end) for end in ends]
    return np.where(known, np.sort(found, axis=0), np.nan)


def _tested(setting: Setting, table: pd.DataFrame, rows: FloatArray, adjust: str) -> pd.DataFrame:
    """Return one family of contrasts, whose size counts those that cannot be estimated too, as in emmeans."""
    estimate, se, df = (table[name].to_numpy() for name in ("estimate", "se", "df"))
    varies = (se > 0) & (se < np.inf)
    statistic, pvalue, multiple = np.full((3, len(table)), np.nan)
    statistic[varies] = estimate[varies] / se[varies]
    covariance = partial(setting.uncertainty.covariance, rows[varies])
    pvalue[varies], multiple[varies] = multiplicity.adjusted(
        adjust, len(table), statistic[varies], df[varies], covariance, setting.level
    )
    margin = np.where(varies, multiple * se, se)
    columns = {"lower": estimate - margin, "upper": estimate + margin, "statistic": statistic, "pvalue": pvalue}
    return table.drop(columns="estimable").assign(**columns, estimable=table["estimable"])

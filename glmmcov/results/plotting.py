"""The figures of a fit."""

from typing import Any

import pandas as pd
from scipy import special

from glmmcov.errors import ModelError, require_choice, unknown
from glmmcov.inference.parallel import Seed, require_level
from glmmcov.plots.estimates import plot_caterpillar, plot_covariance, plot_effects
from glmmcov.plots.residuals import plot_normal_quantiles, plot_residuals
from glmmcov.results.predicting import Predicting

_KINDS = ("D", "correlation", "effects", "caterpillar", "residuals", "qq")


class Plotting(Predicting):
    """Figures, which need matplotlib."""

    def plot(
        self,
        kind: str | None = None,
        term: str | None = None,
        *,
        effects: Any = None,
        level: float = 0.95,
        seed: Seed = 0,
        ax: Any = None,
    ) -> Any:
        """Draw a figure, and return its matplotlib axes.

        Parameters
        ----------
        kind : {"D", "correlation", "effects", "caterpillar", "residuals", "qq"}, optional
            A heat map of the covariance or the correlations; the effects over their replicates, in
            bands; the effects in rising order; or quantile residuals against the fitted mean or the
            normal. By default "D" if there is a between-group term, and otherwise "residuals".
        term : str, optional
            A key of `varcorr`. By default, the term that `D` refers to.
        effects : label or list of labels, optional
            The rows of D to show. By default all; a caterpillar of slopes shows the first.
        level : float
            Of the bands and intervals.
        seed : int or Generator, default 0
            For the residuals of counts, which are randomised.
        ax : matplotlib.axes.Axes, optional
        """
        kind = kind or ("D" if term or any(own.groups for own in self._design.terms) else "residuals")
        require_choice("kind of plot", kind, _KINDS)
        require_level(level)
        if kind in ("residuals", "qq"):
            residuals = self.residuals("quantile", seed=seed).to_numpy()
            return (
                plot_normal_quantiles(residuals, ax)
                if kind == "qq"
                else plot_residuals(self.fitted.to_numpy(), residuals, ax)
            )
        own = self._design.terms[self._design.term_position(term)]
        wanted = list(own.labels) if effects is None else effects if isinstance(effects, list) else [effects]
        for label in wanted:
            if label not in own.labels:
                raise ModelError(unknown("effect", label, own.labels))
        if kind in ("D", "correlation"):
            name, matrices = ("Covariance", self.varcorr) if kind == "D" else ("Correlation", self.correlation)
            return plot_covariance(matrices[own.key].loc[wanted, wanted].fillna(0.0), f"{name} of {own.key}", ax)
        modes, margins = self.ranef[own.key][wanted], special.ndtri((1 + level) / 2) * self.ranef_se[own.key][wanted]
        if kind == "effects":
            return plot_effects(modes, margins, own.times, ax)
        if len(wanted) == 1 or (own.groups is None and effects is None):
            return plot_caterpillar(modes.iloc[:, 0], margins.iloc[:, 0], f"{own.key}: {wanted[0]}", ax)
        labels = [
            f"{effect}, {replicate}" if len(modes) > 1 else effect for replicate in modes.index for effect in wanted
        ]
        modes, margins = (pd.Series(table.to_numpy().ravel(), labels) for table in (modes, margins))
        return plot_caterpillar(modes, margins, own.key, ax)

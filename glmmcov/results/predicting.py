"""The methods of a fit that work on rows: its own, or new ones."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcov.design.building.new_data import new_rows, training_rows
from glmmcov.design.columns.frames import is_dask
from glmmcov.errors import DataWarning, ModelError, require_choice, warn
from glmmcov.inference.parallel import Seed, require_count, require_level
from glmmcov.inference.predict import predict
from glmmcov.inference.predict_dask import predict_lazily
from glmmcov.inference.residuals import residuals
from glmmcov.inference.simulate import draw_response
from glmmcov.results.estimated import Estimated
from glmmcov.results.portfolio import Portfolio, portfolio


class Predicting(Estimated):
    """Predictions, residuals and simulations."""

    def predict(
        self,
        newdata: Any = None,
        effects: str = "conditional",
        scale: str = "response",
        new_levels: str = "error",
        *,
        offset: Any = None,
        se: bool = False,
        level: float = 0.95,
    ) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        newdata : DataFrame, optional
            Needs only the columns that the prediction uses. By default, the rows that were fitted.
        effects : {"conditional", "zero", "marginal"}
            At the effects' modes, with the effects at zero, or averaged over their distribution.
        scale : {"response", "link"}
            For the binomial, the response is a probability.
        new_levels : {"error", "population"}
            With "population" an unseen group or replicate is a fresh draw: its effect is predicted
            as zero, and its prior variance is added to the error.
        offset : str or array, optional
            Replaces the model's `offset=` argument. Needed if that was an array.
        se : bool
            Whether to add errors and intervals for the mean. They take D as known.
        level : float
            The intervals' confidence level.

        Returns
        -------
        Series or DataFrame
            On `newdata`'s index, with NaN where a needed value is missing. With `se`, the columns
            are "estimate", "se", "lower" and "upper". For a Dask frame the result is a lazy one.
        """
        require_choice("effects", effects, ("conditional", "zero", "marginal"))
        require_choice("scale", scale, ("response", "link"))
        require_choice("new_levels", new_levels, ("error", "population"))
        require_level(level)
        newdata = self._design.source.frame if newdata is None and self._design.partitions else newdata
        if newdata is None and offset is not None:
            raise ModelError("offset= applies to new rows, so pass newdata too.")
        design = self._scaled_design
        if is_dask(newdata):
            how = effects, scale, level if se else None
            lazy = predict_lazily(design, self._estimates, newdata, offset, new_levels == "population", how)
            return lazy if se else lazy["estimate"].rename(None)
        rows = (
            training_rows(design)
            if newdata is None
            else new_rows(design, newdata, offset, effects, new_levels == "population")
        )
        table = predict(design, self._estimates, rows, effects, scale, level if se else None)
        return table if se else table["estimate"].rename(None)

    def portfolio(
        self,
        book: Any,
        exposure: Any = 1.0,
        lgd: Any = 1.0,
        draws: int = 100_000,
        seed: Seed = None,
        *,
        given: Any = None,
        uncertainty: bool = False,
        offset: Any = None,
    ) -> Portfolio:
        """Simulate next period's loss on a book of obligors, after a binomial fit of defaults.

        Parameters
        ----------
        book : DataFrame
            A row for each obligor. If it has no column for a term's replicates, such as the quarter,
            the whole book shares one new draw of that term. If it has, known levels are drawn from
            their posterior and new ones afresh.
        exposure, lgd : str, float or array, default 1
            An obligor that defaults loses their product. By default the loss is the number of defaults.
        draws : int
            The number of scenarios.
        seed : int or Generator, optional
        given : dict, optional
            Groups and the values of their effects, in standard deviations; the others follow through D.
            A positive value raises defaults.
        uncertainty : bool
            Whether to count the errors of the fixed effects and of D too.
        offset : str or array, optional
            As in `predict`.
        """
        design, amounts = self._scaled_design, (exposure, lgd)
        return portfolio(design, self._estimates, book, amounts, offset, given, uncertainty, draws, seed)

    @property
    def fitted(self) -> pd.Series:
        """The conditional mean of each row that was fitted."""
        return self.predict().rename("fitted")

    def residuals(self, kind: str | None = None, *, seed: Seed = None) -> pd.Series:
        """Return the residuals of the rows that were fitted.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile"}, optional
            As in lme4, the default is "response" for the Gaussian family and otherwise "deviance".
            Quantile residuals are standard normal under the model, and randomised for counts.
        seed : int or Generator, optional
            For that randomisation.
        """
        if kind is None:
            kind = "response" if self.family.linear else "deviance"
        return pd.Series(residuals(self._design, self._estimates, kind, seed), self._design.index, name=kind)

    def simulate(self, n: int = 1, *, effects: str = "new", seed: Seed = None) -> pd.DataFrame:
        """Draw responses for the rows that were fitted.

        Parameters
        ----------
        n : int
            The number of simulations.
        effects : {"new", "conditional"}
            Whether to draw the random effects afresh, or hold them at their modes.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A column per simulation, each of which `refit` accepts. They hold successes for a
            `cbind` response, proportions for a proportion, and 0 or 1 for labels.
        """
        require_count("n", n)
        require_choice("effects", effects, ("new", "conditional"))
        rng = np.random.default_rng(seed)
        draws = [draw_response(self._design, self._estimates, rng, effects == "new") for _ in range(n)]
        if (self.family.multipliers(self._design.response) != 1).any():
            warn("Each row gets one draw, though its weight counts it as several observations.", DataWarning)
        return pd.DataFrame(np.column_stack(draws), self._design.index, [f"sim_{k + 1}" for k in range(n)])

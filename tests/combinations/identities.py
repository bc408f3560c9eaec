"""Results of one fit that must equal each other."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from combinations.kinds import plain_case

import glmmcov as gc

AT = {"x": 0.3, "z": 0.1}
DRAWS = 1500


@dataclass(frozen=True)
class Identity:
    """`fault` takes a `Case`, and says what is wrong or returns None. It is run like a `Relation`."""

    name: str
    fault: Callable

    def applies(self, kind):
        return True

    def differences(self, kind):
        try:
            return {self.name: self.fault(plain_case(kind.name))}
        except gc.GlmmcovError:
            return {}  # `cells.cross` judges refusals


def unequal(one, other):
    one = np.ravel(np.asarray(one, float))
    other = np.ravel(np.asarray(other, float))
    if np.allclose(one, other, rtol=0.01, atol=1e-4, equal_nan=True):
        return None
    return f"{one[:4].round(4)} against {other[:4].round(4)}"


def point_of(case):
    """Return the covariates' values at which the means are taken. Those in a smooth have the first row's."""
    return AT | {name: case.rows[name][0] for name in re.findall(r"\bs\((\w+)", case.kind.covariates)}


def grid_options(case):
    return {"at": point_of(case), "offset": 0 if "offset" in case.kind.options else None}


def grid_rows(case, **changes):
    """Return a row for each level of f, at the point where the means are taken."""
    rows = pd.concat([case.rows.head(1).assign(f=level) for level in "pqr"], ignore_index=True)
    return rows.assign(**AT | {"o": 0.0} | changes)


def by_outcome(predictions):
    """Return predictions in the order of marginal means: a multinomial's first outcome, and then each other."""
    return np.ravel(predictions, order="F")


def chances_of_event(case, rows):
    chances = case.fit.predict(rows, "expected")
    return chances[case.event["event"]] if case.event else chances


def fitted_rows_as_new(case):
    return unequal(case.fit.predict(se=True).head(3), case.fit.predict(case.data.head(3), se=True))


def means_as_predictions(case):
    means = case.fit.emmeans("f", **grid_options(case)).table[["estimate", "se", "lower", "upper"]]
    predicted = case.fit.predict(grid_rows(case), "zero", scale="mean", se=True)
    return unequal(means, np.transpose([by_outcome(predicted[column]) for column in means]))


def trends_as_differences(case):
    step = 0.001
    above = case.fit.predict(grid_rows(case, x=AT["x"] + step), "zero", scale="mean")
    below = case.fit.predict(grid_rows(case, x=AT["x"] - step), "zero", scale="mean")
    trends = case.fit.emtrends("f", "x", **grid_options(case)).table["estimate"]
    return unequal(trends, by_outcome(above - below) / (2 * step))


def forecast_as_prediction(case):
    forecast = case.fit.forecast(case.book, 1, count="n", periods_per_year=1, **case.event)
    return unequal(forecast.cumulative, chances_of_event(case, case.next_year))


def loss_as_prediction(case):
    portfolio = case.fit.portfolio(case.book, count="n", draws=40_000, seed=1, **case.event)
    return unequal(portfolio.expected_loss, chances_of_event(case, case.book) @ case.rows["n"])


def update_changes_nothing(case):
    updated = case.fit.update(data=case.data, **case.kind.over_rows(case.data))
    return unequal(updated.parameters, case.fit.parameters)


def of_the_event(case, draws):
    """Return a multinomial's draws, which are labels or counts of each outcome, for the event alone."""
    event = case.event["event"]
    return draws.xs(event, axis=1, level=1) if draws.columns.nlevels > 1 else draws == event


def draws_miss_prediction(case, rows, predicted, drawn):
    """Say whether the draws have another mean than the prediction, or fall outside its interval too often or rarely."""
    draws = case.fit.simulate(DRAWS, effects=drawn, seed=1, newdata=rows)
    draws = (of_the_event(case, draws) if case.event else draws).to_numpy(float)
    if "cbind" in case.fit.formula and draws.max() > 1:
        draws = draws / rows[["n"]].to_numpy()

    event = case.event.get("event")
    mean = case.fit.predict(rows, predicted)[event] if event else case.fit.predict(rows, predicted, scale="mean")
    mean = mean.to_numpy()
    z = (draws.mean(axis=1) - mean) / draws.std(axis=1) * np.sqrt(DRAWS)
    if np.abs(z).max() > 4.5:  # passed by chance once in 150,000 times
        return f"the mean of the draws has z = {z.round(1)}"

    ends = case.fit.predict(rows, predicted, interval="prediction")
    ends = ends.xs(event, axis=1, level=1) if event else ends
    below = draws < ends[["lower"]].to_numpy() - 1e-9
    above = draws > ends[["upper"]].to_numpy() + 1e-9
    outside = (below | above).mean()
    # A 95% interval for a discrete response covers more than that.
    is_discrete = len(np.unique(draws)) < 0.98 * draws.size
    fewest = 0 if is_discrete else 0.025
    return None if fewest <= outside < 0.07 else f"{outside:.3f} of the draws are outside the interval"


IDENTITIES = [
    Identity("fitted rows as new rows", fitted_rows_as_new),
    Identity("emmeans against predict", means_as_predictions),
    Identity("emtrends against predict", trends_as_differences),
    Identity("forecast against predict", forecast_as_prediction),
    Identity("portfolio against predict", loss_as_prediction),
    Identity("update with no change", update_changes_nothing),
    Identity("draws of new effects", lambda case: draws_miss_prediction(case, case.rows, "marginal", "new")),
    Identity("draws in a known year", lambda case: draws_miss_prediction(case, case.rows, "expected", "expected")),
    Identity("draws in a new year", lambda case: draws_miss_prediction(case, case.next_year, "expected", "expected")),
]

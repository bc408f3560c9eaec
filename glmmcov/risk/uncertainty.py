"""What a book's risk is averaged over: the posterior at the estimates, or at each of some draws of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmcov._arrays import FloatArray
from glmmcov.design import Design
from glmmcov.engines import Estimates
from glmmcov.engines.kriging import carried_over, widened
from glmmcov.errors import ModelError
from glmmcov.inference.averaging import parameter_draws
from glmmcov.inference.posterior import Posterior

#: False, True or "robust".
Uncertainty = bool | str
# Under "robust" a path's shocks are Student's t with these degrees of freedom: the fewest that leave it a kurtosis.
_ROBUST_FREEDOM = 5
# A draw of the parameters costs as much as thousands of scenarios, and serves this many. They are stratified, so a
# few dozen show the spread. More than the most would only repeat the points that they are sampled from.
_SCENARIOS_FOR_A_DRAW = 200
_FEWEST_DRAWS = 25
_MOST_DRAWS = 100
# Beside a seed, 0 and 1 name the streams of random numbers that `losses.py` draws from.
_STREAM = 2


def read_uncertainty(given: Any) -> Uncertainty:
    """Return the value of `uncertainty=`."""
    if isinstance(given, str) and given == "robust":
        return given
    if given is not None and not (isinstance(given, int | np.bool_ | np.integer) and given in (0, 1)):
        raise ModelError(f"uncertainty= must be False, True or 'robust', not {given!r}.")
    return bool(given)


@dataclass(frozen=True, eq=False)
class Posteriors:
    """A fit's posterior at its estimates and, if their errors are counted, at some draws of them.

    Attributes
    ----------
    design
        The one that `draws` are for. That of `fitted` has any new places too.
    draws
        Equally likely. Each has β and the modes conditioned on its variance parameters.
    robust
        Whether future shocks may be larger or smaller than past ones.
    """

    fitted: Posterior
    design: Design
    draws: Sequence[Estimates] = ()
    robust: bool = False

    @classmethod
    def of(
        cls,
        design: Design,
        estimates: Estimates,
        tables: Sequence[Any],
        uncertainty: Uncertainty,
        scenarios: int,
        seed: int,
    ) -> "Posteriors":
        """Return what `uncertainty=` asks for, enough for this many scenarios, with the new places of some tables."""
        wider = widened(design, *tables)
        exact = cls(Posterior(wider, carried_over(design, wider, estimates)), design)
        if not read_uncertainty(uncertainty):
            return exact
        draws = [estimates]
        if design.terms and not estimates.network:
            count = int(np.clip(scenarios // _SCENARIOS_FOR_A_DRAW, _FEWEST_DRAWS, _MOST_DRAWS))
            draws = parameter_draws(design, estimates, count, np.random.default_rng([seed, _STREAM]))
        return replace(exact, draws=draws, robust=uncertainty == "robust")

    @property
    def are_mixed(self) -> bool:
        """Whether the errors of the estimates are counted."""
        return bool(self.draws)

    @property
    def exact(self) -> "Posteriors":
        """The posterior at the estimates alone."""
        return Posteriors(self.fitted, self.design)

    def describe(self) -> str:
        """Return which errors are counted, in words, or nothing if none are."""
        if not self.are_mixed:
            return ""
        words = "The errors of the fixed effects and of D are counted."
        if self.design.serial_terms:
            words = "The errors of the fixed effects, of D and of the autoregression are counted."
        if self.fitted.estimates.network:
            words = "The fixed effects' errors are counted, but not D's, which has a penalty."
        if self.robust:
            words += " Future shocks may be larger or smaller than past ones."
        return words

    def number_at(self, share: float) -> int | None:
        """Return the draw that stands a share of the way through them, or None if there are no draws."""
        return int(share * len(self.draws)) if self.draws else None

    def drawn(self, number: int) -> Posterior:
        """Return the posterior at one draw."""
        estimates = replace(self.draws[number], kept=None, spread=None)  # the sums are those of `fitted`
        return self.fitted.at(carried_over(self.design, self.fitted.design, estimates))

    def shock_scales(self, rng: np.random.Generator, count: int) -> FloatArray | None:
        """Return one factor on all the future shocks of each of some paths, if volatility may change."""
        return np.sqrt(_ROBUST_FREEDOM / rng.chisquare(_ROBUST_FREEDOM, count)) if self.robust else None

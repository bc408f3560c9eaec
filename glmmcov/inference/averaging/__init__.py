"""Draws of a fit's variance parameters under the restricted likelihood, for forecasts that average over them."""

from glmmcov.inference.averaging.draws import parameter_draws

__all__ = ["parameter_draws"]

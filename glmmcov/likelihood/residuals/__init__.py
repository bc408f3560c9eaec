"""The Gaussian likelihood with correlated residuals."""

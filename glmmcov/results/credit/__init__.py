"""The reports of a credit analysis: losses, term structures, backtests and correlations."""

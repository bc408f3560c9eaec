"""Errors of the fixed effects that rest only on independent clusters of rows."""

"""Combinations that are known to be wrong. The tests expect them to fail; delete a line with its fault."""

PENDING = {
    "mcem / robust_se",
    "serial+zi / exact_loglik",
    "serial+zi / test_D zero",
    "weights+nbinom2 / ci bootstrap",
    "2pl / weights that are all one",
    "fe / junk rows, Dask or polars",
    "gaussian / residual=diag against dispformula",
    "nbinom2 / g:year against 0 + g",
    "serial / cbind against Bernoulli rows",
    "slopes / shuffled and relabelled",
}

"""A term's replicates as a small Gaussian model, which tests and checks can refit with no pass over the rows."""

"""The Cholesky factorization of a sparse matrix, for the precision of a map and for the system of the effects."""

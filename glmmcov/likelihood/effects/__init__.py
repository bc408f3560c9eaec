"""The random effects: their cells, their covariance, and the factorizations of I + Λ'Z'WZΛ."""

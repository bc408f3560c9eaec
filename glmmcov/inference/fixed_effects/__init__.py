"""Linear functions of the fixed effects: their errors, the tests of terms, and marginal means."""

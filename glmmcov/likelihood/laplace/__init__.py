"""PIRLS for the conditional modes, the Laplace objective, and the search for its maximum."""

"""`s()` in a formula: its arguments, its knots, and its columns."""

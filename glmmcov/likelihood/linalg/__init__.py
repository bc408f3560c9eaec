"""Linear algebra that knows no model: stacks of small matrices, Schur complements and selected inverses."""

"""`Fit`, a thin front over the inference functions, and the tables that it shows."""

"""The graphical lasso on a term's precision matrix."""

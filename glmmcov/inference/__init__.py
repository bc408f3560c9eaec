"""Functions of a design and its estimates."""

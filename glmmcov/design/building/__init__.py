"""A design from a table in memory, and its transforms replayed on new data."""

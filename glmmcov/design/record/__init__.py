"""The frozen record of a model's arrays, with or without its rows."""

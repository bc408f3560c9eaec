"""A design from a Dask frame, which is read a partition at a time."""

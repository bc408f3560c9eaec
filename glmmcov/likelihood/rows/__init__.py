"""Passes over the rows. Each returns sums, which add across chunks, threads and Dask partitions."""

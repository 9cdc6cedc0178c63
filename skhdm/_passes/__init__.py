"""Sums over blocks of rows: dense, sparse or on Dask."""

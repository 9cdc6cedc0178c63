"""Input checks, and the passes over rows: dense, sparse or on Dask."""
